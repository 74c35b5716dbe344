"""A stretched, turned covariance from how often the sites of a map differ at many offsets."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from gumfield.covariance import Covariance, Matern, SquaredExponential
from gumfield.fitting.laws import Law
from gumfield.fitting.sites import Extent
from gumfield.matern import correlation, principal_axes

NU_BOUNDS = (0.05, 20.0)
_SHORTEST = 0.02
#: Added to both counts before their logarithms are compared, so that a few pairs weigh little.
FEW = 3.0
# A pull towards no stretch, which decides only what the pairs leave open.
_PULL = 0.01
#: Nodes and weights for a mean over a law's quantiles. They crowd towards 0.
QUANTILES, QUANTILE_WEIGHTS = ((np.arange(12) + 0.5) / 12) ** 2, (2 * np.arange(12) + 1) / 144


class Counts(NamedTuple):
    offsets: np.ndarray
    #: At each offset, how many pairs differ, and how many there are.
    differing: np.ndarray
    totals: np.ndarray
    law: Law
    extent: Extent


class Form(NamedTuple):
    """A covariance as the search holds it."""

    #: Of a Matérn covariance. ``None`` is a sum of squared exponentials.
    nu: float | None
    #: Each term's share of the variance, and its length along each principal axis.
    weights: np.ndarray
    lengths: np.ndarray
    #: Columns are the principal axes.
    axes: np.ndarray

    def correlation(self, offsets: np.ndarray) -> np.ndarray:
        squares = (offsets @ self.axes) ** 2 @ self.lengths.T**-2.0
        if self.nu is None:
            return np.exp(-squares / 2) @ self.weights
        return correlation(np.sqrt(2 * self.nu * squares[:, 0]), self.nu)

    def mean_over(self, extent: Extent) -> float:
        """The mean correlation of two sites of a map, whose offset is taken as normal."""
        weights, lengths = self.weights, self.lengths
        if self.nu is not None:  # A mixture of squared exponentials, with a gamma law.
            weights = QUANTILE_WEIGHTS
            squares = special.gammainccinv(self.nu, QUANTILES) / self.nu
            lengths = lengths * np.sqrt(squares)[:, None]
        turned = self.axes.T * extent.variances @ self.axes
        ratios = turned / np.maximum(lengths, _SHORTEST)[..., None] ** 2
        return weights @ np.linalg.det(np.eye(len(turned)) + ratios) ** -0.5 / extent.n_maps

    def covariance(self) -> Covariance:
        order, angle = principal_axes(self.axes)
        lengths = [row[order] if len(row) > 1 else row[0] for row in self.lengths]
        if self.nu is not None:
            return Matern((math.sqrt(2 * self.nu) / lengths[0]).tolist(), self.nu, angle=angle)
        terms: list[Any] = [
            SquaredExponential(lengths[term].tolist(), math.sqrt(self.weights[term]), angle)
            for term in np.argsort(self.lengths.prod(axis=1))
            if self.weights[term] > 1e-9
        ]
        return sum(terms[1:], terms[0])


def fit_form(counts: Counts, longest: float, families: Sequence[int]) -> Form:
    """The best covariance whose lengths stay within ``longest``.

    A family is a number of squared exponentials, or 0 for a Matérn covariance. A later family is
    taken only if it fits much better.
    """
    problem, best, least = _Problem(counts, longest), None, math.inf
    starts = np.log(np.geomspace(0.3, longest / 3, 10))
    flat = np.zeros(problem.n_stretch)
    start = min(([*flat, s, 0.0] for s in starts), key=lambda x: problem.cost(np.array(x), 0))
    first = problem.solve(np.array(start), 0)
    *stretch, scale, _ = first
    for family in families:
        spread = 1.3 * (np.arange(family) - (family - 1) / 2)
        start = [*stretch, *(scale + spread), *spread[:-1] - spread[-1:]]
        found = problem.solve(np.array(start), family) if family else first
        cost = problem.cost(found, family) + problem.noise
        if cost < 0.7 * least:
            best, least = problem.form(found, family), cost
    assert best is not None
    return best


def weights_of(distances: np.ndarray) -> np.ndarray:
    """Long lags repeat what short ones say. Neighbours set the run lengths and the contacts."""
    return np.where(distances == 1, 3, 1 / np.sqrt(distances))


class _Problem:
    """Parameters: the stretch; the log length of each term; log ν, or the logits of the terms."""

    def __init__(self, counts: Counts, longest: float) -> None:
        self.counts, self.longest = counts, longest
        self.ndim = counts.offsets.shape[1]
        self.n_stretch = self.ndim * (self.ndim + 1) // 2 - 1
        # The logarithm of the stretch is a symmetric matrix of trace 0.
        unit = np.eye(self.ndim)
        basis = [np.diag(row - 1 / self.ndim) for row in unit[1:]]
        basis += [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(unit, 2)]
        self.basis = np.reshape(basis, (self.n_stretch, self.ndim**2))
        self.weights = weights_of(np.linalg.norm(counts.offsets, axis=1))
        self.observed = np.log(counts.differing + FEW)
        #: A misfit that chance alone would leave, and that no family needs to improve on.
        self.noise = np.sum(self.weights**2 * (0.01**2 + 1 / (counts.differing + FEW)))

    def form(self, x: np.ndarray, family: int) -> Form:
        stretch, scales, rest = np.split(x, [self.n_stretch, self.n_stretch + max(family, 1)])
        logs, axes = np.linalg.eigh((stretch @ self.basis).reshape(self.ndim, self.ndim))
        lengths = np.clip(np.exp(scales[:, None] + logs), _SHORTEST, self.longest)
        if not family:
            return Form(math.exp(rest[0]), np.ones(1), lengths, axes)
        weights = np.exp(np.append(rest, 0))
        return Form(None, weights / weights.sum(), lengths, axes)

    def misfit(self, x: np.ndarray, family: int) -> np.ndarray:
        counts, form = self.counts, self.form(x, family)
        angles = np.arccos(np.minimum(form.correlation(counts.offsets), 1))
        gaps = np.log(counts.totals * counts.law(angles) + FEW) - self.observed
        # The shares were counted in the map, so over all of its pairs a field is uncorrelated.
        # That weighs as much as all offsets together. Without it, fields grow as long as the map,
        # and each look-alike has other shares and other borders.
        whole = np.linalg.norm(self.weights) * form.mean_over(counts.extent)
        return np.concatenate([self.weights * gaps, _PULL * x[: self.n_stretch], [whole]])

    def cost(self, x: np.ndarray, family: int) -> float:
        return float(np.sum(self.misfit(x, family) ** 2))

    def solve(self, start: np.ndarray, family: int) -> np.ndarray:
        # A torus grows with the product of the lengths, so they cannot all be the longest.
        scales = [np.log([0.1, self.longest / 3])] * max(family, 1)
        rest = [(-14.0, 14.0)] * (family - 1) if family else [np.log(NU_BOUNDS)]
        low, high = np.array([*[(-8.0, 8.0)] * self.n_stretch, *scales, *rest]).T
        start = np.clip(start, low + 0.01, high - 0.01)
        return optimize.least_squares(
            self.misfit, start, bounds=(low, high), args=(family,), ftol=1e-3, max_nfev=60
        ).x
