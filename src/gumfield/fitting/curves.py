"""A map's counts of pairs in many directions, the covariances fitted to them, and a check."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from gumfield.fitting import axes
from gumfield.fitting.laws import Law
from gumfield.fitting.result import Fit
from gumfield.fitting.sites import Sites
from gumfield.fitting.stretch import Counts, Form, fit_form

# Beyond this ratio of lengths, the long axis is too thin a target for the standard directions.
_THIN = 2.5
# The share of the whole fall in similarity by which a fit may be off without a warning.
_LARGEST_MISS = 0.35


class Survey:
    """Tables of pairs by offset, each counted once."""

    def __init__(self, sites: Sites) -> None:
        self.sites, self._tables = sites, dict[tuple[int, ...], np.ndarray]()
        self.offsets = axes.offsets_along(axes.directions(sites.ndim), sites.grid)
        self.extent = sites.extent()
        if np.count_nonzero(self.tables(self.offsets).any(axis=(1, 2))) < 3:
            shape = sites.labels.shape
            raise ValueError(f"a map of shape {shape} has too few pairs of sites for a fit")

    def tables(self, offsets: np.ndarray) -> np.ndarray:
        keys, size = list(map(tuple, offsets.tolist())), len(self.sites.classes)
        new = [key for key in keys if key not in self._tables]
        self._tables.update(zip(new, self.sites.tables(np.array(new)), strict=True))
        return np.array([self._tables[key] for key in keys]).reshape(-1, size, size)

    def fit_field(
        self,
        membership: np.ndarray,
        law: Law,
        longest: float,
        families: Sequence[int],
    ) -> Form:
        """The covariance of a field that tells these members apart, from the pairs within them."""

        def counts(offsets: np.ndarray) -> Counts:
            tables = membership @ self.tables(offsets) @ membership.T
            totals = tables.sum(axis=(1, 2))
            return Counts(offsets, totals - np.einsum("okk->o", tables), totals, law, self.extent)

        offsets = self.offsets
        for _ in range(2):
            form = fit_form(counts(offsets), longest, [0])
            lengths = form.lengths[0]
            long_axes = form.axes.T[lengths > _THIN * lengths.min()]
            along = axes.offsets_along(long_axes, self.sites.grid)
            before, offsets = offsets, np.unique(np.concatenate([self.offsets, along]), axis=0)
            if np.array_equal(before, offsets):
                break
        return fit_form(counts(offsets), longest, families)

    def result(self, model: Any) -> Fit:
        """With the similarity along each axis, until it has fallen almost to its floor."""
        offsets, floor = [], self.sites.shares @ self.sites.shares
        for axis in np.eye(self.sites.ndim, dtype=int):
            for offset in axes.offsets_along(axis[None], self.sites.grid):
                table = self.tables(offset[None])[0]
                if table.any():
                    offsets.append((offset.sum(), np.trace(table) / table.sum(), *axis))
                    if offset.sum() > 3 and offsets[-1][1] < floor + 0.1 * (1 - floor):
                        break
        if not offsets:
            raise ValueError("the map has too few pairs of sites along its axes for a fit")
        table = np.array(offsets, float)
        return checked_fit(model, self.sites, table[:, 0], table[:, 1], table[:, 2:])


def checked_fit(
    model: Any,
    sites: Sites,
    distances: np.ndarray,
    observed: np.ndarray,
    directions: np.ndarray | None = None,
) -> Fit:
    """The result of a fit, with a warning if its patches are nothing like the map's."""
    fit = Fit(model, sites.classes, math.nan, distances, observed, directions)
    expected, fall = fit.expected, 1 - sites.shares @ sites.shares
    # A small map's own curve is erratic at lags near its size.
    gaps = np.abs(expected - observed) * (4 * distances <= max(sites.grid))
    worst = gaps.argmax()
    # The plain fit's patches grow far beyond a map that has few. The others' stay within it.
    plain = directions is None
    reaches, left = (
        ([2.0 * max(sites.grid)] * sites.ndim, 0.5) if plain else (np.divide(sites.grid, 4), 0.2)
    )
    across = min(map(model.similarity, reaches, np.eye(sites.ndim)))
    borderless = (observed[8 * distances <= max(*sites.grid, 8)] == 1).all()
    if gaps[worst] > _LARGEST_MISS * fall and np.prod(sites.labels.shape) > 1000:
        warnings.warn(
            f"the fit cannot be trusted: sites {distances[worst]:.3g} apart have one class in "
            f"{observed[worst]:.0%} of the map's pairs, but in {expected[worst]:.0%} of the "
            "model's. Look for a regular pattern, a trend, or no-data along the borders"
            + "; for layers pass stretched=True (--stretched)"
            * plain,
            stacklevel=3,
        )
    elif across > 1 - (1 - left) * fall or borderless or (not plain and sites.has_few_patches()):
        warnings.warn(
            "the map shows too few borders, so it does not determine the size of the patches, and "
            "a look-alike may have one class only; fit a larger map, or set "
            + ("the lengths in a model file" if hasattr(model, "rule") else "kappa yourself"),
            stacklevel=3,
        )
    error = math.sqrt(np.mean((expected - observed) ** 2))
    return Fit(model, sites.classes, error, distances, observed, directions)
