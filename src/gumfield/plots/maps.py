"""A picture of several maps on one grid: classes, probabilities and entropy, with data on top."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gumfield.errors import excerpt
from gumfield.io.layout import Layout
from gumfield.plots.charts import save
from gumfield.plots.views import View, views_of
from gumfield.tasks.certainty import entropy_of

_MOST_PROBABILITIES = 8
_MOST_IN_LEGEND = 48
_WIDTH = 3.4


class Classes(NamedTuple):
    """A panel of the layout's class codes, masked where there is no data."""

    title: str
    codes: np.ndarray


class Shades(NamedTuple):
    """A panel of numbers, masked or NaN where there is no data."""

    title: str
    values: np.ndarray
    limits: tuple[float | None, float | None] = (None, None)
    colour_map: str = "gray"


class Colours(NamedTuple):
    """A panel of red, green and blue from 0 to 1, as (3, *grid), masked where there is no data."""

    title: str
    channels: np.ndarray


Panel = Classes | Shades | Colours


class Marks(NamedTuple):
    """Points to draw on every panel."""

    #: (N, ndim) indices of the grid, which need not be whole.
    sites: np.ndarray
    codes: np.ndarray


def certainty_panels(
    layout: Layout, probabilities: np.ndarray, holes: np.ndarray | None = None
) -> list[Shades]:
    """The entropy, and the probability of each class or of the commonest."""
    stack, hidden = np.asarray(probabilities), False if holes is None else holes
    entropy = np.ma.masked_array(entropy_of(stack), hidden)
    panels = [Shades("entropy (bits)", entropy, (0, np.log2(len(stack))), "magma")]
    layers = [np.ma.masked_array(layer, hidden) for layer in stack]
    commonest = np.argsort([-layer.sum() for layer in layers], kind="stable")
    for k in sorted(commonest[:_MOST_PROBABILITIES]):
        panels.append(Shades(f"P({excerpt(layout.titles()[k])})", layers[k], (0, 1), "viridis"))
    return panels


def draw_panels(
    path: Path,
    layout: Layout,
    panels: Sequence[Panel],
    *,
    marks: Marks | None = None,
    outline: np.ndarray | None = None,
) -> None:
    """Each panel has the shape of the layout's grid. ``outline`` is a region to draw a line round.

    A volume is shown by the level and the section that hold the most data.
    """
    interest = marks.sites if marks else None if outline is None else np.argwhere(outline)
    views = views_of(layout, interest)
    n_columns = min(len(panels), 4 if len(panels) > 6 or len(panels) == 4 else 3)
    n_rows = -(-len(panels) // n_columns)
    heights = [_height(view) for view in views] * n_rows
    handles = _legend(layout)
    longest = max(len(str(each.get_label())) for each in handles)
    n_abreast = max(1, int(n_columns * _WIDTH / (0.6 + 0.075 * longest)))
    n_lines = -(-len(handles) // n_abreast)
    n_abreast = -(-len(handles) // n_lines)
    size = n_columns * (_WIDTH + 0.4), sum(heights) + 0.22 * (n_lines + 1)
    figure = Figure(figsize=size, layout="compressed")
    grid = figure.add_gridspec(len(heights), n_columns, height_ratios=heights)
    for number, panel in enumerate(panels):
        row, column = divmod(number, n_columns)
        for offset, view in enumerate(views):
            axes = figure.add_subplot(grid[row * len(views) + offset, column])
            _draw(axes, view, layout, panel)
            if outline is not None:
                _draw_outline(axes, view, outline, "k" if isinstance(panel, Classes) else "#00c8ff")
            if marks:
                _draw_marks(axes, view, layout, marks)
            _frame(axes, view, panel.title, first=not column)
    legend = figure.legend(
        handles=handles, loc="outside lower center", ncols=n_abreast, frameon=False, fontsize=9
    )
    # Set afterwards, since a label that starts with _ is dropped. $x$ is no formula.
    for text, title in zip(legend.get_texts(), layout.titles(), strict=False):
        text.set(text=excerpt(title), parse_math=False)
    save(figure, path)


def draw_panel(
    axes: Axes, view: View, layout: Layout, panel: Classes | Shades, first: bool
) -> None:
    """One panel, for a figure that is laid out elsewhere."""
    _draw(axes, view, layout, panel)
    _frame(axes, view, panel.title, first)


def _height(view: View) -> float:
    if view.up is None:
        return 1.6
    wide, high = (abs(each.step * each.size) for each in (view.across, view.up))
    return 0.95 + (_WIDTH - 0.4) * (min(view.aspect * high / wide, 1.6) if view.aspect else 0.7)


def _legend(layout: Layout) -> list[Patch]:
    palette, pairs = layout.palette(), zip(layout.classes, layout.titles(), strict=True)
    return [
        Patch(facecolor=palette[code], edgecolor="0.3", lw=0.4, label="x" * len(excerpt(title)))
        for code, title in list(pairs)[:_MOST_IN_LEGEND]
    ]


def _colouring(layout: Layout) -> dict[str, Any]:
    """For the ranks of the codes among the classes."""
    palette = layout.palette()
    colours = ListedColormap([palette[code] for code in layout.classes])
    return {"cmap": colours, "vmin": -0.5, "vmax": len(layout.classes) - 0.5}


def _draw(axes: Axes, view: View, layout: Layout, panel: Panel) -> None:
    extent = (*view.across.ends, *(view.up.ends if view.up else (0, 1)))
    placed: dict[str, Any] = {"extent": extent, "origin": "lower", "interpolation": "nearest"}
    placed["aspect"] = view.aspect or "auto"
    if isinstance(panel, Colours):
        planes = np.ma.stack([view.plane(each) for each in np.ma.asarray(panel.channels)], -1)
        opaque = ~np.ma.getmaskarray(planes).any(axis=-1)
        axes.imshow(np.dstack([planes.filled(0), opaque]), **placed)
        return
    plane = view.plane(np.ma.asarray(panel[1]))
    if isinstance(panel, Classes):
        ranks = np.ma.masked_array(
            np.searchsorted(layout.classes, plane.data), np.ma.getmask(plane)
        )
        axes.imshow(ranks, **_colouring(layout), **placed)
        return
    lowest, highest = panel.limits
    image = axes.imshow(plane, panel.colour_map, vmin=lowest, vmax=highest, **placed)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.tick_params(labelsize=7)


def _draw_outline(axes: Axes, view: View, region: np.ndarray, colour: str) -> None:
    plane = view.plane(region)
    if plane.any() and not plane.all():
        # Each site twice, so that a single row has a contour too.
        plane = plane.repeat(2, 0) if len(plane) == 1 else plane
        plane = plane.repeat(2, 1) if plane.shape[1] == 1 else plane
        extent = (*view.across.ends, *(view.up.ends if view.up else (-0.5, 1.5)))
        axes.contour(plane, [0.5], colors=colour, linewidths=0.5, origin="lower", extent=extent)


def _draw_marks(axes: Axes, view: View, layout: Layout, marks: Marks) -> None:
    shown = view.shows(marks.sites)
    sites, ranks = marks.sites[shown], np.searchsorted(layout.classes, marks.codes[shown])
    across = view.across.at(sites[:, view.across.axis])
    up = view.up.at(sites[:, view.up.axis]) if view.up else np.full(len(sites), 0.5)
    area = float(np.clip(3000 / max(len(sites), 1), 1.5, 16))
    # Along a well the rims of the marks would hide their colours, so all rims go below.
    rims = np.full(len(sites), 1.9 * area)  # One size for all would snap them to pixels.
    axes.scatter(across, up, rims, "white", edgecolors="k", linewidths=area / 40)
    axes.scatter(across, up, area, ranks, linewidths=0, **_colouring(layout))


def _frame(axes: Axes, view: View, title: str, first: bool) -> None:
    axes.set_title(", ".join(filter(None, [title, view.caption])), fontsize=10, parse_math=False)
    axes.set_xlim(view.across.limits)
    axes.set_ylim(view.up.limits if view.up else (0, 1))
    axes.set_xlabel(view.across.label, fontsize=8)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=7, left=bool(view.up), labelleft=bool(view.up) and first)
    if view.up and first:
        axes.set_ylabel(view.up.label, fontsize=8)
