"""The colouring of a 2D lattice, stored so that each colour is contiguous in memory.

Each axis is cut into even and odd sites. An odd cycle cannot be coloured with two colours, so
there the last site forms a third part. A colour is one part of the rows by one part of the
columns: no two of its sites are neighbours, even diagonally.

The image gets a border of one site, which holds ``OUTSIDE`` or, on a torus, a copy of the
opposite edge. Its four parity classes are stored as *planes*, in one array of shape
``(2, 2, height, width)``. A colour, and its neighbours in any direction, are then plain slices.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

#: Stands for the sites beyond a free border. Labels end at 254.
OUTSIDE = np.uint8(255)


class Colour(NamedTuple):
    """Where a colour lies. Places are (row, column), counted with the border."""

    number: Array | np.ndarray
    start: Array | np.ndarray
    #: The row and the column of the colour that the border repeats, and where their copies go.
    edge: Array | np.ndarray
    copy: Array | np.ndarray


def neighbor_offsets(neighbors: int) -> list[tuple[int, int]]:
    """The steps from a site to its 4 or 8 neighbours."""
    sides = [(-1, 0), (1, 0), (0, -1), (0, 1)]
    return sides if neighbors == 4 else [*sides, (-1, -1), (-1, 1), (1, -1), (1, 1)]


@dataclass(frozen=True)
class Lattice:
    """A rectangle of sites with 4 or 8 neighbours each."""

    shape: tuple[int, ...]
    periodic: bool
    neighbors: int

    def wraps(self, axis: int) -> bool:
        # On one or two sites, wrapping adds no new pair, and each pair counts once.
        return self.periodic and self.shape[axis] > 2

    def _parts(self, axis: int) -> list[range]:
        length = self.shape[axis]
        paired = length - 1 if self.wraps(axis) and length % 2 else length
        parts = [range(0, paired, 2), range(1, paired, 2), range(paired, length, 2)]
        return [part for part in parts if part]

    def _place(self, axis: int, part: range) -> tuple[int, int, int]:
        """One axis of a ``Colour``. A part with no copy in the border is copied onto itself."""
        length, start = self.shape[axis], part[0] + 1
        if self.wraps(axis) and 0 in part:
            return start, 0, length + 1
        if self.wraps(axis) and length - 1 in part:
            return start, len(part) - 1, 0
        return start, 0, start

    def colour_groups(self) -> list[tuple[tuple[int, ...], Colour]]:
        """The colours in the order of a sweep, stacked where they follow with one shape."""
        colours = list(itertools.product(self._parts(0), self._parts(1)))
        if self.neighbors == 4:  # All black squares of the chessboard, then all white ones.
            colours.sort(key=lambda parts: (parts[0][0] + parts[1][0]) % 2)
        groups, first = [], 0
        for shape, group in itertools.groupby(colours, lambda parts: tuple(map(len, parts))):
            places = np.array([[self._place(0, y), self._place(1, x)] for y, x in group], np.int32)
            numbers = first + np.arange(len(places), dtype=np.uint32)
            groups.append((shape, Colour(numbers, *np.moveaxis(places, -1, 0))))
            first += len(places)
        return groups

    @property
    def planes_shape(self) -> tuple[int, ...]:
        return (2, 2, *((length + 3) // 2 for length in self.shape))

    def is_site(self) -> Array:
        """Which entries of the planes are sites of the image."""
        masks = []
        for length in self.shape:
            place = np.arange(2)[:, None] + 2 * np.arange((length + 3) // 2)
            masks.append(jnp.asarray((place >= 1) & (place <= length)))
        return masks[0][:, None, :, None] & masks[1][None, :, None, :]

    def with_border(self, planes: Array) -> Array:
        """Set the border of planes whose sites are already filled."""
        planes = jnp.where(self.is_site(), planes.astype(jnp.uint8), OUTSIDE)
        for axis in filter(self.wraps, range(2)):
            for source, target in [(1, self.shape[axis] + 1), (self.shape[axis], 0)]:
                planes = planes.at[_line(axis, target)].set(planes[_line(axis, source)])
        return planes

    def planes(self, image: Array) -> Array:
        """The inverse of ``image``."""
        *_, height, width = self.planes_shape
        padded = jnp.pad(image, [(1, 1 + length % 2) for length in self.shape])
        rows = padded.reshape(height, 2, -1)
        return self.with_border(rows.reshape(height, 2, width, 2).transpose(1, 3, 0, 2))

    def image(self, planes: Array) -> Array:
        """Interleave the planes and drop the border."""
        # Explicit sharding allows only one merge of axes per reshape.
        bordered = lax.collapse(lax.collapse(planes.transpose(2, 0, 3, 1), 2), 0, 2)
        return bordered[1 : self.shape[0] + 1, 1 : self.shape[1] + 1]

    def neighbor_labels(self, planes: Array, colour: Colour, shape: tuple[int, ...]) -> list[Array]:
        """For each direction, the neighbour of every site of the colour, with two axes of 1 first.

        Dropping those here would stop XLA from fusing a large update into one kernel.
        """
        row, column = colour.start
        return [
            lax.dynamic_slice(
                planes, _index(row + dy, column + dx), (1, 1, *shape), allow_negative_indices=False
            )
            for dy, dx in neighbor_offsets(self.neighbors)
        ]

    def write(self, planes: Array, colour: Colour, labels: Array) -> Array:
        """Store the colour's new labels, and their copies in the border."""
        pieces = [(labels, list(colour.start))]
        for axis in filter(self.wraps, range(2)):
            for piece, start in list(pieces):
                edge = lax.dynamic_slice_in_dim(piece, colour.edge[axis], 1, axis)
                pieces.append((edge, [*start[:axis], colour.copy[axis], *start[axis + 1 :]]))
        for piece, start in pieces:
            planes = lax.dynamic_update_slice(
                planes, piece[None, None], _index(*start), allow_negative_indices=False
            )
        return planes


def _index(row: Array, column: Array) -> tuple[Array, ...]:
    """Where a place lies in the planes."""
    return row & 1, column & 1, row >> 1, column >> 1


def _line(axis: int, place: int) -> tuple[int | slice, ...]:
    """The index of one row or one column of the bordered image."""
    index: list[int | slice] = [slice(None)] * 4
    index[axis], index[axis + 2] = place & 1, place >> 1
    return tuple(index)
