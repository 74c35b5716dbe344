"""Made-up tables of times, whose right answers are known."""

import itertools

import numpy as np
import pandas as pd

from gumfield.paper import results
from gumfield.paper.tables import cost, ratios
from project import FIXTURES

SWEEPS_PER_COMPONENT = 25


def lone_costs(
    gibbs=40,
    source="measured",
    devices=("cpu", "gpu"),
    power=1,
    classes=(2, 4, 7),
    sides=(256, 512, 2048),
):
    """Time grows as n (K − 1). A GPU is ten times faster, and favours the spectral sampler."""
    template, rows = cost._row(results.read(FIXTURES / "cost/cpu/gibbs/K3_side8.nc")), []
    for device, sampler, k, side in itertools.product(
        devices, ("fourier", "spectral", "gibbs"), classes, sides
    ):
        best = "fourier" if device == "cpu" else "spectral"
        factor = {best: 1, "gibbs": gibbs}.get(sampler, 2) * (1 if device == "cpu" else 0.1)
        seconds = 1e-8 * factor * (side**2 * (k - 1)) ** power
        values = dict.fromkeys(["time_median_s", "energy_j"], seconds)
        values |= dict.fromkeys(["time_q10_s", "energy_min_j"], 0.9 * seconds)
        values |= dict.fromkeys(["time_q90_s", "energy_max_j"], 1.1 * seconds)
        values |= dict.fromkeys(["time_median_se_s", "energy_se_j"], 0.01 * seconds)
        values["sweeps_mean"] = SWEEPS_PER_COMPONENT * (k - 1) if sampler == "gibbs" else np.nan
        place = {"device": device, "sampler": sampler, "K": k, "side": side, "n_sites": side**2}
        about = {"energy_source": source, "energy_method": "made up", "hardware": f"test {device}"}
        rows.append(template | values | place | about)
    return pd.DataFrame(rows)


def turns(lone, rng=None, machine=0, process=0, turn=0):
    """Three turns in each of four processes, with these relative noises at each level."""
    slots = pd.DataFrame(itertools.product(range(4), range(3)), columns=["process", "turn"])
    table = lone.merge(slots, how="cross")
    units = table["sweeps_mean"].fillna(table["K"] - 1)
    table = table.assign(units=units, unit_time=table["time_median_s"] / units, turn_fields=5)
    table["busy_cores"] = np.where(table["sampler"] == "gibbs", 2.0, 1.0)
    levels = [["side", "process"], ["sampler", "K"], ["turn"]]
    for depth, size in enumerate([machine, process, turn] if rng else [], 1):
        groups = table.groupby(list(itertools.chain(*levels[:depth]))).ngroup()
        table["unit_time"] *= rng.lognormal(0, size, groups.max() + 1)[groups]
    return table


def costs(**options):
    """``tables/cost.csv`` and ``tables/ratios.csv``."""
    lone = lone_costs(**options)
    table = cost.with_turns(lone, turns(lone))
    return table, ratios.of_time(table, turns(lone))
