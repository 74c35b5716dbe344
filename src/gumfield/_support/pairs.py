"""Counts over pairs of sites in a class map."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gumfield._support import arrays

_CHUNK = 2**20


def is_one_plane(dims: Sequence[object]) -> bool:
    """Two axes, such as time × depth or line × sample, are one map unless draws come first."""
    draws = r"(sample|band|channel|reali[sz]ation|simulation|member|run|draw)s?|ensemble|batch"
    return len(dims) == 2 and not re.fullmatch(draws, str(dims[0]).lower())


def sites_to_pair(class_map: Any, nodata: Any = None) -> arrays.Sites:
    """As ``arrays.sites_of``, but with pairs along both axes of such a plane."""
    plane = arrays.is_xarray(class_map) and is_one_plane(class_map.dims)
    return arrays.sites_of(arrays.xarray_values(class_map) if plane else class_map, nodata)


def ends_of(array: np.ndarray, offset: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The first and the second site of every pair at an offset along the last axes."""
    head = [slice(max(-step, 0), -step if step > 0 else None) for step in offset]
    tail = [slice(max(step, 0), step if step < 0 else None) for step in offset]
    return array[(..., *head)], array[(..., *tail)]


def count_pairs(
    values: np.ndarray, valid: np.ndarray | None, offset: Sequence[int], periodic: bool = False
) -> tuple[int, int]:
    """(Equal pairs, all pairs) at an offset along the last axes."""

    def ends(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if periodic:
            return array, np.roll(array, tuple(offset), tuple(range(-len(offset), 0)))
        return ends_of(array, offset)

    equal = np.equal(*ends(values))
    if valid is None:
        return int(np.count_nonzero(equal)), equal.size
    both = np.logical_and(*ends(valid))
    return int(np.count_nonzero(equal & both)), int(np.count_nonzero(both))


def labels_of(values: np.ndarray, valid: np.ndarray | None, classes: np.ndarray) -> np.ndarray:
    """Each site's index among the K ``classes``, which hold every code, and K where it has none."""
    labels = np.empty(values.size, np.min_scalar_type(len(classes)))
    order, flat = np.argsort(classes), values.ravel()
    for start in range(0, flat.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        labels[part] = order.take(np.searchsorted(classes[order], flat[part]), mode="clip")
    if valid is not None:
        labels[~valid.ravel()] = len(classes)
    return labels.reshape(values.shape)


def pair_table(
    labels: np.ndarray, n_classes: int, offset: Sequence[int], most: int | None = None
) -> np.ndarray:
    """How many pairs at an offset lead from each class to each, for ``labels_of`` a map.

    Beyond ``most`` pairs, a fixed random choice of lines stands for the rest.
    """
    first, second = map(np.atleast_2d, ends_of(labels, offset))
    lines, size = np.arange(first[..., :1].size), n_classes + 1
    n_lines = len(lines)
    if most and first.size > most:
        count = max(1, most // first.shape[-1])
        lines = np.sort(np.random.default_rng(0).choice(lines, count, replace=False))
    table, step = np.zeros(size**2, np.int64), max(1, _CHUNK // max(first.shape[-1], 1))
    for start in range(0, len(lines), step):
        part = np.unravel_index(lines[start : start + step], first.shape[:-1])
        cells = first[part].astype(np.min_scalar_type(size**2)) * size + second[part]
        table += np.bincount(cells.ravel(), minlength=size**2)
    counts = table.reshape(size, size)[:-1, :-1]
    return counts if len(lines) == n_lines else counts * (n_lines / len(lines))


def axis_tables(labels: np.ndarray, n_classes: int, ndim: int) -> np.ndarray:
    """``pair_table`` for the neighbours along each of the last axes."""
    return np.array(
        [pair_table(labels, n_classes, step) for step in np.eye(ndim, dtype=int).tolist()]
    )


def contact_shares(tables: np.ndarray) -> np.ndarray:
    """Of the unlike pairs in these tables, the share between each two classes. NaN if none."""
    total = tables.reshape(-1, *tables.shape[-2:]).sum(axis=0)
    unlike = (total + total.T) * (1 - np.eye(len(total)))
    with np.errstate(invalid="ignore"):
        return 2 * unlike / unlike.sum()


def patch_counts(tables: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """From ``axis_tables``: how many equal cubes would have each class's sites and borders."""
    unlike = (tables + tables.transpose(0, 2, 1)) * (1 - np.eye(len(sites)))
    return sites * (unlike.sum(axis=(0, 2)) / (2 * len(tables) * sites)) ** len(tables)


def forbidden_contacts(observed: np.ndarray, fitted: np.ndarray, n_patches: float) -> np.ndarray:
    """Those ``fitted`` contact shares that a map all but lacks, though it would have had a few."""
    return np.where((observed < fitted / 50) & (fitted * n_patches > 2), fitted, 0)


def ring_offsets(shape: Sequence[int], max_distance: int) -> Iterator[tuple[int, list[int]]]:
    """Each (d, offset) whose length is within 0.1 of a whole d. Of ± an offset, one is given."""
    reaches = np.minimum(np.array(shape) - 1, max_distance)
    box = np.indices(2 * reaches + 1).reshape(len(shape), -1).T - reaches
    offsets = box[len(box) // 2 :]
    lengths = np.linalg.norm(offsets, axis=1)
    rings = np.rint(lengths).astype(int)
    chosen = (np.abs(lengths - rings) <= 0.1) & (rings <= max_distance)
    return zip(rings[chosen].tolist(), offsets[chosen].tolist(), strict=True)
