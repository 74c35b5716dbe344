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
# pixels nearest to each part, and their slopes beside the slope at the middle.
_PARTS, _PART_SHARES, _PART_SLOPES = (1 / 8, 3 / 8), (0.64, 0.36), (0.5, 0.94)
# The spread of a part, which lets the mixtures overlap.
_PART_SPREAD = 0.09
# The widths of blur that are tried, in sites, and the rounds of EM for each.
_BLURS, _ROUNDS = (0.4, 0.8, 1.3, 2.0, 3.0, 4.5), 12
# Steepness is binned by its log. These are the bins, their width, and a mixture's spread there.
_BINS, _BIN_WIDTH, _STEEPNESS_SPREAD = 32, 0.2, 0.3
# A border must be this much steeper than the noise, or its mixtures would stand for flat ground.
_LEAST_SLOPE = 1.5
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


def fit_borders(
    classes: Gaussians, shares: np.ndarray, blocks: Blocks, sites: np.ndarray, scale: float
) -> Borders | None:
    """The mixtures that suit these sites, or ``None`` if the borders are sharp."""
    n_classes, values, sides = len(shares), blocks.values[:, sites], blocks.sides[:, sites]
    metric = whitening(np.tensordot(shares, classes.covariances, 1))
    squares = blocks.steepness(blocks.smoothed(blocks.values, scale), metric)[sites]
    # The median of a squared Gaussian gradient is about 0.7 of its mean.
    unclipped = squares[~sides.all(axis=0)]
    noise = np.median(unclipped) / 0.7 if unclipped.size else 0
    steepness = Steepness(scale, metric / math.sqrt(noise + 1e-4))
    bins = steepness.bins(blocks)[sites]

    pairs = np.array(list(combinations(range(n_classes), 2)))
    gaps = np.linalg.norm(np.diff(classes.means[pairs], axis=1)[:, 0] @ steepness.metric.T, axis=1)
    nearest = np.argsort(gaps)[: _PAIRS_PER_CLASS * n_classes]
    pairs, gaps = pairs[nearest], gaps[nearest]
    gaussians = classes.join(_mixtures(classes, pairs))
    logs = gaussians.log_density(values, sides)
    # What fits nothing must not decide by its far tails.
    densities = np.exp(logs - logs.max(axis=0)) + 1e-4
    pure, mixed = densities[:n_classes], densities[n_classes:].reshape(len(pairs), 4, -1)

    fits = []
    for blur in _BLURS:
        # A central difference smooths too, by a variance of 1/3.
        slopes = gaps / math.sqrt(2 * math.pi * (blur**2 + scale**2 + 1 / 3))
        table = _steepness_table(np.multiply.outer(slopes, _PART_SLOPES * 2))
        table *= np.multiply.outer(slopes > _LEAST_SLOPE, _PART_SHARES * 2)[..., None] / 2
        by_pair = np.einsum("pcn,pcn->pn", table.astype(np.float32)[:, :, bins], mixed)
        fits.append((*_weights(pure, by_pair, bins, shares), table))
    score, pure_weights, pair_weights, table = max(fits, key=lambda fit: fit[0])
    gain = score - _weights(pure, by_pair[:0], bins, shares)[0]
    if gain < max(_LEAST_GAIN, _LEAST_TOTAL_GAIN / len(sites)):
        return None

    # A likelihood is free of the class shares. On a border both classes are at hand, however rare.
    totals, histogram = pure_weights.sum(axis=1) + 1e-6, pure_weights.sum(axis=0) + 1e-5
    pure_weights = np.outer(totals, histogram / histogram.sum())
    np.add.at(totals, pairs, pair_weights[:, None] / 2)
    mixed_weights = n_classes * pair_weights[:, None, None] * table
    weights = np.vstack([pure_weights / totals[:, None], mixed_weights.reshape(-1, _BINS)])
    owners = np.append(np.arange(n_classes), np.repeat(pairs, 2))
    log_weights = np.log(weights + 1e-12).astype(np.float32)
    return Borders(ClassParts(gaussians, owners, log_weights), steepness, float(pair_weights.sum()))


def _mixtures(classes: Gaussians, pairs: np.ndarray) -> Gaussians:
    """For each pair, two that belong to its first class and two that belong to its second."""
    own, other = np.repeat(pairs, 2), np.repeat(pairs[:, ::-1], 2)
    parts, roots = np.resize(_PARTS, len(own))[:, None], np.linalg.cholesky(classes.covariances)
    gaps = classes.means[other] - classes.means[own]
    root = roots[own] + parts[:, None] * (roots[other] - roots[own])
    along = _PART_SPREAD**2 * gaps[:, :, None] * gaps[:, None]
    return Gaussians(classes.means[own] + parts * gaps, root @ root.mT + along)


def _steepness_table(slopes: np.ndarray) -> np.ndarray:
    """The probability of each bin, where the image without its noise has these slopes."""
    centres = np.minimum(np.log(2 + slopes**2) / 2, _BINS * _BIN_WIDTH)
    scores = ((np.arange(_BINS) + 0.5) * _BIN_WIDTH - centres[..., None]) / _STEEPNESS_SPREAD
    # Student's tails allow for corners and thin shapes.
    return special.softmax(-4 * np.log1p(scores**2 / 7), axis=-1)


def _weights(
    pure: np.ndarray, by_pair: np.ndarray, bins: np.ndarray, shares: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The score, the weight of each pure class in each bin, and that of each pair."""
    weights = np.outer(0.8 * shares, np.bincount(bins, minlength=_BINS) / len(bins))
    pair_weights = np.full(len(by_pair), 0.2 / max(len(by_pair), 1))
    for _ in range(_ROUNDS):
        joint = weights[:, bins] * pure
        density = joint.sum(axis=0) + np.einsum("p,pn->n", pair_weights, by_pair)
        weights = np.array([np.bincount(bins, row / density, _BINS) for row in joint]) / len(bins)
        pair_weights = pair_weights * np.einsum("pn,n->p", by_pair, 1 / density) / len(bins)
    return float(np.log(density).mean()), weights, pair_weights
