"""The prior, the weight of the data and the calibration that predict some true labels best.

Correlated errors repeat themselves from site to site, so such data must count for less than they
claim, and no criterion that trusts them can tell by how much. Both priors are chosen by one search,
on the Brier score of their calibrated probabilities.

Calibration tempers the probabilities, without a change in their order. Where a classifier wavers
over a whole patch, the posterior adds its small leanings up to certainty. So how sure a label may
be depends on its *support* too: the probability that the data alone give it, averaged over the
sites around.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import ndimage, special

from gumfield._support.progress import counted
from gumfield._support.scores import brier
from gumfield.posterior.segmentation import patches
from gumfield.posterior.segmentation.chains import UNKNOWN, ChainSettings
from gumfield.posterior.segmentation.gum_learning import Hyperparameters
from gumfield.posterior.segmentation.inference import ChainPrior, Evidence, infer
from gumfield.posterior.segmentation.tiling import Window
from gumfield.potts import Potts


class Trial(NamedTuple):
    prior: ChainPrior
    #: The factor on the log-likelihood.
    weight: float


class _SearchAxis(NamedTuple):
    """A parameter takes the values first · factor ** n, for n from lowest to highest."""

    first: float
    factor: float
    lowest: int
    highest: int


#: Fewer true labels than this are refused.
FEWEST_LABELS = 10
# Fewer than this get a warning: an error of 20% then has a standard error of over 4 points.
_ENOUGH_LABELS = 100
# The other constants were chosen by trial on splits of Indian Pines other than the reported ones.
_WEIGHT = _SearchAxis(0.25, 2, -6, 3)
_BETA = _SearchAxis(0.45, 1.2, -6, 8)
_KAPPA, _SHARPNESS = _SearchAxis(0.12, 1.5, -5, 5), _SearchAxis(3, 2, -2, 3)
# The search runs fast chains, with this effort for the usual and for the fast setting.
_TRIAL_EFFORT, _FAST_TRIAL_EFFORT = 2.1, 1.5
_MOST_TRIALS = 30
# On a larger grid than this, the search runs on patches around the labels.
_MOST_SITES = 2**19
# Scores closer than this share count as equal.
_TOLERANCE = 0.002
# A chain cannot resolve smaller probabilities.
_LEAST_PROBABILITY = 1e-4
# The spread, in sites, of the Gaussian that averages the support.
_SUPPORT_SCALE = 1.5
# The weights of the gap between expected and counted errors, and of the support's square.
_GAP_PENALTY, _SUPPORT_PENALTY = 30.0, 0.05


class _Tempering(NamedTuple):
    """Probabilities are raised to a power that grows with the support."""

    log_power: float
    per_support: float

    def __call__(self, probabilities: np.ndarray, supports: np.ndarray) -> np.ndarray:
        support = np.take_along_axis(supports, probabilities.argmax(axis=0)[None], axis=0)
        power = np.exp(np.minimum(self.log_power + self.per_support * (support - 0.5), 2))
        logs = power * np.log(probabilities + _LEAST_PROBABILITY)
        return special.softmax(np.where(supports < 0, -np.inf, logs), axis=0)


class TunedPosterior(NamedTuple):
    best: Trial
    #: From the chains' probabilities in a window to calibrated ones.
    calibrate: Callable[[Window, np.ndarray], np.ndarray]
    held_out_error: float
    n_labels: int
    n_steps: int

    def doubts(self) -> tuple[str, ...]:
        if self.n_labels >= _ENOUGH_LABELS:
            return ()
        return (
            f"The prior and the expected error rest on only {self.n_labels} true labels, so both "
            f"are rough. Give {_ENOUGH_LABELS} or more.",
        )


def tune(
    evidence: Evidence, true_labels: np.ndarray, prior: ChainPrior, settings: ChainSettings
) -> TunedPosterior:
    """A prior that is given stays as it is. Each site's largest log-likelihood must be 0.

    The search has its own random numbers, so that every key gets the same choice.
    """
    missing, known = evidence.missing, evidence.known
    rng, ndim = np.random.default_rng(0), missing.ndim
    windows = patches.around_labels(rng, true_labels, _MOST_SITES)

    def laid_out(part_in: Callable[[Window], np.ndarray], fill: int) -> np.ndarray:
        return patches.side_by_side(list(map(part_in, windows)), ndim, fill)

    logs = laid_out(lambda window: evidence.log_likelihood(window, 0), 0)
    gaps = laid_out(missing.__getitem__, True)
    kept, truth = (laid_out(labels.__getitem__, UNKNOWN) for labels in (known, true_labels))
    folds = _folds(rng, kept, truth)
    labels = np.concatenate([truth[fold] for fold in folds])
    all_supports = _supports(logs)
    supports = np.concatenate([all_supports[:, fold] for fold in folds], axis=1)
    n_steps, seed = 0, rng.integers(2**63)

    def predict(trial: Trial, settings: ChainSettings) -> np.ndarray:
        """The probabilities at the true labels, while those are hidden."""
        nonlocal n_steps
        # All trials share their random numbers, so that their differences are less noisy.
        shared_rng, predictions = np.random.default_rng(seed), []
        weighted = np.float32(trial.weight) * logs
        for fold in folds:
            shown = np.where(fold, UNKNOWN, kept)
            hidden = Evidence(len(logs), lambda window, _: weighted[:, *window], gaps, shown)
            posterior = infer(shared_rng, hidden, trial.prior, settings)
            predictions.append(posterior.probabilities[:, fold])
            n_steps += posterior.n_steps
        return np.concatenate(predictions, axis=1)

    def score(predictions: np.ndarray) -> float:
        tempering = _fit_tempering(predictions, supports, labels)
        return float(brier(tempering(predictions, supports), labels).mean())

    effort = settings.effort * (_FAST_TRIAL_EFFORT if settings.fast else _TRIAL_EFFORT)
    short = ChainSettings(fast=True, effort=effort)
    searched = _search(
        lambda trial: score(predict(trial, short)), prior, len(logs), settings.progress
    )
    # If the errors are independent after all, the data teach more than a few labels do.
    finalists = [Trial(prior, 1.0), searched]
    full = ChainSettings(fast=settings.fast, effort=settings.effort)
    predictions = [predict(trial, full) for trial in finalists]
    winner = int(np.argmin(list(map(score, predictions))))
    tempering = _fit_tempering(predictions[winner], supports, labels)

    def calibrate(window: Window, probabilities: np.ndarray) -> np.ndarray:
        wide, inner = patches.widened(window, math.ceil(4 * _SUPPORT_SCALE), missing.shape)
        tempered = tempering(probabilities, _supports(evidence.log_likelihood(wide, 0))[:, *inner])
        return np.where(known[window] == UNKNOWN, tempered, probabilities)

    error = float(np.mean(predictions[winner].argmax(axis=0) != labels))
    return TunedPosterior(finalists[winner], calibrate, error, len(labels), n_steps)


def _folds(
    rng: np.random.Generator, known: np.ndarray, true_labels: np.ndarray
) -> list[np.ndarray]:
    """The sites to score in each run, where they are hidden from ``known``.

    A patch of labels is hidden whole, or each of its sites would be given away by its neighbours.
    """
    scored = true_labels != UNKNOWN
    if not (scored & (known != UNKNOWN)).any():
        return [scored]
    regions, n_regions = ndimage.label(scored)
    first = (rng.permutation(n_regions) % 2 == 0)[regions - 1]
    return [fold for fold in (scored & first, scored & ~first) if fold.any()]


def _search(
    score: Callable[[Trial], float], prior: ChainPrior, n_classes: int, progress: bool
) -> Trial:
    """Walk along one axis, or else the first two at once, for as long as the score falls."""
    axes = [_WEIGHT, *([_KAPPA, _SHARPNESS] if prior is None else [_BETA] * (prior == "potts"))]
    budget = iter(counted(range(_MOST_TRIALS), _MOST_TRIALS, "prior", progress))
    scores: dict[tuple[int, ...], float] = {}

    def trial_at(point: tuple[int, ...]) -> Trial:
        weight, *values = (a.first * a.factor**n for a, n in zip(axes, point, strict=True))
        if prior is None:
            return Trial(Hyperparameters(*values), weight)
        return Trial(Potts(n_classes, values[0]) if values else prior, weight)

    def improves(point: tuple[int, ...], best_score: float) -> bool:
        inside = all(a.lowest <= n <= a.highest for a, n in zip(axes, point, strict=True))
        if point in scores or not inside or next(budget, None) is None:
            return False
        scores[point] = score(trial_at(point))
        return scores[point] < (1 - _TOLERANCE) * best_score

    moves = [move for move in itertools.product((0, -1, 1), repeat=len(axes)) if any(move)]
    straight = [move for move in moves if np.count_nonzero(move) == 1]
    diagonal = [move for move in moves if np.count_nonzero(move) == 2 and not any(move[2:])]
    best, start = (0,) * len(axes), None
    improves(best, math.inf)
    while best != start:
        start = best
        for move in straight + diagonal:
            if move in diagonal and best != start:
                break
            while improves(point := tuple(map(sum, zip(best, move, strict=True))), scores[best]):
                best = point
    return trial_at(best)


def _supports(log_likelihood: np.ndarray) -> np.ndarray:
    """Each class's support, or −1 where it is ruled out."""
    alone = special.softmax(log_likelihood, axis=0)
    around = ndimage.gaussian_filter(alone, _SUPPORT_SCALE, axes=range(1, alone.ndim))
    return np.where(log_likelihood == -np.inf, -1, around)


def _fit_tempering(
    probabilities: np.ndarray, supports: np.ndarray, labels: np.ndarray
) -> _Tempering:
    """For (K, N) arrays: the least Brier score, of those that expect the errors that occur.

    Half an error more keeps a few flawless labels from claiming certainty.
    """
    probabilities = probabilities.astype(np.float64)
    error = (np.sum(probabilities.argmax(axis=0) != labels) + 0.5) / (len(labels) + 1)

    def loss(parameters: np.ndarray) -> float:
        tempered = _Tempering(*parameters)(probabilities, supports)
        gap = 1 - tempered.max(axis=0).mean() - error
        ridge = _SUPPORT_PENALTY * parameters[1] ** 2 / len(labels)
        return (brier(tempered, labels).mean() + (_GAP_PENALTY * gap**2 / error + ridge)) / error

    best = scipy.optimize.minimize(loss, [-1, 0], method="L-BFGS-B", bounds=[(-6, 2), (0, 10)])
    return _Tempering(*best.x.tolist())
