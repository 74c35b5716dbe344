"""From the coordinates in a table to those of the grid, and to lengths on the ground."""

import math
import warnings
from typing import Any

import numpy as np
import pyproj

from gumfield._support.points import name_rows
from gumfield.errors import MapError
from gumfield.io.point_table import ROLES, PointTable
from gumfield.messages import excerpt
from gumfield.tasks.fill.grids import Grid

_MOST_DISTORTION = 1.25


def on_ground(
    table: PointTable, crs: Any, grid: Grid | None
) -> tuple[dict[str, np.ndarray], pyproj.CRS | None]:
    """x, y and a z that points up, in the CRS of the output; and that CRS."""
    ground = {
        ROLES[axis]: -values if axis == "depth" else values
        for axis, values in zip(table.axes, table.points.T, strict=True)
    }
    stated, of_grid = _parsed(crs), _parsed(grid and grid.place.crs)
    if not {"x", "y"} <= ground.keys():
        if stated:
            raise MapError("--crs needs points with both x and y")
        return ground, None
    source = stated or of_grid
    if "longitude" in table.axes and not (source and source.is_geographic):
        source = pyproj.CRS.from_epsg(4326)
    target = of_grid or stated or source
    if source and source.is_geographic:
        _check_degrees(table, ground)
    if source and target and source != target:
        moved = pyproj.Transformer.from_crs(source, target, always_xy=True)
        ground["x"], ground["y"] = moved.transform(ground["x"], ground["y"])
        if (lost := ~np.isfinite(ground["x"] + ground["y"])).any():
            raise MapError(f"{target.name} has no place for {name_rows(table.rows[lost])}")
    if target and target.is_geographic:
        ground["x"] = _unbroken(ground["x"], grid)
    return ground, target


def lengths(ground: dict[str, np.ndarray], crs: pyproj.CRS | None) -> tuple[dict[str, float], str]:
    """The length of one unit of each coordinate, and what that length is measured in."""
    scales = dict.fromkeys(ground, 1.0)
    if crs is None or not crs.is_geographic:
        return scales, crs.axis_info[0].unit_name if crs else "unit of the coordinates"
    south, north = ground["y"].min(), ground["y"].max()
    widths = np.cos(np.radians([south, north, np.clip(0, south, north)]))
    if widths.max() > _MOST_DISTORTION * widths.min():
        warnings.warn(
            f"the points reach from latitude {south:.3g} to {north:.3g}, but a degree of longitude "
            "is taken to be as long everywhere; a projected --crs or --grid is truer",
            stacklevel=2,
        )
    # In metres, as a depth beside them would be.
    degree = math.radians(6_371_009)
    return scales | {"x": degree * math.cos(math.radians(south + north) / 2), "y": degree}, "metre"


def _parsed(crs: Any) -> pyproj.CRS | None:
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise MapError(
            f"--crs needs a code such as EPSG:32632, not {excerpt(str(crs))!r}"
        ) from None


def _check_degrees(table: PointTable, ground: dict[str, np.ndarray]) -> None:
    if (wrong := (abs(ground["x"]) > 360) | (abs(ground["y"]) > 90)).any():
        x, y = map(excerpt, table.columns[:2])
        raise MapError(
            f"{x} and {y} are taken as longitude and latitude, but are out of range in "
            f"{name_rows(table.rows[wrong])}; they may be swapped, or need another heading or --crs"
        )


def _unbroken(longitudes: np.ndarray, grid: Grid | None) -> np.ndarray:
    """In the turn of the globe that the grid covers, or in which the points lie closest."""
    if grid is not None:
        sides = dict(zip(grid.place.space, grid.holes.shape, strict=True))
        middle = grid.place.row("x") @ [sides["x"] / 2, sides["y"] / 2, 0, 1]
        return longitudes - 360 * np.round((longitudes - middle) / 360)
    choices = (longitudes, longitudes % 360, longitudes - 360 * (longitudes > 180))
    return min(choices, key=lambda each: np.ptp(each).round(6))
