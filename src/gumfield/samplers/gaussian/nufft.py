"""A sum of plane waves on a grid, as a type-1 non-uniform FFT.

Each wave is spread over a few cells of an oversampled spectrum, one FFT follows, and a division
undoes the spreading. The kernel is the "exponential of semicircle" of Barnett, Magland and af
Klinteberg (SIAM J. Sci. Comput. 41, 2019).

Frequencies and phases are ``uint32`` fractions of a cycle. Their products wrap exactly, so the
error does not grow with the grid or with the frequency.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers.fusion import isolated
from gumfield.samplers.gaussian.sizes import fast_length
from gumfield.samplers.philox import Stream

#: The cells per axis that a wave is spread over. It must be even.
WIDTH = 8


class GridWaves(NamedTuple):
    """The field ``amplitude * sum(cos(2π (steps · site + phases) / 2³²))``."""

    steps: Array | np.ndarray  # (n_bands, ndim)
    phases: Array | np.ndarray  # (n_bands,)
    amplitude: Array | np.ndarray


@dataclass(frozen=True)
class WaveSum:
    """Sums waves on a grid. More ``oversampling`` is slower and more accurate."""

    shape: tuple[int, ...]
    oversampling: float

    @cached_property
    def torus(self) -> tuple[int, ...]:
        return tuple(fast_length(math.ceil(self.oversampling * side)) for side in self.shape)

    @property
    def _sharpness(self) -> float:
        return 0.97 * math.pi * WIDTH * (1 - 0.5 / self.oversampling)

    def spectrum(self, stream: Stream, waves: GridWaves) -> Array:
        """The half spectrum of these waves. Nothing is drawn from the stream."""
        cells, values = isolated(self._spread, isolated(self._taps, waves))
        half = (*self.torus[:-1], self.torus[-1] // 2 + 1)
        spectrum = jnp.zeros(math.prod(half), jnp.complex64)
        spectrum = spectrum.at[cells].add(
            values, mode="promise_in_bounds", wrap_negative_indices=False
        )
        return spectrum.reshape(half)

    def field(self, spectrum: Array) -> Array:
        field = lax.fft(spectrum, lax.FftType.IRFFT, self.torus)
        starts = [size // 2 - side // 2 for size, side in zip(self.torus, self.shape, strict=True)]
        field = lax.slice(field, starts, np.add(starts, self.shape).tolist())
        for axis in range(field.ndim):
            others = tuple(other for other in range(field.ndim) if other != axis)
            field = field * np.expand_dims(self._correction(axis), others)
        return field

    def _taps(self, waves: GridWaves) -> tuple[list[Array], list[Array], Array, Array]:
        """The cells and weights along each axis, and each wave's value at the grid's centre."""
        cells, weights, phase = [], [], jnp.asarray(waves.phases)
        taps = np.arange(WIDTH, dtype=np.int32)[:, None] + 1 - WIDTH // 2
        for axis, size in enumerate(self.torus):
            step = jnp.asarray(waves.steps[:, axis])
            phase = phase + step * np.uint32(self.shape[axis] // 2)
            cell = lax.mulhi(step, np.uint32(size)).astype(jnp.int32) + taps
            distance = (taps.astype(np.float32) - _cycles(step * np.uint32(size))) * (2 / WIDTH)
            # √(1 − d²) − 1, in a form that does not cancel.
            height = -(distance**2) / (1 + jnp.sqrt(jnp.maximum(1 - distance**2, 0)))
            weight = jnp.exp(self._sharpness * height)
            cells.append(lax.rem(cell + size * WIDTH, np.int32(size)))
            # Alternating signs move the grid's centre to the middle of the torus.
            weights.append(jnp.where(cell & 1 == 1, -weight, weight))
        angle = 2 * math.pi * _cycles(phase)
        return cells, weights, waves.amplitude * jnp.cos(angle), waves.amplitude * jnp.sin(angle)

    def _spread(self, taps: tuple[list[Array], list[Array], Array, Array]) -> tuple[Array, Array]:
        """Every tap of every wave, folded into the half spectrum."""
        cells, weights, real, imaginary = taps
        size = self.torus[-1]
        mirrored = cells[-1] > size // 2
        index = jnp.where(mirrored, size - cells[-1], cells[-1])
        # The inverse real FFT counts every column twice, but for the first and the last.
        weight = jnp.where((index == 0) | (index == size // 2), weights[-1], weights[-1] / 2)
        stride = size // 2 + 1
        for axis in reversed(range(len(self.torus) - 1)):
            new_axes = tuple(range(1, index.ndim))
            cell = jnp.expand_dims(cells[axis], new_axes)
            cell = jnp.where(mirrored & (cell > 0), self.torus[axis] - cell, cell)
            index = index + stride * cell
            weight = weight * jnp.expand_dims(weights[axis], new_axes)
            stride *= self.torus[axis]
        values = lax.complex(weight * real, weight * jnp.where(mirrored, -imaginary, imaginary))
        return index.reshape(-1), values.reshape(-1)

    def _correction(self, axis: int) -> np.ndarray:
        """One over the kernel's Fourier transform at each site, and the FFT's scale."""
        side, size = self.shape[axis], self.torus[axis]
        nodes, quadrature = np.polynomial.legendre.leggauss(4 * WIDTH)
        kernel = quadrature * np.exp(self._sharpness * (np.sqrt(1 - nodes**2) - 1))
        angle = (np.arange(side) - side // 2) * (math.pi * WIDTH / size)
        transform = np.zeros(side)
        for node, weight in zip(nodes, kernel, strict=True):
            transform += weight * np.cos(node * angle)
        return (size / (transform * WIDTH / 2)).astype(np.float32)


def _cycles(fixed: Array) -> Array:
    return fixed.astype(jnp.float32) * 2.0**-32
