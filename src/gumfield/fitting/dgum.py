"""Fitting a DGUM to a class map."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from gumfield import theory
from gumfield._support import checks
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.fitting import laws
from gumfield.fitting.curves import Survey, checked_fit
from gumfield.fitting.result import Fit
from gumfield.fitting.sites import Sites, pooled_pairs, sites_to_fit
from gumfield.fitting.stretch import NU_BOUNDS
from gumfield.matern import correlation

KAPPA_BOUNDS = (1e-4, 50.0)
_N_LAGS = 16
# Lags stop once the similarity has fallen this share of the way to that of independent sites.
_DECAY = 0.9


def fit_dgum(
    class_map: Any,
    nodata: float | Sequence[float] | None = None,
    *,
    ndim: int | None = None,
    stretched: bool = False,
) -> Fit:
    """Fit proportions, κ and ν to a 1D, 2D or 3D map of whole-number codes.

    The proportions are the map's. κ and ν bring the exact similarity curve closest to the map's,
    measured along the axes and diagonals. Sites that are masked, NaN or ``nodata`` are left out.
    The grid is the last ``ndim`` axes, and the maps along the others are pooled. By default it is
    all axes of a plain array, and the axes in space of a ``ClassMap`` or an xarray array.
    ``stretched=True`` fits a κ per axis, and the angle by which those axes are turned.
    """
    stretched = checks.flag("stretched", stretched)
    sites = sites_to_fit(class_map, nodata, ndim, plain=not stretched)
    if stretched:
        return _fit_stretched(sites)
    shares = sites.shares
    distances, observed = _observed_curve(sites.labels, sites.valid, sites.ndim, shares @ shares)
    if len(distances) < 3:
        shape = sites.labels.shape
        raise ValueError(f"a map of shape {shape} has too few pairs of sites for a fit")
    # Relative misfit: the short lags, where few pairs differ, are the best measured.
    weights = 1 / np.maximum(1 - observed, 1e-4)
    covariance = fit_matern(distances, observed, theory.solve_scores(shares), weights)
    model = DGUM(len(shares), covariance, proportions=shares)
    return checked_fit(model, sites, distances, observed)


def fit_matern(
    distances: np.ndarray, observed: np.ndarray, scores: np.ndarray, weights: ArrayLike = 1.0
) -> Matern:
    """The κ and ν whose exact similarity is nearest to a curve, by least squares."""

    def misfit(logs: np.ndarray) -> np.ndarray:
        kappa, nu = np.exp(logs)
        return (theory.similarity(correlation(kappa * distances, nu), scores) - observed) * weights

    bounds = np.log([KAPPA_BOUNDS, NU_BOUNDS]).T
    starts = np.log([(kappa, nu) for kappa in np.geomspace(2e-4, 20, 16) for nu in (0.2, 1, 4)])
    start = min(starts, key=lambda logs: np.sum(misfit(logs) ** 2))
    return Matern(*np.exp(optimize.least_squares(misfit, start, bounds=bounds).x))


def _fit_stretched(sites: Sites) -> Fit:
    survey, size = Survey(sites), len(sites.shares)
    form = survey.fit_field(np.eye(size), laws.of_dgum(sites.shares), 10 * max(sites.grid), [0])
    return survey.result(DGUM(size, form.covariance(), proportions=sites.shares))


def _observed_curve(
    values: np.ndarray, valid: np.ndarray | None, ndim: int, independent: float
) -> tuple[np.ndarray, np.ndarray]:
    """The similarity at log-spaced lags, up to a third of the map or until it has decayed."""
    axes, longest = np.eye(ndim, dtype=int), max(values.shape[-ndim:])
    diagonals = [a + sign * b for i, a in enumerate(axes) for b in axes[:i] for sign in (1, -1)]
    lags = np.unique(np.rint(np.geomspace(1, max(3, longest // 3), _N_LAGS)).astype(int))
    curve = []
    for lag in lags:
        for directions, length in [(list(axes), 1.0), (diagonals, math.sqrt(2))]:
            equal, total = pooled_pairs(values, valid, lag * np.array(directions))
            if total:
                curve.append((lag * length, equal / total))
        if len(curve) >= 6 and curve[-1][1] < 1 - _DECAY * (1 - independent):
            break
    distances, observed = np.array(sorted(curve)).reshape(-1, 2).T
    return distances, observed
