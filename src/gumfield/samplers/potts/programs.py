"""From a chain and a sweep to the function that runs them."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import batches, philox, threads
from gumfield.samplers.fusion import varying_like
from gumfield.samplers.potts import gibbs, packed, stopping
from gumfield.samplers.potts.conditional import Table
from gumfield.samplers.potts.gibbs import per_sample

#: The labels, the sweeps made, and whether the rule fired.
Run = tuple[Array, Array, Array]
# Under this many sites in all, a batch is not worth sharing out among threads.
_THREADED_SITES = 2**14
_SMALL_SITES = 2**15
# From this many sites on, XLA spreads one sample's kernels over the cores.
_LARGE_SITES = 2**22


def working_sites(sites: int, n_samples: int | None) -> int:
    """The most sites that a batch works on at a time."""
    per_thread = sites * (packed.SHORTEST_LOOP if sites <= _SMALL_SITES else 1)
    on_threads = per_thread * (threads.cores() if sites < _LARGE_SITES else 1)
    return max(batches.working_cells(n_samples, sites), min(on_threads, sites * (n_samples or 1)))


@lru_cache(maxsize=128)
def compiled(
    chain: gibbs.Chain, sweep: gibbs.Sweep, use_rule: bool, n_samples: int | None
) -> Callable[[Any, Any, Any], Run]:
    """The function of (key, weight table, sweeps)."""
    sites = math.prod(chain.lattice.shape)
    size = batches.chunk_size(n_samples or 1, sites)
    if jax.default_backend() == "cpu" and size < packed.SHORTEST_LOOP:
        # A chunk's samples are the innermost loop, which must fill a vector or not be there.
        small = sites <= _SMALL_SITES and (n_samples or 1) >= packed.SHORTEST_LOOP
        size = packed.SHORTEST_LOOP if small else 1
    chunks = _chunks(chain, sweep, use_rule, size)

    @jax.jit
    def whole(key: Any, *given: Any) -> Run:
        run = batches.in_one_program(chunks, n_samples or 1, size, philox.round_keys(key), *given)
        return run if n_samples else jax.tree.map(lambda only: only[0], run)

    if n_samples is None or n_samples * sites < _THREADED_SITES or sites >= _LARGE_SITES:
        return whole

    def threaded(key: Any, *given: Any) -> Run:
        keys = philox.compiled_round_keys(key)
        if not threads.usable(keys, given):
            return whole(key, *given)
        return batches.side_by_side(chunks, n_samples, size, keys, *given)

    return threaded


@lru_cache(maxsize=128)
def _chunks(chain: gibbs.Chain, sweep: gibbs.Sweep, use_rule: bool, size: int) -> batches.Draw:
    lattice = chain.lattice
    is_packed = sweep is gibbs.chromatic_sweep and packed.fits(lattice, chain.n_classes, size)
    words = packed.Packed(lattice, chain.n_classes)

    def first_state(keys: Array, samples: Array) -> Array:
        def drawn(sample: Array) -> Array:
            return philox.draw_array(philox.Stream(keys, sample), lattice.planes_shape)

        def planes(sample: Array) -> Array:
            return lattice.with_border(
                philox.high_product(np.uint32(chain.n_classes), drawn(sample))
            )

        if is_packed:
            return words.first_words(per_sample(drawn, samples, axis=0))
        return per_sample(planes, samples)

    @jax.jit
    def draw(keys: Array, samples: Array, table: Table, n_sweeps: Array) -> Run:
        def advance(state: Array, done: Array) -> Array:
            stream = philox.Stream(keys, samples, done + 1)
            return (words.sweep if is_packed else partial(sweep, chain))(state, stream, table)

        state = varying_like(first_state(keys, samples), table)
        if use_rule:
            memory = words if is_packed else stopping.Labels(lattice, chain.n_classes)
            sites = math.prod(lattice.shape)
            state, done, settled = stopping.run_until_settled(
                advance, state, memory, sites, n_sweeps
            )
        else:
            state = lax.fori_loop(np.int32(0), n_sweeps, lambda i, old: advance(old, i), state)
            done, settled = jnp.full(len(samples), n_sweeps), jnp.zeros(len(samples), bool)
        images = words.images(state) if is_packed else per_sample(lattice.image, state, axis=0)
        return images, done, settled

    return draw
