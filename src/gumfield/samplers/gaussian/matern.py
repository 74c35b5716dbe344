"""The Matérn correlation, as the samplers evaluate it."""

import math
from collections.abc import Hashable
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

# Above this ν the Bessel function overflows where the correlation still matters.
_LARGEST_BESSEL_ORDER = 25


class Covariance(Hashable, Protocol):
    """What a sampler reads of ``gumfield.Matern``."""

    @property
    def kappa(self) -> float | tuple[float, ...]: ...
    @property
    def nu(self) -> float: ...
    @property
    def sigma(self) -> float: ...
    @property
    def angle(self) -> float: ...


def metric(covariance: Covariance, ndim: int) -> np.ndarray:
    """The matrix that takes an offset in sites to an offset in correlation lengths."""
    kappa = covariance.kappa
    if isinstance(kappa, tuple) and len(kappa) != ndim:
        raise ValueError(f"kappa has {len(kappa)} values, one per axis, but there are {ndim} axes")
    if covariance.angle and ndim != 2:
        raise ValueError(f"angle works in 2D only, but there are {ndim} axes")
    scales = np.diag(np.broadcast_to(kappa, ndim))
    if not covariance.angle or np.ptp(kappa) == 0:
        return scales
    cosine, sine = math.cos(covariance.angle), math.sin(covariance.angle)
    return scales @ np.array([[cosine, sine], [-sine, cosine]])


def correlation(scaled_distance: ArrayLike, nu: float) -> np.ndarray:
    """The Matérn correlation at ``κd``, in float64."""
    x = np.minimum(np.asarray(scaled_distance, np.float64), 1e100)
    if nu == 0.5:
        return np.exp(-x)
    if nu == 1.5:
        return (1 + x) * np.exp(-x)
    if nu > _LARGEST_BESSEL_ORDER:
        return _gaussian_mixture(x, nu)
    from scipy import special  # Imported here: the spectral and Potts samplers start without it.

    with np.errstate(all="ignore"):
        if nu == 1:
            values = x * special.k1(x)
        else:
            values = 2 ** (1 - nu) / math.gamma(nu) * x**nu * special.kv(nu, x)
    # The product is 0 · ∞ only at the two ends, where its limits are 1 and 0.
    return np.where(np.isfinite(values), np.minimum(values, 1), x < 1)


def _gaussian_mixture(x: np.ndarray, nu: float) -> np.ndarray:
    """``E[exp(−x² / 4G)]`` with G ~ Gamma(ν), by the trapezoid rule in ``log(G / ν)``."""
    logs = np.linspace(-12, 12, 49) / math.sqrt(nu)
    weights = np.exp(nu * (logs - np.expm1(logs)))
    total = np.zeros_like(x)
    for log, weight in zip(logs, weights / weights.sum(), strict=True):
        total += weight * np.exp(-(x**2) / (4 * nu * math.exp(log)))
    return np.where(x == 0, 1.0, np.minimum(total, 1))


@lru_cache(maxsize=256)
def reach(nu: float, level: float) -> float:
    """The scaled distance past which the correlation is under ``level``, to 1%."""
    distances = np.geomspace(1e-3, 1e3, 1400) * max(1.0, math.sqrt(nu))
    return float(distances[np.argmax(correlation(distances, nu) < level)])
