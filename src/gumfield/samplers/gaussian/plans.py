"""The entry to the Gaussian samplers. Their set-up is done once per model and request."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield._support import checks, keys, memory
from gumfield._support.pytrees import is_traced
from gumfield.errors import CovarianceWarning
from gumfield.matern import MaternSum, PlainSum
from gumfield.samplers import batches, philox, threads
from gumfield.samplers.gaussian import components, fourier, spectral
from gumfield.samplers.gaussian.components import FieldRequest, Output, Parameters

METHODS = {"fourier": fourier.set_up, "spectral": spectral.set_up}
DEFAULT_BANDS = 1500
#: Takes a sample's output and its number to a uint8 map, on the host.
Finish = Callable[[np.ndarray, int], np.ndarray]
_FIRST_SAMPLE = np.zeros((), np.uint32)
# Maps are finished on the host side by side while they have no more sites than this in all. That
# bounds their working memory to a few gigabytes.
_SITES_AT_ONCE = 2**25


class LatentFields(NamedTuple):
    """A model's Gaussian fields, in a form that is quick to look up."""

    covariances: tuple[PlainSum, ...]
    levels: tuple[float, ...]
    traced: bool


class SamplingPlan(NamedTuple):
    """All that a model and a request fix, so that a call needs only a key."""

    program: components.Program
    parameters: Parameters
    levels: Array | np.ndarray
    caution: components.Caution | None


def request(
    shape: Sequence[int] | int,
    method: str,
    periodic: bool,
    padding: Sequence[int] | int | None,
    n_bands: int,
    n_samples: int | None,
    output: Output,
) -> FieldRequest:
    """The checked arguments of a model's ``sample``."""
    sides = checks.shape(shape)
    method, n_bands = (
        checks.choice("method", method, METHODS),
        checks.whole_number("n_bands", n_bands, 1),
    )
    return FieldRequest(
        sides,
        output,
        method,
        checks.n_samples(n_samples),
        checks.flag("periodic", periodic),
        checks.padding(padding, len(sides)),
        n_bands if method == "spectral" else None,
    )


def field(covariances: Sequence[MaternSum], levels: tuple[float, ...]) -> LatentFields:
    """``covariances`` holds one per component, or one for all."""
    plain = tuple(PlainSum(covariance.materns) for covariance in covariances)
    return LatentFields(plain, levels, is_traced((plain, levels)))


def sample(
    key: keys.Key,
    fields: LatentFields,
    request: FieldRequest,
    levels: Array | np.ndarray | None = None,
) -> Array:
    """Draw what is requested. ``levels`` that vary in space replace the fields' own."""
    key_words = philox.key_words(keys.as_array(key))
    if levels is None:
        plan = _announced_plan(fields, request)
        return plan.program(key_words, _FIRST_SAMPLE, plan.levels, plan.parameters)
    # They are held on the host and on the device.
    plan = _announced_plan(fields, request._replace(other_bytes=8 * levels.size))
    # Constant levels share what is compiled for the fields' own.
    levels = levels.reshape(-1) if levels.size == len(levels) else levels
    levels = levels.astype(np.float32, copy=False)
    return plan.program(key_words, _FIRST_SAMPLE, levels, plan.parameters)


def sample_on_host(
    key: keys.Key, fields: LatentFields, request: FieldRequest, finish: Finish, bytes_each: int
) -> Array:
    """Draw the maps that ``finish`` makes of each output, with this much working memory.

    Only a few outputs are held at a time.
    """
    key_words = philox.key_words(keys.as_array(key))
    count, n_sites = request.n_samples or 1, math.prod(request.shape)
    asked = memory.described(request.shape, request.n_samples)
    memory.require(count * n_sites, 0, asked, "Ask for fewer sites or samples.")
    n_threads = min(count, threads.cores(), max(1, _SITES_AT_ONCE // n_sites))
    size = batches.chunk_size(-(-count // n_threads), n_sites * request.output.n_components)
    other_bytes = n_threads * bytes_each + count * n_sites
    plan = _announced_plan(fields, request._replace(n_samples=size, other_bytes=other_bytes))

    def finish_all(outputs: Any, samples: Any) -> np.ndarray:
        return np.array(list(map(finish, np.asarray(outputs), np.asarray(samples).tolist())))

    def draw(key_words: Any, samples: Any) -> Array:
        return plan.program(key_words, samples[0, ...], plan.levels, plan.parameters)

    def finish_traced(key_words: Array, samples: Array) -> Array:
        layout = jax.ShapeDtypeStruct((size, *request.shape), np.uint8)
        outputs = lax.stop_gradient(draw(key_words, samples))
        return jax.pure_callback(finish_all, layout, outputs, samples, vmap_method="sequential")

    if fields.traced or is_traced(key_words):
        maps = batches.in_one_program(finish_traced, count, size, jnp.asarray(key_words))
        return maps if request.n_samples else maps[0]
    on_host = np.empty((count, *request.shape), np.uint8)

    def finish_chunk(chunk: int) -> None:
        samples = np.arange(chunk * size, min(count, (chunk + 1) * size), dtype=np.uint32)
        with jax.core.eval_context():
            on_host[samples] = finish_all(draw(key_words, samples), samples)

    threads.each(finish_chunk, -(-count // size), n_threads)
    place = key_words.sharding if isinstance(key_words, Array) and key_words.committed else None
    return jax.device_put(on_host if request.n_samples else on_host[0], place)


def _announced_plan(fields: LatentFields, request: FieldRequest) -> SamplingPlan:
    plan = (_plan if fields.traced else _stored_plan)(fields, request)
    if plan.caution:
        warnings.warn(plan.caution(), CovarianceWarning, stacklevel=4)
    return plan


def _plan(fields: LatentFields, request: FieldRequest) -> SamplingPlan:
    sampler, parameters, caution = METHODS[request.method](fields.covariances, request)
    program = components.program(sampler, request.output, request.n_samples)
    levels = (jnp if is_traced(fields.levels) else np).array(fields.levels, np.float32)
    if jax.default_backend() != "cpu" and not fields.traced:
        # A plan outlives the trace that it may be made in, so this adds no tracer.
        with jax.ensure_compile_time_eval():
            parameters, levels = jax.device_put((parameters, levels))
    return SamplingPlan(program, parameters, levels, caution)


# Few plans are kept, because each holds a spectrum of the grid's size.
_stored_plan = lru_cache(maxsize=8)(_plan)
