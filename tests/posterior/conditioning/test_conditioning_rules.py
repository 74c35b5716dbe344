"""A plurigaussian given known sites, against rejection sampling and quadrature."""

import numpy as np
import pytest
from scipy import stats

import gumfield as gf
from gumfield.posterior.conditioning import regions, system
from helpers import N_ERRORS, assert_mean

OUTER = gf.SquaredExponential((6, 3), angle=0.5) + gf.Matern(0.5, 0.5, 0.4)
MODEL = gf.Plurigaussian(((2, 0, 3), 1), [OUTER, gf.SquaredExponential(4)], [0.2, 0.3, 0.25, 0.25])
DATA, LABELS = np.array([[2, 1], [2, 7], [10, 1], [9, 8]]), [2, 3, 1, 0]
OTHERS = np.array([[2, 3], [2, 4], [4, 4], [8, 7], [9, 9], [11, 0]])
# Class 0, which separates 2 from 3, is missing from the top rows.
DEEP = np.linspace(-0.3, 0.5, 12).clip(0)[:, None]
TREND = [DEEP, 0.3, 0.4 * (0.7 - DEEP), 0.6 * (0.7 - DEEP)]


def rejection_sampling(shares):
    sites, rng = np.concatenate([DATA, OTHERS]), np.random.default_rng(0)
    p = [np.broadcast_to(share, (12, 10))[*sites.T] for share in shares]
    outer, inner = (
        stats.norm.cdf(
            rng.multivariate_normal(0 * p[0], c.at(sites[:, None] - sites), 400_000) / c.sigma
        )
        for c in MODEL.covariance
    )
    inner *= 1 - p[1]
    draws = np.select([outer > 1 - p[1], inner < p[2], inner < p[2] + p[0]], [1, 2, 0], 3)
    return draws[(draws[:, :4] == LABELS).all(axis=1), 4:]


def summaries(draws):
    """Each site's class, and which sites agree with the next."""
    classes = (draws[:, :, None] == np.arange(4)).reshape(len(draws), -1)
    return np.hstack([classes, draws[:, 1:] == draws[:, :-1]])


@pytest.mark.slow
@pytest.mark.parametrize("shares", [None, TREND], ids=["constant", "a trend with zeros"])
def test_a_few_sites_match_rejection_sampling(shares):
    given = MODEL.condition(points=DATA, labels=LABELS, shape=(12, 10), proportions=shares)
    reference = summaries(rejection_sampling(shares or MODEL.proportions))
    assert len(reference) > 500
    maps = np.asarray(given.sample(1, 600))
    assert (maps[:, *DATA.T] == LABELS).all()
    runs = [given.probabilities(key, OTHERS, n_draws=64).T.ravel() for key in range(12)]
    for found in (summaries(maps[:, *OTHERS.T]), np.array(runs)):
        own = reference[:, : found.shape[1]]
        # The last term covers events too rare for the reference to hold.
        error = np.sqrt(
            found.var(axis=0) / len(found) + own.var(axis=0) / len(own) + len(own) ** -2.0
        )
        assert (abs(found.mean(axis=0) - own.mean(axis=0)) <= N_ERRORS * error).all()


@pytest.mark.parametrize("start", [0.1, 100], ids=["near the walls", "far from them"])
def test_data_with_a_forbidden_contact_get_the_law_of_that_rare_event(start, monkeypatch):
    """Neighbours of classes 0 and 2 are 17 standard deviations apart in this field."""
    monkeypatch.setattr(regions, "_START", start)
    model, sites = gf.Plurigaussian((0, 1, 2), gf.SquaredExponential(20)), np.array([[0], [1]])
    own, rng = (
        system.System(regions.prior_of(model, None, (2,)), sites, 0),
        np.random.default_rng(0),
    )
    matrix, levels = own.matrix(model.covariance, sites), own.prior.levels_at(sites)
    steps = []
    for _ in range(100):
        *_, last = own.chain(np.array([0, 2]), levels, own.velocities(rng, system.TRAJECTORIES))
        steps.append(np.diff(last.velocity + last.weights @ matrix).item())

    # The step between the sites is independent of their mean, which must lie within ±room.
    least, variance, covariance = 2 * stats.norm.ppf(2 / 3), *matrix[0]
    step = least + np.linspace(0, 0.1, 4001)
    room = (step - least) / 2 / np.sqrt((variance + covariance) / 2)
    density = np.exp(-(step**2) / (4 * (variance - covariance))) * (stats.norm.cdf(room) - 0.5)
    assert_mean(steps, step @ density / density.sum())


def test_a_contact_too_rare_to_follow_is_an_error_whose_remedy_works():
    model, data = gf.Plurigaussian((0, 1, 2), gf.SquaredExponential(2000)), [0, 2, 9, 9]
    with pytest.raises(gf.RoughDataError, match=r"rule keeps apart.*nugget=0\.001"):
        model.condition(data, nodata=9).sample(0)
    assert model.condition(data, nodata=9, nugget=0.001).sample(0)[:2].tolist() == [0, 2]
