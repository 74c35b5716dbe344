"""Empirical statistics of class maps.

A map is an array, a ``ClassMap`` or an xarray array. Masked and NaN sites are left out. Leading
axes beyond the grid's, such as a batch of samples, are pooled, and so are time and bands.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gumfield._support import arrays, checks, pairs

__all__ = ["class_proportions", "neighbor_agreement", "pairwise_similarity"]


class _Default(int):
    """A default that gives way to what the map itself says."""


_PLANE = _Default(2)


def class_proportions(x: Any, n_classes: int) -> np.ndarray:
    """The share of the sites in each class from 0 to ``n_classes`` − 1."""
    n_classes = checks.whole_number("n_classes", n_classes, 1)
    values, valid, _ = arrays.sites_of(x)
    labels = values.ravel() if valid is None else values[valid]
    if labels.min() < 0 or labels.max() >= n_classes:
        raise ValueError(
            f"with n_classes={n_classes} labels must lie in 0 to {n_classes - 1}, "
            f"but they run from {labels.min()} to {labels.max()}"
        )
    return np.bincount(labels.astype(np.intp), minlength=n_classes) / labels.size


def pairwise_similarity(x: Any, max_distance: int = 49, *, ndim: int = _PLANE) -> np.ndarray:
    """The share of pairs with equal classes, for each distance d from 0 to ``max_distance``.

    As in the paper, the pairs are those that do not wrap and whose distance is within 0.1 of d.
    A distance with no pair gives NaN. The grid is the last ``ndim`` axes: pass 3 for a volume.
    A ``ClassMap`` knows its own.
    """
    max_distance = checks.whole_number("max_distance", max_distance, 0, 10**6)
    values, valid, own = pairs.sites_to_pair(x)
    if own and ndim is _PLANE:
        ndim = min(own, ndim) if arrays.is_xarray(x) else own
    grid = values.shape[-checks.whole_number("ndim", ndim, 1, 3) :]
    counts = np.zeros((max_distance + 1, 2))
    for distance, offset in pairs.ring_offsets(grid, max_distance):
        counts[distance] += pairs.count_pairs(values, valid, offset)
    with np.errstate(invalid="ignore"):
        return counts[:, 0] / counts[:, 1]


def neighbor_agreement(x: Any, offset: Sequence[int] = (1, 1), *, periodic: bool = False) -> float:
    """The share of sites whose class equals that of the site at ``offset``.

    A step for every axis follows the array's own order, and may lead from one map to the next.
    """
    steps = [checks.whole_number("offset", step, -(2**31)) for step in np.ravel(offset).tolist()]
    as_stored = arrays.is_xarray(x) and len(steps) == x.ndim
    values, valid, _ = pairs.sites_to_pair(arrays.xarray_values(x) if as_stored else x)
    if not 1 <= len(steps) <= values.ndim:
        raise ValueError(f"offset {offset} does not fit a map of shape {values.shape}")
    equal, total = pairs.count_pairs(values, valid, steps, checks.flag("periodic", periodic))
    if not total:
        raise ValueError(f"a map of shape {values.shape} has no pair of sites at offset {offset}")
    return equal / total
