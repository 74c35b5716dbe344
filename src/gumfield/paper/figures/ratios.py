"""Figs. 8 and 13: how much the DGUM gains on Gibbs, and where the gain comes from."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from gumfield.paper import Settings
from gumfield.paper.figures import cost as curves
from gumfield.paper.figures import style
from gumfield.paper.tables import cost, formats, ratios
from gumfield.paper.tables.ratios import PAPER_RATIOS

_PAPER_TRADEOFF_SIDES = [256, 2048]
_NO_RATIO = "needs Gibbs and a DGUM sampler"
_FACTOR_PANELS = {
    "sweeps_per_component": ("(a) Set by the stopping rule", "sweeps per latent component"),
    "sweep_over_component": ("× (b) Set by code and hardware", "time of a sweep / of a component"),
    "ratio": ("= (c) The ratio", "Gibbs / best DGUM, in time"),
}


def improvement(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    (table, time_ratios), figure = map(formats.read_csv, inputs), style.new_figure(5.6)
    top, bottom = figure.subplots(2, 2)
    colours = style.ordered_colours(table["K"])
    best = pd.concat([ratios.best_in_time(time_ratios), ratios.best_in_energy(table, time_ratios)])
    for axes, quantity in zip(top, PAPER_RATIOS, strict=True):
        _ratio_panel(axes, best[best["quantity"] == quantity], quantity, colours)

    sides = sorted(set(table["side"]))
    if not set(_PAPER_TRADEOFF_SIDES) <= set(sides):
        chosen = [sides[(len(sides) - 1) // 2], sides[-1]]
    else:
        chosen = _PAPER_TRADEOFF_SIDES
    for axes, side in zip(bottom, chosen, strict=True):
        _tradeoff_panel(axes, table[table["side"] == side], colours)
    _improvement_legend(figure, table, colours)
    method = "Times and estimates in (a) are from the paired jobs, the rest from the lone jobs."
    notes = [" ".join([method, curves.bars_note(table), *cost.paired_against_lone(table)])]
    style.footnote(figure, notes + curves.footnotes(table, ["time", "energy"]))
    columns = ["device", "sampler", "K", "side", "time_median_s", "energy_j", "energy_source"]
    points = table.loc[table["side"].isin(chosen), columns]
    style.save(figure, outputs, pd.concat([best.assign(panel="a"), points.assign(panel="b")]))


def _ratio_panel(axes: Axes, best: pd.DataFrame, quantity: str, colours: dict[Any, Any]) -> None:
    for (source, n_classes), curve in best.groupby(["source", "K"]):
        face = "white" if source == "estimated" else colours[n_classes]
        look = {
            "color": colours[n_classes],
            "marker": "D",
            "markerfacecolor": face,
            "markersize": 3,
        }
        axes.errorbar(curve["n_sites"], curve["ratio"], curve["ratio_se"], **look)
    curves.size_axes(axes, best["side"], _NO_RATIO)
    if best.empty:
        return
    bound = PAPER_RATIOS[quantity]
    axes.axhline(bound, color="0.3", linestyle=":", label=f"the paper's least ratio, {bound}")
    _plain_ticks(axes, min(1, best["ratio"].min() / 1.2), 2 * max(bound, best["ratio"].max()))
    name = "Time" if quantity == "time" else f"Energy, {' and '.join(best['source'].unique())}"
    axes.set(title=f"(a) {name}", ylabel="best Gibbs / best DGUM")
    axes.legend(loc="lower right")


def _plain_ticks(axes: Axes, low: float, high: float) -> None:
    ticks = [m * 10.0**e for e in range(-3, 5) for m in (1, 2, 3, 5) if low <= m * 10.0**e <= high]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set_ylim(low, high)


def _tradeoff_panel(axes: Axes, table: pd.DataFrame, colours: dict[Any, Any]) -> None:
    for point in table.dropna(subset="energy_j").itertuples():
        colour = colours[point.K]
        errors = {"xerr": point.time_median_se_s, "yerr": point.energy_se_j}
        axes.errorbar(point.time_median_s, point.energy_j, **errors, color=colour, lw=0.6)
        axes.plot(
            point.time_median_s,
            point.energy_j,
            marker=style.SAMPLER_MARKERS[point.sampler],
            color=colour,
            markerfacecolor="white" if point.energy_source == "estimated" else colour,
            markersize=4 if point.device == "cpu" else 7,
        )
    if not curves.mark_if_empty(axes, "no energy results"):
        axes.set(xscale="log", yscale="log", title=f"(b) n = {table['side'].iloc[0]}²")
        axes.set(xlabel=curves.axis_label(table, "time"), ylabel=curves.axis_label(table, "energy"))
        axes.grid(True)


def _class_handles(colours: dict[Any, Any]) -> list[Line2D]:
    return [Line2D([], [], color=colour, label=f"K = {k}") for k, colour in colours.items()]


def _improvement_legend(figure: Figure, table: pd.DataFrame, colours: dict[Any, Any]) -> None:
    handles = _class_handles(colours)
    for handle in curves.sampler_handles(table):
        on_gpu = handle.get_linestyle() == style.DEVICE_LINES["gpu"]
        handle.set(color="0.3", linestyle="none", markersize=7 if on_gpu else 4)
        handles.append(handle)
    figure.legend(handles=handles, loc="outside upper center", ncols=4)


def factors(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    (costs, table), figure = map(formats.read_csv, inputs), style.new_figure(2.9)
    colours, goal = style.ordered_colours(table["K"]), PAPER_RATIOS["time"]
    # With its own number of sweeps, each cell would need this cost to reach the paper's ratio.
    needed = (goal / table["sweeps_per_component"]).groupby(table["n_sites"]).median()
    panels = figure.subplots(1, len(_FACTOR_PANELS))
    for axes, (name, (title, label)) in zip(panels, _FACTOR_PANELS.items(), strict=True):
        for (device, n_classes), curve in table.groupby(["device", "K"]):
            look = {"color": colours[n_classes], "linestyle": style.DEVICE_LINES[device]}
            error = curve[f"{name}_se"].fillna(0)
            axes.errorbar(curve["n_sites"], curve[name], error, marker="D", markersize=2.5, **look)
        curves.size_axes(axes, table["side"], _NO_RATIO)
        axes.set(title=title, ylabel=label)
    if len(table):
        look = {"color": "0.3", "linestyle": ":"}
        (reference,) = panels[1].plot(needed, marker="_", label=f"the paper's {goal}×", **look)
        panels[2].axhline(goal, **look)
        for axes, name, marks in zip(panels, _FACTOR_PANELS, [[], needed, [goal]], strict=True):
            shown = [*table[name], *marks]
            _plain_ticks(axes, min(shown) / 1.7, max(shown) * 1.7)
        devices = [
            Line2D([], [], color="0.3", linestyle=style.DEVICE_LINES[name], label=name.upper())
            for name in table["device"].unique()
        ]
        handles = [*_class_handles(colours), *devices, reference]
        figure.legend(handles=handles, loc="outside upper center", ncols=5)
    notes = [
        *ratios.explanations(table),
        curves.bars_note(costs),
        *curves.footnotes(costs, ["time"]),
    ]
    style.footnote(figure, notes)
    style.save(figure, outputs, table)
