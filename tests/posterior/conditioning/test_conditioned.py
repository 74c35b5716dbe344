"""What ``condition`` accepts, what it refuses, and that every datum holds."""

import pickle
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import gumfield as gf
from gumfield import messages
from gumfield.posterior.conditioning import workers
from gumfield.posterior.conditioning.observations import check_request
from helpers import seeded

MODEL = gf.DGUM(3, gf.Matern(0.2))
POINTS, LABELS = [[1, 1], [2.3, 6.8], [7, 3]], [0, 1, 2]


def given(**changes):
    return MODEL.condition(**{"points": POINTS, "labels": LABELS, "shape": (9, 9)} | changes)


@pytest.fixture(scope="module")
def truth():
    return np.asarray(MODEL.sample(seeded(3), (32, 32)))


@pytest.mark.parametrize("shape", [(40,), (9, 7), (5, 4, 6), (1, 12)])
def test_each_point_shows_in_its_cell(shape):
    rng = np.random.default_rng(seeded(0))
    sites = np.column_stack(np.unravel_index(rng.choice(np.prod(shape), 6, False), shape))
    labels, origin = rng.integers(3, size=6), np.full(len(shape), 6e6)
    points = origin + 2 * (sites + rng.uniform(-0.49, 0.49, sites.shape))
    conditioned = given(points=points, labels=labels, shape=shape, origin=origin, spacing=2)
    maps = conditioned.sample(seeded(0), n_samples=5)
    assert maps.shape == (5, *shape) and maps.dtype == np.uint8
    assert (maps[:, *sites.T] == labels).all()
    chances = np.asarray(conditioned.probabilities(seeded(0), n_draws=8))
    assert (chances[labels, *sites.T] == 1).all()
    np.testing.assert_allclose(chances.sum(axis=0), 1, atol=1e-6)
    at_data = conditioned.probabilities(seeded(0), at=points, n_draws=8)
    np.testing.assert_array_equal(at_data, np.eye(3)[:, labels])


def test_a_key_gives_the_same_maps_in_any_batch():
    batch = given().sample(seeded(7), n_samples=4)
    np.testing.assert_array_equal(given().sample(jax.random.key(seeded(7))), batch[0])
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(given())).sample(seeded(7), 2), batch[:2]
    )
    assert len({labels.tobytes() for labels in np.asarray(batch)}) == 4


def test_gaps_may_be_masked_nan_or_a_code(truth):
    hidden = np.zeros(truth.shape, bool)
    hidden[:3, :2] = hidden[20, 20] = hidden[30:, 5] = True
    masked = MODEL.condition(np.ma.masked_array(truth, hidden)).sample(seeded(0))
    assert (masked[~hidden] == truth[~hidden]).all() and masked.max() <= 2
    for known, nodata in [
        (np.where(hidden, np.nan, truth), None),
        (truth - 9.0 * hidden, [-9, -8, -7]),
    ]:
        np.testing.assert_array_equal(
            MODEL.condition(known, nodata=nodata).sample(seeded(0)), masked
        )


def test_a_map_without_gaps_comes_back(truth):
    np.testing.assert_array_equal(MODEL.condition(truth).sample(seeded(0)), truth)
    np.testing.assert_array_equal(
        MODEL.condition(truth).probabilities(seeded(0)).argmax(axis=0), truth
    )


def test_at_takes_sites_in_any_order_and_twice(truth):
    known = np.ma.masked_array(truth)
    known[4:7, 4:7] = np.ma.masked
    sites = np.array([[6, 5], [20, 3], [4, 4], [6, 5]])
    whole, some = (
        MODEL.condition(known).probabilities(seeded(0), at, n_draws=32) for at in (None, sites)
    )
    np.testing.assert_allclose(some, whole[:, *sites.T], atol=0.01)


def test_where_and_at_still_see_the_data_beyond_their_gap():
    known = np.zeros((24, 24))
    known[6:18, 6:18] = np.nan
    where = np.zeros(known.shape, bool)
    where[12, 12] = True
    part = MODEL.condition(known, where=where)
    assert np.sum(part.sample(seeded(0)) == 255) == 143
    chances = part.probabilities(seeded(0), n_draws=32)
    assert np.isnan(chances[0]).sum() == 143 and chances[0, 12, 12] > 0.7
    at = MODEL.condition(known).probabilities(seeded(0), [[12.2, 11.9], [0, 0]], n_draws=32)
    np.testing.assert_array_equal(at, chances[:, [12, 0], [12, 0]])


@pytest.mark.parametrize("n_others", [5, 2000], ids=["a few", "a mesh"])
def test_maps_at_points_honour_the_data_and_agree_at_repeats(n_others):
    others = np.random.default_rng(seeded(0)).uniform(-5, 15, (n_others, 2))
    at, conditioned = np.vstack([POINTS, others, others[:5]]), given(shape=None, nugget=0.5)
    maps = np.asarray(conditioned.sample(seeded(0), 3, at=at))
    assert maps.shape == (3, len(at)) and maps.dtype == np.uint8
    assert (maps[:, :3] == LABELS).all() and (maps[:, 3:8] == maps[:, -5:]).all()
    np.testing.assert_array_equal(conditioned.sample(seeded(0), at=at), maps[0])


def test_given_a_map_a_point_is_drawn_as_its_cell(truth):
    known = np.ma.masked_array(truth)
    known[4:7, 4:7] = np.ma.masked
    sites = np.argwhere(np.ones(truth.shape))[::-1]
    conditioned = MODEL.condition(known)
    expected = conditioned.sample(seeded(0))[*sites.T]
    np.testing.assert_array_equal(conditioned.sample(seeded(0), at=sites + 0.3), expected)
    with pytest.raises(ValueError, match="at has row 1 outside the grid"):
        conditioned.sample(seeded(0), at=[[0, 0], [0, 32]])


def test_a_function_of_shares_does_what_its_array_does(truth):
    def shares(points):
        rising = (points[:, 1] - 90) / 100
        return [rising, 0.2, 0.8 - rising]

    grid = {"origin": (5, 100), "spacing": 2}
    array = np.broadcast_arrays(*shares(np.add(grid["origin"], [[0, 2 * x] for x in range(32)])))
    known = np.ma.masked_array(truth, np.indices(truth.shape).sum(axis=0) % 50 > 0)
    sites = np.argwhere(~known.mask)
    points = {"points": grid["origin"] + 2 * sites, "labels": truth[*sites.T], "shape": truth.shape}
    for data in ({"known": known}, points):
        by_array, by_function = (
            MODEL.condition(**data, **grid, proportions=p).probabilities(seeded(0), n_draws=16)
            for p in (array, shares)
        )
        assert np.std(by_array - by_function) < 0.002


def test_a_datum_whose_cell_has_no_share_for_it_is_refused():
    """The fields there would be so extreme that the class took over all round it."""

    def shares(points):
        beyond = 0.4 * (points[:, 0] > 4.2)
        return [beyond, 0.5, 0.5 - beyond]

    with pytest.raises(ValueError, match=r"class 0 is known at the cell centred on \(4.0,\)"):
        MODEL.condition(points=[4.4], labels=[0], shape=30, proportions=shares)


def test_repeats_are_fine_and_a_shared_cell_is_reported():
    twice = given(points=POINTS * 2, labels=LABELS * 2)
    np.testing.assert_array_equal(twice.sample(seeded(0)), given().sample(seeded(0)))
    with pytest.warns(gf.DataWarning, match="cannot show row 0"):
        shared = given(points=[[1.4, 1], [0.9, 1]], labels=[0, 2])
    assert shared.sample(seeded(0))[1, 1] == 2
    np.testing.assert_array_equal(
        shared.probabilities(seeded(0), [[1.4, 1]], n_draws=1), [[1], [0], [0]]
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": [0, 3, 1], "rows": [11, 12, 13]}, "lacks 3: see row 12"),
        ({"labels": ["sand", "clay", "silt"]}, "lacks 'sand'"),
        ({"origin": 100}, "no point lies in or within the covariance's range of the grid"),
        ({"points": [[1, 1], [2, np.nan], [7, 3]]}, "NaN or infinite coordinate in row 1"),
        ({"shape": (9, 9, 9)}, r"shape \(N, 3\)"),
        ({"spacing": (1, -1)}, "spacing must be above 0"),
        ({"nugget": -1}, "nugget must be 0 or more"),
        ({"labels": None}, "both points= and labels="),
        ({"where": np.ones((3, 3), bool)}, "where has the shape"),
        ({"proportions": [0.5, 0.5, 0]}, r"class 2 is known at site \(7, 3\)"),
        ({"proportions": lambda at: [0.5, 0.5, 0]}, r"class 2 is known at the point \(7.0, 3.0\)"),
        ({"proportions": lambda at: np.ones((len(at), 4))}, "does not broadcast"),
        ({"nugget": gf.Microscale(1, along=2)}, "the nugget's axis"),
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
        given(shape=None).sample(seeded(0))
    with pytest.raises(ValueError, match="kappa has 3 values"):
        gf.DGUM(3, gf.Matern((1, 1, 1))).condition(points=POINTS, labels=LABELS)
    with pytest.raises(MemoryError, match="coarser or smaller grid"):
        given(shape=(10**6, 10**6))
    with pytest.raises(TypeError, match="does not work under jit"):
        jax.jit(given().sample)(jax.random.key(0))


def test_too_many_draws_are_refused_before_any_work():
    for call in (
        lambda n: check_request(None, 3, n_draws=n),
        lambda n: given().probabilities(0, n_draws=n),
    ):
        with pytest.raises(ValueError, match="n_draws"):
            call(2**20 + 1)


def test_a_call_sets_itself_up_on_one_thread_of_blas():
    """More would round the factorisation differently, and the chain would amplify that."""
    shared_pools, seen = ThreadpoolController().select(threading_layer="pthreads"), []

    def shares(points):
        seen.append(max((pool["num_threads"] for pool in shared_pools.info()), default=1))
        return [0.3, 0.3, 0.4]

    conditioned = given(proportions=shares)
    if seen.pop() == 1:
        pytest.skip("BLAS has one thread already")
    seen.clear()
    conditioned.sample(0)
    conditioned.probabilities(0, at=[[1, 2]])
    assert set(seen) == {1}


def test_ctrl_c_ends_the_steps_of_other_threads(monkeypatch):
    monkeypatch.setattr(workers.threads, "cores", lambda: 2)
    both_began, ended = threading.Barrier(2), []

    def step(index):
        both_began.wait(60)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        for _ in range(6000):
            workers.checkpoint()
            threading.Event().wait(0.01)
        ended.append(index)

    with pytest.raises(KeyboardInterrupt):
        workers.side_by_side(step, 2)
    assert not ended


@pytest.mark.slow
def test_conditioning_in_a_thread_that_outlives_the_main_one():
    code = f"""
import threading, gumfield as gf
def late():
    threading.main_thread().join()
    given = gf.DGUM(3, gf.Matern(0.2)).condition(points={POINTS}, labels={LABELS}, shape=(9, 9))
    print(given.sample(0, 2).sum(), given.probabilities(0).argmax(axis=0).sum())
threading.Thread(target=late).start()
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=300)
    expected = given().sample(0, 2).sum(), given().probabilities(0).argmax(axis=0).sum()
    assert printed.split() == list(map(str, expected))


def test_a_front_end_spells_the_keywords_of_an_error_from_any_thread():
    model = gf.Plurigaussian((0, 1, 2), gf.SquaredExponential(2000))
    conditioned = model.condition([0, 2, 9, 9], nodata=9)
    with (
        messages.spelled_as(lambda name, value: f"--{name} {value}"),
        pytest.raises(gf.RoughDataError, match=r"with --nugget 0\.001, or"),
    ):
        conditioned.sample(seeded(0), n_samples=4)
