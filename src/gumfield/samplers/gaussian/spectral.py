"""Spectral sampling of a Matérn field (the paper's Algorithm 4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.gaussian.components import Request, SetUp, compiled, on_device
from gumfield.samplers.gaussian.matern import Covariance, metric
from gumfield.samplers.gaussian.nufft import WIDTH, GridWaves, WaveSum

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


def spectra(covariances: Sequence[Covariance], ndim: int) -> Spectrum:
    """The covariances, stacked for the spectral sampler."""
    columns = zip(*[(metric(each, ndim), each.nu, each.sigma) for each in covariances], strict=True)
    return Spectrum(*(np.array(column, np.float32) for column in columns))


def _require_memory(wave_sum: WaveSum, n_bands: int, request: Request) -> None:
    cells, taps = math.prod(wave_sum.torus), n_bands * WIDTH ** len(wave_sum.shape)
    request.require_memory(12 * (cells + taps), max(cells, taps), f" with n_bands={n_bands}")


def set_up(covariances: Sequence[Covariance], request: Request, n_bands: int) -> SetUp:
    """The sampler with the least oversampling that keeps the sum right to 1e-3 σ."""
    if request.periodic:
        raise ValueError("method='spectral' has no torus: use periodic=False, or method='fourier'")
    ndim = len(request.shape)
    # The correction magnifies rounding errors at the corners, once per axis.
    sampler = SpectralSampler(request.shape, 1.3 if ndim < 3 else 1.5, n_bands)
    _require_memory(sampler, n_bands, request)
    return SetUp(sampler, jax.tree.map(on_device, spectra(covariances, ndim)))


def sum_waves(
    cycles: np.ndarray, phases: np.ndarray, amplitudes: np.ndarray, mean: Any, request: Request
) -> Array:
    """The output for given waves, in cycles per step of the grid and at its first site."""
    # More oversampling than for a single sample, so that overlapping windows agree more closely.
    wave_sum = WaveSum(request.shape, 1.5)
    _require_memory(wave_sum, phases.shape[1], request)
    waves = GridWaves(_fixed_point(cycles), _fixed_point(phases), amplitudes)
    unused_key = np.zeros(2, np.uint32)
    return compiled(wave_sum, request.output, None)(unused_key, waves, mean)


def _fixed_point(cycles: np.ndarray) -> np.ndarray:
    return np.rint(cycles % 1 * 2**32).astype(np.uint64).astype(np.uint32)
