"""Circulant embedding: the torus for a grid, and the covariance's eigenvalues on it.

On a torus the covariance is the Matérn one at the shortest distance. That matrix can have negative
eigenvalues. They are set to zero, the rest is scaled back to the variance σ², and the error that
this leaves is measured.

With free borders the grid is the corner of a larger torus, and the covariance is summed over the
torus's copies. That sum is positive definite, and differs from the Matérn covariance only by what
reaches across the padding.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from gumfield.samplers.gaussian.matern import Covariance, correlation, metric, reach
from gumfield.samplers.gaussian.sizes import fast_length

#: The correlation that may remain across the padding.
PADDING_LEVEL = 2.5e-4
#: Padding stops at this many sites, or at 8 times the grid if that is more.
PADDING_BUDGET = 2**25
_NEGLIGIBLE = 1e-10
# Variogram values below this are lost to float32 anyway.
_VARIOGRAM_FLOOR = 1e-6
_CHUNK = 2**18
_MOST_EXACT = 2**20


class Embedding(NamedTuple):
    """Eigenvalues on the half spectrum, and how far the covariance is from the one asked for."""

    eigenvalues: np.ndarray
    #: The largest error over the grid's offsets, as a share of σ².
    covariance_error: float
    #: The largest relative error of σ² − C, which sets how often near sites differ.
    variogram_error: float


def padded_torus(covariances: Sequence[Covariance], shape: tuple[int, ...]) -> tuple[int, ...]:
    """A torus on which ``shape`` has free borders for all these covariances."""
    padding = np.max([_extent(each, shape, PADDING_LEVEL) for each in covariances], axis=0)
    budget = max(PADDING_BUDGET, 8 * math.prod(shape))
    padding = np.minimum(padding, budget)
    while np.prod(padding + shape) > budget:
        padding *= 0.97
    return tuple(
        1 if side == 1 else fast_length(side + math.ceil(extra))
        for side, extra in zip(shape, padding, strict=True)
    )


def embed(
    covariance: Covariance, shape: tuple[int, ...], torus: tuple[int, ...], periodic: bool
) -> Embedding:
    """The circulant covariance on ``torus`` that serves a grid of this shape."""
    # A field that is not turned is even along each axis, so one orthant of offsets says it all.
    scales = metric(covariance, len(shape))
    even = not np.any(scales - np.diag(np.diag(scales)))
    offsets = [np.arange(size // 2 + 1) if even else _signed(size) for size in torus]
    base = np.zeros([len(axis) for axis in offsets])
    copies = [(0,) if periodic or size == 1 else (0, -size, size) for size in torus]
    for shifts in itertools.product(*copies):
        _add_correlation(base, covariance, list(map(np.add, offsets, shifts)))

    eigenvalues = _even_transform(base, torus) if even else np.fft.rfftn(base).real
    np.maximum(eigenvalues, 0, out=eigenvalues)
    if even:
        realised = _even_transform(eigenvalues, torus)
    else:
        realised = np.fft.irfftn(eigenvalues, torus, range(len(torus)), norm="forward")
    eigenvalues *= covariance.sigma**2 * math.prod(torus) / realised.flat[0]
    realised /= realised.flat[0]

    if not periodic:
        offsets = [np.arange(0 if even else 1 - side, side) for side in shape]
        places = [
            _fold(o, size) if even else o % size for o, size in zip(offsets, torus, strict=True)
        ]
        realised = realised[np.ix_(*places)]
        base = np.zeros_like(realised)
        _add_correlation(base, covariance, offsets)
    error = np.abs(np.subtract(realised, base, out=realised), out=realised)
    covariance_error = float(error.max())
    error /= np.subtract(1 + _VARIOGRAM_FLOOR, base, out=base)

    if even:
        for axis, size in enumerate(torus[:-1]):
            eigenvalues = eigenvalues.take(_fold(np.arange(size), size), axis)
    return Embedding(eigenvalues, covariance_error, float(error.max()))


def _extent(covariance: Covariance, shape: Sequence[int], level: float) -> np.ndarray:
    """How far a correlation above ``level`` reaches along each axis, in sites."""
    rows = np.linalg.norm(np.linalg.inv(metric(covariance, len(shape))), axis=1)
    return np.where(np.array(shape) > 1, rows * reach(covariance.nu, level), 0)


def _signed(size: int) -> np.ndarray:
    return (np.arange(size) + size // 2) % size - size // 2


def _fold(offsets: np.ndarray, size: int) -> np.ndarray:
    return np.minimum(offsets, size - offsets)


def _add_correlation(table: np.ndarray, covariance: Covariance, offsets: list[np.ndarray]) -> None:
    """Add the correlation at a grid of offsets, wherever it is not negligible."""
    scales = metric(covariance, table.ndim)
    limit = reach(covariance.nu, _NEGLIGIBLE)
    extent = np.linalg.norm(np.linalg.inv(scales), axis=1) * limit
    first, *others = (np.flatnonzero(abs(o) <= e) for o, e in zip(offsets, extent, strict=True))
    n_entries = len(first) * math.prod(map(len, others))
    evaluate = (
        _spline(covariance.nu)
        if n_entries > _MOST_EXACT
        else partial(correlation, nu=covariance.nu)
    )
    for rows in np.array_split(first, 1 + min(len(first), n_entries // _CHUNK)):
        places = np.ix_(rows, *others)
        steps = [axis[place] for axis, place in zip(offsets, places, strict=True)]
        distance = np.sqrt(sum(sum(map(np.multiply, row, steps)) ** 2 for row in scales))
        near = distance <= limit
        values = np.zeros_like(distance)
        values[near] = evaluate(distance[near])
        table[places] += values


@lru_cache(maxsize=8)
def _spline(nu: float) -> Callable[[np.ndarray], np.ndarray]:
    """The correlation to 1e-10, for tables so large that Bessel functions would take seconds."""
    from scipy.interpolate import CubicSpline

    logs = np.arange(math.log(1e-13), math.log(reach(nu, _NEGLIGIBLE)) + 1, 0.004)
    spline = CubicSpline(logs, correlation(np.exp(logs), nu))
    return lambda x: np.where(x > 0, spline(np.log(np.maximum(x, 1e-13))), 1)


def _even_transform(orthant: np.ndarray, torus: tuple[int, ...]) -> np.ndarray:
    """The DFT of an array that is even along each axis, from and to its first orthant."""
    for axis, size in enumerate(torus):
        whole = np.fft.irfft(orthant, size, axis, norm="forward")
        orthant = whole.take(np.arange(size // 2 + 1), axis)
    return orthant
