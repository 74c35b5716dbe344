"""Fourier sampling of a Gaussian field (the paper's Algorithm 3)."""

import math
from dataclasses import dataclass
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield._support.pytrees import is_traced
from gumfield.matern import MaternSum, PlainSum
from gumfield.messages import keyword
from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.gaussian import embedding, transform, wrapped
from gumfield.samplers.gaussian.components import Caution, FieldRequest, SetUp

# Under a very long correlation the covariance is near σ² everywhere, so its error is small even
# where the field is far too rough. The variogram's error shows that.
_TORUS_LEVEL = 0.5


def coloured_noise(words: Array, amplitude: Array) -> Array:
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

    @property
    def corner(self) -> tuple[int, ...]:
        return (0,) * len(self.shape)

    @property
    def cells(self) -> int:
        return math.prod(self.torus)

    def field(self, stream: philox.Stream, *parameters: Array) -> Array:
        """Colour white noise with the roots of the covariance's eigenvalues, and transform it."""
        (amplitude,) = parameters
        words = philox.draw_array(stream, (2, *amplitude.shape))
        spectrum = isolated(coloured_noise, words, amplitude)
        return lax.slice(transform.inverse(spectrum, self.torus), self.corner, self.shape)

    def in_core(self) -> tuple[str, tuple[np.ndarray, ...]]:
        return "fourier", ()


def set_up(covariances: tuple[MaternSum, ...], request: FieldRequest) -> SetUp:
    """Choose the torus, and find each covariance's amplitudes on it."""
    if request.padding is not None:
        return _on_given_torus(covariances, request, request.padding)
    if is_traced(covariances):
        return _with_traced_sigma(covariances, request)
    shape, periodic = request.shape, request.periodic
    sampler = FourierSampler(
        shape, shape if periodic else embedding.padded_torus(covariances, shape)
    )
    request.require_memory(sampler.cells, 2 * len(covariances) * sampler.cells)
    amplitudes, caution = _amplitudes(covariances, shape, sampler.torus, periodic)
    return SetUp(sampler, (amplitudes,), caution)


def _with_traced_sigma(covariances: tuple[MaternSum, ...], request: FieldRequest) -> SetUp:
    terms = [term for covariance in covariances for term in covariance.materns]
    unit = tuple(PlainSum((term._replace(sigma=1.0),)) for term in terms)
    if is_traced(unit):
        remedy = (
            f"Pass {keyword('padding', 0)} in place of {keyword('periodic', True)}."
            if request.periodic
            else f"Pass {keyword('padding')}, about (6 + 4.5√nu) / kappa or 4.1 × length sites "
            "for the longest correlation."
        )
        raise ValueError(f"A traced kappa, nu, length or angle needs a fixed torus. {remedy}")
    setup = set_up(unit, request)
    sigmas = jnp.array([term.sigma for term in terms], np.float32)
    amplitudes = sigmas.reshape(-1, *[1] * len(request.shape)) * setup.parameters[0]
    if len(terms) > len(covariances):
        ends = np.cumsum([len(covariance.materns) for covariance in covariances])[:-1]
        powers = [part.sum(axis=0) for part in jnp.split(amplitudes**2, ends)]
        amplitudes = jnp.sqrt(jnp.stack(powers) + 1e-30)
    return setup._replace(parameters=(amplitudes,))


def _on_given_torus(
    covariances: tuple[MaternSum, ...], request: FieldRequest, padding: tuple[int, ...]
) -> SetUp:
    if request.periodic:
        raise ValueError(
            f"give {keyword('periodic', True)} or {keyword('padding')}, not both; "
            f"{keyword('padding', 0)} also joins the borders"
        )
    shape = request.shape
    torus = tuple(
        1 if side == 1 else side + extra for side, extra in zip(shape, padding, strict=True)
    )
    sampler = FourierSampler(shape, torus)
    request.require_memory(sampler.cells, wrapped.bytes_needed(covariances, torus))
    text = None if is_traced(covariances) else wrapped.warning(covariances, shape, padding)
    return SetUp(
        sampler, (wrapped.amplitudes(covariances, torus),), (lambda: text) if text else None
    )


@lru_cache(maxsize=4)
def _amplitudes(
    covariances: tuple[MaternSum, ...],
    shape: tuple[int, ...],
    torus: tuple[int, ...],
    periodic: bool,
) -> tuple[np.ndarray, Caution | None]:
    amplitudes, error, variogram_error = {}, 0.0, 0.0
    for covariance in set(covariances):
        embedded = embedding.embed(covariance, shape, torus, periodic)
        amplitudes[covariance] = embedded.amplitude
        error = max(error, embedded.covariance_error)
        variogram_error = max(variogram_error, embedded.variogram_error)

    def caution() -> str:
        size = (
            f"The covariance is off by up to {error:.1%} of sigma², and the variogram by up to "
            f"{variogram_error:.0%} of its value."
        )
        if periodic:
            return (
                f"The correlation is too long for a torus of shape {shape}, so negative "
                f"eigenvalues were removed. {size} Use {keyword('padding', 0)} for a smooth tile, "
                f"or else {keyword('periodic', False)}, a larger grid or a shorter correlation."
            )
        return (
            f"The correlation is too long to pad shape {shape} for; padding stopped at {torus}. "
            f"{size} Use {keyword('method', 'spectral')}, with enough waves."
        )

    most_variogram_error = _TORUS_LEVEL if periodic else embedding.WARNING_LEVEL
    is_off = error > embedding.WARNING_LEVEL or variogram_error > most_variogram_error
    arrays = [amplitudes[covariance] for covariance in covariances]
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays), caution if is_off else None
