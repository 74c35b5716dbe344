"""The entry to the Gaussian samplers. Their set-up is done once per model and request."""

import math
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gumfield._support import checks, keys
from gumfield._support.pytrees import is_traced
from gumfield.errors import CovarianceWarning
from gumfield.matern import MaternSum, PlainSum
from gumfield.samplers.gaussian import fourier, programs, spectral, staging
from gumfield.samplers.gaussian.components import FieldSampler, Output, Steps
from gumfield.samplers.gaussian.programs import Finish, Request

METHODS = {"fourier": fourier.set_up, "spectral": spectral.set_up}
DEFAULT_BANDS = 1500


class Field(NamedTuple):
    """A latent field, in a form that is quick to look up."""

    covariances: tuple[PlainSum, ...]
    levels: tuple[float, ...]
    traced: bool


class Plan(NamedTuple):
    sampler: FieldSampler
    draw: programs.Program
    parameters: Any
    levels: Array
    warning: str | None


def request(
    shape: Sequence[int] | int,
    method: str,
    periodic: bool,
    padding: Sequence[int] | int | None,
    n_bands: int,
    n_samples: int | None,
    output: Output,
) -> Request:
    """The checked arguments of a model's ``sample``."""
    sides = checks.shape(shape)
    method, n_bands = (
        checks.choice("method", method, METHODS),
        checks.whole_number("n_bands", n_bands, 1),
    )
    return Request(
        sides,
        output,
        method,
        checks.n_samples(n_samples),
        checks.flag("periodic", periodic),
        checks.padding(padding, len(sides)),
        n_bands if method == "spectral" else None,
    )


def field(covariances: Sequence[MaternSum], levels: tuple[float, ...]) -> Field:
    """``covariances`` holds one per component, or one for all."""
    plain = tuple(PlainSum(each.materns) for each in covariances)
    return Field(plain, levels, is_traced((plain, levels)))


def sample(key: keys.Key, field: Field, request: Request, levels: Any = None) -> Array:
    """Draw what is requested. ``levels`` that vary in space replace the field's own."""
    key_array = keys.as_array(key)
    if levels is not None:
        request = request._replace(other_bytes=8 * levels.size)  # On the host and on the device.
    plan = _announced_plan(field, request)
    if levels is None:
        return plan.draw(key_array, plan.parameters, plan.levels)
    # Constant levels share the program of the field's own.
    levels = levels.reshape(-1) if levels.size == len(levels) else levels
    return plan.draw(key_array, plan.parameters, programs.on_device(levels))


def sample_on_host(
    key: keys.Key, field: Field, request: Request, finish: Finish, bytes_each: int
) -> Array:
    """Draw the maps that ``finish`` makes of each output, with this much working memory."""
    key_array, count, n_sites = keys.as_array(key), request.n_samples or 1, math.prod(request.shape)
    other_bytes = min(count, staging.thread_count(n_sites)) * bytes_each + count * n_sites
    plan = _announced_plan(field, request._replace(n_samples=None, other_bytes=other_bytes))
    steps, given = Steps(plan.sampler, request.output), (plan.parameters, plan.levels)
    return programs.finished_on_host(steps, request.n_samples, finish, key_array, *given)


def _announced_plan(field: Field, request: Request) -> Plan:
    plan = (_plan if field.traced else _stored_plan)(field, request)
    if plan.warning:
        warnings.warn(plan.warning, CovarianceWarning, stacklevel=4)
    return plan


def _plan(field: Field, request: Request) -> Plan:
    setup = METHODS[request.method](field.covariances, request)
    draw = programs.compiled(setup.sampler, request.output, request.n_samples)
    levels = jnp.array(field.levels, jnp.float32) if field.traced else _stored_levels(field.levels)
    return Plan(setup.sampler, draw, setup.parameters, levels, setup.warning)


# Few plans are kept, because each holds a spectrum of the grid's size.
_stored_plan = lru_cache(maxsize=8)(_plan)
_stored_levels = lru_cache(maxsize=8)(programs.on_device)
