"""Signs that the chains have not settled, or that the data's errors are not independent."""

import math

import numpy as np

from gumfield.posterior.segmentation.runs import Run

# Chains that are worth fewer independent maps than this add over 15% to the Brier score.
_FEWEST_MAPS = 6
# The expected error may change by this share between the halves of a run.
_MOST_DRIFT = 0.2
_LEAST_ACCEPTANCE = 0.3
#: Above this correlation between neighbours' errors, the expected error is much too low.
MOST_CORRELATION = 0.1
# Log-likelihood ratios beyond this all say the same, and would let a few sites decide.
_CERTAIN = 12.0
# Doubts that add up to fewer sites than this are too few to judge by.
_FEWEST_SITES = 20


def convergence(run: Run, counted: np.ndarray) -> tuple[float, list[str]]:
    """The Monte Carlo error at the sites that count, and what is wrong with the chains."""
    # A boolean index would put the sites first in memory, and make the sums below ten times slower.
    parts = run.parts.reshape(*run.parts.shape[:3], -1)
    halves, chains = (parts.mean(axis=axis).compress(counted.ravel(), axis=2) for axis in (1, 0))
    for each in (halves, chains):
        each /= each.sum(axis=1, keepdims=True)
    mean = chains.mean(axis=0)
    noise = float(chains.var(axis=0, ddof=1).sum(dtype=np.float64)) / len(chains)
    doubt = float((mean * (1 - mean)).sum(dtype=np.float64))
    first, second = ((1 - half.max(axis=0)).sum(dtype=np.float64) for half in halves)
    longer = "Raise effort (--effort), and leave fast (--fast) off."
    faults = []
    if doubt > _FEWEST_SITES and doubt < _FEWEST_MAPS * noise:
        faults.append(
            f"The chains disagree: they are worth only {doubt / noise:.1f} independent maps, so "
            f"the probabilities are noisy and too sure. {longer}"
        )
    # Doubtful sites come in patches, so their number varies much more than a Poisson count.
    if abs(first - second) > _MOST_DRIFT * doubt + 10 * math.sqrt(doubt + _FEWEST_SITES):
        faults.append(
            f"The chains are still drifting: the expected number of errors went from {first:,.0f} "
            f"to {second:,.0f} between the halves of the run. {longer}"
        )
    if run.acceptance is not None and run.acceptance < _LEAST_ACCEPTANCE:
        faults.append(f"Only {run.acceptance:.0%} of the trajectories were accepted. {longer}")
    return math.sqrt(noise / mean.size), faults


def residual_correlation(
    log_likelihood: np.ndarray, labels: np.ndarray, valid: np.ndarray
) -> tuple[float, bool]:
    """The largest correlation along an axis, and whether it is clearly too large.

    ``labels`` is a map from the posterior. If the model holds, that is as good as the truth, and
    given the truth, the data of two neighbours in one class are independent.
    """
    ratios = np.maximum(log_likelihood, -_CERTAIN)
    ratios -= ratios.mean(axis=0)
    # Classes that are ruled out over a region are knowledge, not noise, so such sites stand apart.
    groups = labels.astype(np.int64)
    for label in np.flatnonzero(np.isinf(log_likelihood).any(axis=tuple(range(1, ratios.ndim)))):
        split = 2 * groups + np.isinf(log_likelihood[label])
        groups = np.unique(split, return_inverse=True)[1].reshape(labels.shape)
    found = [(0.0, False)]
    for axis in range(labels.ndim):
        head, tail = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
        pairs = valid[head] & valid[tail] & (groups[head] == groups[tail])
        classes = groups[head][pairs]
        counts = np.maximum(np.bincount(classes), 1)
        products, power = np.zeros(len(classes)), 1e-6 * len(classes) + 1e-30
        for ratio in ratios:
            one, other = ratio[head][pairs], ratio[tail][pairs]
            centres = (np.bincount(classes, one + other) / (2 * counts))[classes]
            one, other = one - centres, other - centres
            products += one * other
            power += float(np.sum(one**2 + other**2)) / 2
        correlation, error = products.sum() / power, math.sqrt(np.sum(products**2)) / power
        found.append((float(correlation), correlation > max(MOST_CORRELATION, 4 * error)))
    return max(value for value, _ in found), any(clear for _, clear in found)
