"""Conditional maps and probabilities against exact values, rejection sampling and true maps."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from simulated_truths import assert_unbiased, margin_of_mean, prior_fields, prior_labels, survey

import gumfield as gf
from gumfield.posterior.conditioning import gaps, matheron, truncated_hmc
from helpers import N_ERRORS, seeded

MODEL = gf.DGUM(3, gf.Matern(0.2))


def check_one_known_site():
    given = MODEL.condition(points=[[3, 4]], labels=[2], shape=(16, 16))
    maps = np.asarray(given.sample(seeded(0), 600))
    assert (maps[:, 3, 4] == 2).all()
    distances = np.array([1, 2, 4, 7, 11])
    both_ways = np.mean([maps[:, 3, 4 + distances] == 2, maps[:, 3 + distances, 4] == 2], axis=0)
    assert_unbiased(both_ways, MODEL.similarity(distances))


@pytest.mark.parametrize("dense_sites", [matheron.DENSE_SITES, 0], ids=["dense", "on a torus"])
def test_one_known_site_gives_the_exact_similarity(dense_sites, monkeypatch):
    monkeypatch.setattr(matheron, "DENSE_SITES", dense_sites)
    check_one_known_site()


def test_probabilities_round_one_site_in_metres_give_the_exact_similarity():
    model, site = gf.DGUM(3, gf.Matern(1 / 250)), np.array([5_400_000.25, 612_000.5, -80])
    distances = np.array([0.5, 30, 111.1, 400, 5000])
    given, exact = model.condition(points=[site], labels=[1]), model.similarity(distances)
    at = site + distances[:, None] * [0.6, 0, -0.8]
    runs = np.array([given.probabilities(seeded(key), at, n_draws=64)[1] for key in range(40)])
    assert_unbiased(runs[:, 1:], exact[1:])
    # So close by, too few draws count for their scatter to show. It is below a count's scatter.
    assert abs(runs[:, 0].mean() - exact[0]) < N_ERRORS * np.sqrt((1 - exact[0]) / (40 * 64))


def assert_same_law(maps, runs, reference, n_classes):
    """Labels at a few sites, and runs of their probabilities, against a reference's labels."""

    def events(labels):
        """Each site's class, and which sites agree with the next."""
        classes = (labels[:, :, None] == np.arange(n_classes)).reshape(len(labels), -1)
        return np.hstack([classes, labels[:, 1:] == labels[:, :-1]])

    def check(shares, share_of_variance, margin):
        expected = events(reference).mean(axis=0)[: len(shares)]
        # The larger of the two variances, since a sample may hold no case of a rare event.
        variance = np.maximum(shares * (1 - shares), expected * (1 - expected))
        counting = N_ERRORS * np.sqrt(variance * (share_of_variance + 1 / len(reference)))
        assert (abs(shares - expected) <= np.hypot(counting, margin)).all(), "past its margin"

    assert len(reference) > 500
    check(events(maps).mean(axis=0), 1 / len(maps), 0)
    for estimates in runs:
        flat = np.swapaxes(estimates, 1, 2).reshape(len(estimates), -1)
        check(flat.mean(axis=0), 0, margin_of_mean(flat))


UNEQUAL = gf.DGUM(
    3, [gf.Matern((0.1, 0.5), 1.5, 1.0, 0.6), gf.Matern(0.3, 0.5, 2.0)], mean=[0.5, -0.4]
)
CASES = {
    "unbalanced": (gf.DGUM(3, gf.Matern(0.2), proportions=[0.75, 0.2, 0.05]), None),
    "stretched, turned and unequal": (UNEQUAL, None),
    "a trend": (MODEL, np.linspace([0.7, 0.2, 0.1], [0.1, 0.3, 0.6], 12).T[:, :, None]),
}


def check_few_sites(case, n_maps=800, with_probabilities=False):
    data, labels = np.array([[2, 2], [2, 4], [6, 5], [9, 8]]), [0, 1, 1, 2]
    others = np.array([[2, 3], [4, 4], [7, 7], [9, 9], [11, 0]])
    spacing, origin = np.array([0.8, 1.5]), np.array([4e6, -3e5])
    (model, proportions), sites, means = CASES[case], np.concatenate([data, others]), None
    if proportions is not None:
        rows = proportions[:, sites[:, 0], 0].T
        means = [gf.DGUM(3, model.covariance, proportions=row).mean for row in rows]
    draws = prior_labels(model, sites * spacing, 1_000_000, means)
    reference = draws[(draws[:, :4] == labels).all(axis=1), 4:]

    grid = {"shape": (12, 10), "origin": origin, "spacing": spacing, "proportions": proportions}
    given, runs = model.condition(points=origin + data * spacing, labels=labels, **grid), []
    if with_probabilities:
        estimate, at = partial(given.probabilities, n_draws=32), origin + others * spacing
        runs.append([np.asarray(estimate(seeded(key)))[:, *others.T] for key in range(24)])
        runs.append([estimate(seeded(key), at) for key in range(24, 48)])
    assert_same_law(np.asarray(given.sample(seeded(1), n_maps))[:, *others.T], runs, reference, 3)


@pytest.mark.parametrize("case", CASES)
def test_a_few_sites_match_rejection_sampling(case):
    check_few_sites(case, with_probabilities=True)


@pytest.mark.slow
def test_a_few_sites_match_rejection_sampling_on_a_torus(monkeypatch):
    monkeypatch.setattr(matheron, "DENSE_SITES", 0)
    check_few_sites("stretched, turned and unequal")


def trend(points):
    rising = 0.1 + 0.05 * points[:, 0]
    return [0.8 - rising, 0.2, rising]


@pytest.mark.parametrize(
    ("case", "n_maps", "dense_sites"),
    [
        ("at points", 400, matheron.DENSE_SITES),
        ("at points", 400, 0),
        ("data outside the grid", 400, matheron.DENSE_SITES),
        pytest.param("data outside the grid", 400, 0, marks=pytest.mark.slow),
    ],
)
def test_maps_off_the_grid_match_rejection_sampling(case, n_maps, dense_sites, monkeypatch):
    monkeypatch.setattr(matheron, "DENSE_SITES", dense_sites)
    model = gf.DGUM(3, gf.Matern((0.1, 0.3), 0.7, 2, 0.6))
    data, labels = np.array([[2, 2], [3, 5], [7, 5], [9, 8]]), [0, 1, 1, 2]
    others = np.array([[4, 4], [4, 5], [5, 7], [7, 7], [7, 4]])
    sites = np.concatenate([data, others])
    rows = np.transpose(np.broadcast_arrays(*trend(sites)))
    means = [gf.DGUM(3, model.covariance, proportions=row).mean for row in rows]
    draws = prior_labels(model, sites, 300_000, means)
    reference = draws[(draws[:, :4] == labels).all(axis=1), 4:]

    grid = {} if case == "at points" else {"shape": (4, 4), "origin": 4}
    given = model.condition(points=data, labels=labels, proportions=trend, **grid)
    at, chosen = (None, (..., *(others - 4).T)) if grid else (others, ...)
    maps = np.asarray(given.sample(seeded(1), n_maps, at=at))[chosen]
    runs = [
        np.asarray(given.probabilities(seeded(key), at, n_draws=32))[chosen] for key in range(24)
    ]
    assert_same_law(maps, [runs], reference, 3)


@pytest.mark.parametrize("along", [None, 0])
def test_microscale_variation_is_in_the_probabilities_and_not_in_the_maps(along):
    model, share = gf.DGUM(3, gf.Matern(0.15), proportions=[0.6, 0.25, 0.15]), 1.5
    data, labels = np.array([[0, 0], [1, 0], [3, 0], [2, 6]]), [2, 2, 2, 1]
    others = np.array([[1, 1], [1, 2], [2, 5], [90, 90]])
    sites, rng = np.concatenate([data, others]), np.random.default_rng(seeded(5))
    fields, linked = prior_fields(model, sites, 300_000), np.eye(len(sites))
    if along is not None:
        linked[:3, :3] = model.covariance.at(data[:3, None] - data[:3])
    noise = np.linalg.cholesky(share * linked) @ rng.standard_normal(fields.shape)
    observed, smooth = (
        ((z + model.mean) @ model.vertices.T).argmax(axis=-1)
        for z in ((fields + noise) / np.sqrt(1 + share), fields)
    )
    kept = (observed[:, :4] == labels).all(axis=1)

    given = model.condition(points=data, labels=labels, nugget=gf.Microscale(share, along))
    runs = [given.probabilities(seeded(key), others, n_draws=32) for key in range(24)]
    assert_same_law(observed[kept, 4:], [runs], observed[kept, 4:], 3)
    assert_same_law(np.asarray(given.sample(seeded(1), 400, at=others)), [], smooth[kept, 4:], 3)


def test_rounds_of_draws_add_up_to_the_exact_similarity():
    distances = np.array([1, 4, 11])
    chances = MODEL.condition(points=[0], labels=[1]).probabilities(
        seeded(0), distances, n_draws=5000
    )
    # The error is below that of a count over as many maps.
    np.testing.assert_allclose(
        chances[1], MODEL.similarity(distances), 0, N_ERRORS * 0.5 / 5000**0.5
    )
    np.testing.assert_allclose(chances.sum(axis=0), 1, 1e-6)


OUTER = gf.SquaredExponential((6, 3), angle=0.5) + gf.Matern(0.5, 0.5, 0.4)
RULED = gf.Plurigaussian(((2, 0, 3), 1), [OUTER, gf.SquaredExponential(4)], [0.2, 0.3, 0.25, 0.25])
# Class 0, which separates 2 from 3, is missing from the top rows.
DEEP = np.linspace(-0.3, 0.5, 12).clip(0)[:, None]
ZONED = [DEEP, 0.3, 0.4 * (0.7 - DEEP), 0.6 * (0.7 - DEEP)]


@pytest.mark.slow
@pytest.mark.parametrize("shares", [None, ZONED], ids=["constant", "a trend with zeros"])
def test_a_plurigaussian_matches_rejection_sampling(shares):
    data, labels = np.array([[2, 1], [2, 7], [10, 1], [9, 8]]), [2, 3, 1, 0]
    others = np.array([[2, 3], [2, 4], [4, 4], [8, 7], [9, 9], [11, 0]])
    sites, rng = np.concatenate([data, others]), np.random.default_rng(seeded(0))
    p = [np.broadcast_to(share, (12, 10))[*sites.T] for share in shares or RULED.proportions]
    matrices = [c.at(sites[:, None] - sites) / c.sigma**2 for c in RULED.covariance]
    outer, inner = (stats.norm.cdf(rng.multivariate_normal(0 * p[0], m, 500_000)) for m in matrices)
    inner *= 1 - p[1]
    draws = np.select([outer > 1 - p[1], inner < p[2], inner < p[2] + p[0]], [1, 2, 0], 3)
    reference = draws[(draws[:, :4] == labels).all(axis=1), 4:]

    given = RULED.condition(points=data, labels=labels, shape=(12, 10), proportions=shares)
    maps = np.asarray(given.sample(seeded(1), 600))
    assert (maps[:, *data.T] == labels).all()
    runs = [given.probabilities(seeded(key), others, n_draws=32) for key in range(24)]
    assert_same_law(maps[:, *others.T], [runs], reference, 4)


def surveyed_truths(name, count):
    model, known = survey(name)
    truths = prior_labels(model, np.argwhere(np.ones_like(known)), count).reshape(-1, *known.shape)
    for key, truth in enumerate(truths):
        data = {"points": np.argwhere(known), "labels": truth[known], "shape": known.shape}
        yield seeded(key), truth, known, model.condition(**data)


def check_calibration_of_maps(name):
    """Given the data, the truth is one more conditional map."""
    differences = []
    for key, truth, known, given in surveyed_truths(name, 60):
        maps = np.asarray(given.sample(key, 2))
        assert (maps[:, known] == truth[known]).all()
        borders = [np.mean(np.diff(labels, axis=-1) != 0) for labels in (truth, maps)]
        alike = np.mean(maps == truth) - np.mean(maps[0] == maps[1])
        share = np.mean(maps == 0) - np.mean(truth == 0)
        differences.append([alike, borders[0] - borders[1], share])
    assert_unbiased(differences)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["points", "wells"])
def test_maps_are_calibrated(name):
    check_calibration_of_maps(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["points", "wells"])
def test_probabilities_are_calibrated(name):
    misses_by_bin = []
    for key, truth, known, given in surveyed_truths(name, 60):
        chances = np.asarray(given.probabilities(key, n_draws=64))[:, ~known]
        misses = (truth[~known] == np.arange(3)[:, None]) - chances
        bins = np.digitize(chances, [0.1, 0.3, 0.6, 0.85])
        misses_by_bin.append(np.bincount(bins.ravel(), misses.ravel(), 5))
    assert_unbiased(misses_by_bin)


def check_seams(count):
    """How often neighbours agree across the gap's rim, and across the lines within it."""

    def agreement_by_line(labels):
        return np.mean([np.diff(x[:, 10:22], axis=0) == 0 for x in (labels, labels.T)], (0, 2))

    hidden, differences = np.zeros((32, 32), bool), []
    hidden[10:22, 10:22] = True
    for key, truth in enumerate(np.asarray(MODEL.sample(seeded(999), (32, 32), n_samples=count))):
        filled = np.asarray(MODEL.condition(np.ma.masked_array(truth, hidden)).sample(seeded(key)))
        assert (filled[~hidden] == truth[~hidden]).all()
        # Less the truth's own agreement, which takes out most of the noise.
        by_line = agreement_by_line(filled) - agreement_by_line(truth)
        differences.append([by_line[[9, 21]].mean(), *by_line[10:21]])
    assert_unbiased(differences)


@pytest.mark.slow
def test_no_seam_round_a_gap():
    check_seams(60)


@pytest.mark.slow
def test_no_seam_between_the_parts_of_a_large_gap(monkeypatch):
    monkeypatch.setattr(gaps, "WHOLE_BAND_SITES", 100)
    monkeypatch.setattr(gaps, "NEAR_SITES", 150)
    monkeypatch.setattr(gaps, "FAR_SITES", 40)
    check_seams(40)


@pytest.mark.slow
def test_a_chain_of_one_trajectory_fails(monkeypatch):
    monkeypatch.setattr(truncated_hmc, "BURN_IN", 1)
    with pytest.raises(AssertionError, match="its margin"):
        check_few_sites("unbalanced", n_maps=3000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        check_one_known_site,
        partial(check_calibration_of_maps, "points"),
        partial(check_calibration_of_maps, "wells"),
        partial(check_seams, 60),
    ],
    ids=["one site", "points", "wells", "seams"],
)
def test_a_chain_that_stays_at_its_start_fails(check, monkeypatch):
    """One trajectory is nearly enough for these, so the chain is cut shorter still."""

    def stay(system, labels, levels, velocities):
        return system.solve(system.prior.regions.interior(labels, levels) - velocities[-1:])

    monkeypatch.setattr(truncated_hmc, "chain", stay)
    with pytest.raises(AssertionError, match="its margin"):
        check()
