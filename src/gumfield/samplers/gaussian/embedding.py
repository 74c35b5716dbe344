"""Circulant embedding: the torus for a grid, and the covariance's eigenvalues on it.

On a torus the covariance is the given one at the shortest distance. That matrix can have negative
eigenvalues. They are set to zero, the rest is scaled back to the variance σ², and the error that
this leaves is measured.

With free borders the grid is the corner of a larger torus, and the covariance is summed over the
torus's copies. That sum is positive definite, and differs from the given covariance only by what
reaches across the padding.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from gumfield import matern
from gumfield.matern import (
    MaternSum,
    Term,
    any_turned,
    correlation,
    interpolated,
    is_turned,
    metric,
    reach,
    total_sigma,
    weighted,
)
from gumfield.samplers.gaussian.transform import column_counts, fast_torus

#: The correlation that may remain across the padding.
PADDING_LEVEL = 2.5e-4
#: An error in the covariance above this share of σ² is worth a warning.
WARNING_LEVEL = 0.01
#: Padding stops at this many sites, or at 8 times the grid if that is more.
PADDING_BUDGET = 2**25
# A correlation below this is left out of a table. It is far below float32's rounding.
_NEGLIGIBLE = 1e-10
# Variogram values below this are lost to float32 anyway.
_VARIOGRAM_FLOOR = 1e-6
# Gaussians are followed down to e to the minus this, which keeps their products normal numbers.
_DEPTH = 60
# Correlations are evaluated this many at a time, which bounds the temporary arrays.
_CHUNK = 2**18
# For more correlations than this, Bessel functions would take a second, so a spline stands in.
_MOST_EXACT = 2**20
# The factors of a longer axis, one per Gaussian and copy, would outweigh the table itself.
_LONGEST_SEPARABLE = 2**14
# OpenBLAS keeps a product of up to this many multiplications on the calling thread. After a larger
# one its other threads spin for a while, against those that draw the map.
_UNTHREADED_PRODUCT = 2**18


class Embedding(NamedTuple):
    """Eigenvalues on the half spectrum, and how far the covariance is from the one asked for.

    With full padding, or on a torus where nothing was clipped, the errors are too small to be worth
    measuring, and are given as 0.
    """

    torus: tuple[int, ...]
    #: Along an axis where the eigenvalues are even, this may hold only the first half and one.
    folded: np.ndarray
    #: The largest error over the grid's offsets, as a share of σ².
    covariance_error: float
    #: The largest relative error of σ² − C, which sets how often near sites differ.
    variogram_error: float

    @property
    def eigenvalues(self) -> np.ndarray:
        return self._unfolded(self.folded)

    @property
    def amplitude(self) -> np.ndarray:
        """What multiplies the noise."""
        return self._unfolded(amplitude(self.folded, self.torus))

    def _unfolded(self, values: np.ndarray) -> np.ndarray:
        for axis, size in enumerate(self.torus[:-1]):
            if values.shape[axis] < size:
                values = values.take(_fold(np.arange(size), size), axis)
        return values


def padded_torus(covariances: Sequence[MaternSum], shape: tuple[int, ...]) -> tuple[int, ...]:
    """A torus on which ``shape`` has free borders for all these covariances."""
    extents = [extent(covariance, shape, PADDING_LEVEL) for covariance in covariances]
    budget = max(PADDING_BUDGET, 8 * math.prod(shape))
    padding = np.minimum(reduce(np.maximum, extents), budget)
    while (padding + shape).prod() > budget:
        padding *= 0.97
    return fast_torus(shape, padding)


def embed(
    covariance: MaternSum, shape: tuple[int, ...], torus: tuple[int, ...], periodic: bool
) -> Embedding:
    """The circulant covariance on ``torus`` that serves a grid of this shape."""
    # A field that is not turned is even along each axis, so one orthant of offsets says it all.
    even = not any_turned(covariance)
    offsets = [np.arange(size // 2 + 1) if even else _signed(size) for size in torus]
    copies = [(0,) if periodic or size == 1 else (0, -size, size) for size in torus]
    if all(_is_separable(term, offsets) for term in covariance.materns):
        eigenvalues = _separable_eigenvalues(covariance, offsets, copies, torus)
    else:
        base = _table(covariance, offsets, copies)
        eigenvalues = _even_transform(base, torus) if even else np.fft.rfftn(base).real
    is_clipped = eigenvalues.min() < 0
    np.maximum(eigenvalues, 0, out=eigenvalues)
    total = eigenvalues
    for size in torus[:-1]:
        total = (
            np.einsum("i,i...->...", column_counts((size,)), total) if even else total.sum(axis=0)
        )
    mean = total @ column_counts(torus) / math.prod(torus)
    eigenvalues *= total_sigma(covariance) ** 2 / mean
    if periodic:
        is_exact = not is_clipped and even
    else:
        is_exact = all(np.subtract(torus, shape) >= extent(covariance, shape, PADDING_LEVEL))
    if is_exact:
        return Embedding(torus, eigenvalues, 0.0, 0.0)

    if even:
        realised = _even_transform(eigenvalues, torus)
    else:
        realised = np.fft.irfftn(eigenvalues, torus, range(len(torus)), norm="forward")
    realised /= realised.flat[0]
    if not periodic:
        offsets = [np.arange(0 if even else 1 - side, side) for side in shape]
        places = [
            _fold(o, size) if even else o % size for o, size in zip(offsets, torus, strict=True)
        ]
        realised = realised[np.ix_(*places)]
    base = _table(covariance, offsets, [(0,)] * len(shape))
    error = np.abs(np.subtract(realised, base, out=realised), out=realised)
    covariance_error = float(error.max())
    error /= np.subtract(1 + _VARIOGRAM_FLOOR, base, out=base)
    return Embedding(torus, eigenvalues, covariance_error, float(error.max()))


def amplitude(eigenvalues: Any, torus: tuple[int, ...], xp: Any = np) -> Any:
    """What multiplies the noise, from the circulant covariance's eigenvalues on the half spectrum.

    The inverse real FFT counts each column twice, as itself and as its conjugate. The first
    column, and the last one of an even side, count once and lose their imaginary part, so they
    need twice the power.
    """
    power = math.prod(torus) / column_counts(torus).reshape(*[1] * (len(torus) - 1), -1)
    # The floor keeps the root's derivative finite.
    return xp.sqrt(eigenvalues.astype(np.float32) + 1e-30) * np.sqrt(power).astype(np.float32)


def extent(covariance: MaternSum, shape: Sequence[int], level: float) -> np.ndarray:
    """How far any term's correlation above ``level`` reaches along each axis, in sites."""
    reaches = [_reaches(term, len(shape), level) for term in covariance.materns]
    return np.where(np.array(shape) > 1, reduce(np.maximum, reaches), 0)


@lru_cache(maxsize=64)
def _reaches(term: Term, ndim: int, level: float) -> np.ndarray:
    scales = metric(term, ndim)
    lengths = (
        np.linalg.norm(np.linalg.inv(scales), axis=1) if is_turned(term) else 1 / scales.diagonal()
    )
    return lengths * reach(term.nu, level)


def _signed(size: int) -> np.ndarray:
    return (np.arange(size) + size // 2) % size - size // 2


def _fold(offsets: np.ndarray, size: int) -> np.ndarray:
    return np.minimum(offsets, size - offsets)


def _table(
    covariance: MaternSum, offsets: list[np.ndarray], copies: Sequence[Sequence[int]]
) -> np.ndarray:
    """The correlation at a grid of offsets, summed over their shifts by ``copies``."""
    table = np.zeros([len(axis) for axis in offsets])
    for weight, term in weighted(covariance):
        if not _is_separable(term, offsets):
            for shifts in itertools.product(*copies):
                _add_correlation(table, weight, term, list(map(np.add, offsets, shifts)))
        else:
            kappas = np.diag(metric(term, table.ndim))
            spreads, weights = matern.nodes(np.float64(term.nu), kappas.min())
            factors = list(map(partial(_factor, spreads), kappas, offsets, copies))
            table[tuple(slice(f.shape[1]) for f in factors)] += outer_sum(weight * weights, factors)
    return table


def _is_separable(term: Term, offsets: list[np.ndarray]) -> bool:
    """Whether the term is best taken as a mixture of Gaussians, each a product over the axes."""
    return not is_turned(term) and len(offsets) > 1 and max(map(len, offsets)) <= _LONGEST_SEPARABLE


def _factor(
    spreads: np.ndarray, kappa: float, offsets: np.ndarray, copies: Sequence[int]
) -> np.ndarray:
    """Each Gaussian along one axis, summed over its copies, as far as the widest reaches."""
    squares = (kappa * np.add.outer(copies, offsets)) ** 2
    n_reached = np.flatnonzero(squares.min(axis=0) < 4 * _DEPTH * spreads[-1]).max(initial=-1) + 1
    factor = np.zeros((len(spreads), n_reached))
    for of_copy in squares[:, :n_reached]:
        # Only the widest Gaussians reach from another copy.
        first = np.searchsorted(spreads, of_copy.min(initial=np.inf) / (4 * _DEPTH))
        exponents = np.multiply.outer(-0.25 / spreads[first:], of_copy)
        factor[first:] += np.exp(np.maximum(exponents, -_DEPTH, out=exponents), out=exponents)
    return factor


def _separable_eigenvalues(
    covariance: MaternSum,
    offsets: list[np.ndarray],
    copies: Sequence[Sequence[int]],
    torus: tuple[int, ...],
) -> np.ndarray:
    """The transform of ``_table``, as the product of the transforms of the Gaussians' factors."""
    parts = []
    for weight, term in weighted(covariance):
        kappas = np.diag(metric(term, len(torus)))
        spreads, weights = matern.nodes(np.float64(term.nu), kappas.min())
        axes, spectra = list(zip(kappas, torus, strict=True)), {}
        for axis, (kappa, size) in enumerate(axes):
            if (kappa, size) not in spectra:  # The axes are often alike.
                factor = _factor(spreads, kappa, offsets[axis], copies[axis])
                whole = np.fft.irfft(factor, size, norm="forward")
                spectra[kappa, size] = whole[:, : size // 2 + 1]
        parts.append(outer_sum(weight * weights, [spectra[axis] for axis in axes]))
    return reduce(np.add, parts)


def outer_sum(weights: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """The weighted sum over j of the outer product of each factor's row j."""
    *leading, last = factors
    rows = weights
    for factor in leading:
        rows = rows[..., None, :] * factor.T
    shape, rows = (*rows.shape[:-1], last.shape[1]), rows.reshape(-1, len(weights))
    total = np.empty((len(rows), last.shape[1]))
    step = max(1, _UNTHREADED_PRODUCT // last.size)
    for start in range(0, len(rows), step):
        np.matmul(rows[start : start + step], last, out=total[start : start + step])
    return total.reshape(shape)


def _add_correlation(
    table: np.ndarray, weight: float, term: Term, offsets: list[np.ndarray]
) -> None:
    """Add the correlation at a grid of offsets, wherever it is not negligible."""
    scales, limit = metric(term, table.ndim), reach(term.nu, _NEGLIGIBLE)
    reaches = _reaches(term, table.ndim, _NEGLIGIBLE)
    first, *others = (np.flatnonzero(abs(o) <= e) for o, e in zip(offsets, reaches, strict=True))
    n_entries = len(first) * math.prod(map(len, others))
    evaluate = (
        interpolated(term.nu) if n_entries > _MOST_EXACT else partial(correlation, nu=term.nu)
    )
    for rows in np.array_split(first, 1 + min(len(first), n_entries // _CHUNK)):
        places = np.ix_(rows, *others)
        steps = [axis[place] for axis, place in zip(offsets, places, strict=True)]
        distance = np.sqrt(sum(sum(map(np.multiply, row, steps)) ** 2 for row in scales))
        near = distance <= limit
        values = np.zeros_like(distance)
        values[near] = weight * evaluate(distance[near])
        table[places] += values


def _even_transform(orthant: np.ndarray, torus: tuple[int, ...]) -> np.ndarray:
    """The DFT of an array that is even along each axis, from and to its first orthant."""
    for axis, size in enumerate(torus):
        whole = np.fft.irfft(orthant, size, axis, norm="forward")
        orthant = whole.take(np.arange(size // 2 + 1), axis)
    return orthant
