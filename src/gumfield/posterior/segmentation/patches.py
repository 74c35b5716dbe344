"""A bounded part of a grid of any size, on which to learn and to check."""

import math
from collections.abc import Sequence

import numpy as np

from gumfield.posterior.segmentation.chains import UNKNOWN
from gumfield.posterior.segmentation.tiling import Window, shape_of

# The side of a patch: wide enough to smooth in, and small enough for many to cover the image.
_SIDE_2D, _SIDE_3D = 32, 16
# The sites without data between patches that are laid side by side.
_GAP = 8


def bounding_box(missing: np.ndarray) -> Window:
    """The smallest window that holds all data, or the whole grid if there are none."""
    box = []
    for axis in range(missing.ndim):
        is_empty = np.asarray(missing.all(axis=tuple(np.delete(range(missing.ndim), axis))))
        box.append(slice(int(is_empty.argmin()), len(is_empty) - int(is_empty[::-1].argmin())))
    return tuple(box)


def widened(window: Window, margin: int, grid: tuple[int, ...]) -> tuple[Window, Window]:
    """With a margin as far as the grid allows, and where the window lies in that."""
    sides = zip(window, grid, strict=True)
    wide = tuple(slice(max(s.start - margin, 0), min(s.stop + margin, n)) for s, n in sides)
    pairs = zip(window, wide, strict=True)
    return wide, tuple(slice(s.start - outer.start, s.stop - outer.start) for s, outer in pairs)


def sample(
    rng: np.random.Generator,
    missing: np.ndarray,
    n_sites: int,
    labels: np.ndarray | None = None,
    greys: np.ndarray | None = None,
) -> list[Window]:
    """The data's whole box, or else patches of one shape with about ``n_sites`` in all.

    Up to half are those with the most labels of each class. The others are drawn in proportion to
    their data, and evenly from dark to bright, so that a rare class is met.
    """
    box = bounding_box(missing)
    if math.prod(shape_of(box)) <= n_sites:
        return [box]
    grid, n_labelled = _PatchGrid(box), 0 if labels is None else int(labels.max()) + 1
    counts, brightness, *labelled = sums = np.zeros((2 + n_labelled, *grid.shape))
    for row, slab in enumerate(grid.rows()):
        has_data = ~missing[slab]
        counts[row] = grid.sums(has_data)
        if greys is not None:
            brightness[row] = grid.sums(np.where(has_data, greys[slab], 0))
        if labels is not None and n_labelled:
            for label in np.unique(labels[slab][labels[slab] != UNKNOWN]):
                labelled[label][row] = grid.sums(has_data & (labels[slab] == label))

    counts, brightness, *labelled = sums.reshape(len(sums), -1)
    n_wanted, chosen = max(n_sites // math.prod(grid.sides), 1), set()
    for of_class in labelled:
        best = np.argsort(-of_class, kind="stable")[: max(n_wanted // (2 * n_labelled), 1)]
        chosen.update(best[of_class[best] > 0].tolist())
    order = rng.permutation(counts.size)
    order = order[np.argsort((brightness / np.maximum(counts, 1))[order], kind="stable")]
    cumulative, n_drawn = np.cumsum(counts[order]), max(n_wanted - len(chosen), 1)
    marks = (np.arange(n_drawn) + 0.5) / n_drawn * cumulative[-1]
    chosen.update(order[np.searchsorted(cumulative, marks)].tolist())
    return list(map(grid.window, sorted(chosen)))


def around_labels(rng: np.random.Generator, labels: np.ndarray, n_sites: int) -> list[Window]:
    """The whole grid, or else patches with labels, drawn at random up to about ``n_sites``."""
    box = tuple(slice(0, side) for side in labels.shape)
    if labels.size <= n_sites:
        return [box]
    grid = _PatchGrid(box)
    counts = np.ravel([grid.sums(labels[slab] != UNKNOWN) for slab in grid.rows()])
    chosen = rng.permutation(np.flatnonzero(counts))[: n_sites // math.prod(grid.sides)]
    return list(map(grid.window, sorted(chosen)))


def side_by_side(parts: Sequence[np.ndarray], ndim: int, fill: float) -> np.ndarray:
    """Patches on their last ``ndim`` axes, in rows and columns with ``fill`` between them."""
    if len(parts) == 1:
        return parts[0]
    shape, n_columns = parts[0].shape, math.ceil(math.sqrt(len(parts)))
    axes = len(shape) - ndim + np.argsort(shape[-ndim:], kind="stable")[-2:]
    steps, outer = np.take(shape, axes) + _GAP, np.array(shape)
    outer[axes] = steps * [-(-len(parts) // n_columns), n_columns] - _GAP
    laid = np.full(outer, fill, parts[0].dtype)
    for index, part in enumerate(parts):
        corner = np.zeros(len(shape), int)
        corner[axes] = steps * divmod(index, n_columns)
        laid[*map(slice, corner, corner + shape)] = part
    return laid


class _PatchGrid:
    """Patches of one shape that cover a box. Some overlap by a site, so that they fit."""

    def __init__(self, box: Window) -> None:
        extents = np.array(shape_of(box))
        side = _SIDE_2D if np.count_nonzero(extents > 1) < 3 else _SIDE_3D
        self.box, self.shape = box, tuple(np.maximum(extents // side, 1).tolist())
        self.sides = (-(-extents // self.shape)).tolist()
        self.offsets = [
            np.arange(count) * (extent - length) // max(count - 1, 1)
            for count, extent, length in zip(self.shape, extents, self.sides, strict=True)
        ]

    def rows(self) -> list[Window]:
        starts = (self.box[0].start + self.offsets[0]).tolist()
        return [(slice(start, start + self.sides[0]), *self.box[1:]) for start in starts]

    def sums(self, row: np.ndarray) -> np.ndarray:
        """Over each patch of a row, without what the next one overlaps."""
        sums = row.sum(axis=0, dtype=float)
        for axis, offsets in enumerate(self.offsets[1:]):
            sums = np.add.reduceat(sums, offsets, axis)
        return sums

    def window(self, number: int) -> Window:
        places = zip(self.box, self.offsets, np.unravel_index(number, self.shape), strict=True)
        starts = [int(side.start + offsets[index]) for side, offsets, index in places]
        return tuple(slice(start, start + n) for start, n in zip(starts, self.sides, strict=True))
