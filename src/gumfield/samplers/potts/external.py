"""The chromatic sweep in an external field: each site's weights are multiplied by a likelihood.

The sweep also sums the conditional probabilities that it draws from, which estimate the marginals
with much less noise than counts of labels do.

A *colour* is the sites of one parity of row and of column, no two of which are neighbours. On a CPU
the sweeps run in ``src/native/segmentation``, and the JAX version here makes the same draws.
"""

import itertools
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import native, philox
from gumfield.samplers.potts import conditional
from gumfield.samplers.potts.sublattices import OUTSIDE, neighbor_offsets

# Above this β the weights would overflow, and no draw would change.
_LARGEST_BETA = 20.0


def by_colour(values: np.ndarray, fill: float | np.uint8) -> np.ndarray:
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


def sweeps(
    key: np.ndarray,
    labels: np.ndarray,
    likelihood: np.ndarray,
    beta: float,
    neighbors: int,
    n_sweeps: int,
) -> list[np.ndarray]:
    """Sweep a lattice with free borders. All arrays are laid out ``by_colour``.

    Beyond the grid, the labels are ``OUTSIDE``. Each site's largest likelihood is 1.

    Returns:
        The new labels, and two sums over the sweeps: of the probabilities, and of the *surprise*,
        1 / p(a site's data | its neighbours), whose mean is 1 / p(its data | all other data).
    """
    factor = np.array(math.exp(min(beta, _LARGEST_BETA)), np.float32)
    if not native.is_enabled():
        return list(jax.device_get(_in_jax(key, labels, likelihood, factor, neighbors, n_sweeps)))
    types = [(labels.shape, np.uint8), (likelihood.shape, np.float32), (labels.shape, np.float32)]
    operands = key, labels, likelihood, factor, np.array([neighbors, n_sweeps], np.int32)
    return native.run("sweeps", operands, types, n_threads=1)


@partial(jax.jit, static_argnames="neighbors")
def _in_jax(
    key: Array, labels: Array, likelihood: Array, factor: Array, neighbors: int, n_sweeps: int
) -> tuple[Array, ...]:
    n_classes, height, width = likelihood.shape[2:]
    classes = jnp.arange(n_classes, dtype=np.uint8)[:, None, None]
    cells = jnp.arange(height * width).reshape(height, width)

    def sweep(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        labels, probabilities, surprise = state
        words = philox.philox(philox.round_keys(key), jnp.broadcast_arrays(cells, index, 0, 0))
        for word, colour in zip(words, itertools.product((0, 1), repeat=2), strict=True):
            bordered = jnp.pad(labels, [(0, 0), (0, 0), (1, 1), (1, 1)], constant_values=OUTSIDE)
            weights = jnp.full((n_classes, height, width), 1 / (factor * factor) ** 2)
            for y, x in np.add(neighbor_offsets(neighbors), colour) + 2:
                neighbor = bordered[y % 2, x % 2, y // 2 :, x // 2 :][:height, :width]
                weights = jnp.where(neighbor == classes, weights * factor, weights)
            joint = weights * likelihood[colour]
            drawn = conditional.choose(list(joint), philox.uniform(word)).astype(np.uint8)
            labels = labels.at[colour].set(jnp.where(labels[colour] == OUTSIDE, OUTSIDE, drawn))
            probabilities = probabilities.at[colour].add(joint / joint.sum(axis=0))
            surprise = surprise.at[colour].add(weights.sum(axis=0) / joint.sum(axis=0))
        return labels, probabilities, surprise

    start = labels, jnp.zeros_like(likelihood), jnp.zeros(labels.shape, np.float32)
    return lax.fori_loop(0, n_sweeps, sweep, start)
