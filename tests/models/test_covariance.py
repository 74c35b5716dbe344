import gstools
import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.gaussian_process import kernels

import gumfield as gf
from gumfield import matern
from gumfield.covariance import transformed
from helpers import seeded

DISTANCES = np.array([0, 0.01, 0.5, 1, 5, 20, 80])


def test_reference_values():
    np.testing.assert_allclose(
        gf.Matern(0.1, 1)([1, 5, 20]), [0.985384, 0.828221, 0.279732], atol=5e-7
    )


def test_half_is_the_exponential_covariance():
    expected = 9 * np.exp(-0.2 * DISTANCES)
    np.testing.assert_allclose(gf.Matern(0.2, 0.5, 3)(DISTANCES), expected)
    np.testing.assert_allclose(gf.Matern(0.2, 0.5 + 1e-10, 3)(DISTANCES), expected, rtol=1e-8)


@pytest.mark.parametrize("nu", [0.05, 0.7, 1, 1.5, 4, 24.9, 25.1, 300, 1e5])
def test_any_smoothness_matches_the_gamma_mixture(nu):
    for x in np.sqrt(nu) * np.array([0.1, 1, 3]):
        expected, _ = integrate.quad(
            lambda u, x=x: np.exp(-(x**2) / (4 * max(stats.gamma.ppf(u, nu), 1e-300))), 0, 1
        )
        assert gf.Matern(1, nu)(x) == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(gf.Matern(1, nu)([0, 1e-300, 1e300]), [1, 1, 0], atol=1e-12)


@pytest.mark.parametrize("nu", [0.5, 1, 2.5, 7])
def test_conversion_table(nu):
    ours = gf.Matern(0.15, nu, 2)(DISTANCES)
    peer = gstools.Matern(dim=2, var=4, nu=nu, len_scale=np.sqrt(nu) / 0.15)
    np.testing.assert_allclose(ours, peer.covariance(DISTANCES), atol=1e-10)
    kernel = 4 * kernels.Matern(length_scale=np.sqrt(2 * nu) / 0.15, nu=nu)
    np.testing.assert_allclose(ours, kernel(DISTANCES[:, None], [[0]])[:, 0], atol=1e-10)


@pytest.mark.parametrize("offset", [(3, 0), (0, 3), (4, 2), (4, -2)])
def test_conversion_table_for_stretched_fields(offset):
    kappa, length = np.array([0.05, 0.4]), np.hypot(*offset)
    peer = gstools.Matern(dim=2, nu=2, len_scale=np.sqrt(2) / kappa, angles=0.5)
    turned = gf.Matern(kappa, 2, angle=0.5)(length, direction=offset)
    assert turned == pytest.approx(peer.cov_spatial(np.array(offset)[:, None])[0])
    kernel = kernels.Matern(length_scale=2 / kappa, nu=2)
    straight = gf.Matern(kappa, 2)(length, direction=offset)
    assert straight == pytest.approx(kernel([offset], [[0, 0]])[0, 0])


@pytest.mark.parametrize("nu", [0.2, 1, 7, 300, matern.SMOOTH])
def test_the_interpolated_correlation_is_the_exact_one(nu):
    x = np.sqrt(nu) * np.append(np.geomspace(1e-20, 1e9, 999), 0)
    np.testing.assert_allclose(matern.interpolated(nu)(x), matern.correlation(x, nu), atol=1e-9)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_covariance_in_other_coordinates(ndim):
    rng = np.random.default_rng(seeded(0))
    angle = 2.0 if ndim == 2 else (2.0, -1.0, 0.4)
    original = gf.Matern([0.1, 0.5, 0.9][:ndim], angle=angle) + gf.SquaredExponential(3.0)
    matrix, offsets = rng.normal(size=(ndim, ndim)), rng.normal(size=(20, ndim))
    expected = original.at(offsets @ matrix.T)
    np.testing.assert_allclose(transformed(original, matrix).at(offsets), expected)
