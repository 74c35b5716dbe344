"""Spectral sampling of a Matérn field (the paper's Algorithm 4)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.nufft import GridWaves, WaveSum

# A tiny ν gives frequencies that overflow. Past 1e9 κ they are white noise at any resolution, so
# they are kept at that size rather than dropped.
_MAX_LOG_SQUARE = 2 * math.log(1e9)


class Spectrum(NamedTuple):
    """A Matérn covariance, as the sampler needs it."""

    metric: Array | np.ndarray  # Takes an offset in sites to an offset in correlation lengths.
    nu: Array | np.ndarray
    sigma: Array | np.ndarray


class Waves(NamedTuple):
    """Plane waves. The frequency, in cycles per site, is ``coarse + fine``."""

    coarse: Array  # (n_bands, ndim)
    fine: Array
    phases: Array  # In 2⁻³² of a cycle.
    amplitude: Array


def draw_waves(stream: philox.Stream, spectrum: Spectrum, n_bands: int) -> Waves:
    """Draw frequencies from the Matérn spectral density, with uniform phases.

    Algorithm 4 divides a normal vector by the root of a Gamma variable: a Student vector with 2ν
    degrees of freedom. The same law needs no rejection loop. In the plane its squared length is
    ``U^(-1/ν) - 1``. One coordinate of that is the law on a line, and a third coordinate, given
    the first two, is a scaled Student variable with two more degrees of freedom.
    """
    ndim = spectrum.metric.shape[-1]
    words = philox.draw_array(stream, (8, n_bands))

    def planar(radius_word: Array, angle_word: Array, nu: Array | np.ndarray) -> list[Array]:
        log_square = jnp.minimum(-philox.log_uniform(radius_word) / nu, _MAX_LOG_SQUARE)
        radius = jnp.sqrt(jnp.expm1(log_square))
        return [radius * part for part in philox.unit_circle(angle_word)]

    unit = planar(words[0], words[1], spectrum.nu)[:ndim]
    if ndim == 3:
        scale = jnp.sqrt(1 + unit[0] ** 2 + unit[1] ** 2)
        unit.append(scale * planar(words[2], words[3], spectrum.nu + 1)[0])
    # Not a matrix product, which a GPU would round to fewer bits.
    terms = [part[:, None] * spectrum.metric[axis] for axis, part in enumerate(unit)]
    coarse = sum(terms[1:], terms[0]) / (2 * math.pi)
    # Only a frequency's fraction shows on a grid, and a large float32 has none: refill it.
    fine = philox.uniform(words[4 : 4 + ndim].T) * jnp.minimum(jnp.abs(coarse) * 2.0**-23, 1)
    return Waves(coarse, fine, words[7], jnp.asarray(spectrum.sigma * math.sqrt(2 / n_bands)))


def on_grid(waves: Waves) -> GridWaves:
    """The same waves, seen at whole-number sites."""

    def fraction(cycles: Array) -> Array:
        signed = ((cycles - jnp.round(cycles)) * 2.0**32).astype(jnp.int32)
        return lax.bitcast_convert_type(signed, jnp.uint32)

    return GridWaves(fraction(waves.coarse) + fraction(waves.fine), waves.phases, waves.amplitude)


@dataclass(frozen=True)
class SpectralSampler(WaveSum):
    """Draws ``n_bands`` waves and sums them on a grid."""

    n_bands: int

    def spectrum(self, stream: philox.Stream, parameters: Any) -> Array:
        # Isolated, or XLA would round the frequencies anew for each of their uses.
        waves = isolated(partial(draw_waves, n_bands=self.n_bands), stream, parameters)
        return super().spectrum(stream, on_grid(waves))


def sampler(shape: tuple[int, ...], n_bands: int) -> SpectralSampler:
    """The sampler with the least oversampling that keeps the sum right to 1e-3 σ."""
    # The correction magnifies rounding errors at the corners, once per axis.
    return SpectralSampler(shape, 1.3 if len(shape) < 3 else 1.5, n_bands)
