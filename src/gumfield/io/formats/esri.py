"""ESRI ASCII grids."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from gumfield._support.atomic import scratch_folder
from gumfield.errors import MapError
from gumfield.io import numbers
from gumfield.io.formats import ESRI_KEY, gdal, sidecars
from gumfield.io.raster import (
    FilePlan,
    LazyRaster,
    MapSpec,
    Metadata,
    ReadOptions,
    whole_sides,
    write_text_grid,
)


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    with scratch_folder() as folder:
        _copy_checked(path, copy := folder / "plain")
        with (
            gdal.isolated(path, copy) as name,
            gdal.dataset(name, "AAIGrid", DATATYPE="Float64") as raster,
        ):
            yield gdal.lazy_raster(raster, options)


def plan(path: Path, spec: MapSpec) -> FilePlan:
    placed = _transform(spec) is not None
    crs = spec.place.raster_crs(control_points=False) if placed else None
    beside = sidecars.describing(path, spec, has_colours=False)
    try:
        if crs:
            with gdal.quiet():
                esri_wkt = rasterio.CRS.from_wkt(crs).to_wkt(version="WKT1_ESRI")
            beside[path.with_suffix(".prj")] = esri_wkt
    except rasterio.errors.CRSError:  # ESRI's dialect cannot express every CRS.
        crs = None
    return FilePlan(spec.lost(coordinates=placed, crs=bool(crs), raster=True), beside)


def write(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    # Not by GDAL, which keeps twelve decimals, and so shifts a fine grid in degrees.
    codes = np.atleast_2d(codes)
    rows, columns = codes.shape
    width, _, left, _, height, top = (_transform(spec) or (1, 0, 0, 0, -1, rows))[:6]
    square = abs(width + height) * rows < 1e-6 * width  # One size would move no row visibly.
    header = {"ncols": columns, "nrows": rows, "xllcorner": left, "yllcorner": top + rows * height}
    header |= {"cellsize": width} if square else {"dx": width, "dy": -height}
    header |= {} if spec.nodata is None else {"NODATA_value": spec.nodata}
    write_text_grid(path, [f"{key} {value!r}" for key, value in header.items()], codes)


def _transform(spec: MapSpec) -> Affine | None:
    """The format has no room for a rotation."""
    transform = spec.place.transform
    return None if transform is None or transform.b or transform.d else transform


def _copy_checked(path: Path, copy: Path) -> None:
    """As plain text with only numbers. GDAL reads a wrong word as 0, and drops extra values."""
    lines = numbers.filled_lines(path)
    header, first_row = _read_header(lines)
    n_sites = math.prod(whole_sides([header["ncols"], header["nrows"]]))
    decimal_commas = header["ncols"] == 1 or numbers.has_decimal_commas(first_row[1])
    count = 0
    with copy.open("w", encoding="ascii") as file:
        file.writelines(f"{key} {value:.17g}\n" for key, value in header.items())
        for values in numbers.parse_lines(itertools.chain([first_row], lines), decimal_commas):
            distinct, ranks = np.unique(values, return_inverse=True)
            # GDAL would take a first value of inf for a word of the header.
            words = np.array([f"{v:.17g} ".replace("inf", "1e999") for v in distinct], object)
            file.write("".join(words[ranks]) + "\n")
            count += len(values)
    numbers.check_count(count, n_sites)


def _read_header(lines: Iterator[numbers.Line]) -> tuple[dict[str, float], numbers.Line]:
    """Also gives the line that ended it, which is empty if the file has no other."""
    header, first_row = {}, (0, "")
    for number, text in lines:
        if not (key := ESRI_KEY.match(text)):
            first_row = number, text
            break
        rest = text[key.end() :].lstrip(" \t=:,;")
        values = next(numbers.parse_lines([(number, rest)], decimal_commas=True))
        if len(values) != 1 or not (np.isfinite(values[0]) or "nodata" in text.lower()):
            raise MapError(f"line {number} must give one number for {key[1]}")
        header[key[1].lower()] = values.item()
    sizes = "cellsize dx", "cellsize dy"
    for needed in ("ncols", "nrows", "xllcorner xllcenter", "yllcorner yllcenter", *sizes):
        if not header.keys() & needed.split():
            raise MapError(f"its header has no {needed.split()[0]}")
    return header, first_row
