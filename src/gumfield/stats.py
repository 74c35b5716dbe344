"""Empirical statistics of class maps.

A map is an array of whole numbers, a ``ClassMap`` or an xarray array. Masked and NaN sites are left
out. Leading axes beyond the grid's, such as a batch of samples, are pooled, and so are time and
bands. Every function raises a ``TypeError`` for a map that is not numeric, and a ``ValueError`` for
one that holds fractions or has no site with data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import arrays, checks, pairs
from gumfield._support.arrays import MapLike
from gumfield.messages import keyword

__all__ = [
    "class_proportions",
    "contacts",
    "neighbor_agreement",
    "pairwise_similarity",
    "run_lengths",
    "transitions",
]


class _Default(int):
    """A default that gives way to what the map itself says."""


_PLANE = _Default(2)
# A table of counts for this many classes takes 134 MB.
_MOST_TABULATED = 4096


def class_proportions(x: MapLike, n_classes: int) -> np.ndarray:
    """The share of the sites in each class.

    Args:
        x: A map of labels from 0 to K − 1.
        n_classes: K.

    Returns:
        K proportions, which sum to 1.

    Raises:
        ValueError: If a label lies outside that range.

    Example:
        >>> gf.stats.class_proportions([[0, 0], [0, 2]], n_classes=3)
        array([0.75, 0.  , 0.25])
    """
    n_classes = checks.whole_number("n_classes", n_classes, 1)
    values, valid, _ = arrays.sites_of(x)
    labels = values.ravel() if valid is None else values[valid]
    if labels.min() < 0 or labels.max() >= n_classes:
        raise ValueError(
            f"with {keyword('n_classes', n_classes)} labels must lie in 0 to {n_classes - 1}, "
            f"but they run from {labels.min()} to {labels.max()}"
        )
    return np.bincount(labels.astype(np.intp), minlength=n_classes) / labels.size


def pairwise_similarity(x: MapLike, max_distance: int = 49, *, ndim: int = _PLANE) -> np.ndarray:
    """The share of the pairs of sites that have one class, by their distance.

    As in the paper, the pairs at a distance d are those that do not wrap and whose distance is
    within 0.1 of d.

    Args:
        x: The map.
        max_distance: The largest d, in sites.
        ndim: How many of the last axes lie in space: pass 3 for a volume, also for one in an
            xarray array. A ``ClassMap`` knows its own.

    Returns:
        The similarity at each d from 0 to ``max_distance``, or NaN where there is no pair.

    Raises:
        ValueError: If ``max_distance`` or ``ndim`` is out of range.

    Example:
        >>> chessboard = np.indices((4, 4)).sum(axis=0) % 2
        >>> gf.stats.pairwise_similarity(chessboard, max_distance=2)
        array([1., 0., 1.])
    """
    max_distance = checks.whole_number("max_distance", max_distance, 0, 10**6)
    values, valid, ndim = _on_grid(x, ndim)
    counts = np.zeros((max_distance + 1, 2))
    for distance, offset in pairs.ring_offsets(values.shape[-ndim:], max_distance):
        counts[distance] += pairs.count_pairs(values, valid, [offset])
    n_equal, n_pairs = counts.T
    with np.errstate(invalid="ignore"):
        return n_equal / n_pairs


def neighbor_agreement(
    x: MapLike, offset: Sequence[int] = (1, 1), *, periodic: bool = False
) -> float:
    """How often a site has the class of the site at an offset from it.

    Args:
        x: The map.
        offset: A step along each of the last axes. A step for every axis follows the array's own
            order, and may lead from one map to the next.
        periodic: Whether pairs wrap round the edges.

    Returns:
        The share of the pairs at that offset that have one class.

    Raises:
        ValueError: If the offset has too many steps, or the map no pair at it.

    Example:
        >>> gf.stats.neighbor_agreement([[0, 0, 1], [2, 2, 2]], offset=(0, 1))
        0.75
    """
    values, valid, steps = _at_offset(x, offset)
    n_equal, n_pairs = pairs.count_pairs(values, valid, [steps], checks.flag("periodic", periodic))
    if not n_pairs:
        raise ValueError(f"a map of shape {values.shape} has no pair of sites at offset {offset}")
    return n_equal / n_pairs


def transitions(x: MapLike, offset: Sequence[int], classes: ArrayLike | None = None) -> np.ndarray:
    """The transition probabilities at an offset: the observed form of a model's ``transitions``.

    Args:
        x: The map.
        offset: As in ``neighbor_agreement``.
        classes: The codes in the order of the rows and columns, or K for 0 to K − 1. By default
            they are the codes that occur, in ascending order.

    Returns:
        A K × K array, whose row j holds the shares of the classes at ``offset`` from a site of
        class j. A class that starts no pair has a row of NaN.

    Raises:
        ValueError: If the map has no pair at the offset, a code that ``classes`` lacks, or over
            4,096 classes.

    Example:
        >>> gf.stats.transitions([[0, 0, 1, 1, 1]], offset=(0, 1))
        array([[0.5, 0.5],
               [0. , 1. ]])
    """
    values, valid, steps = _at_offset(x, offset)
    (table,) = pairs.pair_tables(*_labels(values, valid, classes), [steps])
    if not table.any():
        raise ValueError(f"a map of shape {values.shape} has no pair of sites at offset {offset}")
    with np.errstate(invalid="ignore"):
        return table / table.sum(axis=1, keepdims=True)


def run_lengths(x: MapLike, classes: ArrayLike | None = None, *, ndim: int = _PLANE) -> np.ndarray:
    """The mean length of each class's unbroken runs along each axis.

    A run also ends at the edge of the map and at a hole.

    Args:
        x: The map.
        classes: As in ``transitions``.
        ndim: As in ``pairwise_similarity``.

    Returns:
        A K × ndim array of lengths in sites. An absent class has a row of NaN.

    Raises:
        ValueError: If the map has a code that ``classes`` lacks.

    Example:
        >>> gf.stats.run_lengths([[0, 0, 0, 1], [0, 0, 0, 1]])
        array([[2., 3.],
               [2., 1.]])
    """
    values, valid, ndim = _on_grid(x, ndim)
    # No K × K table is made, so that even a map with a code for each site will do.
    labels, n_classes = _labels(values, valid, classes, values.size + _MOST_TABULATED)

    def count_by_class(sites: np.ndarray) -> np.ndarray:
        present, counts = arrays.count_classes(sites, None)
        return np.bincount(present, counts, n_classes + 1)[:-1]

    n_sites, lengths = count_by_class(labels), []
    for step in pairs.axis_steps(ndim):
        first, second = pairs.ends_of(labels, step)
        n_runs = n_sites - count_by_class(first[first == second])
        lengths.append(n_sites / np.where(n_sites > 0, n_runs, np.nan))
    return np.column_stack(lengths)


def contacts(
    x: MapLike,
    classes: ArrayLike | None = None,
    *,
    offset: Sequence[int] | None = None,
    ndim: int = _PLANE,
) -> np.ndarray:
    """The share of all borders that lies between each two classes.

    Args:
        x: The map.
        classes: As in ``transitions``.
        offset: A border is a pair of unlike sites at this offset. By default it is a pair of
            unlike neighbours along any axis.
        ndim: As in ``pairwise_similarity``.

    Returns:
        A symmetric K × K array, whose shares above the diagonal sum to 1. A map without borders
        gives NaN.

    Raises:
        ValueError: If the map has a code that ``classes`` lacks, or over 4,096 classes.

    Example:
        >>> gf.stats.contacts([[0, 1, 1, 2], [0, 1, 1, 2]])
        array([[0. , 0.5, 0. ],
               [0.5, 0. , 0.5],
               [0. , 0.5, 0. ]])
    """
    if offset is None:
        values, valid, ndim = _on_grid(x, ndim)
        offsets = pairs.axis_steps(ndim).tolist()
    else:
        values, valid, steps = _at_offset(x, offset)
        offsets = [steps]
    return pairs.contact_shares(pairs.pair_tables(*_labels(values, valid, classes), offsets))


def _on_grid(x: MapLike, ndim: int) -> tuple[np.ndarray, np.ndarray | None, int]:
    """The values, where they are valid, and how many of their last axes lie in space."""
    values, valid, declared_ndim = arrays.sites_to_pair(x)
    if declared_ndim and ndim is _PLANE:
        ndim = min(declared_ndim, ndim) if arrays.is_xarray(x) else declared_ndim
    return values, valid, min(checks.whole_number("ndim", ndim, 1, 3), values.ndim)


def _at_offset(x: Any, offset: Sequence[int]) -> tuple[np.ndarray, np.ndarray | None, list[int]]:
    """The values, where they are valid, and the checked steps of the offset."""
    steps = [checks.whole_number("offset", step, -(2**31)) for step in np.ravel(offset).tolist()]
    as_stored = arrays.is_xarray(x) and len(steps) == x.ndim
    values, valid, _ = arrays.sites_to_pair(arrays.xarray_values(x) if as_stored else x)
    if not 1 <= len(steps) <= values.ndim:
        raise ValueError(f"offset {offset} does not fit a map of shape {values.shape}")
    return values, valid, steps


def _labels(
    values: np.ndarray,
    valid: np.ndarray | None,
    classes: ArrayLike | None,
    most_classes: int = _MOST_TABULATED,
) -> tuple[np.ndarray, int]:
    """Each site's index among the ``classes``, and their number."""
    present, _ = arrays.count_classes(values, valid)
    if classes is None:
        codes = present
    elif np.ndim(classes) == 0:
        codes = np.arange(checks.whole_number("classes", classes, 1, most_classes))
    else:
        codes = checks.finite_array("classes", classes)
        if codes.ndim != 1 or len(np.unique(codes)) < len(codes):
            raise ValueError(f"classes must be a list of distinct codes, not {classes!r}")
    if len(unlisted := np.setdiff1d(present, codes)):
        listed = keyword("classes", classes)
        raise ValueError(f"the map has the code {unlisted[0]}, which {listed} lacks")
    if len(codes) > most_classes:
        raise ValueError(f"the map has {len(codes)} classes; the limit is {most_classes}")
    return pairs.labels_of(values, valid, codes), len(codes)
