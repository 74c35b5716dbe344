"""How one chain's real fields travel through FFTs.

Two fields with one spectrum are the real and the imaginary part of a complex *plane*. Every
operation on frequencies is real and even, so the two never mix, and one complex FFT does the work
of two. A field without a partner is a real plane, of which only half the frequencies are kept.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, wraps
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers import threads


def _opposite(values: Array) -> Array:
    """At −ω."""
    return jnp.roll(jnp.flip(values), 1, tuple(range(values.ndim)))


@dataclass(frozen=True)
class Packing:
    """A plane of one field or of two."""

    torus: tuple[int, ...]
    width: int

    @property
    def frequencies(self) -> tuple[int, ...]:
        *leading, last = self.torus
        return (*leading, last if self.width == 2 else last // 2 + 1)

    @property
    def counts(self) -> np.ndarray:
        """How many of the torus's frequencies each kept one stands for, along the last axis."""
        doubled = 2 * np.arange(self.frequencies[-1]) % self.torus[-1] != 0
        return np.float32(1) + (doubled & (self.width == 1))

    def kept(self, values: Array) -> Array:
        return values[..., : self.frequencies[-1]]

    def even(self, values: Array) -> Array:
        """The mean of the values at ω and −ω, at the frequencies that a real plane keeps."""
        if self.width == 1:
            return values
        return Packing(self.torus, 1).kept(values + _opposite(values)) / 2

    def forward(self, field: Array) -> Array:
        return lax.fft(field, lax.FftType.FFT if self.width == 2 else lax.FftType.RFFT, self.torus)

    def inverse(self, values: Array) -> Array:
        kind = lax.FftType.IFFT if self.width == 2 else lax.FftType.IRFFT
        return lax.fft(values, kind, self.torus)

    def hermitian(self, noise: Array) -> Array:
        """Independent noise, made that of a real field where both ω and −ω are kept."""
        if self.width == 2:
            return noise
        for index in np.flatnonzero(self.counts == 1):
            own = noise[..., index]
            noise = noise.at[..., index].set((own + _opposite(own).conj()) * np.float32(0.5**0.5))
        return noise


@dataclass(frozen=True)
class Layout:
    """What the kernels need to know at compile time."""

    n_classes: int
    shape: tuple[int, ...]
    torus: tuple[int, ...]
    #: Whether all components have one spectrum, so that they can pair up.
    is_shared: bool
    #: Whether the chains run side by side with no core to spare.
    one_core: bool

    @property
    def packings(self) -> list[Packing]:
        pairs = (self.n_classes - 1) // 2 if self.is_shared else 0
        widths = [2] * pairs + [1] * (self.n_classes - 1 - 2 * pairs)
        return [Packing(self.torus, width) for width in widths]

    def components(self, fields: list[Array]) -> list[Array]:
        """The planes' fields, one by one and without the padding."""
        return split([lax.slice(each, (0,) * each.ndim, self.shape) for each in fields])

    def written(self, components: list[Array], fields: list[Array]) -> list[Array]:
        """The inverse of ``components``, into fields whose padding stays. XLA's padding is slow."""
        rest, corner = iter(components), (0,) * len(self.shape)
        parts = [
            lax.complex(next(rest), next(rest)) if jnp.iscomplexobj(each) else next(rest)
            for each in fields
        ]
        return [lax.dynamic_update_slice(*pair, corner) for pair in zip(fields, parts, strict=True)]


def split(values: list[Any]) -> list[Any]:
    """Each complex value as its two parts."""
    return [
        part
        for each in values
        for part in ((each.real, each.imag) if jnp.iscomplexobj(each) else (each,))
    ]


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit`` for a function whose first argument is a ``Layout``."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = cache(partial(threads.jit, function, **{"static_argnums": 0, **options}))

        @wraps(function)
        def call(layout: Layout, *arguments: Any) -> Any:
            return compiled(layout.one_core)(layout, *arguments)

        return call

    return decorate
