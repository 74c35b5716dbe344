"""Fourier sampling of a Gaussian field (the paper's Algorithm 3)."""

import math
from dataclasses import dataclass
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.gaussian import embedding
from gumfield.samplers.gaussian.components import Request, SetUp, on_device
from gumfield.samplers.gaussian.matern import Covariance

_WARNING_LEVEL = 0.01
# Under a very long correlation the covariance is near σ² everywhere, so its error is small even
# where the field is far too rough. The variogram's error shows that.
_TORUS_LEVEL = 0.5


def amplitude(eigenvalues: np.ndarray, torus: tuple[int, ...]) -> np.ndarray:
    """What multiplies the noise, from the circulant covariance's eigenvalues on the half spectrum.

    The inverse real FFT counts each column twice, as itself and as its conjugate. The first
    column, and the last one of an even side, count once and lose their imaginary part, so they
    need twice the power.
    """
    power = eigenvalues * (math.prod(torus) / 2)
    power[..., 0] *= 2
    if torus[-1] % 2 == 0:
        power[..., -1] *= 2
    return np.sqrt(power, out=power).astype(np.float32)


def _coloured_noise(words: Array, amplitude: Array) -> Array:
    # Box and Muller's transform gives the real and the imaginary part at once.
    radius_word, angle_word = words
    radius = amplitude * jnp.sqrt(-2 * philox.log_uniform(radius_word))
    cosine, sine = philox.unit_circle(angle_word)
    return lax.complex(radius * cosine, radius * sine)


@dataclass(frozen=True)
class FourierSampler:
    """Draws a field on ``torus`` and keeps its corner of size ``shape``."""

    shape: tuple[int, ...]
    torus: tuple[int, ...]

    def spectrum(self, stream: philox.Stream, amplitude: Array) -> Array:
        words = philox.draw_array(stream, (2, *amplitude.shape))
        return isolated(_coloured_noise, words, amplitude)

    def field(self, spectrum: Array) -> Array:
        return lax.fft(spectrum, lax.FftType.IRFFT, self.torus)[tuple(map(slice, self.shape))]


def set_up(covariances: tuple[Covariance, ...], request: Request) -> SetUp:
    """Choose the torus, and find each covariance's amplitudes on it."""
    shape, periodic = request.shape, request.periodic
    torus = shape if periodic else embedding.padded_torus(covariances, shape)
    cells = math.prod(torus)
    request.require_memory((12 + 2 * len(covariances)) * cells, cells)
    return SetUp(FourierSampler(shape, torus), *_amplitudes(covariances, shape, torus, periodic))


@lru_cache(maxsize=4)
def _amplitudes(
    covariances: tuple[Covariance, ...],
    shape: tuple[int, ...],
    torus: tuple[int, ...],
    periodic: bool,
) -> tuple[Array, str | None]:
    amplitudes, error, variogram_error = {}, 0.0, 0.0
    for covariance in set(covariances):
        embedded = embedding.embed(covariance, shape, torus, periodic)
        amplitudes[covariance] = amplitude(embedded.eigenvalues, torus)
        error = max(error, embedded.covariance_error)
        variogram_error = max(variogram_error, embedded.variogram_error)
    warning = None
    if error > _WARNING_LEVEL or variogram_error > (_TORUS_LEVEL if periodic else _WARNING_LEVEL):
        size = (
            f"The covariance is off by up to {error:.1%} of sigma², and the variogram by up to "
            f"{variogram_error:.0%} of its value."
        )
        warning = (
            f"The correlation is too long for a torus of shape {shape}, so negative eigenvalues "
            f"were removed. {size} Use periodic=False, a larger grid or a larger kappa."
            if periodic
            else f"The correlation is too long to pad shape {shape} for; padding stopped at "
            f"{torus}. {size} Use method='spectral', which needs no padding."
        )
    return on_device(np.stack([amplitudes[each] for each in covariances])), warning
