"""Where the chains run: on tiles that cover the data, and to learn, on a mosaic of patches.

Data reach only a little way through a posterior, so a tile's chains need not see the rest of the
grid. Tiles overlap, and across the overlap one's weight falls smoothly as the next one's rises.
A site is *informed* if it has data or a known class. No chain runs far from such sites.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

#: A box of sites, as one slice per axis, each with a start and a stop.
Window = tuple[slice, ...]


class _TileSizes(NamedTuple):
    #: The most sites in a tile, without its overlap, and the sites by which tiles overlap.
    tile: int
    overlap: int
    #: The sites in a mosaic, the side of its patches, and the gap of missing sites between them.
    mosaic: int
    patch: int
    gap: int


# Set by judgement. Small tiles stay in the processor's cache, but a volume pays so much for its
# overlap that its tiles are as large as a second's trajectory allows.
_FLAT = _TileSizes(tile=2**19, overlap=32, mosaic=2**18, patch=128, gap=16)
_DEEP = _TileSizes(tile=2**21, overlap=16, mosaic=2**19, patch=40, gap=8)
# With more classes than these, tiles and mosaics shrink to keep their memory.
_TILE_CLASSES, _MOSAIC_CLASSES = 4, 16
# A box is cut down to its informed sites if that saves this share of it, and this many sites.
_LEAST_SAVED_SHARE, _LEAST_SAVED_SITES = 0.25, 2**14
# Beyond a box its probabilities fade to this share of themselves, within this many sites.
_FADED, _LONGEST_FADE = 0.01, 64
# The most patches that are searched for rare classes.
_MOST_CANDIDATES = 128
# Work on a whole grid takes about this many sites at a time, which bounds its temporary arrays.
_SLAB_SITES = 2**18


def whole(grid: tuple[int, ...]) -> Window:
    return tuple(slice(0, side) for side in grid)


def shape_of(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def slabs(grid: tuple[int, ...]) -> Iterator[slice]:
    """Stretches of the first axis that cover the grid."""
    step = max(1, _SLAB_SITES // math.prod(grid[1:]))
    return (slice(start, min(start + step, grid[0])) for start in range(0, grid[0], step))


class Tile(NamedTuple):
    #: Where its chains run.
    box: Window
    #: Its weight along each axis of the whole grid. At each site the tiles' products add up to 1.
    tapers: tuple[np.ndarray, ...]

    @classmethod
    def of_whole(cls, grid: tuple[int, ...]) -> "Tile":
        return cls(whole(grid), tuple(np.ones(side, np.float32) for side in grid))

    @property
    def weights(self) -> np.ndarray:
        """In its box."""
        return _outer([taper[part] for taper, part in zip(self.tapers, self.box, strict=True)])

    def add(self, total: np.ndarray, probabilities: np.ndarray, drawn: np.ndarray) -> None:
        """Add its weighted probabilities to those of the grid.

        Beyond the box there are no data. There the probabilities at its edge fade, at the rate at
        which the classes change in the map ``drawn``, and the prior's shares must make up the rest.
        """
        frame, profiles = [], []
        for axis, (taper, part) in enumerate(zip(self.tapers, self.box, strict=True)):
            sites = np.flatnonzero(taper)
            nearest = sites.clip(part.start, part.stop - 1)
            profile = taper[sites]
            if (sites != nearest).any():
                fade = _persistence(drawn, axis) ** abs(sites - nearest)
                sites, nearest, profile = (
                    a[fade > _FADED] for a in (sites, nearest, profile * fade)
                )
                probabilities = probabilities.take(nearest - part.start, axis + 1)
            frame.append(slice(sites[0], sites[-1] + 1))
            profiles.append(profile.astype(np.float32))
        total[:, *frame] += probabilities * _outer(profiles)

    def paste(self, labels: np.ndarray, drawn: np.ndarray) -> None:
        """Copy a map of its box into one of the grid, where no other tile weighs more."""
        halves = [taper[part] > 0.5 for taper, part in zip(self.tapers, self.box, strict=True)]
        np.copyto(labels[self.box], drawn, where=_outer(halves))


def plan_tiles(informed: np.ndarray, n_classes: int, reach: Sequence[int]) -> list[Tile]:
    """``reach`` is how far a given prior's correlation goes along each axis, or else 0."""
    grid, sizes = informed.shape, _sizes(informed.shape, n_classes)
    margins = [distance // 2 for distance in reach]
    informed = informed if informed.any() else np.broadcast_to(True, grid)
    region = _cropped(informed, whole(grid), margins)
    longest, stretches = _longest_side(shape_of(region), sizes.tile), []
    for side, part, distance in zip(grid, region, reach, strict=True):
        overlap = max(sizes.overlap, distance // 8 * 2)
        stretches.append(_stretches(side, part, max(longest, 4 * overlap), overlap))
    tiles = []
    for parts in itertools.product(*stretches):
        box, tapers = zip(*parts, strict=True)
        if informed[box].any():
            tiles.append(Tile(_cropped(informed, box, margins), tapers))
    return tiles


def _sizes(grid: tuple[int, ...], n_classes: int) -> _TileSizes:
    sizes = _FLAT if sum(side > 1 for side in grid) <= 2 else _DEEP
    return sizes._replace(
        tile=int(sizes.tile * min(1, _TILE_CLASSES / n_classes)),
        mosaic=int(sizes.mosaic * min(1, _MOSAIC_CLASSES / n_classes)),
    )


def _longest_side(shape: tuple[int, ...], n_sites: float) -> int:
    """Of the largest box of so many sites within ``shape``, as near to a cube as it can be."""
    for n_left, side in zip(range(len(shape), 0, -1), sorted(shape), strict=True):
        if side**n_left > n_sites:
            return round(n_sites ** (1 / n_left))
        n_sites /= side
    return max(shape)


def _stretches(
    side: int, region: slice, longest: int, overlap: int
) -> list[tuple[slice, np.ndarray]]:
    """The tiles along one axis: the sites of the region that each covers, and its taper."""
    count = math.ceil((region.stop - region.start) / longest)
    cuts = np.linspace(region.start, region.stop, count + 1).round().astype(int).tolist()
    ramps = (((np.arange(side) + 0.5 - cut) / overlap + 0.5).clip(0, 1) for cut in cuts[1:-1])
    risen = [np.ones(side), *(ramp**2 * (3 - 2 * ramp) for ramp in ramps), np.zeros(side)]
    return [
        (
            slice(max(start - overlap // 2, region.start), min(stop + overlap // 2, region.stop)),
            (up - down).astype(np.float32),
        )
        for start, stop, up, down in zip(cuts, cuts[1:], risen, risen[1:], strict=False)
    ]


def _cropped(informed: np.ndarray, box: Window, margins: Sequence[int]) -> Window:
    """The informed sites of the box with these margins, if that saves much."""
    inside, parts = informed[box], []
    for axis, (part, margin) in enumerate(zip(box, margins, strict=True)):
        others = tuple(other for other in range(len(box)) if other != axis)
        first, last = (part.start + np.flatnonzero(inside.any(axis=others))[[0, -1]]).tolist()
        parts.append(slice(max(first - margin, part.start), min(last + 1 + margin, part.stop)))
    saved = inside.size - math.prod(shape_of(tuple(parts)))
    return (
        tuple(parts) if saved >= max(_LEAST_SAVED_SHARE * inside.size, _LEAST_SAVED_SITES) else box
    )


def _persistence(labels: np.ndarray, axis: int) -> float:
    """The correlation between the classes of neighbours along an axis."""
    by_chance = 1 - np.sum((np.bincount(labels.ravel()) / labels.size) ** 2)
    changes = np.count_nonzero(np.diff(labels, axis=axis)) / labels.size
    return float(np.clip(1 - changes / (by_chance + 1e-9), 0, _FADED ** (1 / _LONGEST_FADE)))


def _outer(factors: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.multiply.outer, factors)


class Mosaic(NamedTuple):
    """Windows of the grid in a row along one axis, with gaps between them, as one array."""

    windows: list[Window]
    axis: int = 0
    gap: int = 0

    def assemble(self, pieces: Sequence[np.ndarray]) -> np.ndarray:
        """From a likelihood in each window, of shape (K, *window)."""
        if len(pieces) == 1:
            return pieces[0]
        widths = [(0, self.gap * (axis == self.axis + 1)) for axis in range(pieces[0].ndim)]
        padded = [np.pad(piece, widths, constant_values=1) for piece in pieces[:-1]]
        return np.concatenate([*padded, pieces[-1]], self.axis + 1)

    def cut(self, values: np.ndarray) -> list[np.ndarray]:
        """The inverse of ``assemble``."""
        side = shape_of(self.windows[0])[self.axis]
        starts = range(0, len(self.windows) * (side + self.gap), side + self.gap)
        return [values.take(range(start, start + side), self.axis + 1) for start in starts]


def plan_mosaic(
    informed: np.ndarray, n_classes: int, shares_in: Callable[[Window], np.ndarray]
) -> Mosaic:
    """Patches rich in data from all over the grid, and the richest in each class among them."""
    sizes = _sizes(informed.shape, n_classes)
    region = whole(informed.shape)
    if informed.any():
        region = _cropped(informed, region, [0] * informed.ndim)
    shape = shape_of(region)
    sides = np.minimum(shape, sizes.patch).tolist()
    starts = [
        np.linspace(part.start, part.stop - side, (part.stop - part.start) // side).astype(int)
        for part, side in zip(region, sides, strict=True)
    ]
    patches = [
        tuple(slice(start, start + side) for start, side in zip(corner, sides, strict=True))
        for corner in itertools.product(*(axis.tolist() for axis in starts))
    ]
    counts = np.array([np.count_nonzero(informed[patch]) for patch in patches])
    rich = np.flatnonzero(2 * counts >= counts.max())
    # In this order any first few are spread evenly, and fall in step with no row of the patches.
    order = np.argsort(np.arange(len(rich)) * (math.sqrt(5) - 1) / 2 % 1)
    candidates = [patches[index] for index in rich[order]]
    n_patches = max(1, sizes.mosaic // math.prod(sides))
    shares = [shares_in(patch) for patch in candidates[: max(_MOST_CANDIDATES, n_patches)]]
    rarest_first = np.argsort(np.mean(shares, axis=0))
    richest = np.argmax(shares, axis=0)[rarest_first[: 3 * n_patches // 4]].tolist()
    chosen = list(dict.fromkeys([*richest, *range(len(shares))]))[:n_patches]
    return Mosaic([candidates[index] for index in chosen], int(np.argmax(sides)), sizes.gap)
