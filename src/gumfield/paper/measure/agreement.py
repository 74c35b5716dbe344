"""Holding a GPU's fields to the CPU's, for the same seed, before its times are believed."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gumfield.paper import Settings, samplers
from gumfield.paper.results import ResultError

# Devices round differently, which moves a site that lies on a border between classes.
_ROUNDED_SITES, _ROUNDED_SHARE = 2, 0.001
# Rounding can also move the moment at which the stopping rule fires. The two fields are then a
# little apart in the same chain, where the rule itself lets 5% of the sites be unsettled.
_LATE_SWEEPS, _UNSETTLED_SHARE = 3, 0.1


def check(jobs: Sequence[Settings], draws: Sequence[samplers.Sampler]) -> None:
    """Raise unless each job's sampler draws on this device what it draws on the CPU."""
    for job, draw, expected in zip(jobs, draws, _on_the_cpu(jobs), strict=True):
        if difference := _difference(draw(job["seed"]), expected):
            raise ResultError(
                f"the {job['sampler']} sampler gives another field on the GPU than on the CPU, for "
                f"K = {job['n_classes']}, side {job['side']} and seed {job['seed']}: {difference}. "
                "No time is recorded. Please report this with the names of the card and its "
                "driver; until then, set devices: [cpu]."
            )


def _difference(drawn: Sequence[Any], expected: Sequence[Any]) -> str | None:
    n_sites, differing = expected[0].size, int(np.sum(np.asarray(drawn[0]) != expected[0]))
    late = abs(int(drawn[1]) - int(expected[1])) if len(expected) > 1 else 0
    if late > _LATE_SWEEPS:
        return f"it stops after {int(drawn[1])} sweeps, not {int(expected[1])}"
    if differing > _ROUNDED_SITES + n_sites * (_UNSETTLED_SHARE if late else _ROUNDED_SHARE):
        return f"{differing / n_sites:.1%} of the labels differ"
    return None


def _on_the_cpu(jobs: Sequence[Settings]) -> list[list[np.ndarray]]:
    """From a process of its own: this one has no CPU backend, so that it cannot fall back on it."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index}.npz") for index in range(len(jobs))]
        step = ["measure.agreement:draw_all", json.dumps({"jobs": jobs}), "--outputs", *paths]
        if subprocess.run([sys.executable, "-m", "gumfield.paper", *map(str, step)]).returncode:
            raise ResultError("the CPU could not draw the fields to check the GPU against")
        return [list(np.load(path).values()) for path in paths]


def draw_all(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    for job, path in zip(settings["jobs"], outputs, strict=True):
        np.savez(path, *samplers.load(job)(job["seed"]))
