"""Tables of labelled points, as people save them.

``header`` finds the cells in the text, ``columns`` tells what each column means, and ``numbers``
and ``labels`` read the text in them.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support import checks, points
from gumfield.errors import MapError, excerpt
from gumfield.io import (
    table_cells,
    table_columns,
    table_header,
    table_headings,
    table_labels,
    table_numbers,
)

VERTICALS = ("elevation", "depth")


@dataclass(frozen=True, eq=False, repr=False)
class PointTable:
    """Distinct places with a class each. ``read_points`` makes one."""

    #: (N, ndim), as the file has them, in the order of ``axes``.
    points: np.ndarray
    #: Whole numbers, or names.
    labels: np.ndarray
    #: What each coordinate is: x, y, longitude, latitude, elevation or depth.
    axes: tuple[str, ...]
    #: A number for each point, which the points of one well share. ``None`` without wells.
    wells: np.ndarray | None
    #: The line of each point in the file, counted from 1.
    rows: np.ndarray
    #: The headings of the coordinates, and then of the classes.
    columns: tuple[str, ...]
    path: Path

    def __repr__(self) -> str:
        return f"<PointTable: {self}>"

    def __str__(self) -> str:
        *places, classes = map(excerpt, self.columns)
        count = 0 if self.wells is None else len(np.unique(self.wells))
        wells = f" in {count} well{'s' * (count > 1)}" * bool(count)
        return f"{classes} at {len(self.points):,} points ({', '.join(places)}){wells}"


def read_points(
    path: str | Path,
    coordinates: Sequence[str] | None = None,
    class_column: str | None = None,
    *,
    well_column: str | None = None,
    vertical: str | None = None,
    nodata: Any = None,
    decimal: str | None = None,
) -> PointTable:
    """Read labelled points from CSV, TSV, space-separated or GSLIB text.

    Args:
        path: A local file.
        coordinates: The headings of x, y and z, or their numbers from 1. By default they are
            found by their names, and so are the other two columns.
        class_column: The column of codes or names.
        well_column: The column that names each point's well. Without one, points that share x
            and y are a well.
        vertical: Whether z is an ``"elevation"``, or a ``"depth"`` that grows downwards.
        nodata: One or more codes or names whose rows are left out.
        decimal: The decimal mark, ``"point"`` or ``"comma"``, if the numbers leave it open.
    """
    if vertical is not None:
        checks.choice("vertical", vertical, VERTICALS)
    if decimal is not None:
        checks.choice("decimal", decimal, table_numbers.MARKS)
    named = [coordinates] if isinstance(coordinates, str) else list(map(str, coordinates or ()))
    try:
        table = table_header.read(Path(path), named)
        placing = table_columns.coordinates(table, named)
        table = table.without_notes(list(placing.values()))
        well = table_columns.well(table, well_column, "z" in placing)
        chosen = table_columns.classes(table, class_column, [*placing.values(), well])
        kept, classes = table_labels.read(table, chosen, nodata)
        table = table.only(kept)
        values = dict(
            zip(placing, table_numbers.read(table, [*placing.values()], decimal), strict=True)
        )
        if not named and vertical is None and not _is_vertical(table, placing, values, well):
            del placing["z"], values["z"]
        axes = _axes(table, placing, values, vertical)
        found = _distinct(table, values, classes)
    except ValueError as error:
        raise MapError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error
    wells = _wells(table, values, well if well_column or "z" in values else None)
    wells = None if wells is None else wells[np.searchsorted(table.lines, found.rows)]
    titles = tuple(table.header[column] for column in (*placing.values(), chosen))
    return PointTable(found.points, found.labels, axes, wells, found.rows, titles, Path(path))


def _is_vertical(
    table: table_cells.Table,
    placing: dict[str, int],
    values: dict[str, np.ndarray],
    well: int | None,
) -> bool:
    """Whether to keep what looks like z. It may be a constant, or the height of the ground."""
    if len(placing) < 3:
        return True
    if not np.ptp(values["z"]):
        return False
    x, y, z = (excerpt(table.header[placing[role]]) for role in "xyz")
    wells = _wells(table, values, well)
    if table_headings.meaning(z) != "z" and (wells is None or wells.max() >= len(wells) / 2):
        raise MapError(
            f"its points form no wells, so {z} may only describe the ground; pass --coordinates "
            f"'{x},{y}' for a map, or --coordinates '{x},{y},{z}' for a volume"
        )
    return True


def _axes(
    table: table_cells.Table,
    placing: dict[str, int],
    values: dict[str, np.ndarray],
    vertical: str | None,
) -> tuple[str, ...]:
    meanings = {
        role: table_headings.meaning(table.header[column]) for role, column in placing.items()
    }
    axes = {"x": "x", "y": "y", "z": vertical or "elevation"}
    if (meanings.get("x"), meanings.get("y")) == ("longitude", "latitude"):
        axes |= {"x": "longitude", "y": "latitude"}
    if vertical is not None and "z" not in placing:
        raise MapError("--vertical needs a z; name it as the last of --coordinates")
    if vertical is None and meanings.get("z") == "depth":
        axes["z"] = "depth"
        if np.median(values["z"]) < 0:
            raise MapError(
                "its depths are negative; pass --vertical elevation if they fall downwards, "
                "or --vertical depth if they grow downwards"
            )
    return tuple(axes[role] for role in placing)


def _distinct(
    table: table_cells.Table, values: dict[str, np.ndarray], classes: np.ndarray
) -> points.Labelled:
    try:
        return points.labelled(np.column_stack([*values.values()]), classes, rows=table.lines)
    except ValueError as error:
        if "z" in values:
            raise
        if {"from", "to"} <= set(map(table_headings.meaning, table.header)):
            hint = "Logs by interval are not read; give a row for each depth"
        elif len(table.header) > len(values) + 1:
            hint = "If they lie at different depths, name that column last in --coordinates"
        else:
            raise
        raise MapError(f"{error}. {hint}") from error


def _wells(
    table: table_cells.Table, values: dict[str, np.ndarray], column: int | None
) -> np.ndarray | None:
    """By name where there is one, and else by the place on the ground."""
    ground = [each.tolist() for role, each in values.items() if role != "z"]
    if column is None and not (ground and "z" in values):
        return None
    names = [""] * len(table.lines) if column is None else table.column(column)
    if column is not None and not all(names):
        where = points.name_rows(
            [n for n, name in zip(table.lines, names, strict=True) if not name]
        )
        doubt = f"{table.path}: no well is named in {where}, so x and y tell their wells"
        warnings.warn(doubt, stacklevel=3)
    known: dict[Any, int] = {}
    keys = (name or tuple(place) for name, *place in zip(names, *ground, strict=True))
    wells = np.array([known.setdefault(key, len(known)) for key in keys])
    return wells if len(known) < len(wells) else None
