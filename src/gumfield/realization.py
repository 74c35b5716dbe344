"""One realisation of a DGUM on all of space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from gumfield import _checks, _keys, _memory, _plans, simplex
from gumfield.covariance import Matern
from gumfield.samplers import components, philox, spectral
from gumfield.samplers.nufft import GridWaves, WaveSum

# More than for a single sample, so that overlapping windows agree more closely.
_OVERSAMPLING = 1.5
#: Past this coordinate, float64 no longer resolves a wave's phase to 1e-3 of a cycle.
MAX_COORDINATE = 1e12
_PHASES_PER_CHUNK = 2**17


@dataclass(frozen=True, eq=False, repr=False)
class Realization:
    """A fixed sum of waves per component, made by ``DGUM.realize``.

    Coordinates are in sites and in the order of the array axes. Phases are taken in float64 on
    the host, so the methods take plain numbers and do not work under ``jax.jit``.
    """

    _frequencies: np.ndarray  # (components, bands, ndim), in cycles per site
    _phases: np.ndarray  # (components, bands), in cycles
    _amplitudes: np.ndarray
    _mean: np.ndarray

    @classmethod
    def draw(
        cls,
        key: _keys.Key,
        covariances: Sequence[Matern],
        mean: Sequence[float],
        ndim: int,
        n_bands: int,
        sample: int = 0,
    ) -> "Realization":
        """Draw the waves behind one sample of ``DGUM.sample(key, method="spectral")``."""
        ndim = _checks.whole_number("ndim", ndim, 1, 3)
        n_bands = _checks.whole_number("n_bands", n_bands, 1)
        _memory.require(100 * n_bands * len(mean), 8 * n_bands, f"n_bands={n_bands}", "Use fewer.")
        spectra = _plans.spectra(list(covariances) * (len(mean) // len(covariances)), ndim)
        waves = jax.device_get(_draw_waves(_keys.as_array(key), spectra, n_bands, sample))
        frequencies = waves.coarse.astype(np.float64) + waves.fine
        return cls(frequencies, waves.phases / 2**32, waves.amplitude, np.array(mean, np.float32))

    @property
    def ndim(self) -> int:
        """The number of coordinates of a point."""
        return self._frequencies.shape[-1]

    def at(self, points: ArrayLike) -> Array:
        """The labels at points of shape (N, ndim), each by the direct sum of the waves."""
        places = _checks.finite_array("points", points)
        if self.ndim == 1 and places.ndim == 1:
            places = places[:, None]
        if places.ndim != 2 or places.shape[1] != self.ndim:
            raise ValueError(f"points must have shape (N, {self.ndim}), not {places.shape}")
        _check_range("points", places)
        z = np.empty((len(self._mean), len(places)), np.float32)
        chunk = max(1, _PHASES_PER_CHUNK // self._phases.size)
        for start in range(0, len(places), chunk):
            cycles = self._phases_at(places[start : start + chunk])
            angles = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * math.pi)
            z[:, start : start + chunk] = np.cos(angles).sum(axis=-1)
        return simplex.labels(self._amplitudes[:, None] * z + self._mean[:, None])

    def window(
        self,
        origin: Sequence[float] | float,
        shape: Sequence[int] | int,
        spacing: Sequence[float] | float = 1.0,
    ) -> Array:
        """The labels at ``origin + index · spacing``, with one spacing or one per axis."""
        sides = _checks.shape(shape, (self.ndim,))
        corner = np.array(_checks.vector("origin", origin, self.ndim, "axis"))
        per_axis = [spacing] * self.ndim if np.ndim(spacing) == 0 else spacing
        steps = np.array(_checks.vector("spacing", per_axis, self.ndim, "axis"))
        if (steps <= 0).any():
            raise ValueError(f"spacing must be above 0, not {spacing!r}")
        wave_sum = WaveSum(sides, _OVERSAMPLING)
        n_bands = self._phases.shape[1]
        _plans.require_wave_memory(wave_sum, n_bands, math.prod(sides), f"shape {sides}")
        _check_range("the window", np.array([corner, corner + steps * sides]))
        waves = GridWaves(
            _fixed_point(self._frequencies * steps),
            _fixed_point(self._phases_at(corner[None])[:, 0]),
            self._amplitudes,
        )
        draw = components.compiled(wave_sum, "labels", len(self._mean), None)
        return draw(_keys.as_array(0), waves, self._mean)  # The waves are given: no key is used.

    def _phases_at(self, points: np.ndarray) -> np.ndarray:
        """Phases in cycles, of shape (components, points, bands)."""
        # Whole cycles at whole sites add nothing, and would use up the digits.
        sites, frequencies = np.rint(points), self._frequencies.swapaxes(1, 2)
        aliased = frequencies - np.rint(frequencies)
        both = np.hstack([sites, points - sites]) @ np.concatenate([aliased, frequencies], axis=1)
        return both + self._phases[:, None]


def _check_range(name: str, coordinates: np.ndarray) -> None:
    if (np.abs(coordinates) > MAX_COORDINATE).any():
        raise ValueError(f"{name} must lie within {MAX_COORDINATE:g} sites of the origin")


def _fixed_point(cycles: np.ndarray) -> np.ndarray:
    return np.rint(cycles % 1 * 2**32).astype(np.uint64).astype(np.uint32)


@partial(jax.jit, static_argnums=2)
def _draw_waves(
    key: Array, spectra: spectral.Spectrum, n_bands: int, sample: int
) -> spectral.Waves:
    keys = philox.round_keys(key)
    return lax.map(
        lambda own: spectral.draw_waves(philox.Stream(keys, sample, own[0]), own[1], n_bands),
        (jnp.arange(len(spectra.nu), dtype=jnp.uint32), spectra),
    )
