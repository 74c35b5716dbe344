"""Batches in JAX: many samples of one key, drawn in chunks.

A chunk holds enough samples to fill the device, and bounds the working memory.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

#: Takes round keys, sample numbers and other arguments to results with a first axis of samples.
Draw = Callable[..., Any]
# A CPU's chunk stays in a core's cache. A GPU's must outweigh the launch of its kernels.
_CPU_CELLS, _GPU_CELLS = 2**18, 2**23


def chunk_size(n_samples: int, cells: int) -> int:
    """How many samples of this many cells to draw at once."""
    budget = _CPU_CELLS if jax.default_backend() == "cpu" else _GPU_CELLS
    n_chunks = -(-n_samples // max(1, budget // cells))
    return -(-n_samples // n_chunks)


def in_one_program(draw: Draw, n_samples: int, size: int, keys: Array, *arguments: Any) -> Any:
    """The batch, as a loop over chunks of this size that can be traced."""
    if size == n_samples:
        return draw(keys, jnp.arange(size, dtype=np.uint32), *arguments)

    def chunk(index: Array) -> Any:
        return draw(keys, index * np.uint32(size) + jnp.arange(size, dtype=np.uint32), *arguments)

    chunks = lax.map(chunk, jnp.arange(-(-n_samples // size), dtype=np.uint32))
    return jax.tree.map(lambda all_: all_.reshape(-1, *all_.shape[2:])[:n_samples], chunks)
