"""Figs. 6, 7, 8 and 10: time and energy."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, NullLocator

from gumfield.paper import Settings
from gumfield.paper.figures import style
from gumfield.paper.tables import cost, formats

_SPREAD = {"time": ("time_q10_s", "time_q90_s"), "energy": ("energy_min_j", "energy_max_j")}
_METHOD = {
    "time": "Time: median of the repetitions, with the 1st to 9th decile, compilation excluded.",
    "energy": "Energy: mean of the windows, with their range.",
}
_PAPER_TRADEOFF_SIDES = [256, 2048]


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
        row[0].set_ylabel(_axis_label(table, quantity))
    figure.legend(handles=_sampler_handles(table), loc="outside upper center", ncols=3)
    style.footnote(figure, _notes(table, quantities))
    kept = [c for c in table if c.startswith((*quantities, "repetitions", "hardware"))]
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
        axes.fill_between(
            curve["n_sites"], curve[low], curve[high], color=look["color"], **style.BAND
        )
    _size_axes(axes, table["side"], "no energy results")


def _look(sampler: str, device: str) -> dict[str, Any]:
    return {
        "color": style.SAMPLER_COLOURS[sampler],
        "marker": style.SAMPLER_MARKERS[sampler],
        "linestyle": style.DEVICE_LINES[device],
    }


def _sampler_handles(table: pd.DataFrame) -> list[Line2D]:
    present = set(zip(table["sampler"], table["device"], strict=True))
    return [
        Line2D([], [], label=f"{name} ({device.upper()})", **_look(sampler, device))
        for sampler, name in formats.SAMPLER_NAMES.items()
        for device in style.DEVICE_LINES
        if (sampler, device) in present
    ]


def _size_axes(axes: Axes, sides: pd.Series, if_empty: str) -> None:
    if _mark_if_empty(axes, if_empty):
        return
    axes.set(xscale="log", yscale="log", xlabel="sites n")
    shown = sorted(set(sides))
    n_columns = axes.get_gridspec().ncols  # type: ignore[union-attr]
    shown = shown[:: -(-len(shown) // (8 if n_columns <= 2 else 4))]
    axes.set_xticks([side**2 for side in shown], [f"{side}²" for side in shown])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(True)


def _mark_if_empty(axes: Axes, message: str) -> bool:
    if not axes.lines:
        axes.text(0.5, 0.5, message, ha="center", transform=axes.transAxes)
        axes.set_axis_off()
    return not axes.lines


def _sources(table: pd.DataFrame) -> str:
    return " and ".join(sorted(set(table["energy_source"]) - {"unavailable"})) or "unavailable"


def _axis_label(table: pd.DataFrame, quantity: str) -> str:
    return (
        "time per field (s)" if quantity == "time" else f"energy per field (J),\n{_sources(table)}"
    )


def _notes(table: pd.DataFrame, quantities: Sequence[str]) -> list[str]:
    notes = [" ".join(_METHOD[quantity] for quantity in quantities)]
    for device, rows in table.groupby("device"):
        note = f"{device.upper()}: {'; '.join(rows['hardware'].unique())}."
        if "energy" in quantities:
            for source, method in rows[["energy_source", "energy_method"]].drop_duplicates().values:
                note += f" Energy {source}: {method}{' (open markers)' * (source == 'estimated')}."
        notes.append(note)
    if "gpu" not in set(table["device"]):
        notes[-1] += " No GPU results."
    return notes + cost.mixture_warnings(table)


def improvement(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    table, figure = formats.read_csv(inputs[0]), style.new_figure(5.6)
    top, bottom = figure.subplots(2, 2)
    colours = style.ordered_colours(table["K"])
    ratios = pd.concat(cost.ratios(table, quantity) for quantity in cost.PAPER_RATIOS)
    for axes, quantity in zip(top, cost.PAPER_RATIOS, strict=True):
        _ratio_panel(axes, ratios[ratios["quantity"] == quantity], quantity, colours)

    sides = sorted(set(table["side"]))
    if not set(_PAPER_TRADEOFF_SIDES) <= set(sides):
        chosen = [sides[(len(sides) - 1) // 2], sides[-1]]
    else:
        chosen = _PAPER_TRADEOFF_SIDES
    for axes, side in zip(bottom, chosen, strict=True):
        _tradeoff_panel(axes, table[table["side"] == side], colours)
    _improvement_legend(figure, table, colours)
    bars = "Bars in (a) are standard errors; in (b) they show the deciles and the range."
    style.footnote(figure, [bars, *_notes(table, ["time", "energy"])])
    columns = ["device", "sampler", "K", "side", "time_median_s", "energy_j", "energy_source"]
    points = table.loc[table["side"].isin(chosen), columns]
    style.save(figure, outputs, pd.concat([ratios.assign(panel="a"), points.assign(panel="b")]))


def _ratio_panel(axes: Axes, ratios: pd.DataFrame, quantity: str, colours: dict[Any, Any]) -> None:
    for (source, n_classes), curve in ratios.groupby(["source", "K"]):
        face = "white" if source == "estimated" else colours[n_classes]
        look = {
            "color": colours[n_classes],
            "marker": "D",
            "markerfacecolor": face,
            "markersize": 3,
        }
        axes.errorbar(curve["n_sites"], curve["ratio"], curve["ratio_se"], **look)
    _size_axes(axes, ratios["side"], "needs Gibbs and a DGUM sampler")
    if ratios.empty:
        return
    bound = cost.PAPER_RATIOS[quantity]
    axes.axhline(bound, color="0.3", linestyle=":", label=f"the paper's least ratio, {bound}")
    low, high = min(1, ratios["ratio"].min() / 1.2), 2 * max(bound, ratios["ratio"].max())
    ticks = [m * 10.0**e for e in range(-3, 5) for m in (1, 2, 5) if low <= m * 10.0**e <= high]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.yaxis.set_minor_formatter(NullFormatter())
    name = "Time" if quantity == "time" else f"Energy, {' and '.join(ratios['source'].unique())}"
    axes.set(title=f"(a) {name}", ylabel="best Gibbs / best DGUM", ylim=(low, high))
    axes.legend(loc="lower right")


def _tradeoff_panel(axes: Axes, table: pd.DataFrame, colours: dict[Any, Any]) -> None:
    for point in table.dropna(subset="energy_j").itertuples():
        colour = colours[point.K]
        axes.plot([point.time_q10_s, point.time_q90_s], [point.energy_j] * 2, color=colour, lw=0.6)
        axes.plot(
            [point.time_median_s] * 2,
            [point.energy_min_j, point.energy_max_j],
            color=colour,
            lw=0.6,
        )
        axes.plot(
            point.time_median_s,
            point.energy_j,
            marker=style.SAMPLER_MARKERS[point.sampler],
            color=colour,
            markerfacecolor="white" if point.energy_source == "estimated" else colour,
            markersize=4 if point.device == "cpu" else 7,
        )
    if not _mark_if_empty(axes, "no energy results"):
        axes.set(xscale="log", yscale="log", title=f"(b) n = {table['side'].iloc[0]}²")
        axes.set(xlabel=_axis_label(table, "time"), ylabel=_axis_label(table, "energy"))
        axes.grid(True)


def _improvement_legend(figure: Figure, table: pd.DataFrame, colours: dict[Any, Any]) -> None:
    handles = [Line2D([], [], color=colour, label=f"K = {k}") for k, colour in colours.items()]
    for handle in _sampler_handles(table):
        on_gpu = handle.get_linestyle() == style.DEVICE_LINES["gpu"]
        handle.set(color="0.3", linestyle="none", markersize=7 if on_gpu else 4)
        handles.append(handle)
    figure.legend(handles=handles, loc="outside upper center", ncols=4)
