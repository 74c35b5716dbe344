"""The linear algebra of kriging, and the core's part of the probabilities."""

import pickle

import numpy as np
import pytest

import gumfield as gf
from gumfield.posterior.conditioning import kriging
from gumfield.posterior.conditioning import probabilities as estimation
from gumfield.posterior.conditioning.regions import RegionPrior
from gumfield.prior import latent_prior
from gumfield.samplers import native
from helpers import seeded

ROUGH_AND_SMOOTH = gf.Matern((2, 0.01, 0.3), 0.1, 3, (0.3, -1, 2)) + gf.SquaredExponential(40)


@pytest.mark.parametrize("name", native.backends())
@pytest.mark.parametrize("covariance", [ROUGH_AND_SMOOTH, gf.Matern(1, 1e12) + gf.Matern(1, 2.5)])
def test_covariances_hold_at_every_distance(covariance, name):
    directions = np.random.default_rng(seeded(0)).normal(size=(300, 3))
    points = np.vstack([[0, 0, 0], directions * np.geomspace(1e-9, 1e9, 300)[:, None]])
    expected = covariance.at(points[:3, None] - points)
    with native.using(name):
        matrix = kriging.quick_covariance(covariance, points[:3], points)
    np.testing.assert_allclose(matrix, expected, 0, 1e-8)


def test_a_large_matrix_is_mirrored_and_factorised_in_panels(monkeypatch):
    monkeypatch.setattr(kriging, "_LARGEST_AT_ONCE", 0)
    points, covariance = np.random.default_rng(seeded(0)).random((600, 2)), gf.Matern(9, 0.5)
    factor = kriging.cholesky(kriging.cross_covariance(covariance, points, points))
    expected = np.linalg.cholesky(covariance.at(points[:, None] - points))
    np.testing.assert_allclose(factor, expected, 0, 1e-7)


def test_the_noise_of_wells_is_what_the_kriging_system_adds_to_the_covariance():
    covariance, nugget = gf.SquaredExponential(9), gf.Microscale(50, along=0)
    prior = RegionPrior.of(latent_prior(gf.DGUM(2, covariance)), None, (1, 1))
    points = np.array([[0, 0], [1, 0], [2, 0], [1, 3], [0, 5], [4, 5]])
    weights = np.random.default_rng(seeded(0)).normal(size=(1, 6))
    total = kriging.KrigingSystem(prior, points, nugget).times(weights[None])[0]
    noise = kriging.DataNoise(prior, points, nugget).times(weights)
    expected = weights @ covariance.at(points[:, None] - points)
    np.testing.assert_allclose(total - noise, expected, 0, 2e-6)


@pytest.mark.parametrize(
    "model",
    [gf.DGUM(6, gf.Matern(0.2, 1, 30)), gf.Plurigaussian((3, (1, 0, 2)), gf.Matern(0.2))],
    ids=["dgum", "plurigaussian"],
)
def test_every_instruction_set_gives_the_probabilities_of_jax(model):
    given, results = model.condition(points=[2, 5, 11], labels=[0, 3, 1], shape=37), []
    for name in native.backends():
        with native.using(name):
            results.append(np.asarray(given.probabilities(seeded(0), n_draws=70)))
    # Rounding may move one or two of the 1,120 Sobol points across a border.
    assert np.abs(np.subtract(results, results[0])).max() < 0.002


def test_blocks_of_targets_get_nearly_what_each_gets_from_all_data(monkeypatch):
    """With one key the draws are the same, so the blocks alone make the difference."""
    covariance = gf.Matern(0.4, sigma=0.5) + gf.Matern((0.1, 0.005, 0.005), 1.5)
    model, rng = gf.DGUM(3, covariance), np.random.default_rng(seeded(0))
    wells = np.array([[z, *collar] for collar in rng.uniform(0, 20, (16, 2)) for z in range(30)])
    labels = (wells[:, 0] + rng.normal(0, 2, len(wells))) // 7 % 3
    given = model.condition(points=wells, labels=labels, nugget=gf.Microscale(0.2))
    at = rng.uniform(0, (30, 20, 20), (2500, 3))
    in_blocks = np.asarray(given.probabilities(seeded(0), at))[:, : estimation.FEW_TARGETS]
    errors = in_blocks - given.probabilities(seeded(0), at[: estimation.FEW_TARGETS])
    assert 0 < errors.std() < 0.003 and np.abs(errors).max() < 0.02


def test_a_second_call_factorises_nothing(monkeypatch):
    given = gf.DGUM(2, gf.Matern()).condition(points=[1, 7], labels=[0, 1], shape=9)
    calls = [
        lambda: given.probabilities(1),
        lambda: given.probabilities(1, [3.5]),
        lambda: given.sample(1),
    ]
    first = [call() for call in calls]
    monkeypatch.delattr(kriging, "cholesky")
    for call, result in zip(calls, first, strict=True):
        np.testing.assert_array_equal(call(), result)


def test_a_microscale_nugget_survives_pickling():
    nugget = pickle.loads(pickle.dumps(gf.Microscale(0.5, along=2)))
    assert (repr(nugget), nugget) == ("Microscale(0.5, along=2)", 0.5)
