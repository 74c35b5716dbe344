"""Random numbers from Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011).

JAX ships the same generator, but folds its four output words into one. Random bits are a
large share of every sampler's time, so these functions use the words separately.

The generator maps a key and a counter of four words to four random words. Here the counter is
(position, sample, step, part), so any draw can be made without the ones before it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gumfield.samplers.fusion import isolated

_MULTIPLIERS = (np.uint32(0xD2511F53), np.uint32(0xCD9E8D57))
_KEY_INCREMENTS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)
_ROUNDS = 10


class Stream(NamedTuple):
    """The random words of one step (a component or a sweep) of one sample."""

    round_keys: Array
    sample: ArrayLike = 0
    step: ArrayLike = 0
    part: ArrayLike = 0


def round_keys(key: Array) -> Array:
    """Philox's key schedule, from a JAX key of any kind or an integer seed."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        key = jax.random.key(key, impl="threefry2x32")
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed else key
    if words.shape != (2,):
        # Each word counts, also under vmap, where an rbg key's own draws ignore the batch.
        folded = jax.random.key(0, impl="threefry2x32")
        for word in words:
            folded = jax.random.fold_in(folded, word)
        words = jax.random.key_data(folded)
    return words + np.arange(_ROUNDS, dtype=np.uint32)[:, None] * _KEY_INCREMENTS


def philox(keys: Array, counter: Sequence[ArrayLike]) -> tuple[Array, ...]:
    """The four words for each counter."""
    first, second, third, fourth = (jnp.asarray(word, jnp.uint32) for word in counter)
    for index in range(_ROUNDS):
        first, second, third, fourth = (
            lax.mulhi(_MULTIPLIERS[1], third) ^ second ^ keys[index, 0],
            _MULTIPLIERS[1] * third,
            lax.mulhi(_MULTIPLIERS[0], first) ^ fourth ^ keys[index, 1],
            _MULTIPLIERS[0] * first,
        )
    return first, second, third, fourth


def draw_array(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Uniform words, four from each run of the generator."""
    size = math.prod(shape)
    runs = (-(-size // 4), 1)

    def draw(stream: Stream) -> Array:
        others = (jnp.full(runs, word, jnp.uint32) for word in stream[1:])
        words = philox(stream.round_keys, (lax.broadcasted_iota(jnp.uint32, runs, 0), *others))
        # Unlike a stack, selection on a short last axis compiles to one vectorised loop.
        lane = lax.iota(jnp.int32, 4)[None]
        low = jnp.where(lane == 0, words[0], words[1])
        high = jnp.where(lane == 2, words[2], words[3])
        return jnp.where(lane < 2, low, high)

    return isolated(draw, stream).reshape(-1)[:size].reshape(shape)


def uniform(word: Array) -> Array:
    """Uniform on [0, 1), from the top 24 bits."""
    return (word >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2.0**-24)


def log_uniform(word: Array) -> Array:
    """The logarithm of a uniform on (0, 1]; 31 bits resolve the far tail."""
    return jnp.log(((word >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31)


def unit_circle(word: Array) -> tuple[Array, Array]:
    """Cosine and sine of a uniform angle, to float32 accuracy.

    XLA's own cosine is not vectorised on every CPU build. Taylor series cover half of the
    circle, and the lowest bit, which ``uniform`` leaves unused, picks the half.
    """
    angle = (uniform(word) - 0.5) * np.float32(np.pi)
    square = angle * angle
    cosine = sine = jnp.ones_like(angle)
    for order in range(12, 0, -2):
        cosine = 1 - square * cosine * (1 / (order * (order - 1)))
        sine = 1 - square * sine * (1 / (order * (order + 1)))
    return jnp.where(word & 1 == 1, cosine, -cosine), angle * sine
