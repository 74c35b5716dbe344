"""The chain at the data, against simulated fields and quadrature."""

import numpy as np
import pytest
from scipy import stats
from simulated_truths import assert_unbiased, prior_fields, survey

import gumfield as gf
from gumfield.posterior.conditioning import regions, truncated_hmc
from gumfield.posterior.conditioning.kriging import KrigingSystem
from gumfield.prior import latent_prior
from gumfield.samplers import native
from helpers import seeded


def sampler(model, sites):
    """A function from labels at the sites to the centred fields at the end of a new chain."""
    prior = regions.RegionPrior.of(latent_prior(model), None, (1,) * sites.shape[1])
    system, rng = KrigingSystem(prior, sites, 0), np.random.default_rng(seeded(1))

    def draw(labels):
        velocities = system.prior_draws(rng, truncated_hmc.BURN_IN)
        return truncated_hmc.draws(system, labels, prior.levels_at(sites), velocities)[-1]

    return draw


def check_depth_in_classes(name):
    """A chain must end as far from the class borders as the true fields lie."""
    model, known = survey(name)
    sites, mean = np.argwhere(known), np.array(model.mean)[:, None]
    draw, differences = sampler(model, sites), []
    for truth in prior_fields(model, sites, 600).swapaxes(1, 2):
        labels = (model.vertices @ (truth + mean)).argmax(axis=0)
        scores = np.sort(model.vertices @ (np.array([truth, draw(labels)]) + mean), axis=1)
        differences.append(np.diff(np.mean(scores[:, -1] - scores[:, -2], axis=1)))
    assert_unbiased(differences)


@pytest.mark.parametrize("name", ["points", "wells"])
def test_latent_fields_are_calibrated(name, backend):
    check_depth_in_classes(name)


@pytest.mark.parametrize("name", ["points", "wells"])
def test_those_of_one_trajectory_are_not(name, monkeypatch):
    monkeypatch.setattr(truncated_hmc, "BURN_IN", 1)
    with pytest.raises(AssertionError, match="its margin"):
        check_depth_in_classes(name)


@pytest.mark.parametrize(
    "model",
    [
        gf.DGUM(5, gf.Matern(0.4, sigma=20), proportions=[0.4, 0.3, 0.1, 0.1, 0.1]),
        gf.Plurigaussian((3, (1, 0, 4, 2)), [gf.Matern(0.4), gf.Matern(0.6, 0.5)]),
    ],
    ids=["dgum", "plurigaussian"],
)
def test_the_core_follows_the_trajectories_of_jax(model):
    sites = np.argwhere(np.ones((12, 12))) * 5.0
    prior = regions.RegionPrior.of(latent_prior(model), None, (1, 1))
    system, rng = KrigingSystem(prior, sites, 0), np.random.default_rng(seeded(0))
    data = system, rng.integers(5, size=len(sites)), prior.levels_at(sites)
    velocities = system.prior_draws(rng, 9)[:, None]
    expected = [v + system.times(truncated_hmc.chain(*data, v)) for v in velocities]
    for name in native.backends():
        with native.using(name):
            ends = [truncated_hmc.draws(*data, velocity) for velocity in velocities]
        errors = np.abs(np.subtract(ends, expected)).reshape(len(ends), -1) / system.unit
        # An impact that grazes a wall amplifies rounding without bound. That spoils a few
        # trajectories in a hundred, so most of the nine must agree.
        assert np.median(np.quantile(errors, 0.9, axis=1)) < 1e-3


def check_forbidden_contact():
    """Neighbours of classes 0 and 2 are 17 standard deviations apart in this field."""
    model = gf.Plurigaussian((0, 1, 2), gf.SquaredExponential(20))
    draw = sampler(model, np.array([[0], [1]]))
    steps = [np.diff(draw(np.array([0, 2]))).item() for _ in range(100)]

    # The step between the sites is independent of their mean, which must lie within ±room.
    least, variance, covariance = 2 * stats.norm.ppf(2 / 3), 1 + 1e-6, np.exp(-1 / 800)
    step = least + np.linspace(0, 0.1, 4001)
    room = (step - least) / 2 / np.sqrt((variance + covariance) / 2)
    density = np.exp(-(step**2) / (4 * (variance - covariance))) * (stats.norm.cdf(room) - 0.5)
    assert_unbiased(steps, step @ density / density.sum())


@pytest.mark.parametrize("margin", [regions.BOX_MARGIN, 1], ids=["near the walls", "far from them"])
def test_data_with_a_forbidden_contact_get_the_law_of_that_rare_event(margin, monkeypatch, backend):
    monkeypatch.setattr(regions, "BOX_MARGIN", margin)
    check_forbidden_contact()


def test_without_the_settling_trajectories_they_do_not(monkeypatch):
    monkeypatch.setattr(regions, "BOX_MARGIN", 1)
    monkeypatch.setattr(truncated_hmc, "SETTLING_DURATIONS", [])
    with pytest.raises(AssertionError, match="its margin"):
        check_forbidden_contact()


def test_a_contact_too_rare_to_follow_is_an_error_whose_remedy_works():
    model, known = gf.Plurigaussian((0, 1, 2), gf.SquaredExponential(2000)), [0, 2, 9, 9]
    with pytest.raises(gf.RoughDataError, match=r"rule keeps apart.*nugget=0\.001"):
        model.condition(known, nodata=9).sample(seeded(0))
    assert model.condition(known, nodata=9, nugget=0.001).sample(seeded(0))[:2].tolist() == [0, 2]


def test_rough_data_give_an_error_whose_remedy_works():
    """A trajectory needs several times the most impacts without a nugget, and far fewer with it."""
    smooth, points = gf.DGUM(3, gf.Matern(0.2, nu=10)), np.argwhere(np.ones((19, 20)))
    labels = np.random.default_rng(seeded(0)).integers(3, size=len(points))
    data = {"points": points, "labels": labels, "shape": (20, 20)}
    with pytest.raises(gf.RoughDataError, match=r"with nugget=0\.001, or"):
        smooth.condition(**data).sample(seeded(1))
    with pytest.raises(gf.RoughDataError, match=r"with nugget=0\.001, or"):
        smooth.condition(**data).probabilities(seeded(1), n_draws=1)
    filled = smooth.condition(**data, nugget=1e-3).sample(seeded(1))
    assert (filled[*points.T] == labels).all() and filled.max() <= 2


def test_fields_that_rounding_has_taken_out_of_their_class_are_refused():
    model, sites = gf.Plurigaussian((0, 1), gf.Matern()), np.array([[0], [5]])
    prior = regions.RegionPrior.of(latent_prior(model), None, (1,))
    data = KrigingSystem(prior, sites, 0), np.array([0, 1]), prior.levels_at(sites)
    truncated_hmc.verify(*data, np.array([[-1, -0.001]]))
    with pytest.raises(gf.RoughDataError):
        truncated_hmc.verify(*data, np.array([[-1, -0.01]]))
