"""Pictures of several maps on one grid: classes, probabilities and entropy, with data on top.

Each is drawn in the map's coordinates, with north or the top up.
"""

import functools
import math
import textwrap
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.text import Text

from gumfield._support import cf
from gumfield._support.atomic import atomic_path
from gumfield._support.silence import silenced
from gumfield.errors import DataWarning
from gumfield.io.georeference import SPACE, Georeference, coordinate_for, direction, north_up
from gumfield.io.image import Image
from gumfield.io.raster import MapSpec
from gumfield.messages import excerpt

# Sizes are in inches. They and the limits below were set by eye, so that a picture stays legible.
_PANEL_WIDTH = 3.4
_MOST_PROBABILITY_PANELS = 8
_MOST_IN_LEGEND = 48
#: A longer side is thinned. A panel has about a third as many pixels.
_MOST_PIXELS = 1500
#: The first principal component of an image's bands is estimated from so many sites.
_SITES_FOR_COMPONENT = 100_000
#: So many letters of a title fit above a panel.
_LETTERS_IN_A_TITLE = 40

Parameters = ParamSpec("Parameters")
# Matplotlib's settings, and its caches of laid-out text, belong to the whole process.
_drawing = threading.RLock()


def one_at_a_time(draw: Callable[Parameters, None]) -> Callable[Parameters, None]:
    """For whatever builds and saves a figure."""

    @functools.wraps(draw)
    def locked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> None:
        with _drawing:
            draw(*args, **kwargs)

    return locked


class ClassPanel(NamedTuple):
    """Class codes, masked where there is no data."""

    title: str
    codes: np.ndarray


class ShadePanel(NamedTuple):
    """Numbers, masked or NaN where there is no data."""

    title: str
    values: np.ndarray
    limits: tuple[float, float]
    colour_map: str


class ColourPanel(NamedTuple):
    """Red, green and blue from 0 to 1, as (3, *grid), masked where there is no data."""

    title: str
    channels: np.ndarray


Panel = ClassPanel | ShadePanel | ColourPanel


class Marks(NamedTuple):
    """Points to draw on every panel."""

    #: (N, ndim) indices of the grid, which need not be whole.
    sites: np.ndarray
    codes: np.ndarray
    #: The number of each point's well, if they lie in wells.
    wells: np.ndarray | None = None
    #: The sides of a cell on the ground.
    spacing: np.ndarray | None = None
    #: The unit of z, in that of x and y.
    z_unit: float = 1.0


def fill_panels(
    spec: MapSpec,
    realisation: np.ma.MaskedArray,
    most_likely: np.ma.MaskedArray,
    probabilities: np.ndarray,
    entropy: np.ndarray,
) -> tuple[list[Panel], list[Panel]]:
    """Two maps and the entropy; and the probabilities of a few classes, the commonest first."""
    holes = np.ma.getmaskarray(most_likely)
    panels: list[Panel] = [
        ClassPanel("a realisation", realisation),
        ClassPanel("most likely class", most_likely),
        _entropy_panel(spec, entropy, holes),
    ]
    layers = [np.ma.masked_array(layer, holes) for layer in probabilities]
    commonest = np.argsort([-layer.sum() for layer in layers], kind="stable")
    return panels, [
        ShadePanel(f"P({excerpt(spec.titles()[k])})", layers[k], (0, 1), "viridis")
        for k in commonest[:_MOST_PROBABILITY_PANELS]
    ]


def draw_segmentation(
    path: Path,
    spec: MapSpec,
    image: Image,
    band_codes: Sequence[int] | None,
    labels: np.ma.MaskedArray,
    entropy: np.ndarray,
) -> None:
    """The input, its labels and their entropy. An input of classes has ``band_codes``.

    It is a stack of probabilities, or else one band with the index of each site's code.
    """
    source: Panel
    if band_codes is None:
        source = _image_panel(image)
    else:
        is_map = len(image.values) == 1
        indices = image.values.filled(0)[0] if is_map else image.values.argmax(axis=0)
        title = "input" if is_map else "likeliest class in the input"
        source = ClassPanel(title, np.ma.array(np.array(band_codes)[indices], mask=image.holes))
    panels = [source, ClassPanel("labels", labels), _entropy_panel(spec, entropy, image.holes)]
    draw_panels(path, spec, panels)


def _entropy_panel(spec: MapSpec, entropy: np.ndarray, holes: np.ndarray) -> ShadePanel:
    limits = 0, math.log2(len(spec.classes))
    return ShadePanel("entropy (bits)", np.ma.masked_array(entropy, holes), limits, "magma")


def _image_panel(image: Image) -> ShadePanel | ColourPanel:
    """In its colours, or else in grey. A few extreme pixels do not set the contrast."""
    bands = image.values
    if image.coloured and len(bands) == 3:
        darkest, brightest = np.percentile(bands.compressed(), [0, 99.9])
        channels = (bands.astype(np.float32) - darkest) / (brightest - darkest or 1)
        return ColourPanel("image", channels.clip(0, 1))
    if len(bands) == 1:
        title, shades = "image", bands[0].astype(np.float32)
    else:
        title, shades = "image, first principal component", _first_component(bands)
    darkest, brightest = np.percentile(shades.compressed(), [0.5, 99.5])
    return ShadePanel(title, shades, (darkest, brightest), "gray")


def _first_component(bands: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """Scaled as a weighted mean, so that it keeps the units of the bands."""
    incomplete = np.ma.getmaskarray(bands).any(axis=0)
    pixels = bands.data[:, ~incomplete]
    sample = pixels[:, :: pixels.shape[1] // _SITES_FOR_COMPONENT + 1]
    loadings = np.linalg.eigh(np.cov(sample)).eigenvectors[:, -1]
    weights = (loadings * np.copysign(1, loadings.sum()) / abs(loadings).sum()).astype(np.float32)
    return np.ma.masked_array(np.tensordot(weights, bands.filled(0), 1), incomplete)


@one_at_a_time
def draw_panels(
    path: Path, spec: MapSpec, panels: Sequence[Panel], overlay: Marks | np.ndarray | None = None
) -> None:
    """Draw panels of the shape of ``spec.grid``, above a legend of its classes.

    The ``overlay`` is points, or a region to outline. A volume is shown by the level and the
    section that hold the most of it.
    """
    if isinstance(overlay, Marks):
        views = views_of(spec, overlay.sites)
    else:
        views = views_of(spec, None if overlay is None else np.argwhere(overlay))
    n_columns = min(len(panels), 4 if len(panels) > 6 or len(panels) == 4 else 3)
    heights = [panel_height(view) for view in views] * math.ceil(len(panels) / n_columns)
    titles, legend_columns, legend_height = legend_layout(spec, n_columns * _PANEL_WIDTH)
    size = n_columns * (_PANEL_WIDTH + 0.4), sum(heights) + legend_height

    figure = Figure(figsize=size, layout="compressed")
    grid = figure.add_gridspec(len(heights), n_columns, height_ratios=heights)
    for number, panel in enumerate(panels):
        row, column = divmod(number, n_columns)
        for offset, view in enumerate(views):
            axes = figure.add_subplot(grid[row * len(views) + offset, column])
            draw_panel(axes, view, spec, panel, column == 0, overlay)
    draw_legend(figure, spec, titles, legend_columns)
    save_figure(figure, path)


def draw_panel(
    axes: Axes,
    view: "View",
    spec: MapSpec,
    panel: Panel,
    is_leftmost: bool,
    overlay: Marks | np.ndarray | None = None,
) -> None:
    draw_values(axes, view, spec, panel)
    if isinstance(overlay, Marks):
        _draw_marks(axes, view, spec, overlay)
    elif overlay is not None:
        _draw_outline(axes, view, overlay, "k" if isinstance(panel, ClassPanel) else "#00c8ff")
    title = ", ".join(filter(None, [panel.title, view.caption]))
    if len(title) > _LETTERS_IN_A_TITLE:  # The layout makes no room for a title's width.
        title = "\n".join([*textwrap.wrap(panel.title, _LETTERS_IN_A_TITLE), view.caption]).strip()
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set_xlim(view.across.limits)
    axes.set_ylim(view.up.limits if view.up else (0, 1))
    axes.set_xlabel(view.across.label, fontsize=8)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)
    if view.aspect and view.up and np.ptp(view.up.ends) > 2 * np.ptp(view.across.ends):
        axes.locator_params("x", nbins=1)  # A narrow panel has room for few labels.
    axes.tick_params(labelsize=7, left=bool(view.up), labelleft=bool(view.up) and is_leftmost)
    if view.up and is_leftmost:
        axes.set_ylabel(view.up.label, fontsize=8)


def save_figure(figure: Figure, path: Path) -> None:
    file_type = path.suffix[1:].lower()
    # Matplotlib would warn of each missing letter, each time that it lays out the text.
    with _drawing, atomic_path(path) as partial, silenced(UserWarning):
        # rc_context would also undo what other threads set meanwhile.
        font_type, matplotlib.rcParams["svg.fonttype"] = matplotlib.rcParams["svg.fonttype"], "none"
        try:
            # The layout may push a title over the edge, where an axes has a fixed aspect.
            figure.savefig(partial, format=file_type, dpi=150, bbox_inches="tight")
        finally:
            matplotlib.rcParams["svg.fonttype"] = font_type
    if file_type != "svg" and not _fonts_cover(figure):
        lacking = "the font lacks letters of the class names; a .svg file keeps them as text"
        warnings.warn(f"{path}: {lacking}", DataWarning, stacklevel=2)


def _fonts_cover(figure: Figure) -> bool:
    families = matplotlib.rcParams["font.family"]
    paths = [font_manager.findfont(font_manager.FontProperties(family=[name])) for name in families]
    covered = {code for path in paths for code in font_manager.get_font(path).get_charmap()}
    letters = {letter for text in figure.findobj(Text) for letter in text.get_text()}
    return set(map(ord, letters - {"\n"})) <= covered


def panel_height(view: "View") -> float:
    if view.up is None:
        return 1.6
    width, height = (abs(axis.step * axis.size) for axis in (view.across, view.up))
    ratio = min(view.aspect * height / width, 1.6) if view.aspect else 0.7
    return 0.95 + (_PANEL_WIDTH - 0.4) * ratio


def legend_layout(spec: MapSpec, width: float) -> tuple[list[str], int, float]:
    """The entries of a legend of this width, its number of columns, and its height."""
    titles = [excerpt(title) for title in spec.titles()[:_MOST_IN_LEGEND]]
    entry_width = 0.6 + 0.075 * max(map(len, titles))
    n_lines = math.ceil(len(titles) / max(1, int(width / entry_width)))
    return titles, math.ceil(len(titles) / n_lines), 0.22 * (n_lines + 1)


def draw_legend(figure: Figure, spec: MapSpec, titles: list[str], n_columns: int) -> None:
    palette = spec.palette()
    patches = [
        Patch(facecolor=palette[code], edgecolor="0.3", lw=0.4, label="?")
        for code in spec.classes[: len(titles)]
    ]
    legend = figure.legend(
        handles=patches, loc="outside lower center", ncols=n_columns, frameon=False, fontsize=9
    )
    # Set afterwards, since a label that starts with _ is dropped. $x$ is no formula.
    for text, title in zip(legend.get_texts(), titles, strict=True):
        text.set(text=title, parse_math=False)


def _class_colours(spec: MapSpec) -> dict[str, Any]:
    """Matplotlib's keywords for colouring the indices of the classes."""
    palette = spec.palette()
    colours = ListedColormap([palette[code] for code in spec.classes])
    return {"cmap": colours, "vmin": -0.5, "vmax": len(spec.classes) - 0.5}


def draw_values(
    axes: Axes, view: "View", spec: MapSpec, panel: Panel, has_bar: bool = True
) -> None:
    placing: dict[str, Any] = {
        "extent": (*view.across.ends, *(view.up.ends if view.up else (0, 1))),
        "origin": "lower",
        "interpolation": "nearest",
        "aspect": view.aspect or "auto",
    }
    if isinstance(panel, ClassPanel):
        codes = view.plane(np.ma.asarray(panel.codes))
        indices = np.ma.masked_array(
            np.searchsorted(spec.classes, codes.data), np.ma.getmask(codes)
        )
        axes.imshow(indices, **_class_colours(spec), **placing)
    elif isinstance(panel, ShadePanel):
        values, (lowest, highest) = view.plane(np.ma.asarray(panel.values)), panel.limits
        image = axes.imshow(values, panel.colour_map, vmin=lowest, vmax=highest, **placing)
        if has_bar:
            bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
            bar.ax.tick_params(labelsize=7)
    else:
        pixels = np.ma.stack([view.plane(channel) for channel in np.ma.asarray(panel.channels)], -1)
        opaque = ~np.ma.getmaskarray(pixels).any(axis=-1)
        axes.imshow(np.dstack([pixels.filled(0), opaque]), **placing)


def _draw_outline(axes: Axes, view: "View", region: np.ndarray, colour: str) -> None:
    plane = view.plane(region)
    if plane.any() and not plane.all():
        # Each site twice, so that a single row has a contour too.
        plane = plane.repeat(2, 0) if len(plane) == 1 else plane
        plane = plane.repeat(2, 1) if plane.shape[1] == 1 else plane
        extent = (*view.across.ends, *(view.up.ends if view.up else (-0.5, 1.5)))
        axes.contour(plane, [0.5], colors=colour, linewidths=0.5, origin="lower", extent=extent)


def _draw_marks(axes: Axes, view: "View", spec: MapSpec, marks: Marks) -> None:
    shown = view.shows(marks.sites)
    for axis in filter(None, (view.across, view.up)):  # Points beyond the grid are data too.
        shown &= abs(marks.sites[:, axis.axis] - (axis.size - 1) / 2) <= axis.size / 2
    sites, indices = marks.sites[shown], np.searchsorted(spec.classes, marks.codes[shown])
    across = view.across.at(sites[:, view.across.axis])
    up = view.up.at(sites[:, view.up.axis]) if view.up else np.full(len(sites), 0.5)
    area = float(np.clip(3000 / max(len(sites), 1), 1.5, 16))
    # Along a well the rims of the marks would hide their colours, so all rims go below.
    rims = np.full(len(sites), 1.9 * area)  # One size for all would snap them to pixels.
    axes.scatter(across, up, rims, "white", edgecolors="k", linewidths=area / 40)
    axes.scatter(across, up, area, indices, linewidths=0, **_class_colours(spec))


# The planes in which a map is drawn.


@dataclass(frozen=True)
class PictureAxis:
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
    across: PictureAxis
    #: ``None`` for a 1D map.
    up: PictureAxis | None
    aspect: float | None = None
    #: In a volume, the axis that the plane cuts, and the index at which it does.
    cut: PictureAxis | None = None
    index: int = 0

    @property
    def caption(self) -> str:
        return f"{self.cut.label} = {self.cut.at(self.index):.8g}" if self.cut else ""

    def plane(self, values: np.ndarray) -> np.ndarray:
        """As (up, across), in the order of the array."""
        values = values.transpose([axis.axis for axis in (self.cut, self.up, self.across) if axis])
        values = values[self.index] if self.cut else values if self.up else values[None]
        row_step, column_step = (math.ceil(side / _MOST_PIXELS) for side in values.shape)
        return values[row_step // 2 :: row_step, column_step // 2 :: column_step]

    def shows(self, sites: np.ndarray) -> np.ndarray:
        """Which of these fractional indices lie in the plane."""
        if self.cut is None:
            return np.ones(len(sites), bool)
        return np.floor(sites[:, self.cut.axis] + 0.5) == self.index


def views_of(spec: MapSpec, sites: np.ndarray | None = None) -> list[View]:
    """One view, or for a volume the level and the section through most of these sites."""
    place = spec.place.for_samples(False)
    *upright_axes, last_axis = north_up(place, spec.grid).order
    across = _picture_axis(place, last_axis, spec.grid[last_axis], vertical=False)
    upright = [_picture_axis(place, axis, spec.grid[axis], vertical=True) for axis in upright_axes]
    if not upright:
        return [View(across, None)]
    if len(upright) == 1:
        return [View(across, upright[0], _aspect(place, across, upright[0]))]
    z, y, x = *upright, across
    level = View(x, y, _aspect(place, x, y), z, _fullest_plane(z, sites)[1])
    cut, along = max((y, x), (x, y), key=lambda pair: _fullest_plane(pair[0], sites)[0])
    along = _picture_axis(place, along.axis, along.size, vertical=False)
    return [level, View(along, z, None, cut, _fullest_plane(cut, sites)[1])]


def _picture_axis(place: Georeference, axis: int, size: int, vertical: bool) -> PictureAxis:
    role = place.roles[axis]
    sign = direction(place, role)
    reverse = bool(sign < 0) if sign else vertical  # Without coordinates, row 0 is the top.
    if not place.is_regular(role) or place.is_turned():
        label = "row" if vertical and role == "y" else f"{role} (sites)"
        return PictureAxis(axis, size, label, -0.5, 1, reverse)
    edge, step, label = place.row(role)[3], place.row(role)[SPACE.index(role)], role
    coordinate = coordinate_for(place, role)
    if role == "z" and coordinate and cf.points_down(coordinate[0], coordinate[1].attrs):
        edge, step, label = -edge, -step, "depth"
        reverse = reverse == vertical  # Drawn across, it grows to the right.
    elif role != "z" and place.in_degrees:
        label = "longitude" if role == "x" else "latitude"
    return PictureAxis(axis, size, label, edge, step, reverse)


def _aspect(place: Georeference, across: PictureAxis, up: PictureAxis) -> float | None:
    """True to the ground, unless that leaves a sliver or one axis is the vertical."""
    aspect = 1.0
    if up.label == "latitude":
        aspect = 1 / max(math.cos(math.radians(sum(up.ends) / 2)), 0.1)
    ratio = aspect * abs(up.step * up.size / (across.step * across.size))
    return aspect if 0.1 < ratio < 10 and place.roles[up.axis] != "z" else None


def _fullest_plane(cut: PictureAxis, sites: np.ndarray | None) -> tuple[int, int]:
    """How many sites the fullest plane across an axis holds, and the most central such plane."""
    positions = np.zeros(0) if sites is None else sites[:, cut.axis]
    cells = np.floor(positions[(positions >= -0.5) & (positions < cut.size - 0.5)] + 0.5).astype(
        int
    )
    counts = np.bincount(cells, minlength=cut.size)
    fullest = np.flatnonzero(counts == counts.max())
    return int(counts.max()), int(fullest[np.argmin(abs(fullest - cut.size // 2))])
