"""Random numbers from Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011).

JAX ships the same generator, but folds its four output words into one. Random bits are a
large share of every sampler's time, so these functions use the words separately.

The generator maps a key and a counter of four words to four random words. Here the counter is
(position, sample, step, part), so any draw can be made without the ones before it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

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


def key_words(key: Array | np.ndarray) -> Array | np.ndarray:
    """Philox's key of two words, from a JAX key of any kind or an integer seed.

    Nothing is compiled for a plain key of the default kind.
    """
    typed = not isinstance(key.dtype, np.dtype)
    if not typed and key.shape == ():
        if isinstance(key, jax.core.Tracer):
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        is_wide = jax.dtypes.canonicalize_dtype(key.dtype).itemsize == 8
        return np.array(
            [int(key) >> 32 & 0xFFFFFFFF if is_wide else 0, int(key) & 0xFFFFFFFF], "u4"
        )
    words = jax.random.key_data(key) if typed else key
    if words.shape != (2,):
        # Each word counts, also under vmap, where an rbg key's own draws ignore the batch.
        folded = jax.random.key(0, impl="threefry2x32")
        for word in words:
            folded = jax.random.fold_in(folded, word)
        words = jax.random.key_data(folded)
    return words


def round_keys(key: Array | np.ndarray) -> Array:
    """Philox's key schedule, from anything that ``key_words`` takes or gives."""
    words = jnp.asarray(key_words(key))
    return words[None] + np.arange(_ROUNDS, dtype=np.uint32)[:, None] * _KEY_INCREMENTS[None]


compiled_round_keys = jax.jit(round_keys)


def high_product(factor: np.uint32 | np.ndarray, words: Array) -> Array:
    """The upper half of a 64-bit product. JAX 0.10's ``lax.mulhi`` fails on several devices."""
    with jax.enable_x64():
        product = lax.mul(lax.convert_element_type(words, np.uint64), factor.astype(np.uint64))
        return lax.convert_element_type(lax.shift_right_logical(product, np.uint64(32)), np.uint32)


def philox(keys: Array, counter: Sequence[ArrayLike]) -> tuple[Array, ...]:
    """The four words for each counter."""
    # The functions of lax trace several times faster than operators do, which a first call feels.
    first, second, third, fourth = (jnp.asarray(word, jnp.uint32) for word in counter)
    schedule = list(keys.reshape(-1))
    for left, right in zip(schedule[::2], schedule[1::2], strict=True):
        first, second, third, fourth = (
            lax.bitwise_xor(lax.bitwise_xor(high_product(_MULTIPLIERS[1], third), second), left),
            lax.mul(third, _MULTIPLIERS[1]),
            lax.bitwise_xor(lax.bitwise_xor(high_product(_MULTIPLIERS[0], first), fourth), right),
            lax.mul(first, _MULTIPLIERS[0]),
        )
    return first, second, third, fourth


def draw_array(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Uniform words, four from each run of the generator."""
    size = math.prod(shape)

    def draw(stream: Stream) -> Array:
        position = lax.broadcasted_iota(jnp.uint32, (-(-size // 4), 1), 0)
        others = (jnp.broadcast_to(word, position.shape) for word in stream[1:])
        words = philox(stream.round_keys, (position, *others))
        # Unlike a stack, selection on a short last axis compiles to one vectorised loop.
        lane = lax.iota(jnp.int32, 4)[None]
        low = jnp.where(lane == 0, words[0], words[1])
        high = jnp.where(lane == 2, words[2], words[3])
        return jnp.where(lane < 2, low, high)

    words = isolated(draw, Stream(*(jnp.asarray(word, jnp.uint32) for word in stream)))
    return words.reshape(-1)[:size].reshape(shape)


def uniform(word: Array) -> Array:
    """Uniform on [0, 1), from the top 24 bits."""
    return (word >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2.0**-24)


def log_uniform(word: Array) -> Array:
    """The logarithm of a uniform on (0, 1]; 31 bits resolve the far tail."""
    return jnp.log(((word >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31)


def unit_circle(
    word: Array, dtype: DTypeLike = np.float32, rounded: Callable[[Array], Array] = lambda x: x
) -> tuple[Array, Array]:
    """Cosine and sine of a uniform angle, to float32 accuracy.

    XLA's own cosine is not vectorised on every CPU build. Taylor series cover half of the
    circle, and the lowest bit, which ``uniform`` leaves unused, picks the half. A caller that needs
    the same bits everywhere gives a wider ``dtype``, and its own rounding.
    """
    angle = rounded((uniform(word).astype(dtype) - 0.5) * np.float32(np.pi))
    square = rounded(angle * angle)
    cosine = sine = jnp.ones_like(angle)
    for order in range(12, 0, -2):
        cosine = rounded(1 - rounded(square * cosine) * np.float32(1 / (order * (order - 1))))
        sine = rounded(1 - rounded(square * sine) * np.float32(1 / (order * (order + 1))))
    return jnp.where(word & 1 == 1, cosine, -cosine), rounded(angle * sine)
