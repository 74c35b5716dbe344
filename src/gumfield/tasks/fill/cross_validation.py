"""Cross-validation: how well held-out data are predicted, beside two simple rivals."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gumfield._support import progress
from gumfield.tasks.fill.models import Choice, with_nugget
from gumfield.tasks.fill.observations import Fold

_FEW_GROUPS = 10


@dataclass(frozen=True)
class Scores:
    """Means over the held-out data, each with its standard error."""

    accuracy: float
    accuracy_se: float
    #: The sum over the classes of (probability − outcome)²: from 0, the best, to 2.
    brier: float
    brier_se: float


@dataclass(frozen=True)
class Validation:
    held_out: str
    n_folds: int
    n_data: int
    #: The points, wells or patches that the standard errors take as independent.
    n_groups: int
    model: Scores
    nearest_neighbour: Scores
    #: The class shares of the training data, the same everywhere.
    class_shares: Scores
    model_minus_nearest: Scores

    def __str__(self) -> str:
        lines = [
            f"Cross-validation: {self.n_data:,} data in {self.n_folds} folds of {self.held_out}",
            f"{'':24}{'accuracy':>16}{'Brier score':>18}",
        ]
        for name in ("model", "nearest_neighbour", "class_shares", "model_minus_nearest"):
            each, sign = getattr(self, name), "+" if "minus" in name else ""
            lines.append(
                f"{name.replace('_', ' '):24}{each.accuracy:{sign}7.3f} +- {each.accuracy_se:.3f}"
                f"{each.brier:{sign}9.3f} +- {each.brier_se:.3f}"
            )
        rough = ", so it is rough" * (self.n_groups < _FEW_GROUPS)
        lines.append(f"+- is a standard error, from {self.n_groups:,} independent parts{rough}.")
        return "\n".join(lines)


class Plan(NamedTuple):
    held_out: str
    folds: Iterable[Fold]
    most_folds: int


def validate(
    plan: Plan,
    choice: Choice,
    classes: np.ndarray,
    nugget: float | None,
    drawing: Mapping[str, Any],
    shown: bool,
) -> Validation:
    """Whatever is fitted is fitted again in each fold, from its training data alone."""
    scores, groups = [], []
    for number, fold in enumerate(plan.folds, 1):
        truth, nearest = (codes == classes[:, None] for codes in (fold.truth, fold.nearest))
        shares = np.array([[np.mean(fold.training.codes == code)] for code in classes])
        own = shares
        if shares.max() < 1:  # Data of one class leave nothing to fit.
            work = partial(_predicted, fold, choice, classes, nugget, drawing)
            own = progress.timed(f"fold {number} of {plan.most_folds}", work, shown)
        scores.append([_scored(each, truth) for each in (own, nearest, shares)])
        groups.append(fold.groups)
    model, nearest, shares = np.concatenate(scores, axis=-1)
    parts, group = np.unique(np.concatenate(groups), return_inverse=True)
    means = [_mean(each, group) for each in (model, nearest, shares, model - nearest)]
    return Validation(plan.held_out, len(scores), len(group), len(parts), *means)


def _predicted(
    fold: Fold,
    choice: Choice,
    classes: np.ndarray,
    nugget: float | None,
    drawing: Mapping[str, Any],
) -> np.ndarray:
    # The fit to all the data has voiced its doubts, and these scores measure what they cost.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model, own, _ = choice.model_for(fold.training, classes)
    found, _ = with_nugget(
        lambda value: fold.predict(fold.training.condition(model, own, value), **drawing),
        nugget,
        choice,
    )
    probabilities = np.zeros((len(classes), len(fold.truth)))
    probabilities[np.searchsorted(classes, own)] = found
    return probabilities


def _scored(probabilities: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For each datum, whether the most likely class is right, and the Brier score."""
    stack = np.broadcast_to(probabilities, truth.shape).astype(np.float64)
    right = stack.argmax(axis=0) == truth.argmax(axis=0)
    return np.stack([right, np.square(stack - truth).sum(axis=0)])


def _mean(scores: np.ndarray, group: np.ndarray) -> Scores:
    """Errors within a well or a patch go together, so each counts as one observation."""
    found, n_groups = [], group.max() + 1
    for values in scores:
        totals = np.bincount(group, values - values.mean())
        error = np.sqrt(n_groups / (n_groups - 1) * (totals @ totals)) / len(values)
        found += [float(values.mean()), float(error)]
    return Scores(*found)
