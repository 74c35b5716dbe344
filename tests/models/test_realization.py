import numpy as np
import pytest

import gumfield as gf
from helpers import agreement, assert_mean, seeded

MODEL = gf.DGUM(3, gf.Matern(0.1, 0.7), proportions=[0.5, 0.3, 0.2])


def assert_same_map(first, second):
    # Sums that agree to 1e-4 σ can differ only at sites that close to a class border.
    assert np.mean(np.asarray(first) != np.asarray(second)) <= 2e-4


@pytest.mark.parametrize("origin", [(0, 0), (-70_000_000, 50_000_001), (0.25, 1e11)])
def test_neighbouring_windows_join(origin):
    field = MODEL.realize(seeded(0))
    tiles = [[field.window(np.add(origin, (y, x)), (60, 90)) for x in (0, 90)] for y in (0, 60)]
    assert_same_map(np.block(tiles), field.window(origin, (120, 180)))


@pytest.mark.parametrize(
    ("origin", "shape", "spacing"),
    [
        ((3e7, -0.3), (60, 90), (0.37, 2.5)),
        ((-5.5,), (6000,), 0.01),
        ((1, 2e7, 3), (15, 20, 25), 1.5),
    ],
)
@pytest.mark.filterwarnings("ignore:.*waves are too few")
def test_points_agree_with_a_window(origin, shape, spacing):
    field = MODEL.realize(seeded(1), ndim=len(shape))
    points = np.indices(shape).reshape(len(shape), -1).T * spacing + origin
    assert_same_map(field.at(points).reshape(shape), field.window(origin, shape, spacing))


def test_zooming_keeps_the_coarse_sites():
    field = MODEL.realize(seeded(2))
    assert_same_map(field.window((8, 8), (120, 180), 0.5)[::2, ::2], field.window((8, 8), (60, 90)))


def test_it_is_the_spectral_sample_of_the_same_key():
    sample = MODEL.sample(seeded(3), (120, 180), method="spectral")
    assert_same_map(MODEL.realize(seeded(3)).window((0, 0), (120, 180)), sample)


def test_the_law_holds_far_from_the_origin():
    fields = np.array(
        [MODEL.realize(seeded(seed)).window((9e7, -9e7), (60, 90), 2) for seed in range(200)]
    )
    assert_mean((fields == 2).mean(axis=(1, 2)), 0.2)
    for offset in [(1, 0), (0, 5)]:
        assert_mean(agreement(fields, offset), MODEL.similarity(2 * np.hypot(*offset)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda field: field.at(np.zeros((4, 3))), r"shape \(N, 2\)"),
        (lambda field: field.at([[0, np.nan]]), "finite"),
        (lambda field: field.at([[0, 1e15]]), "within"),
        (lambda field: field.window((0,), (4, 4)), "origin"),
        (lambda field: field.window((0, 0), (4, 4), 0), "spacing"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call(MODEL.realize(0))
