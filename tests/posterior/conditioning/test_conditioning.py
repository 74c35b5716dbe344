"""What ``condition`` accepts, what it refuses, and that every datum holds."""

import pickle

import jax
import numpy as np
import pytest

import gumfield as gf
from gumfield.posterior.conditioning import averaging, covariances, pieces, scheduling, spreading

MODEL = gf.DGUM(3, gf.Matern(0.2))
POINTS, LABELS = [[1, 1], [2.3, 6.8], [7, 3]], [0, 1, 2]


def given(**changes):
    return MODEL.condition(**{"points": POINTS, "labels": LABELS, "shape": (9, 9)} | changes)


@pytest.fixture(scope="module")
def truth():
    return np.asarray(MODEL.sample(3, (32, 32)))


@pytest.mark.parametrize("shape", [(40,), (9, 7), (5, 4, 6), (1, 12)])
def test_each_point_shows_in_its_cell(shape):
    rng = np.random.default_rng(0)
    sites = np.column_stack(np.unravel_index(rng.choice(np.prod(shape), 6, False), shape))
    labels, origin = rng.integers(3, size=6), np.full(len(shape), 6e6)
    points = origin + 2 * (sites + rng.uniform(-0.49, 0.49, sites.shape))
    conditioned = given(points=points, labels=labels, shape=shape, origin=origin, spacing=2)
    maps = conditioned.sample(0, n_samples=5)
    assert maps.shape == (5, *shape) and maps.dtype == np.uint8
    assert (maps[:, *sites.T] == labels).all()
    chances = np.asarray(conditioned.probabilities(0, n_draws=8))
    assert (chances[labels, *sites.T] == 1).all()
    np.testing.assert_allclose(chances.sum(axis=0), 1, atol=1e-6)
    at_data = conditioned.probabilities(0, at=points, n_draws=8)
    np.testing.assert_array_equal(at_data, np.eye(3)[:, labels])


def test_a_key_gives_the_same_maps_in_any_batch():
    batch = given().sample(7, n_samples=4)
    np.testing.assert_array_equal(given().sample(jax.random.key(7)), batch[0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(given())).sample(7, 2), batch[:2])
    assert len({each.tobytes() for each in np.asarray(batch)}) == 4


def test_gaps_may_be_masked_nan_or_a_code(truth):
    hidden = np.zeros(truth.shape, bool)
    hidden[:3, :2] = hidden[20, 20] = hidden[30:, 5] = True
    masked = MODEL.condition(np.ma.masked_array(truth, hidden)).sample(0)
    assert (masked[~hidden] == truth[~hidden]).all() and masked.max() <= 2
    for known, nodata in [
        (np.where(hidden, np.nan, truth), None),
        (truth - 9.0 * hidden, [-9, -8, -7]),
    ]:
        np.testing.assert_array_equal(MODEL.condition(known, nodata=nodata).sample(0), masked)


def test_a_map_without_gaps_comes_back(truth):
    np.testing.assert_array_equal(MODEL.condition(truth).sample(0), truth)
    np.testing.assert_array_equal(MODEL.condition(truth).probabilities(0).argmax(axis=0), truth)


def test_at_takes_sites_in_any_order_and_twice(truth):
    known = np.ma.masked_array(truth)
    known[4:7, 4:7] = np.ma.masked
    sites = np.array([[6, 5], [20, 3], [4, 4], [6, 5]])
    whole, some = (MODEL.condition(known).probabilities(0, at, n_draws=32) for at in (None, sites))
    np.testing.assert_allclose(some, whole[:, *sites.T], atol=0.01)


def test_where_and_at_still_see_the_data_beyond_their_gap():
    known = np.zeros((24, 24))
    known[6:18, 6:18] = np.nan
    where = np.zeros(known.shape, bool)
    where[12, 12] = True
    part = MODEL.condition(known, where=where)
    assert np.sum(part.sample(0) == 255) == 143
    chances = part.probabilities(0, n_draws=32)
    assert np.isnan(chances[0]).sum() == 143 and chances[0, 12, 12] > 0.7
    at = MODEL.condition(known).probabilities(0, [[12.2, 11.9], [0, 0]], n_draws=32)
    np.testing.assert_array_equal(at, chances[:, [12, 0], [12, 0]])


@pytest.mark.parametrize("shape", [(3000,), (90, 70), (15, 9, 10)])
def test_pieces_cover_each_gap_once_and_read_only_what_is_known(shape, monkeypatch):
    monkeypatch.setattr(pieces, "_NEAR", 300)
    known = np.random.default_rng(0).random(shape) > 0.1
    known[: shape[0] // 3] = False
    done = known.copy()
    for gap in pieces.gaps(known, np.ones(shape, bool)):
        for piece in gap.pieces(500, in_turn=True):
            assert done[*piece.data.T].all() and not done[*piece.targets.T].any()
            assert 0 < len(piece.data) <= 300 + pieces._FAR
            done[*piece.targets.T] = True
    assert done.all()


def test_parts_and_neighbourhoods_barely_change_the_probabilities(truth, monkeypatch):
    hidden = np.zeros(truth.shape, bool)
    hidden[10:22, 10:22] = True
    known = np.ma.masked_array(truth, hidden)
    whole, again = (MODEL.condition(known).probabilities(key)[:, hidden] for key in (0, 1))
    monkeypatch.setattr(scheduling, "_WHOLE", 100)
    monkeypatch.setattr(pieces, "_NEAR", 150)
    monkeypatch.setattr(averaging, "_NEIGHBOURS", 128)
    parts = MODEL.condition(known).probabilities(2)[:, hidden]
    # The manual's standard error, which a second run must bear out.
    assert np.std(whole - again) < 0.02 * np.sqrt(2)
    assert np.std(whole - parts) < 0.02 * np.sqrt(2)


@pytest.mark.parametrize("shape", [(50,), (9, 70), (6, 5, 7)])
def test_the_convolution_is_the_covariance_matrix(shape):
    angle, spacing = [0.0, 0.7, (0.3, -1.1, 2.0)][len(shape) - 1], np.array([2, 0.5, 1.3])
    covariance = gf.Matern((0.3, 0.9, 0.1)[: len(shape)], 0.8, 1.7, angle) + gf.SquaredExponential(
        3
    )
    sites = np.random.default_rng(0).permutation(np.argwhere(np.ones(shape)))
    weights, steps = np.random.default_rng(1).normal(size=(1, 5)), spacing[: len(shape)]
    expected = weights @ covariance.at((sites[:5, None] - sites) * steps)
    own = covariances.in_sites(covariance, steps)
    for each in (spreading.Dense(own, sites, 5), spreading.OnTorus(own, sites, 5, True)):
        np.testing.assert_allclose(each.spread(weights), expected, atol=1e-5)


def test_a_correlation_too_long_to_pad_for_takes_waves():
    assert covariances.request(gf.Matern(0.1), (64, 64, 64)).method == "fourier"
    assert covariances.request(gf.Matern(0.01), (64, 64, 64)).method == "spectral"


def test_repeats_are_fine_and_a_shared_cell_is_reported():
    twice = given(points=POINTS * 2, labels=LABELS * 2)
    np.testing.assert_array_equal(twice.sample(0), given().sample(0))
    with pytest.warns(UserWarning, match="cannot show row 0"):
        shared = given(points=[[1.4, 1], [0.9, 1]], labels=[0, 2])
    assert shared.sample(0)[1, 1] == 2
    np.testing.assert_array_equal(shared.probabilities(0, [[1.4, 1]], n_draws=1), [[1], [0], [0]])


def test_rough_data_give_an_error_whose_remedy_works():
    smooth = gf.DGUM(3, gf.Matern(0.2, nu=10))
    known = np.random.default_rng(0).integers(3, size=(11, 11)).astype(float)
    known[5, 5] = np.nan
    with pytest.raises(gf.RoughDataError, match=r"nugget=0\.001"):
        smooth.condition(known).sample(0)
    filled = np.asarray(smooth.condition(known, nugget=1e-3).sample(0))
    assert np.sum(filled == known) == 120


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": [[1, 1], [4, 4], [1, 1]]}, "rows 0 and 2 give two labels"),
        ({"labels": [0, 3, 1], "rows": [11, 12, 13]}, "lacks 3: see row 12"),
        ({"labels": ["sand", "clay", "silt"]}, "lacks 'sand'"),
        ({"points": [[1, 1], [2, 8.6], [-1, 3]]}, "rows 1 and 2 outside the grid"),
        ({"points": [[1, 1], [2, np.nan], [7, 3]]}, "NaN or infinite coordinate in row 1"),
        ({"shape": (9, 9, 9)}, r"shape \(N, 3\)"),
        ({"points": np.arange(24_002).reshape(-1, 2), "labels": [0] * 12_001}, "limit is 12,000"),
        ({"spacing": (1, -1)}, "spacing must be above 0"),
        ({"nugget": -1}, "nugget must be 0 or more"),
        ({"labels": None}, "both points= and labels="),
        ({"where": np.ones((3, 3), bool)}, "where has the shape"),
        ({"proportions": [0.5, 0.5, 0]}, r"class 2 is known at site \(7, 3\)"),
        ({"proportions": [0.5, 0.3, 0.2], "shape": None}, "proportions needs a grid"),
    ],
)
def test_bad_points_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        given(**changes)


def test_bad_maps_and_calls_are_named():
    with pytest.raises(ValueError, match=r"label 255 at site \(0, 1\).*nodata"):
        MODEL.condition([[0, 255], [1, 2]])
    with pytest.raises(ValueError, match="needs a grid: pass shape="):
        given(shape=None).sample(0)
    with pytest.raises(ValueError, match="kappa has 3 values"):
        gf.DGUM(3, gf.Matern((1, 1, 1))).condition(points=POINTS, labels=LABELS)
    with pytest.raises(MemoryError, match="coarser or smaller grid"):
        given(shape=(10**6, 10**6))
    with pytest.raises(TypeError, match="does not work under jit"):
        jax.jit(given().sample)(jax.random.key(0))
