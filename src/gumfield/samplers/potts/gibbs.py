"""Gibbs sampling of a Potts field: sequential (the paper's Algorithm 1) and chromatic (2)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated, varying_like
from gumfield.samplers.potts.conditional import Table, draw_labels
from gumfield.samplers.potts.sublattices import OUTSIDE, Colour, Lattice, neighbor_offsets


def per_sample(function: Callable[..., Array], *arrays: Array, axis: int = -1) -> Array:
    """Map over the last axis of the arrays, into ``axis``."""
    if arrays[0].shape[-1] > 1:
        return jax.vmap(function, -1, axis)(*arrays)
    return jnp.expand_dims(function(*(array[..., 0] for array in arrays)), axis)


@dataclass(frozen=True)
class Chain:
    """What a sweep needs to know at compile time."""

    lattice: Lattice
    n_classes: int

    def draw_colour(
        self,
        planes: Array,
        colour: Colour,
        stream: philox.Stream,
        table: Table,
        shape: tuple[int, ...],
    ) -> Array:
        """New labels for one colour, given its neighbours in ``planes``."""

        def resample(planes: Array, colour: Colour, words: Array, table: Table) -> Array:
            neighbors = [each[0, 0] for each in self.lattice.neighbor_labels(planes, colour, shape)]
            return draw_labels(neighbors, philox.uniform(words), table, self.n_classes)

        def drawn(sample: Array) -> Array:
            return philox.draw_array(stream._replace(sample=sample, part=colour.number), shape)

        words = per_sample(drawn, jnp.asarray(stream.sample))
        return isolated(resample, planes, colour, words, table)


#: Takes planes to the planes one sweep later. Their last axis runs over the stream's samples.
Sweep = Callable[[Chain, Array, philox.Stream, Table], Array]


def chromatic_sweep(chain: Chain, planes: Array, stream: philox.Stream, table: Table) -> Array:
    """Update one colour after the other, each given the newest labels of the others."""

    def update(shape: tuple[int, ...], planes: Array, colour: Colour) -> tuple[Array, None]:
        labels = chain.draw_colour(planes, colour, stream, table, shape)
        return chain.lattice.write(planes, colour, labels), None

    for shape, colours in chain.lattice.colour_groups():
        planes, _ = lax.scan(partial(update, shape), planes, colours)
    return planes


def sequential_sweep(chain: Chain, planes: Array, stream: philox.Stream, table: Table) -> Array:
    """Update one site after the other, row by row."""

    def one(planes: Array, sample: Array) -> Array:
        return _site_by_site(chain, planes, stream._replace(sample=sample), table)

    return per_sample(one, planes, jnp.asarray(stream.sample))


def _site_by_site(chain: Chain, planes: Array, stream: philox.Stream, table: Table) -> Array:
    lattice = chain.lattice
    height, width = lattice.shape
    uniforms = philox.uniform(philox.draw_array(stream, lattice.shape))
    offsets = [step for step in neighbor_offsets(lattice.neighbors) if step[0]]
    wraps_back = (np.arange(width) == width - 1) & lattice.wraps(1)

    def bordered_row(image: Array, row: Array) -> Array:
        labels = jnp.where(lattice.wraps(0) | (row == row % height), image[row % height], OUTSIDE)
        if lattice.wraps(1):
            return jnp.pad(labels, 1, "wrap")
        return jnp.pad(labels, 1, constant_values=OUTSIDE)

    def update_site(new: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[Any, Array]:
        (left, first), (*others, right, is_last, uniform) = new, given
        neighbors = [*others, left, jnp.where(is_last, first, right)]
        label = draw_labels(neighbors, uniform, table, chain.n_classes)
        return (label, jnp.where(first == OUTSIDE, label, first)), label

    def update_row(row: Array, image: Array) -> Array:
        # Within a row, only the left neighbour and, on a torus, the row's first site are new.
        rows = {dy: bordered_row(image, row + dy) for dy in (-1, 0, 1)}
        fixed = [rows[dy][1 + dx : 1 + dx + width] for dy, dx in [*offsets, (0, 1)]]
        start = varying_like((rows[0][0], jnp.asarray(OUTSIDE)), image)
        _, labels = lax.scan(update_site, start, (*fixed, jnp.asarray(wraps_back), uniforms[row]))
        return image.at[row].set(labels)

    return lattice.planes(lax.fori_loop(0, height, update_row, lattice.image(planes)))
