"""Placing the points of a table on a grid, and giving their classes codes."""

from dataclasses import replace
from typing import Any

import numpy as np

from gumfield.errors import MapError
from gumfield.io.point_table import PointTable
from gumfield.tasks.fill import grids, projection
from gumfield.tasks.fill.grids import Grid, Ground
from gumfield.tasks.fill.scattered import Scattered


def scattered(
    table: PointTable, area: Grid | None, cell_size: Any, bounds: Any, crs: Any
) -> Scattered:
    """On the cells of ``area``, on new ones of ``cell_size``, or on none."""
    if area is not None:
        _check_area(area, table)
    if bounds is not None and cell_size is None:
        raise MapError("--bounds needs --cell-size")
    ground, system = projection.on_ground(table, crs, area)
    scales, unit = projection.lengths(ground, system)
    wkt = system.to_wkt() if system else None
    grid = _grid(ground, area, cell_size, bounds, wkt, "depth" in table.axes)
    axes, spacing, description = tuple(sorted(ground, reverse=True)), None, str(table)
    if grid is None:
        # As on a grid, the rows run south, so that an angle turns the same way.
        points = np.column_stack([ground[a] * scales[a] * (1 if a == "x" else -1) for a in axes])
    else:
        grid, sites = grid.north_up(grid.sites(ground, table.rows))
        spacing = _spacing(grid, [scales[role] for role in axes])
        points = sites * spacing
        sides = " x ".join(map(str, grid.holes.shape))
        sizes = " x ".join(f"{size:.6g}" for size in np.linalg.norm(grid.steps, axis=0))
        description += f", on {sides} cells of {sizes} ({', '.join(axes)})"
    codes, names, grid = _coded(table.labels, grid)
    return Scattered(
        points, codes, table.rows, table.wells, axes, unit, names, description, grid, spacing
    )


def _check_area(area: Grid, table: PointTable) -> None:
    place, own = area.place, sorted({projection.ROLES[axis] for axis in table.axes})
    if sorted(place.space) not in (own, ["x", "y"] if len(own) == 3 else own):
        raise MapError(
            f"--grid has the axes {', '.join(sorted(place.space))}, but the points have "
            f"{', '.join(own)}; name the right columns with --coordinates"
        )
    if not all(map(place.is_regular, place.space)):
        raise MapError(
            "--grid has no evenly spaced coordinates, so the points have no place on it; "
            "pass --cell-size and --bounds instead"
        )


def _grid(
    ground: Ground, area: Grid | None, cell_size: Any, bounds: Any, crs: str | None, depth: bool
) -> Grid | None:
    if area is None:
        return None if cell_size is None else grids.around(ground, cell_size, bounds, crs, depth)
    area = replace(area, place=replace(area.place, crs=area.place.crs or crs))
    if area.holes.ndim == len(ground):
        if cell_size is not None:
            raise MapError("--cell-size cannot go with --grid, which has its own cells")
        return area
    if np.size(cell_size) != 1 or cell_size is None:
        raise MapError("--grid is 2D and the points are 3D; give the layers' height as --cell-size")
    return grids.extruded(area, ground["z"], cell_size, bounds, depth)


def _spacing(grid: Grid, scales: list[float]) -> np.ndarray:
    """The length of a step along each axis. A grid may be turned, but not sheared."""
    steps = np.array(scales)[:, None] * grid.steps
    spacing = np.linalg.norm(steps, axis=0)
    if abs((steps / spacing).T @ (steps / spacing) - np.eye(len(steps))).max() > 0.01:
        raise MapError("the axes of --grid are not at right angles on the ground; resample it")
    return spacing


def _coded(labels: np.ndarray, grid: Grid | None) -> tuple[np.ndarray, dict[int, str], Grid | None]:
    """Names count from 0 in their order, unless the grid's own legend has them all."""
    plain = grid and replace(grid, colours={})
    if labels.dtype.kind != "U":
        return labels, {}, plain
    found, index = np.unique(labels, return_inverse=True)
    names, legend = found.tolist(), {n: code for code, n in (grid.names if grid else {}).items()}
    if not set(names) <= legend.keys():
        return index, dict(enumerate(names)), plain
    codes = [legend[name] for name in names]
    return np.array(codes)[index], dict(zip(codes, names, strict=True)), grid
