"""Fits to maps that no rule made: what they keep, and what they warn of."""

from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import gumfield as gf
from gumfield.fitting import two_point
from gumfield.fitting.anisotropy import AnisotropicCorrelation
from gumfield.fitting.pair_counts import PairCounts
from gumfield.tasks.describe import Comparison


def grains(*kinds, side=200):
    """Discs that never touch, in a matrix of class 0. Each kind is a radius and a count."""
    rng, x = np.random.default_rng(0), np.zeros((side, side), int)
    rows, columns = np.indices(x.shape)
    placed = np.empty((0, 3))
    for label, (radius, count) in enumerate(kinds, 1):
        end = len(placed) + count
        while len(placed) < end:
            disc = (*rng.uniform(0, side, 2), radius * rng.uniform(0.7, 1.3))
            if (np.hypot(*(placed - disc).T[:2]) > placed[:, 2] + disc[2] + 2).all():
                placed = np.vstack([placed, disc])
                x[(rows - disc[0]) ** 2 + (columns - disc[1]) ** 2 < disc[2] ** 2] = label
    return x


def notices(x, model):
    return " ".join(Comparison(gf.ClassMap(x), model).notices())


def test_the_law_of_a_cut_field():
    shares = np.array([0.2, 0.001, 0.499, 0.3])
    edges = np.array([-9, *special.ndtri(shares.cumsum()[:-1]), 9])
    for angle, found in list(
        zip(two_point.ANGLES, two_point.joint_probabilities(shares), strict=True)
    )[9::10]:
        law = stats.multivariate_normal(cov=[[1, np.cos(angle)], [np.cos(angle), 1]])
        cdf = law.cdf(np.stack(np.meshgrid(edges, edges), axis=-1))
        np.testing.assert_allclose(found, np.diff(np.diff(cdf, axis=0)), atol=1e-7)


@pytest.mark.parametrize("nu", [None, 0.4])
def test_the_mean_correlation_over_a_map(nu):
    form = AnisotropicCorrelation(
        nu, np.ones(1), np.array([[4.0, 25.0]]), np.array([[0.8, -0.6], [0.6, 0.8]])
    )
    labels = np.full((90, 90), 2)
    labels[:40, 30:] = 0
    first, second = np.random.default_rng(0).choice(np.argwhere(labels == 0), (2, 40_000))
    found = form.mean_over(PairCounts(labels, 2, np.arange(2), np.ones(2) / 2).extent)
    assert found == pytest.approx(form.covariance().at(first - second).mean(), rel=0.1)


def test_two_kinds_of_grain_stay_apart_though_their_sizes_differ():
    x = grains((11, 12), (5, 110))
    model = gf.fit_plurigaussian(x).model
    assert model.transitions(np.eye(2))[:, 1, 2].max() < 1e-3


def test_three_kinds_of_grain_get_no_zones_and_a_warning():
    x = grains((11, 8), (9, 10), (5, 120))
    model = gf.fit_plurigaussian(x).model
    # A quarter of the map away, a grain says little of the next one.
    far = model.transitions((0, 50))
    np.testing.assert_allclose(far, np.tile(model.proportions, (4, 1)), rtol=0.3)
    assert "almost never touch" in notices(x, model)
    assert "zones" not in notices(x, model)
    assert "the fit keeps class" in notices(x, gf.fit_plurigaussian(x, rule=(0, (1, 3, 2))).model)


def test_zones_that_the_model_lacks_are_told():
    x = grains((4, 250))
    x[100:] *= 2
    mixed = gf.Plurigaussian((1, 0, 2), gf.SquaredExponential(3), np.bincount(x.flat) / x.size)
    assert "the map keeps class 1 and class 2 in separate zones" in notices(x, mixed)


@pytest.mark.parametrize("fit", [gf.fit_plurigaussian, partial(gf.fit_dgum, stretched=True)])
def test_patches_as_large_as_the_map_are_told(fit):
    rows, columns = np.indices((120, 120))
    with pytest.warns(UserWarning, match="does not determine"):
        fit(np.hypot(rows, columns) < 90)
