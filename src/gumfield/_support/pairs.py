"""Counts over the pairs of sites of a class map, for the statistics and the fits alike.

An offset has one step for each of an array's last axes, and the maps along the other axes are
pooled. A *pair table* is K × K: entry (j, k) counts the pairs that lead from class j to class k.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

Offset = Sequence[int] | np.ndarray

# Sites are handled so many at a time, since NumPy widens each one to an index of eight bytes.
_CHUNK = 2**20
# Two classes "almost never touch" if they do so this many times less often than expected, which
# leaves room for a stray contact or two. It was set by judgement.
_RARITY = 50


def axis_steps(ndim: int) -> np.ndarray:
    """The offset of one site along each axis."""
    return np.eye(ndim, dtype=int)


def diagonal_steps(ndim: int) -> np.ndarray:
    """The two diagonal offsets in the plane of each two axes, of shape (planes, 2, ndim)."""
    planes = itertools.combinations(axis_steps(ndim), 2)
    return np.array([(a + b, a - b) for a, b in planes], int).reshape(-1, 2, ndim)


def ring_offsets(shape: Sequence[int], max_distance: int) -> Iterator[tuple[int, list[int]]]:
    """Each (d, offset) whose length is within 0.1 of a whole d. Of ± an offset, one is given."""
    reaches = np.minimum(np.array(shape) - 1, max_distance)
    box = np.indices(2 * reaches + 1).reshape(len(shape), -1).T - reaches
    offsets = box[len(box) // 2 :]
    lengths = np.linalg.norm(offsets, axis=1)
    rings = np.rint(lengths).astype(int)
    chosen = (np.abs(lengths - rings) <= 0.1) & (rings <= max_distance)
    return zip(rings[chosen].tolist(), offsets[chosen].tolist(), strict=True)


def ends_of(
    array: np.ndarray, offset: Offset, periodic: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The first and the second site of every pair at an offset."""
    if periodic:
        return array, np.roll(array, np.negative(offset), tuple(range(-len(offset), 0)))
    head = [slice(max(-step, 0), -step if step > 0 else None) for step in offset]
    tail = [slice(max(step, 0), step if step < 0 else None) for step in offset]
    return array[(..., *head)], array[(..., *tail)]


def count_pairs(
    values: np.ndarray, valid: np.ndarray | None, offsets: Iterable[Offset], periodic: bool = False
) -> tuple[int, int]:
    """How many pairs of valid sites have equal values, and how many there are, over the offsets.

    These are the trace and the sum of ``pair_tables``, but come far quicker, and from any codes.
    """
    n_equal = n_pairs = 0
    for offset in offsets:
        equal = np.equal(*ends_of(values, offset, periodic))
        if valid is None:
            n_pairs += equal.size
        else:
            both_valid = np.logical_and(*ends_of(valid, offset, periodic))
            n_pairs += int(np.count_nonzero(both_valid))
            equal &= both_valid
        n_equal += int(np.count_nonzero(equal))
    return n_equal, n_pairs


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


def pair_tables(
    labels: np.ndarray, n_classes: int, offsets: Iterable[Offset], most_pairs: int | None = None
) -> np.ndarray:
    """The pair table at each offset, for the ``labels_of`` a map.

    Where an offset has over ``most_pairs``, a fixed random choice of lines stands for the rest.
    """
    return np.array([_pair_table(labels, n_classes, offset, most_pairs) for offset in offsets])


def _pair_table(
    labels: np.ndarray, n_classes: int, offset: Offset, most_pairs: int | None
) -> np.ndarray:
    first, second = map(np.atleast_2d, ends_of(labels, offset))
    n_lines, line_length, size = first[..., :1].size, first.shape[-1], n_classes + 1
    lines = np.arange(n_lines)
    if most_pairs and first.size > most_pairs:
        n_chosen = max(1, most_pairs // line_length)
        lines = np.sort(np.random.default_rng(0).choice(lines, n_chosen, replace=False))
    table, step = np.zeros(size**2, np.int64), max(1, _CHUNK // max(line_length, 1))
    for start in range(0, len(lines), step):
        part = np.unravel_index(lines[start : start + step], first.shape[:-1])
        cells = first[part].astype(np.min_scalar_type(size**2)) * size + second[part]
        table += np.bincount(cells.ravel(), minlength=size**2)
    counts = table.reshape(size, size)[:-1, :-1]
    return counts if len(lines) == n_lines else counts * (n_lines / len(lines))


def contact_shares(tables: np.ndarray) -> np.ndarray:
    """Of the unlike pairs in these tables, the share between each two classes. NaN if none."""
    total = tables.reshape(-1, *tables.shape[-2:]).sum(axis=0)
    unlike = (total + total.T) * (1 - np.eye(len(total)))
    with np.errstate(invalid="ignore"):
        return 2 * unlike / unlike.sum()


def patch_counts(tables: np.ndarray, n_sites: np.ndarray) -> np.ndarray:
    """How many equal cubes would have each class's sites, and its borders in these tables.

    The tables are those of the ``axis_steps``.
    """
    ndim, unlike = len(tables), (tables + tables.transpose(0, 2, 1)) * (1 - np.eye(len(n_sites)))
    return n_sites * (unlike.sum(axis=(0, 2)) / (2 * ndim * n_sites)) ** ndim


def almost_never_touch(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Whether each observed contact share is next to nothing, beside the expected one."""
    return observed < expected / _RARITY


def forbidden_contacts(observed: np.ndarray, fitted: np.ndarray, n_patches: float) -> np.ndarray:
    """Those ``fitted`` contact shares that a map all but lacks, though it would have had a few."""
    return np.where(almost_never_touch(observed, fitted) & (fitted * n_patches > 2), fitted, 0)
