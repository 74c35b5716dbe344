"""The unit simplex, and the maps from a latent vector to its vertices.

With P = K − 1, vertex j < P is ``spike · e_j − shift · 1`` and the last is ``−1 / √P``. All have
norm 1, so the nearest vertex is the one with the largest product ``v · z``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

#: Below this softness c, probabilities are 0 or 1 in float32, and their derivatives overflow.
SMALLEST_C = 1e-9


def _coefficients(n_components: int) -> tuple[float, float, float]:
    """The spike, the shift, and the last vertex's coordinate."""
    root, next_root = math.sqrt(n_components), math.sqrt(n_components + 1)
    return next_root / root, (next_root - 1) / (n_components * root), -1 / root


def vertices(n_classes: int) -> np.ndarray:
    """The K vertices of the unit simplex, one per row (the paper's Definition 1)."""
    spike, shift, last = _coefficients(n_classes - 1)
    return np.vstack([spike * np.eye(n_classes - 1) - shift, np.full(n_classes - 1, last)])


@dataclass(frozen=True)
class NearestVertex:
    """Labels sites from one component at a time, so that memory does not grow with K."""

    n_components: int
    bytes_per_site = 1

    def start(self, shape: tuple[int, ...], dtype: DTypeLike) -> tuple[Array, ...]:
        """The largest component so far, the sum of them all, and the largest one's index."""
        return (
            jnp.full(shape, -jnp.inf, dtype),
            jnp.zeros(shape, dtype),
            jnp.zeros(shape, jnp.uint8),
        )

    def add(
        self, state: tuple[Array, ...], z: Array, index: Array, level: Callable[[Array], ArrayLike]
    ) -> tuple[Array, ...]:
        largest, total, label = state
        z = z + level(index)
        # Comparing with the new maximum lets XLA update all three arrays in place.
        largest = jnp.maximum(largest, z)
        return largest, total + z, jnp.where(z >= largest, jnp.uint8(index), label)

    def finish(self, state: tuple[Array, ...]) -> Array:
        largest, total, label = state
        spike, shift, last = _coefficients(self.n_components)
        last_is_nearest = largest < total * ((last + shift) / spike)
        return jnp.where(last_is_nearest, np.uint8(self.n_components), label)

    def in_core(self) -> tuple[str, tuple[()]]:
        return "nearest vertex", ()


@jax.jit
def labels(z: Array) -> Array:
    """The DGUM: the index of the nearest vertex, for ``z`` of shape (K − 1, …)."""
    nearest = NearestVertex(len(z))

    def add(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        return nearest.add(state, z[index], index, lambda _: 0)

    return nearest.finish(lax.fori_loop(0, len(z), add, nearest.start(z.shape[1:], z.dtype)))


def products(z: Any, xp: ModuleType = jnp) -> Any:
    """``v · z`` for each vertex, of shape (K, …). ``xp`` is NumPy or ``jax.numpy``."""
    spike, shift, last = _coefficients(len(z))
    total = z.sum(axis=0, keepdims=True)
    return xp.concatenate([spike * z - shift * total, last * total])


@jax.jit
def probabilities(z: Array, c: ArrayLike) -> Array:
    """π: the softmax of ``−‖z − v‖² / c²`` over the vertices, which is that of ``2 v · z / c²``."""
    nearness = products(z)
    gaps = nearness - lax.stop_gradient(nearness.max(axis=0, keepdims=True))
    c = jnp.maximum(c, SMALLEST_C)
    return jax.nn.softmax(2 * gaps / c / c, axis=0)


@jax.jit
def soft_labels(z: Array, c: ArrayLike) -> Array:
    """φ, the GUM: the mean class index under π."""
    return mean_class(probabilities(z, c))


def mean_class(probabilities: Array) -> Array:
    """``Σ k · probabilities[k]``."""
    classes = np.arange(len(probabilities), dtype=probabilities.dtype)
    return (classes.reshape(-1, *[1] * (probabilities.ndim - 1)) * probabilities).sum(axis=0)
