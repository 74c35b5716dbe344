"""Fourier sampling of a Gaussian field (the paper's Algorithm 3)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated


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
