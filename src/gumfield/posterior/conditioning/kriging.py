"""Simple kriging of the latent fields, in float64 and in the points' own units."""

from functools import cached_property

import jax
import numpy as np
from jax import Array
from scipy import linalg
from scipy.spatial.distance import cdist

from gumfield import matern
from gumfield.matern import MaternSum
from gumfield.posterior.conditioning.regions import RegionPrior
from gumfield.samplers.gaussian import embedding

#: Keeps a covariance matrix positive definite in floating point, as a share of σ².
LEAST_NUGGET = 1e-6
#: The kriging variance takes this many of the nearest data, which screen the rest. The mean takes
#: them all. The number was set by judgement; a test shows that a quarter of it changes little.
NEIGHBOURS = 512
# The temporaries of this many entries of a matrix stay in a core's cache.
_CACHED_ENTRIES = 2**15
# The chain's kernel is compiled for few numbers of data: these, and then multiples of 512.
_PADDED_SIZES = (64, 128, 256, 384, 512, 768, 1024, 1280, 1536)
# The usual "practical range" of a covariance is where the correlation has fallen to this.
_PRACTICAL_LEVEL = 0.05


class KrigingSystem:
    """What depends on the places of the data alone: their covariance matrices C, factorised.

    Arrays of values at the data have the shape (draws, fields, data).
    """

    def __init__(self, prior: RegionPrior, points: np.ndarray, nugget: float) -> None:
        self.prior, self.points, self.nugget = prior, points, max(nugget, LEAST_NUGGET)
        self.sigmas = np.sqrt(list(map(_variance, prior.covariances)))
        #: The chain measures the fields in this unit, so that its constants need no scale.
        self.unit = self.sigmas.max()
        count = len(points)
        self.padded_size = next((n for n in _PADDED_SIZES if n >= count), -(-count // 512) * 512)
        #: For each covariance: its fields, and C in float32 and that unit, padded, for the chain.
        self.padded_matrices: list[tuple[list[int], Array]] = []
        self._factors: list[tuple[list[int], MaternSum, np.ndarray]] = []
        for covariance, fields in prior.fields_by_covariance.items():
            matrix = self.matrix(covariance, points)
            self.padded_matrices.append((fields, self._padded(matrix)))
            self._factors.append((fields, covariance, cholesky(matrix)))

    def matrix(self, covariance: MaternSum, points: np.ndarray) -> np.ndarray:
        """The covariance of data at these points, with the nugget."""
        matrix = cross_covariance(covariance, points, points)
        matrix.flat[:: len(points) + 1] += self.nugget * _variance(covariance)
        return matrix

    def prior_draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Centred fields at the data, whatever their labels."""
        draws = rng.standard_normal((count, len(self.sigmas), len(self.points)))
        for fields, _, factor in self._factors:
            draws[:, fields] = np.tensordot(draws[:, fields], factor, (2, 1))
        return draws

    def solve(self, values: np.ndarray) -> np.ndarray:
        """``C⁻¹`` times values at the data, which gives their weights in dual kriging."""
        weights = np.empty_like(values)
        for fields, _, factor in self._factors:
            columns = values[:, fields].reshape(len(values) * len(fields), -1).T
            solved = linalg.cho_solve((factor, True), columns, check_finite=False)
            weights[:, fields] = solved.T.reshape(len(values), len(fields), -1)
        return weights

    def predict(self, weights: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means for each draw's weights, and the standard deviations, at a compact block."""
        means = np.empty((*weights.shape[:2], len(targets)), np.float32)
        deviations = np.empty(means.shape[1:], np.float32)
        near = self._squared_distances(targets).argsort()[:NEIGHBOURS]
        for fields, covariance, factor in self._factors:
            cross = cross_covariance(covariance, self.points, targets)
            means[:, fields] = np.tensordot(weights[:, fields], cross, 1)
            if len(self.points) > NEIGHBOURS:
                factor, cross = cholesky(self.matrix(covariance, self.points[near])), cross[near]
            whitened = linalg.solve_triangular(factor, cross, lower=True, check_finite=False)
            variances = _variance(covariance) - (whitened**2).sum(axis=0)
            deviations[fields] = np.sqrt(np.maximum(variances, 0))
        return means, deviations

    def is_compact(self, targets: np.ndarray) -> bool:
        """Whether one neighbourhood serves these targets: most of it must lie round their box."""
        if len(self.points) <= NEIGHBOURS or len(targets) == 1:
            return True
        return bool(np.count_nonzero(self._squared_distances(targets) == 0) <= NEIGHBOURS / 4)

    @cached_property
    def ranges(self) -> np.ndarray:
        """The first field's practical range along each axis, by which nearness is judged."""
        return reach(self.prior.covariances[0], self.prior.ndim, _PRACTICAL_LEVEL)

    def _squared_distances(self, targets: np.ndarray) -> np.ndarray:
        """From each datum to the targets' box, in ranges."""
        data, targets = self.points / self.ranges, targets / self.ranges
        return ((data - np.clip(data, targets.min(axis=0), targets.max(axis=0))) ** 2).sum(axis=1)

    def _padded(self, matrix: np.ndarray) -> Array:
        padded = np.eye(self.padded_size, dtype=np.float32)
        np.divide(matrix, self.unit**2, out=padded[: len(matrix), : len(matrix)])
        return jax.device_put(padded)


def cross_covariance(covariance: MaternSum, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance matrix between two sets of points."""
    matrix = np.zeros((len(first), len(second)))
    n_rows = max(1, _CACHED_ENTRIES // max(1, len(second)))
    for term in covariance.materns:
        scales, correlation = matern.metric(term, first.shape[1]).T, matern.interpolated(term.nu)
        scaled_first, scaled_second = first @ scales, second @ scales
        for start in range(0, len(first), n_rows):
            rows = slice(start, start + n_rows)
            matrix[rows] += term.sigma**2 * correlation(cdist(scaled_first[rows], scaled_second))
    return matrix


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, in the matrix's own memory."""
    return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def reach(covariance: MaternSum, ndim: int, level: float) -> np.ndarray:
    """How far a correlation above ``level`` reaches along each axis."""
    return embedding.extent(covariance, (2,) * ndim, level)


def _variance(covariance: MaternSum) -> float:
    return matern.total_sigma(covariance) ** 2
