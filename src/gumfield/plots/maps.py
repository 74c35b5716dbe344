"""A picture of several maps on one grid: classes, probabilities and entropy, with data on top."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gumfield._support import cf
from gumfield.io import georeference
from gumfield.io.georeference import SPACE, Georeference, coordinate_for, direction
from gumfield.io.raster import MapSpec
from gumfield.messages import excerpt
from gumfield.plots.charts import save
from gumfield.tasks.certainty import entropy_of

# The planes in which a map is drawn: with north or the top up, and in the map's coordinates.

#: A longer side is thinned for the picture.
_MOST_PIXELS = 1500


@dataclass(frozen=True)
class Scale:
    """One array axis in a picture."""

    axis: int
    size: int
    label: str
    #: The coordinate of the outer edge of the first site, and the step to the next.
    edge: float
    step: float
    #: Whether its first site is drawn at the right, or at the top.
    reverse: bool

    def at(self, index: np.ndarray | float) -> np.ndarray:
        return self.edge + self.step * (np.asarray(index) + 0.5)

    @property
    def ends(self) -> tuple[float, float]:
        return self.edge, self.edge + self.step * self.size

    @property
    def limits(self) -> tuple[float, float]:
        return self.ends[::-1] if self.reverse else self.ends


@dataclass(frozen=True)
class View:
    across: Scale
    #: ``None`` for a 1D map.
    up: Scale | None
    aspect: float | None = None
    #: In a volume, the axis that the plane cuts, and the index at which it does.
    cut: tuple[Scale, int] | None = None

    @property
    def caption(self) -> str:
        return f"{self.cut[0].label} = {self.cut[0].at(self.cut[1]):.8g}" if self.cut else ""

    def plane(self, values: np.ndarray) -> np.ndarray:
        """As (up, across), in the order of the array."""
        scales = [each for each in (self.cut and self.cut[0], self.up, self.across) if each]
        values = values.transpose([each.axis for each in scales])
        values = values[self.cut[1]] if self.cut else values if self.up else values[None]
        rows, columns = (-(-side // _MOST_PIXELS) for side in values.shape)
        return values[rows // 2 :: rows, columns // 2 :: columns]

    def shows(self, sites: np.ndarray) -> np.ndarray:
        """Which of these fractional indices lie in the plane."""
        if self.cut is None:
            return np.ones(len(sites), bool)
        return np.floor(sites[:, self.cut[0].axis] + 0.5) == self.cut[1]


def views_of(layout: MapSpec, interest: np.ndarray | None) -> list[View]:
    """One view, or for a volume a level and a section through most sites of ``interest``."""
    place = layout.place.for_samples(False)
    upright = georeference.north_up(place, layout.grid)
    order = upright.order
    scales = [_scale(place, axis, layout.grid[axis], axis != order[-1]) for axis in order]
    *others, across = scales
    if not others:
        return [View(across, None)]
    if len(others) == 1:
        return [View(across, others[0], _aspect(place, across, others[0]))]
    z, y = others
    level = View(across, y, _aspect(place, across, y), (z, _fullest(z, interest)[1]))
    cut, along = max((y, across), (across, y), key=lambda pair: _fullest(pair[0], interest)[0])
    along = _scale(place, along.axis, along.size, vertical=False)
    return [level, View(along, z, None, (cut, _fullest(cut, interest)[1]))]


def _scale(place: Georeference, axis: int, size: int, vertical: bool) -> Scale:
    role = place.roles[axis]
    sign = direction(place, role)
    # Without coordinates, row 0 is the top.
    reverse = bool(sign < 0) if sign else vertical
    if not place.is_regular(role) or place.is_turned():
        return Scale(
            axis, size, "row" if vertical and role == "y" else f"{role} (sites)", -0.5, 1, reverse
        )
    edge, step, label = place.row(role)[3], place.row(role)[SPACE.index(role)], role
    found = coordinate_for(place, role)
    if role == "z" and found and cf.points_down(found[0], found[1].attrs):
        edge, step, label = -edge, -step, "depth"
        reverse = reverse == vertical  # Drawn across, it grows to the right.
    elif role != "z" and place.in_degrees:
        label = "longitude" if role == "x" else "latitude"
    return Scale(axis, size, label, edge, step, reverse)


def _aspect(place: Georeference, across: Scale, up: Scale) -> float | None:
    """True to the ground, unless that leaves a sliver or one axis is the vertical."""
    aspect = 1.0
    if up.label == "latitude":
        aspect = 1 / max(math.cos(math.radians(sum(up.ends) / 2)), 0.1)
    ratio = aspect * abs(up.step * up.size / (across.step * across.size))
    return aspect if 0.1 < ratio < 10 and place.roles[up.axis] != "z" else None


def _fullest(scale: Scale, sites: np.ndarray | None) -> tuple[int, int]:
    """How many sites the fullest plane across this axis holds, and of such the most central."""
    along = np.zeros(0) if sites is None else sites[:, scale.axis]
    cells = np.floor(along + 0.5).astype(int).clip(0, scale.size - 1)
    counts = np.bincount(cells, minlength=scale.size)
    best = np.flatnonzero(counts == counts.max())
    return int(counts.max()), int(best[np.argmin(abs(best - scale.size // 2))])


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
    layout: MapSpec, probabilities: np.ndarray, holes: np.ndarray | None = None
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
    layout: MapSpec,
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
    axes: Axes, view: View, layout: MapSpec, panel: Classes | Shades, first: bool
) -> None:
    """One panel, for a figure that is laid out elsewhere."""
    _draw(axes, view, layout, panel)
    _frame(axes, view, panel.title, first)


def _height(view: View) -> float:
    if view.up is None:
        return 1.6
    wide, high = (abs(each.step * each.size) for each in (view.across, view.up))
    return 0.95 + (_WIDTH - 0.4) * (min(view.aspect * high / wide, 1.6) if view.aspect else 0.7)


def _legend(layout: MapSpec) -> list[Patch]:
    palette, pairs = layout.palette(), zip(layout.classes, layout.titles(), strict=True)
    return [
        Patch(facecolor=palette[code], edgecolor="0.3", lw=0.4, label="x" * len(excerpt(title)))
        for code, title in list(pairs)[:_MOST_IN_LEGEND]
    ]


def _colouring(layout: MapSpec) -> dict[str, Any]:
    """For the ranks of the codes among the classes."""
    palette = layout.palette()
    colours = ListedColormap([palette[code] for code in layout.classes])
    return {"cmap": colours, "vmin": -0.5, "vmax": len(layout.classes) - 0.5}


def _draw(axes: Axes, view: View, layout: MapSpec, panel: Panel) -> None:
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


def _draw_marks(axes: Axes, view: View, layout: MapSpec, marks: Marks) -> None:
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
