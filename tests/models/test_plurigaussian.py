"""The plurigaussian model."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import gumfield as gf
from helpers import N_ERRORS, assert_mean, pair_ends, seeded

SHAPE, SHARES = (14, 17), [0.3, 0.1, 0.2, 0.15, 0.25]
OUTER = gf.SquaredExponential((5, 2), 3, 0.5) + gf.Matern(1, 1.5)
MODEL = gf.Plurigaussian(
    ((2, 0, 4), (3, 1)), [OUTER, gf.SquaredExponential(6), gf.Matern(1)], SHARES
)
WAVES = {"method": "spectral", "n_bands": 100}


def by_the_rule(rule, fields, shares):
    """The classes from the definition: each tuple's field is cut at its members' quantiles."""
    if isinstance(rule, int):
        return rule, shares[rule]
    own = next(fields)
    labels, weights = zip(*(by_the_rule(member, fields, shares) for member in rule), strict=True)
    edges = np.cumsum(weights) / np.sum(weights)
    return np.choose(np.searchsorted(edges, stats.norm.cdf(own)), labels), np.sum(weights)


@pytest.mark.parametrize(
    "rule",
    [(1, 0), MODEL.rule, (((3, (0, 5)), 1), (4, 2, 6)), (0, (*range(20, 1, -1),), 1)],
    ids=["two", "ordered", "deep", "wide"],
)
def test_labels_follow_the_definition(rule):
    rng, count = np.random.default_rng(0), gf.Plurigaussian(rule, OUTER).n_classes
    model = gf.Plurigaussian(rule, OUTER, rng.dirichlet([3] * count))
    z = rng.normal(size=(model.n_fields, 2000)).astype(np.float32)
    expected = by_the_rule(rule, iter(z), model.proportions)[0]
    np.testing.assert_array_equal(model.labels(z), expected)
    assert set(expected) == set(range(count))


@pytest.mark.parametrize("options", [{}, pytest.param(WAVES, marks=pytest.mark.slow)], ids=str)
def test_maps_have_the_exact_shares_and_transitions(options):
    # A rare pair's share in one map has a skewness of 8, so its mean needs many maps to be normal.
    maps = np.asarray(MODEL.sample(seeded(0), SHAPE, n_samples=6000, **options))
    assert (maps.shape, maps.dtype) == ((6000, *SHAPE), np.uint8)
    assert_mean((maps[..., None] == np.arange(5)).mean(axis=(1, 2)), SHARES)
    for offset in [(3, 0), (0, 3), (4, 3), (4, -3)]:
        first, second = pair_ends(maps, offset)
        pairs = [np.bincount(row, minlength=25) / len(row) for row in 5 * first + second]
        assert_mean(pairs, (np.array(SHARES)[:, None] * MODEL.transitions(offset)).ravel())
    # Class 0 lies between 2 and 4, on a smooth field.
    first, second = pair_ends(maps, (0, 1))
    assert ((first == 2) & (second == 4)).mean() < 1e-5 < ((first == 2) & (second == 0)).mean()


def test_each_site_has_its_shares_and_zero_means_never():
    down, right = np.linspace(0, 0.5, 14)[:, None], np.arange(17) > 8
    shares = [down * right, 0.5 - down, down * ~right, 0.5 * right, 0.5 * ~right]
    maps = np.asarray(MODEL.sample(seeded(0), SHAPE, n_samples=1000, proportions=shares))
    for label, share in enumerate(shares):
        error = np.sqrt(share * (1 - share) / len(maps))
        assert (abs((maps == label).mean(axis=0) - share) <= N_ERRORS * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(41,), (515, 511)], ids=["line", "in stages"])
def test_the_latent_fields_are_standard_and_lie_behind_the_map(shape):
    model = gf.Plurigaussian(MODEL.rule, gf.Matern(3, sigma=7), SHARES)
    z, labels = np.asarray(model.sample_latent(1, shape)), model.sample(1, shape)
    assert z.shape == (3, *shape) and abs(z.var() - 1) < 8 / np.sqrt(z.size)
    assert np.mean(by_the_rule(MODEL.rule, iter(z), SHARES)[0] != labels) < 1e-5


def test_a_realisation_is_the_spectral_map_and_survives_a_pickle():
    field = pickle.loads(pickle.dumps(MODEL.realize(3, n_bands=100)))
    window, sites = field.window((0, 0), SHAPE), np.indices(SHAPE).reshape(2, -1).T
    np.testing.assert_array_equal(window, MODEL.sample(3, SHAPE, **WAVES))
    np.testing.assert_array_equal(field.at(sites), np.ravel(window))


@pytest.mark.slow
def test_the_model_is_a_pytree_with_soft_labels():
    model = gf.Plurigaussian(MODEL.rule, gf.SquaredExponential(2), SHARES)

    @jax.jit
    def everything(model):
        z = model.sample_latent(0, SHAPE, padding=9)
        slope = jax.grad(lambda model: model.probabilities(z, 0.3)[1].mean())(model)
        return z, model.probabilities(z, 1e-6), model.soft_labels(z, 1e-6), slope.proportions

    z, probabilities, soft_labels, slopes = jax.device_get(everything(model))
    np.testing.assert_allclose(soft_labels, by_the_rule(MODEL.rule, iter(z), SHARES)[0], atol=1e-3)
    np.testing.assert_allclose(probabilities.sum(axis=0), 1, 1e-6)
    assert slopes[1] > 0 > slopes[0]


def test_the_model_is_a_value():
    listed = gf.Plurigaussian(
        [[2, 0, 4], np.array([3, 1])], list(MODEL.covariance), np.array(SHARES)
    )
    assert {MODEL: 1}[listed] == 1 and pickle.loads(pickle.dumps(MODEL)) == MODEL
    assert (MODEL.n_classes, MODEL.n_fields) == (5, 3)
    expected = [[0.75], [0.2 / 0.75, 0.5 / 0.75], [0.6]]
    for found, shares in zip(MODEL.thresholds, expected, strict=True):
        np.testing.assert_allclose(found, stats.norm.ppf(shares))


def test_a_chain_of_255_classes():
    rule = 254
    for label in range(253, -1, -1):
        rule = (label, rule)
    model = gf.Plurigaussian(rule, gf.Matern())
    np.testing.assert_allclose(model.transitions(1e4), 1 / 255, 1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, OUTER), "nested tuples"),
        (("(0, 1)", OUTER), "nested tuples"),
        (((0, (1,)), OUTER), r"two or more members, not \(1,\)"),
        (((0, (1, 1)), OUTER), r"repeats \[1\]"),
        (((1, 2, 3), OUTER), r"lacks \[0\]"),
        (((0, 1.5), OUTER), "each class of the rule"),
        ((range(256), OUTER), "up to 255 classes"),
        ((((0, 1), 2), [OUTER]), r"2 \(one per tuple of the rule\)"),
        (((0, 1), 0.1), "covariance must be"),
        (((0, 1), OUTER, [0.2, 0.3, 0.5]), "2 numbers"),
        (((0, 1), OUTER, [0, 1]), "above 0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.Plurigaussian(*arguments)
