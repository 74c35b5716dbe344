"""A draw from one site's Potts conditional, ``p(k) ∝ exp(β · neighbours of class k)``.

``src/native/potts/conditional.hpp`` does the same arithmetic in the same order.
"""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers.potts.sublattices import OUTSIDE

# At this β a class with one neighbour fewer has a weight of 2e-9, below the resolution of the
# uniform draw. A larger β gives the same draws, and would overflow.
_LARGEST_BETA = 20.0
# Up to here every class is weighed, and beyond it only those of the at most 8 neighbours. The two
# ways take a uniform to different labels, so this number is part of a seed's field.
_MOST_WEIGHED_CLASSES = 8

#: The weight of a class that 0, 1, …, 8 neighbours have.
Table = Array | np.ndarray


def weight_table(beta: float | Array) -> Table:
    """``exp(β (count − 4))`` in single precision. The shift by 4 keeps it in range."""
    return _weights(beta, jnp) if isinstance(beta, jax.core.Tracer) else _plain_weights(beta)


@lru_cache(maxsize=64)  # NumPy takes longer over this than the core over a map of 16² sites.
def _plain_weights(beta: float) -> Table:
    return _weights(beta, np)


def _weights(beta: float | Array, xp: ModuleType) -> Table:
    coupling = xp.minimum(beta, _LARGEST_BETA)
    weights = xp.exp(coupling * np.array([-4, -3, -2, -1, 4], np.float32)).astype(np.float32)
    # The weights of 4 to 7 are products, whose rounding is part of a seed's field.
    below_four, eight = weights[:4], weights[4:]
    return xp.concatenate([below_four, below_four * eight, eight])


def weight_of(count: Array, table: Table) -> Array:
    """The weight of a class that ``count`` neighbours have. Only its low four bits are read."""
    # One selection for each binary digit, because XLA does not vectorise a gather on a CPU.
    choices = [table[number] for number in range(8)]
    for digit in (1, 2, 4):
        pairs = zip(choices[::2], choices[1::2], strict=True)
        choices = [jnp.where(count & digit != 0, one, zero) for zero, one in pairs]
    return jnp.where(count & 8 != 0, table[8], choices[0])


def draw_labels(neighbors: Sequence[Array], uniform: Array, table: Table, n_classes: int) -> Array:
    """Invert the conditional distribution at ``uniform``, site by site."""
    draw = _by_class if n_classes <= _MOST_WEIGHED_CLASSES else _by_neighbor
    return draw(neighbors, uniform, table, n_classes).astype(jnp.uint8)


def choose(weights: Sequence[Array], uniform: Array) -> Array:
    """The class whose share of the summed weights holds ``uniform``."""
    *bounds, total = itertools.accumulate(weights, lax.add)
    return _count([uniform * total >= bound for bound in bounds])


def _by_class(neighbors: Sequence[Array], uniform: Array, table: Table, n_classes: int) -> Array:
    # One word holds all counts, in four bits each. A shift past its end gives 0 in XLA, so
    # OUTSIDE counts for no class.
    counts = sum(jnp.uint32(1) << 4 * label.astype(jnp.uint32) for label in neighbors)
    weights = [weight_of(jnp.asarray(counts) >> 4 * k, table) for k in range(n_classes)]
    return choose(weights, uniform)


def _by_neighbor(neighbors: Sequence[Array], uniform: Array, table: Table, n_classes: int) -> Array:
    """At a cost that does not grow with K.

    Every class has the base weight. What a class has beyond it goes to its first neighbour.
    """
    labels = [label.astype(jnp.int32) for label in neighbors]
    base = table[0]
    total, starts = n_classes * base, []
    for index, label in enumerate(labels):
        is_first = label != int(OUTSIDE)
        for earlier in labels[:index]:
            is_first &= label != earlier
        count = _count([label == other for other in labels[index:]])
        starts.append(total)
        total = total + jnp.where(is_first, weight_of(count, table) - base, 0)
    target = uniform * total
    chosen = jnp.minimum(target * (1 / base), n_classes - 1).astype(jnp.int32)
    for label, start in zip(labels, starts, strict=True):
        chosen = jnp.where(target >= start, label, chosen)
    return chosen


def _count(flags: Sequence[Array]) -> Array:
    return jnp.asarray(sum(flag.astype(jnp.int32) for flag in flags))
