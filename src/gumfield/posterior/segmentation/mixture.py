"""Mixtures of Gaussians, fitted by expectation and maximisation (EM) to some thousand pixels.

Values are in standard units, of shape (bands, N). A clipped value counts as censored: all that is
known is that it lies beyond its limit. Pixels may be grouped into *contexts*, which all mix the
same Gaussians, each in its own proportions.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy import linalg, special
from scipy.cluster import vq

from gumfield.posterior.segmentation.chains import UNKNOWN

# A class with fewer pixels per band than this makes them up with the pooled covariance.
_FEWEST_PIXELS = 12.0
# No class is narrower than these shares of the pooled variance, and of the image's.
_NARROWEST, _NARROWEST_OF_ALL = 1e-3, 1e-8
# One that has only a part of its covariance to itself is no wider than this many pooled ones, or a
# rare class would take in the tails of the others.
_WIDEST = 3.0
# A class's mean stays within this many standard errors of the median of its labelled pixels.
_LEASH = 3.0
# Proportions are raised to this power: most contexts hold one class, which EM learns too slowly.
_PURITY = 1.1
# Rounds of EM before the first merge, after each, and at the end.
_FIRST_ROUNDS, _ROUNDS, _LAST_ROUNDS = 15, 6, 25
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class Gaussians(NamedTuple):
    means: np.ndarray
    covariances: np.ndarray

    def squared_distances(self, values: np.ndarray) -> np.ndarray:
        """Mahalanobis's, of shape (K, N)."""
        centred = values - self.means[:, :, None].astype(values.dtype)
        scores = _product(whitening(self.covariances).astype(values.dtype), centred)
        return np.einsum("kan,kan->kn", scores, scores)

    def log_density(self, values: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
        """Of shape (K, N), up to a constant. ``sides`` is −1 or 1 where a value is clipped."""
        squares = self.squared_distances(values)
        if sides is not None and (clipped := np.flatnonzero(sides.any(axis=0))).size:
            excess, spreads = self._excess(values[:, clipped], sides[:, clipped])
            tails = special.log_ndtr(excess) + np.log(spreads) + _LOG_ROOT_2PI
            rest = np.maximum(squares[:, clipped] - np.sum(excess**2, axis=1), 0)
            squares[:, clipped] = rest - 2 * np.sum(tails * (sides[:, clipped] != 0), axis=1)
        squares += np.linalg.slogdet(self.covariances)[1][:, None].astype(values.dtype)
        squares *= -0.5
        return squares

    def are_strange(self, values: np.ndarray) -> np.ndarray:
        """Whether no class makes such a value once in about ten thousand pixels."""
        return np.sqrt(self.squared_distances(values).min(axis=0)) > 3 + math.sqrt(len(values))

    def beyond_limits(self, values: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each class expects clipped values to lie from their limit, and the variance."""
        excess, spreads = self._excess(values, sides)
        hazard = np.exp(-(excess**2) / 2 - _LOG_ROOT_2PI - special.log_ndtr(excess))
        variances = spreads**2 * np.maximum(1 - hazard * (hazard + excess), 0)
        return sides * spreads * (excess + hazard), variances * (sides != 0)

    def _excess(self, values: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many spreads each class lies beyond each limit, given the other bands; the spreads.

        Several clipped bands of one pixel are each taken as if it were the only one.
        """
        precisions = np.linalg.inv(self.covariances)
        spreads = np.diagonal(precisions, axis1=1, axis2=2)[:, :, None] ** -0.5
        return sides * spreads * _product(precisions, self.means[:, :, None] - values), spreads

    def marginal(self, bands: slice) -> "Gaussians":
        return Gaussians(self.means[:, bands], self.covariances[:, bands, bands])

    def distances(self) -> np.ndarray:
        """Bhattacharyya's between any two, of shape (2, K, K): by their means, and by spread."""
        gaps = (self.means[:, None] - self.means)[..., None]
        pooled = (self.covariances[:, None] + self.covariances) / 2
        volumes = np.linalg.slogdet(self.covariances)[1]
        of_spreads = np.linalg.slogdet(pooled)[1] / 2 - (volumes[:, None] + volumes) / 4
        return np.array([(gaps.mT @ np.linalg.solve(pooled, gaps))[..., 0, 0] / 8, of_spreads])

    def nearest(self) -> tuple[float, int, int]:
        """The least Bhattacharyya distance, and the two classes that have it."""
        distances = self.distances().sum(axis=0)
        distances[np.tril_indices_from(distances)] = np.inf
        one, other = divmod(int(distances.argmin()), len(distances))
        return float(distances[one, other]), one, other

    def take(self, classes: np.ndarray) -> "Gaussians":
        return Gaussians(self.means[classes], self.covariances[classes])

    def join(self, others: "Gaussians") -> "Gaussians":
        return Gaussians(*map(np.concatenate, zip(self, others, strict=True)))


def whitening(covariances: np.ndarray) -> np.ndarray:
    """The matrices that take these covariances to the identity."""
    if covariances.shape[-1] == 1:
        return covariances**-0.5
    return np.linalg.inv(np.linalg.cholesky(covariances))


def typical(squares: np.ndarray) -> float:
    """The mean of the lower four fifths, which borders and outliers do not move."""
    kept = math.ceil(0.8 * len(squares))
    return float(np.partition(squares, kept - 1)[:kept].mean()) if kept else 0.0


def _product(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return matrices * columns if matrices.shape[-1] == 1 else matrices @ columns


class MixtureFit(NamedTuple):
    gaussians: Gaussians
    #: Of shape (K, contexts).
    proportions: np.ndarray
    #: Each pixel's probability of each class, and their mean log-likelihood.
    memberships: np.ndarray
    score: float


@dataclass(frozen=True, eq=False)
class Mixture:
    """The pixels to be fitted, in the order of their contexts, and the rules of the fit."""

    values: np.ndarray
    #: How many pixels each stands for.
    weights: np.ndarray
    #: A covariance that every class has at least.
    floor: np.ndarray
    sides: np.ndarray | None = None
    contexts: np.ndarray | None = None
    #: How much of each class's covariance is its own, from 0 to 1. The rest is that of all.
    separate: float = 0.0
    #: Either holds the classes in place: each pixel's class or ``UNKNOWN``, or (K, bands) means.
    labels: np.ndarray | None = None
    means: np.ndarray | None = None

    def search(self, start: Gaussians, n_classes: int) -> MixtureFit:
        """Fit too many classes, and merge those whose loss costs least, until so many are left."""
        free = replace(self, labels=None, means=None)
        fit = free.refined(free.expect(start), _FIRST_ROUNDS)
        while len(fit.proportions) > n_classes:
            fit = free.refined(free._merged(fit), _ROUNDS)
        return self.refined(self.matched(fit), _LAST_ROUNDS)

    def refined(self, fit: MixtureFit, n_rounds: int) -> MixtureFit:
        for _ in range(n_rounds):
            fit = self.step(fit.memberships, fit.gaussians)
        return fit

    def step(self, memberships: np.ndarray, previous: Gaussians) -> MixtureFit:
        """One round of EM."""
        proportions = np.add.reduceat(memberships * self.weights, self._starts, axis=1) + 1e-12
        if self.contexts is not None:
            proportions **= _PURITY
        return self.expect(self.maximise(memberships, previous), proportions / proportions.sum(0))

    def expect(self, gaussians: Gaussians, proportions: np.ndarray | None = None) -> MixtureFit:
        if proportions is None:
            proportions = np.full((len(gaussians.means), 1), 1 / len(gaussians.means))
        joint, logs = gaussians.log_density(self.values, self.sides), np.log(proportions + 1e-6)
        if proportions.shape[1] > 1:
            logs = np.repeat(logs, np.diff(self._starts, append=len(self.weights)), axis=1)
        joint += logs
        top = joint.max(axis=0)
        joint -= top
        total = np.exp(joint.clip(-600, None, out=joint), out=joint).sum(axis=0)
        score = float((top + np.log(total)) @ self.weights / self.weights.sum())
        return MixtureFit(gaussians, proportions, joint / total, score)

    def maximise(self, memberships: np.ndarray, previous: Gaussians) -> Gaussians:
        """The Gaussians of these (K, N) memberships. A class that has none keeps its mean."""
        weights, n_bands = memberships * self.weights, len(self.values)
        counts, (centred, variances) = weights.sum(axis=1), self.residuals(previous)
        hidden = 0 if variances is None else variances @ weights[:, self._clipped, None]
        weighted = centred * weights[:, None]
        shifts = weighted.sum(axis=2) / (counts[:, None] + 1e-3)
        scatters = weighted @ centred.mT + hidden * np.eye(n_bands)
        scatters -= counts[:, None, None] * shifts[:, :, None] * shifts[:, None]
        free_means = previous.means + shifts
        means = self.held(free_means, previous.covariances)
        gaps = means - free_means
        scatters += counts[:, None, None] * gaps[:, :, None] * gaps[:, None]

        pooled = scatters.sum(axis=0) / counts.sum()
        floor = _NARROWEST * pooled + self.floor + _NARROWEST_OF_ALL * np.eye(n_bands)
        if not self.separate:
            return Gaussians(means, np.repeat(_at_least(pooled[None], floor), len(means), axis=0))
        lacking = np.maximum(_FEWEST_PIXELS * n_bands - counts, 0)[:, None, None]
        covariances = (scatters + lacking * pooled) / (counts[:, None, None] + lacking)
        if self.separate < 1:
            blend = pooled + self.separate * (covariances - pooled)
            covariances = np.linalg.inv(
                _at_least(np.linalg.inv(blend + floor), np.linalg.inv(_WIDEST * (pooled + floor)))
            )
        return Gaussians(means, _at_least(covariances, floor))

    def loss(self, fit: MixtureFit) -> float:
        """How much lower the score is with one class fewer."""
        return fit.score - self.refined(self._merged(fit), 2 * _ROUNDS).score

    def _merged(self, fit: MixtureFit) -> MixtureFit:
        """One class fewer: the best of pooling each with its nearest, and of dropping each."""
        memberships, classes = fit.memberships, np.arange(len(fit.proportions))
        roots = np.sqrt(memberships * self.weights)
        roots /= np.linalg.norm(roots, axis=1, keepdims=True)
        nearest = (roots @ roots.T - 2 * np.eye(len(roots))).argmax(axis=1)

        def without(dropped: int, heir: int | None = None) -> MixtureFit:
            rest = np.delete(classes, dropped)
            left = memberships[rest]
            left[rest == heir] += memberships[dropped]
            return self.step(left / left.sum(axis=0), fit.gaussians.take(rest))

        pairs = sorted({tuple(sorted(pair)) for pair in enumerate(nearest.tolist())})
        options = (without(*choice) for choice in [*pairs, *zip(classes.tolist())])
        return max(options, key=lambda option: option.score)

    def residuals(self, gaussians: Gaussians) -> tuple[np.ndarray, np.ndarray | None]:
        """The expected ones from each class's mean, and their variances at the clipped pixels."""
        residuals, clipped = self.values - gaussians.means[:, :, None], self._clipped
        if self.sides is None:
            return residuals, None
        beyond, variances = gaussians.beyond_limits(self.values[:, clipped], self.sides[:, clipped])
        residuals[:, :, clipped] += beyond
        return residuals, variances

    def matched(self, fit: MixtureFit) -> MixtureFit:
        """The classes renumbered to suit the labels or means that are given, and moved there."""
        gaussians, classes = fit.gaussians, np.arange(len(fit.proportions))
        if self.means is not None:
            held, costs = classes, gaussians.squared_distances(self.means.T).T
        elif self.labels is not None and (self.labels != UNKNOWN).any():
            held, logs = self._anchors[0], gaussians.log_density(self.values, self.sides)
            costs = np.array([-logs[:, self.labels == label].mean(axis=1) for label in held])
        else:
            return fit
        order = np.empty_like(classes)
        order[held] = scipy.optimize.linear_sum_assignment(costs)[1]
        order[np.setdiff1d(classes, held)] = np.setdiff1d(classes, order[held])
        means, covariances = gaussians.take(order)
        return self.expect(Gaussians(self.held(means, covariances), covariances))

    def thinned(self, kept: np.ndarray, weights: np.ndarray) -> "Mixture":
        sides, labels = (None if a is None else a[..., kept] for a in (self.sides, self.labels))
        return replace(
            self, values=self.values[:, kept], weights=weights, sides=sides, labels=labels
        )

    def marginal(self, bands: slice) -> "Mixture":
        return replace(
            self,
            values=self.values[bands],
            floor=self.floor[bands, bands],
            sides=None if self.sides is None or not self.sides[bands].any() else self.sides[bands],
            means=None if self.means is None else self.means[:, bands],
        )

    def stacked(self, unclipped: "Mixture") -> "Mixture":
        """With another look at the same pixels, such as a smoothed one, as further bands."""
        return replace(
            self,
            values=np.vstack([self.values, unclipped.values]),
            floor=linalg.block_diag(self.floor, unclipped.floor),
            sides=None if self.sides is None else np.vstack([self.sides, 0 * self.sides]),
            means=None if self.means is None else np.tile(self.means, 2),
        )

    def resumed(self, memberships: np.ndarray) -> MixtureFit:
        """A round of EM from the memberships of another fit."""
        weights = memberships * self.weights + 1e-12
        means = weights @ self.values.T / weights.sum(axis=1, keepdims=True)
        unit = np.repeat(np.eye(len(self.values))[None], len(means), axis=0)
        first = replace(self, sides=None).maximise(memberships, Gaussians(means, unit))
        return self.step(memberships, first)

    def held(self, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """As near to these means as the labels or the means that are given allow."""
        if self.means is not None:
            return self.means
        if self.labels is None:
            return means
        held, centres, counts = self._anchors
        gaps = means[held] - centres
        lengths = np.linalg.norm(whitening(covariances[held]) @ gaps[:, :, None], axis=(1, 2))
        leashes = (_LEASH + math.sqrt(len(self.values)) - 1) / np.sqrt(counts)
        means = means.copy()
        means[held] = centres + gaps * np.minimum(1, leashes / (lengths + 1e-12))[:, None]
        return means

    @cached_property
    def _anchors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The classes that have labels, the medians of those pixels, and their numbers."""
        assert self.labels is not None
        held, counts = np.unique(self.labels[self.labels != UNKNOWN], return_counts=True)
        centres = [np.median(self.values[:, self.labels == label], axis=1) for label in held]
        return held, np.reshape(centres, (len(held), len(self.values))), counts

    @cached_property
    def _clipped(self) -> np.ndarray:
        return np.arange(0) if self.sides is None else np.flatnonzero(self.sides.any(axis=0))

    @cached_property
    def _starts(self) -> np.ndarray:
        contexts = [0] if self.contexts is None else self.contexts
        return np.flatnonzero(np.diff(contexts, prepend=-1))


def _at_least(covariances: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Widened in each direction in which they are narrower than ``floor``."""
    if len(floor) == 1:
        return np.maximum(covariances, floor)
    root = np.linalg.cholesky(floor + 1e-6 * np.trace(floor) * np.eye(len(floor)))
    inverse = np.linalg.inv(root)
    variances, directions = np.linalg.eigh(inverse @ covariances @ inverse.T)
    factors = root @ directions * np.sqrt(np.maximum(variances, 1))[:, None]
    return factors @ factors.mT


# Groups of pixels, from which a sample is drawn and a fit begins.

# The points from which k-means finds its centres.
_CLUSTERED = 20_000


def clusters(rng: np.random.Generator, features: np.ndarray, count: int) -> np.ndarray:
    """Each column's cluster, by a few rounds of k-means from a start that favours rare points."""
    points = np.ascontiguousarray(features.T, np.float32)
    chosen = points[rng.permutation(len(points))[:_CLUSTERED]]
    first: list[np.ndarray] = []
    gaps = np.ones(len(chosen))
    while len(first) < count and gaps.any():
        # k-means++ draws by the square of the distance, and this by its fourth power.
        odds = np.cumsum(gaps**2)
        first.append(chosen[np.searchsorted(odds, rng.random() * odds[-1])])
        squares = np.einsum("na,na->n", *[chosen - first[-1]] * 2).astype(float)
        gaps = np.minimum(gaps, squares) if len(first) > 1 else squares
    centres = np.array(first)
    for _ in range(3):
        centres = group_means(chosen.T, vq.vq(chosen, centres, check_finite=False)[0])
        centres = centres.astype(np.float32)
    return vq.vq(points, centres, check_finite=False)[0]


def group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Of shape (groups, bands), without the groups that are empty."""
    counts = np.bincount(groups)
    sums = np.transpose([np.bincount(groups, band) for band in values])
    return sums[counts > 0] / counts[counts > 0, None]


def stratified(
    rng: np.random.Generator, groups: np.ndarray, size: int, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """About ``size`` indices, but at least ``least`` of each group, in order; and their weights."""
    counts = np.bincount(groups)
    kept = np.minimum(counts, np.maximum(least, size * counts // len(groups)))
    order = rng.permutation(len(groups))
    order = order[np.argsort(groups[order].astype(np.int16), kind="stable")]
    ranks = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    return order[ranks < np.repeat(kept, counts)], np.repeat(counts / np.maximum(kept, 1), kept)


def scattered_start(
    rng: np.random.Generator, centres: np.ndarray, noise: np.ndarray, count: int
) -> Gaussians:
    """Each next mean is the centre that is farthest from those before, in units of the noise."""
    scaled = centres @ whitening(noise).T
    chosen, gaps = [], np.linalg.norm(scaled, axis=1)
    for index in range(count):
        chosen.append(gaps.argmax())
        distances = np.linalg.norm(scaled - scaled[chosen[-1]], axis=1)
        gaps = np.minimum(gaps, distances) if index else distances
    # Equal means would stay equal for ever.
    jitter = 0.01 * np.sqrt(noise.diagonal()) * rng.normal(size=(count, len(noise)))
    return Gaussians(centres[chosen] + jitter, np.repeat(noise[None], count, axis=0))
