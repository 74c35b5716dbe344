"""Gibbs sampling of a Potts field: sequential (the paper's Algorithm 1) and chromatic (2).

On a CPU the native core makes the same draws faster. The code here defines them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import batches, native, philox, threads
from gumfield.samplers.fusion import isolated, varying_like
from gumfield.samplers.potts import conditional, stopping
from gumfield.samplers.potts.sublattices import OUTSIDE, Colour, Lattice, neighbor_offsets

# The core gives each site of a sequential run up to 64 bytes in each image, which beyond this many
# sites would be more memory than JAX takes.
_MOST_SEQUENTIAL_SITES = 2**16

#: Takes the labels of some sites' neighbours, and a uniform for each site, to new labels.
DrawLabels = Callable[[Sequence[Array], Array], Array]
#: Takes a lattice's planes to those one sweep later.
Sweep = Callable[[Lattice, Array, philox.Stream, DrawLabels], Array]


@dataclass(frozen=True)
class GibbsSampler:
    """Runs from independent uniform labels. It holds what a compiled program is fixed to.

    Without ``use_rule`` a run makes all the sweeps that it may. ``n_samples`` is the length of the
    results' first axis, or ``None`` for one run and no such axis.
    """

    lattice: Lattice
    n_classes: int
    sweep: Sweep
    use_rule: bool
    n_samples: int | None = None

    def run(self, key: Array | np.ndarray, beta: float | Array, max_sweeps: int) -> Sequence[Array]:
        """The labels, the sweeps made, and whether the stopping rule fired."""
        table = conditional.weight_table(beta)
        if not self._is_native(key, beta):
            return self._run_in_jax(key, table, np.int32(max_sweeps))
        settings = [max_sweeps, self.use_rule, self.sweep is sequential_sweep]
        settings += [self.n_classes, self.lattice.neighbors, self.lattice.periodic]
        return _kernel(self)(philox.key_words(key), table, np.array(settings, np.int32))

    def working_bytes(self, key: Array | np.ndarray, beta: float | Array) -> int:
        """About how much memory ``run`` needs beside its results."""
        (height, width), n_samples = self.lattice.shape, self.n_samples or 1
        images_kept = stopping.WINDOW if self.use_rule else 0
        if self._is_native(key, beta):
            # Its rows are padded by up to 66 bytes, and its history has only the bits in use.
            history = height * width * images_kept * (self.n_classes - 1).bit_length() // 8
            return (height * (width + 66) + history) * min(n_samples, threads.cores())
        cells = math.prod(self.lattice.planes_shape)
        return (8 + images_kept) * cells * batches.chunk_size(n_samples, height * width)

    def _is_native(self, key: Array | np.ndarray, beta: float | Array) -> bool:
        is_small = math.prod(self.lattice.shape) <= _MOST_SEQUENTIAL_SITES
        has_kernel = self.sweep is chromatic_sweep or (self.sweep is sequential_sweep and is_small)
        return has_kernel and native.serves(key, beta)

    @partial(jax.jit, static_argnums=0)
    def _run_in_jax(self, key: Array, table: Array, max_sweeps: Array) -> tuple[Array, ...]:
        def run_one(round_keys: Array, sample: Array) -> tuple[Array, ...]:
            return self._run_chain(philox.Stream(round_keys, sample), table, max_sweeps)

        round_keys = philox.round_keys(key)
        if self.n_samples is None:
            return run_one(round_keys, jnp.uint32(0))
        size = batches.chunk_size(self.n_samples, math.prod(self.lattice.shape))
        run_chunk = jax.vmap(run_one, (None, 0))
        return batches.in_one_program(run_chunk, self.n_samples, size, round_keys)

    def _run_chain(
        self, stream: philox.Stream, table: Array, max_sweeps: Array
    ) -> tuple[Array, ...]:
        lattice = self.lattice
        draw_labels = partial(conditional.draw_labels, table=table, n_classes=self.n_classes)

        def sweep(planes: Array, number: Array) -> Array:
            return self.sweep(lattice, planes, stream._replace(step=number), draw_labels)

        words = philox.draw_array(stream, lattice.planes_shape)
        planes = lattice.with_border(philox.high_product(np.uint32(self.n_classes), words))
        planes = varying_like(planes, table)
        if self.use_rule:
            planes, *outcome = stopping.run_until_settled(sweep, planes, lattice, max_sweeps)
        else:
            planes = lax.fori_loop(np.int32(0), max_sweeps, lambda i, p: sweep(p, i + 1), planes)
            outcome = [max_sweeps, jnp.bool(False)]
        return lattice.image(planes), *outcome


@lru_cache(maxsize=128)
def _kernel(sampler: GibbsSampler) -> native.Kernel:
    """The sampler in the core. ``src/native/bindings/potts.cpp`` reads the settings."""
    batch = (sampler.n_samples,) if sampler.n_samples else ()
    results = [((*batch, *sampler.lattice.shape), np.uint8), (batch, np.int32), (batch, np.bool)]
    return native.Kernel(
        "gibbs", results, lambda key, table, settings: sampler._run_in_jax(key, table, settings[0])
    )


def chromatic_sweep(
    lattice: Lattice, planes: Array, stream: philox.Stream, draw_labels: DrawLabels
) -> Array:
    """Algorithm 2: update one colour after the other, each given the others' newest labels."""

    def update(shape: tuple[int, ...], planes: Array, colour: Colour) -> tuple[Array, None]:
        labels = draw_colour(lattice, planes, colour, shape, stream, draw_labels)
        return lattice.write(planes, colour, labels), None

    for shape, colours in lattice.colour_groups():
        planes, _ = lax.scan(partial(update, shape), planes, colours)
    return planes


def draw_colour(
    lattice: Lattice,
    planes: Array,
    colour: Colour,
    shape: tuple[int, ...],
    stream: philox.Stream,
    draw_labels: DrawLabels,
) -> Array:
    """New labels for all sites of one colour at once, given their neighbours in ``planes``."""

    def resample(planes: Array, colour: Colour, words: Array) -> Array:
        neighbors = [labels[0, 0] for labels in lattice.neighbor_labels(planes, colour, shape)]
        return draw_labels(neighbors, philox.uniform(words))

    words = philox.draw_array(stream._replace(part=colour.number), shape)
    return isolated(resample, planes, colour, words)


def sequential_sweep(
    lattice: Lattice, planes: Array, stream: philox.Stream, draw_labels: DrawLabels
) -> Array:
    """Algorithm 1: update one site after the other, row by row."""
    height, width = lattice.shape
    uniforms = philox.uniform(philox.draw_array(stream, lattice.shape))
    other_rows = [step for step in neighbor_offsets(lattice.neighbors) if step[0]]
    wraps_back = (np.arange(width) == width - 1) & lattice.wraps(1)

    def bordered_row(image: Array, row: Array) -> Array:
        labels = jnp.where(lattice.wraps(0) | (row == row % height), image[row % height], OUTSIDE)
        if lattice.wraps(1):
            return jnp.pad(labels, 1, "wrap")
        return jnp.pad(labels, 1, constant_values=OUTSIDE)

    def update_site(
        updated: tuple[Array, Array], site: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (left, first), (*above_and_below, right, is_last, uniform) = updated, site
        label = draw_labels([*above_and_below, left, jnp.where(is_last, first, right)], uniform)
        return (label, jnp.where(first == OUTSIDE, label, first)), label

    def update_row(row: Array, image: Array) -> Array:
        # Within a row, only the left neighbour and, on a torus, the row's first site are new.
        rows = {dy: bordered_row(image, row + dy) for dy in (-1, 0, 1)}
        fixed = [rows[dy][1 + dx : 1 + dx + width] for dy, dx in [*other_rows, (0, 1)]]
        start = varying_like((rows[0][0], jnp.asarray(OUTSIDE)), image)
        _, labels = lax.scan(update_site, start, (*fixed, jnp.asarray(wraps_back), uniforms[row]))
        return image.at[row].set(labels)

    return lattice.planes(lax.fori_loop(0, height, update_row, lattice.image(planes)))
