"""Charts of a map's proportions, run lengths, contacts and similarity, alone or beside a fit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import LogLocator

from gumfield.io.raster import MapSpec
from gumfield.messages import excerpt
from gumfield.plots.maps import ClassPanel, draw_panel, one_at_a_time, save_figure, views_of

# Sizes are in inches. They and the limits below were set by eye, so that labels stay legible.
_WIDTH = 10
_MOST_LABELS = 24
_MOST_CONTACTS = 12
#: Labels with more letters than this between them are turned upright.
_LETTERS_ACROSS = 64
#: From the colour-blind-safe palette of Okabe and Ito.
_AXIS_COLOURS = ("#0072B2", "#D55E00", "#009E73")
_CROSSES: dict[str, Any] = {"marker": "x", "color": "k", "linestyle": "", "markersize": 5}


class Bars(NamedTuple):
    """The statistics of a map that are drawn by class, of shapes (K,), (K, ndim) and (K, K)."""

    proportions: np.ndarray
    run_lengths: np.ndarray
    contacts: np.ndarray


class Curves(NamedTuple):
    """The similarity by distance."""

    distances: Sequence[float]
    observed: Sequence[float | None]
    #: The similarity of independent sites.
    chance: float
    fitted: Sequence[float] | None
    #: The array axis along which each distance lies, if they lie along axes.
    axes: Sequence[int] | None


@one_at_a_time
def draw_statistics(path: Path, spec: MapSpec, bars: Bars, curves: Curves) -> None:
    figure = Figure(figsize=(_WIDTH, _charts_height(spec)), layout="constrained")
    _draw_charts(figure, spec, curves, bars)
    save_figure(figure, path)


@one_at_a_time
def draw_fit(
    path: Path, spec: MapSpec, panels: Sequence[ClassPanel], bars: Sequence[Bars], curves: Curves
) -> None:
    """A map beside a look-alike, above their statistics. ``panels`` and ``bars`` hold both."""
    views, heights = views_of(spec), []
    for view in views:
        ratio = view.up.size / view.across.size * (view.aspect or 1) if view.up else 0.1
        heights.append(0.7 + 0.45 * _WIDTH * min(max(ratio, 0.15), 1))
    parts = [sum(heights), _charts_height(spec)]
    figure = Figure(figsize=(_WIDTH, sum(parts)), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=parts).flat
    grid = top.subplots(len(views), 2, squeeze=False, height_ratios=heights)
    for row, view in zip(grid, views, strict=True):
        for column, (axes, panel) in enumerate(zip(row, panels, strict=True)):
            draw_panel(axes, view, spec, panel, is_leftmost=column == 0)
    _draw_charts(bottom, spec, curves, *bars)
    save_figure(figure, path)


def _charts_height(spec: MapSpec) -> float:
    return 5.6 + 0.06 * max(map(len, _class_labels(spec)))


def _draw_charts(
    figure: Figure | SubFigure,
    spec: MapSpec,
    curves: Curves,
    observed: Bars,
    look_alike: Bars | None = None,
) -> None:
    """Bars show the map, and crosses the look-alike."""
    (proportions, runs), (contacts, similarity) = figure.subplots(2, 2)
    _draw_proportions(proportions, spec, observed, look_alike)
    _draw_run_lengths(runs, spec, observed, look_alike)
    _draw_contacts(contacts, spec, observed, look_alike)
    _draw_similarity(similarity, curves)


def _draw_proportions(axes: Axes, spec: MapSpec, observed: Bars, look_alike: Bars | None) -> None:
    colours = [*map(spec.palette().get, spec.classes)]
    axes.bar(range(len(colours)), observed.proportions, color=colours, edgecolor="0.3", lw=0.4)
    if look_alike:
        axes.plot(look_alike.proportions, label="look-alike (bars: the map)", **_CROSSES)
        axes.legend(frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1))
    axes.set(ylabel="share of the sites")
    _label_bars(axes, _class_labels(spec))


def _draw_run_lengths(axes: Axes, spec: MapSpec, observed: Bars, look_alike: Bars | None) -> None:
    n_classes, ndim = observed.run_lengths.shape
    for axis, lengths in enumerate(observed.run_lengths.T):
        positions = np.arange(n_classes) + 0.8 * ((axis + 0.5) / ndim - 0.5)
        label = f"along axis {axis}"
        axes.bar(positions, lengths, 0.8 / ndim, color=_AXIS_COLOURS[axis], label=label)
        if look_alike:
            axes.plot(positions, look_alike.run_lengths[:, axis], **_CROSSES)
    axes.set(ylabel="mean run length (sites)", yscale="log")
    axes.set_ylim(bottom=0.9)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_minor_formatter("")
    axes.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    _label_bars(axes, _class_labels(spec))


def _draw_contacts(axes: Axes, spec: MapSpec, observed: Bars, look_alike: Bars | None) -> None:
    first, second = np.triu_indices(len(spec.classes), 1)
    in_map = np.nan_to_num(observed.contacts[first, second])
    in_look_alike = np.nan_to_num(look_alike.contacts[first, second]) if look_alike else in_map
    shown = np.argsort(-np.maximum(in_map, in_look_alike), kind="stable")[:_MOST_CONTACTS]
    axes.bar(range(len(shown)), in_map[shown], color="0.7")
    if look_alike:
        axes.plot(in_look_alike[shown], clip_on=False, **_CROSSES)
    codes = [_code_label(spec, code) for code in spec.classes]
    _label_bars(axes, [f"{codes[first[pair]]} | {codes[second[pair]]}" for pair in shown])
    axes.set(xlabel="the commonest contacts", ylabel="share of the borders")


def _draw_similarity(axes: Axes, curves: Curves) -> None:
    distances, observed = np.array(curves.distances), np.array(curves.observed, float)
    axis_of_distance = np.array(curves.axes or [0] * len(distances))
    for axis in np.unique(axis_of_distance):
        along, colour = axis_of_distance == axis, _AXIS_COLOURS[axis]
        label = f"map, along axis {axis}" if curves.axes else "map"
        axes.plot(distances[along], observed[along], "o", color=colour, markersize=3.5, label=label)
        if curves.fitted:
            label = "model" if axis == axis_of_distance[-1] else ""
            axes.plot(distances[along], np.array(curves.fitted)[along], color=colour, label=label)
    axes.axhline(curves.chance, color="0.4", linestyle=":", label="independent sites")
    axes.set(xlabel="distance (sites)", ylabel="P(same class)", ylim=(0, 1.02))
    axes.legend(frameon=False, fontsize=8)


def _label_bars(axes: Axes, labels: list[str]) -> None:
    step = -(-len(labels) // _MOST_LABELS)
    is_crowded = len(labels[::step]) * (max(map(len, labels)) + 1) > _LETTERS_ACROSS
    # A name with two dollar signs is no formula.
    ticks = range(0, len(labels), step)
    axes.set_xticks(ticks, labels[::step], rotation=90 * is_crowded, fontsize=8, parse_math=False)


def _class_labels(spec: MapSpec) -> list[str]:
    """A name comes with its code, by which the contacts go."""
    return [
        f"{code} {excerpt(name)}" if (name := spec.names.get(code)) else _code_label(spec, code)
        for code in spec.classes
    ]


def _code_label(spec: MapSpec, code: int) -> str:
    is_colour = code and spec.colours.get(code) == f"#{code:06x}"
    return f"#{code:06x}" if is_colour else str(code)
