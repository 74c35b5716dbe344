"""A sum of plane waves on a grid, as a type-1 non-uniform FFT.

Each wave is spread over a few cells of an oversampled spectrum, one FFT follows, and a division
undoes the spreading. The kernel is the "exponential of semicircle" of Barnett, Magland and af
Klinteberg (SIAM J. Sci. Comput. 41, 2019).

Frequencies and phases are ``uint32`` fractions of a cycle. Their products wrap exactly, so the
error does not grow with the grid or with the frequency.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.samplers.fusion import isolated
from gumfield.samplers.gaussian import transform
from gumfield.samplers.gaussian.components import FieldRequest
from gumfield.samplers.philox import Stream, high_product, unit_circle

#: The cells per axis that a wave is spread over. It must be even, and the core's ``n_taps``.
WIDTH = 8
# Of those, this many lie before the cell that holds its frequency.
_BEFORE = WIDTH // 2 - 1
# For a wave's random words, frequency and weights.
_BYTES_PER_WAVE = 256


class GridWaves(NamedTuple):
    """The field ``sum(amplitude * cos(2π (steps · site + phases) / 2³²))``."""

    amplitudes: Array  # One for each of several equal runs of the waves.
    steps: Array  # (n_waves, ndim)
    phases: Array  # (n_waves,)
    #: Zeros that carry the derivatives of the frequencies, which whole numbers cannot.
    drift: Array | None = None


@dataclass(frozen=True)
class WaveSum:
    """Sums given waves on a grid. More ``oversampling`` is slower and more accurate."""

    shape: tuple[int, ...]
    oversampling: float
    n_waves: int

    @cached_property
    def torus(self) -> tuple[int, ...]:
        return tuple(transform.fast_length(math.ceil(self.oversampling * n)) for n in self.shape)

    @property
    def corner(self) -> tuple[int, ...]:
        return tuple(
            size // 2 - side // 2 for size, side in zip(self.torus, self.shape, strict=True)
        )

    @property
    def cells(self) -> int:
        return max(2 * math.prod(self._with_margins), self._n_taps)

    def require_memory(self, request: FieldRequest) -> None:
        """A tap takes less memory than a cell, but two entries: a real and an imaginary part."""
        request.require_memory(self.cells, _BYTES_PER_WAVE * self.n_waves, 2 * self._n_taps)

    def field(self, stream: Stream, *parameters: Any) -> Array:
        """The sum of the ``GridWaves`` with these fields. Nothing is drawn from the stream."""
        whole = transform.inverse(self._half_spectrum(GridWaves(*parameters)), self.torus)
        window = lax.dynamic_slice(whole, self.corner, self.shape)
        return reduce(jnp.multiply, np.ix_(*self._corrections), window)

    def in_core(self) -> tuple[str, tuple[np.ndarray, ...]]:
        sharpness, n_waves = np.array(self._sharpness, np.float32), np.array(self.n_waves, np.int32)
        return "given_waves", (sharpness, np.concatenate(self._corrections), n_waves)

    @property
    def _sharpness(self) -> float:
        """The kernel's β, as Barnett, Magland and af Klinteberg choose it."""
        return 0.97 * math.pi * WIDTH * (1 - 0.5 / self.oversampling)

    @property
    def _n_taps(self) -> int:
        return self.n_waves * WIDTH ** len(self.shape)

    @property
    def _with_margins(self) -> tuple[int, ...]:
        """The half spectrum, with room for the patches that reach past its ends."""
        *leading, last = self.torus
        return (*(size + WIDTH - 1 for size in leading), last // 2 + WIDTH)

    def _half_spectrum(self, waves: GridWaves) -> Array:
        starts, weights, values = isolated(self._taps, waves)
        axes = tuple(range(len(self.torus)))
        spectrum = lax.scatter_add(
            jnp.zeros(self._with_margins, np.complex64),
            starts,
            isolated(_patches, weights, values),
            lax.ScatterDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes),
            mode="promise_in_bounds",
        )
        *leading, last = self.torus
        for axis, size in enumerate(leading):
            inside, margin = jnp.split(spectrum, [size], axis)
            spectrum = inside.at[(*[slice(None)] * axis, np.arange(WIDTH - 1) % size)].add(margin)

        # The field is the sum of these columns and their mirror images. Only the columns that are
        # on or past an edge of the half spectrum add anything to it but themselves.
        middle = last // 2
        edges = np.r_[-_BEFORE:1, middle : middle + WIDTH - _BEFORE]
        on_edges = spectrum[..., edges + _BEFORE]
        half = spectrum[..., _BEFORE : _BEFORE + middle + 1].at[..., np.array([0, middle])].set(0)
        half = half.at[..., edges % last].add(on_edges, mode="drop")
        return half.at[..., -edges % last].add(transform.mirrored(on_edges), mode="drop")

    def _taps(self, waves: GridWaves) -> tuple[Array, Array, Array]:
        """Each wave's first cell, its weights along each axis, and its value."""
        centre: np.ndarray = np.array(self.shape)[None] // 2
        sizes = np.array(self.torus, np.uint32)[None]
        # A wave is its own mirror image: take the one in the half spectrum.
        flipped = waves.steps[:, -1:] > np.uint32(2**31)
        steps = jnp.where(flipped, -waves.steps, waves.steps)
        cells = high_product(sizes, steps).astype(np.int32)
        within = (steps * sizes).astype(np.float32) * 2.0**-32
        turns = (waves.steps * centre.astype(np.uint32)).sum(axis=1, dtype=np.uint32)
        values = _turned_by(waves.phases + turns)
        if waves.drift is not None:
            within += jnp.where(flipped, -waves.drift, waves.drift) * sizes.astype(np.float32)
            values *= 1 + 1j * (waves.drift * (2 * math.pi * centre).astype(np.float32)).sum(axis=1)
        # The inverse real FFT adds the mirror image, which doubles the wave.
        values *= jnp.repeat(waves.amplitudes / 2, self.n_waves // len(waves.amplitudes))

        taps = lax.iota(np.int32, WIDTH)[None, None] - _BEFORE
        squares = ((taps.astype(np.float32) - within[..., None]) * (2 / WIDTH)) ** 2
        # √(1 − d²) − 1, in a form that does not cancel, and has a finite slope at the edge.
        height = -squares / (1 + jnp.sqrt(jnp.maximum(1 - squares, 1e-6)))
        weights = jnp.exp(self._sharpness * height)
        # Alternating signs move the grid's centre to the middle of the torus.
        weights = jnp.where((cells[..., None] + taps) & 1 == 1, -weights, weights)

        starts = ((cells - _BEFORE) % sizes.astype(np.int32)).at[:, -1].set(cells[:, -1])
        return starts, weights, jnp.where(flipped[:, 0], values.conj(), values)

    @cached_property
    def _corrections(self) -> list[np.ndarray]:
        """Along each axis, one over the kernel's Fourier transform, and the FFT's scale."""
        nodes, quadrature = _gauss_legendre()
        kernel = quadrature * np.exp(self._sharpness * (np.sqrt(1 - nodes**2) - 1))
        corrections = []
        for side, size in zip(self.shape, self.torus, strict=True):
            angles = np.arange(side // 2 + 1) * (math.pi * WIDTH / size)
            spectrum = reduce(np.add, map(np.multiply, kernel, (np.cos(x * angles) for x in nodes)))
            factors = (size / (spectrum * WIDTH)).astype(np.float32)
            corrections.append(factors[abs(np.arange(side) - side // 2)])
        return corrections


@cache
def _gauss_legendre() -> tuple[np.ndarray, np.ndarray]:
    """The positive nodes, and their weights, of a rule that holds the kernel's transform."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * WIDTH)
    return nodes[2 * WIDTH :], weights[2 * WIDTH :]


def _turned_by(phase: Array) -> Array:
    """``exp(2πi · phase / 2³²)``, by the series that ``unit_circle`` has for half a turn."""
    from_bottom = phase + np.uint32(2**30)
    on_right = lax.complex(*unit_circle(from_bottom << 1 | 1))
    return jnp.where(from_bottom < np.uint32(2**31), on_right, -on_right)


def _patches(weights: Array, values: Array) -> Array:
    """What each wave adds to the cells around it."""
    patches = values
    for axis in range(weights.shape[1]):
        patches = patches[..., None] * jnp.expand_dims(weights[:, axis], range(1, axis + 1))
    return patches
