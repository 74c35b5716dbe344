"""The loops over samples and latent components, shared by the Gaussian samplers.

Both loops go one step at a time, so working memory grows neither with K nor with the batch.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, Literal, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from gumfield.samplers import philox
from gumfield.simplex import NearestVertex

Output = Literal["field", "latent", "labels"]
#: From this many cells on, a threaded FFT saves more than separate calls cost.
STAGED_CELLS = 2**18

_round_keys = jax.jit(philox.round_keys)
_store = jax.jit(lambda all_, one, index: all_.at[index].set(one), donate_argnums=0)


class FieldSampler(Protocol):
    """Makes a centred field of ``shape`` from a half spectrum on ``torus``."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def torus(self) -> tuple[int, ...]: ...
    def spectrum(self, stream: philox.Stream, parameters: Any, /) -> Array: ...
    def field(self, spectrum: Array) -> Array: ...


class _Stack:
    """Keeps every component, where ``NearestVertex`` keeps only the label."""

    def __init__(self, n_components: int, drop_axis: bool) -> None:
        self.n_components, self.drop_axis = n_components, drop_axis

    def start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return jnp.zeros((self.n_components, *shape), dtype)

    def add(self, state: Any, z: Array, index: Array) -> Array:
        return state.at[index].set(z)

    def finish(self, state: Any) -> Array:
        return state[0] if self.drop_axis else state


def _traced_loop(count: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
    return lax.fori_loop(np.uint32(0), np.uint32(count), step, state)


def _staged_loop(count: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
    for index in range(count):
        # Waiting keeps a single spectrum in memory.
        state = jax.block_until_ready(step(np.uint32(index), state))
    return state


@lru_cache(maxsize=128)
def compiled(
    sampler: FieldSampler, output: Output, n_components: int, n_samples: int | None
) -> Callable[[Any, Any, Any], Array]:
    """The function of (key, parameters, mean).

    The first axis of each parameter runs over the components, or has length 1 if they share it.

    XLA's CPU runtime threads an FFT only when it is the first operation of a call. So on a large
    grid, outside any trace, the stages run as separate calls. Otherwise they form one program.
    """
    labelled = output == "labels"
    result = NearestVertex(n_components) if labelled else _Stack(n_components, output == "field")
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
