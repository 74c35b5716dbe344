"""The paper's stopping rule for Gibbs sampling.

Stop when fewer than 5% of the sites differ from their most frequent class in the previous 10
images. A tie goes to the lowest class.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers.fusion import isolated

WINDOW = 10
THRESHOLD_PERCENT = 5
# Up to here, counting each class is cheaper than counting each past label.
_MOST_COUNTED_CLASSES = 8
# Rows of flags that are added as bytes before the slower sum of words.
_FOLD = 16


class _Bits:
    """The history of two classes: one bit per image, in a shift register per site."""

    def start(self, state: Array) -> Array:
        return state.astype(jnp.uint16) & 1

    def push(self, history: Array, state: Array, sweep: Array) -> Array:
        # ``sweep`` is never negative; see where this is called.
        return (history << 1) | (state & 1).astype(jnp.uint16) | (sweep < 0).astype(jnp.uint16)

    def most_frequent(self, history: Array) -> Array:
        return (lax.population_count(history & (2**WINDOW - 1)) > WINDOW // 2).astype(jnp.uint8)


@dataclass(frozen=True)
class _Ring:
    """The history of any classes: the images themselves, the newest over the oldest."""

    n_classes: int

    def start(self, state: Array) -> Array:
        return jnp.broadcast_to(state, (WINDOW, *state.shape))

    def push(self, history: Array, state: Array, sweep: Array) -> Array:
        slot = lax.rem(sweep, np.int32(WINDOW))
        return lax.dynamic_update_index_in_dim(
            history, state, slot, 0, allow_negative_indices=False
        )

    def most_frequent(self, history: Array) -> Array:
        images = list(history)

        def count(label: Array) -> Array:
            return reduce(jnp.add, [(image == label).astype(jnp.uint8) for image in images])

        if self.n_classes <= _MOST_COUNTED_CLASSES:
            labels, dtype, bits = [jnp.uint8(k) for k in range(self.n_classes)], jnp.uint8, 4
            counts = [count(label) for label in labels[:-1]]
            counts.append(WINDOW - reduce(jnp.add, counts))
        else:
            labels, dtype, bits = images, jnp.uint16, 8
            counts = [count(label) for label in labels]
        # A score holds the count above the reversed class, so one maximum settles ties too.
        low = (1 << bits) - 1
        scores = [
            times.astype(dtype) << bits | (low - label.astype(dtype))
            for times, label in zip(counts, labels, strict=True)
        ]
        return (low - (reduce(jnp.maximum, scores) & low)).astype(jnp.uint8)


def run_until_settled(
    sweep: Callable[[Array, Array], Array],
    state: Array,
    is_site: Array,
    n_sites: int,
    n_classes: int,
    max_sweeps: Array,
) -> tuple[Array, Array, Array]:
    """Sweep until the rule fires or the cap is reached: (state, sweeps made, rule fired).

    ``is_site`` is 1 where ``state`` holds a site, and 0 in its border.
    """
    limit = -(-THRESHOLD_PERCENT * n_sites // 100)
    memory = _Bits() if n_classes == 2 else _Ring(n_classes)

    def differs(history: Array, state: Array, is_site: Array) -> Array:
        return (state != memory.most_frequent(history)).astype(jnp.uint8) & is_site

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        state, done, _, history = carry
        state, done = sweep(state, done), done + 1
        unsettled = _count(isolated(differs, history, state, is_site))
        # The count is never negative. Using it orders the write after the read, which saves a copy.
        history = memory.push(history, state, done + jnp.minimum(unsettled, 0))
        return state, done, (done >= WINDOW) & (unsettled < limit), history

    start = (state, jnp.int32(0), jnp.array(False), memory.start(state))
    state, done, settled, _ = lax.while_loop(
        lambda carry: (carry[1] < max_sweeps) & ~carry[2], step, start
    )
    return state, done, settled


def _count(flags: Array) -> Array:
    length = flags.size // _FOLD

    def fold(flags: Array) -> Array:
        rows = flags.reshape(-1)[: _FOLD * length].reshape(_FOLD, length)
        return reduce(jnp.add, list(rows))

    rest = flags.reshape(-1)[_FOLD * length :]
    return isolated(fold, flags).sum(dtype=jnp.int32) + rest.sum(dtype=jnp.int32)
