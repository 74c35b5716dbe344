"""The rule that is found: for maps that a rule made, and for maps of grains, which none made."""

import numpy as np
import pytest

import gumfield as gf
from gumfield.tasks.describe import Comparison
from helpers import seeded

BEDS = gf.SquaredExponential((4, 24), angle=0.3)
BLOBS = gf.Matern(0.15, 1.5)


@pytest.mark.parametrize(
    ("rule", "covariances", "proportions", "apart"),
    [
        ((0, 2, 1), [BEDS], [0.3, 0.3, 0.4], 1),
        (((0, 1, 2), 3), [BLOBS, BEDS], [0.2, 0.25, 0.15, 0.4], 2),
        (((0, 3), 4, (1, 2)), [BEDS, BLOBS, gf.SquaredExponential(2.0)], [0.15] * 4 + [0.4], 1),
    ],
)
def test_a_simulated_rule_comes_back(rule, covariances, proportions, apart):
    x = np.asarray(gf.Plurigaussian(rule, covariances, proportions).sample(seeded(0), (400, 400)))
    model = gf.fit_plurigaussian(x).model
    assert model.rule == rule
    assert gf.stats.contacts(x)[0, apart] < 1e-3
    assert model.transitions(np.eye(2))[:, 0, apart].max() < 1e-3


def grains(*kinds, side=200):
    """Discs that never touch, in a matrix of class 0. Each kind is a radius and a count."""
    rng, x = np.random.default_rng(seeded(0)), np.zeros((side, side), int)
    rows, columns = np.indices(x.shape)
    placed = np.empty((0, 3))
    for label, (radius, count) in enumerate(kinds, 1):
        end = len(placed) + count
        while len(placed) < end:
            disc = (*rng.uniform(0, side, 2), radius * rng.uniform(0.7, 1.3))
            if (np.hypot(*(placed - disc).T[:2]) > placed[:, 2] + disc[2] + 2).all():
                placed = np.vstack([placed, disc])
                x[(rows - disc[0]) ** 2 + (columns - disc[1]) ** 2 < disc[2] ** 2] = label
    return x


def notices(x, model):
    return " ".join(Comparison(gf.ClassMap(x), model).notices())


def test_two_kinds_of_grain_stay_apart_though_their_sizes_differ():
    x = grains((11, 12), (5, 110))
    model = gf.fit_plurigaussian(x).model
    assert model.transitions(np.eye(2))[:, 1, 2].max() < 1e-3


def test_three_kinds_of_grain_get_no_zones_and_a_warning():
    x = grains((11, 8), (9, 10), (5, 120))
    model = gf.fit_plurigaussian(x).model
    # A quarter of the map away, a grain says little of the next one.
    far = model.transitions((0, 50))
    np.testing.assert_allclose(far, np.tile(model.proportions, (4, 1)), rtol=0.3)
    assert "almost never touch" in notices(x, model)
    assert "zones" not in notices(x, model)
    assert "the fit keeps class" in notices(x, gf.fit_plurigaussian(x, rule=(0, (1, 3, 2))).model)


def test_zones_that_the_model_lacks_are_told():
    x = grains((4, 250))
    x[100:] *= 2
    mixed = gf.Plurigaussian((1, 0, 2), gf.SquaredExponential(3), np.bincount(x.flat) / x.size)
    assert "the map keeps class 1 and class 2 in separate zones" in notices(x, mixed)
