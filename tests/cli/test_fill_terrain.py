"""``gumfield fill`` with logs, a ground, an area and covariates. xarray and GDAL find the cells."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rasterio.features
import shapely
import xarray as xr
from affine import Affine
from PIL import Image

import gumfield as gf
from gumfield._support.colours import CLASS_COLOURS
from gumfield.io.class_map import spec_like
from gumfield.plots.maps import ClassPanel, draw_panels
from gumfield.tasks.fill.data import read_scattered
from helpers import seeded
from map_files import MAP, UTM, raster

#: The ground is a plane that rises to the east, so that interpolation gives it exactly.
WEST, NORTH = 500_000, 5_200_000
WELLS = pd.DataFrame(
    {"hole": list("ABCD"), "x": [95, 335, 515, 755], "y": [-105, -395, -215, -545]}
)
WELLS[["x", "y"]] += [WEST, NORTH]
BEDS = pd.DataFrame({"from": [0, 2, 7], "to": [2, 7, 12], "rock": ["soil", "sand", "slate"]})
MODEL = f"--kappa 0.5,0.005,0.005 --seed {seeded(1)}"
TO_DEGREES = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform
TRIANGLE = shapely.Polygon([(WEST + 41, NORTH - 7), (WEST + 700, NORTH - 97), (WEST, NORTH - 590)])


def height(x):
    return 100 + (x - WEST) / 100 + 0.11


@pytest.fixture(autouse=True)
def files(gumfield):
    x = WEST + 15 + 30 * np.arange(30)
    raster("ground.tif", np.tile(height(x), (24, 1)), **UTM)
    WELLS.assign(z=height(WELLS.x)).to_csv("collars.csv", index=False)
    WELLS.merge(BEDS, how="cross").to_csv("depths.csv", index=False)
    WELLS[["hole"]].merge(BEDS, how="cross").to_csv("logs.csv", index=False)
    in_degrees = shapely.transform(TRIANGLE, TO_DEGREES, interleaved=False)
    Path("area.geojson").write_text(shapely.to_geojson(in_degrees))


def names_at(labels, x, y, z):
    """The names down one column of cells."""
    codes = labels.sel(x=x, y=y, method="nearest").sel({labels.dims[0]: z}).values
    return np.array(["sand", "slate", "soil"])[codes.astype(int)].tolist()


def beds_at(depths):
    return BEDS.rock.to_numpy()[np.searchsorted(BEDS.to, depths)].tolist()


@pytest.mark.parametrize("source", ["logs.csv --collars collars.csv", "depths.csv"])
def test_whole_intervals_hang_from_the_ground_and_the_air_is_empty(gumfield, source):
    gumfield(f"fill {source} --ground ground.tif --cell-size 40,0.5 {MODEL} -o a.nc")
    labels = xr.load_dataset("a.nc").labels
    assert pyproj.CRS(gf.read_map("a.nc").crs).to_epsg() == 32632
    assert (labels.isnull() == (labels.z > height(labels.x))).all()
    assert labels.z.max() + 0.5 > height(labels.x.max()) > labels.z.max()
    for _, x, y in WELLS.itertuples(index=False):
        # The top cell may lie in the air at the centre of the well's column.
        z = labels.z[(labels.z < height(x) - 0.2) & (labels.z > height(x) - 12)]
        assert len(z) >= 23 and names_at(labels, x, y, z) == beds_at(height(x) - z)


def test_depths_without_collars_keep_the_soil_on_top(gumfield):
    gumfield(f"fill depths.csv --coordinates x,y,to --cell-size 40,1 {MODEL} -o a.nc")
    labels = xr.load_dataset("a.nc").labels
    assert labels.depth.values.tolist() == [0.5 + k for k in range(12)]
    assert names_at(labels, *WELLS.loc[2, ["x", "y"]], labels.depth) == beds_at(labels.depth)


@pytest.mark.parametrize("model", [MODEL, pytest.param("--seed 1", marks=pytest.mark.slow)])
def test_logs_give_the_volume_of_the_same_wells_as_points(gumfield, model):
    """The fit sees a log of 30 m at every metre, as the points are."""
    beds = pd.DataFrame({"from": [0, 4, 12], "to": [4, 12, 30], "rock": BEDS.rock})
    WELLS[["hole"]].merge(beds, how="cross").to_csv("logs.csv", index=False)
    points = WELLS.merge(pd.DataFrame({"depth": np.arange(0.5, 30)}), how="cross")
    rock = BEDS.rock.to_numpy()[np.searchsorted(beds.to, points.depth)]
    points.assign(z=height(points.x) - points.depth, rock=rock).to_csv("t.csv")
    gumfield(f"fill t.csv --cell-size 40,1 {model} -o a.nc")
    gumfield(f"fill logs.csv --collars collars.csv --cell-size 40,1 {model} -o b.nc")
    xr.testing.assert_equal(xr.load_dataset("a.nc").labels, xr.load_dataset("b.nc").labels)


def test_the_collars_can_stand_in_for_the_ground():
    data = read_scattered("logs.csv", collars="collars.csv", ground="collars", cell_size=(10, 0.1))
    tops = (
        data.grid.place.row("z") @ [0, 0, 1, 0] * data.holes.sum(axis=0)
        + data.grid.place.row("z")[3]
    )
    columns, rows = np.floor(~data.grid.place.transform @ (WELLS.x, WELLS.y)).astype(int)
    np.testing.assert_allclose(tops[rows, columns], height(WELLS.x), atol=0.051)


def test_the_ground_gives_a_missing_collar_and_questions_a_wrong_one():
    WELLS.assign(z=[None, 3 * height(WELLS.x[1]), *height(WELLS.x[2:])]).to_csv("collars.csv")
    with pytest.warns(gf.DataWarning) as caught:
        data = read_scattered("logs.csv", collars="collars.csv", ground="ground.tif")
    assert "rows 2, 3 and 4, so ground= gives it" in str(caught[0].message)
    assert "collar lies off ground= by up to 206.9 in rows 5, 6 and 7" in str(caught[1].message)
    assert data.covariates.at(data.points[:1])[0, 0] == pytest.approx(height(WELLS.x[0]))


def test_depths_that_are_taken_for_elevations_are_questioned_by_the_ground():
    points = WELLS.merge(pd.DataFrame({"z": [-1, -5], "rock": [1, 2]}), how="cross")
    with pytest.warns(gf.DataWarning, match="point lies below ground= .* vertical='depth'"):
        read_scattered(points, ground="ground.tif")
    data = read_scattered(points, ground="ground.tif", vertical="depth")
    np.testing.assert_allclose(data.covariates.at(data.points)[:2, -1], [1, 5])


@pytest.mark.parametrize("marker", [-9999, 32767, np.finfo("f4").min])
def test_a_marker_that_the_ground_does_not_declare_is_no_height(marker):
    heights = np.tile(height(WEST + 15 + 30 * np.arange(30)), (24, 1)).astype("f4")
    heights[:, 5:8] = marker
    raster("marked.tif", heights, **UTM)
    plain, marked = (
        read_scattered("depths.csv", ground=name, cell_size=(40, 1)).holes
        for name in ("ground.tif", "marked.tif")
    )
    void = marked.all(axis=(0, 1))
    # Beside the void there is less to interpolate, so the top may move by one layer.
    assert void.sum() == 2 and (marked != plain)[..., ~void].sum(axis=0).max() <= 1


def test_a_ground_in_whole_centimetres_is_unpacked():
    heights = np.tile(height(WEST + 15 + 30 * np.arange(30)), (24, 1))
    raster("packed.tif", (100 * (heights - 90)).round().astype("i2"), **UTM)
    with rasterio.open("packed.tif", "r+") as file:
        file.scales, file.offsets = [0.01], [90]
    data = read_scattered("depths.csv", ground="packed.tif")
    assert data.covariates.at(data.points[:1])[0, 0] == pytest.approx(height(WELLS.x[0]))


def test_depths_below_the_sea_do_not_hang_from_the_ground():
    points = WELLS.merge(pd.DataFrame({"TVDSS": [-20, 50], "rock": [1, 2]}), how="cross")
    data = read_scattered(points, ground="ground.tif")
    heights, depths = data.covariates.at(data.points[:2]).T
    np.testing.assert_allclose(heights - depths, [20, -50])


def test_depths_in_feet_hang_from_a_ground_in_metres():
    logs = pd.read_csv("depths.csv").rename(columns={"from": "From (ft)", "to": "To (ft)"})
    with pytest.warns(gf.DataWarning, match="multiplied by 0.3048"):
        data = read_scattered(logs, ground="ground.tif", cell_size=(40, 0.01))
    assert data.covariates.at(data.logged.points)[:, -1].max() == pytest.approx(3.6576, abs=0.01)


def test_a_level_well_fills_the_cells_along_it():
    logs = pd.DataFrame({"well": "H", "from": [0, 40, 100], "to": [40, 100, 120], "y": 5})
    logs = logs.assign(x=[20, 70, 110], z=[0.5, 0.499, 0.4982], rock=[1, 2, 1])
    data = read_scattered(logs, cell_size=(10, 1), bounds=(0, 0, -1, 120, 20, 1))
    np.testing.assert_allclose(data.logged.points, [[0, 10, 10 * k] for k in range(12)], atol=0.01)
    assert data.logged.codes.tolist() == [1] * 4 + [2] * 6 + [1] * 2


def test_an_interval_between_two_centres_is_named():
    with pytest.warns(gf.DataWarning, match="cannot show rows 2, 5, 8 and 11"):
        read_scattered("depths.csv", cell_size=(40, 5), bounds=(5e5, 5199e3, 0, 501e3, 52e5, 15))


@pytest.mark.parametrize("cells", ["--grid ground.tif", "--cell-size 30 --crs EPSG:32632"])
def test_an_area_in_another_crs_clips_the_map(gumfield, cells):
    WELLS.assign(soil=[1, 2, 2, 1]).to_csv("t.csv", index=False)
    gumfield(f"fill t.csv {cells} --area area.geojson --kappa 0.005 --seed {seeded(1)} -o a.tif")
    found = gf.read_map("a.tif")
    wider = found.transform @ Affine.translation(-9, -9)
    outside = rasterio.features.geometry_mask([TRIANGLE], (60, 60), wider)
    assert found.codes.count() == (~outside).sum()
    rows, columns = found.grid_shape
    np.testing.assert_array_equal(found.codes.mask, outside[9 : 9 + rows, 9 : 9 + columns])


def test_an_area_chooses_the_gaps_of_a_map(gumfield):
    gaps = np.indices(MAP.shape)[1] % 10 == 0
    raster("in.tif", np.where(gaps, 255, MAP.data).astype("u1"), nodata=255, **UTM)
    assert "every gap reaches its border" in gumfield("fill in.tif --enclosed -o a.tif", fails=True)
    gumfield(f"fill in.tif --area area.geojson --kappa 0.3 --seed {seeded(1)} -o a.tif")
    outside = rasterio.features.geometry_mask([TRIANGLE], MAP.shape, UTM["transform"])
    np.testing.assert_array_equal(gf.read_map("a.tif").codes.mask, gaps & outside)


def test_points_beyond_the_grid_are_data(gumfield):
    pits = pd.DataFrame({"x": [-1, 11, 90], "y": [5, 5, 90], "soil": ["clay", "sand", "clay"]})
    pits.to_csv("t.csv", index=False)
    box = f"--cell-size 2 --bounds 0,0,10,10 --kappa 0.05 --seed {seeded(1)}"
    gumfield(f"fill t.csv {box} --probabilities p.npy")
    assert "no point lies in the grid" in gumfield.stderr
    clay = np.load("p.npy")[0, 2]
    assert clay[0] > 0.7 and clay[-1] < 0.3  # Without them it would be 0.67 everywhere.


def test_covariates_are_read_in_their_own_crs_at_points_and_cells():
    west, north = TO_DEGREES(WEST - 100, NORTH + 100)
    bands = np.random.default_rng(0).integers(1, 200, (2, 30, 25)).astype("u1")
    bands[1, :12] = 0
    degrees = {"crs": "EPSG:4326", "transform": Affine(4e-4, 0, west, 0, -3e-4, north)}
    raster("bands.tif", bands, nodata=0, **degrees)
    rasters = {"ground": "ground.tif", "covariates": ["bands.tif"]}
    data = read_scattered("depths.csv", cell_size=(40, 1), **rasters)

    def expected(x, y):
        with rasterio.open("bands.tif") as file:
            values = np.array(list(file.sample(zip(*TO_DEGREES(x, y), strict=True))), float)
        return np.where(values == 0, np.nan, values)

    assert data.covariates.names[:2] == ["bands.tif band 1", "bands.tif band 2"]
    wells, found = WELLS.iloc[data.wells], data.covariates.at(data.points)
    np.testing.assert_array_equal(found[:, :2], expected(wells.x, wells.y))
    assert beds_at(found[:, 3]) == [data.names[code] for code in data.codes]
    cells = np.indices(data.holes.shape).reshape(3, -1)
    on_grid = data.covariates.at(cells.T * data.spacing)
    top = cells[0] == 0
    x, y = data.grid.place.transform @ (cells[2, top] + 0.5, cells[1, top] + 0.5)
    np.testing.assert_array_equal(on_grid[top, :2], expected(x, y))
    assert np.isnan(on_grid[:, 0]).any() and ((on_grid[:, 3] < 0) == data.holes.ravel()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--n-draws 2000000000 --entropy h.nc", "n_draws must be a whole number from 1 to"),
        ("--n-samples 2000000000", "fewer"),
        ("--ground ground.tif --crs EPSG:32633", "ground.tif: it has no data at any of the points"),
        ("--covariate ground.tif --crs EPSG:32633", "ground.tif: it has no data at any of the"),
        ("--ground collars", "--ground collars needs the elevations of the collars"),
        ("--area area.geojson", "check --crs"),
        ("--area depths.csv", "with a polygon"),
        ("--collars collars.csv --most-likely collars.csv --force", "collars.csv is an input"),
        ("--sheet logs", "--sheet applies only to a workbook"),
    ],
)
def test_bad_requests_fail_before_the_fit_and_any_output(gumfield, options, message):
    before = set(Path().iterdir())
    line = f"fill depths.csv --cell-size 40,1 {options} -o a.nc"
    assert message in gumfield(line, fails=True)
    assert set(Path().iterdir()) == before and not gumfield.stderr


def test_cells_in_metres_for_wells_in_degrees_name_the_remedy():
    logs = pd.read_csv("depths.csv")
    logs["lon"], logs["lat"] = TO_DEGREES(logs.pop("x"), logs.pop("y"))
    with pytest.raises(gf.MapError, match="for cells in metres, pass a projected crs="):
        read_scattered(logs, ground="ground.tif", cell_size=(40, 1))


def test_a_keyword_that_does_not_exist_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'colars'"):
        gf.maps.fill("logs.csv", "a.nc", colars="collars.csv")


@pytest.mark.slow
@pytest.mark.parametrize("ground", ["", "--ground ground.tif"])
def test_the_sections_have_the_sand_above_the_slate(gumfield, ground):
    beds = f"--kappa 0.2,0.001,0.001 --seed {seeded(1)}"
    gumfield(f"fill depths.csv {ground} --cell-size 40,1 {beds} --n-draws 8 --plot a.png")
    pixels = np.asarray(Image.open("a.png").convert("RGB"))
    sand, slate = ((pixels == list(bytes.fromhex(c[1:]))).all(-1) for c in CLASS_COLOURS[:2])
    assert (sand[:-1] & slate[1:]).sum() > 2 * (slate[:-1] & sand[1:]).sum()


@pytest.mark.slow
def test_pictures_from_several_threads_are_whole_and_leave_the_settings_alone():
    spec = spec_like(found := gf.ClassMap(MAP), [1, 2, 3], MAP.shape, found.place)
    settings = dict(matplotlib.rcParams)

    def draw(number):
        draw_panels(Path(f"{number}.svg"), spec, [ClassPanel(f"map {number}", MAP)])
        return f"map {number}" in set(ElementTree.parse(f"{number}.svg").getroot().itertext())

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(draw, range(6)))
    assert dict(matplotlib.rcParams) == settings
