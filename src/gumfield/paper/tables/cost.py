"""``tables/cost.csv``: one row per cost job, beside what the paired jobs found for it."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gumfield.paper import Settings, results
from gumfield.paper.measure import disturbance
from gumfield.paper.tables import formats, paired
from gumfield.paper.tables.paired import JOB

if TYPE_CHECKING:
    import xarray

# The bootstrap then knows the standard error of a median to about 3%.
_RESAMPLES = 500
VALUE = {"time": "time_median_s", "energy": "energy_j"}
ERROR = {"time": "time_median_se_s", "energy": "energy_se_j"}
#: Past this factor between paired and lone times, one of the two ways of timing is at fault.
MOST_DISAGREEMENT = 1.5


def build(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    costs = table(inputs)
    for warning in mixture_warnings(costs):
        print(f"gumfield: {warning}", file=sys.stderr)
    formats.write_csv(outputs[0], costs)


def table(paths: list[Path]) -> pd.DataFrame:
    """From cost files and paired files, in any order."""
    rows, files = [], []
    for path in paths:
        data = results.read(path)
        is_paired = data.attrs["kind"] == "paired"
        if data.attrs["device"] != path.parents[0 if is_paired else 1].name:
            raise results.ResultError(
                f"{path} holds a {data.attrs['device']} run: it is in the wrong folder"
            )
        if is_paired:
            files.append(data)
        else:
            rows.append(_row(data))
    return with_turns(pd.DataFrame(rows).sort_values(JOB), paired.turns(files))


def with_turns(costs: pd.DataFrame, turns: pd.DataFrame) -> pd.DataFrame:
    """Add the paired times, and widen the lone jobs' errors by what they cannot see themselves."""
    costs = costs.set_index(JOB)
    pooled = pd.DataFrame(np.nan, costs.index, ["value", "se", "scatter"]).assign(
        hardware="", backend=None
    )
    processes = turns.drop_duplicates([*JOB, "process"])
    counts = (
        pd.DataFrame(
            {
                "paired_processes": 1,
                "paired_repeated": processes["attempts"] > 1,
                "paired_disturbed": processes["disturbance"] > disturbance.LIMIT,
            }
        )
        .groupby([processes[name] for name in JOB])
        .sum()
    )
    known = turns.join(costs["model"].rename("lone_model"), on=JOB, how="inner")
    if len(known):
        if (odd := known[known["model"] != known["lone_model"]]).size:
            device, sampler, _, side = odd.iloc[0][JOB]
            raise results.ResultError(
                f"the files of paired/{device} at side {side} have other {sampler} parameters than "
                f"those of cost/{device}. Copy both folders from one run."
            )
        origins = known.groupby(JOB)[["hardware", "backend"]].agg(
            lambda names: "; ".join(names.unique())
        )
        times = paired.pooled(paired.per_process(known)["time"])
        pooled = times.assign(scatter=paired.scatter(known), **origins).reindex(costs.index)
    # Energy is power times time, so it varies between processes as the time does.
    for quantity, error in ERROR.items():
        widened = np.hypot(costs[error].fillna(0), pooled["scatter"] * costs[VALUE[quantity]])
        costs[error] = widened.fillna(costs[error])
    return costs.assign(
        se_covers=np.where(pooled["value"].notna(), paired.BETWEEN, paired.WITHIN),
        paired_time_s=pooled["value"],
        paired_time_se_s=pooled["se"],
        paired_over_lone=pooled["value"] / costs["time_median_s"],
        paired_hardware=pooled["hardware"],
        paired_backend=pooled["backend"],
        **counts.reindex(costs.index, fill_value=0),
    ).reset_index()


def best_times(costs: pd.DataFrame) -> pd.DataFrame:
    """With ``time`` and ``time_se``: the paired jobs', or the lone job's where there are none."""
    return costs.assign(
        time=costs["paired_time_s"].fillna(costs["time_median_s"]),
        time_se=costs["paired_time_se_s"].fillna(costs["time_median_se_s"]),
    )


def _row(data: "xarray.Dataset") -> dict[str, Any]:
    attributes, seconds = data.attrs, data["time"].to_numpy()
    medians = np.median(
        np.random.default_rng(0).choice(seconds, (_RESAMPLES, len(seconds))), axis=1
    )

    def series(name: str) -> pd.Series:
        return pd.Series(data[name].to_numpy() if name in data else [], dtype=float)

    return {
        "device": attributes["device"],
        "sampler": attributes["sampler"],
        "K": attributes["n_classes"],
        "side": attributes["side"],
        "n_sites": attributes["side"] ** 2,
        "repetitions": len(seconds),
        "time_mean_s": seconds.mean(),
        "time_median_s": np.median(seconds),
        "time_median_se_s": medians.std(ddof=1),
        "time_q10_s": np.quantile(seconds, 0.1),
        "time_q90_s": np.quantile(seconds, 0.9),
        "compile_time_s": float(data["compile_time"]),
        "setup_time_s": float(data["setup_time"]),
        "energy_j": series("energy").mean(),
        "energy_se_j": series("energy").sem(),
        "energy_min_j": series("energy").min(),
        "energy_max_j": series("energy").max(),
        "energy_source": attributes["energy_source"],
        "energy_method": attributes["energy_method"],
        "cpu_energy_j": series("cpu_energy").mean(),
        "cpu_energy_source": data["cpu_energy"].attrs["energy_source"],
        "gpu_energy_j": series("gpu_energy").mean(),
        "sweeps_mean": series("n_sweeps").mean(),
        "converged_share": series("converged").mean(),
        **paired.conditions(data),
        "model": results.model_text(attributes),
        "hardware": attributes["hardware"],
        "backend": results.backend_of(data),
        "jax_version": attributes["jax_version"],
        "git_commit": attributes["git_commit"],
        "warning": attributes.get("warning", ""),
    }


def mixture_warnings(costs: pd.DataFrame) -> list[str]:
    """What makes these rows unfit to compare, or their errors too small."""
    warnings = []
    for device, rows in costs.groupby("device"):
        machines = pd.concat([rows["hardware"], rows["paired_hardware"]]).dropna().unique()
        if len(machines := [name for name in machines if name]) > 1:
            names = "; ".join(machines)
            warnings.append(f"Warning: the {device.upper()} curves mix machines ({names}).")
        if (
            len(backends := pd.concat([rows["backend"], rows["paired_backend"]]).dropna().unique())
            > 1
        ):
            warnings.append(
                f"Warning: the {device.upper()} curves mix back ends ({'; '.join(backends)}). "
                "Run again with ARGS=--forceall."
            )
        if lone := (rows["se_covers"] == paired.WITHIN).sum():
            warnings.append(
                f"Warning: {lone} {device.upper()} jobs have no paired files, so their errors "
                "cannot include the variation between processes."
            )
    for sampler, rows in costs.groupby("sampler"):
        if rows["model"].nunique() > 1:
            warnings.append(f"Warning: the {sampler} files differ in their model parameters.")
    if capped := (costs["converged_share"] < 1).sum():
        warnings.append(f"Warning: in {capped} Gibbs jobs some runs ended at the cap on sweeps.")
    if jobs := _count_jobs(costs, costs["disturbance"] > disturbance.LIMIT, "paired_disturbed"):
        warnings.append(
            f"Warning: other work took over {disturbance.LIMIT:.0%} of the cores in every attempt "
            f"of {jobs}. Run again on a quiet machine, with ARGS=--forceall."
        )
    return warnings + _disagreements(costs)


def _count_jobs(costs: pd.DataFrame, lone: pd.Series, paired_column: str) -> str:
    """Such as "2 lone and 1 paired timing jobs", or nothing if there are none."""
    n_paired = costs.groupby(["device", "side"])[paired_column].max().sum()
    counts = [f"{n} {kind}" for n, kind in [(lone.sum(), "lone"), (n_paired, "paired")] if n]
    return f"{' and '.join(counts)} timing jobs" if counts else ""


def repeated_jobs(costs: pd.DataFrame) -> list[str]:
    """A sentence on the jobs that measured again, if any did."""
    jobs = _count_jobs(costs, costs["attempts"] > 1, "paired_repeated")
    return [f"Other work disturbed {jobs}, which measured again."] if jobs else []


def untrusted_sides(costs: pd.DataFrame) -> str:
    """The sides at which at least half of the processes behind the times stayed disturbed.

    Fewer than that show in the errors, as a difference between processes.
    """
    lone = costs["disturbance"] > disturbance.LIMIT
    shares = (costs["paired_disturbed"] / costs["paired_processes"]).fillna(lone.astype(float))
    by_side = shares.groupby([costs["device"], costs["side"]]).mean()
    return ", ".join(
        f"{side}²" for side in sorted({side for _, side in by_side.index[by_side >= 0.5]})
    )


def _disagreements(costs: pd.DataFrame) -> list[str]:
    """One lone job may be far off by chance. Three quarters of the K of a side may not."""
    groups = costs.groupby(["device", "sampler", "side"])["paired_over_lone"]
    slower, faster = groups.quantile(0.25), 1 / groups.quantile(0.75)
    far = groups.median()[(np.maximum(slower, faster) > MOST_DISAGREEMENT) & (groups.count() >= 3)]
    cases = [f"{s} at {n}² on the {d.upper()} ({x:.2f}×)" for (d, s, n), x in far.items()]
    remedy = "Run again on a quiet machine, or raise paired.turn_seconds."
    return [f"Warning: paired and lone times disagree for {', '.join(cases)}. {remedy}"] * any(
        cases
    )


def paired_against_lone(costs: pd.DataFrame) -> list[str]:
    """A sentence on how the two ways of timing agree, if both were used."""
    known = costs.dropna(subset="paired_over_lone")
    medians = known.groupby("sampler")["paired_over_lone"].median()
    listed = ", ".join(f"{value:.2f} for {sampler}" for sampler, value in medians.items())
    return [f"Paired over lone time, at the median: {listed}."] * bool(listed)
