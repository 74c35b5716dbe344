"""Exact shares, similarities and transitions."""

import numpy as np
import pytest
from scipy import special, stats

import gumfield as gf
from gumfield import simplex, theory
from helpers import N_ERRORS, seeded

MATERN = gf.Matern(0.1, 1)


@pytest.mark.parametrize(
    ("n_classes", "expected"),
    [
        (2, [0.94551, 0.81065, 0.59025]),
        (3, [0.91915, 0.72677, 0.43913]),
        (7, [0.87329, 0.59300, 0.24294]),
    ],
)
def test_reference_similarities(n_classes, expected):
    np.testing.assert_allclose(
        gf.DGUM(n_classes, MATERN).similarity([1, 5, 20]), expected, atol=6e-6
    )


def test_two_classes_follow_the_arcsine_law():
    distances = np.array([0, 1e-4, 0.1, 2, 10, 50, 1e4])
    expected = 0.5 + np.arcsin(MATERN(distances)) / np.pi
    np.testing.assert_allclose(gf.DGUM(2, MATERN).similarity(distances), expected, atol=1e-8)


@pytest.mark.parametrize("n_classes", [3, 30, 255])
def test_similarity_runs_from_one_to_one_in_k(n_classes):
    ends = gf.DGUM(n_classes, MATERN).similarity([0, 1e5])
    np.testing.assert_allclose(ends, [1, 1 / n_classes], atol=1e-6)


@pytest.mark.parametrize(("periodic", "expected"), [(True, 0.0960), (False, 0.0870)])
def test_reference_frequency_deviation(periodic, expected):
    assert theory.frequency_std(2, MATERN, (150, 150), periodic) == pytest.approx(
        expected, abs=5e-5
    )


def test_unbalanced_two_classes_match_the_bivariate_normal():
    model = gf.DGUM(2, gf.Matern(0.1, 1, 3), proportions=[0.9, 0.1])
    level = stats.norm.ppf(0.9)
    assert model.mean[0] == pytest.approx(3 * level)
    for distance in (1, 5, 20):
        rho = MATERN(distance)
        law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]], seed=0)
        expected = law.cdf([level, level]) + law.cdf([-level, -level])
        assert model.similarity(distance) == pytest.approx(expected, abs=2e-5)


def nearest(z, n_classes):
    return (z @ simplex.vertices(n_classes).T).argmax(axis=1)


def test_unbalanced_similarity_matches_pairs_of_latent_vectors():
    model, n = gf.DGUM(4, gf.Matern(0.1, 1, 2), mean=[1.5, -0.5, 0.3]), 10**6
    first, other = np.random.default_rng(seeded(0)).normal(size=(2, n, 3))
    for distance in (1, 10):
        rho = MATERN(distance)
        second = rho * first + np.sqrt(1 - rho**2) * other
        same = nearest(2 * first + model.mean, 4) == nearest(2 * second + model.mean, 4)
        assert abs(same.mean() - model.similarity(distance)) < N_ERRORS * same.std() / np.sqrt(n)


@pytest.mark.parametrize("sigma", [1e-3, 1, 50])
@pytest.mark.parametrize("shares", [[0.6, 0.3, 0.1], [1e-4, 0.5, 0.4, 0.0999]])
def test_solved_mean_matches_orthant_probabilities(shares, sigma):
    model = gf.DGUM(len(shares), gf.Matern(sigma=sigma), proportions=shares)
    np.testing.assert_allclose(model.proportions, shares, rtol=1e-7)
    orthants = theory.proportions_of_unequal_components(model.mean, [sigma] * len(model.mean))
    np.testing.assert_allclose(orthants, shares, atol=4e-5)


@pytest.mark.parametrize("n_classes", [48, 255])
def test_many_classes_with_rare_ones(n_classes):
    shares = np.geomspace(1e-3, 1, n_classes)
    shares /= shares.sum()
    model, n = gf.DGUM(n_classes, MATERN, proportions=shares), 100_000
    np.testing.assert_allclose(model.proportions, shares, rtol=1e-7)
    z = np.random.default_rng(seeded(0)).normal(model.mean, size=(n, n_classes - 1))
    counts = np.bincount(nearest(z, n_classes), minlength=n_classes)
    assert stats.chisquare(counts, n * shares).pvalue > 1e-4


def test_rare_share_is_right_in_relative_terms():
    model = gf.DGUM(2, MATERN, proportions=[1e-7, 1 - 1e-7])
    assert stats.norm.cdf(model.mean[0]) == pytest.approx(1e-7, rel=1e-6)


WIDE = gf.Matern(0.2, 1.5, 2)
SHARES = np.array([0.5, 0.3, 0.15, 0.05])
MODELS = {
    "dgum": gf.DGUM(4, WIDE, proportions=SHARES),
    "own covariances": gf.DGUM(3, [WIDE, gf.SquaredExponential(2, 0.7)], [0.5, -0.2]),
    "rule": gf.Plurigaussian(((2, 0, 3), 1), [WIDE, gf.SquaredExponential(9)], SHARES),
}


@pytest.mark.parametrize("name", MODELS)
def test_transitions_match_pairs_of_independent_draws(name):
    model, n, offset = MODELS[name], 400_000, (3, 4)
    covariances = np.broadcast_to(model.covariance, 3 if name == "dgum" else 2)
    rho = np.array([[c(5) / c(0)] for c in covariances])
    first, other = np.random.default_rng(seeded(0)).normal(size=(2, len(rho), n))
    ends = [first, rho * first + np.sqrt(1 - rho**2) * other]
    if name != "rule":
        ends = [z * [[c.sigma] for c in covariances] + np.array(model.mean)[:, None] for z in ends]
    counts = np.zeros((model.n_classes,) * 2)
    np.add.at(counts, tuple(np.asarray(model.labels(z)) for z in ends), 1)
    totals, exact = counts.sum(axis=1, keepdims=True), model.transitions(offset)
    assert (abs(counts - totals * exact) <= N_ERRORS * np.sqrt(totals * exact) + 1).all()


@pytest.mark.parametrize("name", MODELS)
def test_transitions_run_from_the_same_site_to_independent_ones(name):
    model = MODELS[name]
    same, far = model.transitions([[[0, 0, 0], [0, 1e5, 0]]])[0]
    np.testing.assert_allclose(same, np.eye(model.n_classes), atol=1e-15)
    error = 2e-4 if name == "own covariances" else 1e-9
    np.testing.assert_allclose(far, np.broadcast_to(model.proportions, far.shape), atol=error)


@pytest.mark.parametrize("share", [0.5, 0.1, 1e-7])
@pytest.mark.parametrize("distance", [1e-3, 1, 30])
def test_two_classes_follow_owens_formula_also_if_one_is_rare(share, distance):
    rho, shares = WIDE(distance) / 4, [share, 1 - share]
    crossing = 2 * special.owens_t(stats.norm.ppf(share), np.sqrt((1 - rho) / (1 + rho)))
    for model in [gf.DGUM(2, WIDE, proportions=shares), gf.Plurigaussian((0, 1), WIDE, shares)]:
        assert model.transitions(distance)[0, 1] == pytest.approx(crossing / share, 1e-4)


def test_the_integral_for_a_dgum_matches_orthants():
    model, rho = MODELS["dgum"], np.array(0.8)
    integral = theory.pairs_of_scores(rho, theory.class_scores(model.mean, 2))
    orthants = theory.pairs_of_components(np.full(3, rho), model.mean, [2] * 3)
    np.testing.assert_allclose(integral, orthants, atol=3e-5)


@pytest.mark.parametrize("model", [MODELS["dgum"], MODELS["rule"], gf.DGUM(255, WIDE)])
def test_the_diagonal_gives_the_similarity(model):
    stays = np.diagonal(model.transitions([[0.1], [2], [9]]), axis1=1, axis2=2)
    np.testing.assert_allclose(stays @ model.proportions, model.similarity([0.1, 2, 9]), atol=1e-6)


@pytest.mark.parametrize("offset", [(1, 2, 3, 4), (np.nan, 0), "up", ()])
def test_a_bad_offset_is_named(offset):
    with pytest.raises((ValueError, TypeError), match="offset"):
        MODELS["rule"].transitions(offset)
