"""The paper's stopping rule for Gibbs sampling.

Stop when fewer than 5% of the sites differ from their most frequent class in the previous 10
images. A tie goes to the lowest class.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from gumfield.samplers.fusion import isolated

WINDOW = 10
THRESHOLD_PERCENT = 5
# Up to here, counting each class is cheaper than counting each past label.
_MOST_COUNTED_CLASSES = 8
# Rows of flags that are added as bytes before the slower sum of words.
_FOLD = 16

#: The state, the sweeps made, whether the rule fired, and the history.
_Carry = tuple[Array, Array, Array, list[Array]]


@dataclass(frozen=True)
class _Registers:
    """The history of a few classes: a shift register per site for each bit of the label."""

    n_classes: int

    def start(self, state: Array) -> list[Array]:
        return [
            (state >> bit & 1).astype(jnp.uint16)
            for bit in range((self.n_classes - 1).bit_length())
        ]

    def push(self, history: list[Array], state: Array, sweep: Array) -> list[Array]:
        shift = jnp.minimum(sweep, 1).astype(jnp.uint16)  # Always 1; see where this is called.
        return [old << shift | new for old, new in zip(history, self.start(state), strict=True)]

    def most_frequent(self, history: list[Array]) -> Array:
        counts = []
        for label in range(self.n_classes):
            agree = [bits if label >> bit & 1 else ~bits for bit, bits in enumerate(history)]
            counts.append(lax.population_count(reduce(jnp.bitwise_and, agree) & (2**WINDOW - 1)))
        return _winner([jnp.uint8(label) for label in range(self.n_classes)], counts)


class _Ring:
    """The history of many classes: the images themselves, the newest over the oldest."""

    def start(self, state: Array) -> list[Array]:
        return [jnp.broadcast_to(state, (WINDOW, *state.shape))]

    def push(self, history: list[Array], state: Array, sweep: Array) -> list[Array]:
        return [lax.dynamic_update_index_in_dim(history[0], state, sweep % WINDOW, 0)]

    def most_frequent(self, history: list[Array]) -> Array:
        images = list(history[0])
        counts = [
            reduce(jnp.add, [(image == label).astype(jnp.uint8) for image in images])
            for label in images
        ]
        return _winner(images, counts)


def _winner(labels: list[Array], counts: list[Array]) -> Array:
    # A score holds the count above the inverted label, so one maximum settles ties too.
    scores = [
        count.astype(jnp.uint16) << 8 | (~label).astype(jnp.uint16)
        for label, count in zip(labels, counts, strict=True)
    ]
    return ~reduce(jnp.maximum, scores).astype(jnp.uint8)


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
    memory = _Registers(n_classes) if n_classes <= _MOST_COUNTED_CLASSES else _Ring()

    def differs(history: list[Array], state: Array, is_site: Array) -> Array:
        return (state != memory.most_frequent(history)).astype(jnp.uint8) & is_site

    def step(carry: _Carry) -> _Carry:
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
