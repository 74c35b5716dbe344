"""Posteriors against enumeration, importance sampling and the prior's exact statistics.

Each kind of test is run again with a κ or a β that is wrong by 20%, and must then fail.
"""

import contextlib
import functools

import numpy as np
import pytest
from scipy import special

import gumfield as gf
from helpers import agreement, assert_mean, seeded
from potts_reference import neighbor_pairs

SHAPE, TILE, KAPPA = (64, 64), 8, 1.1
# What the manual allows chains that have no Metropolis test.
BIAS = 0.01
MEAN, SOFTNESS = (0.3, -0.2, 0.1), 0.8


def fails_unless_right(factor):
    if factor == 1:
        return contextlib.nullcontext()
    return pytest.raises(AssertionError, match="standard errors")


def tiles(maps):
    """32 parts of some maps, on a first axis. A chain's maps are alike, but their tiles are not."""
    return np.reshape(maps, (-1, 8, 8, 4, 16)).transpose(1, 3, 0, 2, 4).reshape(32, -1, 8, 16)


def assert_near(samples, expected):
    """As ``assert_mean``, but for a bias of up to ``BIAS``."""
    assert_mean(samples, expected + np.clip(np.mean(samples, axis=0) - expected, -BIAS, BIAS))


def prior(factor=1, soft=True, n_classes=3, specks=0.0):
    field = n_classes, gf.Matern(KAPPA * factor, 1.5, sigma=1.3), MEAN[: n_classes - 1]
    return gf.GUM(*field, c=SOFTNESS, specks=specks) if soft else gf.DGUM(*field)


@pytest.mark.parametrize(
    ("shape", "model"), [((3, 4), gf.Potts(2, 0.6)), ((2, 4), gf.Potts(3, 0.9, 4))]
)
def test_potts_posterior_matches_enumeration(shape, model):
    n_classes, n_sites = model.n_classes, shape[0] * shape[1]
    logs = np.random.default_rng(seeded(0)).normal(size=(n_classes, *shape))
    known, missing = np.full(shape, -1), np.zeros(shape, bool)
    known[0, 0], missing[1, 2] = 1, True

    states = np.indices([n_classes] * n_sites, np.uint8).reshape(n_sites, -1)
    states = states[:, states[0] == 1]
    pairs = neighbor_pairs(shape, False, model.neighbors)
    equal = (states[pairs[:, 0]] == states[pairs[:, 1]]).sum(axis=0)
    data = np.take_along_axis((logs * ~missing).reshape(n_classes, -1).T, states, axis=1).sum(
        axis=0
    )

    options = {"known": known, "missing": missing, "effort": 3, "n_samples": 40}
    results = [gf.segment(seeded(seed), logs, model, **options) for seed in range(40)]
    marginals = np.array([result.probabilities.reshape(n_classes, -1) for result in results])
    assert (marginals[:, 1, 0] == 1).all()
    maps = np.array([result.samples.reshape(40, -1) for result in results])
    agreeing = (maps[..., pairs[:, 0]] == maps[..., pairs[:, 1]]).sum(axis=-1).mean(axis=1)
    for factor in (1, 1.2):
        law = special.softmax(factor * model.beta * equal + data)
        with fails_unless_right(factor):
            assert_mean(marginals[..., 1:], [(states[1:] == k) @ law for k in range(n_classes)])
        with fails_unless_right(factor):
            assert_mean(agreeing, equal @ law)


def tiny_log_likelihood(n_classes=3):
    """A few sites speak clearly, so that the others show how far the prior carries them."""
    logs = np.zeros((4, 3, 3))
    logs[:, 0, 0], logs[:, 0, 1] = (-4, 0, -3, -3), (-3, 0, -np.inf, -2)
    logs[:, 1, 0] = (-2, 0, -2, -3)
    return logs[:n_classes]


@functools.cache
def importance_sampled(soft=True, n_classes=3, specks=0.0):
    """From the definitions alone: a dense covariance, the distances to the vertices, and Bayes."""
    sites = np.indices((3, 3)).reshape(2, -1).T
    scaled = KAPPA * np.linalg.norm(sites[:, None] - sites, axis=-1)
    root = np.linalg.cholesky(1.3**2 * (1 + scaled) * np.exp(-scaled))
    noise = np.random.default_rng(seeded(0)).standard_normal(
        (n_classes - 1, 9, 500_000), np.float32
    )
    z = root.astype(np.float32) @ noise + np.float32(MEAN[: n_classes - 1])[:, None, None]
    vertices = np.float32(prior(n_classes=n_classes).vertices)
    squares = np.array([((z - v[:, None, None]) ** 2).sum(0) for v in vertices])
    pi = special.softmax(-squares / SOFTNESS**2, axis=0) if soft else squares == squares.min(axis=0)
    likelihood = np.exp(np.float32(tiny_log_likelihood(n_classes))).reshape(-1, 9, 1)
    joint = ((1 - specks) * np.float32(pi) + specks / n_classes) * likelihood
    evidence = joint.sum(axis=0) + 1e-30
    weights = evidence.prod(axis=0, dtype=np.float64)
    return (joint / evidence @ weights / weights.sum()).reshape(-1, 3, 3)


# The copies repeat their data, which no independent noise would.
@pytest.mark.filterwarnings("ignore::gumfield.CalibrationWarning", "ignore:invalid value")
@pytest.mark.parametrize(
    ("model", "exact", "factor"),
    [
        ({}, True, 1),
        ({}, True, 1.2),
        ({}, False, 1),
        ({}, False, 0.8),
        ({"soft": False}, False, 1),
        ({"specks": 0.2}, True, 1),
        # An even K leaves one field without a partner for its FFT.
        ({"n_classes": 2}, True, 1),
        pytest.param({"n_classes": 2}, True, 1.2, marks=pytest.mark.slow),
        pytest.param({"n_classes": 4, "specks": 0.1}, False, 1, marks=pytest.mark.slow),
    ],
)
def test_gum_posterior_matches_importance_sampling(model, exact, factor):
    # Copies of the tiny grid, too far apart to feel each other, give the standard errors.
    gum, count = prior(factor, **model), SHAPE[0] // TILE
    tile = np.pad(tiny_log_likelihood(gum.n_classes), [(0, 0), (0, TILE - 3), (0, TILE - 3)])
    result = gf.segment(seeded(1), np.tile(tile, (count, count)), gum, exact=exact)
    copies = result.probabilities.reshape(-1, count, TILE, count, TILE).transpose(1, 3, 0, 2, 4)
    marginals = copies[..., :3, :3].reshape(count**2, -1, 3, 3)
    with fails_unless_right(factor):
        (assert_mean if exact else assert_near)(marginals, importance_sampled(**model))
    acceptance = result.diagnostics.acceptance
    assert acceptance > 0.25 if exact else acceptance is None  # 0.7 ± 0.1


@pytest.mark.slow
@pytest.mark.parametrize("n_classes", [2, 3])
def test_exact_chains_on_the_tiny_grid_itself(n_classes):
    problem = tiny_log_likelihood(n_classes), prior(n_classes=n_classes)
    results = [gf.segment(seeded(n), *problem, exact=True, fast=True, effort=2) for n in range(32)]
    reference = importance_sampled(n_classes=n_classes)
    # Near 0 and 1 a short chain's estimate is so skewed that its standard error means little.
    in_doubt = abs(reference - 0.5) < 0.35
    assert_mean([result.probabilities[in_doubt] for result in results], reference[in_doubt])


@pytest.mark.parametrize("factor", [1, 1.2])
def test_a_flat_likelihood_gives_the_dgum_itself(factor):
    flat, model = np.zeros((3, *SHAPE)), prior(soft=False)
    result = gf.segment(seeded(2), flat, prior(factor, soft=False), n_samples=16, effort=0.5)
    maps = tiles(result.samples)
    assert_mean((maps[..., None] == np.arange(3)).mean(axis=(1, 2, 3)), model.proportions)
    assert_near(tiles(result.probabilities).mean(axis=(2, 3)), model.proportions)
    with fails_unless_right(factor):
        offsets = [(0, 1), (1, 0), (0, 3)]
        similarities = [[agreement(tile, offset).mean() for offset in offsets] for tile in maps]
        assert_mean(similarities, model.similarity([1, 1, 3]))


@pytest.mark.slow
def test_each_component_keeps_its_own_turned_covariance():
    model = gf.DGUM(3, [gf.Matern((0.4, 1.5), angle=0.7), gf.Matern(1.0, 0.5, sigma=0.6)])
    flat, options = np.zeros((3, *SHAPE)), {"n_samples": 1, "fast": True}
    maps = np.array([gf.segment(seeded(n), flat, model, **options).samples[0] for n in range(24)])
    reference = model.sample(seeded(24), SHAPE, n_samples=24)
    for offset in [(0, 1), (1, 1), (1, -1)]:
        assert_mean(agreement(maps, offset) - agreement(reference, offset), 0)
    assert_mean((maps[..., None] == np.arange(3)).mean(axis=(1, 2)), model.proportions)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 0.8])
def test_probabilities_are_calibrated_on_truths_from_the_model(factor):
    rng, model = np.random.default_rng(seeded(3)), prior()
    excesses, pair_gaps = [], []
    for number, z in enumerate(model.sample_latent(seeded(9), SHAPE, n_samples=14)):
        bounds = np.cumsum(model.probabilities(z, SOFTNESS), axis=0)[:-1]
        truth = (rng.random(SHAPE) >= bounds).sum(axis=0)
        image = truth + 0.8 * rng.normal(size=SHAPE)
        logs = -((image - np.arange(3)[:, None, None]) ** 2) / (2 * 0.8**2)
        result = gf.segment(seeded(number), logs, prior(factor), n_samples=2, effort=0.7)
        assert result.diagnostics.trusted
        # Given the data, the truth is one more map from the posterior.
        confidence = result.probabilities.max(axis=0)
        excess, is_sure = (result.labels == truth) - confidence, confidence > 0.75
        excesses += list(tiles([excess, excess * is_sure, excess * ~is_sure]).mean(axis=(2, 3)))
        pairs = np.array([agreement(tile, (0, 1)) for tile in tiles([truth, *result.samples])])
        pair_gaps += list(pairs[:, 1:].mean(axis=1) - pairs[:, 0])
    with fails_unless_right(factor):
        # The likeliest class of a noisy estimate looks a little surer than it is.
        assert_near(excesses, 0)
        assert_mean(pair_gaps, 0)
