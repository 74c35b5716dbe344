"""Shares that hold in one map: each level is shifted until the classes have their numbers of sites.

A plurigaussian's thresholds become quantiles of the map's own values. A DGUM needs one offset per
class, which is an assignment problem: it is solved by coordinate descent on the dual, from a
thinned map and on the sites near a border, and by Newton's method if that drags on.

This sorts and selects, which NumPy does far faster than XLA on a CPU. So it runs on the host.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import pytrees
from gumfield.errors import ConvergenceWarning
from gumfield.messages import keyword

#: The most that a share may be off, in a map of over 1,000 sites.
TOLERANCE = 1e-3
# A search ends well within that: once each class is within this share of the map, and this share
# of its own size.
_SLACK_OF_MAP, _SLACK_OF_CLASS = 2e-4, 0.01
# Float32 values this close to each other are too few to share out a map.
_FLAT_RANGE = 1e-2

# The numbers below steer the search, and were set by judgement. The result is checked whatever they
# are, but a change would move the borders of released seeds' maps.
# A map of more sites than this starts from the offsets of every seventh site.
_FEW_SITES, _THINNING = 2**12, 7
# A thinned map only gives a start, so it gets fewer sweeps.
_MOST_SWEEPS, _ROUGH_SWEEPS = 2000, 40
# Newton's method steps in after this many sweeps, if it has this many sites for each class.
_PLAIN_SWEEPS, _SITES_PER_CLASS = 32, 8
# Its soft labels get three times sharper each time, so 18 widths span float32's digits.
_MOST_WIDTHS, _MOST_STEPS = 18, 20


class Quota(NamedTuple):
    """What one map is to hold."""

    #: Each class's share at each site, and its mean over the sites that count.
    site_shares: Sequence[np.ndarray]
    shares: np.ndarray
    counts: np.ndarray
    #: Where the sites count. ``None`` is everywhere.
    sites: np.ndarray | None

    @classmethod
    def of(
        cls, site_shares: Sequence[np.ndarray], shape: tuple[int, ...], sites: np.ndarray | None
    ) -> "Quota":
        n_sites = math.prod(shape) if sites is None else int(np.count_nonzero(sites))
        if not n_sites:  # A map of a batch may be all gaps.
            zeros = np.zeros(len(site_shares), int)
            return cls(site_shares, zeros, zeros, sites)
        counted = [
            share if sites is None or share.size == 1 else np.broadcast_to(share, shape)[sites]
            for share in site_shares
        ]
        means = np.array([max(share.mean(dtype=np.float64), 0) for share in counted])
        return cls(site_shares, means / means.sum(), _whole_counts(means, n_sites), sites)

    def verified(self, labels: np.ndarray) -> np.ndarray:
        """The labels, with a warning if they miss the shares."""
        counted = labels.ravel() if self.sites is None else labels[self.sites]
        errors = abs(np.bincount(counted, minlength=len(self.shares)) - self.shares * len(counted))
        if errors.max() > max(TOLERANCE * len(counted), 1):
            warnings.warn(
                f"{keyword('exact_proportions', True)} misses the share of class "
                f"{errors.argmax()} by {errors.max() / len(counted):.2g}. Shares of 0 can leave a "
                "class too little room.",
                ConvergenceWarning,
                stacklevel=1,  # This may be a thread of its own, or a callback of JAX's.
            )
        return labels


def counted_sites(
    within: ArrayLike | None, shape: tuple[int, ...], n_samples: int | None
) -> np.ndarray | None:
    """The checked mask, with a first axis over the maps, or of length 1 if they share it."""
    if within is None:
        return None
    pytrees.require_numbers(within, "within")
    sites = np.asarray(np.ma.filled(within, False))
    if sites.dtype != bool:
        raise TypeError(f"within must be boolean, true where sites count, not {sites.dtype}")
    n_masks = n_samples if n_samples and sites.ndim > len(shape) and len(sites) > 1 else 1
    try:
        sites = np.broadcast_to(sites, (n_masks, *shape))
    except ValueError:
        wanted = shape if n_samples is None else (n_samples, *shape)
        raise ValueError(f"within of shape {sites.shape} does not broadcast to {wanted}") from None
    if not sites.any():
        raise ValueError("within is false everywhere; it must be true at the sites that count")
    return sites


def bytes_needed(n_classes: int, shape: tuple[int, ...]) -> int:
    """The most working memory for one map: four float32 arrays per class, and eight more."""
    return (16 * n_classes + 32) * math.prod(shape)


def untied(z: np.ndarray) -> np.ndarray:
    """If a field hardly varies over the map, each gets a slope as small as its rounding."""
    flat = z.reshape(len(z), -1)
    if np.ptp(flat[:, :: max(1, flat.shape[1] // 1000)], axis=1).min() > _FLAT_RANGE:
        return z
    slopes = 1e-6 * np.cos(np.arange(1, len(z) + 1) ** 2)
    return (flat + np.outer(slopes, np.linspace(0, 1, flat.shape[1]))).reshape(z.shape)


def leaders(scores: np.ndarray, quota: Quota) -> np.ndarray:
    """The class with the largest of K fields, each shifted so as to meet the quota.

    ``scores`` is overwritten.
    """
    for class_scores, shares in zip(scores, quota.site_shares, strict=True):
        if shares.min() <= 0:
            np.copyto(class_scores, -np.inf, where=shares <= 0)
    flat = scores.reshape(len(scores), -1)
    counted = flat if quota.sites is None else flat.compress(quota.sites.ravel(), axis=1)
    offsets, labels = offsets_for(counted, quota.counts)
    if quota.sites is not None:
        labels = _ranking(flat, offsets)[0]
    return labels.reshape(scores.shape[1:])


def threshold(margins: np.ndarray, n_above: int) -> float:
    """A finite value with ``n_above`` margins above it, or as near as infinite ones allow."""
    finite = np.isfinite(margins)
    if not finite.all():
        margins, n_above = margins[finite], n_above - int(np.count_nonzero(margins == np.inf))
    if not len(margins):
        return 0.0
    if n_above <= 0:
        return max(margins.max(), 0)
    if n_above >= len(margins):
        return min(np.nextafter(margins.min(), -np.inf), 0)
    ordered = np.partition(margins, -n_above)
    below, above = ordered[:-n_above].max(), ordered[-n_above]
    middle = (below + above) / 2
    return middle if middle < above else below


def offsets_for(
    scores: np.ndarray, counts: np.ndarray, roughly: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets that give these counts, and the labels. A thinned map's offsets are the start."""
    n_classes, n_sites = scores.shape
    slack = np.minimum(_SLACK_OF_MAP * n_sites, _SLACK_OF_CLASS * counts)
    if roughly or n_sites > _FEW_SITES:  # The last site or two would take most of the time.
        slack = np.maximum(slack, np.minimum(2, counts / 2))
    offsets, n_near = np.zeros(n_classes, scores.dtype), _FEW_SITES // 4
    if n_sites > _FEW_SITES:
        thinned = np.ascontiguousarray(scores[:, ::_THINNING])
        offsets = offsets_for(thinned, _whole_counts(counts, thinned.shape[1]), roughly=True)[0]
    most_sweeps = _ROUGH_SWEEPS if roughly else _MOST_SWEEPS
    while True:
        labels, leads = _ranking(scores, offsets)
        missing = counts - np.bincount(labels, minlength=n_classes)
        if (abs(missing) <= slack).all():
            return offsets, labels
        # Only sites near a border can change their class, unless the offsets move far.
        n_near = max(4 * n_near, 16 * abs(missing).sum())
        if 2 * n_near > n_sites:
            offsets = _swept(scores, counts, offsets, slack, most_sweeps)
            return offsets, _ranking(scores, offsets)[0]
        near = np.flatnonzero(leads <= np.partition(leads, n_near)[n_near])
        wanted = np.bincount(labels[near], minlength=n_classes) + missing
        if wanted.min() >= 0:
            offsets = _swept(scores.take(near, axis=1), wanted, offsets, slack, most_sweeps)


def _whole_counts(weights: np.ndarray, n_sites: int) -> np.ndarray:
    """Whole numbers of sites in proportion to the weights, by largest remainders."""
    ideal = weights * (n_sites / weights.sum())
    counts = ideal.astype(int)
    counts[np.argsort(counts - ideal, kind="stable")[: n_sites - counts.sum()]] += 1
    return counts


def _ranking(scores: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading class at each site, and its lead."""
    first, second = np.full((2, scores.shape[1]), -np.inf, offsets.dtype)
    labels = np.zeros(scores.shape[1], np.uint8)
    for label, offset in enumerate(offsets):
        shifted = scores[label] + offset
        labels[shifted > first] = label
        np.maximum(second, np.minimum(first, shifted), out=second)
        np.maximum(first, shifted, out=first)
    return labels, first - second


def _swept(
    scores: np.ndarray, counts: np.ndarray, offsets: np.ndarray, slack: np.ndarray, most_sweeps: int
) -> np.ndarray:
    """Give each class in turn its count, until the others no longer take it away."""
    offsets, later = offsets.copy(), np.full_like(scores, -np.inf, offsets.dtype)
    for sweep in range(most_sweeps):
        for label in range(len(scores) - 1, 0, -1):
            np.maximum(later[label], scores[label] + offsets[label], out=later[label - 1])
        earlier, moved = np.full_like(later[0], -np.inf), False
        for label, count in enumerate(counts):
            margins = scores[label] + offsets[label] - np.maximum(earlier, later[label])
            before = offsets[label]
            if abs(np.count_nonzero(margins > 0) - count) > slack[label] / 2:
                offsets[label] -= threshold(margins, count)
            moved |= offsets[label] != before
            np.maximum(earlier, scores[label] + offsets[label], out=earlier)
        if not moved:
            break
        if sweep == _PLAIN_SWEEPS and scores.shape[1] > _SITES_PER_CLASS * len(scores):
            offsets = _annealed(scores, counts, offsets, slack)
            later = later.astype(offsets.dtype)
    return offsets


def _annealed(
    scores: np.ndarray, counts: np.ndarray, offsets: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Newton's method on ever sharper soft labels.

    It moves all offsets together, where a sweep passes a surplus on only to the neighbours.
    """
    # At first every class reaches every site.
    width, offsets = float(np.ma.masked_invalid(scores).std(axis=1).mean()), offsets.astype(float)

    def softened(trial: np.ndarray) -> tuple[float, np.ndarray]:
        """What the offsets minimise, and the soft labels."""
        soft = scores + trial[:, None]
        top = soft.max(axis=0)
        soft -= top
        soft = np.maximum(soft, -30 * width, dtype=np.float32) / np.float32(width)
        totals = np.exp(soft, out=soft).sum(axis=0, dtype=float)
        soft /= totals.astype(np.float32)
        return np.sum(top + width * np.log(totals)) - trial @ counts, soft

    for _ in range(_MOST_WIDTHS if width > 0 else 0):
        cost, soft = softened(offsets)
        for _ in range(_MOST_STEPS):
            missing = counts - soft.sum(axis=1, dtype=float)
            if (abs(missing) <= 0.25 + slack / 4).all():
                break
            # The Hessian is a graph Laplacian: how many sites each two classes would trade.
            flows = (soft @ soft.T).astype(float)
            step = width * np.linalg.solve(np.diag(flows.sum(axis=0) + 1e-3) - flows, missing)
            step *= min(1, 300 * width / np.ptp(step))
            for fraction in 0.25 ** np.arange(6):
                trial = softened(offsets + fraction * step)
                if trial[0] < cost:
                    offsets, (cost, soft) = offsets + fraction * step, trial
                    break
            else:
                break
        labels = _ranking(scores, offsets)[0]
        if (abs(counts - np.bincount(labels, minlength=len(counts))) <= slack).all():
            break
        width /= 3
    return offsets
