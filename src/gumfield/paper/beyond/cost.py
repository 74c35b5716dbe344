"""The time of every method on one truth, and the memory of the GUM on a large image."""

import itertools
import time
from functools import cache, partial
from pathlib import Path

import numpy as np

from gumfield._support import machine
from gumfield.paper import Settings, results
from gumfield.paper.beyond import graph_cut, sampled, smoothing, tasks
from gumfield.paper.beyond.tasks import Setting, Solve
from gumfield.paper.experiments import common
from gumfield.paper.measure import floor, resident, steady, timing
from gumfield.paper.results import Variable

# Short, so that the floor is taken while the machine is as it was during the turn.
_PLANNING_SECONDS, _FLOOR_SECONDS = 0.25, 0.015
#: Chains this short run the same programs on the same arrays as the default ones.
_BRIEF = 0.2


def turns(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    """The methods take turns on the first replicate, each at the parameter that it was given."""
    steady.settle(job["device"])
    sampled.share_compiled_code(outputs[0])
    solvers: dict[str, Solve] = {"smoothing": smoothing.solve, "graph_cut": graph_cut.solve}
    rows = []
    for attributes in (results.read(path).attrs for path in inputs[1:]):
        method, noise = attributes["method"], float(attributes["noise"])
        task = tasks.load(inputs[0], attributes)[0]
        setting = (
            Setting(attributes["variant"], float(attributes["value"]))
            if "value" in attributes
            else Setting()
        )
        solve = solvers.get(method, partial(sampled.solve, method))
        if method not in solvers:
            sampled.solve(method, task.evidence, task.seed, setting, effort=_BRIEF)
        start = time.perf_counter()
        answer = solve(task.evidence, task.seed, setting)
        seconds = time.perf_counter() - start
        sides = job["side"], int(answer.details.get("torus_side", job["side"]))
        rows.append((method, noise, seconds, answer.details.get("n_steps", 0), *map(_floor, sides)))
    methods, levels, times, steps, floors, padded = zip(*rows, strict=True)
    variables = {
        "method": Variable(("turn",), methods, "whose turn it was"),
        "noise": Variable(("turn",), levels, "share of pixels that are wrong without a prior"),
        "time": Variable(("turn",), times, "wall time of one warm call", "s"),
        "n_steps": Variable(("turn",), steps, "leapfrog steps or Gibbs sweeps, of all chains"),
        "floor_time": Variable(("turn",), floors, "FFTW on the grid, just after the turn", "s"),
        "torus_floor_time": Variable(("turn",), padded, "the same on the GUM's padded grid", "s"),
    }
    common.save(outputs[0], "segmentation_time", job, variables)


def _floor(side: int) -> float:
    taken = [timing.turn(fft, fft, itertools.count(), _FLOOR_SECONDS) for fft in _transforms(side)]
    return float(min(np.median(turn.seconds) for turn in taken))


@cache
def _transforms(side: int) -> list[timing.Draw]:
    counts = sorted({1, machine.cores()})
    return [floor.planned_fft(side, threads, _PLANNING_SECONDS) for threads in counts]


def memory(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    """The peak of a whole process, with Python, JAX, the compiler and the input in it."""
    rows, columns = np.ogrid[: job["side"], : job["side"]]
    squares = ((rows // 16 + columns // 16) % job["n_classes"]).astype(np.uint8)
    task = tasks.noisy(squares, job["n_classes"], 0.3, job["seed"])
    sampled.segment(task.seed, task.evidence, None)
    peak = resident.peak_bytes()
    variables = {
        "peak_memory": Variable((), peak, "largest resident size of the process", "bytes"),
    }
    common.save(outputs[0], "segmentation_memory", job, variables)
