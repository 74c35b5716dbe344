"""Many points, taken part by part. The parts are made small, so that any fault of theirs shows."""

import numpy as np
import pytest
from simulated_truths import assert_unbiased

import gumfield as gf
from gumfield.posterior.conditioning import observations, parts
from gumfield.posterior.conditioning import probabilities as estimation
from gumfield.posterior.conditioning.regions import RegionPrior
from gumfield.prior import latent_prior
from helpers import seeded

MODEL, SHAPE = gf.DGUM(3, gf.Matern(0.2)), (40, 40)
BEDS = gf.Plurigaussian(((0, 1), 2), gf.Matern(0.5, sigma=0.4) + gf.Matern((0.3, 0.01, 0.01)))


def use_small_parts(monkeypatch):
    monkeypatch.setattr(observations, "MAX_POINTS", 0)
    monkeypatch.setattr(estimation, "WHOLE_DATA", 0)
    monkeypatch.setattr(parts, "INNER_DATA", 48)
    monkeypatch.setattr(parts, "OUTER_DATA", 48)


def surveyed(model, known, key):
    truth = np.asarray(model.sample(key, known.shape, method="spectral", n_bands=20_000))
    return truth, model.condition(points=np.argwhere(known), labels=truth[known], shape=known.shape)


def scattered():
    return np.random.default_rng(seeded(0)).random(SHAPE) < 0.15


def drilled():
    known = np.zeros((24, 8, 8), bool)
    known.reshape(24, -1)[:, np.random.default_rng(seeded(0)).choice(64, 10, False)] = True
    return known


def test_the_data_of_a_part_are_bounded_and_its_weights_sum_to_one():
    points = np.random.default_rng(seeded(0)).normal(0, 40, (20_000, 2))
    targets = np.vstack([points[:5000] + 0.5, [[1e7, 0]]])
    pieces = parts.overlapping(RegionPrior.of(latent_prior(MODEL), None, (1, 1)), targets, points)
    assert max(len(part.data) for part in pieces) <= parts.INNER_DATA + parts.OUTER_DATA
    totals = sum(np.bincount(part.targets, part.weights, len(targets)) for part in pieces)
    np.testing.assert_allclose(totals, 1, 1e-5)
    # Each target but the far one lies beside the datum of the same index.
    seen = [np.isin(part.targets[part.targets < 5000], part.data) for part in pieces]
    assert np.concatenate(seen).all()


def test_the_limit_counts_cells_and_not_rows():
    depths = np.linspace(0, 29, 13_000)
    points = np.column_stack([depths, np.full(len(depths), 2)])
    given = MODEL.condition(points=points, labels=(depths + 0.5) // 10, shape=(30, 5))
    cells = MODEL.condition(
        points=[[z, 2] for z in range(30)], labels=np.arange(30) // 10, shape=(30, 5)
    )
    np.testing.assert_array_equal(given.sample(seeded(0)), cells.sample(seeded(0)))


def test_parts_honour_the_data_and_where_and_repeat_in_any_batch(monkeypatch):
    use_small_parts(monkeypatch)
    known, where = scattered(), np.indices(SHAPE)[0] < 9
    truth = np.asarray(MODEL.sample(seeded(0), SHAPE))
    given = MODEL.condition(
        points=np.argwhere(known), labels=truth[known], shape=SHAPE, where=where
    )
    maps = np.asarray(given.sample(seeded(0), 2))
    assert (maps[:, known] == truth[known]).all() and ((maps == 255) == ~(where | known)).all()
    assert np.sum(given.sample(seeded(0)) != maps[0]) <= 1
    # Right beside a datum, the fields must have come out in its class.
    beside = np.argwhere(known) + 1e-5
    assert np.mean(given.sample(seeded(0), at=beside) == truth[known]) > 0.95
    assert np.isin(given.sample(seeded(0), at=[[1e6, 0]]), range(3))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "places"), [(MODEL, scattered), (BEDS, drilled)])
@pytest.mark.parametrize("on_grid", [True, False], ids=["on the grid", "at points"])
def test_maps_by_parts_are_like_the_truth_along_every_line(model, places, on_grid, monkeypatch):
    """Given the data, the truth is one more conditional map, and it has no seam."""
    use_small_parts(monkeypatch)
    known, differences = places(), []
    at = None if on_grid else np.argwhere(np.ones_like(known))
    for key in range(20):
        truth, given = surveyed(model, known, seeded(key))
        maps = np.asarray(given.sample(seeded(key), 2, at=at)).reshape(2, *known.shape)
        borders = np.mean(np.diff(maps, axis=1) != 0, axis=0) - (np.diff(truth, axis=0) != 0)
        by_line = borders.reshape(len(borders), -1).mean(axis=1)
        alike = np.mean(maps == truth) - np.mean(maps[0] == maps[1])
        differences.append([alike, by_line.mean(), *by_line])
    assert_unbiased(differences)


@pytest.mark.parametrize(("model", "places"), [(MODEL, scattered), (BEDS, drilled)])
def test_probabilities_by_parts_are_those_of_all_data(model, places, monkeypatch):
    given = surveyed(model, places(), seeded(0))[1]
    # In flat beds a run's errors go together, so it takes several runs to tell their size.
    whole = np.array([given.probabilities(seeded(key)) for key in range(6)])
    use_small_parts(monkeypatch)
    monkeypatch.setattr(parts, "OUTER_DATA", 96)  # With 48, flat beds show a real difference.
    by_parts = np.array([given.probabilities(seeded(key)) for key in (6, 7)])
    np.testing.assert_allclose(by_parts.sum(axis=1), 1, 1e-5)
    between_runs = np.sqrt(2 * whole.var(axis=0, ddof=1).mean())
    # Over 24 other seeds, the ratio for the beds was at most 1.12.
    assert np.std(by_parts[:, None] - whole) < 1.5 * between_runs


def test_parts_fade_into_each_other():
    """So neither their different data nor their different draws can make a step."""
    line = np.linspace(0, 4000, 40_000)[:, None]
    prior = RegionPrior.of(latent_prior(MODEL), None, (1,))
    pieces, blended = parts.overlapping(prior, line, line[::10]), np.zeros(len(line))
    parts.blend(pieces, lambda number: np.array(number % 2), blended)
    assert len(pieces) > 4 and np.ptp(blended) == 1 and np.abs(np.diff(blended)).max() < 0.01
