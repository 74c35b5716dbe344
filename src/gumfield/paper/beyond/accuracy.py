"""One method on the replicates of one task. These jobs share the machine with others."""

import time
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gumfield.paper import Settings
from gumfield.paper.beyond import search, tasks
from gumfield.paper.beyond.search import Search
from gumfield.paper.beyond.tasks import Answer, Setting, Solve, Task
from gumfield.paper.experiments import common
from gumfield.paper.results import Variable

DETAILS = {
    "n_steps": "leapfrog steps or Gibbs sweeps, of all chains",
    "prior_kappa": "kappa of the GUM prior, as a geometric mean over its axes",
    "torus_side": "side of the padded grid of the GUM's transforms",
    "prior_beta": "beta of the Potts prior",
    "weight": "weight of the log-likelihood",
    "cpu_time": "processor time of the call, in seconds",
}
# The answers that stay in memory: those of the last descent, which takes about this many steps.
_KEPT_SETTINGS = 10
_EACH, _BINS = ("replicate",), ("replicate", "bin")


def run(
    solve: Solve,
    among: Search | None,
    job: Settings,
    truth_file: Path,
    output: Path,
    **attributes: Any,
) -> None:
    """``among`` is ``None`` for a method that tunes itself. ``attributes`` go to the file."""
    replicates = tasks.load(truth_file, job)
    tried: dict[str, Variable] = {}
    if among is None:
        answers = [_answer(solve, task, Setting()) for task in replicates]
    else:
        answers, tried, chosen = _at_its_best(solve, among, replicates)
        attributes |= chosen
    save(output, job, answers, [task.truth for task in replicates], tried, **attributes)


def _answer(solve: Solve, task: Task, setting: Setting) -> Answer:
    start = time.process_time()
    answer = solve(task.evidence, task.seed, setting)
    return answer._replace(details={**answer.details, "cpu_time": time.process_time() - start})


def _at_its_best(
    solve: Solve, among: Search, replicates: list[Task]
) -> tuple[list[Answer], dict[str, Variable], Settings]:
    scores_at: dict[Setting, list[tuple[float, float]]] = {}

    # The search ends near its best setting, whose answers need then not be made again.
    @lru_cache(_KEPT_SETTINGS)
    def answers_at(setting: Setting) -> list[Answer]:
        return [_answer(solve, task, setting) for task in replicates]

    def error(setting: Setting) -> float:
        scores_at[setting] = [
            (tasks.error(answer.labels, task.truth), tasks.brier(answer.probabilities, task.truth))
            for answer, task in zip(answers_at(setting), replicates, strict=True)
        ]
        return sum(wrong for wrong, _ in scores_at[setting])

    setting, inside = search.best(among.starts, error)
    answers = answers_at(setting)
    chosen = {"parameter": among.parameter, **setting._asdict(), "inside_grid": inside}
    if among.sharpen:
        answers, chosen["power"] = _sharpened(answers, replicates)
    order, axes = sorted(scores_at), ("tried", "replicate")
    table = np.array([scores_at[entry] for entry in order])
    tried = {
        "tried_variant": Variable(
            axes[:1], [entry.variant for entry in order], "form of the method"
        ),
        "tried_value": Variable(axes[:1], [entry.value for entry in order], among.parameter),
        "tried_error": Variable(axes, table[..., 0], "share of wrong labels"),
        "tried_brier": Variable(axes, table[..., 1], "Brier score"),
    }
    return answers, tried, chosen


def _sharpened(answers: list[Answer], replicates: list[Task]) -> tuple[list[Answer], float]:
    """With the power of the probabilities that gives the least Brier score."""
    from scipy import optimize, special

    logs = np.log(np.maximum(np.array([answer.probabilities for answer in answers]), 1e-30))
    truths = np.array([task.truth for task in replicates])

    def raised(log_power: float) -> np.ndarray:
        return special.softmax(np.float32(np.exp(log_power)) * logs, axis=1)

    def brier(log_power: float) -> float:
        return tasks.brier(raised(log_power).swapaxes(0, 1), truths)

    best_log_power = optimize.minimize_scalar(brier, bounds=(-2, 8), options={"xatol": 0.02}).x
    pairs = zip(answers, raised(best_log_power), strict=True)
    return [answer._replace(probabilities=p) for answer, p in pairs], float(np.exp(best_log_power))


def save(
    path: Path,
    job: Settings,
    answers: Sequence[Answer],
    truths: Sequence[np.ndarray],
    more: dict[str, Variable],
    **attributes: Any,
) -> None:
    """A site whose truth is negative is not scored."""
    errors, briers, counts = [], [], []
    for answer, whole in zip(answers, truths, strict=True):
        scored = whole >= 0
        labels, truth = answer.labels[scored], whole[scored]
        probabilities = None if answer.probabilities is None else answer.probabilities[:, scored]
        errors.append(tasks.error(labels, truth))
        briers.append(tasks.brier(probabilities, truth))
        counts.append(tasks.reliability(labels, probabilities, truth))
    sites, claimed, right = np.swapaxes(counts, 0, 1)
    variables = {
        "labels": common.label_variable([answer.labels for answer in answers], "replicate"),
        "error": Variable(_EACH, errors, "share of wrong labels"),
        "brier": Variable(_EACH, briers, "Brier score"),
        "bin_sites": Variable(_BINS, sites, "sites, by tenths of their label's probability"),
        "bin_claimed": Variable(_BINS, claimed, "sum of those probabilities"),
        "bin_right": Variable(_BINS, right, "sites whose label is right"),
        "warned": Variable(_EACH, [bool(answer.warnings) for answer in answers], "1 if it warned"),
        **{
            name: Variable(_EACH, [answer.details[name] for answer in answers], DETAILS[name])
            for name in answers[0].details
        },
        **more,
    }
    if warned := dict.fromkeys(text for answer in answers for text in answer.warnings):
        attributes["warning"] = " ".join(warned)
    common.save(path, "segmentation", job, variables, **attributes)
