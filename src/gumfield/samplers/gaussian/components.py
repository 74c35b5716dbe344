"""The loops over samples and latent components, shared by the Gaussian samplers.

Both loops go one step at a time, so working memory grows neither with K nor with the batch.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from gumfield._support import memory
from gumfield.samplers import philox

#: From this many cells on, a threaded FFT saves more than separate calls cost.
STAGED_CELLS = 2**18

_round_keys = jax.jit(philox.round_keys)
_store = jax.jit(lambda all_, one, index: all_.at[index].set(one), donate_argnums=0)


class FieldSampler(Hashable, Protocol):
    """Makes a centred field of ``shape`` from a half spectrum on ``torus``."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def torus(self) -> tuple[int, ...]: ...
    def spectrum(self, stream: philox.Stream, parameters: Any, /) -> Array: ...
    def field(self, spectrum: Array) -> Array: ...


class Output(Hashable, Protocol):
    """Builds a sample from its components, given one at a time."""

    @property
    def n_components(self) -> int: ...
    @property
    def bytes_per_site(self) -> int: ...
    def start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any: ...
    def add(self, state: Any, z: Array, index: Array) -> Any: ...
    def finish(self, state: Any) -> Array: ...


@dataclass(frozen=True)
class Stack:
    """The output that keeps every component."""

    n_components: int
    drop_axis: bool = False

    @property
    def bytes_per_site(self) -> int:
        return 4 * self.n_components

    def start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return jnp.zeros((self.n_components, *shape), dtype)

    def add(self, state: Any, z: Array, index: Array) -> Array:
        return state.at[index].set(z)

    def finish(self, state: Any) -> Array:
        return state[0] if self.drop_axis else state


class Request(NamedTuple):
    """What is to be drawn."""

    shape: tuple[int, ...]
    periodic: bool
    n_samples: int | None
    output: Output

    def require_memory(self, working_bytes: int, largest_array: int, detail: str = "") -> None:
        """Refuse the request if it cannot fit beside the sampler's own arrays."""
        per_site = 9 + (self.n_samples or 1) * self.output.bytes_per_site
        batch = f" with n_samples={self.n_samples}" if self.n_samples else ""
        memory.require(
            working_bytes + per_site * math.prod(self.shape),
            largest_array,
            f"shape {self.shape}{batch}{detail}",
            "Ask for fewer sites or samples, or read a large field in windows with DGUM.realize.",
        )


class SetUp(NamedTuple):
    """A sampler, its parameters, and what the user should know of its accuracy."""

    sampler: FieldSampler
    parameters: Any
    warning: str | None = None


def on_device(array: np.ndarray) -> Array:
    # A plan outlives the trace that it may have been made in, so it must hold no tracer.
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def _traced_loop(count: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
    return lax.fori_loop(np.uint32(0), np.uint32(count), step, state)


def _staged_loop(count: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
    for index in range(count):
        # Waiting keeps a single spectrum in memory.
        state = jax.block_until_ready(step(np.uint32(index), state))
    return state


@lru_cache(maxsize=128)
def compiled(
    sampler: FieldSampler, result: Output, n_samples: int | None
) -> Callable[[Any, Any, Any], Array]:
    """The function of (key, parameters, mean).

    The first axis of each parameter runs over the components, or has length 1 if they share it.

    XLA's CPU runtime threads an FFT only when it is the first operation of a call. So on a large
    grid, outside any trace, the stages run as separate calls. Otherwise they form one program.
    """
    n_components = result.n_components
    start = jax.jit(partial(result.start, sampler.shape, jnp.float32))
    finish = jax.jit(result.finish)
    layout = cache(partial(jax.eval_shape, lambda: finish(start())))  # Traced once, if at all.

    @jax.jit
    def spectrum(keys: Array, sample: Array, index: Array, parameters: Any) -> Array:
        own = jax.tree.map(lambda all_: all_[index if len(all_) > 1 else 0], parameters)
        return sampler.spectrum(philox.Stream(keys, sample, index), own)

    @partial(jax.jit, donate_argnums=0)
    def add(state: Any, spectrum: Array, mean: Array, index: Array) -> Any:
        return result.add(state, sampler.field(spectrum) + mean[index], index)

    @jax.jit
    def only(spectrum: Array, mean: Array) -> Array:
        return finish(result.add(start(), sampler.field(spectrum) + mean[0], jnp.uint32(0)))

    def draw(loop: Callable[..., Any], keys: Array, parameters: Any, mean: Array) -> Array:
        def one(sample: Any) -> Array:
            def step(index: Any, state: Any) -> Any:
                return add(state, spectrum(keys, sample, index, parameters), mean, index)

            if n_components == 1:
                return only(spectrum(keys, sample, np.uint32(0), parameters), mean)
            return finish(loop(n_components, step, start()))

        if n_samples is None:
            return one(np.uint32(0))
        batch = jnp.zeros((n_samples, *layout().shape), layout().dtype)
        return loop(n_samples, lambda sample, all_: _store(all_, one(sample), sample), batch)

    whole = jax.jit(lambda key, *given: draw(_traced_loop, _round_keys(key), *given))
    if math.prod(sampler.torus) < STAGED_CELLS or jax.default_backend() != "cpu":
        return whole

    def staged(key: Any, parameters: Any, mean: Array) -> Array:
        keys = _round_keys(key)
        if isinstance(keys, jax.core.Tracer):
            return whole(key, parameters, mean)
        return draw(_staged_loop, keys, parameters, mean)

    return staged
