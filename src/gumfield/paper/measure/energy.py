"""Joules per field, from windows of many fields."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gumfield.paper.results import Variable

MEASURED, ESTIMATED, UNAVAILABLE = "measured", "estimated", "unavailable"


class Window(NamedTuple):
    n_fields: int
    seconds: float
    cpu_seconds: float
    #: Credible meter readings, by "cpu" and "gpu".
    joules: dict[str, float]


def summarise(
    windows: Sequence[Window], device: str, watts_per_core: float
) -> tuple[dict[str, Variable], dict[str, str]]:
    """The energy variables and attributes of a cost file.

    ``energy`` is the sum of the measured parts if the job's own device was measured. Otherwise it
    is an estimate for a CPU job, and absent for a GPU job. It never adds a reading to an estimate.
    """
    kept = [window for window in windows if device in window.joules] or list(windows)
    metered = [part for part in ("cpu", "gpu") if all(part in window.joules for window in kept)]
    n_fields = np.array([window.n_fields for window in kept])
    cpu_seconds = np.array([window.cpu_seconds for window in kept])
    measured = {part: np.array([w.joules[part] for w in kept]) / n_fields for part in metered}
    estimate = cpu_seconds * watts_per_core / n_fields

    def joules(values: np.ndarray, what: str, source: str) -> Variable:
        return Variable(("window",), values, f"{what} per field", "J", {"energy_source": source})

    variables = {
        "window_fields": Variable(("window",), n_fields, "fields drawn in the window"),
        "window_time": Variable(
            ("window",), [w.seconds for w in kept], "length of the window", "s"
        ),
        "window_cpu_time": Variable(("window",), cpu_seconds, "process CPU time", "s"),
        "cpu_energy": joules(estimate, "CPU energy", ESTIMATED),
    }
    for part, values in measured.items():
        variables[f"{part}_energy"] = joules(values, f"{part.upper()} energy", MEASURED)
    if device in measured:
        source, method = MEASURED, " + ".join({"cpu": "RAPL", "gpu": "NVML"}[p] for p in metered)
        variables["energy"] = joules(np.sum(list(measured.values()), axis=0), "energy", source)
    elif device == "cpu":
        source, method = ESTIMATED, f"process CPU time × {watts_per_core:g} W per core"
        variables["energy"] = joules(estimate, "energy", source)
    else:
        source, method = UNAVAILABLE, "no GPU energy counter"
    return variables, {"energy_source": source, "energy_method": method}
