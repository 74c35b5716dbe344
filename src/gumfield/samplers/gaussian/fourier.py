"""Fourier sampling of a Gaussian field (the paper's Algorithm 3)."""

import math
from dataclasses import dataclass
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield._support.pytrees import is_traced
from gumfield.matern import MaternSum, PlainSum
from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.gaussian import embedding, wrapped
from gumfield.samplers.gaussian.programs import Request, SetUp, on_device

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

    def spectrum(self, stream: philox.Stream, amplitude: Array) -> tuple[Array, Array]:
        words = philox.draw_array(stream, (2, *amplitude.shape))
        return isolated(coloured_noise, words, amplitude), words

    def half(self, spectrum: Array) -> Array:
        return spectrum

    def corrected(self, block: Array) -> Array:
        return block


def set_up(covariances: tuple[MaternSum, ...], request: Request) -> SetUp:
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
    return SetUp(sampler, *_amplitudes(covariances, shape, sampler.torus, periodic))


def _with_traced_sigma(covariances: tuple[MaternSum, ...], request: Request) -> SetUp:
    terms = [term for each in covariances for term in each.materns]
    unit = tuple(PlainSum((term._replace(sigma=1.0),)) for term in terms)
    if is_traced(unit):
        remedy = (
            "Pass padding=0 in place of periodic=True."
            if request.periodic
            else "Pass padding=, about (6 + 4.5√nu) / kappa or 4.1 × length sites for the "
            "longest correlation."
        )
        raise ValueError(f"A traced kappa, nu, length or angle needs a fixed torus. {remedy}")
    setup = set_up(unit, request)
    sigmas = jnp.array([term.sigma for term in terms], np.float32)
    amplitudes = setup.parameters * sigmas.reshape(-1, *[1] * len(request.shape))
    if len(terms) > len(covariances):
        ends = np.cumsum([len(each.materns) for each in covariances])[:-1]
        powers = [part.sum(axis=0) for part in jnp.split(amplitudes**2, ends)]
        amplitudes = jnp.sqrt(jnp.stack(powers) + 1e-30)
    return setup._replace(parameters=amplitudes)


def _on_given_torus(
    covariances: tuple[MaternSum, ...], request: Request, padding: tuple[int, ...]
) -> SetUp:
    if request.periodic:
        raise ValueError(
            "give periodic=True or padding, not both; padding=0 also joins the borders"
        )
    shape = request.shape
    torus = tuple(
        1 if side == 1 else side + extra for side, extra in zip(shape, padding, strict=True)
    )
    sampler = FourierSampler(shape, torus)
    request.require_memory(sampler.cells, wrapped.bytes_needed(covariances, torus))
    warning = None if is_traced(covariances) else wrapped.warning(covariances, shape, padding)
    return SetUp(sampler, wrapped.amplitudes(covariances, torus), warning)


@lru_cache(maxsize=4)
def _amplitudes(
    covariances: tuple[MaternSum, ...],
    shape: tuple[int, ...],
    torus: tuple[int, ...],
    periodic: bool,
) -> tuple[Array, str | None]:
    amplitudes, error, variogram_error = {}, 0.0, 0.0
    for covariance in set(covariances):
        embedded = embedding.embed(covariance, shape, torus, periodic)
        amplitudes[covariance] = embedding.amplitude(embedded.eigenvalues, torus)
        error = max(error, embedded.covariance_error)
        variogram_error = max(variogram_error, embedded.variogram_error)
    warning = None
    if error > embedding.WARNING_LEVEL or variogram_error > (
        _TORUS_LEVEL if periodic else embedding.WARNING_LEVEL
    ):
        size = (
            f"The covariance is off by up to {error:.1%} of sigma², and the variogram by up to "
            f"{variogram_error:.0%} of its value."
        )
        warning = (
            f"The correlation is too long for a torus of shape {shape}, so negative eigenvalues "
            f"were removed. {size} Use padding=0 (--tileable) for a smooth tile, or else "
            "periodic=False, a larger grid or a shorter correlation."
            if periodic
            else f"The correlation is too long to pad shape {shape} for; padding stopped at "
            f"{torus}. {size} Use method='spectral', with enough waves."
        )
    return on_device(np.stack([amplitudes[each] for each in covariances])), warning
