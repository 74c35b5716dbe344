"""``ClassMap`` as a program uses it."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import gumfield as gf
from map_files import COLOURS, MAP, NAMES, STRICT, UTM, YEARS, assert_same

pytestmark = STRICT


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
    with pytest.raises(TypeError, match="use read_map"):
        gf.fit_dgum("cover.tif")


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


def test_reading_and_describing_load_no_jax(cover):
    code = (
        "import sys, gumfield as gf; gf.read_map;"
        "assert not {'rasterio', 'netCDF4', 'pyproj', 'nibabel'} & set(sys.modules);"
        "gf.maps.describe('cover.tif');"
        "assert not {'jax', 'xarray', 'matplotlib', 'netCDF4'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
