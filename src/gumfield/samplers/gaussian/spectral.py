"""Spectral sampling (the paper's Algorithm 4): draw waves, and sum them.

Each term of a covariance has waves of its own. ``waves.py`` draws them, and ``nufft.py`` sums them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield import matern
from gumfield._support.pytrees import is_traced
from gumfield.matern import MaternSum
from gumfield.messages import keyword
from gumfield.samplers import native, philox
from gumfield.samplers.gaussian import components, waves
from gumfield.samplers.gaussian.components import Caution, FieldRequest, SetUp
from gumfield.samplers.gaussian.nufft import WaveSum

# The paper's own setting (κ = 0.1, ν = 1, 1,500 waves) has a spread of 14%. A warning comes from
# well above that, and names the waves that bring the spread to below it.
_MOST_SPREAD = 0.25
_CURED_SPREAD = 0.1


class WaveLaws(NamedTuple):
    """Covariances as the sampler needs them, with axes over them and over their terms."""

    amplitudes: Array | np.ndarray
    metrics: Array | np.ndarray
    nus: Array | np.ndarray


@dataclass(frozen=True)
class SpectralSampler(WaveSum):
    """Draws the waves, and sums them on a grid."""

    #: Whether derivatives in the covariance may be taken.
    differentiable: bool = False

    def field(self, stream: philox.Stream, *parameters: Any) -> Array:
        amplitudes, metrics, nus = parameters
        drawn = waves.draw(stream, metrics, nus, self.n_waves // len(nus), self.differentiable)
        steps = _fraction(drawn.coarse) + _fraction(drawn.fine)
        drift = drawn.coarse - lax.stop_gradient(drawn.coarse) if self.differentiable else None
        return super().field(stream, amplitudes, steps, drawn.phases, drift)

    def in_core(self) -> tuple[str, tuple[np.ndarray, ...]]:
        return "spectral", super().in_core()[1]


def _fraction(cycles: Array) -> Array:
    """All of a frequency that shows at whole-number sites, in 2⁻³² of a cycle."""
    signed = ((cycles - jnp.round(cycles)) * 2.0**32).astype(jnp.int32)
    return lax.bitcast_convert_type(signed, jnp.uint32)


def set_up(covariances: Sequence[MaternSum], request: FieldRequest) -> SetUp:
    """The sampler with the least oversampling that keeps the sum right to 1e-3 σ."""
    if request.periodic or request.padding is not None:
        spare = keyword("periodic", True) if request.periodic else keyword("padding")
        raise ValueError(
            f"{keyword('method', 'spectral')} has no torus: leave {spare} out, or use "
            f"{keyword('method', 'fourier')}"
        )
    assert request.n_bands is not None
    terms = [term for covariance in covariances for term in covariance.materns]
    traced = is_traced([(term.kappa, term.nu, term.angle) for term in terms])
    ndim, n_terms = len(request.shape), max(len(covariance.materns) for covariance in covariances)
    # The correction magnifies rounding errors at the corners, once per axis.
    oversampling = 1.3 if ndim < 3 else 1.5
    sampler = SpectralSampler(request.shape, oversampling, n_terms * request.n_bands, traced)
    sampler.require_memory(request)
    laws = tuple(wave_laws(covariances, ndim, request.n_bands))
    # The weave of a lone term does not depend on its σ.
    if traced or (n_terms > 1 and is_traced(covariances)):
        return SetUp(sampler, laws)
    steps = [float(side > 1) for side in request.shape]
    return SetUp(sampler, laws, weave_caution(covariances, steps, request.n_bands))


def wave_laws(covariances: Sequence[MaternSum], ndim: int, n_bands: int) -> WaveLaws:
    xp: Any = jnp if is_traced(covariances) else np
    metrics, nus, sigmas = (xp.array(x, np.float32) for x in matern.stacked(covariances, ndim))
    return WaveLaws(sigmas * np.float32(math.sqrt(2 / n_bands)), metrics, nus)


# Realisations: the waves are drawn once, kept on the host, and summed in any window.


def draw_waves(
    key: Array | np.ndarray, sample: int, laws: WaveLaws, n_bands: int
) -> Sequence[np.ndarray]:
    """The fields of ``waves.Waves`` behind one sample, for laws with one entry per component."""
    operands = philox.key_words(key), np.array(sample, np.uint32), laws.metrics, laws.nus
    in_jax = partial(_draw_waves_in_jax, n_bands=n_bands)
    if not native.serves(key):
        return jax.device_get(in_jax(*operands))
    n_components, n_terms, _, ndim = laws.metrics.shape
    per_wave = n_components, n_terms * n_bands
    results = [((*per_wave, ndim), np.float32)] * 2 + [(per_wave, np.uint32)]
    return native.Kernel("waves", results, in_jax).on_host(*operands)


@partial(jax.jit, static_argnames="n_bands")
def _draw_waves_in_jax(
    key_words: Array, sample: Array, metrics: Array, nus: Array, n_bands: int
) -> waves.Waves:
    def of_component(index: Array) -> waves.Waves:
        stream = philox.Stream(philox.round_keys(key_words), sample, index)
        return waves.draw(stream, metrics[index], nus[index], n_bands)

    return lax.map(of_component, jnp.arange(len(nus), dtype=jnp.uint32))


def sum_waves(
    cycles: np.ndarray,
    phases: np.ndarray,
    amplitudes: np.ndarray,
    levels: np.ndarray,
    shape: tuple[int, ...],
    output: components.Output,
) -> Array:
    """The output for given waves, in cycles per step of the grid and at its first site."""
    # More oversampling than for a single sample, so that overlapping windows agree more closely.
    wave_sum = WaveSum(shape, 1.5, phases.shape[1])
    wave_sum.require_memory(FieldRequest(shape, output, "spectral"))
    unused_key, unused_sample = np.zeros(2, np.uint32), np.zeros((), np.uint32)
    parameters = amplitudes, _fixed_point(cycles), _fixed_point(phases)
    return components.program(wave_sum, output, None)(unused_key, unused_sample, levels, parameters)


def _fixed_point(cycles: np.ndarray) -> np.ndarray:
    return np.rint(cycles % 1 * 2**32).astype(np.uint64).astype(np.uint32)


# Whether a sum has enough waves to look like its covariance. One field's variogram at a step h is
# the mean of 1 − cos(η · h) over its waves. Under a long or rough covariance, a few short waves
# make up most of that mean. They show as a weave, and each field has a roughness of its own.


def weave_caution(
    covariances: Sequence[MaternSum], steps: Sequence[float], n_bands: int
) -> Caution | None:
    """What to say about a grid with these steps per axis. A step of 0 stands for no neighbour."""
    spreads = [x for covariance in covariances for x in variogram_spreads(covariance, steps)]
    worst = max(spreads, default=0.0)
    if worst <= _MOST_SPREAD * math.sqrt(n_bands):
        return None
    needed = (worst / _CURED_SPREAD) ** 2
    unit = 10 ** max(0, int(math.log10(needed)) - 1)
    return lambda: (
        f"{n_bands:,} waves are too few for this covariance, and may show as a weave: the "
        f"variogram between neighbouring sites varies by {worst / math.sqrt(n_bands):.0%} from "
        f"field to field. {keyword('n_bands', math.ceil(needed / unit) * unit)} brings that to "
        f"{_CURED_SPREAD:.0%}; Fourier sampling has no such limit."
    )


def variogram_spreads(covariance: MaternSum, steps: Sequence[float]) -> Iterator[float]:
    """Along each axis, the relative standard deviation of the variogram of one wave per term."""
    weights, terms = zip(*matern.weighted(covariance), strict=True)
    lengths = [np.linalg.norm(matern.metric(term, len(steps)), axis=0) * steps for term in terms]
    for along_axis in set(filter(any, zip(*lengths, strict=True))):
        moments = map(_variogram_moments, along_axis, [term.nu for term in terms])
        means, variances = np.transpose(list(moments))
        yield math.sqrt(np.square(weights) @ variances) / (means @ weights)


def _variogram_moments(step: float, nu: float) -> tuple[float, float]:
    """The mean and the variance of one wave's variogram, at a scaled distance."""
    widths, weights = matern.nodes(np.float64(nu), np.float64(step))
    # Given G, these are the first two moments of 1 − cos, in forms that do not cancel.
    first = -np.expm1(-(step**2) / (4 * widths))
    second = first**2 * (2 + (2 - first) ** 2) / 2
    return weights @ first, weights @ second - (weights @ first) ** 2
