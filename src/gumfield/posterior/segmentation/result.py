"""What a segmentation returns, and the checks of how far it can be trusted."""

import math
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gumfield.dgum import DGUM
from gumfield.errors import CalibrationWarning, ConvergenceWarning
from gumfield.messages import keyword
from gumfield.posterior.segmentation.chains import ChainOutput
from gumfield.posterior.segmentation.tuning import TunedPosterior
from gumfield.potts import Potts

# Chains that are worth fewer independent maps than this add over 15% to the Brier score.
_FEWEST_MAPS = 6
# The other limits were set by judgement. The expected error may change by this share between the
# halves of a run, and the Metropolis test, which aims at 70%, may pass as few as the second.
_MOST_DRIFT, _LEAST_ACCEPTANCE = 0.2, 0.3
# Doubts that add up to fewer sites than this are too few to judge by.
_FEWEST_SITES = 20
# Above this correlation between neighbours' errors, the expected error is much too low.
_MOST_CORRELATION = 0.1
# Log-likelihood ratios beyond this all say the same, and would let a few sites decide.
_CERTAIN = 12.0


@dataclass(frozen=True)
class Diagnostics:
    """How far a segmentation can be trusted."""

    #: What is wrong, each with its remedy. These are also raised as warnings.
    warnings: tuple[str, ...]
    #: The standard deviation of a probability from seed to seed, as a root mean square over the
    #: classes and the sites with data. Above 128² sites it takes what was learned as fixed.
    monte_carlo_error: float
    #: The correlation of the data's errors between neighbours. The model takes it to be 0.
    residual_correlation: float
    #: The share of ``true_labels`` that were missed while they were hidden.
    held_out_error: float | None
    #: The share of trajectories that passed the Metropolis test, with ``exact=True``.
    acceptance: float | None
    #: Leapfrog steps or sweeps, summed over all chains and runs.
    n_steps: int
    #: The padded grid of a GUM's FFTs.
    torus: tuple[int, ...] | None

    @property
    def trusted(self) -> bool:
        """Whether nothing was found wrong."""
        return not self.warnings


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The result of ``segment`` or ``segment_image``, in NumPy arrays."""

    #: Each site's most probable class, as uint8.
    labels: np.ndarray = field(repr=False)
    #: Of shape (K, *grid).
    probabilities: np.ndarray = field(repr=False)
    #: The expected share of wrong labels among the sites that have data.
    expected_error: float
    #: The one that was given, learned or chosen.
    prior: DGUM | Potts
    #: The factor on the log-likelihood, which ``true_labels`` choose. Otherwise it is 1.
    weight: float
    diagnostics: Diagnostics
    #: Maps from the posterior, of shape (n_samples, *grid).
    samples: np.ndarray | None = field(default=None, repr=False)
    #: From ``segment_image``: (K, bands) and (K, bands, bands).
    means: np.ndarray | None = field(default=None, repr=False)
    covariances: np.ndarray | None = field(default=None, repr=False)

    @property
    def spreads(self) -> np.ndarray | None:
        """Each class's standard deviation in each band."""
        if self.covariances is None:
            return None
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))


class PosteriorEstimate(NamedTuple):
    """One run from the data to the chains' output, with all that it learned on the way."""

    output: ChainOutput
    log_likelihood: np.ndarray
    #: Reasons to distrust the probabilities that came up so far.
    doubts: tuple[str, ...] = ()
    tuned: TunedPosterior | None = None
    means: np.ndarray | None = None
    covariances: np.ndarray | None = None

    def probabilities(self, chain: int | None = None) -> np.ndarray:
        """From all chains, or from one alone."""
        sums = self.output.sums if chain is None else self.output.sums[:, chain, None]
        probabilities = self.output._replace(sums=sums).probabilities
        return self.tuned.calibrate(probabilities) if self.tuned else probabilities


def summarise(runs: list[PosteriorEstimate], missing: np.ndarray, n_samples: int) -> Segmentation:
    """The result of the first run, with its warnings. Another run serves only to check it."""
    estimate = runs[0]
    output, tuned, probabilities = estimate.output, estimate.tuned, estimate.probabilities()
    counted = missing if missing.all() else ~missing
    error, unsettled = _monte_carlo_error(runs, counted), _unsettled(output, counted)
    if len(runs) > 1 and not unsettled:
        unsettled = _unrepeatable(probabilities[:, counted], error)
    doubts = list(estimate.doubts)
    correlation, is_correlated = _residual_correlation(
        estimate.log_likelihood, output.samples[-1], ~missing
    )
    if is_correlated and not tuned:
        doubts.append(
            f"The errors of neighbouring sites are correlated ({correlation:.2f}), and the model "
            "takes them to be independent. The true error may be many times the expected one, and "
            "a learned prior smooths too little. Give some true labels as "
            f"{keyword('true_labels')}, to choose and calibrate the prior on them."
        )
    for message in unsettled:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    for message in doubts:
        warnings.warn(message, CalibrationWarning, stacklevel=4)

    diagnostics = Diagnostics(
        warnings=(*unsettled, *doubts),
        monte_carlo_error=error,
        residual_correlation=correlation,
        held_out_error=tuned.held_out_error if tuned else None,
        acceptance=output.acceptance,
        n_steps=sum(run.output.n_steps + (run.tuned.n_steps if run.tuned else 0) for run in runs),
        torus=output.torus,
    )
    return Segmentation(
        labels=probabilities.argmax(axis=0).astype(np.uint8),
        probabilities=probabilities,
        expected_error=float(np.mean((1 - probabilities.max(axis=0))[counted], dtype=np.float64)),
        prior=output.prior,
        weight=tuned.best.weight if tuned else 1.0,
        diagnostics=diagnostics,
        samples=output.samples[-n_samples:] if n_samples else None,
        means=estimate.means,
        covariances=estimate.covariances,
    )


def _monte_carlo_error(runs: list[PosteriorEstimate], counted: np.ndarray) -> float:
    """The variance between runs is that between their chains, plus that of what they learn.

    Two runs show the sum. It cannot be less than the first part, which all their chains show.
    """

    def variance(replicates: list[np.ndarray]) -> float:
        return float(np.var(replicates, axis=0, ddof=1).mean(axis=0)[counted].mean(dtype=float))

    n_chains = runs[0].output.sums.shape[1]
    of_chains = [variance([run.probabilities(chain) for chain in range(n_chains)]) for run in runs]
    of_runs = variance([run.probabilities() for run in runs]) if len(runs) > 1 else 0.0
    return math.sqrt(max(np.mean(of_chains) / n_chains, of_runs))


def _unrepeatable(probabilities: np.ndarray, monte_carlo_error: float) -> list[str]:
    """A warning if runs differ by more than two maps from one posterior would."""
    doubt = (probabilities * (1 - probabilities)).sum(dtype=np.float64)
    if monte_carlo_error**2 * probabilities.size <= doubt + _FEWEST_SITES:
        return []
    return [
        "A second run, with other random numbers, came to another answer: its probabilities differ "
        f"by {math.sqrt(2) * monte_carlo_error:.2f} in the root mean square. Give a few sites of "
        f"each class as {keyword('known')}, or try another number of classes."
    ]


def _unsettled(output: ChainOutput, counted: np.ndarray) -> list[str]:
    """What is wrong with the chains, at the sites that count."""
    # A boolean index would put the sites first in memory, and make the sums below ten times slower.
    sums = output.sums.reshape(*output.sums.shape[:3], -1)
    halves, chains = (sums.mean(axis=axis).compress(counted.ravel(), axis=2) for axis in (1, 0))
    for probabilities in (halves, chains):
        probabilities /= probabilities.sum(axis=1, keepdims=True)
    mean = chains.mean(axis=0)
    # Both are summed over the sites. The first is the variance of a single map.
    doubt = float((mean * (1 - mean)).sum(dtype=np.float64))
    variance = float(chains.var(axis=0, ddof=1).sum(dtype=np.float64)) / len(chains)
    early_errors, late_errors = ((1 - half.max(axis=0)).sum(dtype=np.float64) for half in halves)
    remedy = f"Raise {keyword('effort')}, and do without {keyword('fast', True)}."
    faults = []
    if _FEWEST_SITES < doubt < _FEWEST_MAPS * variance:
        faults.append(
            f"The chains disagree: they are worth only {doubt / variance:.1f} independent maps, so "
            f"the probabilities are noisy and too sure. {remedy}"
        )
    # Doubtful sites come in patches, so their number varies much more than a Poisson count.
    chance = 10 * math.sqrt(doubt + _FEWEST_SITES)
    if abs(early_errors - late_errors) > _MOST_DRIFT * doubt + chance:
        faults.append(
            "The chains are still drifting: the expected number of errors went from "
            f"{early_errors:,.0f} to {late_errors:,.0f} between the halves of the run. {remedy}"
        )
    if output.acceptance is not None and output.acceptance < _LEAST_ACCEPTANCE:
        faults.append(f"Only {output.acceptance:.0%} of the trajectories were accepted. {remedy}")
    return faults


def _residual_correlation(
    log_likelihood: np.ndarray, labels: np.ndarray, valid: np.ndarray
) -> tuple[float, bool]:
    """The largest correlation along an axis, and whether one is too large beyond chance.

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
    largest, is_too_large = 0.0, False
    for axis in range(labels.ndim):
        head, tail = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
        pairs = valid[head] & valid[tail] & (groups[head] == groups[tail])
        pair_groups = groups[head][pairs]
        counts = np.maximum(np.bincount(pair_groups), 1)
        products, power = np.zeros(len(pair_groups)), 1e-6 * len(pair_groups) + 1e-30
        for ratio in ratios:
            one, other = ratio[head][pairs], ratio[tail][pairs]
            centres = (np.bincount(pair_groups, one + other) / (2 * counts))[pair_groups]
            one, other = one - centres, other - centres
            products += one * other
            power += float(np.sum(one**2 + other**2)) / 2
        correlation, error = float(products.sum() / power), math.sqrt(np.sum(products**2)) / power
        largest = max(largest, correlation)
        is_too_large |= correlation > max(_MOST_CORRELATION, 4 * error)
    return largest, is_too_large
