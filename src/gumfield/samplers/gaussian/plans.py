"""Set-up for the Gaussian samplers, done once per model and shape."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gumfield import _checks, _keys, _memory, embedding
from gumfield.covariance import Matern, metric
from gumfield.samplers import components, fourier, spectral
from gumfield.samplers.nufft import WIDTH, WaveSum

METHODS = ("fourier", "spectral")
DEFAULT_BANDS = 1500
_WARNING_LEVEL = 0.01
# Under a very long correlation the covariance is near σ² everywhere, so its error is small even
# where the field is far too rough. The variogram's error shows that.
_TORUS_LEVEL = 0.5
_REMEDY = "Ask for fewer sites or samples, or read a large field in windows with DGUM.realize."


class CovarianceWarning(UserWarning):
    """The sampled covariance differs noticeably from the one asked for."""


class Plan(NamedTuple):
    draw: Callable[[Any, Any, Array], Array]
    parameters: Any
    mean: Array
    warning: str | None


def sample(
    key: _keys.Key,
    covariances: tuple[Matern, ...],
    mean: tuple[float, ...],
    output: components.Output,
    shape: Sequence[int] | int,
    method: str,
    periodic: bool,
    n_bands: int,
    n_samples: int | None,
) -> Array:
    """Check a request and draw it. ``covariances`` holds one per component, or one for all."""
    key_array = _keys.as_array(key)
    plan = _plan(
        covariances,
        mean,
        output,
        _checks.shape(shape),
        _checks.choice("method", method, METHODS),
        _checks.flag("periodic", periodic),
        _checks.whole_number("n_bands", n_bands, 1),
        _checks.n_samples(n_samples),
    )
    if plan.warning:
        warnings.warn(plan.warning, CovarianceWarning, stacklevel=3)
    return plan.draw(key_array, plan.parameters, plan.mean)


def spectra(covariances: Sequence[Matern], ndim: int) -> spectral.Spectrum:
    """The covariances, stacked for the spectral sampler."""
    columns = zip(*[(metric(each, ndim), each.nu, each.sigma) for each in covariances], strict=True)
    return spectral.Spectrum(*(np.array(column, np.float32) for column in columns))


def require_wave_memory(wave_sum: WaveSum, n_bands: int, result_bytes: int, request: str) -> None:
    """Refuse a spectral request that cannot fit."""
    cells, taps = math.prod(wave_sum.torus), n_bands * WIDTH ** len(wave_sum.shape)
    needed = result_bytes + 9 * math.prod(wave_sum.shape) + 12 * cells + 12 * taps
    _memory.require(needed, max(cells, taps), f"{request} with n_bands={n_bands}", _REMEDY)


# Few plans are kept, because each holds a spectrum of the grid's size.
@lru_cache(maxsize=8)
def _plan(
    covariances: tuple[Matern, ...],
    mean: tuple[float, ...],
    output: components.Output,
    shape: tuple[int, ...],
    method: str,
    periodic: bool,
    n_bands: int,
    n_samples: int | None,
) -> Plan:
    request = f"shape {shape}" + (f" with n_samples={n_samples}" if n_samples else "")
    sites = math.prod(shape)
    result_bytes = sites * (n_samples or 1) * (1 if output == "labels" else 4 * len(mean))
    sampler: components.FieldSampler
    parameters: Any
    if method == "spectral":
        if periodic:
            raise ValueError(
                "method='spectral' has no torus: use periodic=False, or method='fourier'"
            )
        sampler = spectral.sampler(shape, n_bands)
        require_wave_memory(sampler, n_bands, result_bytes, request)
        parameters, warning = jax.tree.map(_on_device, spectra(covariances, len(shape))), None
    else:
        torus = shape if periodic else embedding.padded_torus(covariances, shape)
        cells = math.prod(torus)
        needed = result_bytes + 9 * sites + (12 + 2 * len(covariances)) * cells
        _memory.require(needed, cells, request, _REMEDY)
        sampler = fourier.FourierSampler(shape, torus)
        parameters, warning = _amplitudes(covariances, shape, torus, periodic)
    draw = components.compiled(sampler, output, len(mean), n_samples)
    return Plan(draw, parameters, _on_device(np.array(mean, np.float32)), warning)


@lru_cache(maxsize=4)
def _amplitudes(
    covariances: tuple[Matern, ...], shape: tuple[int, ...], torus: tuple[int, ...], periodic: bool
) -> tuple[Array, str | None]:
    amplitudes, error, variogram_error = {}, 0.0, 0.0
    for covariance in set(covariances):
        embedded = embedding.embed(covariance, shape, torus, periodic)
        amplitudes[covariance] = fourier.amplitude(embedded.eigenvalues, torus)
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
    return _on_device(np.stack([amplitudes[each] for each in covariances])), warning


def _on_device(array: np.ndarray) -> Array:
    # A plan outlives the trace that it may have been made in, so it must hold no tracer.
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)
