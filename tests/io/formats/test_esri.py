"""ESRI ASCII grids, from GDAL and from an editor."""

from pathlib import Path

import numpy as np
import pytest
import rasterio

import gumfield as gf
from map_files import MAP, STRICT, UTM, assert_same, raster

pytestmark = STRICT
ESRI = "ncols 3\nnrows 2\nxllcenter 10.5\nyllcenter 20.5\ncellsize 1.0\nNODATA_value -9999\n"
ESRI += "1.0 2.0 -9999\n3.0 1.0 1.0\n"


def read(text, encoding="utf-8", **options):
    Path("a.txt").write_bytes(text.encode(encoding))
    return gf.read_map("a.txt", **options)


@pytest.mark.parametrize(("dtype", "hole"), [("u1", 0), ("i4", -9999), ("f4", np.nan)])
def test_esri_grids_as_gdal_has_them(dtype, hole):
    found = gf.read_map(
        raster("a.asc", MAP.astype(dtype).filled(hole), "AAIGrid", nodata=hole, **UTM)
    )
    assert_same(found.codes, MAP)
    assert found.transform == UTM["transform"] and rasterio.CRS.from_wkt(found.crs) == UTM["crs"]
    assert_same(gf.read_map("a.asc", window=np.s_[3:, :9]).codes, MAP[3:, :9])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "change",
    [
        str.upper,
        lambda text: "\n" + text.replace("\n", " \r\n\r\n") + "\x1a",
        lambda text: text.replace(" ", "\t").replace("\n", "\r"),
        lambda text: text.replace(".", ","),
        lambda text: text.replace(" ", ","),
        lambda text: text.replace(".", ",").replace(" ", ";"),
        lambda text: text.replace("-9999\n3.0", "NA 3e0"),
    ],
)
def test_esri_grids_however_they_were_typed(change, encoding):
    found = read(change(ESRI), encoding)
    assert_same(found.codes, np.ma.masked_equal([[1, 2, 0], [3, 1, 1]], 0))
    assert found.transform[:6] == (1, 0, 10, 0, -1, 22)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ESRI.replace("3.0", "x3"), "line 8 has 'x3'"),
        (ESRI[:-5], "cut off: it has 5 values, and its grid needs 6"),
        (ESRI + "1 1 1", "header is wrong: it has 9 values"),
        (ESRI.replace("cellsize 1.0\n", ""), "no cellsize"),
        (ESRI[: ESRI.index("1.0 2.0")], "cut off: it has 0 values"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
