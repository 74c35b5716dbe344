"""Tables of labelled points and of well logs, as people save them.

Reading has three steps, whose details are in ``tables``: the source is split into a ``Sheet`` of
cells, the headings tell what each column means, and the cells of those columns become coordinates,
classes and wells.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypedDict, Unpack

from gumfield.errors import MapError
from gumfield.io.raster import errors_naming
from gumfield.io.tables import columns, logs, sources
from gumfield.io.tables.cells import NodataLabels
from gumfield.io.tables.reader import TableReader, TableRequest, column_names
from gumfield.io.tables.sheet import Sheet
from gumfield.io.tables.sources import TableSource
from gumfield.io.tables.table import PointTable as PointTable  # Pickles look for it here.
from gumfield.io.tables.table import below_ground
from gumfield.messages import listing


class TableOptions(TypedDict, total=False):
    """The keywords of ``read_points``, which the tasks pass on."""

    coordinates: Sequence[str | int] | None
    class_column: str | int | None
    well_column: str | int | None
    interval_columns: Sequence[str | int] | None
    collars: TableSource | None
    collar_column: str | int | None
    sheet: str | None
    vertical: str | None
    nodata: NodataLabels | None
    max_classes: int | None
    decimal: str | None


def read_points(
    path: TableSource,
    coordinates: Sequence[str | int] | None = None,
    class_column: str | int | None = None,
    *,
    well_column: str | int | None = None,
    interval_columns: Sequence[str | int] | None = None,
    collars: TableSource | None = None,
    collar_column: str | int | None = None,
    sheet: str | None = None,
    vertical: str | None = None,
    nodata: NodataLabels | None = None,
    max_classes: int | None = None,
    decimal: str | None = None,
) -> PointTable:
    """Read labelled points, or the logs of wells.

    The columns are found by their headings. Where that is not enough, an argument names them, by
    their heading or by their number from 1.

    Args:
        path: A local file of text (CSV, TSV, GSLIB), an Excel workbook, a GeoPackage, a shapefile
            or a GeoJSON file; or a data frame of pandas or GeoPandas.
        coordinates: The columns of x, y and z.
        class_column: The column of codes or names.
        well_column: The column that names each point's well. Without one, points that share x
            and y are a well.
        interval_columns: For logs by interval, the columns of their two ends.
        collars: Another table, with the place of each well and the elevation of its top.
        collar_column: The column of that elevation, in either table. Depths count from it.
        sheet: The sheet of a workbook, or the layer of a GeoPackage, that holds the classes.
        vertical: Whether z is an ``"elevation"``, or a ``"depth"`` that grows downwards.
        nodata: One or more codes or names whose rows are left out.
        max_classes: The most classes to keep. The rarest are merged into the last of them, which
            is called ``other`` or has the next free code.
        decimal: The decimal mark, ``"point"`` or ``"comma"``, if the numbers leave it open.

    Returns:
        The points that have a class. Repeats of a point are merged.

    Raises:
        MapError: If the file is missing or no such table, a row is at fault, or the table leaves
            open something that an argument must settle.

    Example:
        >>> folder = "examples/data"
        >>> logs = gf.maps.read_points(f"{folder}/logs.csv", collars=f"{folder}/collars.csv")
        >>> logs.axes, len(logs.intervals.labels)
        (('x', 'y', 'elevation'), 154)
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    return below_ground(read_table(path, **options))


def read_table(source: TableSource, **options: Unpack[TableOptions]) -> PointTable:
    """As ``read_points``, but that depths stay depths beside their collars, which may be NaN."""
    request = TableRequest.of(**options)
    sheets = sources.read_sheets(source, request.named)
    own = [*request.interval_columns, *column_names(request.class_column)]
    with errors_naming(sources.origin_of(source)):
        sheet = columns.data_sheet(sheets, request.sheet, own, request.coordinates)
    collars = _collar_sheet(source, sheets, sheet, request)
    try:
        table = TableReader(sheet, collars, request).read()
    except ValueError as error:
        raise MapError(f"{sheet.origin}: {error}") from error
    if collars:  # A mine keeps the dips of its holes beside the collars, or on a sheet of surveys.
        for other in (collars, *(s for s in sheets if s is not sheet and s is not collars)):
            logs.warn_of_slant(other)
    return replace(table, path=Path(source)) if isinstance(source, str | os.PathLike) else table


def _collar_sheet(
    source: TableSource, sheets: Sequence[Sheet], sheet: Sheet, request: TableRequest
) -> Sheet | None:
    """The table that was named, or another of the same file if the logs have no places."""
    named = request.coordinates
    if request.collars is None:
        if columns.has_places(sheet, named):
            return None
    elif isinstance(request.collars, str | os.PathLike) and str(request.collars) == str(source):
        if len(sheets) == 1:  # The logs have their own.
            return None
    else:
        source, sheets = request.collars, sources.read_sheets(request.collars, named)
    others = [other for other in sheets if other is not sheet]
    placed = [other for other in others if columns.has_places(other, named)]
    candidates = placed if placed or request.collars is None else others
    if len(candidates) > 1:
        candidates = [other for other in candidates if "collar" in other.name.lower()] or candidates
    if len(candidates) > 1:
        raise MapError(
            f"{sources.origin_of(source)}: the collars may be in any of "
            f"{listing([other.name for other in candidates])}; call that one 'collars'"
        )
    return candidates[0] if candidates else None
