"""Fitting a DGUM to a class map."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from gumfield import theory
from gumfield._support import checks, pairs
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.samplers.gaussian.matern import correlation

KAPPA_BOUNDS = (1e-4, 50.0)
NU_BOUNDS = (0.05, 20.0)
_N_LAGS = 16
# Lags stop once the similarity has fallen this share of the way to that of independent sites.
_DECAY = 0.9


@dataclass(frozen=True, eq=False)
class Fit:
    """A DGUM fitted to a map. ``fit.classes[fit.model.sample(...)]`` is a look-alike."""

    model: DGUM
    #: The map's own code for each label of the model.
    classes: np.ndarray
    #: The root mean square of ``observed − model.similarity(distances)``.
    error: float
    distances: np.ndarray
    observed: np.ndarray


def fit_dgum(class_map: ArrayLike, nodata: float | None = None) -> Fit:
    """Fit proportions, κ and ν to a 1D, 2D or 3D map of whole-number codes.

    The proportions are the map's. κ and ν bring the exact similarity curve closest to the map's,
    measured along the axes and diagonals. Sites that are masked, NaN or ``nodata`` are left out.
    """
    if nodata is not None:
        if not isinstance(nodata, int | float | np.number):
            raise TypeError(f"nodata must be a number, not {nodata!r}")
        class_map = np.ma.masked_where(np.ma.getdata(class_map) == nodata, class_map)
    values, valid = pairs.split_map(class_map)
    checks.shape(values.shape)
    classes, counts = np.unique(values if valid is None else values[valid], return_counts=True)
    if len(classes) == 1:
        raise ValueError(f"the map has only one class, {int(classes[0])}; a fit needs two or more")
    if len(classes) > checks.MAX_CLASSES:
        raise ValueError(f"the map has {len(classes)} classes; the limit is {checks.MAX_CLASSES}")

    shares = counts / counts.sum()
    distances, observed = _observed_curve(values, valid, independent=float(shares @ shares))
    if len(distances) < 3:
        raise ValueError(f"a map of shape {values.shape} has too few pairs of sites for a fit")
    # Relative misfit: the short lags, where few pairs differ, are the best measured.
    weights = 1 / np.maximum(1 - observed, 1e-4)
    covariance = fit_matern(distances, observed, theory.solve_scores(shares), weights)
    model = DGUM(len(classes), covariance, proportions=shares)
    error = math.sqrt(np.mean((model.similarity(distances) - observed) ** 2))
    codes = classes.astype(np.int64) if classes.dtype.kind in "bf" else classes
    return Fit(model, codes, error, distances, observed)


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


def _observed_curve(
    values: np.ndarray, valid: np.ndarray | None, independent: float
) -> tuple[np.ndarray, np.ndarray]:
    """The similarity at log-spaced lags, up to a third of the map or until it has decayed."""
    axes = np.eye(values.ndim, dtype=int)
    diagonals = [a + sign * b for i, a in enumerate(axes) for b in axes[:i] for sign in (1, -1)]
    lags = np.unique(np.rint(np.geomspace(1, max(3, max(values.shape) // 3), _N_LAGS)).astype(int))
    curve = []
    for lag in lags:
        for directions, length in [(list(axes), 1.0), (diagonals, math.sqrt(2))]:
            counts = [pairs.count_pairs(values, valid, (lag * d).tolist()) for d in directions]
            if total := sum(count[1] for count in counts):
                curve.append((lag * length, sum(count[0] for count in counts) / total))
        if len(curve) >= 6 and curve[-1][1] < 1 - _DECAY * (1 - independent):
            break
    distances, observed = np.array(sorted(curve)).reshape(-1, 2).T
    return distances, observed
