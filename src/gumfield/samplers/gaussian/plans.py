"""Set-up for the Gaussian samplers, done once per model and shape."""

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gumfield._support import checks, keys
from gumfield.samplers.gaussian import components, fourier, spectral
from gumfield.samplers.gaussian.matern import Covariance

METHODS = ("fourier", "spectral")
DEFAULT_BANDS = 1500


class CovarianceWarning(UserWarning):
    """The sampled covariance differs noticeably from the one asked for."""


class Plan(NamedTuple):
    draw: Callable[[Any, Any, Array], Array]
    parameters: Any
    mean: Array
    warning: str | None


def sample(
    key: keys.Key,
    covariances: tuple[Covariance, ...],
    mean: tuple[float, ...],
    output: components.Output,
    shape: Sequence[int] | int,
    method: str,
    periodic: bool,
    n_bands: int,
    n_samples: int | None,
) -> Array:
    """Check a request and draw it. ``covariances`` holds one per component, or one for all."""
    key_array = keys.as_array(key)
    plan = _plan(
        covariances,
        mean,
        output,
        checks.shape(shape),
        checks.choice("method", method, METHODS),
        checks.flag("periodic", periodic),
        checks.whole_number("n_bands", n_bands, 1),
        checks.n_samples(n_samples),
    )
    if plan.warning:
        warnings.warn(plan.warning, CovarianceWarning, stacklevel=3)
    return plan.draw(key_array, plan.parameters, plan.mean)


# Few plans are kept, because each holds a spectrum of the grid's size.
@lru_cache(maxsize=8)
def _plan(
    covariances: tuple[Covariance, ...],
    mean: tuple[float, ...],
    output: components.Output,
    shape: tuple[int, ...],
    method: str,
    periodic: bool,
    n_bands: int,
    n_samples: int | None,
) -> Plan:
    request = components.Request(shape, periodic, n_samples, output)
    setup = (
        spectral.set_up(covariances, request, n_bands)
        if method == "spectral"
        else fourier.set_up(covariances, request)
    )
    draw = components.compiled(setup.sampler, output, n_samples)
    on_device = components.on_device(np.array(mean, np.float32))
    return Plan(draw, setup.parameters, on_device, setup.warning)
