"""Directions on a grid: the offsets that a fit looks along."""

import itertools
import math
from collections.abc import Sequence

import numpy as np


def directions(ndim: int) -> np.ndarray:
    """The axes, then the diagonals between each two. They fix a stretch and its angles."""
    axes = np.eye(ndim, dtype=int)
    diagonals = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    return np.array([*axes, *diagonals])


def lags_within(grid: Sequence[int]) -> np.ndarray:
    """Whole distances, evenly spaced in their logarithm, up to half of the map."""
    longest = max(3, max(grid) // 2)
    return np.unique(np.rint(1.6 ** np.arange(math.log(longest, 1.6) + 0.01)).astype(int))


def offsets_along(vectors: np.ndarray, grid: Sequence[int]) -> np.ndarray:
    """The whole offsets nearest to multiples of these vectors, that fit the map. One of ±."""
    offsets = np.rint(lags_within(grid)[:, None, None] * vectors).astype(int).reshape(-1, len(grid))
    leading = offsets[np.arange(len(offsets)), (offsets != 0).argmax(axis=1)]
    offsets = np.unique(offsets * np.sign(leading)[:, None], axis=0)
    limits = np.minimum(np.maximum(np.array(grid) // 2, 3), np.array(grid) - 1)
    return offsets[(np.abs(offsets) <= limits).all(axis=1) & offsets.any(axis=1)]
