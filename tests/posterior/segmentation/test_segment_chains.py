"""Tiles and their seams, gaps that get no work, what chains learn, and what they warn of."""

import logging

import jax
import numpy as np
import pytest
from scipy import ndimage

import gumfield as gf
from gumfield import gum
from gumfield._support.silence import silenced
from gumfield.posterior.segmentation import gum_learning, gum_sampler, inference, tiling
from gumfield.posterior.segmentation.chains import ChainSettings
from gumfield.samplers import native
from helpers import assert_mean, seeded

PRIOR = gf.GUM(2, gf.Matern(0.4, 2.0), (0.3,), c=0.7)
pytestmark = pytest.mark.filterwarnings("error::gumfield.errors.GumfieldWarning")


def scene(shape, spread=1.0, width=3):
    """Two classes in smooth patches, and their log-likelihood under white noise."""
    rng = np.random.default_rng(seeded(0))
    truth = 1 * (ndimage.gaussian_filter(rng.normal(size=shape), width) > 0)
    image = truth + spread * rng.normal(size=shape)
    return truth, np.float32([-((image - level) ** 2) / (2 * spread**2) for level in (0, 1)])


@pytest.fixture
def small_tiles(monkeypatch):
    """A grid that has tiles by its own size would take too long."""

    def shrink(**sizes):
        monkeypatch.setattr(tiling, "_FLAT", tiling._FLAT._replace(tile=2**14, **sizes))

    return shrink


@pytest.mark.parametrize("prior", [PRIOR, gf.Potts(2, 0.4)])
@pytest.mark.parametrize("overlaps", [True, False])
def test_tiles_leave_no_seam(small_tiles, prior, overlaps):
    small_tiles()
    logs = scene((256, 128), width=2)[1]
    whole = gf.segment(seeded(0), logs, prior, n_samples=1, effort=0.5)
    if overlaps:
        tiled = gf.segment(seeded(1), logs, prior, effort=0.5)
        assert tiled.diagnostics.n_steps > 1.5 * whole.diagnostics.n_steps
        assert tiled.probabilities.sum(axis=0) == pytest.approx(1, abs=1e-6)
        assert tiled.expected_error == pytest.approx(whole.expected_error, rel=0.05)
        found = tiled.probabilities
    else:  # The test must see the seam of tiles that merely touch.
        halves = [gf.segment(seeded(1), h, prior, effort=0.5) for h in np.split(logs, 2, axis=1)]
        found = np.concatenate([half.probabilities for half in halves], axis=1)
    # The squared gap from the untiled result, by pairs of rows. All but seams is Monte Carlo noise.
    reference = whole.probabilities[0, 1:-1].reshape(127, -1)
    misses = found[0, 1:-1].reshape(127, -1) - reference
    gaps = (misses**2).sum(axis=1) / (reference * (1 - reference)).sum(axis=1)
    assert (gaps[54:73].max() < 4 * gaps.mean()) == overlaps  # 1.5 ± 0.4, and else 14 ± 3


@pytest.mark.parametrize(
    ("grid", "reach"),
    [((1500, 1100), (0, 0)), ((7, 90_000), (0, 900)), ((300, 140, 100), (0,) * 3)],
)
def test_the_weights_of_the_tiles_add_up_to_1_within_their_boxes(grid, reach):
    tiles = tiling.plan_tiles(np.broadcast_to(True, grid), 4, reach)
    total, pasted = np.zeros(grid, np.float32), np.zeros(grid, np.uint8)
    for tile in tiles:
        total[tile.box] += tile.weights
        tile.paste(pasted, np.uint8(1))
    assert len(tiles) > 1 and abs(total - 1).max() < 1e-6 and pasted.all()


def test_the_work_on_a_whole_scene_is_linear_in_its_sites():
    for grid, most in [((10_980, 10_980), 1.1), ((256, 256, 256), 1.2)]:
        boxes = [
            tile.box for tile in tiling.plan_tiles(np.broadcast_to(True, grid), 4, [0] * len(grid))
        ]
        sizes = np.prod([tiling.shape_of(box) for box in boxes], axis=1)
        assert sizes.sum() < most * np.prod(grid) and sizes.max() < 2.6e6


@pytest.mark.parametrize("prior", [None, "potts"])
def test_tiles_share_a_prior_that_is_learned_on_a_mosaic(small_tiles, prior):
    truth, logs = scene((250, 260), 0.8)
    known = np.where(np.indices(truth.shape).sum(axis=0) % 97 == 0, truth, -1)
    whole = gf.segment(seeded(0), logs, prior, known=known, fast=True)
    small_tiles(mosaic=2**14, patch=64)
    tiled = gf.segment(seeded(0), logs, prior, known=known, fast=True)
    errors = [np.mean(result.labels != truth) for result in (tiled, whole)]
    assert errors[0] / errors[1] < 1.12  # 0.98 ± 0.03
    assert (tiled.probabilities.max(axis=0)[known >= 0] == 1).all()
    assert (tiled.labels == tiled.probabilities.argmax(axis=0)).all()


def test_rare_classes_survive_in_tiles_where_one_of_many_prevails(small_tiles):
    """The mean curvature is then far below that of the common class's contrast."""
    small_tiles()
    rng, (rows, columns) = np.random.default_rng(seeded(0)), np.indices((150, 64))
    truth = np.where((rows % 20 > 11) & (abs(columns - 20) < 4), 1 + rows // 20, 0)
    seen = np.where(rng.random(truth.shape) < 0.3, rng.integers(10, size=truth.shape), truth)
    logs = np.log(0.03 + 0.7 * (seen == np.arange(10)[:, None, None]))
    with silenced(gf.ConvergenceWarning):
        labels = gf.segment(seeded(0), logs, fast=True).labels
    assert np.mean(labels != truth) / np.mean(truth > 0) < 0.2  # 0.08 ± 0.02; if unstable, over 0.3


def test_a_result_does_not_depend_on_the_threads(small_tiles, monkeypatch):
    small_tiles(mosaic=2**13, patch=64)
    logs, results = scene((140, 150))[1], []
    for n_cores in (1, 5):
        monkeypatch.setattr(inference, "cores", lambda n_cores=n_cores: n_cores)
        results.append(gf.segment(seeded(0), logs, fast=True))
    assert (results[0].probabilities == results[1].probabilities).all()
    assert results[0].diagnostics == results[1].diagnostics


def test_a_mosaic_holds_data_and_a_rare_class():
    informed = np.ones((2000, 1500), bool)
    informed[:, :600] = False

    def shares_in(window):
        has_rare = all(part.start <= 1234 < part.stop for part in window)
        return np.array([1 - 0.1 * has_rare, 0.1 * has_rare])

    mosaic = tiling.plan_mosaic(informed, 2, shares_in)
    assert all(informed[window].all() for window in mosaic.windows)
    assert sum(shares_in(window)[1] > 0 for window in mosaic.windows) == 1
    assert np.ptp([window[0].start for window in mosaic.windows]) > 1500
    pieces = [np.full((2, *tiling.shape_of(w)), n) for n, w in enumerate(mosaic.windows)]
    np.testing.assert_array_equal(mosaic.cut(mosaic.assemble(pieces)), pieces)


def test_data_amid_a_large_gap_give_what_they_give_alone():
    _, logs = scene((20, 22, 24), 0.7, 2)
    inside = np.s_[30:50, 5:27, 40:64]
    missing, padded = np.ones((100, 50, 64), bool), np.zeros((2, 100, 50, 64), np.float32)
    missing[inside], padded[:, *inside] = False, logs
    alone = gf.segment(seeded(0), logs, fast=True)
    amid = gf.segment(seeded(0), padded, missing=missing, fast=True)
    assert amid.probabilities[:, *inside] == pytest.approx(alone.probabilities, abs=1e-6)
    assert amid.diagnostics.torus == alone.diagnostics.torus
    assert amid.expected_error == pytest.approx(alone.expected_error)
    # Beyond the data, what their edge says fades into the prior's shares.
    assert np.mean(amid.labels[50, 5:27, 40:] == alone.labels[-1]) > 0.9
    assert amid.probabilities[:, -1, -1, 0] == pytest.approx(gum.shares(amid.prior))
    assert amid.probabilities.sum(axis=0) == pytest.approx(1, abs=1e-6)


def test_without_data_the_expected_error_is_that_of_the_whole_grid():
    known, missing = np.full((200, 200), -1), np.ones((200, 200), bool)
    known[:8, :8] = 1
    with silenced(gf.ConvergenceWarning):
        result = gf.segment(
            seeded(0), np.zeros((2, 200, 200)), PRIOR, known=known, missing=missing, fast=True
        )
    assert result.expected_error == pytest.approx(1 - result.probabilities.max(axis=0).mean(), 1e-4)


def test_the_shares_of_a_gum_are_those_of_its_draws():
    model = gf.GUM(3, gf.Matern(sigma=1.2), (0.8, -0.3), c=0.9, specks=0.1)
    noise = np.random.default_rng(seeded(0)).normal(size=(2, 40_000))
    drawn = 0.9 * np.asarray(model.probabilities(1.2 * noise + [[0.8], [-0.3]], 0.9)) + 0.1 / 3
    shares = gum.shares(model)  # Gaussian noise in place of Gumbel's may be off by 0.005.
    assert_mean(drawn.T, shares + np.clip(drawn.mean(axis=1) - shares, -0.005, 0.005))


def test_a_failure_of_one_chain_stops_the_other():
    logs = scene((128, 128))[1]

    def log_likelihood(window, chain):
        if chain:
            raise KeyboardInterrupt
        return logs

    evidence = inference.Evidence(2, log_likelihood, logs[0] > 1, np.full((128, 128), -1))
    if inference.cores() < 2:
        pytest.skip("the chains run in turn")
    with pytest.raises(KeyboardInterrupt):  # The first chain alone would take an hour.
        inference.infer(np.random.default_rng(0), evidence, None, ChainSettings(effort=10_000))


@pytest.mark.skipif(native.backends() == ["jax"], reason="the core was not built")
@pytest.mark.parametrize("prior", [None, "potts", PRIOR])
def test_nothing_is_compiled_with_the_core(prior, caplog):
    with native.using(native.backends()[-1]), jax.log_compiles(), caplog.at_level(logging.WARNING):
        gf.segment(seeded(0), scene((23, 29))[1], prior, fast=True, effort=2)
    assert not caplog.records


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, "potts"])
def test_jax_alone_segments_as_well(prior):
    truth, logs = scene((48, 48), 0.8)
    with native.using("jax"):
        labels = gf.segment(seeded(0), logs, prior).labels
    assert np.mean(labels != truth) < 0.4 * np.mean(logs.argmax(axis=0) != truth)


@pytest.mark.parametrize(
    ("rate", "nu", "stretch", "shear"), [(0.3, 0.5, 0, 0), (0.2, 4, 0, 0), (0.3, 1.5, 0.4, -0.8)]
)
def test_a_learned_prior_is_the_one_that_was_sampled(rate, nu, stretch, shear):
    grid, torus = (64, 64), (90, 90)
    theta = np.array([*np.log([5, rate, nu]), stretch, -stretch, shear])
    learned, slopes = gum_learning.matern_spectrum(torus, theta)
    model = gum_learning.LearnedGum(theta, np.zeros(2), 0.0).model()
    (exact,) = gum_sampler.logit_law(model, grid, torus).spectra
    first, second = (np.fft.irfft2(power) for power in (learned, exact))
    near = np.ix_(range(-3, 4), range(-3, 4))
    assert (first[0, 0] - first)[near] == pytest.approx((second[0, 0] - second)[near], rel=0.06)
    for index in (0, 1, 3, 5):
        step = 0.01 * (np.arange(6) == index)
        above, below = (gum_learning.matern_spectrum(torus, theta + s)[0] for s in (step, -step))
        change = np.log(above / below)[-5:, 1:6] / 0.02
        assert change == pytest.approx(slopes[index, -5:, 1:6], abs=0.01)


@pytest.mark.parametrize(
    ("shares", "acceptance", "error", "fault"),
    [
        ([(0.6, 0.6), (0.8, 0.8)], 0.7, 0.1, None),
        ([(0.2, 0.2), (0.8, 0.8)], None, 0.3, "worth only 2.8 independent maps"),
        ([(0.6, 0.9), (0.6, 0.9)], None, 0, "went from 1,638 to 410"),
        ([(0.7, 0.7), (0.7, 0.7)], 0.2, 0, "Only 20%"),
    ],
)
def test_the_error_and_the_faults_of_known_chains(shares, acceptance, error, fault):
    """``shares`` has each chain's probability of class 0 in each half of its run."""
    ones = np.ones((64, 64))
    halves = [np.multiply.outer([(p, 1 - p) for p in chain], ones) for chain in shares]
    sums = inference.chain_sums(halves, [each.mean(axis=0) for each in halves], ones)
    assert sums.reported_variance / (2 * sums.n_sites) == pytest.approx(error**2)
    assert [fault in message for message in sums.faults(acceptance)] == [True] * bool(fault)
