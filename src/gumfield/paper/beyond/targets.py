"""What the GUM should achieve, and whether this run shows that it does."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from gumfield.paper.beyond import measures
from gumfield.paper.beyond.measures import Estimate, Experiment

MET, MISSED, UNDECIDED = "met", "missed", "too close to call"
NOT_MEASURED = "not measured here"
_MEMORY_SIDE = 1024


class Target(NamedTuple):
    name: str
    statement: str
    limit: float
    estimate: Estimate
    #: Whether the run has the size that the target speaks of.
    applies: bool = True

    @property
    def verdict(self) -> str:
        if not self.applies or np.isnan(self.estimate.se):
            return NOT_MEASURED
        reach = stats.t.ppf(0.975, self.estimate.freedom) * self.estimate.se
        if abs(self.estimate.value - self.limit) <= reach:
            return UNDECIDED
        return MET if self.estimate.value < self.limit else MISSED


def judge(run: Experiment) -> Iterator[Target]:
    yield from _accuracy(run)
    steps = "FFT floors per component and leapfrog step"
    yield Target("floors", f"{steps}, on the image's grid", 5, run.floors("floor_time"))
    padded = "The same, in floors of the padded grid that the sampler transforms"
    yield Target("torus_floors", padded, 5, run.floors("torus_floor_time"))
    yield Target(
        "fast_time", "Time of the fast setting over the default's", 0.2, run.time("gum_fast", "gum")
    )
    loss = run.geometric_mean(measures.error, "gum_fast", "gum")
    yield Target("fast_error", "Error of the fast setting over the default's", 1.1, loss)

    side = int(run.memory[0].attrs["side"])
    peak = measures.mean(float(data["peak_memory"]) / 1e9 for data in run.memory)
    yield Target("memory", f"Peak memory at {side}², K = 3, in GB", 1, peak, side == _MEMORY_SIDE)

    gum, potts = run.pines["gum"], run.pines["potts"]
    ratio = measures.jackknife(
        lambda kept: measures.error(gum, kept) / measures.error(potts, kept), gum.sizes["replicate"]
    )
    statement = "Indian Pines: error over Potts's, both chosen on the training labels"
    yield Target("pines", statement, 1, ratio, gum.attrs["step"] == 1)


def _accuracy(run: Experiment) -> Iterator[Target]:
    ratio = run.geometric_mean(measures.error, "gum", "potts")
    yield Target("error", "Self-tuned error over that of Potts Gibbs at its best β", 0.9, ratio)
    by_task = {key: run.geometric_mean(measures.error, "gum", "potts", [key]) for key in run.tasks}
    truth, noise = worst = max(by_task, key=by_task.__getitem__)
    statement = f"The same on the worst task: {truth} at {noise:.0%} noise"
    yield Target("worst_error", statement, 1.15, by_task[worst])
    gap = run.geometric_mean(measures.calibration, "gum")
    points = gap._replace(value=100 * gap.value, se=100 * gap.se)
    yield Target("calibration", "Calibration error, in points", 1, points)
