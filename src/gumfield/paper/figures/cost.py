"""Figs. 6, 7 and 10: time and energy."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from gumfield.paper import Settings
from gumfield.paper.figures import style
from gumfield.paper.tables import cost, formats, paired

_SPREAD = {"time": ("time_q10_s", "time_q90_s"), "energy": ("energy_min_j", "energy_max_j")}
_METHOD = {
    "time": "Time: median of a lone job, without compilation; bands are that process's deciles.",
    "energy": "Energy: mean of a lone job; bands are its range, in one process.",
}


def time(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    _cost_figure(formats.read_csv(inputs[0]), ["time"], outputs, extremes=True)


def energy(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    _cost_figure(formats.read_csv(inputs[0]), ["energy"], outputs, extremes=True)


def other_classes(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    _cost_figure(formats.read_csv(inputs[0]), ["time", "energy"], outputs, extremes=False)


def _cost_figure(
    table: pd.DataFrame, quantities: list[str], outputs: list[Path], extremes: bool
) -> None:
    """The least and the greatest K, or those between them (all, if there are none)."""
    present = sorted(set(table["K"]))
    classes = sorted({present[0], present[-1]}) if extremes else present[1:-1] or present
    table = table[table["K"].isin(classes)]
    height = 3.0 if extremes else 4.4
    figure = style.new_figure(height, width=max(style.WIDTH, 1.7 * len(classes)))
    grid = figure.subplots(len(quantities), len(classes), sharey="row", squeeze=False)
    for row, quantity in zip(grid, quantities, strict=True):
        for axes, n_classes in zip(row, classes, strict=True):
            _curves(axes, table[table["K"] == n_classes], quantity)
            axes.set_title(f"K = {n_classes}")
        row[0].set_ylabel(axis_label(table, quantity))
    figure.legend(handles=sampler_handles(table), loc="outside upper center", ncols=3)
    method = " ".join([*(_METHOD[quantity] for quantity in quantities), bars_note(table)])
    style.footnote(figure, [method, *footnotes(table, quantities)])
    kept = [c for c in table if c.startswith((*quantities, "repetitions", "hardware", "se_covers"))]
    style.save(figure, outputs, table[["device", "sampler", "K", "side", "n_sites", *kept]])


def _curves(axes: Axes, table: pd.DataFrame, quantity: str) -> None:
    value, (low, high) = cost.VALUE[quantity], _SPREAD[quantity]
    # No line joins a measured point to an estimated one.
    keys = ["sampler", "device"] + (["energy_source"] if quantity == "energy" else [])
    for (sampler, device, *source), curve in table.dropna(subset=value).groupby(keys):
        look = _look(sampler, device)
        if source == ["estimated"]:
            look["markerfacecolor"] = "white"
        axes.plot(curve["n_sites"], curve[value], **look)
        error = curve[cost.ERROR[quantity]]
        axes.errorbar(
            curve["n_sites"], curve[value], error, fmt="none", color=look["color"], lw=0.8
        )
        axes.fill_between(
            curve["n_sites"], curve[low], curve[high], color=look["color"], **style.BAND
        )
    size_axes(axes, table["side"], "no energy results")


def _look(sampler: str, device: str) -> dict[str, Any]:
    return {
        "color": style.SAMPLER_COLOURS[sampler],
        "marker": style.SAMPLER_MARKERS[sampler],
        "linestyle": style.DEVICE_LINES[device],
    }


def sampler_handles(table: pd.DataFrame) -> list[Line2D]:
    present = set(zip(table["sampler"], table["device"], strict=True))
    return [
        Line2D([], [], label=f"{name} ({device.upper()})", **_look(sampler, device))
        for sampler, name in formats.SAMPLER_NAMES.items()
        for device in style.DEVICE_LINES
        if (sampler, device) in present
    ]


def size_axes(axes: Axes, sides: pd.Series, if_empty: str) -> None:
    if mark_if_empty(axes, if_empty):
        return
    axes.set(xscale="log", yscale="log", xlabel="sites n")
    shown = sorted(set(sides))
    n_columns = axes.get_gridspec().ncols  # type: ignore[union-attr]
    shown = shown[:: -(-len(shown) // (8 if n_columns <= 2 else 4))]
    axes.set_xticks([side**2 for side in shown], [f"{side}²" for side in shown])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(True)


def mark_if_empty(axes: Axes, message: str) -> bool:
    if not axes.lines:
        axes.text(0.5, 0.5, message, ha="center", transform=axes.transAxes)
        axes.set_axis_off()
    return not axes.lines


def _sources(table: pd.DataFrame) -> str:
    return " and ".join(sorted(set(table["energy_source"]) - {"unavailable"})) or "unavailable"


def axis_label(table: pd.DataFrame, quantity: str) -> str:
    return (
        "time per field (s)" if quantity == "time" else f"energy per field (J),\n{_sources(table)}"
    )


def bars_note(table: pd.DataFrame) -> str:
    covered = table["se_covers"] == paired.BETWEEN
    how = "with" if covered.any() else "without"
    where = " where there are paired files" * bool(covered.any() and not covered.all())
    return f"Bars are standard errors, {how} the variation between processes{where}."


def footnotes(table: pd.DataFrame, quantities: Sequence[str]) -> list[str]:
    """The hardware, the source of any energy, and the warnings."""
    notes = []
    for device, rows in table.groupby("device"):
        hardware, backends = ("; ".join(rows[name].unique()) for name in ("hardware", "backend"))
        note = f"{device.upper()}: {hardware}. Back end: {backends}."
        if "energy" in quantities:
            for source, method in rows[["energy_source", "energy_method"]].drop_duplicates().values:
                note += f" Energy {source}: {method}{' (open markers)' * (source == 'estimated')}."
        notes.append(note)
    if "gpu" not in set(table["device"]):
        notes[-1] += " No GPU results."
    return notes + cost.mixture_warnings(table)
