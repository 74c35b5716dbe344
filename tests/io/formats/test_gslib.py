"""Grids of GSLIB, SGeMS and geone."""

from pathlib import Path

import pytest

import gumfield as gf
from map_files import STRICT, assert_same, patches

pytestmark = STRICT
VOLUME = patches((4, 5, 6))
COLUMN = "\n".join(map(str, VOLUME.ravel()))
GEONE = "#\n# # GRID\n# NX 6\n# NY 5\n# NZ 4\n# SX 2\n# SY 3\n# SZ 0.5\n# OX 10\n# OY 20\n# OZ -2\n"


def read(text, encoding="utf-8", **options):
    Path("a.txt").write_bytes(text.encode(encoding))
    return gf.read_map("a.txt", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("header", "first_centre"),
    [
        ("6 5 4\n1\nfaciès\n", (0.5, 0.5, 0.5)),
        ("Modèle (6x5x4)\n1\nfacies\n", (0.5, 0.5, 0.5)),
        ("6 5 4 2 3 0.5 10 20 -2\n1\nfacies\n", (11, 21.5, -1.75)),
        ("6 5 4 2 3 5D-1 10 20 –2\n1\nfacies\n", (11, 21.5, -1.75)),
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
