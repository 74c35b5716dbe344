"""The paper's stopping rule for Gibbs sampling.

Stop when fewer than 5% of the sites differ from their most frequent class in the previous 10
images. A tie goes to the lowest class.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import jax.numpy as jnp
from jax import Array, lax

from gumfield.samplers.fusion import isolated, varying_like
from gumfield.samplers.potts.sublattices import Lattice

WINDOW = 10
THRESHOLD_PERCENT = 5
# Up to here, counting each class is cheaper than counting each past label.
_MOST_COUNTED_CLASSES = 8
# Rows of flags that are added as bytes before the slower sum of words.
_FOLD = 16

#: The state, the sweeps made in all and per sample, whether the rule fired, and the history.
_Carry = tuple[Array, Array, Array, Array, list[Array]]


class History(Protocol):
    """Keeps the last images of a chunk of samples, which run along the last axis."""

    def start(self, state: Array) -> list[Array]: ...
    def push(self, history: list[Array], state: Array, sweep: Array) -> list[Array]: ...
    def unsettled(self, history: list[Array], state: Array) -> Array:
        """For each sample, the sites that differ from their most frequent class."""


@dataclass(frozen=True)
class Labels:
    """The history of planes of labels."""

    lattice: Lattice
    n_classes: int

    @property
    def _memory(self) -> "_Registers | Ring":
        return _Registers(self.n_classes) if self.n_classes <= _MOST_COUNTED_CLASSES else Ring()

    def start(self, state: Array) -> list[Array]:
        return self._memory.start(state)

    def push(self, history: list[Array], state: Array, sweep: Array) -> list[Array]:
        return self._memory.push(history, state, sweep)

    def unsettled(self, history: list[Array], state: Array) -> Array:
        def differs(history: list[Array], state: Array, is_site: Array) -> Array:
            return (state != self._memory.most_frequent(history)).astype(jnp.uint8) & is_site

        is_site = self.lattice.is_site()[..., None].astype(jnp.uint8)
        return count(isolated(differs, history, state, is_site))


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


class Ring:
    """The history of many classes: the images themselves, the newest over the oldest."""

    @staticmethod
    def start(state: Array) -> list[Array]:
        return [jnp.broadcast_to(state, (WINDOW, *state.shape))]

    @staticmethod
    def push(history: list[Array], state: Array, sweep: Array) -> list[Array]:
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
    memory: History,
    n_sites: int,
    max_sweeps: Array,
) -> tuple[Array, Array, Array]:
    """Sweep until the rule fires or the cap is reached: (state, sweeps made, rule fired).

    The last axis of ``state`` runs over samples. One that has settled waits for the others.
    """
    limit, n_samples = -(-THRESHOLD_PERCENT * n_sites // 100), state.shape[-1]

    def step(carry: _Carry) -> _Carry:
        old, done, own, settled, history = carry
        state, done = sweep(old, done), done + 1
        if n_samples > 1:
            state = jnp.where(jnp.broadcast_to(settled, state.shape), old, state)
        unsettled = memory.unsettled(history, state)
        # The count is never negative. Using it orders the write after the read, which saves a copy.
        history = memory.push(history, state, done + jnp.minimum(unsettled[0], 0))
        fired = (done >= WINDOW) & (unsettled < limit)
        if n_samples > 1:  # On a small grid, even these kernels would show.
            own, fired = jnp.where(settled, own, done), settled | fired
        return state, done, own, fired, history

    own, settled = jnp.zeros(n_samples, jnp.int32), jnp.zeros(n_samples, bool)
    start = (state, *varying_like((jnp.int32(0), own, settled), state), memory.start(state))
    state, done, own, settled, _ = lax.while_loop(
        lambda carry: (carry[1] < max_sweeps) & ~carry[3].all(), step, start
    )
    return state, own if n_samples > 1 else done[None], settled


def count(flags: Array) -> Array:
    """The sum of numbers under 16, for each sample on the last axis."""
    flags = flags.reshape(-1, flags.shape[-1])
    length = len(flags) // _FOLD

    def fold(flags: Array) -> Array:
        return reduce(
            jnp.add, list(flags[: _FOLD * length].reshape(_FOLD, length, flags.shape[-1]))
        )

    rest = flags[_FOLD * length :]
    return isolated(fold, flags).sum(0, jnp.int32) + rest.sum(0, jnp.int32)
