"""Observed transitions, run lengths and contacts, against plain loops."""

import itertools

import numpy as np
import pytest

import gumfield as gf
from gumfield._support import pairs
from map_files import patches

CODES = [-7, 41, 300]


def coded(shape):
    holes = np.random.default_rng(1).random(shape) < 0.1
    return np.ma.masked_array(np.array(CODES)[patches(shape) - 1], holes)


def counted(x, offset):
    table = np.zeros((3, 3))
    for site in np.ndindex(x.shape):
        other = tuple(np.add(site, offset))
        inside = all(0 <= index < side for index, side in zip(other, x.shape, strict=True))
        if inside and not x.mask[site] and not x.mask[other]:
            table[CODES.index(x[site]), CODES.index(x[other])] += 1
    return table


@pytest.mark.parametrize(
    ("shape", "offset"), [((90,), (3,)), ((14, 17), (2, -1)), ((8, 9, 10), (-1, 0, 2))]
)
def test_against_loops(shape, offset):
    x, ndim = coded(shape), len(shape)
    table = counted(x, offset)
    np.testing.assert_allclose(gf.stats.transitions(x, offset), table / table.sum(1)[:, None])
    for given, steps in [({"offset": offset}, [offset]), ({"ndim": ndim}, np.eye(ndim, dtype=int))]:
        unlike = sum(counted(x, step) for step in steps) * (1 - np.eye(3))
        np.testing.assert_allclose(
            gf.stats.contacts(x, **given), (unlike + unlike.T) / unlike.sum()
        )
    for axis in range(ndim):
        lines = np.moveaxis(x.filled(0), axis, -1).reshape(-1, shape[axis])
        runs = [(code, len(list(run))) for line in lines for code, run in itertools.groupby(line)]
        expected = [np.mean([length for code, length in runs if code == own]) for own in CODES]
        np.testing.assert_allclose(gf.stats.run_lengths(x, ndim=ndim)[:, axis], expected)


def test_rows_follow_the_classes_and_maps_are_pooled():
    x = np.array([[0, 0, 2, 2, 2]])
    expected = [[0.5, 0, 0.5], [np.nan] * 3, [0, 0, 1]]
    np.testing.assert_equal(gf.stats.transitions(x, (0, 1), 3), expected)
    np.testing.assert_equal(gf.stats.run_lengths(x, [2, 5, 0]), [[1, 3], [np.nan] * 2, [1, 2]])
    twice = gf.ClassMap(np.stack([x, x]), batch=True)
    np.testing.assert_equal(gf.stats.run_lengths(twice), [[1, 2], [1, 3]])
    assert np.isnan(gf.stats.contacts(np.ones((3, 3)))).all()
    with pytest.raises(ValueError, match="code 2, which classes=2 lacks"):
        gf.stats.contacts(x, 2)
    with pytest.raises(ValueError, match="no pair of sites"):
        gf.stats.transitions(x, (1, 0))


def test_some_lines_stand_for_a_large_map():
    labels = patches((400, 200)) - 1
    whole, part = (pairs.pair_tables(labels, 3, [(3, 4)], most) for most in (None, 20_000))
    assert part.sum() == pytest.approx(397 * 196)
    np.testing.assert_allclose(part, whole, rtol=0.1)
