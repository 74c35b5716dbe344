"""From the evidence at each site to the posterior of the class map, on a grid of any size."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from gumfield import gum
from gumfield.dgum import DGUM
from gumfield.messages import keyword
from gumfield.posterior.segmentation import potts_sampler
from gumfield.posterior.segmentation.chains import UNKNOWN, ChainOutput, ChainSettings
from gumfield.posterior.segmentation.gum_learning import Hyperparameters
from gumfield.posterior.segmentation.gum_sampler import GumChains
from gumfield.potts import Potts

#: A box of sites, as one slice per axis, each with a start and a stop.
Window = tuple[slice, ...]
#: ``None`` learns a GUM, and ``"potts"`` a β.
ChainPrior = DGUM | Potts | Hyperparameters | Literal["potts"] | None
#: The fewest that can disagree.
N_CHAINS = 2


class Evidence(NamedTuple):
    """What is known of each site. Its functions may be called from several threads at once."""

    n_classes: int
    #: Takes a window and a chain's number to (K, *window), up to a term per site. What it gives
    #: at missing and known sites is ignored.
    log_likelihood: Callable[[Window, int], np.ndarray]
    missing: np.ndarray
    #: Each site's class, or ``UNKNOWN``.
    known: np.ndarray
    #: Takes a chain's number, some windows and its probabilities in each, several times while that
    #: chain warms up. It may change what ``log_likelihood`` gives that chain.
    refit: Callable[[int, list[Window], list[np.ndarray]], None] | None = None
    #: Takes a window and the chains' probabilities in it to those that are reported.
    calibrate: Callable[[Window, np.ndarray], np.ndarray] | None = None


class Posterior(NamedTuple):
    """What the chains found, and how well they agree."""

    #: Of shape (K, *grid).
    probabilities: np.ndarray
    labels: np.ndarray
    #: One map from the posterior, for diagnostics, and the maps that were asked for.
    drawn: np.ndarray
    samples: np.ndarray | None
    prior: DGUM | Potts
    #: Both are means over the sites with data, or over all if there are none.
    expected_error: float
    monte_carlo_error: float
    #: What is wrong with the chains, each with its remedy.
    faults: tuple[str, ...]
    n_steps: int
    acceptance: float | None
    torus: tuple[int, ...] | None

    def renumbered(self, order: np.ndarray) -> "Posterior":
        """Class k is the old class ``order[k]``. A GUM's components must have one covariance."""
        if (order == np.arange(len(order))).all():
            return self
        new_class, prior = np.argsort(order).astype(np.uint8), self.prior
        return self._replace(
            probabilities=self.probabilities[order],
            labels=new_class[self.labels],
            drawn=new_class[self.drawn],
            samples=None if self.samples is None else new_class[self.samples],
            prior=gum.renumbered(prior, order) if isinstance(prior, gum.GUM) else prior,
        )


def infer(
    rng: np.random.Generator, evidence: Evidence, prior: ChainPrior, settings: ChainSettings
) -> Posterior:
    """Run the chains, and learn the prior unless it is given."""
    whole = tuple(slice(0, side) for side in evidence.missing.shape)

    def likelihood() -> np.ndarray:
        logs = np.where(evidence.missing, 0, evidence.log_likelihood(whole, 0))
        is_known = evidence.known != UNKNOWN
        is_class = np.arange(len(logs))[:, None] == evidence.known[is_known]
        logs[:, is_known] = np.where(is_class, 0, -np.inf)
        return np.exp(logs - logs.max(axis=0), dtype=np.float32)

    def refitted(probabilities: np.ndarray) -> np.ndarray:
        for chain in range(N_CHAINS if evidence.refit else 0):
            evidence.refit(chain, [whole], [probabilities])
        return likelihood()

    refit = refitted if evidence.refit else None
    if isinstance(prior, Potts | str):
        potts = prior if isinstance(prior, Potts) else None
        output = potts_sampler.run(rng, likelihood(), potts, settings, refit)
    else:
        output = GumChains(rng, likelihood(), prior, settings).run(refit)
    if not np.isfinite(output.sums).all():
        raise FloatingPointError(
            f"the chains diverged; use {keyword('exact', True)}, or a softer prior"
        )
    calibrate = evidence.calibrate or (lambda _, probabilities: probabilities)
    counted = evidence.missing if evidence.missing.all() else ~evidence.missing
    probabilities = calibrate(whole, output.probabilities)
    chains = [calibrate(whole, sums / sums.sum(axis=0)) for sums in output.sums.sum(axis=0)]
    variance = np.var(chains, axis=0, ddof=1).mean(axis=0)[counted].mean() / len(chains)
    return Posterior(
        probabilities,
        probabilities.argmax(axis=0).astype(np.uint8),
        output.samples[-1],
        output.samples[-settings.n_samples :] if settings.n_samples else None,
        output.prior,
        float(np.mean((1 - probabilities.max(axis=0))[counted], dtype=np.float64)),
        math.sqrt(variance),
        tuple(_unsettled(output, counted)),
        output.n_steps,
        output.acceptance,
        output.torus,
    )


# Chains that are worth fewer independent maps than this add over 15% to the Brier score.
_FEWEST_MAPS = 6
# The other limits were set by judgement. The expected error may change by this share between the
# halves of a run, and the Metropolis test, which aims at 70%, may pass as few as the second.
_MOST_DRIFT, _LEAST_ACCEPTANCE = 0.2, 0.3
# Doubts that add up to fewer sites than this are too few to judge by.
_FEWEST_SITES = 20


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
