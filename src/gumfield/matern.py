"""The mathematics of a Matérn covariance: its correlation function, and its axes.

Below the public classes of ``covariance``, every covariance is a sum of Matérn terms. The squared
exponential is the term with ν = ``SMOOTH``.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load on first use, and most samples need none.
from numpy.typing import ArrayLike

from gumfield._support.pytrees import entries, is_traced
from gumfield._support.silence import silenced

#: One number, or one for each axis or turn.
PerAxis = float | tuple[float, ...]
#: From this ν on, the correlation is a Gaussian to 1e-8: the squared exponential.
SMOOTH = 1e8
#: The number of Gaussians in the mixture of ``nodes``. The tests hold it to 2e-8.
N_NODES = 64
# Nodes whose weight is under exp(−46) = 1e-20 are left out.
_DEPTH = 46
# Above this ν the Bessel function overflows where the correlation still matters.
_LARGEST_BESSEL_ORDER = 25
# The scaled distances that ``reach`` chooses from, 1% apart.
_REACHES = np.geomspace(1e-3, 1e3, 1400)
# The planes of the three turns in 3D: each goes from the first axis towards the second.
_PLANES = [(0, 1), (2, 0), (1, 2)]


class Term(NamedTuple):
    """One Matérn term, unchecked. Its entries may be traced."""

    kappa: PerAxis
    nu: float
    sigma: float
    angle: PerAxis


class MaternSum(Hashable, Protocol):
    """All that a sampler reads of a covariance."""

    @property
    def materns(self) -> tuple[Term, ...]: ...


class PlainSum(NamedTuple):
    """The simplest ``MaternSum``, which is quick to build and to look up."""

    materns: tuple[Term, ...]


def total_sigma(covariance: MaternSum) -> float:
    first, *others = (term.sigma for term in covariance.materns)
    return sum((sigma**2 for sigma in others), first**2) ** 0.5 if others else first


def weighted(covariance: MaternSum) -> list[tuple[float, Term]]:
    """Each term, after its share of the variance."""
    terms, sigma = covariance.materns, total_sigma(covariance)
    return [((term.sigma / sigma) ** 2 if len(terms) > 1 else 1.0, term) for term in terms]


def stacked(covariances: Sequence[MaternSum], ndim: int) -> list[list[list[Any]]]:
    """The metrics, the ν and the σ, each by covariance and term. Terms with σ = 0 fill the rows."""
    rows = [covariance.materns for covariance in covariances]
    width = max(map(len, rows))
    rows = [row + (row[0]._replace(sigma=0.0),) * (width - len(row)) for row in rows]
    parts = [lambda term: metric(term, ndim), lambda term: term.nu, lambda term: term.sigma]
    return [[list(map(part, row)) for row in rows] for part in parts]


# The correlation function


def correlation(scaled_distance: ArrayLike, nu: float) -> np.ndarray:
    """The Matérn correlation at ``κd``, in float64."""
    x = np.minimum(np.asarray(scaled_distance, np.float64), 1e100)
    if nu == 0.5:
        return np.exp(-x)
    if nu == 1.5:
        return (1 + x) * np.exp(-x)
    if nu > _LARGEST_BESSEL_ORDER:
        total = np.zeros_like(x)
        # With a large ν, the same nodes serve at every distance.
        for spread, weight in zip(*nodes(np.float64(nu), np.float64(1e-3)), strict=True):
            total += weight * np.exp(-(x**2) / (4 * spread))
        return np.where(x == 0, 1.0, np.minimum(total, 1))
    with np.errstate(all="ignore"):
        if nu == 1:
            values = x * scipy.special.k1(x)
        else:
            values = 2 ** (1 - nu) / math.gamma(nu) * x**nu * scipy.special.kv(nu, x)
    # The product is 0 · ∞ only at the two ends, where its limits are 1 and 0.
    return np.where(np.isfinite(values), np.minimum(values, 1), x < 1)


def traced_correlation(scaled_distance: Any, nu: Any, xp: ModuleType = np) -> Any:
    """The same from the mixture of ``nodes``, for arguments that JAX may trace."""
    spreads, weights = nodes(nu, xp.where(scaled_distance > 0, scaled_distance, 1), xp)
    return (weights * xp.exp(-(scaled_distance[..., None] ** 2) / (4 * spreads))).sum(axis=-1)


def nodes(nu: Any, least_distance: Any, xp: ModuleType = np) -> tuple[Any, Any]:
    """The correlation as a mixture of Gaussians: ``E[exp(−x² / 4G)]`` with G ~ Gamma(ν).

    This form needs no Bessel function, separates by axis, and can be differentiated in ν. The mean
    is taken by the trapezoid rule in log G, which converges geometrically.

    The results are values of G and their weights, along a new last axis. They serve at 0, and at
    scaled distances from ``least_distance`` on. ``xp`` is NumPy or ``jax.numpy``.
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


def is_smooth(nu: object) -> bool:
    """Whether ν is known to be that of a squared exponential."""
    return isinstance(nu, float) and nu >= SMOOTH


@lru_cache(maxsize=8)
def interpolated(nu: float) -> Callable[[np.ndarray], np.ndarray]:
    """``correlation`` to 1e-10, for so many distances that Bessel functions would take seconds.

    It is a spline whose knots are even in log distance, so no piece has to be searched for.
    """
    if is_smooth(nu):
        # Denormal numbers would slow a Cholesky factorisation down.
        return lambda distances: np.exp(np.maximum(distances**2 / (-4 * nu), -70))
    # Seeds depend on the knots, of which one lies at 1e-13. The first is just below 1e-30.
    step = 0.004
    low = math.log(1e-13) - 9786 * step
    logs = np.arange(low, math.log(1e3 * max(1, nu)), step)
    values = correlation(np.exp(logs), nu)
    values[0] = 1
    values[values < 1e-30] = 0
    cubic, square, linear, constant = scipy.interpolate.CubicSpline(np.arange(len(logs)), values).c
    for coefficients in (cubic, square, linear):
        coefficients[constant == 0] = 0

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


@lru_cache(maxsize=256)
def reach(nu: float, level: float) -> float:
    """The scaled distance past which the correlation is under ``level``, to 1%."""
    distances = _REACHES * max(1.0, math.sqrt(nu))
    spreads, weights = nodes(np.float64(nu), distances[0])
    rates = -0.25 / spreads
    first = bisect.bisect(distances, False, key=lambda x: weights @ np.exp(rates * x**2) < level)
    return float(distances[first % len(distances)])


# The axes: geometric anisotropy


def metric(term: Term, ndim: int) -> Any:
    """The matrix that takes an offset in sites to an offset in correlation lengths."""
    check_axes(term, ndim)
    xp: ModuleType = jnp if is_traced((term.kappa, term.angle)) else np
    scales = xp.array(term.kappa if isinstance(term.kappa, tuple) else (term.kappa,) * ndim)
    return scales[:, None] * rotation(term.angle).T if is_turned(term) else xp.diag(scales)


def in_sites(covariance: MaternSum, spacing: np.ndarray) -> PlainSum:
    """The same covariance, for a grid with this spacing, with distances counted in its sites.

    Unlike ``covariance.transformed``, it orders a turned term's axes by their κ. A sum of waves
    depends on that order, so the conditional maps of released seeds do too.
    """

    def rescaled(term: Term) -> Term:
        scales = metric(term, len(spacing)) * spacing
        if not is_turned(term):
            return term._replace(kappa=tuple(np.diag(scales).tolist()), angle=0.0)
        _, kappas, rows = np.linalg.svd(scales)
        axes = rows.T * np.linalg.det(rows) if len(rows) == 3 else rows.T
        return term._replace(kappa=tuple(kappas.tolist()), angle=angle_of(axes))

    return PlainSum(tuple(map(rescaled, covariance.materns)))


def is_turned(term: Term) -> bool:
    """Whether the angle may matter."""
    kappa, angles = term.kappa, entries(term.angle)
    if not isinstance(kappa, tuple) or len(kappa) != _ndim_of(term.angle):
        return False
    return (is_traced(angles) or any(angles)) and (is_traced(kappa) or len(set(kappa)) > 1)


def any_turned(*covariances: MaternSum) -> bool:
    return any(is_turned(term) for covariance in covariances for term in covariance.materns)


def rotation(angle: PerAxis) -> Any:
    """The matrix whose columns are the turned axes, for one angle in 2D or three in 3D."""
    angles = entries(angle)
    xp: ModuleType = jnp if is_traced(angles) else np
    rows = list(xp.eye(2 if len(angles) == 1 else 3))
    for turn, (start, end) in zip(angles, _PLANES, strict=False):
        cosine, sine, first, second = xp.cos(turn), xp.sin(turn), rows[start], rows[end]
        rows[start], rows[end] = cosine * first - sine * second, sine * first + cosine * second
    return xp.stack(rows)


def angle_of(axes: np.ndarray) -> PerAxis:
    """The inverse of ``rotation``."""
    if len(axes) < 3:
        return math.atan2(axes[1, 0], axes[0, 0]) if len(axes) == 2 else 0.0
    turn = scipy.spatial.transform.Rotation.from_matrix(axes)
    with silenced(UserWarning):  # At a gimbal lock any solution will do.
        return tuple(turn.as_euler("zyx").tolist())


def principal_axes(axes: np.ndarray) -> tuple[list[int], PerAxis]:
    """For orthonormal columns: the order that lies nearest to the array's axes, and its angle."""
    orders = map(list, itertools.permutations(range(len(axes))))
    order = max(orders, key=lambda columns: np.abs(np.diag(axes[:, columns])).sum())
    return order, angle_of(axes[:, order] * np.sign(np.diag(axes[:, order])))


def check_axes(term: Term, ndim: int) -> None:
    """Refuse a term that is meant for another number of axes."""
    if isinstance(term.kappa, tuple) and len(term.kappa) != ndim:
        name, count = "length" if is_smooth(term.nu) else "kappa", len(term.kappa)
        raise ValueError(f"{name} has {count} values, one per axis, but there are {ndim} axes")
    check_angle(term.angle, ndim)


def check_angle(angle: PerAxis, ndim: int) -> None:
    if ndim == _ndim_of(angle):
        return
    if isinstance(angle, tuple):
        raise ValueError(f"three angles work in 3D only, but there are {ndim} axes")
    if not is_traced(angle) and angle:
        remedy = "; in 3D give three" * (ndim == 3)
        raise ValueError(f"one angle works in 2D only, but there are {ndim} axes{remedy}")


def _ndim_of(angle: PerAxis) -> int:
    return 3 if isinstance(angle, tuple) else 2
