"""``tables/ratios.csv``: the time of Gibbs over that of the best DGUM, and its two factors.

``tables/backends.csv`` has that ratio with the native core and with JAX alone.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from gumfield.paper import Settings, results
from gumfield.paper.tables import cost, formats, paired
from gumfield.paper.tables.paired import CELL, JOB

#: For reference: the least ratios of Gibbs to DGUM that the paper reports.
PAPER_RATIOS = {"time": 35, "energy": 37}
#: The quotients of Gibbs and DGUM, and of what. The first is the product of the next two.
QUOTIENTS = {
    "ratio": "time",
    "sweeps_per_component": "units",
    "sweep_over_component": "unit_time",
    "cpu_time_ratio": "cpu",
}
#: On smaller grids the patches soon span the field, and Gibbs stops early.
SETTLED_SIDE = 128
_COLUMNS = [
    *CELL,
    *(name + suffix for name in QUOTIENTS for suffix in ("", "_se")),
    *["n_sites", "dgum", "gibbs_time_s", "gibbs_time_se_s", "dgum_time_s", "dgum_time_se_s"],
    *["lone_ratio", "processes", "se_covers"],
]
_BACKEND_COLUMNS = [
    *["backend", "K", "side", "ratio", "ratio_se"],
    *["dgum", "gibbs_time_s", "dgum_time_s", "disturbance"],
]
_BEST_COLUMNS = ["quantity", "devices", "source", "K", "side", "n_sites", "ratio", "ratio_se"]


def build(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    turns = paired.turns(map(results.read, inputs[1:]))
    formats.write_csv(outputs[0], of_time(formats.read_csv(inputs[0]), turns))


def build_by_backend(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    files = list(map(results.read, inputs))
    backends = sorted({results.backend_of(data) for data in files}, reverse=True)
    turns = {
        name: paired.turns(data for data in files if results.backend_of(data) == name)
        for name in backends
    }
    formats.write_csv(outputs[0], by_backend(turns))


def by_backend(turns: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The ratio under each back end, in the cells that all of them have timed."""
    rows = []
    for backend, taken in turns.items():
        if taken.empty:
            continue
        logs = paired.per_process(taken)["time"]
        times = paired.pooled(logs).reset_index()
        for (device, n_classes, side), cell in times.groupby(CELL):
            if pair := _rivals(cell, "value"):
                gibbs, dgum = pair
                slow, fast = (logs.xs(row["sampler"], level="sampler") for row in pair)
                ratio = paired.pooled((slow - fast).dropna()).loc[device, n_classes, side]
                disturbance = taken.loc[taken["side"] == side, "disturbance"].max()
                place = backend, n_classes, side
                times_of = dgum["sampler"], gibbs["value"], dgum["value"]
                rows.append((*place, ratio["value"], ratio["se"], *times_of, disturbance))
    table = pd.DataFrame(rows, columns=_BACKEND_COLUMNS)
    shared = table.groupby(["K", "side"])["backend"].transform("size") == table["backend"].nunique()
    return table[shared].sort_values(["side", "K"], kind="stable")


def of_time(costs: pd.DataFrame, turns: pd.DataFrame) -> pd.DataFrame:
    """One row per device, K and side. Without turns, a cell falls back on its lone jobs."""
    times, rows = cost.best_times(costs), []
    for _, cell in times.groupby(CELL):
        if pair := _rivals(cell, "time"):
            rows.append(_from_times(*pair))
    table = pd.DataFrame(rows, columns=_COLUMNS).set_index(CELL)
    timed = table[table["se_covers"] == paired.BETWEEN]
    if len(timed):
        logs = paired.per_process(turns).reset_index()
        chosen = timed["dgum"].rename("sampler").reset_index()
        gibbs, dgum = (
            logs.merge(which, on=JOB).set_index([*CELL, "process"])
            for which in (chosen.assign(sampler="gibbs"), chosen)
        )
        for name, part in QUOTIENTS.items():
            # Taken within each process, so that what slows both samplers alike cancels.
            quotient = paired.pooled((gibbs[part] - dgum[part]).dropna())
            table.loc[quotient.index, [name, f"{name}_se", "processes"]] = quotient.to_numpy()
    return table.reset_index()


def _rivals(cell: pd.DataFrame, value: str) -> tuple[pd.Series, pd.Series] | None:
    """The best Gibbs row and the best DGUM row, if there are both."""
    ranked = cell.sort_values(value)
    slow, fast = ranked[ranked["sampler"] == "gibbs"], ranked[ranked["sampler"] != "gibbs"]
    return (slow.iloc[0], fast.iloc[0]) if len(slow) and len(fast) else None


def _covers(*rows: pd.Series) -> str:
    between = all(row["se_covers"] == paired.BETWEEN for row in rows)
    return paired.BETWEEN if between else paired.WITHIN


def _quotient(top: float, top_se: float, bottom: float, bottom_se: float) -> tuple[float, float]:
    return top / bottom, top / bottom * np.hypot(top_se / top, bottom_se / bottom)


def _from_times(gibbs: pd.Series, dgum: pd.Series) -> dict[str, object]:
    ratio, error = _quotient(gibbs["time"], gibbs["time_se"], dgum["time"], dgum["time_se"])
    sweeps = gibbs["sweeps_mean"] / (gibbs["K"] - 1)
    return {
        **gibbs[[*CELL, "n_sites"]],
        "se_covers": _covers(gibbs, dgum),
        "ratio": ratio,
        "ratio_se": error,
        "sweeps_per_component": sweeps,
        "sweep_over_component": ratio / sweeps,
        "dgum": dgum["sampler"],
        "gibbs_time_s": gibbs["time"],
        "gibbs_time_se_s": gibbs["time_se"],
        "dgum_time_s": dgum["time"],
        "dgum_time_se_s": dgum["time_se"],
        "lone_ratio": gibbs["time_median_s"] / dgum["time_median_s"],
        "processes": 1,
    }


def best_in_time(ratios: pd.DataFrame) -> pd.DataFrame:
    """The best Gibbs over the best DGUM, whichever device each is on, as the paper takes it."""
    rows = []
    for (n_classes, side), cell in ratios.groupby(["K", "side"]):
        slow, fast = (cell.loc[cell[f"{name}_time_s"].idxmin()] for name in ("gibbs", "dgum"))
        ratio = (slow["ratio"], slow["ratio_se"])
        if slow["device"] != fast["device"]:
            times = [
                *slow[["gibbs_time_s", "gibbs_time_se_s"]],
                *fast[["dgum_time_s", "dgum_time_se_s"]],
            ]
            ratio = _quotient(*times)
        rows.append(_best_row("time", "measured", cell, n_classes, side, ratio, slow, fast))
    return pd.DataFrame(rows, columns=[*_BEST_COLUMNS, "se_covers"])


def best_in_energy(costs: pd.DataFrame, ratios: pd.DataFrame) -> pd.DataFrame:
    """The same in energy. Measured and estimated energies never meet in one ratio.

    Only lone jobs read meters. The ratio of estimates is the paired jobs' ratio of CPU times.
    """
    on_cpu = ratios[ratios["device"] == "cpu"].dropna(subset="cpu_time_ratio")
    estimates = {
        (r.K, r.side): (r.cpu_time_ratio, r.cpu_time_ratio_se) for r in on_cpu.itertuples()
    }
    rows, known = [], costs.dropna(subset="energy_j")
    for (source, n_classes, side), cell in known.groupby(["energy_source", "K", "side"]):
        if pair := _rivals(cell, "energy_j"):
            ratio = _quotient(*(row[name] for row in pair for name in ("energy_j", "energy_se_j")))
            ratio = estimates.get((n_classes, side), ratio) if source == "estimated" else ratio
            rows.append(_best_row("energy", source, cell, n_classes, side, ratio, *pair))
    return pd.DataFrame(rows, columns=[*_BEST_COLUMNS, "se_covers"])


def _best_row(
    quantity: str,
    source: str,
    cell: pd.DataFrame,
    n_classes: int,
    side: int,
    ratio: tuple[float, float],
    *used: pd.Series,
) -> tuple[object, ...]:
    devices = " and ".join(sorted(set(cell["device"])))
    return (quantity, devices, source, n_classes, side, side**2, *ratio, _covers(*used))


def explanations(ratios: pd.DataFrame) -> list[str]:
    """For each device, a sentence on where its ratio comes from, and how far it is from 35."""
    sentences, goal = [], PAPER_RATIOS["time"]
    for device, rows in ratios.groupby("device"):
        least = min(max(SETTLED_SIDE, rows["side"].min()), rows["side"].max())
        rows = rows[rows["side"] >= least]
        sweeps, price = rows["sweeps_per_component"], rows["sweep_over_component"]
        sentences.append(
            f"From {rows['side'].min()}² up, Gibbs makes {sweeps.min():.0f} to {sweeps.max():.0f} "
            f"sweeps per latent component, on any hardware, and on this {device.upper()} a sweep "
            f"costs {price.min():.2f} to {price.max():.2f} of a component: the ratio is their "
            f"product, and the paper's {goal}× needs a sweep to cost {goal / sweeps.median():.1f}."
        )
    return sentences
