"""Exact transition probabilities."""

import numpy as np
import pytest
from scipy import stats

import gumfield as gf
from gumfield import theory, transitions
from helpers import N_ERRORS

MATERN = gf.Matern(0.2, 1.5, 2)
SHARES = np.array([0.5, 0.3, 0.15, 0.05])
MODELS = {
    "dgum": gf.DGUM(4, MATERN, proportions=SHARES),
    "own covariances": gf.DGUM(3, [MATERN, gf.SquaredExponential(2, 0.7)], [0.5, -0.2]),
    "rule": gf.Plurigaussian(((2, 0, 3), 1), [MATERN, gf.SquaredExponential(9)], SHARES),
}


@pytest.mark.parametrize("name", MODELS)
def test_against_pairs_of_independent_draws(name):
    model, n, offset = MODELS[name], 400_000, (3, 4)
    covariances = np.broadcast_to(model.covariance, 3 if name == "dgum" else 2)
    rho = np.array([[each(5) / each(0)] for each in covariances])
    first, other = np.random.default_rng(0).normal(size=(2, len(rho), n))
    ends = [first, rho * first + np.sqrt(1 - rho**2) * other]
    if name != "rule":
        ends = [z * [[c.sigma] for c in covariances] + np.array(model.mean)[:, None] for z in ends]
    counts = np.zeros((model.n_classes,) * 2)
    np.add.at(counts, tuple(np.asarray(model.labels(z)) for z in ends), 1)
    totals, exact = counts.sum(axis=1, keepdims=True), model.transitions(offset)
    assert (abs(counts - totals * exact) <= N_ERRORS * np.sqrt(totals * exact) + 1).all()


@pytest.mark.parametrize("name", MODELS)
def test_from_the_same_site_to_independent_ones(name):
    model = MODELS[name]
    same, far = model.transitions([[[0, 0, 0], [0, 1e5, 0]]])[0]
    np.testing.assert_allclose(same, np.eye(model.n_classes), atol=1e-15)
    error = 2e-4 if name == "own covariances" else 1e-9
    np.testing.assert_allclose(far, np.broadcast_to(model.proportions, far.shape), atol=error)


@pytest.mark.parametrize("share", [0.5, 0.1, 1e-7])
@pytest.mark.parametrize("distance", [1e-3, 1, 30])
def test_two_classes_follow_owens_formula_also_if_one_is_rare(share, distance):
    from scipy import special

    rho, shares = MATERN(distance) / 4, [share, 1 - share]
    crossing = 2 * special.owens_t(stats.norm.ppf(share), np.sqrt((1 - rho) / (1 + rho)))
    for model in [gf.DGUM(2, MATERN, proportions=shares), gf.Plurigaussian((0, 1), MATERN, shares)]:
        assert model.transitions(distance)[0, 1] == pytest.approx(crossing / share, 1e-4)


def test_the_integral_for_a_dgum_matches_orthants():
    model, rho = MODELS["dgum"], np.array(0.8)
    integral = transitions.of_scores(rho, theory.class_scores(model.mean, 2))
    orthants = transitions.of_components(np.full(3, rho), model.mean, [2] * 3)
    np.testing.assert_allclose(integral, orthants, atol=3e-5)


@pytest.mark.parametrize("model", [MODELS["dgum"], MODELS["rule"], gf.DGUM(255, MATERN)])
def test_the_diagonal_gives_the_similarity(model):
    stays = np.diagonal(model.transitions([[0.1], [2], [9]]), axis1=1, axis2=2)
    np.testing.assert_allclose(stays @ model.proportions, model.similarity([0.1, 2, 9]), atol=1e-6)


@pytest.mark.parametrize("offset", [(1, 2, 3, 4), (np.nan, 0), "up", ()])
def test_a_bad_offset_is_named(offset):
    with pytest.raises((ValueError, TypeError), match="offset"):
        MODELS["rule"].transitions(offset)
