"""What jobs need: the time and memory to ask a scheduler for, and the time that a run has left."""

import math
import time
from collections.abc import Callable, Mapping

from gumfield.paper import Settings

# Rough figures from two cores. A countdown needs only their proportions.
_START_SECONDS, _COMPILE_SECONDS, _TRACE_SECONDS, _DRAWING_SECONDS = 1.3, 1.1, 0.25, 4.0
#: Per site and latent component, for one field in JAX.
_SECONDS_PER_SITE = {"fourier": 8e-9, "spectral": 1e-8, "gibbs": 1.4e-7, "synchronous": 1.4e-7}
# The native core is about this much faster. Only the countdown counts on it, because a request to
# a scheduler must also hold on a node without the core.
_CORE_SPEED = 5
#: The same for one replicate of a segmentation, with any search for a parameter.
_SEGMENTING_SECONDS = {
    "classifier": 0,
    "smoothing": 2e-6,
    "graph_cut": 1e-5,
    "otsu": 5e-5,
    "walker": 5e-5,
    "potts": 5e-5,
    "potts_self": 1e-5,
    "gum_fast": 2e-6,
    "gum": 2e-5,
    "all": 2e-5,
}
# Several times what two cores need, because a scheduler kills a job that exceeds its request.
_BYTES_PER_SITE = {"fourier": 60, "spectral": 70, "gibbs": 40, "synchronous": 40}
#: Per site and class.
_SEGMENTING_BYTES = 400
_TIME_MARGIN = 8


def duration(job: Settings, speed: float = 1) -> float:
    """The seconds that a job should take, if its samplers are this much faster than in JAX."""
    if "cells" in job:
        turns = job["rounds"] * job["turn_seconds"]
        # Long fields overrun their turns, and then take fewer of them.
        times = [_field(cell) / speed for cell in job["cells"]]
        fields = [min(2 * job["rounds"] * t, max(2 * t, 4 * turns)) for t in times]
        return _START_SECONDS + sum(_TRACE_SECONDS + max(turns, overrun) for overrun in fields)
    if "method" in job:
        return _START_SECONDS + _COMPILE_SECONDS + _segmentations(job)
    if "side" not in job:
        return _DRAWING_SECONDS  # A table, a figure or the page.
    n_fields = job.get("n_fields", 8) * job.get("n_points", 1)
    return _START_SECONDS + _COMPILE_SECONDS + n_fields * _field(job) / speed


def _segmentations(job: Settings) -> float:
    """A job of ``make beyond``."""
    per_site = _SEGMENTING_SECONDS.get(job["method"], 1e-5) * job["replicates"]
    per_site *= 10 if "training_share" in job else 1  # It tries many priors.
    return per_site * (job["n_classes"] - 1) * job["side"] ** 2


def _field(job: Settings) -> float:
    per_site = _SECONDS_PER_SITE[job.get("sampler", "gibbs")] * (job.get("n_classes", 3) - 1)
    return per_site * job["side"] ** 2


def seconds(job: Settings, cores: int) -> float:
    """A job's share of the run. One that is timed has the machine alone, and the others do not."""
    alone = duration(job, 1 if job.get("backend") == "jax" else _CORE_SPEED)
    return alone if "device" in job else 2 * alone / cores


class Countdown:
    """Scales the expected time of the jobs that are left by the pace of those that are done."""

    def __init__(
        self, expected: Mapping[int, float], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._left, self._done = dict(expected), 0.0
        self._clock, self._start = clock, clock()

    def finish(self, job: int) -> str | None:
        """Note that a job has ended. Returns what to tell the user, if more are to come."""
        self._done += self._left.pop(job, 0.0)
        if not self._left or not self._done:
            return None
        minutes = sum(self._left.values()) * (self._clock() - self._start) / self._done / 60
        return f"About {minutes:.0f} min left." if minutes >= 1 else "Under a minute left."


def memory_mb(job: Settings, attempt: int) -> int:
    """The memory to ask for. It doubles at each retry."""
    if "cells" in job:
        # The samplers run one at a time, but each keeps its tables and its compiled code.
        tables = sum(20 + 20 * cell["side"] ** 2 / 1e6 for cell in job["cells"])
        largest = max(memory_mb({**cell, "device": job["device"]}, 1) for cell in job["cells"])
        return math.ceil(largest + tables) * 2 ** (attempt - 1)
    if "replicates" in job:
        per_site = (_SEGMENTING_BYTES + 40 * job["replicates"]) * job["n_classes"]
        return math.ceil(1500 + per_site * job["side"] ** 2 / 1e6) * 2 ** (attempt - 1)
    held = job.get("kept_fields", 0) if "device" in job else 16 * job.get("n_fields", 8)
    per_site = _BYTES_PER_SITE[job.get("sampler", "fourier")] + job.get("n_classes", 3) + 2 * held
    # A GPU job also draws a field on the CPU, in a second process.
    libraries = 3900 if job.get("device") == "gpu" else 900
    return math.ceil(libraries + per_site * job["side"] ** 2 / 1e6) * 2 ** (attempt - 1)


def runtime_minutes(job: Settings, attempt: int) -> int:
    """The run time to ask for. It doubles at each retry."""
    windows = job.get("energy_windows", 0) * job.get("energy_min_seconds", 0)
    seconds = 240 + job.get("most_attempts", 1) * (2 * windows + _TIME_MARGIN * duration(job))
    return math.ceil(seconds / 60) * 2 ** (attempt - 1)


def placement(cluster: Settings, device: str) -> dict[str, str]:
    """The partition and the account, where they are set."""
    named = {"slurm_partition": cluster[f"{device}_partition"], "slurm_account": cluster["account"]}
    return {name: value for name, value in named.items() if value}
