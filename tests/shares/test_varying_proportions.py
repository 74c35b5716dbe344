"""Proportions that vary in space."""

import jax
import numpy as np
import pytest
from scipy import stats

import gumfield as gf
from gumfield import theory
from gumfield.prior import latent_prior
from gumfield.shares import scores
from helpers import N_ERRORS, seeded

MODEL = gf.DGUM(3, gf.Matern(0.9, 1, 2.5))
SHAPE = (6, 9)
DOWN, ACROSS = np.linspace(0, 0.6, 6)[:, None], np.linspace(0, 0.4, 9)
TREND = [DOWN, ACROSS, 1 - DOWN - ACROSS]
means_for = latent_prior(MODEL).level_field


def as_one_array(shares, shape=SHAPE):
    return np.array([np.broadcast_to(part, shape) for part in shares])


@pytest.mark.parametrize("options", [{}, {"method": "spectral", "n_bands": 100}], ids=str)
def test_each_site_has_its_shares_and_zero_means_never(options):
    maps = np.asarray(MODEL.sample(seeded(0), SHAPE, n_samples=2000, proportions=TREND, **options))
    for label, shares in enumerate(as_one_array(TREND).clip(0, 1)):
        error = np.sqrt(shares * (1 - shares) / len(maps))
        assert (abs((maps == label).mean(axis=0) - shares) <= N_ERRORS * error).all()


@pytest.mark.parametrize("spread", [list, as_one_array], ids=["list", "grid"])
def test_constant_shares_give_the_field_of_a_model_with_them(spread):
    shares = [0.6, 0.3, 0.1]
    own = gf.DGUM(3, MODEL.covariance, proportions=shares).sample_latent(1, SHAPE)
    np.testing.assert_array_equal(MODEL.sample_latent(1, SHAPE, proportions=spread(shares)), own)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((7,), {"padding": 0}),  # An odd torus.
        ((4, 10), {"method": "spectral"}),
        ((3, 4, 5), {}),
        ((515, 511), {}),  # On several threads.
    ],
)
def test_every_site_gets_its_own_share(backend, shape, options):
    wanted = np.random.default_rng(seeded(0)).integers(3, size=shape)
    shares = [wanted == label for label in range(3)]
    model = gf.DGUM(3, gf.Matern(3.0))
    np.testing.assert_array_equal(model.sample(0, shape, proportions=shares, **options), wanted)


def test_the_latent_field_moves_by_the_means_also_under_jit():
    means = means_for(TREND, SHAPE)
    moved = jax.jit(lambda key: MODEL.sample_latent(key, SHAPE, proportions=TREND))(1)
    np.testing.assert_allclose(moved - MODEL.sample_latent(1, SHAPE), means, atol=1e-5)
    assert np.isfinite(means).all()


def test_shares_are_solved_before_broadcasting():
    curve = as_one_array([DOWN, 0.4, 0.6 - DOWN])
    assert means_for(curve, SHAPE).shape == (2, 6, 1)
    assert means_for(curve[:, :, 0], (6,)).shape == (2, 6)


def test_an_array_that_is_edited_is_solved_again():
    shares = np.array([[0.2, 0.3], [0.3, 0.3], [0.5, 0.4]])
    before = means_for(shares, (2,))
    shares[:] = shares[:, ::-1]
    np.testing.assert_allclose(means_for(shares, (2,)), before[:, ::-1], atol=1e-6)


@pytest.mark.parametrize(("n_classes", "n_blocks"), [(2, 1.5), (3, 0.1), (3, 2.5), (40, 1.5)])
def test_solved_shares_are_right_in_relative_terms(n_classes, n_blocks):
    rng, n_sites = (
        np.random.default_rng(seeded(0)),
        int(n_blocks * scores.BLOCK_ENTRIES / n_classes),
    )
    shares = rng.dirichlet([0.2] * n_classes, n_sites).T
    shares[shares < 1e-8] = 0
    shares /= shares.sum(axis=0)
    means = latent_prior(gf.DGUM(n_classes, gf.Matern())).level_field(shares, (n_sites,))
    for site in [*rng.choice(n_sites, 100), n_sites - 1]:
        found = theory.proportions(theory.class_scores(means[:, site], 1))
        np.testing.assert_allclose(found, shares[:, site], 1e-3 if n_blocks > 1 else 1e-5, 1e-30)


def test_a_smooth_trend_with_a_step_is_interpolated_within_the_same_error():
    rows, columns = np.ogrid[0:1:400j, 0:1:1000j]
    first = np.where(columns > 0.8, 0, 0.3 + 0.29 * np.sin(5 * columns + rows))
    shares = as_one_array(
        [first, 0.4 * rows * columns, 1 - first - 0.4 * rows * columns], (400, 1000)
    )
    means = means_for(shares, (400, 1000))
    for site in [(row, column) for row in (0, 199, 399) for column in range(0, 1000, 3)]:
        found = theory.proportions(theory.class_scores(means[:, *site], 2.5))
        np.testing.assert_allclose(found, shares[:, *site], 1e-3, 1e-30)


@pytest.mark.parametrize("share", [1e-12, 1e-60])
def test_a_very_rare_class_beside_an_absent_one(share):
    # Without the absent class, the other two meet as in a DGUM of two classes.
    found = theory.solve_scores(np.array([share, 0, 1 - share]))
    assert stats.norm.cdf((found[0] - found[2]) / np.sqrt(2)) == pytest.approx(share, 1e-7, 0)


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        (0.5, "a list or an array"),
        ([0.5, 0.5], "3 entries, one per class, not 2"),
        (np.full((*SHAPE, 3), 1 / 3), "moveaxis"),
        ([DOWN[:, 0], 0.4, 0.6 - DOWN], r"\[0\] has shape \(6,\).*curve\[:, None\]"),
        ([np.zeros((2, *SHAPE)), 0.5, 0.5], "does not broadcast"),
        ([DOWN, 0.4, 0.6], r"sum is 1\.12 at site \(1, 0\)"),
        ([DOWN, 0.5, 0.5 - DOWN], r"\[2\] must be 0 or more, not -0\.1 at site \(5, 0\)"),
        ([0.5, np.where(ACROSS > 0.32, np.nan, 0), 0.5], r"\[1\].* nan at site \(0, 7\)"),
        ([np.inf, 0, 0], "sum is inf"),
        ([np.ma.masked_equal(DOWN, 0), 0.4, 0.6 - DOWN], "masked"),
        (["a", "b", "c"], "numeric"),
    ],
)
def test_bad_shares_are_named(shares, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MODEL.sample(0, SHAPE, proportions=shares)


def test_where_varying_shares_do_not_go():
    with pytest.raises(ValueError, match=r"to sample\(proportions=\)"):
        gf.DGUM(3, gf.Matern(), proportions=TREND)
    with pytest.raises(ValueError, match="one sigma"):
        gf.DGUM(3, [gf.Matern(), gf.Matern(sigma=2)]).sample(0, SHAPE, proportions=TREND)
    with pytest.raises(TypeError, match="plain numbers"):
        jax.eval_shape(lambda p: MODEL.sample(0, SHAPE, proportions=p), np.full(3, 1 / 3))
