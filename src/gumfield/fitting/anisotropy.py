"""A latent field's anisotropic covariance, estimated from a map by weighted least squares.

The data are the numbers of pairs that differ, at offsets in many directions: the map's indicator
variogram. They are compared with the model's in their logarithms. The anisotropy is geometric: all
terms of a covariance share their principal axes and the ratios of their lengths.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from gumfield import matern
from gumfield.covariance import Covariance, Matern, SquaredExponential
from gumfield.fitting.pair_counts import MapExtent, PairCounts
from gumfield.fitting.two_point import Disagreement

#: The range of ν in the fits of a map. It runs from all but white noise to all but smooth.
NU_BOUNDS = (0.05, 20.0)
#: A family of covariances is a number of squared exponentials, or this for one Matérn term.
MATERN = 0
#: Nodes and weights for a mean over a distribution's quantiles. They are the midpoint rule in the
#: square root of the probability, and so crowd towards the tail at 0.
QUANTILES, QUANTILE_WEIGHTS = ((np.arange(12) + 0.5) / 12) ** 2, (2 * np.arange(12) + 1) / 144

# A length of this many sites is white noise on any grid.
_SHORTEST_LENGTH = 0.02
# Beyond this ratio of lengths, the long axis is too thin a target for the standard directions.
_THIN_RATIO = 2.5
# A later family must cut the cost to this share, so that it is not taken for fitting noise.
_FAMILY_MARGIN = 0.7
# Added to two counts before their logarithms are compared, so that a few pairs weigh little.
_PSEUDOCOUNT = 3.0
# The weight of a penalty on the anisotropy. It decides only what the pairs leave open.
_RIDGE = 0.01
# A relative misfit of this size does not show in a look-alike.
_HARMLESS_MISFIT = 0.01


def fit_covariance(
    counts: PairCounts,
    membership: np.ndarray,
    disagreement: Disagreement,
    longest: float,
    families: Sequence[int],
) -> Covariance:
    """The covariance of a field that tells some members apart, from the pairs within them.

    Args:
        counts: The map.
        membership: A row of 0 and 1 for each member, with a column for each class.
        disagreement: That of the members.
        longest: The limit of every length, in sites.
        families: Those to try, in order of preference.
    """
    offsets = standard = counts.standard_offsets()
    problem = _VariogramFit(counts, offsets, membership, disagreement, longest)
    # A first fit finds the long axes, along which more pairs are then counted, and a second
    # corrects their direction.
    for _ in range(2):
        draft = problem.best([MATERN])
        long_axes = draft.axes.T[draft.lengths[0] > _THIN_RATIO * draft.lengths.min()]
        extended = np.unique(np.concatenate([standard, counts.offsets_along(long_axes)]), axis=0)
        if np.array_equal(extended, offsets):
            break
        offsets = extended
        problem = _VariogramFit(counts, offsets, membership, disagreement, longest)
    return problem.best(families).covariance()


def log_misfit(expected: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The residuals between the model's and the map's numbers of differing pairs."""
    return np.log(expected + _PSEUDOCOUNT) - np.log(observed + _PSEUDOCOUNT)


def lag_weights(distances: np.ndarray) -> np.ndarray:
    """Long lags repeat what short ones say. Neighbours set the run lengths and the contacts."""
    return np.where(distances == 1, 3, 1 / np.sqrt(distances))


class AnisotropicCorrelation(NamedTuple):
    """A covariance of variance 1, in the terms that the search varies."""

    #: Of a Matérn covariance. ``None`` is a sum of squared exponentials.
    nu: float | None
    #: Each term's share of the variance, and its length along each principal axis.
    weights: np.ndarray
    lengths: np.ndarray
    #: Columns are the principal axes.
    axes: np.ndarray

    def at(self, offsets: np.ndarray) -> np.ndarray:
        squares = (offsets @ self.axes) ** 2 @ self.lengths.T**-2.0
        if self.nu is None:
            return np.exp(-squares / 2) @ self.weights
        return matern.correlation(np.sqrt(2 * self.nu * squares[:, 0]), self.nu)

    def mean_over(self, extent: MapExtent) -> float:
        """The mean correlation of two sites of a map, whose offset is taken as normal."""
        weights, lengths = self.weights, self.lengths
        if self.nu is not None:  # A gamma mixture of squared exponentials.
            weights = QUANTILE_WEIGHTS
            squares = special.gammainccinv(self.nu, QUANTILES) / self.nu
            lengths = lengths * np.sqrt(squares)[:, None]
        offset_covariance = self.axes.T * extent.variances @ self.axes
        ratios = offset_covariance / np.maximum(lengths, _SHORTEST_LENGTH)[..., None] ** 2
        return weights @ np.linalg.det(np.eye(len(self.axes)) + ratios) ** -0.5 / extent.n_maps

    def covariance(self) -> Covariance:
        order, angle = matern.principal_axes(self.axes)
        lengths = [row[order] if len(row) > 1 else row[0] for row in self.lengths]
        if self.nu is not None:
            return Matern((math.sqrt(2 * self.nu) / lengths[0]).tolist(), self.nu, angle=angle)
        terms: list[Covariance] = [
            SquaredExponential(lengths[term].tolist(), math.sqrt(self.weights[term]), angle)
            for term in np.argsort(self.lengths.prod(axis=1))
            if self.weights[term] > 1e-9
        ]
        return sum(terms[1:], terms[0])


class _VariogramFit:
    """The least-squares problem at one set of offsets.

    Its parameters are the anisotropy, then the log length of each term, then log ν or the logits
    of the terms' weights. The anisotropy is the logarithm of the matrix that stretches space, which
    is symmetric with a trace of 0. Unlike angles, its entries have no singular point.
    """

    def __init__(
        self,
        counts: PairCounts,
        offsets: np.ndarray,
        membership: np.ndarray,
        disagreement: Disagreement,
        longest: float,
    ) -> None:
        self.offsets, self.disagreement, self.longest = offsets, disagreement, longest
        self.ndim, self.extent = counts.ndim, counts.extent
        tables = membership @ counts.tables(offsets) @ membership.T
        self.n_pairs = tables.sum(axis=(1, 2))
        self.n_differing = self.n_pairs - np.einsum("okk->o", tables)
        self.weights = lag_weights(np.linalg.norm(offsets, axis=1))
        unit = np.eye(self.ndim)
        basis = [np.diag(row - 1 / self.ndim) for row in unit[1:]]
        basis += [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(unit, 2)]
        self.basis = np.reshape(basis, (len(basis), self.ndim**2))

    def best(self, families: Sequence[int]) -> AnisotropicCorrelation:
        """The optimum in the first family, or in a later one that fits much better."""
        # The Matérn fit starts from the best isotropic length at ν = 1, and the others from it.
        log_lengths = np.log(np.geomspace(0.3, self.longest / 3, 10))
        starts = [np.array([*np.zeros(len(self.basis)), length, 0.0]) for length in log_lengths]
        matern_optimum = self._solve(min(starts, key=lambda x: self._cost(x, MATERN)), MATERN)
        *anisotropy, log_length, _ = matern_optimum
        # A cost that chance alone would leave, and that no family needs to improve on.
        variances = _HARMLESS_MISFIT**2 + 1 / (self.n_differing + _PSEUDOCOUNT)
        noise = np.sum(self.weights**2 * variances)
        least_cost = math.inf
        for family in families:
            optimum = matern_optimum
            if family != MATERN:
                # The terms start e^1.3 = 3.7 times apart, with weights in step with their lengths.
                spread = 1.3 * (np.arange(family) - (family - 1) / 2)
                start = [*anisotropy, *(log_length + spread), *(spread[:-1] - spread[-1])]
                optimum = self._solve(np.array(start), family)
            if (cost := self._cost(optimum, family) + noise) < _FAMILY_MARGIN * least_cost:
                best, least_cost = self._correlation(optimum, family), cost
        return best

    def _solve(self, start: np.ndarray, family: int) -> np.ndarray:
        # A torus grows with the product of the lengths, so they cannot all be the longest.
        log_lengths = [np.log([0.1, self.longest / 3])] * max(family, 1)
        # The limits of the logits and the anisotropy are wide, and only stop a runaway.
        shape = [np.log(NU_BOUNDS)] if family == MATERN else [(-14.0, 14.0)] * (family - 1)
        low, high = np.array([*[(-8.0, 8.0)] * len(self.basis), *log_lengths, *shape]).T
        start = np.clip(start, low + 0.01, high - 0.01)
        return optimize.least_squares(
            self._residuals, start, bounds=(low, high), args=(family,), ftol=1e-3, max_nfev=60
        ).x

    def _cost(self, parameters: np.ndarray, family: int) -> float:
        return float(np.sum(self._residuals(parameters, family) ** 2))

    def _residuals(self, parameters: np.ndarray, family: int) -> np.ndarray:
        correlation = self._correlation(parameters, family)
        angles = np.arccos(np.minimum(correlation.at(self.offsets), 1))
        misfit = log_misfit(self.n_pairs * self.disagreement(angles), self.n_differing)
        # The proportions were counted in the map, so over all of its pairs a field is uncorrelated.
        # That weighs as much as all offsets together. Without it, fields grow as long as the map,
        # and each look-alike has other proportions and other borders.
        whole_map = np.linalg.norm(self.weights) * correlation.mean_over(self.extent)
        ridge = _RIDGE * parameters[: len(self.basis)]
        return np.concatenate([self.weights * misfit, ridge, [whole_map]])

    def _correlation(self, parameters: np.ndarray, family: int) -> AnisotropicCorrelation:
        ends = np.cumsum([len(self.basis), max(family, 1)])
        anisotropy, log_lengths, shape = np.split(parameters, ends)
        log_ratios, axes = np.linalg.eigh((anisotropy @ self.basis).reshape(self.ndim, self.ndim))
        lengths = np.clip(np.exp(log_lengths[:, None] + log_ratios), _SHORTEST_LENGTH, self.longest)
        if family == MATERN:
            return AnisotropicCorrelation(math.exp(shape[0]), np.ones(1), lengths, axes)
        weights = np.exp(np.append(shape, 0))
        return AnisotropicCorrelation(None, weights / weights.sum(), lengths, axes)
