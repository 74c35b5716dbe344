"""Blur and partial volumes: pixels on a border, which mix the two classes that meet there.

Such a pixel belongs to the class of which it holds more. By its value alone it may look like a
third class, but it lies where the image is steep: the steeper, the farther apart its classes are.
So value and steepness are modelled together, by the pure classes and by four mixtures per pair.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from gumfield.posterior.segmentation.mixture import Gaussians, whitening
from gumfield.posterior.segmentation.pixels import TRUNCATE, Blocks

# The other class's part in a mixed pixel. Across a Gaussian edge, these are the shares of the
# pixels nearest to each part, their slope beside that at the middle, and the spread of its log.
_PARTS, _PART_SHARES = (1 / 8, 3 / 8), (0.64, 0.36)
_PART_SLOPES, _SLOPE_SPREADS = (0.5, 0.94), (0.3, 0.12)
# The spread of a part, which lets the mixtures overlap.
_PART_SPREAD = 0.09
# A pure class spreads over at least this part of the gap to the next, up to the first mixture.
_NARROWEST = 0.05
# The widths of blur that are tried, in sites, and the rounds of EM for each.
_BLURS, _ROUNDS = (0.4, 0.8, 1.2, 1.6, 2.1, 2.8, 4.0), 15
# Steepness is binned by its log: the number of bins, and their width.
_BINS, _BIN_WIDTH = 48, 0.125
# A border must be this much steeper than the noise, or its mixtures would stand for flat ground.
_LEAST_SLOPE = 1.5
# No gap between classes counts as more than this many times the noise, or the borders of a clean
# image would be steeper than the last bin.
_WIDEST_GAP = 400.0
# Of many classes, only the nearest pairs can mix: so many per class.
_PAIRS_PER_CLASS = 3
# Borders count as blurred if that adds this much to the log-likelihood, per pixel and in all.
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 0.004, 20.0


class Steepness(NamedTuple):
    #: The spread of the Gaussian that smooths the image first.
    scale: float
    #: Takes the bands to units in which the gradient of the noise has a mean square of 1.
    metric: np.ndarray

    @property
    def reach(self) -> int:
        """The farthest site that matters."""
        return math.ceil(TRUNCATE * self.scale) + 1

    def bins(self, blocks: Blocks) -> np.ndarray:
        squares = blocks.steepness(blocks.smoothed(blocks.values, self.scale), self.metric)
        return np.minimum(np.log1p(squares) / (2 * _BIN_WIDTH), _BINS - 1).astype(np.uint8)


class ClassParts(NamedTuple):
    """Each class's density as a sum of Gaussians. The pure classes come first."""

    gaussians: Gaussians
    #: The class to which each belongs.
    classes: np.ndarray
    #: The log of its weight within its class, in each bin of steepness.
    log_weights: np.ndarray

    def log_likelihood(self, values: np.ndarray, sides: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Of shape (K, N), with each pixel's largest at 0."""
        logs, n_classes = self.gaussians.log_density(values, sides), self.classes.max() + 1
        if len(logs) > n_classes:
            logs += self.log_weights.take(bins, axis=1)
            logs -= logs.max(axis=0)
            # Beyond this float32 underflows, slowly.
            densities = np.exp(np.maximum(logs, -80, out=logs), out=logs)
            logs = np.zeros((n_classes, len(bins)), np.float32)
            for owner, density in zip(self.classes, densities, strict=True):
                logs[owner] += density
            np.log(logs, out=logs)
        return logs - logs.max(axis=0)


class Borders(NamedTuple):
    parts: ClassParts
    steepness: Steepness
    mixed_share: float
    #: The spread of the blur, in sites.
    blur: float


def fit_borders(
    classes: Gaussians, shares: np.ndarray, blocks: Blocks, sites: np.ndarray, scale: float
) -> Borders | None:
    """The mixtures that suit these sites, or ``None`` if the borders are sharp."""
    n_classes, values, sides = len(shares), blocks.values[:, sites], blocks.sides[:, sites]
    classes = _widened(classes)
    metric = whitening(np.tensordot(shares, classes.covariances, 1))
    squares = blocks.steepness(blocks.smoothed(blocks.values, scale), metric)[sites]
    # The lowest quarter is free of borders. For Gaussian noise in 2D it ends at 0.29 of the mean.
    unclipped = squares[~sides.all(axis=0)]
    noise = np.quantile(unclipped, 0.25) / 0.29 if unclipped.size else 0
    widest = np.linalg.norm(np.ptp(classes.means @ metric.T, axis=0))
    steepness = Steepness(scale, metric / max(math.sqrt(noise + 1e-4), widest / _WIDEST_GAP))
    bins = steepness.bins(blocks)[sites]

    pairs = np.array(list(combinations(range(n_classes), 2)))
    gaps = np.linalg.norm(np.diff(classes.means[pairs], axis=1)[:, 0] @ steepness.metric.T, axis=1)
    nearest = np.argsort(gaps)[: _PAIRS_PER_CLASS * n_classes]
    pairs, gaps = pairs[nearest], gaps[nearest]
    gaussians = classes.join(_mixtures(classes, pairs))
    logs = gaussians.log_density(values, sides)
    # What fits nothing must not decide by its far tails.
    densities = np.exp(logs - logs.max(axis=0)) + 1e-4
    owners = np.append(np.arange(n_classes), np.repeat(pairs, 2))
    pure = densities[:n_classes]

    def fitted(blur: float, mixed: np.ndarray) -> _BorderFit:
        # A central difference smooths too, by a variance of 1/3.
        table = _steepness_table(gaps / math.sqrt(2 * math.pi * (blur**2 + scale**2 + 1 / 3)))
        of_parts = mixed.reshape(len(pairs), 4, -1)
        by_pair = np.einsum("pcn,pcn->pn", table.take(bins, axis=2), of_parts)
        return _fit_weights(pure, by_pair, bins, shares)._replace(table=table)

    fits = {blur: fitted(blur, densities[n_classes:]) for blur in _BLURS}
    blur, best = max(fits.items(), key=lambda item: item[1].score)
    # Sharp borders are steep too, but their pixels are pure. They may also fit best with no table
    # at all, as when they are lost in the noise.
    unmixed = pure[owners[n_classes:]]
    rivals = [(_BLURS[0], unmixed), (_BLURS[1], unmixed), (blur, 0 * unmixed)]
    sharp = max(fitted(*rival).score for rival in rivals)
    if best.score - sharp < max(_LEAST_GAIN, _LEAST_TOTAL_GAIN / len(sites)):
        return None

    # A likelihood is free of the class shares. On a border both classes are at hand, however rare.
    totals = best.shares + np.bincount(pairs.ravel(), np.repeat(best.of_pairs / 2, 2), n_classes)
    of_pure = np.outer(best.shares / totals, best.histogram)
    of_mixed = n_classes * best.of_pairs[:, None, None] * best.table
    log_weights = np.log(np.vstack([of_pure, of_mixed.reshape(-1, _BINS)]) + 1e-12)
    parts = ClassParts(gaussians, owners, log_weights.astype(np.float32))
    return Borders(parts, steepness, float(best.of_pairs.sum()), blur)


def _widened(classes: Gaussians) -> Gaussians:
    """Or whatever disturbs a narrow class, such as a JPEG's ringing, would pass for a mixture."""
    squares = classes.squared_distances(classes.means.T)
    np.fill_diagonal(squares, np.inf)
    factors = np.maximum(_NARROWEST**2 * squares.min(axis=1), 1)
    return Gaussians(classes.means, factors[:, None, None] * classes.covariances)


def _mixtures(classes: Gaussians, pairs: np.ndarray) -> Gaussians:
    """For each pair, two that belong to its first class and two that belong to its second."""
    own, other = np.repeat(pairs, 2), np.repeat(pairs[:, ::-1], 2)
    parts, roots = np.resize(_PARTS, len(own))[:, None], np.linalg.cholesky(classes.covariances)
    gaps = classes.means[other] - classes.means[own]
    root = roots[own] + parts[:, None] * (roots[other] - roots[own])
    along = _PART_SPREAD**2 * gaps[:, :, None] * gaps[:, None]
    return Gaussians(classes.means[own] + parts * gaps, root @ root.mT + along)


def _steepness_table(slopes: np.ndarray) -> np.ndarray:
    """For borders of these slopes, the probability of each mixture and bin: (pairs, 4, bins)."""
    squares = np.multiply.outer(slopes, _PART_SLOPES * 2)[..., None] ** 2
    centres = np.minimum(np.log(2 + squares) / 2, _BINS * _BIN_WIDTH)
    # The noise adds a variance of 1/2 along the gradient.
    spreads = np.sqrt(np.square(_SLOPE_SPREADS * 2)[:, None] + squares / (2 + squares) ** 2 / 2)
    scores = ((np.arange(_BINS) + 0.5) * _BIN_WIDTH - centres) / spreads
    # At corners and in thin shapes a border is less steep, so that side has Student's tail.
    logs = np.where(scores < 0, -3 * np.log1p(scores**2 / 5), -(scores**2) / 2)
    shares = np.multiply.outer(slopes > _LEAST_SLOPE, _PART_SHARES * 2)[..., None] / 2
    return (shares * special.softmax(logs, axis=-1)).astype(np.float32)


class _BorderFit(NamedTuple):
    score: float
    #: Of each pure class, and of each pair's mixtures.
    shares: np.ndarray
    of_pairs: np.ndarray
    #: Of steepness. All pure classes have the same, so that it favours none of them.
    histogram: np.ndarray
    table: np.ndarray = np.zeros(0)


def _fit_weights(
    pure: np.ndarray, by_pair: np.ndarray, bins: np.ndarray, shares: np.ndarray
) -> _BorderFit:
    """By EM, from the densities of each pure class and of each pair's mixtures."""
    # The pure pixels start as flat as noise, and take only what the borders cannot explain.
    noise = np.expm1(2 * _BIN_WIDTH * np.arange(_BINS + 1))
    histogram = 0.02 * np.bincount(bins, minlength=_BINS) / len(bins) - np.diff(np.exp(-noise))
    shares, of_pairs = 0.7 * shares, np.full(len(by_pair), 0.3 / len(by_pair))
    for _ in range(_ROUNDS):
        in_bin = histogram[bins]
        of_pure = in_bin * np.einsum("k,kn->n", shares, pure)
        inverse = 1 / (of_pure + np.einsum("p,pn->n", of_pairs, by_pair))
        shares = shares * np.einsum("kn,n->k", pure, in_bin * inverse) / len(bins) + 1e-9
        of_pairs = of_pairs * np.einsum("pn,n->p", by_pair, inverse) / len(bins)
        histogram = np.bincount(bins, of_pure * inverse, _BINS) + 0.1
        histogram /= histogram.sum()
    return _BorderFit(float(-np.log(inverse).mean()), shares, of_pairs, histogram)
