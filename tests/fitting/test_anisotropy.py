"""Anisotropic covariances come back from the maps that they made."""

import numpy as np
import pytest

import gumfield as gf
from gumfield.fitting.anisotropy import AnisotropicCorrelation
from gumfield.fitting.pair_counts import PairCounts
from helpers import assert_estimates, seeded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BEDS = gf.SquaredExponential((4, 24), angle=0.3)
BLOBS = gf.Matern(0.15, 1.5)


def draws(model, shape, count):
    return [np.asarray(model.sample(seeded(number), shape)) for number in range(count)]


def variogram_error(fitted, true, ndim=2, reach=12):
    """The largest error of the log variogram at the offsets in a box, and so in any direction."""
    offsets = np.indices([2 * reach + 1] * ndim).reshape(ndim, -1).T - reach
    offsets = offsets[offsets.any(axis=1)]
    estimate, truth = (1 - field.at(offsets) / field.sigma**2 for field in (fitted, true))
    return np.abs(np.log(estimate / truth)).max()


@pytest.mark.parametrize(("kappa", "angle"), [((0.6, 0.05), -0.35), ((0.1, 0.3), 0.0)])
def test_a_stretched_dgum(kappa, angle):
    true = gf.DGUM(3, gf.Matern(kappa, angle=angle), proportions=[0.5, 0.3, 0.2])
    fits = [gf.fit_dgum(x, stretched=True) for x in draws(true, (400, 400), 2)]
    covariances = [fit.model.covariance for fit in fits]
    assert_estimates(np.log([c.kappa for c in covariances]), np.log(kappa), 0.044, bias=0.015)
    assert_estimates([c.angle for c in covariances], angle, spread=0.005, bias=0.001)
    assert_estimates([fit.error for fit in fits], 0, spread=0.002, bias=0.004)
    fit = fits[0]
    assert fit.error == pytest.approx(np.sqrt(np.mean((fit.expected - fit.observed) ** 2)))


def test_each_field_of_a_rule():
    covariances = [BEDS, BLOBS, gf.SquaredExponential(2.0)]
    true = gf.Plurigaussian(((0, 3), 4, (1, 2)), covariances, [0.15] * 4 + [0.4])
    fits = [gf.fit_plurigaussian(x, rule=true.rule) for x in draws(true, (400, 400), 4)]
    errors = [list(map(variogram_error, fit.model.covariance, covariances)) for fit in fits]
    assert_estimates(errors, 0, spread=[0.036, 0.073, 0.016], bias=np.array([0.08, 0.14, 0.04]))
    assert_estimates([fit.error for fit in fits], 0, spread=0.0015, bias=0.004)


@pytest.mark.slow
def test_a_line():
    lines = draws(gf.Plurigaussian((0, 1, 2), BLOBS), 100_000, 3)
    models = [gf.fit_plurigaussian(x).model for x in lines]
    assert {model.rule for model in models} == {(0, 1, 2)}
    errors = [variogram_error(model.covariance[0], BLOBS, ndim=1) for model in models]
    assert_estimates(errors, 0, spread=0.017, bias=0.024)


@pytest.mark.slow
def test_a_rotated_volume():
    true = gf.SquaredExponential((1.5, 3, 6), angle=(0.3, -0.2, 0.5))
    volumes = draws(gf.Plurigaussian((0, 1), true), (60, 64, 70), 3)
    covariances = [gf.fit_plurigaussian(x).model.covariance[0] for x in volumes]
    errors = [variogram_error(fitted, true, ndim=3, reach=4) for fitted in covariances]
    assert_estimates(errors, 0, spread=0.027, bias=0.064)


@pytest.mark.parametrize("nu", [None, 0.4])
def test_the_mean_correlation_over_a_map(nu):
    """The offsets within a rectangle are not quite normal, hence the tenth."""
    axes = np.array([[0.8, -0.6], [0.6, 0.8]])
    correlation = AnisotropicCorrelation(nu, np.ones(1), np.array([[4.0, 25.0]]), axes)
    labels = np.full((90, 90), 2)
    labels[:40, 30:] = 0
    offsets = np.indices((79, 119)).reshape(2, -1).T - (39, 59)
    n_pairs = ((40, 60) - np.abs(offsets)).prod(axis=1)
    exact = np.average(correlation.covariance().at(offsets), weights=n_pairs)
    extent = PairCounts(labels, 2, np.arange(2), np.ones(2) / 2).extent
    assert correlation.mean_over(extent) == pytest.approx(exact, rel=0.1)
