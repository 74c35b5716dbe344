"""The waves of spectral sampling (the paper's Algorithm 4), to the same bits on every machine.

A frequency's last bit shifts its wave by a whole cycle some 10⁸ sites from the origin, and a rough
covariance has frequencies so high that it shows at the next site. But each compiler and processor
rounds float32 functions in its own way. So here every operation is made in float64, where a product
of two float32 is exact, and is then rounded to float32 in so many words. Even the logarithm and the
exponential are spelled out. Seeds depend on each of these roundings and coefficients, and
src/native/gaussian/waves.cpp repeats them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated

# A tiny ν gives frequencies that overflow. Past 1e9 κ they are white noise at any resolution, so
# they are kept at that size rather than dropped.
_MAX_LOG_SQUARE = np.float32(2 * math.log(1e9))


class Waves(NamedTuple):
    """Plane waves. The frequency, in cycles per site, is ``coarse + fine``."""

    coarse: Array  # (n_waves, ndim)
    fine: Array
    phases: Array  # In 2⁻³² of a cycle.


class _Arithmetic(NamedTuple):
    rounded: Callable[[Any], Array]
    log_uniform: Callable[[Array], Array]
    expm1: Callable[[Array], Array]
    unit_circle: Callable[[Array], tuple[Array, Array]]


def draw(
    stream: philox.Stream, metrics: Array, nus: Array, n_bands: int, differentiable: bool = False
) -> Waves:
    """Draw ``n_bands`` waves for each Matérn term, with uniform phases.

    A term's metric takes an offset in sites to an offset in correlation lengths.
    """
    n_terms, _, ndim = metrics.shape
    words = philox.draw_array(stream, (8, n_terms * n_bands))
    if n_terms > 1:
        metrics, nus = jnp.repeat(metrics, n_bands, 0), jnp.repeat(nus, n_bands, 0)
    coarse = isolated(_pinned_frequencies, words, *lax.stop_gradient((metrics, nus)))
    # Only a frequency's fraction shows on a grid, and a large float32 has none: refill it.
    fine = philox.uniform(words[4 : 4 + ndim].T) * jnp.minimum(jnp.abs(coarse) * 2.0**-23, 1)
    if differentiable:
        smooth = _frequencies(words, metrics, nus, _PLAIN)
        coarse += smooth - lax.stop_gradient(smooth)
    return Waves(coarse, fine, words[7])


def _frequencies(words: Array, metrics: Array, nus: Array, arithmetic: _Arithmetic) -> Array:
    """Frequencies from the Matérn spectral density, in cycles per site.

    Algorithm 4 divides a normal vector by the root of a Gamma variable: a Student vector with 2ν
    degrees of freedom. The same law needs no rejection loop. In the plane its squared length is
    ``U^(-1/ν) - 1``. One coordinate of that is the law on a line, and a third coordinate, given
    the first two, is a scaled Student variable with two more degrees of freedom.
    """
    rounded, ndim = arithmetic.rounded, metrics.shape[-1]

    def planar(radius_word: Array, angle_word: Array, nu: Array) -> list[Array]:
        exponential = -arithmetic.log_uniform(radius_word)
        log_square = rounded(exponential * rounded(1 / nu) if len(nu) == 1 else exponential / nu)
        radius = rounded(jnp.sqrt(arithmetic.expm1(jnp.minimum(log_square, _MAX_LOG_SQUARE))))
        return [rounded(radius * part) for part in arithmetic.unit_circle(angle_word)]

    unit = planar(words[0], words[1], nus)[:ndim]
    if ndim == 3:
        scale = rounded(jnp.sqrt(rounded(rounded(1 + unit[0] ** 2) + unit[1] ** 2)))
        unit.append(rounded(scale * planar(words[2], words[3], rounded(nus + 1))[0]))
    radians: Any = 0
    for axis in (1, 0, 2):
        if axis < ndim:
            radians = rounded(radians + unit[axis][:, None] * metrics[:, axis])
    return rounded(radians * np.float32(0.159154937))  # 1 / 2π


def _pinned_frequencies(words: Array, metrics: Array, nus: Array) -> Array:
    with jax.enable_x64():
        wide = metrics.astype(np.float64), nus.astype(np.float64)
        return _frequencies(words, *wide, _PINNED).astype(np.float32)


_rounded = partial(lax.reduce_precision, exponent_bits=8, mantissa_bits=23)
# log 2, as a short part and the rest.
_LOG_2_HEAD, _LOG_2_TAIL = np.float32(0.693359375), np.float32(-2.12194442e-4)
# From the highest power down. Those of the logarithm and the exponential are from Moshier's Cephes
# library, and those of tanh from Eigen.
_LOG_SERIES = (
    (0.0703768358, -0.115146101, 0.116769984),
    (-0.12420141, 0.142493233, -0.166680574),
    (0.200007141, -0.24999994, 0.333333313),
)
_EXP_SERIES = (1.98756912e-4, 1.39819994e-3, 8.33345205e-3, 0.0416657962, 0.166666657, 0.5)
_TANH_NUMERATOR = (
    *(-2.76076837e-16, 2.00018794e-13, -8.60467184e-11, 5.12229725e-8),
    *(1.48572235e-5, 6.37261954e-4, 4.89352457e-3),
)
_TANH_DENOMINATOR = (1.19825836e-6, 1.18534706e-4, 2.26843474e-3, 4.89352504e-3)


def _horner(x: Array, coefficients: Sequence[Any]) -> Array:
    total: Any = _as_float32(coefficients[0])
    for coefficient in map(_as_float32, coefficients[1:]):
        total = _rounded(total * x + coefficient)
    return total


def _as_float32(coefficient: Any) -> Any:
    return np.float32(coefficient) if isinstance(coefficient, float) else coefficient


def _log_uniform(word: Array) -> Array:
    # The uniform of ``philox.log_uniform`` is (1 + x) · 2^doublings, with 1 + x from √½ to √2.
    scaled = _rounded(_rounded((word >> 1).astype(np.float64)) + 0.5).astype(np.float32)
    bits = lax.bitcast_convert_type(scaled, np.int32)
    exponent = (bits - np.float32(math.sqrt(0.5)).view(np.int32)) >> 23
    x = lax.bitcast_convert_type(bits - (exponent << 23), np.float32).astype(np.float64) - 1
    doublings = (exponent - 31).astype(np.float64)
    square = _rounded(x * x)
    parts = [*(_horner(x, part) for part in _LOG_SERIES), _rounded(doublings * _LOG_2_TAIL)]
    series = _horner(_rounded(square * x), parts)
    return _rounded(_rounded(_rounded(x - square / 2) + series) + doublings * _LOG_2_HEAD)


def _expm1(x: Array) -> Array:
    doublings = jnp.floor(_horner(x, (1.44269502, 0.5)))
    rest = _rounded(_rounded(x - doublings * _LOG_2_HEAD) - doublings * _LOG_2_TAIL)
    series = _rounded(_horner(rest, _EXP_SERIES) * _rounded(rest * rest) + rest)
    exp = _rounded(series + 1) * (1 << doublings.astype(np.int64)).astype(np.float64)
    # Near 0 the difference would cancel, so there it is tanh(x / 2) · (exp(x) + 1).
    half = x / 2
    square = _rounded(half * half)
    numerator = _rounded(half * _horner(square, _TANH_NUMERATOR))
    ratio = _rounded(numerator / _horner(square, _TANH_DENOMINATOR))
    tanh = jnp.where(half < np.float32(4e-4), half, ratio)
    return _rounded(jnp.where(x > 0.5, exp - 1, tanh * _rounded(exp + 1)))


def _unit_circle(word: Array) -> tuple[Array, Array]:
    return philox.unit_circle(word, np.float64, _rounded)


_PLAIN = _Arithmetic(lambda x: x, philox.log_uniform, jnp.expm1, philox.unit_circle)
_PINNED = _Arithmetic(_rounded, _log_uniform, _expm1, _unit_circle)
