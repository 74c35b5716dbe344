"""One method on the replicates of one truth and noise level. These jobs are not timed."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gumfield.paper import Settings
from gumfield.paper.beyond import scores, search, tasks
from gumfield.paper.beyond.search import Search
from gumfield.paper.beyond.tasks import Answer, Setting, Solve, Task
from gumfield.paper.experiments import common
from gumfield.paper.results import Variable

TOLD = {
    "n_steps": "leapfrog steps or Gibbs sweeps, of all chains",
    "prior_kappa": "kappa of the GUM prior, as a geometric mean over its axes",
    "torus_side": "side of the padded grid of the GUM's transforms",
    "prior_beta": "beta of the Potts prior",
    "weight": "weight of the log-likelihood",
}
_KEPT_SETTINGS = 10
_EACH, _BINS = ("replicate",), ("replicate", "bin")


def run(
    solve: Solve, among: Search | None, job: Settings, truth_file: Path, output: Path, **about: Any
) -> None:
    """``among`` is ``None`` for a method that tunes itself. ``about`` adds attributes."""
    given = tasks.load(truth_file, job["noise"], job["seed"])
    tried: dict[str, Variable] = {}
    if among is None:
        answers = [solve(task.log_likelihood, task.seed, Setting()) for task in given]
    else:
        answers, tried, chosen = _at_its_best(solve, among, given)
        about |= chosen
    save(output, job, answers, [task.truth for task in given], tried, **about)


def _at_its_best(
    solve: Solve, among: Search, given: list[Task]
) -> tuple[list[Answer], dict[str, Variable], Settings]:
    found: dict[Setting, list[tuple[float, float]]] = {}

    # The search ends near its best setting, whose answers need then not be made again.
    @lru_cache(_KEPT_SETTINGS)
    def answers_at(setting: Setting) -> list[Answer]:
        return [solve(task.log_likelihood, task.seed, setting) for task in given]

    def error(setting: Setting) -> float:
        found[setting] = [
            (scores.error(made.labels, task.truth), scores.brier(made.probabilities, task.truth))
            for made, task in zip(answers_at(setting), given, strict=True)
        ]
        return sum(each for each, _ in found[setting])

    setting, inside = search.best(among.starts, error)
    answers = answers_at(setting)
    chosen = {"parameter": among.parameter, **setting._asdict(), "inside_grid": inside}
    if among.sharpen:
        answers, chosen["power"] = _sharpened(answers, given)
    order, axes = sorted(found), ("tried", "replicate")
    table = np.array([found[each] for each in order])
    tried = {
        "tried_variant": Variable(axes[:1], [each.variant for each in order], "form of the method"),
        "tried_value": Variable(axes[:1], [each.value for each in order], among.parameter),
        "tried_error": Variable(axes, table[..., 0], "share of wrong labels"),
        "tried_brier": Variable(axes, table[..., 1], "Brier score"),
    }
    return answers, tried, chosen


def _sharpened(answers: list[Answer], given: list[Task]) -> tuple[list[Answer], float]:
    """With the power of the probabilities that gives the least Brier score."""
    from scipy import optimize, special

    logs = np.log(np.maximum(np.array([each.probabilities for each in answers]), 1e-30))
    truths = np.array([task.truth for task in given])

    def raised(log_power: float) -> np.ndarray:
        return special.softmax(np.float32(np.exp(log_power)) * logs, axis=1)

    def brier(log_power: float) -> float:
        return scores.brier(raised(log_power).swapaxes(0, 1), truths)

    found = optimize.minimize_scalar(brier, bounds=(-2, 8), options={"xatol": 0.02}).x
    pairs = zip(answers, raised(found), strict=True)
    return [each._replace(probabilities=p) for each, p in pairs], float(np.exp(found))


def save(
    path: Path,
    job: Settings,
    answers: Sequence[Answer],
    truths: Sequence[np.ndarray],
    more: dict[str, Variable],
    **about: Any,
) -> None:
    """A site whose truth is negative is not scored."""
    errors, briers, counts = [], [], []
    for answer, whole in zip(answers, truths, strict=True):
        scored = whole >= 0
        labels, truth = answer.labels[scored], whole[scored]
        probabilities = None if answer.probabilities is None else answer.probabilities[:, scored]
        errors.append(scores.error(labels, truth))
        briers.append(scores.brier(probabilities, truth))
        counts.append(scores.reliability(labels, probabilities, truth))
    sites, claimed, right = np.swapaxes(counts, 0, 1)
    variables = {
        "labels": common.label_variable([each.labels for each in answers], "replicate"),
        "error": Variable(_EACH, errors, "share of wrong labels"),
        "brier": Variable(_EACH, briers, "Brier score"),
        "bin_sites": Variable(_BINS, sites, "sites, by tenths of their label's probability"),
        "bin_claimed": Variable(_BINS, claimed, "sum of those probabilities"),
        "bin_right": Variable(_BINS, right, "sites whose label is right"),
        "warned": Variable(_EACH, [bool(each.warnings) for each in answers], "1 if it warned"),
        **{
            name: Variable(_EACH, [each.told[name] for each in answers], TOLD[name])
            for name in answers[0].told
        },
        **more,
    }
    if warned := dict.fromkeys(text for each in answers for text in each.warnings):
        about["warning"] = " ".join(warned)
    common.save(path, "segmentation", job, variables, **about)
