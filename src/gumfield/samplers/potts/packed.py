"""The chromatic sweep on words of four sites: the same draws as ``gibbs.py``'s, in half the time.

A site is a byte with the bit of its class set, so a few logical operations count the neighbours of
four sites in all classes. One run of Philox gives those sites' four uniforms, and so the whole
update is one kernel. The words form a lattice of their own, a quarter as wide, and a last axis runs
over a chunk's samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.potts import conditional, stopping
from gumfield.samplers.potts.conditional import Table
from gumfield.samplers.potts.sublattices import Colour, Lattice, joined

#: A shorter loop gains little, and the compiler takes seconds to unroll it.
SHORTEST_LOOP = 32
_LOW_BITS, _HIGH_BITS = np.uint32(0x01010101), np.uint32(0x80808080)


def fits(lattice: Lattice, n_classes: int, n_samples: int) -> bool:
    """Whether the classes fit a byte, and the rows of all four colours are whole words."""
    height, width = lattice.shape
    innermost = width // 8 if n_samples == 1 else n_samples
    whole = height % 2 == 0 and width % 8 == 0 and height > 2 and width > 8
    return n_classes <= 8 and whole and innermost >= SHORTEST_LOOP


@dataclass(frozen=True)
class Packed:
    """A chain's planes as words. It is also their history, for the stopping rule."""

    sites: Lattice
    n_classes: int

    @cached_property
    def lattice(self) -> Lattice:
        height, width = self.sites.shape
        return Lattice((height, width // 4), self.sites.periodic, self.sites.neighbors)

    def first_words(self, drawn: Array) -> Array:
        """The chain's start, from random words in the shape of the sites' planes, by sample."""
        shape = self.lattice.planes_shape
        row_parity, parity, row, word = (lax.broadcasted_iota(np.int32, shape, k) for k in range(4))
        # An even plane starts with the border, and an odd one ends with it. On a torus it wraps.
        height, width = (np.int32(side // 2) for side in self.lattice.shape)
        row = lax.rem(row + row_parity + (height - 1), height) + 1 - row_parity
        first = 4 * lax.rem(word + parity + (width - 1), width) + 1 - parity
        start = ((2 * row_parity + parity) * drawn.shape[3] + row) * drawn.shape[4] + first
        flat, sites = drawn.reshape(len(drawn), -1).T, []
        for site in range(4):
            own = flat.at[start + site].get(mode="promise_in_bounds", wrap_negative_indices=False)
            label = philox.high_product(np.uint32(self.n_classes), own)
            sites.append(np.uint32(1 << 8 * site) << label)
        words = reduce(jnp.bitwise_or, sites)
        # Beyond a free border, no bit is set.
        return words if self.lattice.periodic else words * self.lattice.is_site()[..., None]

    def images(self, words: Array) -> Array:
        """The labels, with a first axis of samples."""
        height, width = (side // 2 for side in self.lattice.shape)

        def labels(words: Array) -> Array:
            planes = jnp.moveaxis(words, -1, 0)[:, :, :, :, None, :, None]
            shape = (len(planes), height, 2, width, 8)
            is_odd_row, place = (lax.broadcasted_iota(np.uint32, shape, axis) for axis in (2, 4))
            # The even sites of an axis are the odd ones of the planes, which count the border.
            even, odd = (
                _indices(
                    jnp.where(
                        is_odd_row[..., :1] == 1,
                        planes[:, 0, 1 - side, 1:, :, side : side + width],
                        planes[:, 1, 1 - side, :height, :, side : side + width],
                    )
                )
                for side in (0, 1)
            )
            return (jnp.where(place & 1 == 0, even, odd) >> (place >> 1 << 3)).astype(np.uint8)

        return joined(isolated(labels, words))

    def sweep(self, words: Array, stream: philox.Stream, table: Table) -> Array:
        ((shape, colours),) = self.lattice.colour_groups()

        def update(words: Array, colour: Colour) -> tuple[Array, None]:
            new = isolated(partial(self._draw, shape), words, colour, stream, table)
            return self.lattice.write(words, colour, new), None

        return lax.scan(update, words, colours)[0]

    def _draw(
        self,
        shape: tuple[int, ...],
        words: Array,
        colour: Colour,
        stream: philox.Stream,
        table: Table,
    ) -> Array:
        around = self.lattice.neighbor_labels(words, colour, shape)
        above_and_below, beside = around[:2], around[2:]
        # The neighbours on one side fill a word. Those on the other straddle two.
        is_even = colour.start[1] & 1 == 1
        shift = jnp.where(is_even, np.uint32(8), np.uint32(24))
        neighbors = list(above_and_below)
        for left, right in zip(beside[::2], beside[1::2], strict=True):
            neighbors += [jnp.where(is_even, right, left), right << shift | left >> (32 - shift)]
        counts = _count_bits(neighbors)

        row, column = (lax.broadcasted_iota(np.uint32, around[0].shape, axis) for axis in (2, 3))
        sample = jnp.broadcast_to(stream.sample, row.shape)
        counter = row * np.uint32(shape[1]) + column, sample, stream.step, colour.number
        new, levels = jnp.zeros_like(row), conditional.levels(table, row.shape)
        for site, word in enumerate(philox.philox(stream.round_keys, counter)):
            bits = [np.uint32(1 << 8 * site + label) for label in range(self.n_classes)]
            weights = [
                conditional.weight([_is_set(c, bit) for c in counts], levels) for bit in bits
            ]
            label = conditional.choose(weights, philox.uniform(word))
            new |= bits[0] << label.astype(np.uint32)
        return new[0, 0]

    def start(self, words: Array) -> list[Array]:
        return stopping.Ring.start(words)

    def push(self, history: list[Array], words: Array, sweep: Array) -> list[Array]:
        return stopping.Ring.push(history, words, sweep)

    def unsettled(self, history: list[Array], words: Array) -> Array:
        def differing(images: Array, words: Array) -> Array:
            leaders = ~jnp.zeros_like(words)
            for bits in reversed(_count_bits(list(images))):
                ahead = leaders & bits
                any_ahead = (_nonzero_bytes(ahead) >> 7) * np.uint32(255)
                leaders = ahead | leaders & ~any_ahead
            # A site agrees if its class leads, and no lower one does.
            wrong = _nonzero_bytes(leaders & (words | words - _LOW_BITS) ^ words)
            return (wrong >> 7) * _LOW_BITS >> 24

        # As flat arrays, so that the loop is long and needs no second form for its ends.
        counts = differing(history[0].reshape(stopping.WINDOW, -1), words.reshape(-1))
        is_site = self.lattice.is_site().reshape(-1).astype(np.uint32)
        return (is_site @ counts.reshape(len(is_site), -1)).astype(np.int32)


def _count_bits(words: Sequence[Array]) -> list[Array]:
    """For each bit, how many of the words have it set: the binary digits, lowest first."""
    digits, column = [], list(words)
    while column:
        carries = []
        while len(column) > 1:
            first, second, *column = column
            either, carry = first ^ second, first & second
            if column:
                third, *column = column
                either, carry = either ^ third, carry | either & third
            column.append(either)
            carries.append(carry)
        digits.append(column[0])
        column = carries
    return digits


def _is_set(word: Array, bit: np.uint32) -> Array:
    return lax.ne(lax.bitwise_and(word, bit), np.uint32(0))


def _nonzero_bytes(word: Array) -> Array:
    """The top bit of each byte that is not 0."""
    return ((word & ~_HIGH_BITS) + ~_HIGH_BITS | word) & _HIGH_BITS


def _indices(word: Array) -> Array:
    """In each byte, the number of its one set bit."""
    masks = (0xAAAAAAAA, 0xCCCCCCCC, 0xF0F0F0F0)
    ones, twos, fours = (_nonzero_bytes(word & np.uint32(mask)) for mask in masks)
    return ones >> 7 | twos >> 6 | fours >> 5
