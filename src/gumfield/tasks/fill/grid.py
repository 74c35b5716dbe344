"""The cells that points fill, and where the points lie among them.

The cells are laid round the points or taken from a raster. Then both go into the model's frame:
(z, y, x) with the top and north first, in one unit of length.
"""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gumfield._support import checks
from gumfield._support.points import name_rows
from gumfield.errors import DataWarning, MapError
from gumfield.io.formats.cf_metadata import NOMINAL_UNIT
from gumfield.io.georeference import SPACE, Coordinate, Georeference, centres, north_up
from gumfield.io.point_table import PointTable
from gumfield.io.raster import MAX_SITES
from gumfield.io.read import MapSource, as_class_map, read_values
from gumfield.io.tables import logs
from gumfield.io.tables.cells import LARGEST_COORDINATE
from gumfield.io.tables.headings import ROLES
from gumfield.messages import keyword
from gumfield.tasks.arguments import PerAxis, in_axis_order, refuse
from gumfield.tasks.fill.projection import Positions, Projection
from gumfield.tasks.fill.terrain import Terrain, cell_centres

#: The most cells that the wells of a table may pass through. Their indices then take a gigabyte.
MAX_LOGGED_CELLS = 5_000_000

#: In cells. A point this near an edge is on it: far above rounding, far below a survey's error.
_EDGE_TOLERANCE = 1e-6
#: Further from the origin, in cells, a coordinate's rounding is a good part of a cell.
_MOST_CELLS_FROM_ZERO = 1e14
#: The cosine of the angle between two axes that still count as square: 0.6° off.
_MOST_SHEAR = 0.01


@dataclass(frozen=True, eq=False)
class Grid:
    place: Georeference
    #: The sites outside the area, or in the air.
    holes: np.ndarray
    #: The legend of the raster that it was taken from.
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)
    #: Whether an area or the ground made holes. Those of a raster are filled and then emptied,
    #: since leaving them out could change the field of a seed.
    is_clipped: bool = False

    @property
    def steps(self) -> np.ndarray:
        """Rows are coordinates and columns are array axes, both in the order of the axes."""
        return self.place.grid_affine[:, :-1]


class LoggedCells(NamedTuple):
    """The cells whose centres lie in an interval of a log, also beyond the grid's edges."""

    #: As indices of the grid. Only those along the well are whole.
    sites: np.ndarray
    #: The index of each one's interval.
    intervals: np.ndarray


class Placement(NamedTuple):
    """Points in the model's frame, and their grid if they have one. Its first site is at 0."""

    points: np.ndarray
    axes: tuple[str, ...]
    unit: str
    #: From a point of that frame, followed by 1, to its position along the same axes.
    to_positions: np.ndarray
    grid: Grid | None = None
    spacing: np.ndarray | None = None
    logged: LoggedCells | None = None


def read_grid(source: MapSource, **raster_options: Any) -> Grid:
    """The cells of any raster, such as one of heights. Of a stack, those that some layer covers."""
    if isinstance(source, str | os.PathLike):
        values, place, raster = read_values(Path(source), **raster_options)
        names, colours = raster.names, raster.colours
    else:
        area = as_class_map(source)
        values, place, names, colours = area.codes, area.place, area.names, area.colours
    holes = np.ma.getmaskarray(values) | np.isnan(values.data)
    if place.batch:
        holes, place = holes.all(axis=0), place.for_samples(False)
    if holes.all():
        raise MapError(f"{keyword('grid')} has no site with data")
    return Grid(place, holes, names, colours)


def place_points(
    table: PointTable,
    projection: Projection,
    template: Grid | None,
    terrain: Terrain,
    cell_size: PerAxis | None = None,
    bounds: Sequence[float] | None = None,
) -> Placement:
    """Place the points on the cells of ``template``, on new ones of ``cell_size``, or on none."""
    if cell_size is None:
        refuse(f"needs {keyword('cell_size')}", bounds=bounds)
    positions = projection(table.points, table.axes, table.rows)
    scales, unit = projection.unit_lengths(positions)
    axes = tuple(sorted(positions, reverse=True))
    if template is None and cell_size is None:
        refuse(f"needs {keyword('cell_size')} or {keyword('grid')}", area=terrain.area)
        # As on a grid, the rows run south, so that an angle turns the same way.
        factors = np.array([scales[axis] * (1 if axis == "x" else -1) for axis in axes])
        points = np.column_stack([positions[axis] for axis in axes]) * factors
        return Placement(points, axes, unit, np.diag([*1 / factors, 1])[:-1])

    outline = _Outline(positions, terrain.area_reach(projection.target))
    if intervals := table.intervals:
        tops, bases = (projection(end, table.axes, intervals.rows) for end in intervals[:2])
        ends = {axis: np.append(tops[axis], bases[axis]) for axis in axes}
        collars = -logs.lowest(intervals.wells, -tops["z"])
        outline = _Outline(ends | {"z": collars}, {**outline.reach, "z": ends["z"]}, logged=True)

    def cells(outline: _Outline) -> Grid:
        return _cells(template, outline, cell_size, bounds, projection.wkt, "depth" in table.axes)

    grid = cells(outline)
    outside, ground = terrain.over(grid.place, grid.holes, projection.target)
    if ground is not None:
        if cell_size is not None:  # The layers reach up to the highest ground.
            heights = np.append(outline.reach.get("z", ()), np.nanmax(ground))
            grid = cells(outline._replace(reach={**outline.reach, "z": heights}))
        outside = outside | ~(cell_centres(grid.place, grid.holes.shape, "z") <= ground)
    if outside.any():
        grid = replace(grid, holes=grid.holes | outside, is_clipped=True)
        if grid.holes.all():
            raise MapError(
                f"no cell lies within {keyword('area')} and below {keyword('ground')}; check "
                f"{keyword('cell_size')} and {keyword('bounds')}"
            )

    offsets = _offsets(grid, positions)
    _check_near(grid, offsets, positions)
    sites = [_sites_of_points(grid, offsets)]
    if intervals:
        logged = _logged_cells(grid, _offsets(grid, tops), _offsets(grid, bases), intervals.rows)
        sites.append(logged.sites)
    grid, sites = _turned_north_up(grid, sites)
    spacing = _spacing(grid, [scales[axis] for axis in axes])
    first_centre = grid.place.grid_affine @ [*[0.5] * len(axes), 1]
    to_positions = np.column_stack([grid.steps / spacing, first_centre])
    placement = Placement(sites[0] * spacing, axes, unit, to_positions, grid, spacing)
    return placement._replace(logged=logged._replace(sites=sites[1])) if intervals else placement


def check_template(template: Grid, table: PointTable) -> None:
    grid_axes, point_axes = sorted(template.place.space), sorted(map(ROLES.__getitem__, table.axes))
    lies_above = len(point_axes) == 3 and grid_axes == ["x", "y"]
    if grid_axes != point_axes and not lies_above:
        raise MapError(
            f"{keyword('grid')} has the axes {', '.join(grid_axes)}, but the points have "
            f"{', '.join(point_axes)}; name the right columns with {keyword('coordinates')}"
        )
    if not all(map(template.place.is_regular, grid_axes)):
        raise MapError(
            f"{keyword('grid')} has no evenly spaced coordinates, so the points have no place on "
            f"it; pass {keyword('cell_size')} and {keyword('bounds')} instead"
        )


# New cells.


class _Outline(NamedTuple):
    """What new cells are laid round."""

    #: The points; or of logs the ends of the intervals, and for z the top of each well.
    positions: Positions
    #: Values between which every centre of a cell is wanted. Along x and y, no others are.
    reach: Positions
    logged: bool = False

    def edges(self, axis: str, size: float) -> tuple[float, float]:
        """At multiples of the size, shifted by a half, a quarter, … so that no point is on an edge.

        Programs disagree on which cell such a point is in. No log starts at a cell's centre.
        """
        values = self.positions[axis] - size / 2 * (self.logged and axis == "z")
        for shift in (0, *0.5 ** np.arange(1, 12)):
            cells = values / size - shift
            if abs(cells - np.rint(cells)).min() > 10 * _EDGE_TOLERANCE:
                break
        if axis in self.reach:
            low, high = self.reach[axis].min() / size - shift, self.reach[axis].max() / size - shift
            inner = [min(low + 0.5 + _EDGE_TOLERANCE, high), max(high - 0.5, low)]
            cells = np.append(cells if axis == "z" else (), inner)
        first, last = np.floor(cells.min()) + shift, np.floor(cells.max()) + 1 + shift
        # Fifteen digits drop the rounding of the product, as in 0.30000000000000004.
        return float(f"{first * size:.15g}"), float(f"{last * size:.15g}")


def _cells(
    template: Grid | None,
    outline: _Outline,
    cell_size: PerAxis | None,
    bounds: Sequence[float] | None,
    crs: str | None,
    has_depth: bool,
) -> Grid:
    if template is None:
        assert cell_size is not None
        return _cells_round(outline, cell_size, bounds, crs, has_depth)
    grid = replace(template, place=replace(template.place, crs=template.place.crs or crs))
    if template.holes.ndim < len(outline.positions):
        return _layers_under(grid, outline, cell_size, bounds, has_depth)
    refuse(f"cannot go with {keyword('grid')}, which has its own cells", cell_size=cell_size)
    return grid


def _cells_round(
    outline: _Outline,
    cell_size: PerAxis,
    bounds: Sequence[float] | None,
    crs: str | None,
    has_depth: bool,
) -> Grid:
    """Cells of this size, which cover the ``bounds`` or else the points."""
    positions, axes = outline.positions, sorted(outline.positions)
    sizes, limits = _cell_sizes(cell_size, axes), _limits(bounds, axes, has_depth)
    affine, sides = np.full((3, 4), np.nan), []
    for axis, size in zip(axes, sizes, strict=True):
        ends = limits.get(axis) or (positions[axis].min(), positions[axis].max())
        if float(max(map(abs, ends))) > size * _MOST_CELLS_FROM_ZERO:
            raise MapError(
                f"cells of {size:.3g} are lost in the rounding of {axis}, which reaches "
                f"{max(ends, key=abs):.3g}; choose a larger {keyword('cell_size')}"
            )
        low, high = limits[axis] if limits else outline.edges(axis, size)
        sides.append(max(math.ceil((high - low) / size - _EDGE_TOLERANCE), 1))
        # North and the top come first.
        start, step = (low, size) if axis == "x" else (high, -size)
        affine[SPACE.index(axis)] = [*(step if other == axis else 0 for other in SPACE), start]
    shape, dims = _checked_shape(sides[::-1]), tuple(axes[::-1])
    place = Georeference(dims, dims, affine + 0.0, crs)  # Adding 0 turns −0 into 0.
    # A size in metres for points in degrees is the usual cause.
    too_few = max(sides[:2] if place.in_degrees and sizes[0] >= 1 else sides) < 3
    if too_few and bounds is None and "x" in axes:
        remedy = f"; for cells in metres, pass a projected {keyword('crs')}" * place.in_degrees
        raise MapError(
            f"{keyword('cell_size')} is in the units of the points, and they only span "
            f"{_spans(positions)}{remedy}"
        )
    if has_depth:
        depths = -centres(place.row("z"), ["z"], shape[:1])
        coordinate = Coordinate(("depth",), depths, {"positive": "down", **NOMINAL_UNIT})
        place = replace(place, dims=("depth", *dims[1:]), coordinates={"depth": coordinate})
    return Grid(place, np.broadcast_to(False, shape))


def _layers_under(
    area: Grid,
    outline: _Outline,
    thickness: PerAxis | None,
    bounds: Sequence[float] | None,
    has_depth: bool,
) -> Grid:
    """A volume under a 2D map."""
    if thickness is None or np.asarray(thickness).size != 1:
        raise MapError(
            f"{keyword('grid')} is 2D and the points are 3D; give the layers' height as "
            f"{keyword('cell_size')}"
        )
    heights = outline._replace(positions={"z": outline.positions["z"]})
    column, surface = _cells_round(heights, thickness, bounds, None, has_depth), area.place
    affine = surface.affine.copy()
    affine[:2, 2], affine[2] = 0, column.place.row("z")
    # A scalar coordinate, such as a height, and a file's header describe only the surface.
    horizontal = {name: values for name, values in surface.coordinates.items() if values.dims}
    place = replace(
        surface,
        dims=column.place.dims + surface.dims,
        roles=("z", *surface.roles),
        affine=affine,
        coordinates={**column.place.coordinates, **horizontal},
        native={k: v for k, v in surface.native.items() if k not in ("nifti", "tiff", "voxels")},
    )
    shape = _checked_shape([*column.holes.shape, *area.holes.shape])
    return replace(area, place=place, holes=np.broadcast_to(area.holes, shape))


def _cell_sizes(cell_size: PerAxis, axes: Sequence[str]) -> list[float]:
    listed = np.ravel(in_axis_order("cell_size", cell_size, axes)).tolist()
    sizes = [checks.positive(keyword("cell_size"), size) for size in listed]
    if max(sizes, default=0) > LARGEST_COORDINATE:
        raise MapError(f"{keyword('cell_size')} must be below {LARGEST_COORDINATE:g}")
    if len(sizes) == 2 and len(axes) == 3:  # Horizontal and vertical.
        return [sizes[0], *sizes]
    if len(sizes) not in (1, len(axes)):
        raise MapError(
            f"{keyword('cell_size')} needs one size, or one for each of {', '.join(axes)}"
        )
    return sizes * (len(axes) // len(sizes))


def _limits(
    bounds: Sequence[float] | None, axes: Sequence[str], has_depth: bool
) -> dict[str, tuple[float, float]]:
    if bounds is None:
        return {}
    values = np.ravel(checks.finite_array(keyword("bounds"), bounds))
    lows, highs = values[: len(axes)], values[len(axes) :]
    if len(values) != 2 * len(axes) or (highs <= lows).any():
        order = ",".join(f"{axis}{end}" for end in ("min", "max") for axis in axes)
        raise MapError(f"{keyword('bounds')} needs {order}, each minimum below its maximum")
    limits = dict(zip(axes, zip(lows.tolist(), highs.tolist(), strict=True), strict=True))
    if has_depth:
        limits["z"] = -limits["z"][1], -limits["z"][0]
    return limits


def _checked_shape(sides: Sequence[int]) -> tuple[int, ...]:
    if math.prod(sides) > MAX_SITES:
        raise MapError(
            f"the grid would have {' x '.join(f'{side:,}' for side in sides)} sites, and the limit "
            f"is {MAX_SITES:,}; choose a larger {keyword('cell_size')}, or look for a stray point"
        )
    return tuple(sides)


# Points on the cells.


def _offsets(grid: Grid, positions: Positions) -> np.ndarray:
    """In cells, from the grid's first corner."""
    points = np.column_stack([positions[axis] for axis in grid.place.space])
    return np.linalg.solve(grid.steps, (points - grid.place.grid_affine[:, -1]).T).T


def _check_near(grid: Grid, offsets: np.ndarray, positions: Positions) -> None:
    """Points outside the grid are data too, but if all are, their coordinates may be misread."""
    shape = np.array(grid.holes.shape)
    beyond = abs(offsets - shape / 2) - shape / 2
    if (beyond <= _EDGE_TOLERANCE).all(axis=1).any():
        return
    middle, reach = grid.place.grid_affine @ [*shape / 2, 1], abs(grid.steps) @ shape / 2
    box = dict(
        zip(grid.place.space, np.column_stack([middle - reach, middle + reach]), strict=True)
    )
    fault = f"no point lies in the grid: it spans {_spans(box)}, and the points {_spans(positions)}"
    # Near is within the size of the grid, or of the survey.
    if not (beyond <= np.maximum(shape, np.ptp(offsets, axis=0))).all(axis=1).any():
        raise MapError(f"{fault}; check {keyword('crs')} and {keyword('coordinates')}")
    warnings.warn(fault, DataWarning, stacklevel=2)


def _sites_of_points(grid: Grid, offsets: np.ndarray) -> np.ndarray:
    """Their indices, which need not be whole."""
    # A point on an edge goes just inside the later cell, whatever the rounding; or else the last.
    shape, cells = np.array(grid.holes.shape), np.floor(offsets + _EDGE_TOLERANCE)
    cells = np.where(abs(offsets - shape) <= _EDGE_TOLERANCE, shape - 1, cells)
    return np.clip(offsets, cells + _EDGE_TOLERANCE, cells + 1 - _EDGE_TOLERANCE) - 0.5


def _logged_cells(grid: Grid, tops: np.ndarray, bases: np.ndarray, rows: np.ndarray) -> LoggedCells:
    """An interval is followed along the axis on which it passes the most cells."""
    main = abs(bases - tops).argmax(axis=1)[:, None]
    starts, stops = (np.take_along_axis(end, main, 1)[:, 0] - 0.5 for end in (tops, bases))
    if (count := abs(stops - starts).sum()) > MAX_LOGGED_CELLS:
        raise MapError(
            f"the wells pass through {count:,.0f} cells, and the limit is {MAX_LOGGED_CELLS:,}; "
            f"choose a larger {keyword('cell_size')}"
        )
    index, share = logs.crossings(starts, stops)
    if not len(index):
        raise MapError(f"no interval holds the centre of a cell; lower {keyword('cell_size')}")
    sites = _sites_of_points(grid, tops[index] + share[:, None] * (bases - tops)[index])
    if len(thin := np.setdiff1d(rows, rows[index])):
        warnings.warn(
            f"the grid cannot show {name_rows(thin)}: such an interval holds no cell's centre. "
            "Thinner cells would show it",
            DataWarning,
            stacklevel=2,
        )
    return LoggedCells(sites, index)


def _turned_north_up(grid: Grid, sites: list[np.ndarray]) -> tuple[Grid, list[np.ndarray]]:
    """The same cells and points, as (z, y, x) with north in the first row."""
    if grid.place.space == ("z",):  # A log keeps its top first.
        return grid, sites
    turn = north_up(grid.place, grid.holes.shape)
    holes, flipped = turn.apply(grid.holes), [flip.step == -1 for flip in turn.flips] or False
    last, sites = np.array(holes.shape) - 1, [points[:, turn.order] for points in sites]
    sites = [np.where(flipped, last - points, points) for points in sites]
    return replace(grid, place=turn.place, holes=holes), sites


def _spacing(grid: Grid, scales: list[float]) -> np.ndarray:
    """The length of a step along each axis. A grid may be rotated, but not sheared."""
    steps = np.array(scales)[:, None] * grid.steps
    spacing = np.linalg.norm(steps, axis=0)
    directions = steps / spacing
    if abs(directions.T @ directions - np.eye(len(steps))).max() > _MOST_SHEAR:
        raise MapError(
            f"the axes of {keyword('grid')} are not at right angles on the ground; resample it"
        )
    return spacing


def _spans(positions: Positions) -> str:
    spans = sorted((axis, values.min(), values.max()) for axis, values in positions.items())
    return ", ".join(f"{axis} {low:.9g} to {high:.9g}" for axis, low, high in spans)
