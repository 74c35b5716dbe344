"""Tables in workbooks, vector files and data frames, as their users' libraries write them."""

import json
import sqlite3
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely

import gumfield as gf
from gumfield.io.tables.sources import read_polygons
from gumfield.maps import read_points
from map_files import STRICT

pytestmark = STRICT
POINTS = [[512340.5, 5200001.234], [512900, 5200300.125], [512000.75, 5200100.5]]
NAMES = ["Forêt claire", "=1+1", "007"]
FRAME = pd.DataFrame(POINTS, columns=["x", "y"]).assign(soil=NAMES)
PITS = geopandas.GeoDataFrame(FRAME[["soil"]], geometry=shapely.points(POINTS), crs=32632)
LOGS = pd.DataFrame({"hole": ["007", "007", "B"], "from": [0, 2.5, 0], "to": [2.5, 9, 4]})
LOGS["lithology"] = ["soil", "rock", "soil"]
COLLARS = pd.DataFrame({"hole": [7, "B"], "x": [1.5, 8], "y": [2, 9], "z": [100, 90.5]})
BASES = [[1.5, 2, 97.5], [1.5, 2, 91], [8, 9, 86.5]]
SQUARE = shapely.box(0, 0, 2, 3)


def workbook(**sheets):
    """Each table starts in B3, below a title."""
    book = openpyxl.Workbook()
    book.active["A1"] = "Read me"
    for name, frame in sheets.items():
        page = book.create_sheet(name)
        page.append(["Survey of 2024"])
        for line, row in enumerate([frame.columns, *frame.itertuples(index=False)], 3):
            for column, value in enumerate(row, 2):
                cell = page.cell(line, column, value)
                cell.data_type = "s" if isinstance(value, str) else cell.data_type
    book.save("t.xlsx")
    return "t.xlsx"


def saved(name, frame=PITS, **options):
    frame.to_file(name, **options)
    return name


SOURCES = {
    "workbook": (lambda: workbook(pits=FRAME), None),
    "workbook by another name": (lambda: Path(workbook(pits=FRAME)).rename("t.csv"), None),
    "pandas": (lambda: FRAME, None),
    "pandas with an index": (lambda: FRAME.astype({"soil": "category"}).set_index("x"), None),
    "GeoPandas": (lambda: PITS, 32632),
    "with other coordinates": (lambda: PITS.assign(X=0.5, lat=1.5), 32632),
    "with heights": (lambda: PITS.set_geometry(PITS.force_3d([3, 4, 5])), 32632),
    "multipoints": (
        lambda: PITS.set_geometry([shapely.MultiPoint([p]) for p in POINTS], crs=32632),
        32632,
    ),
    "GeoPackage": (lambda: saved("t.gpkg"), 32632),
    "shapefile": (lambda: saved("t.shp"), 32632),
    "old shapefile": (lambda: saved("t.shp", encoding="cp1252"), 32632),
    "GeoJSON": (lambda: saved("t.geojson"), 32632),
    "GeoJSON without its CRS": (
        lambda: written(PITS.set_crs(None, allow_override=True).to_json()),
        None,
    ),
}


def written(text):
    Path("t.json").write_text(text)
    return "t.json"


@pytest.mark.parametrize("kind", SOURCES)
def test_each_source_gives_the_same_points_with_its_crs(kind):
    make, code = SOURCES[kind]
    table = read_points(make())
    assert (table.points.tolist(), table.labels.tolist()) == (POINTS, NAMES)
    assert (table.axes, table.crs and pyproj.CRS(table.crs).to_epsg()) == (("x", "y"), code)


def test_named_attributes_have_the_crs_only_if_they_repeat_the_geometry():
    pits = PITS.assign(east=FRAME.x.round(), north=FRAME.y.round())
    assert pyproj.CRS(read_points(pits, ["east", "north"]).crs).to_epsg() == 32632
    assert read_points(pits.to_crs(4326), ["east", "north"]).crs is None


def test_geojson_is_in_degrees_unless_it_says_otherwise():
    table = read_points(written(PITS.to_crs(4326).to_json()))
    assert table.axes == ("longitude", "latitude") and 9 < table.points[0, 0] < 10


def test_the_rows_of_a_workbook_are_those_that_excel_shows():
    with pytest.warns(gf.DataWarning, match="t.xlsx, sheet pits: there is no soil in row 5"):
        assert read_points(workbook(pits=FRAME.assign(soil=[1, None, 2.0]))).rows.tolist() == [4, 6]


def test_missing_values_of_a_frame_are_no_classes():
    with pytest.warns(gf.DataWarning, match="no soil in row 1"):
        table = read_points(FRAME.assign(soil=pd.array([3, None, 4], "Int64")))
    assert table.labels.tolist() == [3, 4]


def test_collars_may_be_on_another_sheet_or_layer_or_in_a_frame():
    assays = LOGS.rename(columns={"lithology": "Au"}).assign(Au=0.5)
    book = workbook(holes=COLLARS, assays=assays, geology=LOGS)
    places = shapely.points(COLLARS[["x", "y", "z"]].to_numpy(float))
    collars = geopandas.GeoDataFrame({"hole": ["007", "B"]}, geometry=places, crs=32632)
    saved("t.gpkg", collars, layer="holes")
    saved("t.gpkg", geopandas.GeoDataFrame(geometry=[SQUARE], crs=32632), layer="site")
    pyogrio.write_dataframe(LOGS, "t.gpkg", layer="logs")
    for source, named in [
        (book, None),
        (book, book),
        (LOGS, book),
        ("t.gpkg", None),
        (LOGS, collars),
    ]:
        table = read_points(source, collars=named)
        assert table.intervals.bases.tolist() == BASES
    assert pyproj.CRS(table.crs).to_epsg() == 32632
    assert read_polygons("t.gpkg")[0].equals(SQUARE)


def test_the_data_are_not_on_the_sheet_of_a_legend_or_of_named_coordinates():
    legend = pd.DataFrame({"code": [1, 2], "class": ["clay", "sand"]})
    pits = FRAME[["x", "y"]].assign(code=[1, 2, 1])
    assert read_points(workbook(legend=legend, pits=pits)).labels.tolist() == [1, 2, 1]
    book = workbook(holes=COLLARS, geology=LOGS)
    assert read_points(book, ["x", "y", "z"]).intervals.bases.tolist() == BASES


def test_a_sheet_of_dips_is_not_passed_over_in_silence():
    survey = pd.DataFrame({"hole": ["007", "B"], "depth": 0, "dip": [-90, -60]})
    with pytest.warns(gf.DataWarning, match="sheet survey: its dip in row 5 is not read"):
        read_points(workbook(holes=COLLARS, survey=survey, geology=LOGS))


def test_one_of_several_sheets_is_chosen_by_name():
    book = workbook(north=FRAME, south=FRAME[:2])
    with pytest.raises(gf.MapError, match="any of north, south; choose with sheet="):
        read_points(book)
    assert len(read_points(book, sheet="South").points) == 2
    with pytest.raises(gf.MapError, match="no table 'east'; it has north, south"):
        read_points(book, sheet="east")


def test_a_workbook_that_understates_its_size_is_read_whole():
    with zipfile.ZipFile(workbook(pits=FRAME)) as old, zipfile.ZipFile("u.xlsx", "w") as new:
        parts = {name: old.read(name) for name in old.namelist()}
        assert b'"A1:D6"' in parts["xl/worksheets/sheet2.xml"]
        for name, data in parts.items():
            new.writestr(name, data.replace(b'"A1:D6"', b'"A1:A1"'))
    assert read_points("u.xlsx").points.tolist() == POINTS


@pytest.mark.parametrize(("library", "kind"), [("openpyxl", "workbook"), ("pyogrio", "GeoPackage")])
def test_a_missing_library_names_the_extra(monkeypatch, library, kind):
    source = SOURCES[kind][0]()
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(gf.MapError, match=rf"needs {library}; .*gumfield\[tables\]"):
        read_points(source)


@pytest.mark.parametrize("kind", ["workbook", "GeoPackage", "shapefile", "GeoJSON"])
def test_a_file_that_is_cut_off_gets_one_line(kind):
    path = Path(SOURCES[kind][0]())
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(gf.MapError, match=f"^{path}: ") as caught:
        read_points(path)
    assert "\n" not in str(caught.value)


def test_the_wrong_kind_of_geometry_is_named():
    with pytest.raises(gf.MapError, match="it holds a Polygon"):
        read_points(PITS.set_geometry(PITS.buffer(1)))
    with pytest.raises(gf.MapError, match="with a polygon"):
        read_polygons(saved("t.gpkg"))


# Files that name other files. Each names one that exists and would give points.


def test_a_geojson_link_is_not_followed():
    Path("crs.wkt").write_text(PITS.crs.to_wkt())
    link = {"type": "link", "properties": {"href": "crs.wkt", "type": "ogcwkt"}}
    with pytest.raises(gf.MapError, match="never opened"):
        read_points(written(json.dumps(json.loads(PITS.to_json()) | {"crs": link})))


@pytest.mark.parametrize("name", ["v.vrt", "v.shp", "v.gpkg"])
def test_a_virtual_layer_is_not_opened(name):
    layer = f'<OGRVRTLayer name="t"><SrcDataSource>{saved("t.gpkg")}</SrcDataSource></OGRVRTLayer>'
    Path(name).write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
    with pytest.raises(gf.MapError, match="no table"):
        read_points(name)


def test_a_virtual_table_of_a_geopackage_is_not_opened():
    FRAME.to_csv("other.csv")
    with closing(sqlite3.connect(saved("t.gpkg"))) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        statement = "CREATE VIRTUAL TABLE v USING VirtualOGR('other.csv')"
        database.execute("INSERT INTO sqlite_master VALUES ('table', 'v', 'v', 0, ?)", [statement])
    with pytest.raises(gf.MapError, match="its table v may read other files"):
        read_points("t.gpkg")


def test_a_grid_that_a_crs_names_is_not_opened():
    crs = "+proj=utm +zone=32 +ellps=bessel +nadgrids=./shift.gsb"
    with pytest.raises(gf.MapError, match="its CRS names the file of a grid"):
        read_points(saved("t.gpkg", PITS.set_crs(crs, allow_override=True)))


def test_a_path_of_gdals_own_is_refused():
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write(saved("t.gpkg"))
    with pytest.raises(gf.MapError, match="only local files"):
        read_points("/vsizip/t.zip/t.gpkg")


def test_a_frame_keeps_every_digit():
    points = np.random.default_rng(0).normal(size=(20, 2)) * [1e-9, 1e9]
    frame = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "class": np.arange(20) % 2})
    np.testing.assert_array_equal(read_points(frame).points, points)
