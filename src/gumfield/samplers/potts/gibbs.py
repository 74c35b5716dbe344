"""Gibbs sampling of a Potts field: sequential (the paper's Algorithm 1) and chromatic (2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.potts import stopping
from gumfield.samplers.potts.conditional import draw_labels
from gumfield.samplers.potts.sublattices import OUTSIDE, Colour, Lattice, neighbor_offsets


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
        table: Array,
        shape: tuple[int, ...],
    ) -> Array:
        """New labels for one colour, given its neighbours in ``planes``."""

        def resample(planes: Array, colour: Colour, words: Array, table: Array) -> Array:
            neighbors = self.lattice.neighbor_labels(planes, colour, shape)
            return draw_labels(neighbors, philox.uniform(words), table, self.n_classes)

        words = philox.draw_array(stream._replace(part=colour.number), shape)
        return isolated(resample, planes, colour, words, table)


#: Takes the planes to the planes one sweep later.
Sweep = Callable[[Chain, Array, philox.Stream, Array], Array]


def chromatic_sweep(chain: Chain, planes: Array, stream: philox.Stream, table: Array) -> Array:
    """Update one colour after the other, each given the newest labels of the others."""

    def update(shape: tuple[int, ...], planes: Array, colour: Colour) -> tuple[Array, None]:
        labels = chain.draw_colour(planes, colour, stream, table, shape)
        return chain.lattice.write(planes, colour, labels), None

    for shape, colours in chain.lattice.colour_groups():
        planes, _ = lax.scan(partial(update, shape), planes, colours)
    return planes


def sequential_sweep(chain: Chain, planes: Array, stream: philox.Stream, table: Array) -> Array:
    """Update one site after the other, row by row."""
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
        start = (rows[0][0], jnp.asarray(OUTSIDE))
        _, labels = lax.scan(update_site, start, (*fixed, jnp.asarray(wraps_back), uniforms[row]))
        return image.at[row].set(labels)

    return lattice.planes(lax.fori_loop(0, height, update_row, lattice.image(planes)))


@lru_cache(maxsize=128)
def compiled(
    chain: Chain, sweep: Sweep, use_rule: bool, n_samples: int | None
) -> Callable[[Any, Any, Any], tuple[Array, Array, Array]]:
    """The jitted function of (key, weight table, sweeps) to (labels, sweeps made, rule fired)."""
    lattice = chain.lattice

    def run(key: Array, table: Array, n_sweeps: Array) -> tuple[Array, Array, Array]:
        keys = philox.round_keys(key)

        def draw(sample: Array) -> tuple[Array, Array, Array]:
            stream = philox.Stream(keys, sample)

            def advance(planes: Array, done: Array) -> Array:
                return sweep(chain, planes, stream._replace(step=done + 1), table)

            words = philox.draw_array(stream, lattice.planes_shape)
            planes = lattice.with_border(lax.mulhi(words, np.uint32(chain.n_classes)))
            if use_rule:
                planes, done, settled = stopping.run_until_settled(
                    advance,
                    planes,
                    lattice.is_site().astype(jnp.uint8),
                    math.prod(lattice.shape),
                    chain.n_classes,
                    n_sweeps,
                )
            else:
                planes = lax.fori_loop(np.int32(0), n_sweeps, lambda i, p: advance(p, i), planes)
                done, settled = n_sweeps, jnp.array(False)
            return lattice.image(planes), done, settled

        if n_samples is None:
            return draw(jnp.uint32(0))
        # One by one, so that a batch needs no more working memory.
        return lax.map(draw, jnp.arange(n_samples, dtype=jnp.uint32))

    return jax.jit(run)
