"""The Matérn correlation, as the samplers evaluate it."""

import bisect
import math
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gumfield._support.pytrees import is_traced
from gumfield.samplers.gaussian import mixture

# Above this ν the Bessel function overflows where the correlation still matters.
_LARGEST_BESSEL_ORDER = 25
_REACHES = np.geomspace(1e-3, 1e3, 1400)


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


class Parameters(NamedTuple):
    """A covariance as a plain tuple."""

    kappa: float | tuple[float, ...]
    nu: float
    sigma: float
    angle: float


def is_turned(covariance: Covariance) -> bool:
    """Whether the angle may matter."""
    kappa, angle = covariance.kappa, covariance.angle
    if not isinstance(kappa, tuple) or len(kappa) != 2 or not (is_traced(angle) or angle):
        return False
    return is_traced(kappa) or kappa[0] != kappa[1]


def metric(covariance: Covariance, ndim: int) -> Any:
    """The matrix that takes an offset in sites to an offset in correlation lengths."""
    kappa, angle = covariance.kappa, covariance.angle
    if isinstance(kappa, tuple) and len(kappa) != ndim:
        raise ValueError(f"kappa has {len(kappa)} values, one per axis, but there are {ndim} axes")
    if ndim != 2 and not is_traced(angle) and angle:
        raise ValueError(f"angle works in 2D only, but there are {ndim} axes")
    xp: Any = jnp if is_traced((kappa, angle)) else np
    scales = xp.array(kappa if isinstance(kappa, tuple) else (kappa,) * ndim)
    if not is_turned(covariance):
        return xp.diag(scales)
    cosine, sine = xp.cos(angle), xp.sin(angle)
    return scales[:, None] * xp.array([[cosine, sine], [-sine, cosine]])


def correlation(scaled_distance: ArrayLike, nu: float) -> np.ndarray:
    """The Matérn correlation at ``κd``, in float64."""
    x = np.minimum(np.asarray(scaled_distance, np.float64), 1e100)
    if nu == 0.5:
        return np.exp(-x)
    if nu == 1.5:
        return (1 + x) * np.exp(-x)
    if nu > _LARGEST_BESSEL_ORDER:
        return _gaussian_mixture(x, nu)
    from scipy import special  # Imported here: most samples need no Bessel function.

    with np.errstate(all="ignore"):
        if nu == 1:
            values = x * special.k1(x)
        else:
            values = 2 ** (1 - nu) / math.gamma(nu) * x**nu * special.kv(nu, x)
    # The product is 0 · ∞ only at the two ends, where its limits are 1 and 0.
    return np.where(np.isfinite(values), np.minimum(values, 1), x < 1)


def _gaussian_mixture(x: np.ndarray, nu: float) -> np.ndarray:
    total = np.zeros_like(x)
    # With a large ν, the same nodes serve at every distance.
    for spread, weight in zip(*mixture.nodes(np.float64(nu), np.float64(1e-3)), strict=True):
        total += weight * np.exp(-(x**2) / (4 * spread))
    return np.where(x == 0, 1.0, np.minimum(total, 1))


@lru_cache(maxsize=256)
def reach(nu: float, level: float) -> float:
    """The scaled distance past which the correlation is under ``level``, to 1%."""
    distances = _REACHES * max(1.0, math.sqrt(nu))
    spreads, weights = mixture.nodes(np.float64(nu), distances[0])
    rates = -0.25 / spreads
    first = bisect.bisect(distances, False, key=lambda x: weights @ np.exp(rates * x**2) < level)
    return float(distances[first % len(distances)])
