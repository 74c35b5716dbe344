"""Charts of a map's shares, run lengths, contacts and similarity, alone or beside a model's."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from gumfield._support.atomic import atomic_path
from gumfield.io import legend
from gumfield.messages import excerpt

if TYPE_CHECKING:
    from gumfield.tasks.likeness import Texture
    from gumfield.tasks.reports import Summary

_MOST_NAMES = 24
_MOST_CONTACTS = 12
_AXIS_COLOURS = ("#0072B2", "#D55E00", "#009E73")
_OTHER: dict[str, Any] = {"marker": "x", "color": "k", "linestyle": "", "markersize": 5}


def draw_stats(path: Path, summary: "Summary", own: "Texture") -> None:
    figure = Figure(figsize=(10, charts_height(summary)), layout="constrained")
    draw_charts(figure, summary, own)
    save(figure, path)


def charts_height(summary: "Summary") -> float:
    return 5.6 + 0.06 * max(map(len, _labels(summary)))


def draw_charts(
    figure: Any, summary: "Summary", own: "Texture", other: "Texture | None" = None
) -> None:
    """Bars show the map, and crosses the ``other``, which is a look-alike."""
    (shares, runs), (contacts, curves) = figure.subplots(2, 2)
    palette = legend.palette(summary.classes, {})
    colours = [own or palette[c] for c, own in zip(summary.classes, summary.colours, strict=True)]
    places, ndim = np.arange(len(colours)), own.run_lengths.shape[1]
    shares.bar(places, own.shares, color=colours, edgecolor="0.3", linewidth=0.4)
    shares.set(ylabel="share of the sites")
    for axis, lengths in enumerate(own.run_lengths.T):
        shifted = places + 0.8 * ((axis + 0.5) / ndim - 0.5)
        runs.bar(
            shifted, lengths, 0.8 / ndim, color=_AXIS_COLOURS[axis], label=f"along axis {axis}"
        )
        if other:
            runs.plot(shifted, other.run_lengths[:, axis], **_OTHER)
    runs.set(ylabel="mean run length (sites)", yscale="log")
    runs.set_ylim(bottom=0.9)
    runs.yaxis.set_major_formatter("{x:g}")
    runs.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    runs.yaxis.set_minor_formatter("")
    runs.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    if other:
        shares.plot(places, other.shares, label="look-alike (bars: the map)", **_OTHER)
        shares.legend(frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1))
    for axes in (shares, runs):
        _name_bars(axes, _labels(summary))
    _draw_contacts(contacts, summary, own, other)
    _draw_similarity(curves, summary)


def _draw_contacts(axes: Axes, summary: "Summary", own: "Texture", other: "Texture | None") -> None:
    first, second = np.triu_indices(len(own.shares), 1)
    observed, drawn = (np.nan_to_num(each.contacts[first, second]) for each in (own, other or own))
    shown = np.argsort(-np.maximum(observed, drawn), kind="stable")[:_MOST_CONTACTS]
    axes.bar(range(len(shown)), observed[shown], color="0.7")
    if other:
        axes.plot(drawn[shown], clip_on=False, **_OTHER)
    codes = [
        _label(code, None, c) for code, c in zip(summary.classes, summary.colours, strict=True)
    ]
    _name_bars(axes, [f"{codes[first[pair]]} | {codes[second[pair]]}" for pair in shown])
    axes.set(xlabel="the commonest contacts", ylabel="share of the borders")


def _draw_similarity(axes: Axes, summary: "Summary") -> None:
    distances, observed = np.array(summary.distances), np.array(summary.similarity, float)
    along = np.array(getattr(summary, "distance_axes", None) or [-1] * len(distances))
    for axis in np.unique(along):
        own, colour = along == axis, _AXIS_COLOURS[max(axis, 0)]
        label = "map" if axis < 0 else f"map, along axis {axis}"
        axes.plot(distances[own], observed[own], "o", color=colour, markersize=3.5, label=label)
        if fitted := getattr(summary, "fitted_similarity", None):
            label = "model" if axis == along[-1] else ""
            axes.plot(distances[own], np.array(fitted)[own], color=colour, label=label)
    independent = np.sum(np.square(summary.proportions))
    axes.axhline(independent, color="0.4", linestyle=":", label="independent sites")
    axes.set(xlabel="distance (sites)", ylabel="P(same class)", ylim=(0, 1.02))
    axes.legend(frameon=False, fontsize=8)


def _name_bars(axes: Axes, labels: list[str]) -> None:
    step = -(-len(labels) // _MOST_NAMES)
    crowded = len(labels[::step]) * (max(map(len, labels)) + 1) > 64
    # A name with two dollar signs is no formula.
    ticks = range(0, len(labels), step)
    axes.set_xticks(ticks, labels[::step], rotation=90 * crowded, fontsize=8, parse_math=False)


def _labels(summary: "Summary") -> list[str]:
    """With their codes, by which the contacts go."""
    legends = zip(summary.classes, summary.names, summary.colours, strict=True)
    return [_label(*each) for each in legends]


def save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as partial, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(partial, format=path.suffix[1:].lower(), dpi=150)
    # Matplotlib warns of each missing letter, each time that it lays out the text.
    lacking = f"{path}: the font lacks letters of the class names; a .svg file keeps them as text"
    for message in {lacking if "Glyph" in str(w.message) else str(w.message) for w in caught}:
        if message != lacking or path.suffix.lower() != ".svg":
            warnings.warn(message, stacklevel=2)


def _label(code: int, name: str | None, colour: str | None) -> str:
    if name:
        return f"{code} {excerpt(name)}"
    return f"#{code:06x}" if code and colour == f"#{code:06x}" else str(code)
