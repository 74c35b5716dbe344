"""Shares that hold in each map."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import gumfield as gf
from gumfield import simplex
from gumfield.shares import exact
from helpers import pair_ends, seeded

SHAPE, SHARES = (90, 110), np.array([0.5, 0.3, 0.199, 0.001])
SMOOTH = gf.SquaredExponential(20)
# Both have three fields, so that they share their programs.
MODELS = {
    "dgum": gf.DGUM(4, SMOOTH, proportions=SHARES),
    "plurigaussian": gf.Plurigaussian(((3, 0), (1, 2)), SMOOTH, SHARES),
}
both = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def draw(model, **options):
    return np.asarray(
        model.sample(seeded(0), SHAPE, n_samples=5, exact_proportions=True, **options)
    )


def assert_shares(labels, expected):
    shares_seen = gf.stats.class_proportions(labels, len(expected))
    np.testing.assert_allclose(shares_seen, expected, 0, 1e-3)
    assert shares_seen[np.greater(expected, 0)].all()


@both
def test_each_map_of_a_batch_has_the_shares(model):
    maps = draw(model)
    assert (maps.shape, maps.dtype) == ((5, *SHAPE), np.uint8)
    for labels in maps:
        assert_shares(labels, SHARES)
        assert gf.stats.neighbor_agreement(labels) > 0.9
    assert np.mean(maps[0] != maps[1]) > 0.2
    np.testing.assert_array_equal(model.sample(seeded(0), SHAPE, exact_proportions=True), maps[0])


@both
def test_only_the_sites_within_the_mask_count(model):
    columns = np.arange(110)
    for labels in draw(model, within=columns < 40):
        assert_shares(labels[:, :40], SHARES)
    masks = np.array([columns >= start for start in (0, 20, 50, 110, 80)])[:, None]
    maps = draw(model, within=masks)
    for index in (0, 1, 2, 4):
        assert_shares(maps[index][:, masks[index, 0]], SHARES)


@both
def test_a_trend_keeps_its_mean_shares_and_its_zeros(model):
    deep = np.linspace(-0.2, 0.6, 90).clip(0)[:, None]
    for labels in draw(model, proportions=[0.7 - deep, deep, 0.3, 0]):
        assert_shares(labels, [0.7 - deep.mean(), deep.mean(), 0.3, 0])
        assert (labels != 3).all() and (labels[deep[:, 0] == 0] != 1).all()


def test_a_forbidden_contact_stays_forbidden():
    model = gf.Plurigaussian((((0, 1, 2), 3), 4), SMOOTH)
    first, second = pair_ends(draw(model), (0, 1))
    assert not ((first == 0) & (second == 2)).any() and ((first == 0) & (second == 1)).any()


def test_shares_that_cannot_hold_are_reported():
    left = np.arange(110) < 55
    shares = [0.5 * left, 0.25, 0.25, 0.5 * ~left]
    with pytest.warns(gf.ConvergenceWarning, match="misses the share of class [03]"):
        MODELS["plurigaussian"].sample(0, SHAPE, proportions=shares, exact_proportions=True)


@both
@pytest.mark.slow
def test_fields_with_few_distinct_values(model):
    flat = replace(model, covariance=gf.SquaredExponential(1e8))
    for labels in draw(flat, method="spectral"):
        assert_shares(labels, SHARES)


def test_it_works_under_jit_and_vmap():
    model, keys = MODELS["dgum"], seeded(0) + np.arange(2)
    maps = jax.jit(jax.vmap(lambda key: model.sample(key, SHAPE, exact_proportions=True)))(keys)
    assert_shares(maps[1], SHARES)
    assert np.mean(maps[0] != draw(model)[0]) < 1e-3


@pytest.mark.parametrize(
    ("n_classes", "n_sites", "n_waves"),
    [(2, 7, 1), (6, 300, 2), (20, 3000, 1), (12, 200_000, 3), (60, 3000, 2)],
)
def test_the_search_copes_with_fields_that_hardly_vary(n_classes, n_sites, n_waves):
    """With one wave the classes lie in a row, so a surplus must pass through all of them."""
    rng, places = np.random.default_rng(seeded(0)), np.linspace(0, 1, n_sites)
    z = rng.normal(size=(n_classes - 1, n_waves)) @ np.sin(np.outer(1 + np.arange(n_waves), places))
    scores = simplex.products((z + rng.normal(size=(n_classes - 1, 1))).astype(np.float32), np)
    shares = rng.dirichlet([2] * n_classes)
    labels = exact.leaders(scores, exact.Quota.of(shares[:, None], (n_sites,), None))
    shares_seen = gf.stats.class_proportions(labels, n_classes)
    np.testing.assert_allclose(shares_seen, shares, 0, max(1e-3, 1 / n_sites))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exact_proportions": "yes"}, "True or False"),
        ({"exact_proportions": False, "within": True}, "only serves exact_proportions"),
        ({"within": np.ones(SHAPE)}, "boolean"),
        ({"within": np.ones(90, bool)}, r"\(90,\) does not broadcast to \(90, 110\)"),
        ({"within": np.zeros(SHAPE, bool)}, "false everywhere"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MODELS["dgum"].sample(0, SHAPE, **{"exact_proportions": True} | options)
