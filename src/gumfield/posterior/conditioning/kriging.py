"""Simple kriging of the latent fields, in float64 and in the points' own units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import linalg
from scipy.spatial.distance import cdist

from gumfield import matern
from gumfield._support import memory
from gumfield.covariance import Microscale
from gumfield.matern import MaternSum
from gumfield.posterior.conditioning.regions import RegionPrior
from gumfield.posterior.conditioning.workers import checkpoint, side_by_side
from gumfield.samplers import native

#: Keeps a covariance matrix positive definite in floating point, as a share of σ².
LEAST_NUGGET = 1e-6
#: Takes a covariance and two sets of points to the matrix between them.
CrossCovariance = Callable[[MaternSum, np.ndarray, np.ndarray], np.ndarray]
# The temporaries of this many entries of a matrix stay in a core's cache.
_CACHED_ENTRIES = 2**15
# The chain's kernel is compiled for few numbers of data: these, and then multiples of 512.
_PADDED_SIZES = (64, 128, 256, 384, 512, 768, 1024, 1280, 1536)
# LAPACK factorises a matrix of this size in about half a second, and cannot be interrupted. Larger
# ones are taken in panels of columns, whose rows go to the threads in blocks.
_LARGEST_AT_ONCE, _PANEL, _BLOCK_ROWS = 4096, 256, 512
# The core's tables span these powers of 2 in the squared distance, with so many pieces to each, as
# src/native/conditioning/kernels.hpp expects. Beyond them every correlation is below 1e-50.
_LOWEST_OCTAVE, _HIGHEST_OCTAVE, _PIECES_PER_OCTAVE = -200, 14, 64


def cross_covariance(covariance: MaternSum, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance matrix between two sets of points. Seeds depend on its last bits."""
    matrix, is_symmetric = np.zeros((len(first), len(second))), first is second
    n_rows = max(1, _CACHED_ENTRIES // max(1, len(second)))
    for term in covariance.materns:
        scales, correlation = matern.metric(term, first.shape[1]).T, matern.interpolated(term.nu)
        scaled_first, scaled_second = first @ scales, second @ scales
        for start in range(0, len(first), n_rows):
            checkpoint()
            rows, columns = slice(start, start + n_rows), slice(start if is_symmetric else 0, None)
            distances = cdist(scaled_first[rows], scaled_second[columns])
            matrix[rows, columns] += term.sigma**2 * correlation(distances)
    if is_symmetric:  # Mirrored in panels, since a transposed copy would double the memory.
        for start in range(0, len(first), _PANEL):
            square = matrix[start : start + _PANEL, start : start + _PANEL]
            square[:] = np.triu(square) + np.triu(square, 1).T
            matrix[start : start + _PANEL, :start] = matrix[:start, start : start + _PANEL].T
    return matrix


def quick_covariance(covariance: MaternSum, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The same to 1e-9, from the core if there is one."""
    if not native.is_enabled():
        return cross_covariance(covariance, first, second)
    metrics, tables = _tables(covariance.materns, first.shape[1])
    operands, shape = (metrics @ first.T, metrics @ second.T, tables), (len(first), len(second))
    return native.run("covariances", operands, [(shape, np.float64)], 1)[0]


def weighted_sums(
    covariance: MaternSum, weights: np.ndarray, points: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """``weights @ C(points, targets)``, without the whole matrix in memory."""
    sums = np.empty((len(weights), len(targets)), np.float32)
    step = max(64, 4 * _CACHED_ENTRIES // max(1, len(points)))
    for start in range(0, len(targets), step):
        checkpoint()
        chunk = slice(start, start + step)
        sums[:, chunk] = weights @ quick_covariance(covariance, points, targets[chunk])
    return sums


class Factorised(NamedTuple):
    """The matrix C of the fields that share one covariance."""

    fields: list[int]
    covariance: MaternSum
    #: C's lower Cholesky factor.
    factor: np.ndarray
    #: C itself for the chain: in float32 and the system's unit, and padded.
    padded: Array


class KrigingSystem:
    """What depends on the places of the data alone: their covariance matrices C, factorised.

    Arrays of values at the data have the shape (draws, fields, data).

    With ``n_fixed``, the fields at that many first points have been drawn already. The data are
    then the other points, and C is their covariance given the first.
    """

    def __init__(
        self,
        prior: RegionPrior,
        points: np.ndarray,
        nugget: float,
        cross: CrossCovariance = cross_covariance,
        n_fixed: int = 0,
    ) -> None:
        what, remedy = f"conditioning on {len(points):,} data", "Let fields share a covariance."
        memory.require(bytes_needed(prior, len(points)), len(points) ** 2, what, remedy)
        self.prior, self.points, self.nugget = prior, points[n_fixed:], nugget
        #: The chain measures the fields in this unit, so that its constants need no scale.
        self.unit = np.sqrt(max(map(variance, prior.covariances)))
        count = len(self.points)
        self.padded_size = next((n for n in _PADDED_SIZES if n >= count), -(-count // 512) * 512)
        self.matrices: list[Factorised] = []
        # For each covariance: its fields, the fixed points' factor, and its inverse times their
        # covariance with the data.
        self._links: list[tuple[list[int], np.ndarray, np.ndarray]] = []
        for covariance, fields in prior.fields_by_covariance.items():
            matrix = self.matrix(covariance, points, cross)
            if n_fixed:
                factor = cholesky(matrix[:n_fixed, :n_fixed].copy())
                link = whitened(factor, matrix[:n_fixed, n_fixed:])
                matrix = matrix[n_fixed:, n_fixed:] - link.T @ link
                self._links.append((fields, factor, link))
            padded = self._padded(matrix)  # Before the factor overwrites it.
            self.matrices.append(Factorised(fields, covariance, cholesky(matrix), padded))

    def matrix(
        self, covariance: MaternSum, points: np.ndarray, cross: CrossCovariance = cross_covariance
    ) -> np.ndarray:
        """The covariance of data at these points, with the nugget."""
        matrix = cross(covariance, points, points)
        white, wells = _white_and_shared(self.nugget, points)
        for well in wells:
            matrix[np.ix_(well, well)] *= 1 + self.nugget
        matrix.flat[:: len(points) + 1] += white * variance(covariance)
        return matrix

    def prior_draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Centred fields at the data, whatever their labels. Seeds depend on their last bits."""
        draws = rng.standard_normal((count, len(self.prior.covariances), len(self.points)))
        for fields, _, factor, _ in self.matrices:
            draws[:, fields] = np.tensordot(draws[:, fields], factor, (2, 1))
        return draws

    def quick_draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The same in float32, and without the half of each factor that is 0."""
        n_data = len(self.points)
        draws = rng.standard_normal((count, len(self.prior.covariances), n_data)).astype(np.float32)
        for fields, _, factor, _ in self.matrices:
            values = draws[:, fields].reshape(-1, n_data)
            for start in reversed(range(0, n_data, _PANEL)):
                end = start + _PANEL
                # Denormal numbers would slow the product down.
                panel = factor[start:end, :end].astype(np.float32) + np.float32(1e-18 * self.unit)
                values[:, start:end] = values[:, :end] @ panel.T
            draws[:, fields] = values.reshape(count, len(fields), n_data)
        return draws

    def solve(self, values: np.ndarray) -> np.ndarray:
        """``C⁻¹`` times values at the data, which gives their weights in dual kriging."""
        weights = np.empty(values.shape)
        for fields, _, factor, _ in self.matrices:
            columns = values[:, fields].reshape(len(values) * len(fields), -1).T
            solved = linalg.cho_solve((factor, True), columns, check_finite=False)
            weights[:, fields] = solved.T.reshape(len(values), len(fields), -1)
        return weights

    def times(self, weights: np.ndarray) -> np.ndarray:
        """``C`` times weights: the inverse of ``solve``."""
        values = np.empty(weights.shape)
        for fields, _, factor, _ in self.matrices:
            halfway = np.tensordot(weights[:, fields], factor, 1)
            values[:, fields] = np.tensordot(halfway, factor, (2, 1))
        return values

    def predict(self, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The kriged fields at the targets, for weights from ``solve``."""
        kriged = np.empty((*weights.shape[:2], len(targets)), np.float32)
        for fields, covariance, *_ in self.matrices:
            rows = weights[:, fields].reshape(len(weights) * len(fields), -1)
            sums = weighted_sums(covariance, rows, self.points, targets)
            kriged[:, fields] = sums.reshape(len(weights), len(fields), -1)
        return kriged

    def means_given(self, fixed: np.ndarray) -> np.ndarray:
        """The means at the data, given one draw of the fields at the fixed points."""
        means = np.zeros((len(fixed), len(self.points)))
        for fields, factor, link in self._links:
            means[fields] = whitened(factor, fixed[fields].T).T @ link
        return means

    def _padded(self, matrix: np.ndarray) -> Array:
        padded = np.eye(self.padded_size, dtype=np.float32)
        np.divide(matrix, self.unit**2, out=padded[: len(matrix), : len(matrix)])
        return jax.device_put(padded)


class DataNoise:
    """What the nugget adds to the fields at the data. Arrays have the shape (fields, data)."""

    def __init__(self, prior: RegionPrior, points: np.ndarray, nugget: float) -> None:
        white, wells = _white_and_shared(nugget, points)
        self._variances = np.outer(list(map(variance, prior.covariances)), white)
        self._factors = []
        for covariance, fields in prior.fields_by_covariance.items():
            for well in wells:
                entries = np.ix_(np.array(fields), well)
                matrix = nugget * quick_covariance(covariance, points[well], points[well])
                # The data's own noise moves into the matrix, and keeps it positive definite.
                matrix.flat[:: len(well) + 1] += self._variances[fields[0], well]
                self._variances[entries] = 0
                self._factors.append((entries, cholesky(matrix)))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        noise = np.sqrt(self._variances) * rng.standard_normal(self._variances.shape)
        for entries, factor in self._factors:
            noise[entries] += rng.standard_normal(noise[entries].shape) @ factor.T
        return noise

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Its covariance matrix times the weights."""
        values = self._variances * weights
        for entries, factor in self._factors:
            values[entries] += weights[entries] @ factor @ factor.T
        return values


def _white_and_shared(nugget: float, points: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each datum's own noise as a share of σ², and the indices of the wells that share theirs."""
    white = np.full(len(points), max(float(nugget), LEAST_NUGGET))
    if not isinstance(nugget, Microscale) or nugget.along is None or not nugget or not len(points):
        return white, []
    collars = points.copy()
    collars[:, nugget.along] = 0
    order = np.lexsort(collars.T)
    starts = np.flatnonzero(np.diff(collars[order], axis=0).any(axis=1)) + 1
    wells = [well for well in np.split(order, starts) if len(well) > 1]
    for well in wells:
        white[well] = LEAST_NUGGET * (1 + nugget)
    return white, wells


@dataclass(eq=False)
class Survey:
    """Labelled places to condition on. Their kriging system is made once, if it is needed."""

    prior: RegionPrior
    points: np.ndarray
    labels: np.ndarray
    #: The model's levels at the data, of shape (K − 1, data).
    levels: np.ndarray
    nugget: float
    cross: CrossCovariance = cross_covariance
    _system: KrigingSystem | None = field(default=None, init=False)

    # Not a cached_property: in Python 3.11 that has one lock for all surveys.
    @property
    def system(self) -> KrigingSystem:
        if self._system is None:
            self._system = KrigingSystem(self.prior, self.points, self.nugget, self.cross)
        return self._system

    @property
    def microscale(self) -> float:
        """The share of σ² that a new datum would have in addition."""
        return float(self.nugget) if isinstance(self.nugget, Microscale) else 0.0

    def observed(self, levels: np.ndarray) -> np.ndarray:
        """The levels that give the model's shares to fields with the microscale variation."""
        return levels * math.sqrt(1 + self.microscale)

    def subset(self, indices: np.ndarray) -> "Survey":
        points, labels, levels = self.points[indices], self.labels[indices], self.levels[:, indices]
        return replace(self, points=points, labels=labels, levels=levels, cross=quick_covariance)


def bytes_needed(prior: RegionPrior, n_data: int) -> int:
    """Each covariance has a float64 factor and a float32 matrix, and one of those is copied."""
    return (12 * len(prior.fields_by_covariance) + 4) * n_data**2


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, in the matrix's own memory."""
    factor = matrix.T
    if len(matrix) <= _LARGEST_AT_ONCE:
        return linalg.cholesky(factor, lower=True, overwrite_a=True, check_finite=False)

    def subtract_earlier_panels(start: int, block: int) -> None:
        rows = factor[start + block * _BLOCK_ROWS :][:_BLOCK_ROWS]
        columns = slice(start, start + _PANEL)
        rows[:, columns] -= (factor[columns, :start] @ rows[:, :start].T).T

    for start in range(0, len(matrix), _PANEL):
        panel = factor[start:, start : start + _PANEL]
        side_by_side(partial(subtract_earlier_panels, start), math.ceil(len(panel) / _BLOCK_ROWS))
        panel[:_PANEL] = corner = linalg.cholesky(panel[:_PANEL], lower=True, check_finite=False)
        panel[_PANEL:] = whitened(corner, panel[_PANEL:].T).T
        factor[:start, start : start + _PANEL] = 0
    return factor


def whitened(factor: np.ndarray, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
    """The inverse of a lower factor, or of its transpose, times the columns."""
    return linalg.solve_triangular(factor, columns, int(transposed), lower=True, check_finite=False)


def variance(covariance: MaternSum) -> float:
    return matern.total_sigma(covariance) ** 2


@lru_cache(maxsize=64)
def _tables(terms: tuple[matern.Term, ...], ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """Each term's metric, with three rows, and its covariance as cubics in the squared distance."""
    metrics = np.array([matern.metric(term, ndim) / _table_unit(term.nu) for term in terms])
    tables = np.array([term.sigma**2 * _cubics(term.nu) for term in terms])
    return np.pad(metrics, [(0, 0), (0, 3 - ndim), (0, 0)]), tables


def _table_unit(nu: float) -> float:
    """A correlation's reach grows as √ν. In this unit of κd, all end within the tables."""
    return math.sqrt(max(1, nu))


@lru_cache(maxsize=8)
def _cubics(nu: float) -> np.ndarray:
    """The correlation on each piece of each octave, through four Chebyshev nodes."""
    nodes = (1 + np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
    fractions = 1 + (np.arange(_PIECES_PER_OCTAVE)[:, None] + nodes) / _PIECES_PER_OCTAVE
    squares = np.multiply.outer(2.0 ** np.arange(_LOWEST_OCTAVE, _HIGHEST_OCTAVE), fractions)
    values = matern.interpolated(nu)(_table_unit(nu) * np.sqrt(squares.reshape(-1, 4)))
    values[0] = 1  # The first piece also serves at distance 0.
    return np.einsum("ij,pj->pi", np.linalg.inv(np.vander(nodes)), values)
