"""The observed statistics, against counts by hand and by plain loops."""

import itertools

import numpy as np
import pytest

import gumfield as gf
from helpers import seeded
from map_files import patches

CODES = [-7, 41, 300]


@pytest.mark.parametrize("shape", [(9, 13), (1, 12), (4, 5, 6)])
def test_similarity_matches_a_count_over_all_pairs(shape):
    rng = np.random.default_rng(seeded(0))
    x = np.ma.masked_array(rng.integers(-1, 2, shape), rng.random(shape) < 0.2)
    sites = np.argwhere(~x.mask)
    distances = np.linalg.norm(sites[:, None] - sites, axis=-1)
    equal = x.compressed()[:, None] == x.compressed()
    rings = [equal[np.abs(distances - d) <= 0.1] for d in range(18)]
    expected = [ring.mean() if ring.size else np.nan for ring in rings]
    for form in (x, x.astype(float).filled(np.nan)):
        np.testing.assert_allclose(gf.stats.pairwise_similarity(form, 17, ndim=x.ndim), expected)


def test_agreement_and_proportions_by_hand():
    x = np.array([[0, 0, 1], [2, 0, 0]])
    np.testing.assert_allclose(gf.stats.class_proportions(x, 4), [4 / 6, 1 / 6, 1 / 6, 0])
    assert gf.stats.neighbor_agreement(x, (1, 1)) == 1
    assert gf.stats.neighbor_agreement(x, (1, -1)) == 0
    assert gf.stats.neighbor_agreement(x, (0, 1)) == 2 / 4
    assert gf.stats.neighbor_agreement(x, (0, 1), periodic=True) == 2 / 6
    assert gf.stats.neighbor_agreement(np.stack([x, 0 * x]), (0, 1)) == 6 / 8


def coded(shape):
    holes = np.random.default_rng(seeded(1)).random(shape) < 0.1
    return np.ma.masked_array(np.array(CODES)[patches(shape, seeded(0)) - 1], holes)


def counted(x, offset):
    table = np.zeros((3, 3))
    for site in np.ndindex(x.shape):
        other = tuple(np.add(site, offset))
        inside = all(0 <= index < side for index, side in zip(other, x.shape, strict=True))
        if inside and not x.mask[site] and not x.mask[other]:
            table[CODES.index(x[site]), CODES.index(x[other])] += 1
    return table


@pytest.mark.parametrize(
    ("shape", "offset"), [((400,), (3,)), ((24, 27), (2, -1)), ((12, 13, 14), (-1, 0, 2))]
)
def test_transitions_contacts_and_runs_match_plain_loops(shape, offset):
    x, ndim = coded(shape), len(shape)
    table = counted(x, offset)
    np.testing.assert_allclose(gf.stats.transitions(x, offset), table / table.sum(1)[:, None])
    for options, steps in [
        ({"offset": offset}, [offset]),
        ({"ndim": ndim}, np.eye(ndim, dtype=int)),
    ]:
        unlike = sum(counted(x, step) for step in steps) * (1 - np.eye(3))
        np.testing.assert_allclose(
            gf.stats.contacts(x, **options), (unlike + unlike.T) / unlike.sum()
        )
    for axis in range(ndim):
        lines = np.moveaxis(x.filled(0), axis, -1).reshape(-1, shape[axis])
        runs = [(code, len(list(run))) for line in lines for code, run in itertools.groupby(line)]
        expected = [
            np.mean([length for code, length in runs if code == wanted]) for wanted in CODES
        ]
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


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.stats.class_proportions([0, 3], 3), "0 to 2"),
        (lambda: gf.stats.class_proportions([0.5], 3), "whole numbers"),
        (lambda: gf.stats.neighbor_agreement([[0, 1]], (1, 1)), "no pair"),
        (lambda: gf.stats.pairwise_similarity([np.nan], 3), "no site with data"),
    ],
)
def test_bad_maps(call, message):
    with pytest.raises(ValueError, match=message):
        call()
