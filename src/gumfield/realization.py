"""One realisation of a class map on all of space."""

from __future__ import annotations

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
    """One map on all of space, which a model's ``realize`` returns.

    It is a fixed sum of waves for each latent field, so it can be read anywhere and at any
    spacing. Coordinates are in sites and in the order of the array axes, and may lie up to 1e12
    sites from the origin. Phases are taken in float64 on the host, so the methods take plain
    numbers and do not work under ``jax.jit``.

    Example:
        >>> field = gf.DGUM(3, gf.Matern(0.2)).realize(0, ndim=2)
        >>> window = field.window(origin=(4e7, 0), shape=(32, 48), spacing=2)
        >>> bool(field.at([[4e7 + 10, 14]])[0] == window[5, 7])
        True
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
    ) -> Realization:
        """Draw the waves behind one sample of ``sample(key, method="spectral")``.

        :meta private:
        """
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
        """Read the map at scattered points.

        This costs one cosine for each point and wave, so prefer ``window`` for a grid.

        Args:
            points: Coordinates of shape (N, ndim).

        Returns:
            N uint8 labels.

        Raises:
            ValueError: If the points have another shape, or are not finite, or lie too far out.
        """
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
        """Read the map on a grid, whose site i lies at ``origin + i · spacing``.

        Windows join without a seam. Where two overlap, they can differ only at sites within about
        1e-4 σ of a class border. To the same accuracy, a window at the origin is the spectral
        ``sample`` of the same key.

        Args:
            origin: The coordinates of the first site.
            shape: The number of sites along each axis.
            spacing: The distance between sites, or one for each axis.

        Returns:
            uint8 labels of that shape.

        Raises:
            ValueError: If an argument has another number of axes than the map, a spacing is not
                positive, or the window lies too far out.
            MemoryError: If the window cannot fit in memory.

        Warns:
            CovarianceWarning: If a spacing below 1 makes the waves show as a weave.
        """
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
