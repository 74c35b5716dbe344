"""``tables/cost.csv``: one row per cost job, and the ratios drawn from it."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gumfield.paper import Settings, results
from gumfield.paper.tables import formats

_MODEL_ATTRIBUTES = ("kappa", "nu", "sigma", "n_bands", "beta", "neighbors")
_RESAMPLES = 500
#: For reference: the least ratios of Gibbs to DGUM that the paper reports.
PAPER_RATIOS = {"time": 35, "energy": 37}
VALUE = {"time": "time_median_s", "energy": "energy_j"}
ERROR = {"time": "time_median_se_s", "energy": "energy_se_j"}
_RATIO_COLUMNS = ["quantity", "devices", "source", "K", "side", "n_sites", "ratio", "ratio_se"]


def build(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    table = pd.DataFrame(map(_row, inputs)).sort_values(["device", "sampler", "K", "side"])
    for warning in mixture_warnings(table):
        print(f"gumfield: {warning}", file=sys.stderr)
    formats.write_csv(outputs[0], table)


def _row(path: Path) -> dict[str, Any]:
    data = results.read(path)
    about, seconds = data.attrs, data["time"].to_numpy()
    if about["device"] != path.parents[1].name:
        raise results.ResultError(
            f"{path} holds a {about['device']} run: it is in the wrong folder"
        )
    medians = np.median(
        np.random.default_rng(0).choice(seconds, (_RESAMPLES, len(seconds))), axis=1
    )

    def series(name: str) -> pd.Series:
        return pd.Series(data[name].to_numpy() if name in data else [], dtype=float)

    model = {name: float(about[name]) for name in _MODEL_ATTRIBUTES if name in about}
    return {
        "device": about["device"],
        "sampler": about["sampler"],
        "K": about["n_classes"],
        "side": about["side"],
        "n_sites": about["side"] ** 2,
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
        "energy_source": about["energy_source"],
        "energy_method": about["energy_method"],
        "cpu_energy_j": series("cpu_energy").mean(),
        "cpu_energy_source": data["cpu_energy"].attrs["energy_source"],
        "gpu_energy_j": series("gpu_energy").mean(),
        "sweeps_mean": series("n_sweeps").mean(),
        "converged_share": series("converged").mean(),
        "model": json.dumps(model),
        "hardware": about["hardware"],
        "jax_version": about["jax_version"],
        "git_commit": about["git_commit"],
        "warning": about.get("warning", ""),
    }


def mixture_warnings(table: pd.DataFrame) -> list[str]:
    """What makes these rows unfit to compare."""
    warnings = []
    for device, rows in table.groupby("device"):
        if rows["hardware"].nunique() > 1:
            machines = "; ".join(rows["hardware"].unique())
            warnings.append(f"Warning: the {device.upper()} curves mix machines ({machines}).")
    for sampler, rows in table.groupby("sampler"):
        if rows["model"].nunique() > 1:
            warnings.append(f"Warning: the {sampler} files differ in their model parameters.")
    if capped := (table["converged_share"] < 1).sum():
        warnings.append(f"Warning: in {capped} Gibbs jobs some runs ended at the cap on sweeps.")
    return warnings


def ratios(table: pd.DataFrame, quantity: str) -> pd.DataFrame:
    """Best Gibbs over best DGUM for each K and side, over all the devices in ``table``.

    Measured and estimated energies never meet in one ratio.
    """
    value, error = VALUE[quantity], ERROR[quantity]
    known = table.dropna(subset=value)
    known = known.assign(source=known["energy_source"] if quantity == "energy" else "measured")
    rows = []
    for (source, n_classes, side), cell in known.groupby(["source", "K", "side"]):
        ranked = cell.sort_values(value)
        slow, fast = ranked[ranked["sampler"] == "gibbs"], ranked[ranked["sampler"] != "gibbs"]
        if len(slow) and len(fast):
            gibbs, dgum = slow.iloc[0], fast.iloc[0]
            ratio = gibbs[value] / dgum[value]
            spread = ratio * np.hypot(gibbs[error] / gibbs[value], dgum[error] / dgum[value])
            devices = " and ".join(sorted(set(cell["device"])))
            rows.append((quantity, devices, source, n_classes, side, side**2, ratio, spread))
    return pd.DataFrame(rows, columns=_RATIO_COLUMNS)
