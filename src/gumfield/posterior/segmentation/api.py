"""``segment``: from a log-likelihood per class and site to labels and their probabilities."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support.keys import Key
from gumfield.dgum import DGUM
from gumfield.errors import CalibrationWarning, ConvergenceWarning
from gumfield.posterior.segmentation import (
    calibration,
    choice,
    diagnosis,
    inputs,
    under_gum,
    under_potts,
)
from gumfield.posterior.segmentation.inputs import UNKNOWN
from gumfield.posterior.segmentation.result import Diagnostics, Segmentation
from gumfield.posterior.segmentation.runs import Refit, Run, Settings
from gumfield.potts import Potts

Prior = DGUM | Potts | Literal["potts"] | None


def segment(
    key: Key,
    log_likelihood: ArrayLike,
    prior: Prior = None,
    *,
    missing: ArrayLike | None = None,
    known: ArrayLike | None = None,
    true_labels: ArrayLike | None = None,
    n_samples: int | None = None,
    exact: bool = False,
    fast: bool = False,
    effort: float = 1.0,
    progress: bool = False,
) -> Segmentation:
    """Label each site from noisy data, with a spatial prior.

    Args:
        key: A JAX key or an integer seed.
        log_likelihood: ``log p(data at the site | class)``, of shape (K, *grid), for a 2D or 3D
            grid. −∞ rules a class out. A term common to a site's classes does not matter.
        prior: ``None`` learns a GUM, and ``"potts"`` the β of a Potts field with 8 neighbours.
            A ``DGUM``, a ``Potts`` or an earlier result's prior is used as it is.
        missing: True where there are no data. Masked entries count too. Such sites get labels.
        known: Classes that are certain, and −1, NaN or a mask elsewhere. They are kept.
        true_labels: In the same form, classes on which to choose the prior and the weight of the
            data, and to calibrate. Those that are also ``known`` are cross-validated.
        n_samples: If given, also return that many maps from the posterior.
        exact: Give each of a GUM's trajectories a Metropolis test, which removes a small bias.
        fast: Run short chains.
        effort: A factor on the length of the chains.
        progress: Show progress on standard error.
    """
    rng = inputs.generator(key)
    settings = inputs.settings(n_samples, exact, fast, effort, progress)
    logs, absent = inputs.log_likelihood(log_likelihood, missing, prior)
    inputs.prior(prior, len(logs), absent.shape)
    certain, truth = given_labels(known, true_labels, len(logs), absent.shape)
    if truth is not None:
        return calibrated(rng, logs, absent, certain, truth, prior, settings)
    run = sample(rng, inputs.likelihood(logs, certain), prior, settings)
    return summary(run, logs, absent, certain, settings)


def given_labels(
    known: Any, true_labels: Any, n_classes: int, grid: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray | None]:
    certain = inputs.labels("known", known, n_classes, grid)
    if true_labels is None:
        return certain, None
    truth = inputs.labels("true_labels", true_labels, n_classes, grid)
    if (count := np.sum(truth != UNKNOWN)) < choice.FEWEST_LABELS:
        raise ValueError(
            f"true_labels has {count} labelled sites, and choosing a prior takes at least "
            f"{choice.FEWEST_LABELS}; pass so few as known (--known)"
        )
    if (clash := (certain != UNKNOWN) & (truth != UNKNOWN) & (certain != truth)).any():
        raise ValueError(f"known and true_labels differ at {inputs.first_site(clash)}")
    return certain, truth


def sample(
    rng: np.random.Generator,
    likelihood: np.ndarray,
    prior: choice.Candidate,
    settings: Settings,
    refit: Refit | None = None,
) -> Run:
    if isinstance(prior, Potts | str):
        given = prior if isinstance(prior, Potts) else None
        return under_potts.run(rng, likelihood, given, settings, refit)
    return under_gum.run(rng, likelihood, prior, settings, refit)


def calibrated(
    rng: np.random.Generator,
    logs: np.ndarray,
    absent: np.ndarray,
    known: np.ndarray,
    truth: np.ndarray,
    prior: Prior,
    settings: Settings,
) -> Segmentation:
    chosen = choice.choose(rng, sample, logs, known, truth, prior, settings)
    run = sample(rng, inputs.likelihood(logs, known, chosen.weight), chosen.prior, settings)
    own = np.take_along_axis(logs, np.maximum(truth, 0)[None], axis=0)[0]
    doubts = []
    if (denied := (truth != UNKNOWN) & (own == -np.inf)).any():
        doubts.append(
            f"The data rule out the true class at {inputs.first_site(denied)}, and no prior can "
            "undo that. If these are a classifier's zeros, add 0.01 to its probabilities."
        )
    return summary(run, logs, absent, known, settings, chosen, doubts)


def summary(
    run: Run,
    logs: np.ndarray,
    absent: np.ndarray,
    known: np.ndarray,
    settings: Settings,
    chosen: choice.Choice | None = None,
    doubts_so_far: Sequence[str] = (),
) -> Segmentation:
    """The result, with a warning for each reason to distrust it."""
    probabilities = run.probabilities
    if not np.isfinite(probabilities).all():
        raise FloatingPointError("the chains diverged; use exact=True (--exact), or a softer prior")
    counted = absent if absent.all() else ~absent
    noise, unsettled = diagnosis.convergence(run, counted)
    correlation, dependent = diagnosis.residual_correlation(logs, run.samples[-1], ~absent)
    doubts = list(doubts_so_far)
    if chosen:
        fitted = chosen.calibration(probabilities, calibration.local_evidence(logs))
        probabilities = np.where(known == UNKNOWN, fitted, probabilities)
        if chosen.n_labels < choice.ENOUGH_LABELS:
            doubts.append(
                f"The prior and the expected error rest on only {chosen.n_labels} true "
                f"labels, so both are rough. Give {choice.ENOUGH_LABELS} or more."
            )
    elif dependent:
        doubts.append(
            f"The errors of neighbouring sites are correlated ({correlation:.2f}), and the model "
            "takes them to be independent. The true error may be many times the expected one, and "
            "a learned prior smooths too little. Give some true labels as true_labels "
            "(--true-labels), to choose and calibrate the prior on them."
        )
    for messages, category in [(unsettled, ConvergenceWarning), (doubts, CalibrationWarning)]:
        for message in messages:
            warnings.warn(message, category, stacklevel=4 if chosen else 3)

    errors = 1 - probabilities.max(axis=0)
    diagnostics = Diagnostics(
        (*unsettled, *doubts),
        noise,
        correlation,
        chosen.held_out_error if chosen else None,
        run.acceptance,
        run.n_steps + (chosen.n_steps if chosen else 0),
        run.torus,
    )
    return Segmentation(
        probabilities.argmax(axis=0).astype(np.uint8),
        probabilities,
        float(np.mean(errors[counted], dtype=np.float64)),
        run.prior,
        chosen.weight if chosen else 1.0,
        diagnostics,
        run.samples[-settings.n_samples :] if settings.n_samples else None,
    )
