"""What a segmentation returns, and the checks of how far it can be trusted."""

import math
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gumfield.dgum import DGUM
from gumfield.errors import CalibrationWarning, ConvergenceWarning
from gumfield.messages import keyword
from gumfield.posterior.segmentation.inference import Posterior
from gumfield.posterior.segmentation.tuning import TunedPosterior
from gumfield.potts import Potts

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
    #: classes and the sites with data.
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
    """One run from the data to the posterior, with all that it learned on the way."""

    posterior: Posterior
    log_likelihood: np.ndarray
    #: Reasons to distrust the probabilities that came up so far.
    doubts: tuple[str, ...] = ()
    tuned: TunedPosterior | None = None
    means: np.ndarray | None = None
    covariances: np.ndarray | None = None


def summarise(estimate: PosteriorEstimate, missing: np.ndarray) -> Segmentation:
    """The result, with its warnings."""
    posterior, tuned = estimate.posterior, estimate.tuned
    doubts = list(estimate.doubts)
    correlation, is_correlated = _residual_correlation(
        estimate.log_likelihood, posterior.drawn, ~missing
    )
    if is_correlated and not tuned:
        doubts.append(
            f"The errors of neighbouring sites are correlated ({correlation:.2f}), and the model "
            "takes them to be independent. The true error may be many times the expected one, and "
            "a learned prior smooths too little. Give some true labels as "
            f"{keyword('true_labels')}, to choose and calibrate the prior on them."
        )
    for message in posterior.faults:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    for message in doubts:
        warnings.warn(message, CalibrationWarning, stacklevel=3)

    diagnostics = Diagnostics(
        warnings=(*posterior.faults, *doubts),
        monte_carlo_error=posterior.monte_carlo_error,
        residual_correlation=correlation,
        held_out_error=tuned.held_out_error if tuned else None,
        acceptance=posterior.acceptance,
        n_steps=posterior.n_steps + (tuned.n_steps if tuned else 0),
        torus=posterior.torus,
    )
    return Segmentation(
        labels=posterior.labels,
        probabilities=posterior.probabilities,
        expected_error=posterior.expected_error,
        prior=posterior.prior,
        weight=tuned.best.weight if tuned else 1.0,
        diagnostics=diagnostics,
        samples=posterior.samples,
        means=estimate.means,
        covariances=estimate.covariances,
    )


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
