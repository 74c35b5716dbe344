"""ESRI ASCII, GSLIB, SGeMS and geone grids, as people save them."""

from pathlib import Path

import numpy as np
import pytest
import rasterio

import gumfield as gf
from map_files import MAP, STRICT, UTM, assert_same, patches, raster

pytestmark = STRICT
VOLUME = patches((4, 5, 6))
COLUMN = "\n".join(map(str, VOLUME.ravel()))
ESRI = "ncols 3\nnrows 2\nxllcenter 10.5\nyllcenter 20.5\ncellsize 1.0\nNODATA_value -9999\n"
ESRI += "1.0 2.0 -9999\n3.0 1.0 1.0\n"
GEONE = "#\n# # GRID\n# NX 6\n# NY 5\n# NZ 4\n# SX 2\n# SY 3\n# SZ 0.5\n# OX 10\n# OY 20\n# OZ -2\n"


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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("header", "first_centre"),
    [
        ("6 5 4\n1\nfaciès\n", (0.5, 0.5, 0.5)),
        ("Modèle (6x5x4)\n1\nfacies\n", (0.5, 0.5, 0.5)),
        ("6 5 4 2 3 0.5 10 20 -2\n1\nfacies\n", (11, 21.5, -1.75)),
        ("SISIM Realizations\n 1 6 5 4 11 21.5 -1.75 2 3 0.5 1\nvalue\n", (11, 21.5, -1.75)),
        (f"{GEONE}# SORTING +X+Y+Z\n#\nfacies\n", (11, 21.5, -1.75)),
        (f"{GEONE}facies\n".replace("\n", "\r"), (11, 21.5, -1.75)),
    ],
)
def test_every_header_of_a_gslib_grid(header, first_centre, encoding):
    found = read(header + COLUMN, encoding)
    assert_same(found.codes, VOLUME)
    array = found.to_xarray()
    assert (array.x[0], array.y[0], array.z[0]) == first_centre and not found.batch


def test_geones_sorting():
    column = "\n".join(map(str, VOLUME[:, ::-1].transpose(2, 0, 1).ravel()))
    assert_same(read(f"{GEONE}# SORTING -Y+Z+X\nfacies\n{column}").codes, VOLUME)


def test_variables_realisations_and_markers():
    rows = "1 5\n2 -9966699\nnan 6\n1 5"
    with pytest.raises(ValueError, match="variable=; it has facies, zone"):
        read(f"2 2 1\n2\nfacies\nzone\n{rows}")
    assert gf.read_map("a.txt", variable="zone").codes.tolist() == [[5, None], [6, 5]]
    both = [[[1, 2], [None, 1]], [[5, None], [6, 5]]]
    for text in (f"2 2 1\n2\nreal0\nreal1\n{rows}", "t\n1 2 2 1\nv\n1 2 nan 1 5 nan 6 5"):
        assert read(text).batch and read(text).codes.tolist() == both
    found = read("2 2 1\n3\nX\nY\nrock\n7 1 1\n9 1 2\n7 4 2\n9 4 2")
    assert (found.codes.tolist(), found.transform[:6]) == ([[1, 2], [2, 2]], (2, 0, 6, 0, 3, -0.5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ESRI.replace("3.0", "x3"), "line 8 has 'x3'"),
        (ESRI[:-5], "cut off: it has 5 values, and its grid needs 6"),
        (ESRI + "1 1 1", "header is wrong: it has 9 values"),
        (ESRI.replace("cellsize 1.0\n", ""), "no cellsize"),
        (f"6 5 5\n1\nfacies\n{COLUMN}", "cut off"),
        (f"6 5 2\n1\nfacies\n{COLUMN}", "header is wrong"),
        (f"A title\n1\nfacies\n{COLUMN}", "nx ny nz"),
        ("Wells\n3\nX\nY\nrock\n1 2 3", "table of points"),
        ("2 2 1\n3\nX\nY\nrock\n7 1 1\n7 4 2\n9 1 2\n9 4 2", "column x does not follow"),
        ("1 2 1\n2 1 1\n1 1 2\n2 2 2\n", "without a GSLIB or ESRI header"),
        (f"{GEONE}# SORTING +X+X+Z\nfacies\n{COLUMN}", "SORTING"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
