"""Sheets and polygons from any source: text, workbooks, vector files and data frames.

A file's content tells its kind. Only local files are opened, and never one that a file names: GDAL
gets a checked copy in a folder of its own, and GeoJSON, whose CRS may be a link, never reaches it.
"""

import importlib
import json
import os
import re
import shutil
import sqlite3
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np

from gumfield._support.atomic import scratch_folder
from gumfield._support.silence import silenced
from gumfield._support.text import decode, encoding_of
from gumfield.errors import MapError
from gumfield.io import formats
from gumfield.io.failures import explained
from gumfield.io.raster import errors_naming
from gumfield.io.tables import sheet
from gumfield.io.tables.headings import folded
from gumfield.io.tables.sheet import Row, Sheet, cell_of, trimmed
from gumfield.messages import excerpt, listing

#: A workbook is refused if it unpacks to more bytes, which would take minutes to read. A million
#: rows of five numbers take about a fifth of this.
MAX_WORKBOOK_BYTES = 10**9

_ZIP, _SQLITE, _SHAPEFILE = b"PK\3\4", b"SQLite format 3\0", b"\0\0\x27\x0a"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old or an encrypted workbook; save it as .xlsx or as CSV",
    b"PAR1": "it is a Parquet file; export the points as CSV",
}
_START = 4096
#: A path in WKT or in a PROJ string. A bare name is that of one of PROJ's own grids.
_NAMED_GRID = r'(PARAMETERFILE\["[^"]*",\s*"|GRIDS",\s*"|(grids|init|file)=)[^"+]*[/\\]'


class DataFrame(Protocol):
    """A data frame of pandas or of GeoPandas."""

    def reset_index(self) -> Any: ...


#: A file, or a data frame.
TableSource = str | os.PathLike | DataFrame


class Layer(NamedTuple):
    """Features: their attributes by column, their geometries of Shapely's if any, and their CRS."""

    name: str
    attributes: Sequence[tuple[str, Sequence[Any]]]
    geometries: Sequence[Any] | None
    crs: str | None
    #: The number of the first feature in a message.
    first_row: int = 1


def is_frame(source: object) -> bool:
    return hasattr(source, "iloc") and hasattr(source, "columns")


def is_table(path: Path) -> bool:
    """Whether it starts as a workbook or a vector file does. Text is left open."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(_START)
        return start.startswith((_ZIP, _SQLITE, _SHAPEFILE, *_REFUSED)) or _is_json(start)
    return False


def origin_of(source: TableSource) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "the data frame"


def read_sheets(source: TableSource, named: Sequence[str]) -> list[Sheet]:
    """All its tables. The ``named`` columns help to find a header below a title."""
    origin = origin_of(source)
    with errors_naming(origin):
        if not isinstance(source, str | os.PathLike):
            return _point_sheets(origin, [_frame_layer(source)])
        data = _content(Path(source))
        if data.startswith(_ZIP):
            return _workbook_sheets(Path(source), named)
        if (layers := _vector_layers(Path(source), data)) is not None:
            return _point_sheets(origin, layers)
        return [sheet.of_text(origin, data, _text(data), named)]


def read_polygons(source: TableSource) -> tuple[Any, str | None]:
    """The union of its polygons, as a geometry of Shapely's, and their CRS."""
    shapely = _library("shapely", "an area")
    with errors_naming(origin_of(source)):
        if isinstance(source, shapely.Geometry):
            layers: list[Layer] | None = [Layer("", [], [source], None)]
        elif isinstance(source, str | os.PathLike):
            layers = _vector_layers(Path(source), _content(Path(source)))
        else:
            layers = [_frame_layer(source)]
        areas = [
            (layer, polygons)
            for layer in layers or ()
            if layer.geometries is not None
            and (polygons := [g for g in layer.geometries if shapely.get_dimensions(g) == 2])
        ]
        if len(areas) > 1:
            titles = listing([layer.name for layer, _ in areas])
            raise MapError(f"it has polygons in {titles}; save the area in a file of its own")
        with _damage_reported("shapely"):
            union = shapely.union_all(shapely.make_valid(areas[0][1] if areas else []))
        if not union.area > 0:
            raise MapError("it is no GeoPackage, shapefile or GeoJSON file with a polygon")
        return union, areas[0][0].crs


def _content(path: Path) -> bytes:
    """All of a text, and the start of a file that a library will open."""
    data = formats.start_of(path) if path.is_file() or not path.exists() else b""  # Else a pipe.
    if not data.startswith((_ZIP, _SQLITE, _SHAPEFILE)):
        with explained(()):
            data = path.read_bytes()
    for signature, reason in _REFUSED.items():
        if data.startswith(signature):
            raise MapError(reason)
    return data


def _text(data: bytes) -> str:
    try:
        text = decode(data).rstrip("\0\x1a")
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise MapError(
            "it is no map, and no text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8"
        )
    if not text.strip():
        raise MapError("the file is empty")
    return text


def _library(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        remedy = "install it with: pip install 'gumfield[tables]'"
        raise MapError(f"{purpose} needs {name}; {remedy}") from error


@contextmanager
def _damage_reported(library: str) -> Iterator[None]:
    """The libraries warn of what we do not read, such as a workbook's styles."""
    with explained((library,)), silenced():
        yield


# Excel workbooks.


def _workbook_sheets(path: Path, named: Sequence[str]) -> list[Sheet]:
    """Those that hold a table. A formula gives the value that was last saved with it."""
    size = None
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            size = sum(member.file_size for member in archive.infolist())
    if size is None:
        raise MapError(
            "it is a zip archive, but no whole .xlsx workbook; unpack it, or save the table as CSV"
        )
    if size > MAX_WORKBOOK_BYTES:
        limit = f"the limit is {MAX_WORKBOOK_BYTES:,}; save the table as CSV"
        raise MapError(f"it unpacks to {size:,} bytes, and {limit}")
    openpyxl = _library("openpyxl", "a workbook")
    with _damage_reported("openpyxl"), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        pages = {page.title: _filled_rows(page) for page in book.worksheets}
    sheets = []
    for name, rows in pages.items():
        origin = f"{path}, sheet {excerpt(name)}" if len(pages) > 1 else str(path)
        with suppress(MapError):  # Such as a page of notes.
            sheets.append(replace(sheet.of_cells(origin, rows, named), name=name))
    if not sheets:
        raise MapError("none of its sheets has a table with columns of coordinates and classes")
    return sheets


def _filled_rows(page: Any) -> list[Row]:
    page.reset_dimensions()  # Some programs state a wrong size, and the rest would be lost.
    rows = (trimmed([*map(cell_of, values)]) for values in page.iter_rows(values_only=True))
    return [(line, cells) for line, cells in enumerate(rows, 1) if cells]


# Features, from GeoPackages, shapefiles, GeoJSON and data frames.


def _point_sheets(origin: str, layers: Sequence[Layer]) -> list[Sheet]:
    sheets, refusal = [], MapError("it has no features")
    for layer in layers:
        title = f"{origin}, layer {excerpt(layer.name)}" if len(layers) > 1 else origin
        try:
            sheets.append(_point_sheet(title, layer))
        except MapError as error:
            refusal = error
    if not sheets:
        raise refusal
    return sheets


def _point_sheet(origin: str, layer: Layer) -> Sheet:
    """The attributes, and after them the x, y and z of the points."""
    header = [cell_of(name) for name, _ in layer.attributes]
    values, geometry = [column for _, column in layer.attributes], {}
    if layer.geometries is not None and any(shape is not None for shape in layer.geometries):
        for role, column in zip("xyz", _coordinates(layer.geometries).T, strict=True):
            if not np.isnan(column).all() and (role != "z" or np.nanmax(abs(column))):
                geometry[role] = len(header)
                header.append(f"point {role}" if role in map(folded, header) else role)
                values.append(column)
    cells = (trimmed([*map(cell_of, row)]) for row in zip(*values, strict=True))
    rows = [(number, row) for number, row in enumerate(cells, layer.first_row) if row]
    if not rows or len(geometry) == 1:
        raise MapError("it has no points")
    return Sheet(origin, header, rows, name=layer.name, geometry=geometry, crs=layer.crs)


def _coordinates(geometries: Sequence[Any]) -> np.ndarray:
    """As (N, 3), with NaN where a feature has no point or no z."""
    shapely = _library("shapely", "a vector file")
    if (others := shapely.get_num_coordinates(geometries) > 1).any():
        kind = geometries[others.argmax()].geom_type
        raise MapError(f"it holds a {kind}, and the data must be single points")
    points, index = shapely.get_coordinates(geometries, include_z=True, return_index=True)
    coordinates = np.full((len(geometries), 3), np.nan)
    coordinates[index] = points
    return coordinates


def _frame_layer(frame: Any) -> Layer:
    if not is_frame(frame):
        raise TypeError(f"a table must be a path or a data frame, not {type(frame).__name__}")
    index = frame.index
    series = [(name, index.get_level_values(i)) for i, name in enumerate(index.names) if name]
    series = [*(pair for pair in series if pair[0] not in frame.columns), *frame.items()]
    geometries, crs = None, None
    if getattr(frame, "active_geometry_name", None):
        geometries, crs = np.asarray(frame.geometry, object), frame.crs and frame.crs.to_wkt()
    attributes = [
        (name, np.where(np.asarray(column.isna()), "", np.asarray(column, object)).tolist())
        for name, column in series
        if str(column.dtype) != "geometry"
    ]
    return Layer("", attributes, geometries, crs, first_row=0)  # type: ignore[arg-type]


def _vector_layers(path: Path, data: bytes) -> list[Layer] | None:
    """``None`` if the file is of no such kind."""
    if _is_json(data[:_START]):
        return [_geojson_layer(_text(data))]
    if data.startswith(_SQLITE):
        return _gdal_layers({".gpkg": path, ".gpkg-wal": Path(f"{path}-wal")}, "a GeoPackage")
    if not data.startswith(_SHAPEFILE):
        return None
    parts = {}
    for suffix in (".shp", ".shx", ".dbf", ".prj", ".cpg"):
        names = path.with_suffix(suffix), path.with_suffix(suffix.upper())
        parts[suffix] = next(filter(Path.is_file, names), names[0])
        if suffix in (".shp", ".shx") and not parts[suffix].is_file():
            raise MapError(f"a shapefile needs {parts[suffix].name} too; copy all its files")
    return _gdal_layers(parts, "a shapefile")


def _gdal_layers(parts: Mapping[str, Path], kind: str) -> list[Layer]:
    """From copies of the files, by their endings. The first is the one to open."""
    pyogrio, shapely = _library("pyogrio", kind), _library("shapely", kind)
    with scratch_folder() as folder, _damage_reported("pyogrio"):
        for suffix, part in parts.items():
            if part.is_file():
                shutil.copyfile(part, folder / f"layer{suffix}")
        copy = folder / f"layer{next(iter(parts))}"
        if copy.suffix == ".gpkg":
            _check_geopackage(copy)
        elif not _content(copy).startswith(_SHAPEFILE):
            raise MapError(f"{parts['.shp'].name} is no shapefile")
        layers = []
        for name, _ in pyogrio.list_layers(copy):
            about, _, shapes, values = pyogrio.raw.read(copy, layer=name, datetime_as_string=True)
            attributes = list(zip(about["fields"], values, strict=True))
            geometries = None if shapes is None else shapely.from_wkb(shapes)
            title = name if copy.suffix == ".gpkg" else ""
            layers.append(Layer(title, attributes, geometries, _known_crs(about["crs"])))
        return layers


def _check_geopackage(path: Path) -> None:
    """A virtual table or a view may read any file or address, but a spatial index cannot."""
    with closing(sqlite3.connect(path)) as database:
        schema = database.execute("SELECT type, name, rootpage, sql FROM sqlite_master").fetchall()
    if "gpkg_contents" not in [name for _, name, _, _ in schema]:
        raise MapError("it is an SQLite database, but no GeoPackage")
    spatial_index = r"""CREATE VIRTUAL TABLE ("[^"]*"|'[^']*'|\w+) USING rtree\s*\([\w, ]*\)"""
    for kind, name, page, sql in schema:
        is_virtual = (kind == "table" and not page) or re.match(
            r"\W*create\s+virtual", sql or "", re.I
        )
        calls = kind == "view" and re.search(r"gdal_|ogr_|load_extension", sql, re.I)
        if calls or (is_virtual and not re.fullmatch(spatial_index, sql, re.I)):
            raise MapError(
                f"its table {excerpt(name)} may read other files, and files that a file names "
                "are never opened; export the layer to a new GeoPackage"
            )


def _known_crs(text: str | None) -> str | None:
    """As WKT. A GeoPackage without one names an "undefined" system."""
    if not text:
        return None
    if re.search(_NAMED_GRID, text):
        raise MapError(
            "its CRS names the file of a grid, and files that a file names are never opened; save "
            "it with an EPSG code"
        )
    import pyproj

    crs = pyproj.CRS(text)
    return None if crs.is_engineering or "undefined" in crs.name.lower() else crs.to_wkt()


def _is_json(start: bytes) -> bool:
    text = start.decode(encoding_of(start, whole=False), "replace")
    return bool(re.match(r'[\s\ufeff]*\{\s*"', text))


def _geojson_layer(text: str) -> Layer:
    shapely = _library("shapely", "GeoJSON")
    with _damage_reported("shapely"):
        document = json.loads(text)
        if "type" not in document:
            raise MapError("it is JSON, but no GeoJSON")
        features = document.get("features", [document])
        shapes = [f.get("geometry") if f.get("type") == "Feature" else f for f in features]
        geometries = [shapely.geometry.shape(shape) if shape else None for shape in shapes]
        properties = [feature.get("properties") or {} for feature in features]
        names = dict.fromkeys(name for values in properties for name in values)
        attributes = [(name, [values.get(name) for values in properties]) for name in names]
        if member := document.get("crs"):
            return Layer("", attributes, geometries, _geojson_crs(member))
        # The standard has only WGS 84, but programs write other coordinates without saying so.
        in_degrees = (abs(shapely.get_coordinates(geometries)) <= (360, 90)).all()
        return Layer("", attributes, geometries, _known_crs("EPSG:4326") if in_degrees else None)


def _geojson_crs(member: Mapping[str, Any]) -> str | None:
    """Only a code counts, since a link or a definition could name a file."""
    properties = member.get("properties") or {}
    name = str(properties.get("name") or f"{member.get('type')}:{properties.get('code')}")
    if name.upper().endswith("CRS84"):
        return _known_crs("EPSG:4326")
    if code := re.search(r"(EPSG|ESRI)[:/]([\d.]*[:/])?(\d+)$", name, re.I):
        return _known_crs(f"{code[1]}:{code[3]}")
    raise MapError(
        "its crs is no EPSG code, and files that a file names are never opened; give it such a "
        "code, or remove it"
    )
