"""A draw from one site's Potts conditional, ``p(k) ∝ exp(β · neighbours of class k)``."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from gumfield.samplers.potts.sublattices import OUTSIDE

# At this β a class with one neighbour fewer has a weight of 2e-9, below the resolution of the
# uniform draw. A larger β gives the same draws, and would overflow.
_LARGEST_BETA = 20.0
# A word holds eight counts of four bits.
_MOST_PACKED_CLASSES = 8


def weight_table(beta: float) -> np.ndarray:
    """The weight of a class with 0 to 8 neighbours, scaled to 1 at 4 to stay in range."""
    return np.exp(min(beta, _LARGEST_BETA) * np.arange(-4, 5)).astype(np.float32)


def draw_labels(neighbors: Sequence[Array], uniform: Array, table: Array, n_classes: int) -> Array:
    """Invert the conditional distribution at ``uniform``, site by site."""
    draw = _by_class if n_classes <= _MOST_PACKED_CLASSES else _by_neighbor
    return draw(neighbors, uniform, table, n_classes).astype(jnp.uint8)


def _weight(count: Array, table: Array) -> Array:
    # Selections vectorise, a gather does not, and XLA stores every exp in an array of its own.
    odd = count & 1 != 0
    low = jnp.where(
        count & 2 != 0, jnp.where(odd, table[3], table[2]), jnp.where(odd, table[1], table[0])
    )
    return jnp.where(count == 8, table[8], low * jnp.where(count & 4 != 0, table[8], 1))


def _by_class(neighbors: Sequence[Array], uniform: Array, table: Array, n_classes: int) -> Array:
    # A shift past the word gives 0 in XLA, so OUTSIDE counts for no class.
    counts = sum(jnp.uint32(1) << (label.astype(jnp.uint32) << 2) for label in neighbors)
    total, bounds = jnp.zeros_like(uniform), []
    for label in range(n_classes):
        total = total + _weight(jnp.asarray(counts >> 4 * label) & 15, table)
        bounds.append(total)
    target = uniform * total
    return jnp.asarray(sum((target >= bound).astype(jnp.int32) for bound in bounds[:-1]))


def _by_neighbor(neighbors: Sequence[Array], uniform: Array, table: Array, n_classes: int) -> Array:
    """At a cost that does not grow with K.

    Every class has the base weight. What a class has beyond it goes to its first neighbour.
    """
    labels = [label.astype(jnp.int32) for label in neighbors]
    total, starts = n_classes * table[0], []
    for index, label in enumerate(labels):
        count = sum((label == other).astype(jnp.int32) for other in labels[index + 1 :])
        first = label != int(OUTSIDE)
        for other in labels[:index]:
            first &= label != other
        starts.append(total)
        total = total + jnp.where(first, _weight(jnp.asarray(count + 1), table) - table[0], 0)
    target = uniform * total
    chosen = jnp.minimum(target * (1 / table[0]), n_classes - 1).astype(jnp.int32)
    for label, start in zip(labels, starts, strict=True):
        chosen = jnp.where(target >= start, label, chosen)
    return chosen
