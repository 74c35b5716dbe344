"""Shares that hold in one map: each level is shifted until the classes have their numbers of sites.

This sorts and selects, which NumPy does far faster than XLA on a CPU. So it runs on the host.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gumfield._support import pytrees
from gumfield.shares import search

#: The most that a share may be off, in a map of over 1,000 sites.
TOLERANCE = 1e-3
# Float32 values this close to each other are too few to share out a map.
_FLAT = 1e-2


class Goal(NamedTuple):
    """What one map is to hold."""

    #: Each class's share at each site, and its mean over the sites that count.
    local: Sequence[np.ndarray]
    shares: np.ndarray
    counts: np.ndarray
    #: Where the sites count. ``None`` is everywhere.
    sites: np.ndarray | None

    @classmethod
    def of(
        cls, local: Sequence[np.ndarray], shape: tuple[int, ...], sites: np.ndarray | None
    ) -> "Goal":
        n_sites = math.prod(shape) if sites is None else int(np.count_nonzero(sites))
        if not n_sites:  # A map of a batch may be all gaps.
            return cls(local, np.zeros(len(local)), np.zeros(len(local), int), sites)
        counted = [
            part if sites is None or part.size == 1 else np.broadcast_to(part, shape)[sites]
            for part in local
        ]
        shares = np.array([max(part.mean(dtype=np.float64), 0) for part in counted])
        return cls(local, shares / shares.sum(), search.whole_counts(shares, n_sites), sites)

    def verified(self, labels: np.ndarray) -> np.ndarray:
        """The labels, with a warning if they miss the goal."""
        counted = labels.ravel() if self.sites is None else labels[self.sites]
        errors = abs(np.bincount(counted, minlength=len(self.shares)) - self.shares * len(counted))
        if errors.max() > max(TOLERANCE * len(counted), 1):
            warnings.warn(
                f"exact_proportions misses the share of class {errors.argmax()} by "
                f"{errors.max() / len(counted):.2g}. Shares of 0 can leave a class too little "
                "room.",
                stacklevel=1,
            )
        return labels


def counted_sites(within: Any, shape: tuple[int, ...], n_samples: int | None) -> np.ndarray | None:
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
    """The most working memory for one map."""
    return (16 * n_classes + 32) * math.prod(shape)


def untied(z: np.ndarray) -> np.ndarray:
    """If a field hardly varies over the map, each gets a slope as small as its rounding."""
    flat = z.reshape(len(z), -1)
    if np.ptp(flat[:, :: max(1, flat.shape[1] // 1000)], axis=1).min() > _FLAT:
        return z
    slopes = 1e-6 * np.cos(np.arange(1, len(z) + 1) ** 2)
    return (flat + np.outer(slopes, np.linspace(0, 1, flat.shape[1]))).reshape(z.shape)


def leaders(scores: np.ndarray, goal: Goal) -> np.ndarray:
    """The class with the largest of K fields, each shifted so as to meet the goal.

    ``scores`` is overwritten.
    """
    for own, shares in zip(scores, goal.local, strict=True):
        if shares.min() <= 0:
            np.copyto(own, -np.inf, where=shares <= 0)
    flat = scores.reshape(len(scores), -1)
    counted = flat if goal.sites is None else flat.compress(goal.sites.ravel(), axis=1)
    offsets, labels = search.offsets_for(counted, goal.counts)
    if goal.sites is not None:
        labels = search.ranking(flat, offsets)[0]
    return labels.reshape(scores.shape[1:])
