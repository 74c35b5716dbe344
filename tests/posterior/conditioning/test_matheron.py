"""The fields and corrections behind a conditional map."""

import numpy as np
import pytest
from simulated_truths import assert_unbiased

import gumfield as gf
from gumfield import matern
from gumfield.posterior.conditioning import matheron
from helpers import seeded


@pytest.mark.parametrize(
    "kind", [matheron.DenseFields, matheron.GriddedFields, matheron.WaveFields]
)
@pytest.mark.parametrize("shape", [(50,), (9, 70), (6, 5, 7)])
def test_the_correction_is_the_covariance_matrix_times_the_weights(kind, shape):
    ndim, rng = len(shape), np.random.default_rng(seeded(0))
    angle, spacing = [0.0, 0.7, (0.3, -1.1, 2.0)][ndim - 1], np.array([2, 0.5, 1.3])[:ndim]
    covariance = gf.Matern((0.3, 0.9, 0.1)[:ndim], 0.8, 1.7, angle) + gf.SquaredExponential(3)
    sites, weights = rng.permutation(np.argwhere(np.ones(shape))), rng.uniform(-1, 1, (1, 5))
    expected = weights @ covariance.at((sites[:5, None] - sites) * spacing)
    fields = kind(matern.in_sites(covariance, spacing), sites, 5)
    np.testing.assert_allclose(fields.correction(weights), expected, atol=1e-5)


@pytest.mark.parametrize("nu", [0.2, 1, 3])
def test_each_sum_of_waves_has_the_variogram_at_every_scale(nu):
    """The spread between sums is what would show as a weave."""
    covariance = gf.Matern((1, 0.1, 5), nu, 2, (0.3, -1.1, 2))
    rng = np.random.default_rng(seeded(0))
    steps = np.geomspace(0.01, 10, 4)[:, None] * [0.6, 0, 0.8]
    fields = matheron.WaveFields(covariance, np.vstack([[0, 0, 0], steps]), 0)
    draws = np.array([fields.unconditional(rng, 200) for _ in range(16)])
    ratios = (
        np.mean((draws[..., 1:] - draws[..., :1]) ** 2, axis=1) / 2 / (4 - covariance.at(steps))
    )
    assert_unbiased(ratios, 1)
    assert ratios.std() < 0.25  # The 200 fields alone make 0.1.


def test_a_correlation_too_long_to_pad_for_takes_waves():
    assert matheron.unconditional_request(gf.Matern(0.1), (64, 64, 64)).method == "fourier"
    assert matheron.unconditional_request(gf.Matern(0.01), (64, 64, 64)).method == "spectral"
