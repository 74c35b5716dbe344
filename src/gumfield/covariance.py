"""The Matérn covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from gumfield import _checks

# Above this ν the Bessel function overflows where the correlation still matters.
_LARGEST_BESSEL_ORDER = 25
# Past this factor either way, float32 fields and frequencies overflow or vanish.
_LARGEST_SCALE = 1e12


@dataclass(frozen=True, init=False)
class Matern:
    """The Matérn covariance, in the paper's convention.

    ``C(d) = σ² · 2^(1−ν) / Γ(ν) · (κd)^ν · K_ν(κd)``, with the distance ``d`` in sites.

    Args:
        kappa: The inverse correlation length, or one per array axis for a stretched field.
        nu: The smoothness. 0.5 gives the exponential covariance.
        sigma: The standard deviation.
        angle: In 2D, turns the axes of ``kappa`` by this many radians, from array axis 0 towards
            axis 1. That is anticlockwise in a picture with row 0 at the top.
    """

    kappa: float | tuple[float, ...]
    nu: float
    sigma: float
    angle: float

    def __init__(
        self,
        kappa: float | Sequence[float] = 0.1,
        nu: float = 1.0,
        sigma: float = 1.0,
        angle: float = 0.0,
    ) -> None:
        checked: float | tuple[float, ...]
        if np.ndim(kappa) == 0:
            checked = _scale("kappa", kappa)
        else:
            checked = tuple(_scale("kappa", k) for k in np.asarray(kappa).tolist())
            if not 1 <= len(checked) <= 3:
                raise ValueError(f"kappa must be a number, or one for each of 1 to 3 axes: {kappa}")
        object.__setattr__(self, "kappa", checked)
        object.__setattr__(self, "nu", _checks.positive("nu", nu))
        object.__setattr__(self, "sigma", _scale("sigma", sigma))
        object.__setattr__(self, "angle", _checks.number("angle", angle))
        if self.angle and np.ndim(checked) and np.size(checked) != 2:
            raise ValueError(f"angle works in 2D only, but kappa is {checked}")

    def __call__(self, distance: ArrayLike, direction: Sequence[float] | None = None) -> np.ndarray:
        """The covariance at these distances. A stretched field needs a direction, as (0, 1)."""
        distances = _checks.finite_array("distance", distance)
        if (distances < 0).any():
            raise ValueError(f"distance must be 0 or more, not {distances.min():g}")
        if direction is not None:
            vector = np.atleast_1d(_checks.finite_array("direction", direction))
            if vector.ndim != 1 or not vector.any():
                raise ValueError(f"direction must be one non-zero vector, not {direction!r}")
            rate = np.linalg.norm(metric(self, len(vector)) @ vector) / np.linalg.norm(vector)
        elif np.ptp(self.kappa) == 0:
            rate = np.max(self.kappa)
        else:
            raise ValueError(
                f"with kappa={self.kappa} the covariance depends on the direction: "
                "pass one, such as direction=(0, 1)"
            )
        return (self.sigma**2 * correlation(rate * distances, self.nu))[()]


def _scale(name: str, value: object) -> float:
    scale = _checks.positive(name, value)
    if not 1 / _LARGEST_SCALE <= scale <= _LARGEST_SCALE:
        raise ValueError(f"{name} must lie in {1 / _LARGEST_SCALE} to {_LARGEST_SCALE:g}: {value}")
    return scale


def metric(covariance: Matern, ndim: int) -> np.ndarray:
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
