"""``gumfield fill`` on tables of points. GDAL, PROJ and xarray say where each datum lies."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from affine import Affine
from scipy import stats

import gumfield as gf
from gumfield.tasks.fill.model import ModelChoice
from helpers import seeded
from map_files import COLOURS, HOLES, MAP, UTM, patches, raster

NAMES = np.array(["$x$", "007", "=1+1"])
ROWS, COLUMNS = np.unravel_index(np.random.default_rng(0).permutation(MAP.size)[:60], MAP.shape)
CODES = MAP.data[ROWS, COLUMNS]
X, Y = UTM["transform"] @ (COLUMNS + 0.3, ROWS + 0.6)
BOUNDS = "--cell-size 30 --bounds 500000,5199280,500900,5200000"
MODEL = f"--kappa 0.01 --seed {seeded(1)}"


def table(**columns):
    pd.DataFrame(columns).to_csv("t.csv", index=False)


def sampled(path, x=X, y=Y):
    with rasterio.open(path) as file:
        return np.array(list(file.sample(zip(x, y, strict=True)))).T


def test_a_survey_with_names_becomes_every_output(gumfield):
    table(Easting=X, Northing=Y, soil=NAMES[CODES - 1])
    files = "-o a.tif --probabilities p.nc --most-likely m.tif --entropy h.tif --plot f.svg"
    told = gumfield(
        f"fill t.csv {BOUNDS} --crs EPSG:32632 --n-samples 3 --seed {seeded(1)} {files}"
    )
    assert "soil at 60 points" in told and "fitted" in told and all(n in told for n in NAMES)
    assert "on 24 x 30 cells of 30 x 30 (y, x)" in told
    for name in ("a.tif", "p.nc", "m.tif", "h.tif"):
        with rasterio.open(name) as file:
            assert (file.crs, file.transform, file.shape) == (*UTM.values(), MAP.shape)
    maps, likeliest = gf.read_map("a.tif"), gf.read_map("m.tif")
    assert maps.names == likeliest.names == dict(enumerate(NAMES))
    assert (sampled("a.tif") == CODES - 1).all() and (maps.codes[0] != maps.codes[1]).any()
    shares = xr.load_dataset("p.nc").probability
    assert shares.class_name.values.tolist() == NAMES.tolist()
    np.testing.assert_array_equal(likeliest.codes, shares.values.argmax(0))
    with rasterio.open("h.tif") as file:
        np.testing.assert_allclose(file.read(1), stats.entropy(shares, base=2), atol=1e-4)
    assert np.mean(likeliest.codes + 1 == MAP.data) > 0.65  # Upside down, about 0.35.
    assert set(NAMES) <= set(ElementTree.parse("f.svg").getroot().itertext())


def test_the_command_draws_what_the_library_does(gumfield):
    table(x=X, y=Y, code=10 * CODES)
    gumfield(
        f"fill t.csv {BOUNDS} --kappa 0.02,0.01 --proportions 1:2:1 --seed {seeded(1)} -o a.nc"
    )
    model = gf.DGUM(3, gf.Matern((0.02, 0.01)), proportions=[0.25, 0.5, 0.25])
    points = 30 * np.column_stack([ROWS + 0.1, COLUMNS - 0.2])
    given = model.condition(points=points, labels=CODES - 1, shape=MAP.shape, spacing=30)
    assert np.mean(gf.read_map("a.nc").codes != 10 + 10 * given.sample(seeded(1))) < 0.01
    source = gf.maps.read_points("t.csv")
    grid = raster("g.tif", MAP.data, **UTM)
    filled = gf.maps.fill(source, "b.nc", grid=grid, model=model, seed=seeded(1))
    assert (filled.files, filled.classes, filled.fitted) == ([Path("b.nc")], [10, 20, 30], False)
    np.testing.assert_array_equal(gf.read_map("b.nc").codes, gf.read_map("a.nc").codes)


def test_no_point_lies_on_an_edge_of_its_own_grid(gumfield):
    x, y = np.round(0.6 + 0.1 * COLUMNS, 1), np.round(2.1 - 0.1 * ROWS, 1)
    table(x=x, y=y, code=CODES)
    gumfield(f"fill t.csv --cell-size 0.1 --kappa 3 --seed {seeded(1)} -o a.tif")
    assert (sampled("a.tif", x, y) == CODES).all()
    assert gf.read_map("a.tif").transform.almost_equals(Affine(0.1, 0, 0.55, 0, -0.1, 2.15))


@pytest.mark.parametrize(
    "transform",
    [
        Affine(30, 0, 500000, 0, 45, 5200000),
        Affine(-30, 0, 500000, 0, -30, 5200000),
        UTM["transform"] @ Affine.rotation(25),
    ],
    ids=["south up and oblong", "east left", "turned"],
)
def test_a_raster_of_heights_lends_its_cells_and_its_area(gumfield, transform):
    heights = np.where(HOLES, -9999, 0.37 * MAP.data).astype("f4")
    raster("dem.tif", heights, crs=UTM["crs"], transform=transform, nodata=-9999)
    x, y = transform @ (COLUMNS + 0.3, ROWS + 0.6)
    lon, lat = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(x, y)
    table(Latitude=lat, Longitude=lon, code=CODES)
    gumfield(f"fill t.csv --grid dem.tif {MODEL} -o a.tif")
    found = gf.read_map("a.tif")
    assert found.transform.a > 0 > found.transform.e and found.codes.mask.sum() == HOLES.sum()
    np.testing.assert_array_equal(
        sampled("a.tif", x, y)[0], np.where(HOLES[ROWS, COLUMNS], found.nodata, CODES)
    )


def test_degrees_are_measured_on_the_ground_also_across_the_date_line(gumfield):
    # At 60° north, these cells are squares of 0.001° of latitude: 111.2 m.
    lon, lat = 179.97 + 0.002 * (COLUMNS + 0.5), 60.012 - 0.001 * (ROWS + 0.5)
    table(lon=(lon + 180) % 360 - 180, lat=lat, code=CODES)
    rest = f"--seed {seeded(1)} -o a.tif --probabilities p.npy --force"
    gumfield(f"fill t.csv --cell-size 0.002,0.001 --kappa {0.3 / 111.195} {rest}")
    assert pyproj.CRS(gf.read_map("a.tif").crs).to_epsg() == 4326
    assert (sampled("a.tif", lon, lat) == CODES).all()
    in_degrees = np.load("p.npy")
    table(x=COLUMNS, y=-ROWS, code=CODES)
    gumfield(f"fill t.csv --cell-size 1 --kappa 0.3 {rest}")
    # Rounding may make the two runs independent, and each has a standard error of at most 0.02.
    # Without the cosine of the latitude they would differ by 0.08.
    assert np.sqrt(np.mean((in_degrees - np.load("p.npy")) ** 2)) < 0.02 * np.sqrt(2)


@pytest.mark.parametrize(("heading", "sign"), [("depth", 1), ("elevation", -1)])
def test_wells_keep_their_vertical(gumfield, heading, sign):
    truth = patches((10, 6, 8), seed=1)
    level, well = np.indices((10, 6)).reshape(2, -1)
    row, column = well, np.array([0, 7, 3, 5, 1, 6])[well]
    at = {"x": 50.0 * column, "y": -50.0 * row, heading: sign * (level + 1.0)}
    table(**at, facies=truth[level, row, column])
    told = gumfield(f"fill t.csv --cell-size 50,1 --seed {seeded(1)} -o a.nc --json")
    assert json.loads(told)["axes"] == ["z", "y", "x"]
    assert len(json.loads(told)["model"]["kappa"]) == 3
    labels = xr.load_dataset("a.nc").labels
    vertical = labels[labels.dims[0]]
    assert vertical.positive == ("down" if sign > 0 else "up") and vertical[0] == sign
    where = dict(zip(labels.dims[::-1], map(xr.DataArray, at.values()), strict=True))
    np.testing.assert_array_equal(labels.sel(where), truth[level, row, column])


def test_a_map_lends_its_legend_and_its_area_to_layers_under_it(gumfield):
    names = {1: "sand", 2: "peat", 3: "clay"}
    gf.write_map("g.tif", MAP, like=raster("a.tif", MAP.data, **UTM), names=names, colours=COLOURS)
    inside = np.flatnonzero(~HOLES[ROWS, COLUMNS])[:8].repeat(2)
    depth, codes = np.tile([0.5, 1.5], 8), np.tile([3, 1], 8)
    table(x=X[inside], y=Y[inside], depth=depth, soil=[names[code] for code in codes])
    gumfield(
        f"fill t.csv --grid g.tif --cell-size 1 --kappa 1,0.01,0.01 --seed {seeded(1)} -o a.nc"
    )
    found = gf.read_map("a.nc")
    assert (found.names, found.colours[3]) == ({1: "sand", 3: "clay"}, COLOURS[3])
    assert found.transform == UTM["transform"] and (found.codes.mask == HOLES).all()
    assert (found.codes[depth.astype(int), ROWS[inside], COLUMNS[inside]] == codes).all()


def test_gslib_points_fill_a_gslib_grid_and_an_edge_goes_to_the_later_cell(gumfield):
    np.savetxt("g.txt", MAP.data.ravel(), "%d", header="30 24 1\n1\nrock", comments="")
    points = np.column_stack([COLUMNS, ROWS, 0 * ROWS, CODES])
    np.savetxt("t.txt", points, header="Survey of 30 x 24 m\n4\nX\nY\nZ\nrock", comments="")
    gumfield(f"fill t.txt --grid g.txt --kappa 0.3 --seed {seeded(1)} -o a.gslib")
    assert (gf.read_map("a.gslib").codes[ROWS, COLUMNS] == CODES).all()
    assert "A map of 24 x 30" in gumfield(
        f"fill g.txt --gap 3 --kappa 1 --seed {seeded(1)} -o b.nc"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o a.tif", "points need a grid"),
        ("--cell-size 30", "nothing to do"),
        ("--cell-size 30 -o a.tif --entropy h.png", "h.png: it holds fractions"),
        ("--cell-size 30 -o a.tif --entropy a.tif", "a.tif is named for two outputs"),
        ("--cell-size 30 -o a.tif --most-likely g.tif", "g.tif exists"),
        ("--cell-size 30 -o a.tif --plot a.jpg", "must end in .png"),
        ("--grid g.tif -o g.tif --force", "g.tif is an input"),
        ("--cell-size 0.001 -o a.tif", "choose a larger --cell-size"),
        ("--cell-size 5000 -o a.tif", "they only span x 500009 to 500879"),
        ("--cell-size 30 --crs 4326 -o a.tif", "taken as longitude and latitude, but are out of"),
        ("--cell-size 30 --crs here -o a.tif", "--crs needs a code"),
        ("--cell-size 30 --bounds 0,0,900,900 -o a.tif", "no point lies in the grid"),
        ("--cell-size 1e-320 -o a.tif", "lost in the rounding of x"),
        ("--cell-size 30 --bounds -1e308,0,1e308,1 -o a.tif", "lost in the rounding of x"),
        ("--cell-size 30 --ground g.tif -o a.tif", "--ground needs points with x, y and z"),
        ("--grid g.tif --crs EPSG:32633 -o a.tif", "check --crs"),
        ("--grid g.npy -o a.tif", "no evenly spaced coordinates"),
        ("--grid g.tif --cell-size 30 -o a.tif", "--cell-size cannot go with --grid"),
        ("--cell-size 30 --gap 3 -o a.tif", "--gap applies only to a map"),
        ("--cell-size 30 --proportions 1:1 -o a.tif", "has 2 classes, but the data have 3"),
        (
            "--cell-size 30 --kappa 1,2,3 -o a.tif",
            "--kappa needs one value, or one for each of y, x",
        ),
        (
            "--cell-size 30 --kappa x=1,z=2 -o a.tif",
            "names x, z, but needs a value for each of x, y",
        ),
        ("--cell-size 30 --kappa x=1,x=2 -o a.tif", "names an axis twice"),
        ("--cell-size x=30,20 -o a.tif", "--cell-size needs an axis for each number"),
        ("--cell-size 30 --kappa 1 --isotropic -o a.tif", "--isotropic guides a fit"),
        ("--cell-size 30 --nodata 1 --nodata 2 -o a.tif", "only one class, 3"),
    ],
)
def test_bad_requests_fail_before_the_work(gumfield, monkeypatch, options, message):
    monkeypatch.setattr(ModelChoice, "choose", None)
    table(x=X, y=Y, code=CODES)
    raster("g.tif", MAP.data, **UTM)
    np.save("g.npy", MAP.data)
    assert message in gumfield(f"fill t.csv {options}", fails=True)
    assert {path.name for path in Path().iterdir()} == {"t.csv", "g.tif", "g.npy"}
