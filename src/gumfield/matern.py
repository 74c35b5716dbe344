"""Covariances as the samplers see them: sums of Matérn terms.

The squared exponential is the term with ν = ``mixture.SMOOTH``.
"""

import bisect
import itertools
import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gumfield._support.pytrees import entries, is_traced

# The Matérn correlation as a mixture of Gaussians: ``E[exp(−x² / 4G)]`` with G ~ Gamma(ν).
#
# This form needs no Bessel function, separates by axis, and can be differentiated in ν. The mean is
# taken by the trapezoid rule in log G, which converges geometrically.

N_NODES = 64
#: From this ν on, the mixture is a single Gaussian to 1e-8: the squared exponential.
SMOOTH = 1e8
# Nodes whose weight is under e to the minus this are left out.
_DEPTH = 46


def is_smooth(nu: Any) -> bool:
    """Whether ν is known to be that of a squared exponential."""
    return isinstance(nu, float) and nu >= SMOOTH


def nodes(nu: Any, least_distance: Any, xp: Any = np) -> tuple[Any, Any]:
    """Values of G and their weights, along a new last axis. ``xp`` is NumPy or ``jax.numpy``.

    They serve at 0, and at scaled distances from ``least_distance`` on.
    """
    if is_smooth(nu):
        one = xp.ones((*np.shape(least_distance), 1))
        return nu * one, one
    # Narrower Gaussians have all vanished at that distance, so the first node stands for them.
    narrowest = 2 * xp.log(xp.minimum(0.1 * least_distance, 0.01)) - xp.log(nu)
    low = xp.maximum(narrowest, -_DEPTH / nu - xp.sqrt(2 * _DEPTH / nu))[..., None]
    step = (xp.log1p(9 / xp.sqrt(nu) + 25 / nu) - low) / (N_NODES - 1)
    index = xp.arange(N_NODES).reshape((1,) * (low.ndim - 1) + (-1,))
    logs = low + step * index  # Of G / ν.
    weights = xp.exp(nu * (logs - xp.expm1(logs)))
    # Below the first node, the weights are two geometric series.
    plain, linear = (1 / xp.expm1(xp.minimum(rate * step, 40)) for rate in (nu, nu + 1))
    weights = weights * xp.where(index == 0, 1 + plain + nu * xp.exp(low) * (plain - linear), 1)
    return nu * xp.exp(logs), weights / weights.sum(axis=-1, keepdims=True)


def traced_correlation(scaled_distance: Any, nu: Any, xp: Any = np) -> Any:
    """The correlation at ``κd``."""
    spreads, weights = nodes(nu, xp.where(scaled_distance > 0, scaled_distance, 1), xp)
    return (weights * xp.exp(-(scaled_distance[..., None] ** 2) / (4 * spreads))).sum(axis=-1)


# Above this ν the Bessel function overflows where the correlation still matters.
_LARGEST_BESSEL_ORDER = 25
_REACHES = np.geomspace(1e-3, 1e3, 1400)
# The planes of the three turns in 3D: each goes from the first axis towards the second.
_PLANES = [(0, 1), (2, 0), (1, 2)]


class Term(NamedTuple):
    """A Matérn term as a plain tuple."""

    kappa: float | tuple[float, ...]
    nu: float
    sigma: float
    angle: float | tuple[float, ...]


class MaternSum(Hashable, Protocol):
    """What a sampler reads of a covariance."""

    @property
    def materns(self) -> tuple[Term, ...]: ...


class PlainSum(NamedTuple):
    """A covariance as a plain tuple."""

    materns: tuple[Term, ...]


def total_sigma(covariance: MaternSum) -> float:
    first, *others = (term.sigma for term in covariance.materns)
    return sum((each**2 for each in others), first**2) ** 0.5 if others else first


def weighted(covariance: MaternSum) -> list[tuple[float, Term]]:
    """Each term, after its share of the variance."""
    terms, sigma = covariance.materns, total_sigma(covariance)
    return [((term.sigma / sigma) ** 2 if len(terms) > 1 else 1.0, term) for term in terms]


def stacked(covariances: Sequence[MaternSum], ndim: int) -> list[list[list[Any]]]:
    """The metrics, the ν and the σ, each by covariance and term. Terms with σ = 0 fill the rows."""
    width = max(len(each.materns) for each in covariances)
    rows = [
        [*terms, *[terms[0]._replace(sigma=0.0)] * (width - len(terms))]
        for terms in (each.materns for each in covariances)
    ]
    parts = [lambda term: metric(term, ndim), lambda term: term.nu, lambda term: term.sigma]
    return [[list(map(part, row)) for row in rows] for part in parts]


def is_turned(term: Term) -> bool:
    """Whether the angle may matter."""
    kappa = term.kappa
    if not isinstance(kappa, tuple) or len(kappa) != _axes_for(term.angle):
        return False
    angles = entries(term.angle)
    return (is_traced(angles) or any(angles)) and (is_traced(kappa) or len(set(kappa)) > 1)


def any_turned(*covariances: MaternSum) -> bool:
    return any(is_turned(term) for each in covariances for term in each.materns)


def check_angle(angle: float | tuple[float, ...], ndim: int) -> None:
    if ndim == _axes_for(angle):
        return
    if isinstance(angle, tuple):
        raise ValueError(f"three angles work in 3D only, but there are {ndim} axes")
    if not is_traced(angle) and angle:
        remedy = "; in 3D give three" * (ndim == 3)
        raise ValueError(f"one angle works in 2D only, but there are {ndim} axes{remedy}")


def rotation(angle: Any) -> Any:
    """The matrix whose columns are the turned axes, for one angle in 2D or three in 3D."""
    angles = entries(angle)
    xp: Any = jnp if is_traced(angles) else np
    rows = list(xp.eye(2 if len(angles) == 1 else 3))
    for turn, (start, end) in zip(angles, _PLANES, strict=False):
        cosine, sine, first, second = xp.cos(turn), xp.sin(turn), rows[start], rows[end]
        rows[start], rows[end] = cosine * first - sine * second, sine * first + cosine * second
    return xp.stack(rows)


def angle_of(axes: np.ndarray) -> float | tuple[float, ...]:
    """The inverse of ``rotation``."""
    if len(axes) < 3:
        return math.atan2(axes[1, 0], axes[0, 0]) if len(axes) == 2 else 0.0
    from scipy.spatial.transform import Rotation

    with warnings.catch_warnings(action="ignore"):  # At a gimbal lock any solution will do.
        return tuple(Rotation.from_matrix(axes).as_euler("zyx").tolist())


def principal_axes(axes: np.ndarray) -> tuple[list[int], float | tuple[float, ...]]:
    """For orthonormal columns: the order that lies nearest to the array's axes, and its angle."""
    orders = map(list, itertools.permutations(range(len(axes))))
    order = max(orders, key=lambda columns: np.abs(np.diag(axes[:, columns])).sum())
    return order, angle_of(axes[:, order] * np.sign(np.diag(axes[:, order])))


def metric(term: Term, ndim: int) -> Any:
    """The matrix that takes an offset in sites to an offset in correlation lengths."""
    kappa, angle = term.kappa, term.angle
    if isinstance(kappa, tuple) and len(kappa) != ndim:
        name = "length" if is_smooth(term.nu) else "kappa"
        raise ValueError(f"{name} has {len(kappa)} values, one per axis, but there are {ndim} axes")
    check_angle(angle, ndim)
    xp: Any = jnp if is_traced((kappa, angle)) else np
    scales = xp.array(kappa if isinstance(kappa, tuple) else (kappa,) * ndim)
    return scales[:, None] * rotation(angle).T if is_turned(term) else xp.diag(scales)


def _axes_for(angle: float | tuple[float, ...]) -> int:
    return 3 if isinstance(angle, tuple) else 2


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


@lru_cache(maxsize=8)
def interpolated(nu: float) -> Callable[[np.ndarray], np.ndarray]:
    """``correlation`` to 1e-10, for so many distances that Bessel functions would take seconds.

    It is a spline whose knots are even in log distance, so no piece has to be searched for.
    """
    if is_smooth(nu):
        # Denormal numbers would slow a Cholesky factorisation down.
        return lambda distances: np.exp(np.maximum(distances**2 / (-4 * nu), -70))
    from scipy.interpolate import CubicSpline

    # Seeds depend on the knots, of which one lies at 1e-13. The first is just below 1e-30.
    step = 0.004
    low = math.log(1e-13) - 9786 * step
    logs = np.arange(low, math.log(1e3 * max(1, nu)), step)
    values = correlation(np.exp(logs), nu)
    values[0] = 1
    values[values < 1e-30] = 0
    cubic, square, linear, constant = CubicSpline(np.arange(len(logs)), values).c
    for each in (cubic, square, linear):
        each[constant == 0] = 0

    def evaluate(distances: np.ndarray) -> np.ndarray:
        place = (np.log(np.clip(distances, *np.exp(logs[[0, -2]]))) - low) / step
        index = place.astype(np.intp)
        place -= index
        result = cubic.take(index)
        for coefficients in (square, linear, constant):
            result *= place
            result += coefficients.take(index)
        return result

    return evaluate


def _gaussian_mixture(x: np.ndarray, nu: float) -> np.ndarray:
    total = np.zeros_like(x)
    # With a large ν, the same nodes serve at every distance.
    for spread, weight in zip(*nodes(np.float64(nu), np.float64(1e-3)), strict=True):
        total += weight * np.exp(-(x**2) / (4 * spread))
    return np.where(x == 0, 1.0, np.minimum(total, 1))


@lru_cache(maxsize=256)
def reach(nu: float, level: float) -> float:
    """The scaled distance past which the correlation is under ``level``, to 1%."""
    distances = _REACHES * max(1.0, math.sqrt(nu))
    spreads, weights = nodes(np.float64(nu), distances[0])
    rates = -0.25 / spreads
    first = bisect.bisect(distances, False, key=lambda x: weights @ np.exp(rates * x**2) < level)
    return float(distances[first % len(distances)])
