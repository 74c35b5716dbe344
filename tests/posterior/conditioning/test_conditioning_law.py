"""Conditional maps against exact values, rejection sampling and simulated truths."""

from functools import partial

import numpy as np
import pytest

import gumfield as gf
from gumfield.posterior.conditioning import pieces, regions, scheduling, spreading, system
from helpers import N_ERRORS, assert_mean

MODEL = gf.DGUM(3, gf.Matern(0.2))
SHAPE = (32, 32)


@pytest.fixture(params=["dense", "on a torus"])
def either_spreader(request, monkeypatch):
    if request.param != "dense":
        monkeypatch.setattr(spreading, "_DENSE_SITES", 0)


def prior_fields(model, points, count):
    """Centred fields at the points, from the model's definition and none of its samplers."""
    rng, offsets = np.random.default_rng(0), points[:, None] - points[None]
    each = model.covariance if isinstance(model.covariance, tuple) else [model.covariance] * 2
    fields = []
    for covariance in each:
        cosine, sine = np.cos(covariance.angle), np.sin(covariance.angle)
        turned = offsets @ [[cosine, -sine], [sine, cosine]] if covariance.angle else offsets
        scaled = np.linalg.norm(turned * np.array(covariance.kappa), axis=-1)
        matrix = gf.Matern(1.0, covariance.nu, covariance.sigma)(scaled)
        fields.append(rng.standard_normal((count, len(points))) @ np.linalg.cholesky(matrix).T)
    return np.stack(fields, axis=-1)


def prior_draws(model, points, count, means=None):
    latent = prior_fields(model, points, count) + (model.mean if means is None else means)
    return (latent @ model.vertices.T).argmax(axis=-1)


def one_known_site():
    given = MODEL.condition(points=[[3, 4]], labels=[2], shape=(16, 16))
    maps = np.asarray(given.sample(0, 600))
    assert (maps[:, 3, 4] == 2).all()
    distances = np.array([1, 2, 4, 7, 11])
    both_ways = np.mean([maps[:, 3, 4 + distances] == 2, maps[:, 3 + distances, 4] == 2], axis=0)
    assert_mean(both_ways, MODEL.similarity(distances))


def test_one_known_site_gives_the_exact_similarity(either_spreader):
    one_known_site()


def test_probabilities_round_one_site_in_metres_give_the_exact_similarity():
    model, site = gf.DGUM(3, gf.Matern(1 / 250)), np.array([5_400_000.25, 612_000.5, -80])
    distances = np.array([0.5, 30, 111.1, 400, 5000])
    given = model.condition(points=[site], labels=[1])
    at = site + distances[:, None] * [0.6, 0, -0.8]
    runs = np.array([given.probabilities(key, at, n_draws=64)[1] for key in range(40)])
    assert_mean(runs[:, 1:], model.similarity(distances[1:]))
    assert runs[:, 0].mean() == pytest.approx(model.similarity(0.5), abs=0.005)


UNEQUAL = gf.DGUM(
    3, [gf.Matern((0.1, 0.5), 1.5, 1.0, 0.6), gf.Matern(0.3, 0.5, 2.0)], mean=[0.5, -0.4]
)
TREND = np.linspace([0.7, 0.2, 0.1], [0.1, 0.3, 0.6], 12).T[:, :, None]
CASES = {
    "unbalanced": (gf.DGUM(3, gf.Matern(0.2), proportions=[0.75, 0.2, 0.05]), None),
    "stretched, turned and unequal": (UNEQUAL, None),
    "a trend": (MODEL, TREND),
}
DATA, LABELS = np.array([[2, 2], [2, 4], [6, 5], [9, 8]]), np.array([0, 1, 1, 2])
OTHERS = np.array([[2, 3], [4, 4], [7, 7], [9, 9], [11, 0]])
SPACING, ORIGIN = np.array([0.8, 1.5]), np.array([4e6, -3e5])


def rejection_sampling(model, proportions):
    sites, means = np.concatenate([DATA, OTHERS]), None
    if proportions is not None:
        rows = proportions[:, sites[:, 0], 0].T
        means = [gf.DGUM(3, model.covariance, proportions=row).mean for row in rows]
    draws = prior_draws(model, sites * SPACING, 600_000, means=means)
    return draws[(draws[:, :4] == LABELS).all(axis=1), 4:]


def assert_same_mean(first, second):
    errors = np.sqrt(sum(np.var(each, axis=0, ddof=1) / len(each) for each in (first, second)))
    gaps = np.abs(np.mean(first, axis=0) - np.mean(second, axis=0))
    assert (gaps <= N_ERRORS * errors).all(), (gaps / errors).max()


def summaries(draws):
    """Each site's class, and which sites agree with the next."""
    classes = (draws[:, :, None] == np.arange(3)).reshape(len(draws), -1)
    return np.hstack([classes, draws[:, 1:] == draws[:, :-1]])


def few_sites(case):
    model, proportions = CASES[case]
    grid = {"shape": (12, 10), "origin": ORIGIN, "spacing": SPACING, "proportions": proportions}
    given = model.condition(points=ORIGIN + DATA * SPACING, labels=LABELS, **grid)
    reference = summaries(rejection_sampling(model, proportions))
    assert len(reference) > 500
    assert_same_mean(summaries(np.asarray(given.sample(1, 800))[:, *OTHERS.T]), reference)
    return given, reference[:, :15]


@pytest.mark.parametrize("case", CASES)
def test_a_few_sites_match_rejection_sampling(case):
    given, reference = few_sites(case)
    on_grid = [np.asarray(given.probabilities(key, n_draws=64))[:, *OTHERS.T] for key in range(12)]
    at = [given.probabilities(key, ORIGIN + OTHERS * SPACING, n_draws=64) for key in range(12, 24)]
    for runs in (on_grid, at):
        assert_same_mean(np.swapaxes(runs, 1, 2).reshape(12, -1), reference)


@pytest.mark.slow
def test_a_few_sites_match_rejection_sampling_on_a_torus(monkeypatch):
    monkeypatch.setattr(spreading, "_DENSE_SITES", 0)
    few_sites("stretched, turned and unequal")


def layouts(name):
    if name == "points":
        known = np.zeros((14, 14), bool)
        known.flat[np.random.default_rng(0).choice(known.size, 30, replace=False)] = True
        return gf.DGUM(3, gf.Matern(0.2), proportions=[0.5, 0.3, 0.2]), known
    known = np.zeros((15, 4, 4), bool)
    known[:, [0, 0, 3, 2], [0, 3, 1, 3]] = True
    return gf.DGUM(3, gf.Matern((0.3, 0.25, 0.25))), known


def simulated(name, count):
    model, known = layouts(name)
    sites = np.argwhere(np.ones_like(known))
    for truth in prior_draws(model, sites, count).reshape(-1, *known.shape):
        data = {"points": np.argwhere(known), "labels": truth[known], "shape": known.shape}
        yield truth, known, model.condition(**data)


def maps_are_calibrated(name, count):
    """Given the data, the truth is one more conditional map."""
    gaps = []
    for key, (truth, known, given) in enumerate(simulated(name, count)):
        maps = np.asarray(given.sample(key, 2))
        assert (maps[:, known] == truth[known]).all()
        rough = [np.mean(np.diff(each, axis=-1) != 0) for each in (truth, *maps)]
        alike = np.mean(maps == truth) - np.mean(maps[0] == maps[1])
        gaps.append(
            [alike, rough[0] - np.mean(rough[1:]), np.mean(maps == 0) - np.mean(truth == 0)]
        )
    assert_mean(gaps, 0)


@pytest.mark.parametrize("name", ["points", "wells"])
@pytest.mark.slow
def test_maps_are_calibrated(name):
    maps_are_calibrated(name, 60)


@pytest.mark.parametrize("name", ["points", "wells"])
@pytest.mark.slow
def test_probabilities_are_calibrated(name):
    gaps = []
    for key, (truth, known, given) in enumerate(simulated(name, 25)):
        chances = np.asarray(given.probabilities(key, n_draws=64))[:, ~known]
        misses = (truth[~known] == np.arange(3)[:, None]) - chances
        bins = np.digitize(chances, [0.1, 0.3, 0.6, 0.85])
        gaps.append(np.bincount(bins.ravel(), misses.ravel(), 5))
    assert_mean(gaps, 0)


def latent_fields_are_calibrated(name):
    """A chain must end as far from the class borders as the true fields lie."""
    model, known = layouts(name)
    sites = np.argwhere(known)
    own = system.System(regions.prior_of(model, None, known.shape), sites, 0)
    matrix, levels = own.matrix(model.covariance, sites), own.prior.levels_at(sites)
    rng, gaps = np.random.default_rng(1), []
    for truth in prior_fields(model, sites, 150):
        labels = (model.vertices @ (truth.T + levels)).argmax(axis=0)
        *_, last = own.chain(labels, levels, own.velocities(rng, system.TRAJECTORIES))
        fields = np.array([truth.T, last.velocity + last.weights @ matrix])
        scores = np.sort(model.vertices @ (fields + levels), axis=1)
        gaps.append(np.diff(np.mean(scores[:, -1] - scores[:, -2], axis=1)))
    assert_mean(gaps, 0)


LATENT_LAWS = [partial(latent_fields_are_calibrated, name) for name in ("points", "wells")]


@pytest.mark.parametrize("law", LATENT_LAWS)
def test_latent_fields_are_calibrated(law):
    law()


def seams(count):
    """How often neighbours agree across the gap's rim, and across the lines within it."""
    hidden = np.zeros(SHAPE, bool)
    hidden[10:22, 10:22] = True
    rims, lines = [], []
    for key, truth in enumerate(np.asarray(MODEL.sample(5, SHAPE, n_samples=count))):
        filled = np.asarray(MODEL.condition(np.ma.masked_array(truth, hidden)).sample(key))
        assert (filled[~hidden] == truth[~hidden]).all()
        # Less the truth's own agreement, which takes out most of the noise.
        new, old = (np.mean([np.diff(m[:, 10:22], axis=0) == 0 for m in (x, x.T)], (0, 2))
                    for x in (filled, truth))  # fmt: skip
        rims.append((new - old)[[9, 21]].mean())
        lines.append((new - old)[10:21])
    assert_mean(rims, 0)
    assert_mean(lines, 0)


@pytest.mark.slow
def test_no_seam_round_a_gap():
    seams(60)


@pytest.mark.slow
def test_no_seam_between_the_parts_of_a_large_gap(monkeypatch):
    monkeypatch.setattr(scheduling, "_WHOLE", 100)
    monkeypatch.setattr(pieces, "_NEAR", 150)
    monkeypatch.setattr(pieces, "_FAR", 40)
    seams(30)


@pytest.mark.parametrize("law", [partial(few_sites, "unbalanced"), *LATENT_LAWS])
@pytest.mark.slow
def test_a_chain_of_one_trajectory_fails(law, monkeypatch):
    monkeypatch.setattr(system, "TRAJECTORIES", 1)
    with pytest.raises(AssertionError):
        law()


@pytest.mark.parametrize(
    "law",
    [
        one_known_site,
        partial(maps_are_calibrated, "points", 30),
        partial(maps_are_calibrated, "wells", 30),
        partial(seams, 30),
    ],
)
@pytest.mark.slow
def test_a_chain_that_stays_at_its_start_fails(law, monkeypatch):
    """One trajectory is nearly enough for these, so the chain is cut shorter still."""

    def stay(self, labels, levels, velocities):
        way = self.prior.regions.inside(labels, levels) - velocities[-1:]
        yield system.Draw(velocities[-1], self.kriging_weights(system.Draw(way, 0 * way))[0])

    monkeypatch.setattr(system.System, "chain", stay)
    with pytest.raises(AssertionError, match="standard errors"):
        law()
