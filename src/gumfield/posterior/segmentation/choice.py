"""The prior, and the weight of the data, that predict some true labels best.

Correlated errors repeat themselves from site to site, so such data must count for less than they
claim, and no criterion that trusts them can tell by how much. Both priors are chosen by one search,
on the Brier score of their calibrated probabilities.
"""

import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from gumfield._support.progress import counted
from gumfield.dgum import DGUM
from gumfield.posterior.segmentation import calibration, inputs
from gumfield.posterior.segmentation.family import Member
from gumfield.posterior.segmentation.inputs import UNKNOWN
from gumfield.posterior.segmentation.runs import Run, Settings
from gumfield.potts import Potts

#: Fewer true labels than this are refused, and fewer than the second number get a warning.
FEWEST_LABELS, ENOUGH_LABELS = 10, 100
_MOST_TRIALS = 30
# Scores closer than this share count as equal.
_TOLERANCE = 0.002

Candidate = DGUM | Potts | Member | Literal["potts"] | None
Sampler = Callable[[np.random.Generator, np.ndarray, Candidate, Settings], Run]


class _Axis(NamedTuple):
    """A parameter takes the values first · factor ** n, for n from lowest to highest."""

    first: float
    factor: float
    lowest: int
    highest: int


_WEIGHT = _Axis(0.25, 2, -6, 3)
_BETA = _Axis(0.45, 1.2, -6, 8)
_KAPPA, _SHARPNESS = _Axis(0.12, 1.5, -5, 5), _Axis(3, 2, -2, 3)


class Choice(NamedTuple):
    prior: Candidate
    weight: float
    calibration: calibration.Calibration
    held_out_error: float
    n_labels: int
    n_steps: int


def choose(
    rng: np.random.Generator,
    sampler: Sampler,
    log_likelihood: np.ndarray,
    known: np.ndarray,
    truth: np.ndarray,
    prior: Candidate,
    settings: Settings,
) -> Choice:
    """A prior that is given stays as it is, and only the weight is chosen."""
    folds = _folds(rng, known, truth)
    labels = np.concatenate([truth[fold] for fold in folds])
    everywhere = calibration.local_evidence(log_likelihood)
    evidence = np.concatenate([everywhere[:, fold] for fold in folds], axis=1)
    n_classes, n_steps, seed = len(log_likelihood), 0, rng.integers(2**63)
    axes = [_WEIGHT, *([_KAPPA, _SHARPNESS] if prior is None else [_BETA] * (prior == "potts"))]

    def candidate(point: tuple[int, ...]) -> tuple[Candidate, float]:
        weight, *rest = (a.first * a.factor**n for a, n in zip(axes, point, strict=True))
        if prior is None:
            return Member(*rest), weight
        return (Potts(n_classes, rest[0]) if rest else prior), weight

    def held_out(model: Candidate, weight: float, how: Settings) -> np.ndarray:
        nonlocal n_steps
        # All trials share their random numbers, so that their differences are less noisy.
        shared, found = np.random.default_rng(seed), []
        for fold in folds:
            likelihood = inputs.likelihood(log_likelihood, np.where(fold, UNKNOWN, known), weight)
            run = sampler(shared, likelihood, model, how)
            found.append(run.probabilities[:, fold])
            n_steps += run.n_steps
        return np.concatenate(found, axis=1)

    def score(found: np.ndarray) -> float:
        return calibration.brier(calibration.fit(found, evidence, labels)(found, evidence), labels)

    short = Settings(fast=True, effort=settings.effort * (1.5 if settings.fast else 2.1))
    ticks = iter(counted(range(_MOST_TRIALS), _MOST_TRIALS, "prior", settings.progress))

    def trial(point: tuple[int, ...]) -> float:
        return math.inf if next(ticks, None) is None else score(held_out(*candidate(point), short))

    # If the errors are independent after all, the data teach more than a few labels do.
    finalists = [(prior, 1.0), candidate(_descend(trial, axes))]
    full = Settings(fast=settings.fast, effort=settings.effort)
    outcomes = [held_out(*each, full) for each in finalists]
    winner = int(np.argmin(list(map(score, outcomes))))
    error = float(np.mean(outcomes[winner].argmax(axis=0) != labels))
    fitted = calibration.fit(outcomes[winner], evidence, labels)
    return Choice(*finalists[winner], fitted, error, len(labels), n_steps)


def _descend(score: Callable[[tuple[int, ...]], float], axes: list[_Axis]) -> tuple[int, ...]:
    """Walk along one axis, or else the first two at once, for as long as the score falls."""
    best = (0,) * len(axes)
    scores = {best: score(best)}
    moves = [m for m in itertools.product((0, -1, 1), repeat=len(axes)) if any(m)]
    moves = [m for m in moves if m.count(0) == len(m) - 1 or not any(m[2:])]
    moves.sort(key=np.count_nonzero)
    improved = True
    while improved:
        improved = False
        for move in moves:
            if improved and np.count_nonzero(move) > 1:
                break
            while True:
                point = tuple(a + b for a, b in zip(best, move, strict=True))
                inside = all(a.lowest <= n <= a.highest for a, n in zip(axes, point, strict=True))
                if point in scores or not inside:
                    break
                scores[point] = score(point)
                if not scores[point] < (1 - _TOLERANCE) * scores[best]:
                    break
                best, improved = point, True
    return best


def _folds(rng: np.random.Generator, known: np.ndarray, truth: np.ndarray) -> list[np.ndarray]:
    """The sites to score in each run, where they are hidden from ``known``.

    A patch of labels is hidden whole, or each of its sites would be given away by its neighbours.
    """
    scored = truth != UNKNOWN
    if not (scored & (known != UNKNOWN)).any():
        return [scored]
    patches, count = ndimage.label(scored)
    first = (rng.permutation(count) % 2 == 0)[patches - 1]
    return [fold for fold in (scored & first, scored & ~first) if fold.any()]
