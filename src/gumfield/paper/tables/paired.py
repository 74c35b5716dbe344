"""From the turns of the paired jobs to one value per cell, with its error between processes."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gumfield.paper import results

if TYPE_CHECKING:
    import xarray

CELL = ["device", "K", "side"]
JOB = ["device", "sampler", "K", "side"]
#: What a standard error covers.
BETWEEN, WITHIN = "between processes", "within one process only"
_TURN_COLUMNS = [
    *JOB,
    "process",
    "hardware",
    "backend",
    "model",
    "unit_time",
    "units",
    "turn_fields",
    "busy_cores",
    "disturbance",
    "attempts",
]


def turns(files: Iterable["xarray.Dataset"]) -> pd.DataFrame:
    """One row per turn. A cell that only one process has timed is left out: it has no error."""
    frames = [
        data.to_dataframe()
        .reset_index()
        .assign(**{name: data.attrs[name] for name in ("device", "side", "process", "hardware")})
        .assign(backend=results.backend_of(data), **conditions(data))
        for data in files
    ]
    if not frames:
        return pd.DataFrame(columns=_TURN_COLUMNS)
    table = pd.concat(frames, ignore_index=True)[_TURN_COLUMNS]
    return table[table.groupby(JOB)["process"].transform("nunique") > 1]


def conditions(data: "xarray.Dataset") -> dict[str, float]:
    """The share of the cores that other work took, which older files lack, and the attempts."""
    return {
        "disturbance": data.attrs.get("disturbance", np.nan),
        "attempts": data.attrs.get("attempts", 1),
    }


def per_process(table: pd.DataFrame) -> pd.DataFrame:
    """Logarithms of a field's units of work, the time of one, and the field's wall and CPU time."""
    logs = np.log(table["unit_time"].astype(float))
    work = table["units"] * table["turn_fields"]
    groups = table.assign(unit_time=logs, work=work).groupby([*JOB, "process"])
    units = np.log((groups["work"].sum() / groups["turn_fields"].sum()).astype(float))
    unit_time, busy = groups["unit_time"].mean(), np.log(groups["busy_cores"].mean())
    time = units + unit_time
    return pd.DataFrame({"units": units, "unit_time": unit_time, "time": time, "cpu": time + busy})


def pooled(logs: pd.Series) -> pd.DataFrame:
    """The geometric mean over the processes, and its standard error.

    A few processes say little about a variance. Each cell's own is therefore averaged with the
    mean variance of all the K that those processes timed.
    """
    keys = [name for name in logs.index.names if name != "process"]
    groups = logs.groupby(keys)
    variance, value = groups.var(), np.exp(groups.mean())
    shared = variance.groupby([name for name in keys if name != "K"]).transform("mean")
    error = value * np.sqrt((variance + shared) / 2 / groups.size())
    return pd.DataFrame({"value": value, "se": error, "processes": groups.size()})


def scatter(table: pd.DataFrame) -> pd.Series:
    """The relative standard deviation of one turn, over all processes: how a lone job varies."""
    logs = table.assign(log=np.log(table["unit_time"].astype(float)))
    processes = logs.groupby([*JOB, "process"])["log"]
    variance = processes.mean().groupby(JOB).var() + processes.var(ddof=0).groupby(JOB).mean()
    return np.sqrt(variance.groupby(["device", "sampler", "side"]).transform("mean"))
