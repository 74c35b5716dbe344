"""``ClassMap``, ``read_map`` and ``write_map`` as a program uses them."""

import json
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.windows import Window

import gumfield as gf
from map_files import COLOURS, HOLES, MAP, NAMES, STRICT, UTM, YEARS, assert_same, raster
from project import FIXTURES

pytestmark = STRICT
RELEASED_MAPS = FIXTURES.with_name("v1-maps")


@pytest.fixture
def cover():
    raster("plain.tif", MAP.filled(255), nodata=255, **UTM)
    gf.write_map("cover.tif", MAP, like="plain.tif", names=NAMES, colours=COLOURS)
    return gf.read_map("cover.tif")


@pytest.mark.parametrize(
    "path", sorted(p for p in RELEASED_MAPS.iterdir() if p.suffix != ".npy"), ids=lambda p: p.name
)
def test_released_files_open_whole(path):
    found = gf.read_map(path)
    assert_same(found.codes, np.ma.masked_invalid(np.load(path.with_suffix(".npy"))))
    assert found.batch == (path.stem == "samples")


def test_to_xarray_and_back(cover):
    array = pickle.loads(pickle.dumps(cover)).to_xarray()
    assert_same(array.to_masked_array(), MAP)
    assert array.sel(x=500000 + 30 * 20.5, y=5200000 - 30 * 3.5) == MAP[3, 20]
    gf.write_map("a.tif", array[::-1, 4:])
    array.to_netcdf("b.nc")
    gf.write_map("c.nc", array.assign_coords(checked=True))
    for name, left in [("a.tif", 4), ("b.nc", 0), ("c.nc", 0)]:
        found = gf.read_map(name)
        assert_same(found.codes, MAP[:, left:])
        assert (found.names, found.colours) == (NAMES, COLOURS)
        assert found.transform.c == 500000 + 30 * left
        assert rasterio.CRS.from_wkt(found.crs) == UTM["crs"]


def test_statistics_and_fits_take_every_form(cover):
    expected = gf.fit_dgum(MAP)
    marked = xr.DataArray(MAP.filled(255)[None], dims=("band", "y", "x"), attrs={"_FillValue": 255})
    for form in (cover, cover.to_xarray(), marked):
        assert gf.fit_dgum(form).model == expected.model
        assert gf.stats.neighbor_agreement(form) == gf.stats.neighbor_agreement(MAP)
        assert gf.stats.class_proportions(form, 4)[1] == np.mean(MAP == 1)
    with pytest.raises(TypeError, match=r"dataset\[NAME\]"):
        gf.fit_dgum(marked.to_dataset(name="cover"))


def test_the_commands_show_names_and_pool_maps(gumfield):
    gf.write_map("a.nc", YEARS, ndim=2, names=NAMES | {3: "two\nlines $a_b_c$"}, colours=COLOURS)
    for command in ("stats", "fit"):
        table = gumfield(f"{command} a.nc --plot {command}.svg")
        assert "4 maps" in table and f"#228833  {NAMES[1]}\n" in table and "two lines" in table
        assert "=open water" in Path(f"{command}.svg").read_text("utf-8")
    found = json.loads(gumfield("fit a.nc --json --nodata 3 --nodata 8 --window 2:,:-3"))
    assert (found["names"], found["n_maps"]) == ([NAMES[1], NAMES[2]], 4)
    assert found["error"] == gf.fit_dgum(YEARS[:, 2:, :-3], [3, 8], ndim=2).error
    one = json.loads(gumfield("stats a.nc --json --window 1:2,:,:"))
    assert one["proportions"][0] == pytest.approx(np.mean(YEARS[1] == 1))


def test_holes_may_be_filled_and_a_marker_may_become_a_class(cover):
    gf.write_map("a.tif", MAP.filled(255), like=cover, holes=False, names={255: "cloud"})
    assert_same(gf.read_map("a.tif").codes, MAP.filled(255))
    gf.write_map("b.tif", MAP.filled(9), nodata=9, colours={1: "red"})
    with rasterio.open("b.tif") as file:
        assert (file.nodata, file.colormap(1)[1]) == (9, (255, 0, 0, 255))
    assert (cover.codes.mask == HOLES).all()


@pytest.mark.parametrize("suffix", ["nc", "tif", "npy", "nii", "gslib"])
@pytest.mark.parametrize("shape", [(30,), (1, 30), (30, 1), (4, 6, 30)])
def test_every_rank_comes_back(suffix, shape):
    codes = MAP.ravel()[: np.prod(shape)].reshape(shape)
    gf.write_map(f"a.{suffix}", codes)
    found = gf.read_map(f"a.{suffix}", layers="volume").codes
    upright = codes[..., ::-1, :] if suffix == "gslib" and codes.ndim > 1 else codes
    assert_same(found.squeeze(), upright.squeeze())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: gf.write_map("cover.tif", MAP), "overwrite=True"),
        (lambda c: gf.write_map("a.tif", MAP.T, like=c), r"grid \(30, 24\), but like"),
        (lambda c: gf.write_map("a.tif", c.to_xarray()[::-1], like=c), "differ from like's"),
        (lambda c: gf.write_map("a.tif", MAP - 1, like=c), "like has no class 0"),
        (lambda c: gf.fit_dgum("cover.tif"), "use read_map"),
        (lambda c: gf.write_map("a.tif", MAP / 2), "whole numbers"),
        (lambda c: gf.write_map("a.tif", MAP, names=["crop"]), "dictionary by class code"),
        (lambda c: gf.write_map("a.tif", MAP, colours={1: "#12345g"}), "colours must be"),
        (lambda c: gf.read_map("cover.tif", window=np.s_[:25, :]), "0:25 is empty or leaves"),
        (lambda c: gf.read_map("cover.tif", window=np.s_[::2, :]), "without a step"),
        (lambda c: gf.read_map("cover.tif", window=(0, 0, 5, 5)), "for each axis"),
        (lambda c: gf.read_map("cover.tif", window=[(0, 5)]), "1 of the ranges"),
        (lambda c: gf.read_map("cover.tif", window=np.s_[:2, :2]), "no site with data"),
        (lambda c: gf.read_map("cover.tif", layers="time"), "layers must be"),
        (lambda c: gf.read_map("cover.tif", nodata="255"), "nodata must be"),
        (lambda c: gf.read_map("cover.tif", variable="a"), "has no variables"),
    ],
)
def test_bad_requests(cover, call, message):
    with pytest.raises((ValueError, TypeError, FileExistsError, UserWarning), match=message):
        call(cover)
    assert not Path("a.tif").exists()


def test_a_window_of_a_huge_tile_takes_little_memory():
    part, profile = Window(30000, 20000, 30, 24), {"tiled": True, "sparse_ok": True, "nodata": 0}
    with rasterio.open("a.tif", "w", "GTiff", 36000, 36000, 1, dtype="uint8", **profile) as file:
        file.write(MAP.filled(0), 1, window=part)
    with pytest.raises(ValueError, match=r"1,296,000,000 sites.*window="):
        gf.read_map("a.tif")
    tracemalloc.start()
    found = gf.read_map("a.tif", window=part)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same(found.codes, MAP)
    assert peak < 2e7


def test_reading_and_describing_load_no_jax(cover):
    code = (
        "import sys, gumfield as gf; gf.read_map;"
        "assert not {'rasterio', 'netCDF4', 'pyproj', 'nibabel'} & set(sys.modules);"
        "gf.maps.describe('cover.tif');"
        "assert not {'jax', 'xarray', 'matplotlib', 'netCDF4'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
