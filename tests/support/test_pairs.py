import numpy as np
import pytest

from gumfield._support import pairs
from helpers import N_ERRORS, seeded
from map_files import patches


def test_the_quick_count_is_the_trace_and_the_sum_of_the_tables():
    labels = np.random.default_rng(seeded(0)).integers(0, 4, (2, 9, 11))
    offsets = [(0, 1), (2, -3), (-1, 0)]
    table = pairs.pair_tables(labels, 3, offsets).sum(axis=0)
    assert pairs.count_pairs(labels, labels < 3, offsets) == (np.trace(table), table.sum())


def test_the_diagonals_of_each_plane():
    assert pairs.diagonal_steps(1).shape == (0, 2, 1)
    assert pairs.diagonal_steps(3).tolist() == [
        [[1, 1, 0], [1, -1, 0]],
        [[1, 0, 1], [1, 0, -1]],
        [[0, 1, 1], [0, 1, -1]],
    ]


def test_some_lines_stand_for_a_large_map():
    labels = patches((400, 200), seeded(0)) - 1
    (whole,), (part,) = (pairs.pair_tables(labels, 3, [(3, 4)], most) for most in (None, 20_000))
    assert part.sum() == pytest.approx(397 * 196)
    assert not np.array_equal(part, whole)
    # 102 of the 397 lines are drawn, without replacement.
    by_line = [pairs.pair_tables(labels[row : row + 4], 3, [(3, 4)])[0] for row in range(397)]
    error = 397 * np.std(by_line, axis=0, ddof=1) * np.sqrt(1 / 102 - 1 / 397)
    assert (np.abs(part - whole) < N_ERRORS * error).all()
