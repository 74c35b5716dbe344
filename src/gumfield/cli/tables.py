"""The options that say how to read a table of points, which ``fill`` and ``fit`` share."""

from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gumfield.cli import parsing


class VerticalKind(StrEnum):
    elevation = "elevation"
    depth = "depth"


class DecimalMark(StrEnum):
    point = "point"
    comma = "comma"


Coordinates = Annotated[
    str | None,
    Option(metavar="X,Y[,Z]", help="Table: the columns of the coordinates, by heading or number."),
]
ClassColumn = Annotated[
    str | None, Option(metavar="COLUMN", help="Table: the column of the codes or names.")
]
WellColumn = Annotated[
    str | None, Option(metavar="COLUMN", help="Table: the column that names each row's well.")
]
IntervalColumns = Annotated[
    str | None, Option(metavar="FROM,TO", help="Logs: the columns of each interval's two ends.")
]
Collars = Annotated[
    Path | None,
    Option(metavar="TABLE", help="Logs: another table, with each well's place and elevation."),
]
CollarColumn = Annotated[
    str | None,
    Option(metavar="COLUMN", help="Logs: the column of the elevation from which depths count."),
]
SheetName = Annotated[
    str | None,
    Option(metavar="NAME", help="Table: the sheet of a workbook, or the layer of a GeoPackage."),
]
Vertical = Annotated[
    VerticalKind | None,
    Option(case_sensitive=False, help="Table: whether z grows upwards or downwards."),
]
Decimal = Annotated[
    DecimalMark | None,
    Option(case_sensitive=False, help="Table: the decimal mark, if the numbers leave it open."),
]
MaxClasses = Annotated[
    int | None,
    Option(
        min=2, max=255, metavar="N", help="Table: merge the rarest classes, so that N are left."
    ),
]
Crs = Annotated[
    str | None, Option(metavar="CODE", help="Table: the CRS of the points, such as EPSG:32632.")
]

_AS_THEY_ARE = ("class_column", "well_column", "collars", "collar_column", "sheet", "max_classes")


def reading(values: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of ``read_points``, from a command's parameters of the same names."""
    return {
        **{name: values[name] for name in _AS_THEY_ARE},
        **{name: parsing.columns(values[name]) for name in ("coordinates", "interval_columns")},
        **{name: values[name] and values[name].value for name in ("vertical", "decimal")},
    }
