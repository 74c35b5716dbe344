"""Spectral sampling (the paper's Algorithm 4). Each term of a covariance has waves of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield._support.pytrees import is_traced
from gumfield.matern import MaternSum, stacked
from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.gaussian import weave
from gumfield.samplers.gaussian.nufft import GridWaves, WaveSum
from gumfield.samplers.gaussian.programs import Request, SetUp, compiled, on_device

# A tiny ν gives frequencies that overflow. Past 1e9 κ they are white noise at any resolution, so
# they are kept at that size rather than dropped.
_MAX_LOG_SQUARE = 2 * math.log(1e9)


class Spectrum(NamedTuple):
    """A covariance as the sampler needs it, with a first axis over its terms."""

    metric: Array | np.ndarray  # Takes an offset in sites to an offset in correlation lengths.
    nu: Array | np.ndarray
    sigma: Array | np.ndarray


class Waves(NamedTuple):
    """Plane waves. The frequency, in cycles per site, is ``coarse + fine``."""

    coarse: Array  # (n_waves, ndim)
    fine: Array
    phases: Array  # In 2⁻³² of a cycle.
    amplitude: Array  # One per term.


def draw_waves(stream: philox.Stream, spectrum: Spectrum, n_bands: int) -> Waves:
    """Draw frequencies from the Matérn spectral density, with uniform phases.

    Algorithm 4 divides a normal vector by the root of a Gamma variable: a Student vector with 2ν
    degrees of freedom. The same law needs no rejection loop. In the plane its squared length is
    ``U^(-1/ν) - 1``. One coordinate of that is the law on a line, and a third coordinate, given
    the first two, is a scaled Student variable with two more degrees of freedom.
    """
    n_terms, _, ndim = spectrum.metric.shape
    words = philox.draw_array(stream, (8, n_terms * n_bands))
    metric, nu = (part if n_terms == 1 else jnp.repeat(part, n_bands, 0) for part in spectrum[:2])

    def planar(radius_word: Array, angle_word: Array, nu: Array | np.ndarray) -> list[Array]:
        log_square = jnp.minimum(-philox.log_uniform(radius_word) / nu, _MAX_LOG_SQUARE)
        radius = jnp.sqrt(jnp.expm1(log_square))
        return [radius * part for part in philox.unit_circle(angle_word)]

    unit = planar(words[0], words[1], nu)[:ndim]
    if ndim == 3:
        scale = jnp.sqrt(1 + unit[0] ** 2 + unit[1] ** 2)
        unit.append(scale * planar(words[2], words[3], nu + 1)[0])
    # Not a matrix product, which a GPU would round to fewer bits.
    terms = [part[:, None] * metric[:, axis] for axis, part in enumerate(unit)]
    coarse = sum(terms[1:], terms[0]) / (2 * math.pi)
    # Only a frequency's fraction shows on a grid, and a large float32 has none: refill it.
    fine = philox.uniform(words[4 : 4 + ndim].T) * jnp.minimum(jnp.abs(coarse) * 2.0**-23, 1)
    return Waves(
        coarse,
        lax.stop_gradient(fine),
        words[7],
        jnp.asarray(spectrum.sigma * math.sqrt(2 / n_bands)),
    )


def on_grid(waves: Waves) -> GridWaves:
    """The same waves, seen at whole-number sites."""

    def fraction(cycles: Array) -> Array:
        signed = ((cycles - jnp.round(cycles)) * 2.0**32).astype(jnp.int32)
        return lax.bitcast_convert_type(signed, jnp.uint32)

    return GridWaves(fraction(waves.coarse) + fraction(waves.fine), waves.phases, waves.amplitude)


@dataclass(frozen=True)
class SpectralSampler(WaveSum):
    """Draws the waves, and sums them on a grid."""

    #: Whether derivatives in the covariance may be taken.
    differentiable: bool = False

    def spectrum(self, stream: philox.Stream, parameters: Any) -> tuple[Array, None]:
        # Isolated, or XLA would round the frequencies anew for each of their uses.
        n_bands = self.n_waves // len(parameters.nu)
        waves = isolated(partial(draw_waves, n_bands=n_bands), stream, parameters)
        drift = waves.coarse - lax.stop_gradient(waves.coarse) if self.differentiable else None
        return super().spectrum(stream, on_grid(waves)._replace(drift=drift))


def spectra(covariances: Sequence[MaternSum], ndim: int) -> Spectrum:
    """The covariances, stacked for the spectral sampler."""
    xp: Any = jnp if is_traced(covariances) else np
    return Spectrum(*(xp.array(column, np.float32) for column in stacked(covariances, ndim)))


def set_up(covariances: Sequence[MaternSum], request: Request) -> SetUp:
    """The sampler with the least oversampling that keeps the sum right to 1e-3 σ."""
    if request.periodic or request.padding is not None:
        remedy = "use periodic=False" if request.periodic else "leave padding out"
        raise ValueError(f"method='spectral' has no torus: {remedy}, or use method='fourier'")
    assert request.n_bands is not None
    ndim, n_terms = len(request.shape), max(len(each.materns) for each in covariances)
    traced = is_traced([(t.kappa, t.nu, t.angle) for each in covariances for t in each.materns])
    # The correction magnifies rounding errors at the corners, once per axis.
    oversampling = 1.3 if ndim < 3 else 1.5
    sampler = SpectralSampler(request.shape, oversampling, n_terms * request.n_bands, traced)
    sampler.require_memory(request)
    parameters = jax.tree.map(on_device, spectra(covariances, ndim))
    # The weave of a lone term does not depend on its σ.
    if traced or (n_terms > 1 and is_traced(covariances)):
        return SetUp(sampler, parameters)
    steps = [float(side > 1) for side in request.shape]
    return SetUp(sampler, parameters, weave.warning(covariances, steps, request.n_bands))


def sum_waves(
    cycles: np.ndarray, phases: np.ndarray, amplitudes: np.ndarray, mean: Any, request: Request
) -> Array:
    """The output for given waves, in cycles per step of the grid and at its first site."""
    # More oversampling than for a single sample, so that overlapping windows agree more closely.
    wave_sum = WaveSum(request.shape, 1.5, phases.shape[1])
    wave_sum.require_memory(request)
    waves = GridWaves(_fixed_point(cycles), _fixed_point(phases), amplitudes)
    unused_key = np.zeros(2, np.uint32)
    return compiled(wave_sum, request.output, None)(unused_key, waves, mean)


def _fixed_point(cycles: np.ndarray) -> np.ndarray:
    return np.rint(cycles % 1 * 2**32).astype(np.uint64).astype(np.uint32)
