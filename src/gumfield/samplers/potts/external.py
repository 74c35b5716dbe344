"""The chromatic sweep in an external field: each site's weights are multiplied by a likelihood.

The sweep also sums the conditional probabilities that it draws from, which estimate the marginals
with much less noise than counts of labels do.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.potts import conditional
from gumfield.samplers.potts.conditional import Table
from gumfield.samplers.potts.sublattices import Colour, Lattice


class SweepSums(NamedTuple):
    """Over sweeps, in the layout of ``by_colour``."""

    probabilities: Array
    #: Of 1 / p(a site's data | its neighbours), whose mean is 1 / p(its data | all other data).
    surprise: Array


def by_colour(values: np.ndarray, fill: float) -> np.ndarray:
    """From (…, height, width) to (2, 2, …, half the height, half the width)."""
    *leading, height, width = values.shape
    padding = [(0, 0)] * len(leading) + [(0, height % 2), (0, width % 2)]
    padded = np.pad(values, padding, constant_values=fill)
    split = padded.reshape(*leading, -(-height // 2), 2, -(-width // 2), 2)
    return np.ascontiguousarray(np.moveaxis(split, (-3, -1), (0, 1)))


def by_site(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of ``by_colour``."""
    split = np.moveaxis(values, (0, 1), (-3, -1))
    *leading, height, _, width, _ = split.shape
    return split.reshape(*leading, 2 * height, 2 * width)[..., : shape[0], : shape[1]]


def zero_sums(likelihood: Array) -> SweepSums:
    shapes = likelihood.shape, (2, 2, 1, *likelihood.shape[3:])
    return SweepSums(*(jax.device_put(np.zeros(shape, np.float32)) for shape in shapes))


def sweeps(
    lattice: Lattice,
    planes: Array,
    sums: SweepSums,
    likelihood: Array,
    table: Table,
    stream: philox.Stream,
    n_sweeps: int,
) -> tuple[Array, SweepSums]:
    """Sweeps of a lattice with free borders, numbered from the stream's step on.

    ``likelihood`` comes from ``by_colour``, and is at most 1.
    """
    n_classes = likelihood.shape[2]

    def update(
        shape: tuple[int, ...], step: Array, state: tuple[Array, SweepSums], colour: Colour
    ) -> tuple[tuple[Array, SweepSums], None]:
        planes, sums = state
        corner = (colour.start[0] - 1, colour.start[1] - 1, *[np.int32(0)] * 3)

        def window(array: Array) -> Array:
            sizes = (1, 1, array.shape[2], *shape)
            return lax.dynamic_slice(array, corner, sizes, allow_negative_indices=False)

        def added(old: Array, new: Array) -> Array:
            return lax.dynamic_update_slice(
                old, window(old) + new, corner, allow_negative_indices=False
            )

        def prior(planes: Array, colour: Colour, table: Table) -> Array:
            classes = lax.broadcasted_iota(np.uint8, (1, 1, n_classes, *shape), 2)
            neighbors = lattice.neighbor_labels(planes, colour, shape)
            matches = [(labels[None] == classes).astype(np.uint8) for labels in neighbors]
            counts = reduce(lax.add, matches)
            return conditional.weight_of(counts, table)

        weights = isolated(prior, planes, colour, table)
        joint = weights * window(likelihood)
        words = philox.draw_array(stream._replace(step=step, part=colour.number), shape)
        labels = conditional.choose(list(joint[0, 0]), philox.uniform(words)).astype(np.uint8)
        scale = (1 / reduce(lax.add, list(joint[0, 0])))[None, None, None]
        surprise = scale * reduce(lax.add, list(weights[0, 0]))[None, None, None]
        sums = SweepSums(added(sums.probabilities, joint * scale), added(sums.surprise, surprise))
        return (lattice.write(planes, colour, labels), sums), None

    def sweep(index: Array, state: tuple[Array, SweepSums]) -> tuple[Array, SweepSums]:
        for shape, colours in lattice.colour_groups():
            state, _ = lax.scan(partial(update, shape, index + stream.step), state, colours)
        return state

    return lax.fori_loop(0, n_sweeps, sweep, (planes, sums))
