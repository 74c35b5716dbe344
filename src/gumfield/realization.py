"""One realisation of a class map on all of space."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gumfield import simplex
from gumfield._support import checks, keys, memory
from gumfield.covariance import Covariance
from gumfield.errors import CovarianceWarning
from gumfield.samplers.gaussian import components, spectral

#: Past this coordinate, float64 no longer resolves a wave's phase to 1e-3 of a cycle.
MAX_COORDINATE = 1e12
_PHASES_PER_CHUNK = 2**17


@dataclass(frozen=True, eq=False, repr=False)
class Realization:
    """A fixed sum of waves per component, made by a model's ``realize``.

    Coordinates are in sites and in the order of the array axes. Phases are taken in float64 on
    the host, so the methods take plain numbers and do not work under ``jax.jit``.
    """

    _frequencies: np.ndarray  # (components, bands, ndim), in cycles per site
    _phases: np.ndarray  # (components, bands), in cycles
    _amplitudes: np.ndarray  # (components, terms); older pickles lack the second axis
    _mean: np.ndarray  # The levels: a DGUM's means, or a plurigaussian's thresholds.
    #: For warnings about windows finer than the sites. Empty once a warning has been given.
    _covariances: tuple[Covariance, ...] = ()
    #: What labels the sites. Older pickles have none, and are a DGUM's.
    _output: components.Output | None = None

    @classmethod
    def draw(
        cls,
        key: keys.Key,
        covariances: Sequence[Covariance],
        output: components.Output,
        levels: Sequence[float],
        ndim: int,
        n_bands: int,
        sample: int = 0,
    ) -> "Realization":
        """Draw the waves behind one sample of ``sample(key, method="spectral")``."""
        ndim = checks.whole_number("ndim", ndim, 1, 3)
        n_bands = checks.whole_number("n_bands", n_bands, 1)
        sample = checks.whole_number("sample", sample, 0)
        count, n_waves = output.n_components, n_bands * max(len(c.terms) for c in covariances)
        memory.require(100 * n_waves * count, 8 * n_waves, f"n_bands={n_bands}", "Use fewer.")
        per_component = list(covariances) * (count // len(covariances))
        laws = spectral.wave_laws(per_component, ndim, n_bands)
        coarse, fine, phases = spectral.draw_waves(keys.as_array(key), sample, laws, n_bands)
        frequencies = coarse.astype(np.float64) + fine
        watched = () if _warn_of_weave(covariances, [1.0] * ndim, n_bands) else tuple(covariances)
        amplitudes, stored_levels = np.asarray(laws.amplitudes), np.array(levels, np.float32)
        return cls(frequencies, phases / 2**32, amplitudes, stored_levels, watched, output)

    @property
    def ndim(self) -> int:
        """The number of coordinates of a point."""
        return self._frequencies.shape[-1]

    def at(self, points: ArrayLike) -> Array:
        """The labels at points of shape (N, ndim), each by the direct sum of the waves."""
        places = checks.finite_array("points", points)
        if self.ndim == 1 and places.ndim == 1:
            places = places[:, None]
        if places.ndim != 2 or places.shape[1] != self.ndim:
            raise ValueError(f"points must have shape (N, {self.ndim}), not {places.shape}")
        _check_range("points", places)
        amplitudes = self._amplitudes.reshape(len(self._phases), 1, -1)
        z = np.empty((len(amplitudes), len(places)), np.float32)
        chunk = max(1, _PHASES_PER_CHUNK // self._phases.size)
        for start in range(0, len(places), chunk):
            cycles = self._phases_at(places[start : start + chunk])
            angles = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * math.pi)
            terms = np.cos(angles).reshape(*angles.shape[:2], amplitudes.shape[-1], -1).sum(axis=-1)
            z[:, start : start + chunk] = (amplitudes * terms).sum(axis=-1)
        return components.assemble(self._labeller, z, self._mean)

    def window(
        self,
        origin: Sequence[float] | float,
        shape: Sequence[int] | int,
        spacing: Sequence[float] | float = 1.0,
    ) -> Array:
        """The labels at ``origin + index · spacing``, with one spacing or one per axis."""
        sides = checks.shape(shape, (self.ndim,))
        corner = np.array(checks.vector("origin", origin, self.ndim, "axis"))
        steps = checks.spacing(spacing, self.ndim)
        _check_range("the window", np.array([corner, corner + steps * sides]))
        if steps.min() < 1:
            used = steps * (np.array(sides) > 1)
            n_bands = self._phases.size // self._amplitudes.size
            _warn_of_weave(self._covariances, used.tolist(), n_bands, depth=3)
        cycles, phases = self._frequencies * steps, self._phases_at(corner[None])[:, 0]
        amplitudes = self._amplitudes.reshape(len(phases), -1)
        return spectral.sum_waves(cycles, phases, amplitudes, self._mean, sides, self._labeller)

    @property
    def _labeller(self) -> components.Output:
        return self._output or simplex.NearestVertex(len(self._mean))

    def _phases_at(self, points: np.ndarray) -> np.ndarray:
        """Phases in cycles, of shape (components, points, bands)."""
        # Whole cycles at whole sites add nothing, and would use up the digits.
        sites, frequencies = np.rint(points), self._frequencies.swapaxes(1, 2)
        aliased = frequencies - np.rint(frequencies)
        both = np.hstack([sites, points - sites]) @ np.concatenate([aliased, frequencies], axis=1)
        return both + self._phases[:, None]


def _warn_of_weave(
    covariances: Sequence[Covariance], steps: list[float], n_bands: int, depth: int = 4
) -> bool:
    caution = spectral.weave_caution(covariances, steps, n_bands)
    if caution:
        warnings.warn(caution(), CovarianceWarning, stacklevel=depth)
    return caution is not None


def _check_range(name: str, coordinates: np.ndarray) -> None:
    if (np.abs(coordinates) > MAX_COORDINATE).any():
        raise ValueError(f"{name} must lie within {MAX_COORDINATE:g} sites of the origin")
