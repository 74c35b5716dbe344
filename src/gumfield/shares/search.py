"""The shifts that give each class its number of sites."""

from typing import Any

import numpy as np

# A search ends once each class is within this share of the map and this share of its own size.
_SLACK_OF_MAP, _SLACK_OF_CLASS = 2e-4, 0.01
_FEW_SITES = 2**12
_THINNING = 7
# A thinned map only gives a start, so it gets fewer sweeps.
_MOST_SWEEPS, _ROUGH_SWEEPS = 2000, 40
# Newton steps start after this many sweeps, and need this many sites for each class.
_PLAIN_SWEEPS, _SITES_PER_CLASS = 32, 8
_MOST_WIDTHS, _MOST_STEPS = 18, 20


def threshold(margins: np.ndarray, n_above: int) -> Any:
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


def whole_counts(weights: np.ndarray, n_sites: int) -> np.ndarray:
    """By largest remainders."""
    ideal = weights * (n_sites / weights.sum())
    counts = ideal.astype(int)
    counts[np.argsort(counts - ideal, kind="stable")[: n_sites - counts.sum()]] += 1
    return counts


def ranking(scores: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading class at each site, and its lead."""
    first, second = np.full((2, scores.shape[1]), -np.inf, offsets.dtype)
    labels = np.zeros(scores.shape[1], np.uint8)
    for label, offset in enumerate(offsets):
        own = scores[label] + offset
        labels[own > first] = label
        np.maximum(second, np.minimum(first, own), out=second)
        np.maximum(first, own, out=first)
    return labels, first - second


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
        offsets = offsets_for(thinned, whole_counts(counts, thinned.shape[1]), roughly=True)[0]
    most_sweeps = _ROUGH_SWEEPS if roughly else _MOST_SWEEPS
    while True:
        labels, leads = ranking(scores, offsets)
        missing = counts - np.bincount(labels, minlength=n_classes)
        if (abs(missing) <= slack).all():
            return offsets, labels
        # Only sites near a border can change their class, unless the offsets move far.
        n_near = max(4 * n_near, 16 * abs(missing).sum())
        if 2 * n_near > n_sites:
            offsets = _swept(scores, counts, offsets, slack, most_sweeps)
            return offsets, ranking(scores, offsets)[0]
        near = np.flatnonzero(leads <= np.partition(leads, n_near)[n_near])
        wanted = np.bincount(labels[near], minlength=n_classes) + missing
        if wanted.min() >= 0:
            offsets = _swept(scores.take(near, axis=1), wanted, offsets, slack, most_sweeps)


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
            flows = (soft @ soft.T).astype(float)
            step = width * np.linalg.solve(np.diag(flows.sum(axis=0) + 1e-3) - flows, missing)
            step *= min(1, 300 * width / np.ptp(step))
            for part in 0.25 ** np.arange(6):
                trial = softened(offsets + part * step)
                if trial[0] < cost:
                    offsets, (cost, soft) = offsets + part * step, trial
                    break
            else:
                break
        labels = ranking(scores, offsets)[0]
        if (abs(counts - np.bincount(labels, minlength=len(counts))) <= slack).all():
            break
        width /= 3
    return offsets
