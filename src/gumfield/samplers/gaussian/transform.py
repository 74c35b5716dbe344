"""The inverse FFT of a real field from half of its spectrum, and the sizes that suit it."""

import math
from collections.abc import Iterable
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

# The core transforms a prime factor in whole vectors, however few of their lanes hold rows. With a
# factor above this, the waste on a line would outgrow the time and memory that XLA needs.
_LARGEST_CORE_FACTOR = 4096
# The core stores rows in whole vectors. Rows shorter than this would leave three quarters of
# each empty, which matters once there are more of them than this.
_SHORTEST_CORE_ROW = 8
_MOST_SHORT_ROWS = 2**14


def inverse(half: Array, torus: tuple[int, ...]) -> Array:
    """The field on the torus.

    In a real field's spectrum, the first and the middle column are their own mirror images. A
    sampler's need not be. Their Hermitian part is taken here, as cuFFT's result is undefined for
    other input.
    """
    edges = np.flatnonzero(column_counts(torus) == 1)
    columns = half[..., edges]
    return jnp.fft.irfftn(half.at[..., edges].set((columns + mirrored(columns)) / 2), torus)


def mirrored(columns: Array) -> Array:
    """The conjugates at the opposite frequency along all axes but the last."""
    leading = tuple(range(columns.ndim - 1))
    return jnp.roll(jnp.flip(columns, leading), (1,) * len(leading), leading).conj()


def column_counts(torus: tuple[int, ...]) -> np.ndarray:
    """How many columns of the whole spectrum each column of the half spectrum stands for."""
    columns = np.arange(torus[-1] // 2 + 1)
    return np.where((columns == 0) | (2 * columns == torus[-1]), 1, 2)


@lru_cache(maxsize=256)
def fast_length(minimum: int) -> int:
    """The least even length from ``minimum`` on with no prime factor above 5."""
    # scipy.fft.next_fast_len does this too, but its import would slow the first sample.
    odd_parts = (3**threes * 5**fives for threes in range(8) for fives in range(6))
    return min(odd << max(1, (-(-minimum // odd) - 1).bit_length()) for odd in odd_parts)


def fast_torus(shape: tuple[int, ...], padding: Iterable[float]) -> tuple[int, ...]:
    """The least torus of fast lengths with this much padding. A side of one site gets none."""
    return tuple(
        1 if side == 1 else fast_length(side + math.ceil(extra))
        for side, extra in zip(shape, padding, strict=True)
    )


def suits_core(torus: tuple[int, ...]) -> bool:
    """Whether the core transforms this torus well. It can transform any.

    It does not if a side has a large prime factor, or if the torus is large and its rows are so
    short that most of each vector would be empty.
    """
    if torus[-1] < _SHORTEST_CORE_ROW and math.prod(torus[:-1]) > _MOST_SHORT_ROWS:
        return False
    for side in torus:
        for factor in range(2, _LARGEST_CORE_FACTOR + 1):
            if side <= _LARGEST_CORE_FACTOR:
                break
            while side % factor == 0:
                side //= factor
        if side > _LARGEST_CORE_FACTOR:
            return False
    return True
