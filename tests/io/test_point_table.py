"""Tables of points as people save them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gumfield as gf
from gumfield.maps import read_points
from map_files import STRICT

pytestmark = STRICT
POINTS = [[512340.5, -2.25], [512900, 3.125], [1000.75, 0.5]]
NAMES = ["Forêt claire", "Sand; fine, wet", "007"]
CSV = 'x,y,rock\n512340.5,-2.25,Forêt claire\n512900,3.125,"Sand; fine, wet"\n1000.75,0.5,007\n'
TSV = "x\ty\trock\n512340.5\t-2.25\tForêt claire\n512900\t3.125\tSand; fine, wet\n1000.75\t.5\t007"
GERMAN = 'X;Y;Rock\n512340,5;-2,25;Forêt claire\n512900;3,125;"Sand; fine, wet"\n1000,75;0,5;007\n'
FRAME = pd.DataFrame(POINTS, columns=["x", "y"]).assign(rock=NAMES)
WELLS = "x,y,{},rock\n0,0,1,a\n0,0,2,b\n5,0,1,a\n5,0,2,a\n5,0,3,b\n"


def read(content, *args, **options):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_points("t.csv", *args, **options)


SAVED = {
    "plain": CSV,
    "tabs": TSV,
    "decimal commas": GERMAN,
    "bars": TSV.replace("\t", " | "),
    "mark": CSV.encode("utf-8-sig"),
    "UTF-16": TSV.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": TSV.encode("utf-16-le"),
    "Windows-1252": GERMAN.encode("cp1252"),
    "old Mac": CSV.replace("\n", "\r"),
    "decomposed": CSV.replace("ê", "e\u0302"),
    "title": f'Survey of 2024, 5" cores\nx, y and rock\n\n{CSV}',
    "padded title": f"sep=;\nSurvey;2024;\n;;\n{GERMAN};;\n;;\n",
    "empty rows": CSV.replace("\n", "\n\n,,\n \n"),
    "comments": "# by hand\n# " + CSV.replace("\n1000", "\n#5,5,gone\n1000"),
    "units": CSV.replace("rock\n", "rock\nm,[m],\n"),
    "headings": CSV.replace("x,y,rock", " EASTING (m) , Y_Coord ,Rock Type"),
    "thousands": GERMAN.replace("512340,5", "512.340,5").replace("512900", "512\xa0900"),
    "quoted thousands": CSV.replace("512340.5", '"512,340.50"').replace("-2.25", "−2.25D0"),
    "joined files": CSV.replace("\n1000", "\nx,y,rock\n1000"),
    "pandas": FRAME.to_csv(),
    "other order": FRAME.assign(note="two\nlines", zinc=[1.5, 2.5, 3])[
        ["note", "rock", "y", "zinc", "x"]
    ].to_csv(index=False),
    "R": '"x" "y" "rock"\n'
    + "".join(f'"{i}"  {x} {y} "{NAMES[i]}"\n' for i, (x, y) in enumerate(POINTS)),
}


@pytest.mark.parametrize("how", SAVED)
def test_each_way_to_save_gives_the_same_points(how):
    table = read(SAVED[how])
    assert (table.points.tolist(), table.labels.tolist()) == (POINTS, NAMES)
    assert (table.axes, table.wells) == (("x", "y"), None)


@pytest.mark.parametrize("title", ["100", "", "Samples, 20 x 30 m"])
def test_gslib(title):
    table = read(f"{title}\n4\nX\nY\nZ\nrock type\n2 4 0 2.000e+00 \n3\t5 0 0.0\n9 9 0 -9966699\n")
    assert (table.points.tolist(), table.labels.tolist()) == ([[2, 4], [3, 5]], [2, 0])
    assert table.rows.tolist() == [7, 8]


def test_columns_by_name_or_number():
    table = read("Title\nRW;HW;Art;Nutzung\n1,5;2;a;c\n3;4;b;d\n", ["rw", "HW"], "nutzung")
    assert (table.points.tolist(), table.labels.tolist()) == ([[1.5, 2], [3, 4]], ["c", "d"])
    table = read("7 1.5 2\n8 3 4\n", [2, 3])
    assert (table.points.tolist(), table.labels.tolist()) == ([[1.5, 2], [3, 4]], [7, 8])


def test_names_stay_text():
    names = ["NA", "=1+1", "007", "7", "$x$", "1e3", "TRUE", "1.10", "1.1"]
    text = "x,y,class\n" + "".join(f"{i},0,{name}\n" for i, name in enumerate(names))
    with pytest.warns(gf.DataWarning, match="NA is read as a class; .* nodata='NA'"):
        assert read(text).labels.tolist() == names
    assert read(text, nodata=["NA", 7]).labels.tolist() == names[1:3] + names[4:]


def test_rows_without_a_class_are_left_out_and_repeats_merged():
    with pytest.warns(gf.DataWarning, match="no k in rows 3 and 5"):
        table = read("x,y,k\n0,0,1\n,,NA\n2,0,2\n3,0,\n0,0,1.0\n4,4,-99\n", nodata=-99)
    assert (table.labels.tolist(), table.rows.tolist()) == ([1, 2], [2, 4])


@pytest.mark.parametrize(
    ("heading", "options", "axis"),
    [
        ("Z", {}, "elevation"),
        ("Elev_m", {}, "elevation"),
        ("Depth [ft]", {}, "depth"),
        ("z", {"vertical": "depth"}, "depth"),
        ("Teufe", {"coordinates": ["x", "y", "teufe"], "vertical": "depth"}, "depth"),
    ],
)
def test_points_that_share_x_and_y_are_a_well(heading, options, axis):
    table = read(WELLS.format(heading), **options)
    assert (table.axes, table.wells.tolist()) == (("x", "y", axis), [0, 0, 1, 1, 1])


def test_a_column_names_wells_that_slant():
    table = read("Hole ID,lon,lat,depth,c\nA,0,0,1,a\nB,5,0,1,a\nA,0.1,0,2,b\nB,5.1,0,2,b\n")
    assert (table.axes, table.wells.tolist()) == (("longitude", "latitude", "depth"), [0, 1, 0, 1])


@pytest.mark.parametrize("class_column", [None, "core"])
def test_classes_may_have_a_heading_that_wells_often_have(class_column):
    table = read(WELLS.format("z").replace("rock", "core"), class_column=class_column)
    assert table.labels.tolist() == [*"abaab"]


def test_array_points_lie_as_the_axes_of_a_volume_do():
    table = read("x,y,z,rock\n4,2,1,a\n4,2,0,b\n3,0,1,b\n3,0,0,a\n")
    volume = np.full((2, 3, 5), "")
    volume[*table.array_points.astype(int).T] = table.labels
    assert (volume[1, 2, 4], volume[1, 0, 3]) == ("a", "b")


def test_a_stated_decimal_mark_settles_the_doubt():
    text = "x\ty\tc\n1,234\t5\ta\n2,500\t6\tb\n"
    assert read(text, decimal="comma").points[:, 0].tolist() == [1.234, 2.5]
    assert read(text, decimal="point").points[:, 0].tolist() == [1234, 2500]
    np.testing.assert_array_equal(read(text.replace("\t", ";")).points[:, 0], [1.234, 2.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,Landuse,Rock\n0,0,a,b\n1,1,c,d\n", "any of Landuse, Rock; choose with class_column="),
        ("x,y,lon,lat,c\n0,0,0,0,a\n", "its x may be any of x, lon; choose with coordinates="),
        ("u,v,c\n0,0,a\n1,1,b\n", r"'Y'\) or coordinates=\('X', 'Y', 'Z'\); it has u, v, c"),
        ("x,nrth,z,class\n0,0,0,a\n1,1,1,b\n", "name its coordinates"),
        ("0,0,a\n1,1,b\n", "no header, so give numbers from 1 to 3"),
        ("x,y,elevation,c\n0,0,5,a\n1,1,6,b\n", "may only describe the ground"),
        ("x,y,depth,c\n0,0,-1,a\n0,0,-2,b\n", "depths are negative; pass vertical="),
        ("x\ty\tc\n1,234\t5\ta\n", "row 2 has '1,234' as its x, .* decimal="),
        ("x;y;c\n1.234;5;a\n", "row 2 has '1.234' as its x, .* decimal="),
        ("x;y;c\n1,5;5;a\n2;2.5;b\n", "row 2 has '1,5' as its x, but row 3 has '2.5' as its y"),
        ("x,y,c\n1,5,2,5,a\n", "row 2 has 5 cells, and the header 3"),
        ("x y c d\n1 2 a b\n1 2 b\n", "row 3 has 3 cells, and the header 4"),
        ('x,y,c\n0,0,"a\n1,1,b\n2,2,c\n', "row 2 opens a quote"),
        ("T\n\nx,y,c\n0,0,a\nNaN,1,b\n2,,b\n", "a coordinate is missing in rows 5 and 6"),
        ("x,y,c\n0,0,a\n,,b\n", "a coordinate is missing in row 3"),
        ("x,y,c\n0,0,a\n#N/A,#N/A,b\n3,3,a\n", "a coordinate is missing in row 3"),
        ("lon,lat,c\n0,0,a\n7°30'E,1,b\n", 'row 3 has "7°30\'E" as its lon'),
        ("x,y,c\n0,0,a\n1e999,1,b\n", "row 3 has '1e999' as its x"),
        ("T\nx,y,c\n0,0,a\n1,1,a\n0,0,b\n", "rows 3 and 5 give two labels, 'a' and 'b'"),
        ("x,y,von,bis,class\n0,0,0,1,a\n0,0,1,4,b\n", "or two with interval_columns="),
        ("x,y,c\n" + "".join(f"{i},0,{i}\n" for i in range(30)), "like a measurement"),
        ("x,y,zinc\n0,0,1.5\n1,1,2\n", "name its column of classes"),
        ("x,y,c\n", "no points below its header"),
        (" \n", "empty"),
        ("Dear reader,\nthis is a letter.\n", "no table"),
        (b"PK\3\4", "save the table as CSV"),
    ],
)
def test_ambiguity_and_damage_get_a_message(text, message):
    with pytest.raises(ValueError, match=f"^t.csv: .*{message}") as caught:
        read(text)
    assert "\n" not in str(caught.value)


def test_a_latitude_cannot_stand_for_x():
    with pytest.raises(ValueError, match="order x, y, z, but lat stands for x"):
        read("lat,lon,c\n1,2,a\n", ["lat", "lon"])


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("x,y,c\n0,0,Clay\n1,1,clay\n", "'Clay' and 'clay' are read as two classes"),
        ("x,y,c\n0,0,Глина\n".encode("cp1251"), "Windows-1252 gives the name 'Ãëèíà'"),
        ("x,y,c\n0,0,1\n1,1,-999\n", "-999 is read as a class"),
        ("x,y,c\n0,0,1\n1,1,2\n-9999,1,2\n", "-9999 is read as the x of row 4"),
        ("x,y,c\n0,0,1\n1,1,2\nSource: us\n", "the text in row 4 is no point"),
    ],
)
def test_doubts_get_a_warning(text, doubt):
    with pytest.warns(gf.DataWarning, match=doubt):
        read(text)
