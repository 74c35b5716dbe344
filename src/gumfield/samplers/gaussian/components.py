"""From a way of drawing one Gaussian field to whole samples, in the core or in JAX.

A sample is built from its latent components one at a time, so working memory does not grow with K.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from gumfield._support import memory
from gumfield.messages import keyword
from gumfield.samplers import batches, native, philox
from gumfield.samplers.fusion import varying_like
from gumfield.samplers.gaussian import transform

#: A sampler's arrays. Each has a first axis over the components, of length 1 if they share it.
Parameters = tuple[Array | np.ndarray, ...]
#: Writes a warning. A stored text would keep the spelling of keywords of its first caller.
Caution = Callable[[], str]
# In the order of ``OutputKind`` in src/native/gaussian/job.hpp.
_OUTPUT_KINDS = ("fields", "nearest vertex", "rule")
# While a field is made in JAX, five float32 arrays of the torus's size are alive: the words, the
# noise, its Hermitian form, the FFT's work and the field. The core needs no more.
_BYTES_PER_CELL = 20
# What a DGUM carries from component to component: the largest so far, their sum, and its index.
_STATE_BYTES_PER_SITE = 9


class FieldSampler(Hashable, Protocol):
    """Makes a centred field of ``shape``: the window at ``corner`` of a field on ``torus``."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def torus(self) -> tuple[int, ...]: ...
    @property
    def corner(self) -> tuple[int, ...]: ...
    @property
    def cells(self) -> int:
        """The size of its largest arrays."""

    def field(self, stream: philox.Stream, *parameters: Any) -> Array:
        """The field in JAX, from one component's parameters."""

    def in_core(self) -> tuple[str, tuple[np.ndarray, ...]]:
        """The core's kernel for the same field, and what that takes before the parameters."""


class Output(Hashable, Protocol):
    """Builds a sample from its centred components, given one at a time.

    ``level(i)`` is row i of the model's levels, at the sites of ``z``: a DGUM's are its means.
    """

    @property
    def n_components(self) -> int: ...
    @property
    def bytes_per_site(self) -> int: ...
    def start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any: ...
    def add(self, state: Any, z: Array, index: Array, level: Callable[[Array], Array]) -> Any: ...
    def finish(self, state: Any) -> Array: ...
    def in_core(self) -> tuple[str, Sequence[tuple[int, int, int]]]:
        """The core's name for this kind of output, and any cuts as (component, from, to)."""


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

    def add(self, state: Any, z: Array, index: Array, level: Callable[[Array], Array]) -> Array:
        return lax.dynamic_update_index_in_dim(state, z + level(index), index, 0)

    def finish(self, state: Any) -> Array:
        return state[0] if self.drop_axis else state

    def in_core(self) -> tuple[str, Sequence[tuple[int, int, int]]]:
        return "fields", ()


class FieldRequest(NamedTuple):
    """What is to be drawn."""

    shape: tuple[int, ...]
    output: Output
    method: str
    n_samples: int | None = None
    periodic: bool = False
    padding: tuple[int, ...] | None = None
    #: The waves per component of the spectral method, or ``None`` for Fourier sampling.
    n_bands: int | None = None
    #: Memory beside the sampler's, such as that of levels that vary in space.
    other_bytes: int = 0

    def require_memory(self, cells: int, table_bytes: int = 0, most_entries: int = 0) -> None:
        """Refuse the request if it cannot fit, with a sampler whose arrays have this many cells."""
        count, n_sites = self.n_samples or 1, math.prod(self.shape)
        at_once = batches.chunk_size(count, cells)
        working = at_once * (_BYTES_PER_CELL * cells + _STATE_BYTES_PER_SITE * n_sites)
        waves = f" with {keyword('n_bands', self.n_bands)}" if self.n_bands else ""
        memory.require(
            working + table_bytes + self.other_bytes + count * self.output.bytes_per_site * n_sites,
            max(cells, most_entries),
            memory.described(self.shape, self.n_samples) + waves,
            "Ask for fewer sites or samples, or read a large field in windows with realize.",
        )


class SetUp(NamedTuple):
    """A sampler, its parameters, and what the user should know of its accuracy."""

    sampler: FieldSampler
    parameters: Parameters
    caution: Caution | None = None


@dataclass(frozen=True)
class Program:
    """Draws one sample, or a batch of ``n_samples``. Get it from ``program``, which keeps it."""

    sampler: FieldSampler
    output: Output
    n_samples: int | None

    def __call__(
        self,
        key_words: Array | np.ndarray,
        first_sample: Array | np.ndarray,
        levels: Array | np.ndarray,
        parameters: Parameters,
    ) -> Array:
        """The samples from number ``first_sample`` on, which is a uint32.

        Each row of the levels is a number, or has the grid's axes and broadcasts to it.
        """
        if not self.is_native(key_words, levels, *parameters):
            return self._in_jax(key_words, first_sample, levels, parameters)
        kernel, settings, cuts, constants = self._in_core
        return kernel(key_words, first_sample, settings, cuts, levels, *constants, *parameters)[0]

    def is_native(self, *arrays: Array | np.ndarray) -> bool:
        """Whether a call with these arrays goes to the core."""
        return native.serves(*arrays) and self._suits_core

    @cached_property
    def _suits_core(self) -> bool:
        return transform.suits_core(self.sampler.torus)

    @cached_property
    def _in_jax(self) -> Callable[..., Array]:
        sampler, output, n_samples = self.sampler, self.output, self.n_samples

        def draw(keys: Array, sample: ArrayLike, levels: Array, parameters: Parameters) -> Array:
            def component(index: Array) -> Array:
                selected = [array[index if len(array) > 1 else 0] for array in parameters]
                return sampler.field(philox.Stream(keys, sample, index), *selected)

            start = output.start(sampler.shape, np.float32)
            return _built(
                output, component, levels, varying_like(start, (keys, levels, parameters))
            )

        def draw_all(key_words: Array, first_sample: Array, *arguments: Any) -> Array:
            keys = philox.round_keys(key_words)
            if n_samples is None:
                return draw(keys, first_sample, *arguments)

            def draw_chunk(keys: Array, samples: Array) -> Array:
                return jax.vmap(lambda sample: draw(keys, first_sample + sample, *arguments))(
                    samples
                )

            size = batches.chunk_size(n_samples, sampler.cells)
            return batches.in_one_program(draw_chunk, n_samples, size, keys)

        return jax.jit(draw_all)

    @cached_property
    def _in_core(self) -> tuple[native.Kernel, np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """The kernel, and its fixed operands as src/native/bindings/gaussian.cpp reads them."""
        sampler, output = self.sampler, self.output
        (name, constants), (kind, cuts) = sampler.in_core(), output.in_core()
        n_missing = 3 - len(sampler.shape)
        settings = [
            (1,) * n_missing + sampler.shape,
            (1,) * n_missing + sampler.torus,
            (0,) * n_missing + sampler.corner,
            (_OUTPUT_KINDS.index(kind), output.n_components, self.n_samples or 1),
        ]
        axes = [self.n_samples] if self.n_samples else []
        if isinstance(output, Stack) and not output.drop_axis:
            axes.append(output.n_components)
        result = (*axes, *sampler.shape), np.float32 if kind == "fields" else np.uint8

        def reference(key: Array, first: Array, _: Array, __: Array, *others: Array) -> list[Array]:
            return [self._in_jax(key, first, others[0], others[1 + len(constants) :])]

        kernel = native.Kernel(name, [result], reference)
        return kernel, np.array(settings, np.int32), np.array(cuts, np.int32), constants


program = lru_cache(maxsize=128)(Program)


@partial(jax.jit, static_argnums=0)
def assemble(output: Output, z: Array, levels: Array) -> Array:
    """The output of centred components that are already there."""
    start = varying_like(output.start(z.shape[1:], z.dtype), (z, levels))
    return _built(output, z.__getitem__, levels, start)


def _built(output: Output, component: Callable[[Array], Array], levels: Array, start: Any) -> Array:
    def add(index: Array, state: Any) -> Any:
        return output.add(state, component(index), index, levels.__getitem__)

    return output.finish(lax.fori_loop(np.uint32(0), np.uint32(output.n_components), add, start))
