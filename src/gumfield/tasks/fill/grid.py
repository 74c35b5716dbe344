"""The cells that points fill, and where the points lie among them.

A table's coordinates are projected to those of the output. The cells are laid round them or taken
from a raster. Then both go into the model's frame: (z, y, x) with the top and north first, in one
unit of length.
"""

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj

from gumfield._support import checks
from gumfield._support.points import name_rows
from gumfield.errors import DataWarning, MapError
from gumfield.io.formats.cf_metadata import NOMINAL_UNIT
from gumfield.io.georeference import SPACE, Coordinate, Georeference, centres, north_up
from gumfield.io.point_table import ROLES, PointTable
from gumfield.io.raster import MAX_SITES
from gumfield.io.read import MapSource, as_class_map, read_values
from gumfield.messages import excerpt, keyword
from gumfield.tasks.arguments import PerAxis, in_axis_order, refuse

#: An EPSG code, WKT, or whatever else ``pyproj.CRS.from_user_input`` takes.
AnyCRS = str | int | pyproj.CRS
#: The x, y and z of the points, as far as they have them, with z pointing up.
Positions = Mapping[str, np.ndarray]

#: In cells. A point this near an edge is on it: far above rounding, far below a survey's error.
_EDGE_TOLERANCE = 1e-6
#: The cosine of the angle between two axes that still count as square: 0.6° off.
_MOST_SHEAR = 0.01
#: A degree of longitude may vary in length by this factor over the points. Set by judgement:
#: patches then have the wrong width by about a tenth at either end.
_TOLERATED_DISTORTION = 1.25
_EARTH_RADIUS = 6_371_009  # The mean one, in metres.


@dataclass(frozen=True, eq=False)
class Grid:
    place: Georeference
    #: The sites outside the area.
    holes: np.ndarray
    #: The legend of the raster that it was taken from.
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)

    @property
    def steps(self) -> np.ndarray:
        """Rows are coordinates and columns are array axes, both in the order of the axes."""
        return self.place.grid_affine[:, :-1]


class Placement(NamedTuple):
    """Points in the model's frame, and their grid if they have one. Its first site is at 0."""

    points: np.ndarray
    axes: tuple[str, ...]
    unit: str
    grid: Grid | None
    spacing: np.ndarray | None


def read_area(source: MapSource, **raster_options: Any) -> Grid:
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
    area: Grid | None,
    cell_size: PerAxis | None = None,
    bounds: Sequence[float] | None = None,
    crs: AnyCRS | None = None,
) -> Placement:
    """Place the points on the cells of ``area``, on new ones of ``cell_size``, or on none."""
    if area is not None:
        _check_area(area, sorted({ROLES[axis] for axis in table.axes}))
    if cell_size is None:
        refuse(f"needs {keyword('cell_size')}", bounds=bounds)
    positions, output_crs = _projected(table, crs, area)
    scales, unit = _unit_lengths(positions, output_crs)
    axes, has_depth = tuple(sorted(positions, reverse=True)), "depth" in table.axes
    wkt = output_crs.to_wkt() if output_crs else None

    if area is not None:
        grid = replace(area, place=replace(area.place, crs=area.place.crs or wkt))
        if area.holes.ndim == len(axes):
            refuse(
                f"cannot go with {keyword('grid')}, which has its own cells", cell_size=cell_size
            )
        else:
            grid = _layers_under(grid, positions["z"], cell_size, bounds, has_depth)
    elif cell_size is not None:
        grid = _cells_round(positions, cell_size, bounds, wkt, has_depth)
    else:
        # As on a grid, the rows run south, so that an angle turns the same way.
        columns = [positions[axis] * scales[axis] * (1 if axis == "x" else -1) for axis in axes]
        return Placement(np.column_stack(columns), axes, unit, None, None)

    grid, sites = _turned_north_up(grid, _sites_on(grid, positions, table.rows))
    spacing = _spacing(grid, [scales[axis] for axis in axes])
    return Placement(sites * spacing, axes, unit, grid, spacing)


def _check_area(area: Grid, point_axes: list[str]) -> None:
    area_axes = sorted(area.place.space)
    lies_above = len(point_axes) == 3 and area_axes == ["x", "y"]
    if area_axes != point_axes and not lies_above:
        raise MapError(
            f"{keyword('grid')} has the axes {', '.join(area_axes)}, but the points have "
            f"{', '.join(point_axes)}; name the right columns with {keyword('coordinates')}"
        )
    if not all(map(area.place.is_regular, area_axes)):
        raise MapError(
            f"{keyword('grid')} has no evenly spaced coordinates, so the points have no place on "
            f"it; pass {keyword('cell_size')} and {keyword('bounds')} instead"
        )


# From the coordinates in a table to those of the output, and to lengths on the ground.


def _projected(
    table: PointTable, crs: AnyCRS | None, area: Grid | None
) -> tuple[Positions, pyproj.CRS | None]:
    """The points in the CRS of the output, and that CRS."""
    positions = {
        ROLES[axis]: -values if axis == "depth" else values
        for axis, values in zip(table.axes, table.points.T, strict=True)
    }
    stated_crs, area_crs = _parsed_crs(crs), _parsed_crs(area.place.crs if area else None)
    if not {"x", "y"} <= positions.keys():
        refuse("needs points with both x and y", crs=crs)
        return positions, None
    source = stated_crs or area_crs
    if "longitude" in table.axes and not (source and source.is_geographic):
        source = pyproj.CRS.from_epsg(4326)
    target = area_crs or stated_crs or source
    x, y = positions["x"], positions["y"]
    if source and source.is_geographic and (wrong := (abs(x) > 360) | (abs(y) > 90)).any():
        raise MapError(
            f"{' and '.join(map(excerpt, table.columns[:2]))} are taken as longitude and latitude, "
            f"but are out of range in {name_rows(table.rows[wrong])}; they may be swapped, or need "
            f"another heading or {keyword('crs')}"
        )
    if source and target and source != target:
        x, y = pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)
        if (lost := ~np.isfinite(x + y)).any():
            raise MapError(f"{target.name} has no place for {name_rows(table.rows[lost])}")
    if target and target.is_geographic:
        x = _unwrapped(x, area)
    return positions | {"x": x, "y": y}, target


def _parsed_crs(crs: AnyCRS | None) -> pyproj.CRS | None:
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise MapError(
            f"{keyword('crs')} needs a code such as EPSG:32632, not {excerpt(str(crs))!r}"
        ) from None


def _unwrapped(longitudes: np.ndarray, area: Grid | None) -> np.ndarray:
    """In the turn of the globe that the area covers, or in which the points lie closest."""
    if area is not None:
        sides = dict(zip(area.place.space, area.holes.shape, strict=True))
        middle = area.place.row("x") @ [sides["x"] / 2, sides["y"] / 2, 0, 1]
        return longitudes - 360 * np.round((longitudes - middle) / 360)
    turns = (longitudes, longitudes % 360, longitudes - 360 * (longitudes > 180))
    return min(turns, key=lambda turn: np.ptp(turn).round(6))


def _unit_lengths(positions: Positions, crs: pyproj.CRS | None) -> tuple[dict[str, float], str]:
    """The length of one unit of each coordinate, and what that length is measured in."""
    scales = dict.fromkeys(positions, 1.0)
    if crs is None or not crs.is_geographic:
        return scales, crs.axis_info[0].unit_name if crs else "unit of the coordinates"
    south, north = positions["y"].min(), positions["y"].max()
    widths = np.cos(np.radians([south, north, np.clip(0, south, north)]))
    if widths.max() > _TOLERATED_DISTORTION * widths.min():
        warnings.warn(
            f"the points reach from latitude {south:.3g} to {north:.3g}, but a degree of longitude "
            f"is taken to be as long everywhere; a projected {keyword('crs')} or "
            f"{keyword('grid')} is truer",
            DataWarning,
            stacklevel=2,
        )
    # In metres, as a depth beside them would be.
    degree = math.radians(_EARTH_RADIUS)
    return scales | {"x": degree * math.cos(math.radians(south + north) / 2), "y": degree}, "metre"


# New cells.


def _cells_round(
    positions: Positions,
    cell_size: PerAxis,
    bounds: Sequence[float] | None,
    crs: str | None,
    has_depth: bool,
) -> Grid:
    """Cells of this size, which cover the ``bounds`` or else the points."""
    axes = sorted(positions)
    sizes, limits = _cell_sizes(cell_size, axes), _limits(bounds, axes, has_depth)
    affine, sides = np.full((3, 4), np.nan), []
    for axis, size in zip(axes, sizes, strict=True):
        low, high = limits[axis] if limits else _edges(positions[axis], size)
        sides.append(max(math.ceil((high - low) / size - _EDGE_TOLERANCE), 1))
        # North and the top come first.
        start, step = (low, size) if axis == "x" else (high, -size)
        affine[SPACE.index(axis)] = [*(step if other == axis else 0 for other in SPACE), start]
    shape, dims = _checked_shape(sides[::-1]), tuple(axes[::-1])
    if max(shape) < 3 and bounds is None and "x" in axes:
        spans = _spans(axes, np.column_stack([positions[axis] for axis in axes]))
        raise MapError(
            f"{keyword('cell_size')} is in the units of the points, and they only span {spans}"
        )
    place = Georeference(dims, dims, affine + 0.0, crs)  # Adding 0 turns −0 into 0.
    if has_depth:
        depths = -centres(place.row("z"), ["z"], shape[:1])
        coordinate = Coordinate(("depth",), depths, {"positive": "down", **NOMINAL_UNIT})
        place = replace(place, dims=("depth", *dims[1:]), coordinates={"depth": coordinate})
    return Grid(place, np.broadcast_to(False, shape))


def _layers_under(
    area: Grid,
    heights: np.ndarray,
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
    column, surface = _cells_round({"z": heights}, thickness, bounds, None, has_depth), area.place
    affine = surface.affine.copy()
    affine[:2, 2], affine[2] = 0, column.place.row("z")
    # A scalar coordinate, such as a height, and a NIfTI header describe only the surface.
    horizontal = {name: values for name, values in surface.coordinates.items() if values.dims}
    place = replace(
        surface,
        dims=column.place.dims + surface.dims,
        roles=("z", *surface.roles),
        affine=affine,
        coordinates={**column.place.coordinates, **horizontal},
        native={name: header for name, header in surface.native.items() if name != "nifti"},
    )
    shape = _checked_shape([*column.holes.shape, *area.holes.shape])
    return replace(area, place=place, holes=np.broadcast_to(area.holes, shape))


def _cell_sizes(cell_size: PerAxis, axes: Sequence[str]) -> list[float]:
    listed = np.ravel(in_axis_order("cell_size", cell_size, axes)).tolist()
    sizes = [checks.positive(keyword("cell_size"), size) for size in listed]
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


def _edges(values: np.ndarray, size: float) -> tuple[float, float]:
    """At multiples of the size, shifted by a half, a quarter, … so that no point lies on an edge.

    Programs disagree on which cell such a point is in.
    """
    for shift in (0, *0.5 ** np.arange(1, 12)):
        cells = values / size - shift
        if abs(cells - np.rint(cells)).min() > 10 * _EDGE_TOLERANCE:
            break
    first, last = np.floor(cells.min()) + shift, np.floor(cells.max()) + 1 + shift
    # Fifteen digits drop the rounding of the product, as in 0.30000000000000004.
    return float(f"{first * size:.15g}"), float(f"{last * size:.15g}")


def _checked_shape(sides: Sequence[int]) -> tuple[int, ...]:
    if math.prod(sides) > MAX_SITES:
        raise MapError(
            f"the grid would have {' x '.join(f'{side:,}' for side in sides)} sites, and the limit "
            f"is {MAX_SITES:,}; choose a larger {keyword('cell_size')}, or look for a stray point"
        )
    return tuple(sides)


# Points on the cells.


def _sites_on(grid: Grid, positions: Positions, rows: np.ndarray) -> np.ndarray:
    """The indices of the points, which need not be whole."""
    axes, shape = grid.place.space, np.array(grid.holes.shape)
    corner = grid.place.grid_affine[:, -1]
    points = np.column_stack([positions[axis] for axis in axes])
    offsets = np.linalg.solve(grid.steps, (points - corner).T).T  # In cells, from that corner.
    outside = ~(abs(offsets - shape / 2) <= shape / 2 + _EDGE_TOLERANCE).all(axis=1)
    if outside.any():
        middle, reach = corner + grid.steps @ shape / 2, abs(grid.steps) @ shape / 2
        remedy = "remove them or widen it"
        if outside.all():
            remedy = f"check {keyword('crs')} and {keyword('coordinates')}"
        raise MapError(
            f"the grid does not reach the points in {name_rows(rows[outside])}: it spans "
            f"{_spans(axes, np.array([middle - reach, middle + reach]))}, and the points "
            f"{_spans(axes, points)}; {remedy}"
        )
    # A point on an edge goes just inside the later cell, whatever the rounding.
    cells = np.clip(np.floor(offsets + _EDGE_TOLERANCE), 0, shape - 1)
    return np.clip(offsets, cells + _EDGE_TOLERANCE, cells + 1 - _EDGE_TOLERANCE) - 0.5


def _turned_north_up(grid: Grid, sites: np.ndarray) -> tuple[Grid, np.ndarray]:
    """The same cells and points, as (z, y, x) with north in the first row."""
    if grid.place.space == ("z",):  # A log keeps its top first.
        return grid, sites
    turn = north_up(grid.place, grid.holes.shape)
    sites, holes = sites[:, turn.order], turn.apply(grid.holes)
    for axis, flip in enumerate(turn.flips):
        if flip.step == -1:
            sites[:, axis] = holes.shape[axis] - 1 - sites[:, axis]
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


def _spans(axes: Iterable[str], points: np.ndarray) -> str:
    spans = sorted(zip(axes, points.min(axis=0), points.max(axis=0), strict=True))
    return ", ".join(f"{axis} {low:.9g} to {high:.9g}" for axis, low, high in spans)
