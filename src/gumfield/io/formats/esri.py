"""ESRI ASCII grids."""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.errors import CRSError

from gumfield.errors import MapError
from gumfield.io import georeference
from gumfield.io.formats import ESRI_KEY, gdal, numbers, sidecars
from gumfield.io.raster import FilePlan, LazyRaster, MapSpec, ReadOptions, lost_in_raster


@contextmanager
def opened(path: Path, choices: ReadOptions) -> Iterator[LazyRaster]:
    with gdal.isolated(path) as link:
        link.unlink()
        _copy_checked(path, link)
        with gdal.dataset(link, "AAIGrid", DATATYPE="Float64") as raster:
            yield gdal.stored(raster, choices)


def plan(path: Path, layout: MapSpec) -> FilePlan:
    placed = _transform(layout) is not None
    crs = georeference.raster_crs(layout.place, control_points=False) if placed else None
    beside = sidecars.describing(path, layout, has_colours=False)
    try:
        if crs:
            with gdal.quiet():
                beside[path.with_suffix(".prj")] = CRS.from_wkt(crs).to_wkt(version="WKT1_ESRI")
    except CRSError:  # ESRI's dialect cannot express every CRS.
        crs = None
    return FilePlan(lost_in_raster(layout, crs, placed), beside)


def write(path: Path, layout: MapSpec, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    # Not by GDAL, which keeps twelve decimals, and so shifts a fine grid in degrees.
    codes = np.atleast_2d(codes)
    rows, columns = codes.shape
    width, _, left, _, height, top = (_transform(layout) or (1, 0, 0, 0, -1, rows))[:6]
    square = abs(width + height) * rows < 1e-6 * width
    header = {"ncols": columns, "nrows": rows, "xllcorner": left, "yllcorner": top + rows * height}
    header |= {"cellsize": width} if square else {"dx": width, "dy": -height}
    header |= {} if layout.nodata is None else {"NODATA_value": layout.nodata}
    lines = "\n".join(f"{key} {value!r}" for key, value in header.items())
    with path.open("w", encoding="ascii") as file:
        np.savetxt(file, codes, "%d", header=lines, comments="")


def _transform(layout: MapSpec) -> Any:
    transform = georeference.transform(layout.place)
    return None if transform is None or transform.b or transform.d else transform


def _copy_checked(path: Path, copy: Path) -> None:
    """As plain text with only numbers. GDAL reads a wrong word as 0, and drops extra values."""
    lines, header = (line for line in numbers.lines_of(path) if line[1]), {}
    for number, text in lines:
        if not (key := re.match(ESRI_KEY, text, re.IGNORECASE)):
            lines = itertools.chain([(number, text)], lines)  # type: ignore[assignment]
            break
        rest = [(number, text[key.end() :].lstrip(" \t=:,;"))]
        values = next(numbers.numbers_in(rest, decimal_commas=True))
        if len(values) != 1:
            raise MapError(f"line {number} must give one number for {key[1]}")
        header[key[1].lower()] = values[0].item()
    needed = ("ncols", "nrows", "xllcorner|xllcenter", "yllcorner|yllcenter", "cellsize|dx")
    for keys in needed:
        if not header.keys() & keys.split("|"):
            raise MapError(f"its header has no {keys.split('|')[0]}")
    first = list(itertools.islice(lines, 1))
    # Commas separate the values if the first line has no other separator.
    decimal = any(re.search(r"[^,][\s;]", text) or header["ncols"] == 1 for _, text in first)
    count = 0
    with copy.open("w", encoding="ascii") as file:
        file.writelines(f"{key} {value:.17g}\n" for key, value in header.items())
        for values in numbers.numbers_in(itertools.chain(first, lines), decimal_commas=decimal):
            distinct, which = np.unique(values, return_inverse=True)
            words = np.array([f"{value:.17g}" for value in distinct], object)
            file.write(" ".join(words[which]) + "\n")
            count += len(values)
    numbers.check_count(count, int(header["ncols"] * header["nrows"]))
