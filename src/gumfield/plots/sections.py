"""The picture of a volume that was filled from wells: a level, and two sections through wells.

A section is a fence. It runs from well to well, so that each log stands in the very cells that were
given it, and it is drawn with the top up and a stated vertical exaggeration.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import AbstractPathEffect, withStroke
from scipy.spatial import KDTree

from gumfield.io.raster import MapSpec
from gumfield.plots import maps
from gumfield.plots.maps import Marks, Panel, PictureAxis, View

# Sizes are in inches. They and the limits below were set by eye, so that a picture stays legible.
_WIDTH = 13
_SECTION_HEIGHT = 2.0
_MOST_WELLS = 16
_N_PROBABILITIES = 4
#: More classes than this are no sequence of beds, but mostly rare codes.
_MOST_IN_A_SEQUENCE = 20
#: In points.
_WELL_WIDTH = 4
_COLUMNS_OF_A_SECTION = 900
_ROUND_NUMBERS = (1, 1.5, 2, 3, 4, 5, 6, 8, 10)


class Fence(NamedTuple):
    letter: str
    #: The row and the column of evenly spaced places along it, which need not be whole.
    sites: np.ndarray
    length: float
    #: The numbers of the wells whose cells it passes through.
    wells: list[int]


def fences_through(marks: Marks, shape: Sequence[int]) -> list[Fence]:
    """Along the wells' longest spread and across it. There is none without two wells in a row."""
    if marks.wells is None or marks.spacing is None or len(shape) != 3:
        return []
    inside = _inside(marks.sites, shape)
    numbers, well, counts = np.unique(marks.wells[inside], return_inverse=True, return_counts=True)
    if len(numbers) < 2:
        return []
    sides = marks.spacing[1:]
    places = [np.bincount(well, column) / counts for column in marks.sites[inside, 1:].T]
    places = np.column_stack(places) * sides
    fences: list[Fence] = []
    for direction in np.linalg.eigh(np.cov(places.T)).eigenvectors.T[::-1]:
        # From west to east, or else from south to north, which is towards the first row.
        south, east = direction
        direction = direction * np.sign(east if abs(east) >= abs(south) else -south)
        if len(chosen := _wells_in_line(places, counts / counts.max(), direction)) < 2:
            continue
        beyond = direction * np.linalg.norm(sides * shape[1:])
        corners = np.vstack(
            [places[chosen[0]] - beyond, places[chosen], places[chosen[-1]] + beyond]
        )
        distances = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
        ends = 0.0, distances[-1]
        for _ in range(2):  # Once to find where it leaves the grid, and once between those places.
            along = np.linspace(*ends, _COLUMNS_OF_A_SECTION)
            sites = np.column_stack([np.interp(along, distances, c) for c in corners.T]) / sides
            within = np.append(along[_inside(sites, shape[1:])], distances[[1, -2]])
            ends = within.min(), within.max()
        cells = {*map(tuple, np.floor(sites + 0.5))}
        chosen += [i for i, at in enumerate(np.floor(places / sides + 0.5)) if tuple(at) in cells]
        fences.append(
            Fence("AB"[len(fences)], sites, ends[1] - ends[0], numbers[np.unique(chosen)].tolist())
        )
    return fences


def _inside(sites: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return np.asarray(((sites >= -0.5) & (sites <= np.subtract(shape, 0.5))).all(axis=1))


def _wells_in_line(places: np.ndarray, lengths: np.ndarray, direction: np.ndarray) -> list[int]:
    """Long wells near a line through the middle, such that no leg turns 45° away from it."""
    centred = places - np.median(places, axis=0)
    along, across = centred @ direction, centred @ [direction[1], -direction[0]]
    least_gap = np.ptp(along) / _MOST_WELLS
    chosen: list[int] = []
    for well in np.argsort(abs(across) - np.ptp(across) * lengths / 5, kind="stable"):
        gaps, offsets = abs(along[chosen] - along[well]), abs(across[chosen] - across[well])
        if (gaps > np.maximum(least_gap, offsets)).all():
            chosen.append(int(well))
    return sorted(chosen, key=along.__getitem__)


@maps.one_at_a_time
def draw_sections(
    path: Path,
    spec: MapSpec,
    panels: Sequence[Panel],
    probabilities: Sequence[Panel],
    marks: Marks,
    fences: Sequence[Fence],
) -> None:
    """Each of the ``panels`` on a level and on every fence, and some probabilities on the first."""
    level, section = maps.views_of(spec, marks.sites)
    assert section.up and marks.spacing is not None
    filled = ~np.ma.getmaskarray(panels[0][1])
    used = np.flatnonzero(np.any([_cut(filled, fence).any(axis=1) for fence in fences], axis=0))
    ends = [used[0] - 1, used[-1] + 0.5] if len(used) else [-0.5, section.up.size - 0.5]
    limits = section.up.at(np.array(ends))[:: -1 if section.up.reverse else 1]
    lengths = [fence.length for fence in fences]
    natural_height = (_WIDTH - 2) * np.ptp(limits) / sum(lengths)
    exaggeration = _round_number(_SECTION_HEIGHT / natural_height / marks.z_unit)
    aspect = exaggeration * marks.z_unit

    probabilities = probabilities[:_N_PROBABILITIES]
    row_height = natural_height * aspect + 0.55
    heights = [min(maps.panel_height(level), 4), row_height * len(panels) + 0.3, 1.9]
    legend = replace(spec, classes=_legend_order(spec, marks, section.up))
    titles, legend_columns, legend_height = maps.legend_layout(legend, _WIDTH - 1)
    figure = Figure(figsize=(_WIDTH, sum(heights) + legend_height), layout="constrained")
    top, middle, bottom = figure.subfigures(3, 1, squeeze=False, height_ratios=heights).flat

    for number, (axes, panel) in enumerate(zip(top.subplots(1, len(panels)), panels, strict=True)):
        maps.draw_panel(axes, level, spec, panel, number == 0, marks)
        _draw_traces(axes, level, fences)
    rows = middle.subplots(len(panels), len(fences), squeeze=False, width_ratios=lengths)
    for row, panel in zip(rows, panels, strict=True):
        for axes, fence in zip(row, fences, strict=True):
            is_last = fence is fences[-1]
            _draw_section(axes, spec, panel, fence, section.up, aspect, is_last)
            _draw_logs(axes, spec, marks, fence, section.up)
            axes.set_ylim(*limits)
    for axes in rows[-1]:
        axes.set_xlabel(f"distance; the vertical is exaggerated {exaggeration:g} times", fontsize=8)
    last_row = bottom.subplots(1, len(probabilities), squeeze=False)[0]
    for axes, panel in zip(last_row, probabilities, strict=True):
        _draw_section(axes, spec, panel, fences[0], section.up, None, axes is last_row[-1])
        axes.set_ylim(*limits)
    for axes in (*rows[:, 0], last_row[0]):
        axes.set_ylabel("elevation" if section.up.label == "z" else section.up.label, fontsize=8)
        axes.tick_params(labelleft=True)
    maps.draw_legend(figure, legend, titles, legend_columns)
    maps.save_figure(figure, path)


def _legend_order(spec: MapSpec, marks: Marks, vertical: PictureAxis) -> list[int]:
    """The classes from the top down, by their mean level in the wells; or the commonest first."""
    if len(spec.classes) > _MOST_IN_A_SEQUENCE:
        return sorted(spec.classes, key=lambda code: -np.count_nonzero(marks.codes == code))
    downwards = marks.sites[:, 0] * (1 if vertical.reverse else -1)
    levels = {code: downwards[marks.codes == code].mean() for code in set(marks.codes.tolist())}
    return sorted(spec.classes, key=lambda code: levels.get(code, math.inf))


def _round_number(value: float) -> float:
    numbers = 10.0 ** math.floor(math.log10(value)) * np.array(_ROUND_NUMBERS)
    return float(numbers[abs(np.log(numbers / value)).argmin()])


def _cut(volume: np.ndarray, fence: Fence) -> np.ndarray:
    """As (layers, places along the fence)."""
    cells = np.floor(fence.sites + 0.5).astype(int).clip(0, np.subtract(volume.shape[1:], 1))
    return volume[:, *cells.T]


def _draw_traces(axes: Axes, level: View, fences: Sequence[Fence]) -> None:
    assert level.up
    halo: list[AbstractPathEffect] = [withStroke(linewidth=2.2, foreground="white")]
    for fence in fences:
        x, y = level.across.at(fence.sites[:, 1]), level.up.at(fence.sites[:, 0])
        axes.plot(x, y, "k", linewidth=0.8, path_effects=halo, zorder=0.5)
        inset = len(x) // 25
        for end, letter in ((inset, fence.letter), (-inset, f"{fence.letter}′")):
            text = axes.text(x[end], y[end], letter, ha="center", va="center", weight="bold")
            text.set_path_effects(halo)


def _draw_section(
    axes: Axes,
    spec: MapSpec,
    panel: Panel,
    fence: Fence,
    vertical: PictureAxis,
    aspect: float | None,
    has_bar: bool,
) -> None:
    n_places = len(fence.sites)
    along = PictureAxis(1, n_places, "distance", 0, fence.length / n_places, False)
    cut = type(panel)(panel.title, _cut(panel[1], fence), *panel[2:])
    maps.draw_values(axes, View(along, vertical, aspect), spec, cut, has_bar)
    axes.set_title(f"{panel.title}, {fence.letter}–{fence.letter}′", fontsize=10, parse_math=False)
    axes.set_xlim(0, fence.length)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=5)
    axes.tick_params(labelsize=7, labelleft=False)


def _draw_logs(
    axes: Axes, spec: MapSpec, marks: Marks, fence: Fence, vertical: PictureAxis
) -> None:
    """Each datum is as high as its cell, on a dark line that runs the length of its well."""
    assert marks.wells is not None and marks.spacing is not None
    palette, sides = spec.palette(), marks.spacing[1:]
    places = KDTree(fence.sites * sides)
    for well in fence.wells:
        rows = np.flatnonzero(marks.wells == well)
        rows = rows[marks.sites[rows, 0].argsort()]
        sites, colours = marks.sites[rows], [palette[code] for code in marks.codes[rows].tolist()]
        along = places.query(sites[:, 1:] * sides)[1] * fence.length / (len(fence.sites) - 1)
        layers = np.floor(sites[:, 0] + 0.5)
        ends = [np.column_stack([along, vertical.at(layers + half)]) for half in (-0.5, 0.5)]
        pieces = np.stack(ends, axis=1)
        outline = np.vstack([pieces[:, 0], pieces[-1, 1]]).T
        for colour, rim in (("white", 2.8), ("black", 1.6)):
            axes.plot(*outline, c=colour, lw=_WELL_WIDTH + rim, solid_capstyle="butt", snap=False)
        log = LineCollection(list(pieces), colors=colours, linewidths=_WELL_WIDTH, zorder=3)
        log.set(antialiased=False, snap=False)
        axes.add_collection(log, autolim=False)
