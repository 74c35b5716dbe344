"""The picture of a fit: the map beside a look-alike, and their statistics."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from gumfield.io.class_map import ClassMap, spec_like
from gumfield.io.raster import MapSpec
from gumfield.plots import charts
from gumfield.plots import maps as panels
from gumfield.plots.maps import views_of
from gumfield.tasks.likeness import share_notice, texture_of

if TYPE_CHECKING:
    from gumfield.tasks.reports import FitSummary

# Of a larger map, only a window of this many sites is imitated.
_MOST_SITES = 2**21
_WIDTH = 10


def side_by_side(
    found: ClassMap, model: Any, seed: int, exact_proportions: bool
) -> tuple[MapSpec, panels.Classes, panels.Classes]:
    """The fullest of the maps, or a window of it, and a look-alike with the same holes."""
    codes, place, classes = found.codes, found.place.for_samples(False), found.classes
    title = "the map"
    if found.batch:
        index = int(np.argmax([each.count() for each in codes]))
        codes, title = codes[index], f"map {index + 1} of {len(codes)}"
    if codes.size > _MOST_SITES:
        window = _window(~np.ma.getmaskarray(codes))
        codes, place, title = codes[window], place.cut(window, codes.shape), f"a part of {title}"
    holes = np.ma.getmaskarray(codes)
    exact = {"exact_proportions": True, "within": ~holes} if exact_proportions else {}
    drawn = np.ma.masked_array(classes[np.asarray(model.sample(seed, codes.shape, **exact))], holes)
    if notice := share_notice(
        drawn.compressed()[None], classes.tolist(), np.array(model.proportions), None
    ):
        warnings.warn(notice, stacklevel=2)
    layout = spec_like(found, classes.tolist(), codes.shape, place)
    return layout, panels.Classes(title, codes), panels.Classes(f"a look-alike, seed {seed}", drawn)


def draw_fit(path: Path, summary: "FitSummary", layout: MapSpec, *maps: panels.Classes) -> None:
    views, heights = views_of(layout, None), []
    for view in views:
        ratio = view.up.size / view.across.size * (view.aspect or 1) if view.up else 0.1
        heights.append(0.7 + 0.45 * _WIDTH * min(max(ratio, 0.15), 1))
    parts = [sum(heights), charts.charts_height(summary)]
    figure = Figure(figsize=(_WIDTH, sum(parts)), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=parts).flat
    grid = top.subplots(len(views), 2, squeeze=False, height_ratios=heights)
    for row, view in zip(grid, views, strict=True):
        for column, (axes, panel) in enumerate(zip(row, maps, strict=True)):
            panels.draw_panel(axes, view, layout, panel, first=not column)
    own, other = (texture_of(each.codes, layout.classes, len(layout.grid)) for each in maps)
    charts.draw_charts(bottom, summary, own, other)
    charts.save(figure, path)


def _window(valid: np.ndarray) -> tuple[slice, ...]:
    """Round the median site with data, along one axis after another."""
    sides, window = list(valid.shape), list[slice]()
    while math.prod(sides) > _MOST_SITES:
        longest = int(np.argmax(sides))
        sides[longest] = sides[longest] * 9 // 10
    for axis, side in enumerate(sides):
        others = tuple(each for each in range(valid.ndim) if each != axis)
        counts = np.cumsum(valid[tuple(window)].sum(axis=others))
        middle = int(np.searchsorted(counts, counts[-1] / 2))
        start = min(max(middle - side // 2, 0), len(counts) - side)
        window.append(slice(start, start + side))
    return tuple(window)
