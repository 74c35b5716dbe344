"""What is written lies on its source, in the eyes of each format's own reader."""

import re
import socket
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import netCDF4
import nibabel
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from rasterio.control import GroundControlPoint

import gumfield as gf
from gumfield.io.georeference import aligned, transformed
from gumfield.tasks import sample
from map_files import COLOURS, HOLES, MAP, NAMES, STRICT, UTM, YEARS, assert_same, raster

pytestmark = STRICT
TURNED = UTM["transform"] @ Affine.rotation(20)
X, Y = 500015.0 + 30 * np.arange(30), 5199985.0 - 30 * np.arange(24)
# These keep the form of their source, which GDAL does not turn or scale.
BEYOND_GDAL = [("x-first.nc", "nc"), ("km.nc", "nc")]
HAS_CRS = ("tif", "png", "asc", "nc")


def labelled(unit="m", scale=1):
    coords = {
        name: (
            name,
            values / scale,
            {"standard_name": f"projection_{name}_coordinate", "units": unit},
        )
        for name, values in [("y", Y), ("x", X)]
    }
    coords["utm"] = ((), 0, pyproj.CRS(UTM["crs"]).to_cf())
    return xr.DataArray(
        MAP.astype("f4").filled(np.nan), coords, ("y", "x"), "cover", {"grid_mapping": "utm"}
    )


def by_gdal(path, driver, **place):
    raster("plain.tif", MAP.filled(255), nodata=255, **UTM | place)
    rasterio.shutil.copy("plain.tif", path, driver=driver)


def gslib(path):
    column = "\n".join(map(str, MAP[::-1].astype(float).filled(np.nan).ravel()))
    Path(path).write_text(f"30 24 1 30 30 1 500000 {5200000 - 24 * 30} 0\n1\ncover\n{column}")


def nifti(path):
    affine = np.array([[-30, 0, 0, X[-1]], [0, -30, 0, Y[0]], [0, 0, 1, 0], [0, 0, 0, 1]])
    nibabel.Nifti2Image(MAP.T[::-1, :, None].astype("f4").filled(np.nan), affine).to_filename(path)


SOURCES = {
    "north-up.tif": lambda p: by_gdal(p, "GTiff"),
    "south-up.tif": lambda p: raster(
        p, MAP[::-1].filled(0), nodata=0, crs=UTM["crs"],
        transform=UTM["transform"] @ Affine(1, 0, 0, 0, -1, 24),
    ),
    "turned.tif": lambda p: by_gdal(p, "GTiff", transform=TURNED),
    "gdal.png": lambda p: by_gdal(p, "PNG"),
    "gdal.asc": lambda p: by_gdal(p, "AAIGrid"),
    "gdal.nc": lambda p: by_gdal(p, "netCDF"),
    "north-up.nc": lambda p: labelled().to_netcdf(p),
    "x-first.nc": lambda p: labelled()[::-1, ::-1].T.to_netcdf(p),
    "km.nc": lambda p: labelled("km", 1000).to_netcdf(p),
    "geone.gslib": gslib,
    "radiological.nii": nifti,
}  # fmt: skip


def ground(values, x, y):
    """Each site as (x, y, code), in an order that no flip changes."""
    codes = np.ma.masked_invalid(np.ma.asarray(values, float)).filled(-1)
    sites = np.column_stack([each.ravel() for each in np.broadcast_arrays(x, y, codes)])
    return sorted(map(tuple, sites.round(3).tolist()))


def on_raster(values, transform):
    rows, columns = np.indices(values.shape) + 0.5
    return ground(values, *transform @ (columns, rows))


def as_gdal_sees(path):
    with rasterio.open(path) as file:
        return on_raster(file.read(1, masked=True), file.transform)


def as_its_own_reader_sees(path):
    if path.endswith(".nc"):
        array = xr.load_dataset(path)["labels"]
        x, y = (array.coords.get(f"{name}c", array[name]) for name in "xy")
        scale = 1000 if x.attrs.get("units") == "km" else 1
        return ground(*(each.to_numpy() for each in xr.broadcast(array, scale * x, scale * y)))
    if path.endswith(".nii"):
        image = nibabel.load(path)
        centres = nibabel.affines.apply_affine(image.affine, np.stack(np.indices(image.shape), -1))
        return ground(image.get_fdata(), centres[..., 0], centres[..., 1])
    if path.endswith(".gslib"):
        nx, ny, _, sx, sy, _, ox, oy, _ = np.loadtxt(path, max_rows=1)
        values = np.loadtxt(path, skiprows=3).reshape(int(ny), int(nx))
        return on_raster(np.ma.masked_equal(values, -9966699), Affine(sx, 0, ox, 0, sy, oy))
    return as_gdal_sees(path)


@pytest.mark.parametrize("suffix", ["tif", "png", "asc", "nc", "gslib", "nii"])
@pytest.mark.parametrize("name", SOURCES)
def test_every_pair_of_formats(name, suffix):
    SOURCES[name](name)
    path, turned = f"out.{suffix}", "turned" in name
    source = gf.read_map(name, window=np.s_[:, :])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        gf.write_map(path, source.codes.filled(1), like=source)
    told = " ".join(str(each.message) for each in said if each.category is gf.DataWarning)
    placed = not (turned and suffix in ("asc", "gslib"))
    keeps_crs = placed and suffix in HAS_CRS
    assert ("coordinates" in told) != placed
    assert ("CRS" in told) == (name.endswith(HAS_CRS) and not keeps_crs)
    if not placed:
        return
    expected = on_raster(MAP, TURNED if turned else UTM["transform"])
    assert as_its_own_reader_sees(path) == expected
    again = gf.read_map(path)
    assert on_raster(again.codes, again.transform) == expected
    if keeps_crs and name.endswith(HAS_CRS) and (name, suffix) not in BEYOND_GDAL:
        assert as_gdal_sees(path) == expected
        with rasterio.open(path) as file:
            assert file.crs.to_epsg() == 32632
            assert suffix == "nc" or name.endswith("tif") or file.transform.e < 0


@pytest.mark.parametrize("name", SOURCES)
def test_a_window_lies_where_it_was_cut(name):
    SOURCES[name](name)
    part = gf.read_map(name, window=np.s_[3:17, 5:-2])
    gf.write_map("out.nc", part)
    sites = as_its_own_reader_sees("out.nc")
    whole = on_raster(MAP, TURNED if "turned" in name else UTM["transform"])
    assert len(sites) == part.codes.size and set(sites) < set(whole)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["north-up.tif", "gdal.nc", "radiological.nii"])
def test_look_alikes_of_one_seed_lie_on_each_other_and_on_the_holes(gumfield, name, monkeypatch):
    SOURCES[name](name)
    monkeypatch.setattr(sample, "STREAMED_SITES", 100)
    for suffix in ("tif", "nc"):
        gumfield(f"sample --like {name} --kappa 0.5 --seed 3 --method spectral -o out.{suffix}")
    sites, source = (
        np.array(as_gdal_sees("out.tif")),
        np.array(as_its_own_reader_sees(name.replace("gdal.nc", "plain.tif"))),
    )
    np.testing.assert_array_equal(as_gdal_sees("out.nc"), sites)
    np.testing.assert_array_equal(as_its_own_reader_sees("out.nc"), sites)
    np.testing.assert_array_equal(sites[:, :2], source[:, :2])
    np.testing.assert_array_equal(sites[:, 2] < 0, source[:, 2] < 0)


def test_a_map_that_lies_nowhere_is_one_picture():
    for suffix in ("nc", "tif", "png", "asc"):
        gf.write_map(f"a.{suffix}", MAP)
        with rasterio.open(f"a.{suffix}") as file:
            assert_same(file.read(1, masked=True), MAP)
    array = xr.load_dataset("a.nc")["labels"]
    assert_same(array.sortby("y", ascending=False).to_masked_array(), MAP)
    assert gf.read_map("a.nc").transform is None
    assert array.y.standard_name == "projection_y_coordinate" and array.y.units == "m"


@pytest.mark.parametrize(("dims", "codes"), [("xy", MAP), ("xz", MAP), ("xyz", YEARS)])
def test_axes_without_coordinates_keep_their_order(dims, codes):
    xr.DataArray(codes, dims=list(dims)).to_netcdf("a.nc")
    for name in ("b.nc", "b.tif"):
        gf.write_map(name, codes.data, like="a.nc")
        assert_same(gf.read_map(name).codes, codes)
    assert xr.load_dataset("b.nc")["labels"].dims == tuple(dims)


def test_a_transform_survives_netcdf_to_the_last_digit():
    place = {"crs": "EPSG:4326", "transform": Affine(1 / 12000, 0, 6.1, 0, -1 / 12000, 48.7)}
    gf.write_map("b.nc", gf.read_map(raster("a.tif", MAP.data, **place)))
    gf.write_map("c.tif", gf.read_map("b.nc"))
    with rasterio.open("c.tif") as file:
        assert (file.crs, file.transform) == (place["crs"], place["transform"])
    assert xr.load_dataset("b.nc").x.attrs["units"] == "degrees_east"


def test_a_crs_that_geotiff_keys_cannot_express():
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    coords = {"rlat": np.arange(24.0), "rlon": np.arange(30.0)}
    coords["pole"] = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})
    array = xr.DataArray(MAP.data, coords, ("rlat", "rlon"), attrs={"grid_mapping": "pole"})
    gf.write_map("a.tif", array)
    with rasterio.open("a.tif") as file:
        assert pole.items() <= pyproj.CRS(file.crs.to_wkt()).to_cf().items()


def test_uneven_and_curved_grids_keep_their_coordinates_or_say_so():
    lat, bounds = np.arange(24.0) ** 1.3, np.arange(48.0).reshape(24, 2)
    coords = {"lat": ("lat", lat, {"bounds": "edges"}), "lon": np.arange(30.0), "level": 850}
    data = {"cover": (("lat", "lon"), MAP.data), "edges": (("lat", "two"), bounds)}
    xr.Dataset(data, coords).to_netcdf("uneven.nc")
    curved = {
        "lat": (("j", "i"), lat[:, None] + MAP.data / 9),
        "lon": (("j", "i"), np.arange(30) + MAP.data / 9),
    }
    xr.Dataset({"cover": (("j", "i"), MAP.data)}, curved).to_netcdf("curved.nc")
    for name in ("uneven.nc", "curved.nc"):
        gf.write_map("out.nc", MAP.data, like=name, overwrite=True)
        made, source = xr.load_dataset("out.nc"), xr.load_dataset(name)
        xr.testing.assert_equal(made.rename(labels="cover"), source)
        with pytest.warns(gf.DataWarning, match="TIFF cannot hold the map's coordinates"):
            gf.write_map("out.tif", MAP.data, like=name, overwrite=True)
        assert_same(gf.read_map("out.tif").codes, MAP.data[::-1])


def test_control_points_follow_a_window():
    points = [
        GroundControlPoint(r, c, 7 + c / 90, 46 - r / 80) for r, c in [(0, 0), (9, 2), (3, 20)]
    ]
    raster("a.tif", MAP.data, gcps=points, crs="EPSG:4326")
    part = gf.read_map("a.tif", window=np.s_[2:, 5:])
    gf.write_map("b.tif", part)
    with rasterio.open("b.tif") as file:
        assert [(p.row + 2, p.col + 5, p.x) for p in file.gcps[0]] == [
            (p.row, p.col, p.x) for p in points
        ]
        assert file.gcps[1] == "EPSG:4326"
    with pytest.warns(gf.DataWarning, match="control points"):
        gf.write_map("b.nc", part)


def test_a_section_has_its_top_in_the_first_row():
    for name, attrs, rows in [("up", {}, MAP[::-1]), ("down", {"positive": "down"}, MAP)]:
        coords = {"z": ("z", np.arange(24.0), attrs), "x": np.arange(30.0)}
        gf.write_map(f"{name}.png", xr.DataArray(MAP, coords, ("z", "x")))
        assert_same(gf.read_map(f"{name}.png").codes, rows)


def test_years_stay_years(gumfield):
    years, time = YEARS.copy(), np.arange("2001", "2005", dtype="M8[Y]").astype("M8[ns]")
    years[2, -1] = np.ma.masked
    xr.DataArray(years, {"time": time}, ("time", "y", "x")).to_netcdf("a.nc")
    for output in ("b.nc", "b.tif", "two.nc --n-samples 2"):
        gumfield(f"sample --like a.nc --kappa 0.5 --nu 1 -o {output}")
    made = xr.load_dataset("b.nc")["labels"]
    np.testing.assert_array_equal(made.time, time)
    np.testing.assert_array_equal(made.isnull(), years.mask)
    with rasterio.open("b.tif") as file:
        assert file.descriptions == tuple(f"{year}-01-01" for year in range(2001, 2005))
    two = xr.load_dataset("two.nc")["labels"]
    assert two.dims == ("sample", "y", "x") and (two.isnull() == HOLES).all()


def test_netcdf_follows_the_conventions():
    SOURCES["north-up.tif"]("a.tif")
    gf.write_map("a.nc", MAP, like="a.tif", names=NAMES, colours=COLOURS)
    with netCDF4.Dataset("a.nc") as file:
        labels = file["labels"]
        assert file.Conventions == "CF-1.11" and "units" not in labels.ncattrs()
        assert labels.flag_values.dtype == labels.dtype == labels._FillValue.dtype
        assert re.fullmatch(r"([\w.+@-]+ ){2}[\w.+@-]+", labels.flag_meanings, re.ASCII)
        assert file[labels.grid_mapping].grid_mapping_name == "transverse_mercator"
        for name in "xy":
            assert (file[name].standard_name, file[name].units) == (
                f"projection_{name}_coordinate",
                "m",
            )
    gf.write_map("b.nc", np.array([[0, 65535]]))
    with netCDF4.Dataset("b.nc") as file:
        assert file["labels"][...].tolist() == [[0, 65535]]


@pytest.mark.parametrize(
    ("shift", "stretch", "same"),
    [(0.05, 1, True), (0, 1.002, True), (0.5, 1, False), (0, 1.009, False)],
)
def test_writing_and_aligning_agree_on_the_same_grid(cover, shift, stretch, same):
    """Over 30 columns, the two stretches move the last by 0.06 and by 0.27 of a cell."""
    moved = UTM["transform"] @ Affine.translation(shift, 0) @ Affine.scale(stretch, 1)
    other = gf.read_map(raster("other.tif", MAP.data, **UTM | {"transform": moved}))
    with nullcontext() if same else pytest.raises(ValueError, match="differ from like's"):
        gf.write_map("a.tif", other, like=cover)
        assert gf.read_map("a.tif").transform == UTM["transform"]
    with nullcontext() if same else pytest.raises(ValueError, match="other coordinates"):
        assert_same(aligned(other.codes, other.place, MAP.shape, cover.place), MAP.data)


@pytest.mark.parametrize(
    ("code", "name"),
    [
        (4326, "latitude_longitude"),
        (3035, "lambert_azimuthal_equal_area"),
        (2263, "lambert_conformal_conic"),  # In feet.
        (7405, "transverse_mercator"),  # With heights.
        (3857, None),
        (28992, None),  # CF has no oblique stereographic projection.
        (2056, None),  # Nor a skew.
        (27572, None),  # Nor a scale factor for a cone.
        (4807, None),  # In grads.
    ],
)
def test_netcdf_claims_cf_only_if_cf_can_say_where_it_lies(code, name):
    place = {"crs": f"EPSG:{code}", "transform": Affine(0.25, 0, 2, 0, -0.25, 55)}
    gf.write_map("b.nc", gf.read_map(raster("a.tif", MAP.data, **place)))
    with netCDF4.Dataset("b.nc") as file:
        assert getattr(file["crs"], "grid_mapping_name", None) == name
        assert getattr(file, "Conventions", None) == (name and "CF-1.11")
    with rasterio.open("b.nc") as file:
        assert (file.crs.to_epsg(), file.transform) == (code, place["transform"])
        assert_same(file.read(1), MAP.data)
    assert gf.read_map("b.nc").transform == place["transform"]


def test_a_turned_grid_without_a_crs_does_not_claim_cf():
    gf.write_map("b.nc", gf.read_map(raster("a.tif", MAP.data, transform=TURNED)))
    assert "Conventions" not in xr.load_dataset("b.nc").attrs


def test_grads_are_neither_called_degrees_nor_taken_for_them():
    place = {"crs": "EPSG:4807", "transform": Affine(0.25, 0, 2, 0, -0.25, 55)}
    # GDAL, like earlier files of ours, calls them degrees.
    by_gdal("gdal.nc", "netCDF", **place)
    for source in ("plain.tif", "gdal.nc"):
        gf.write_map("b.nc", gf.read_map(source), overwrite=True)
        made = xr.load_dataset("b.nc")
        axes = [made[dim] for dim in made["labels"].dims]
        assert [axis.units for axis in axes] == ["grade", "grade"] and axes[1][0] == 2.125
        assert "Conventions" not in made.attrs
        assert as_gdal_sees("b.nc") == as_gdal_sees("plain.tif")
    coords = {
        "lat": ("lat", 0.9 * (54.875 - np.arange(24) / 4), {"units": "degrees_north"}),
        "lon": ("lon", 0.9 * (2.125 + np.arange(30) / 4), {"units": "degrees_east"}),
        "crs": ((), 0, {"crs_wkt": pyproj.CRS(4807).to_wkt()}),
    }
    gf.write_map("c.tif", xr.DataArray(MAP, coords, ("lat", "lon")))
    assert as_gdal_sees("c.tif") == as_gdal_sees("plain.tif")


def test_a_ballpark_transformation_is_not_taken_in_silence():
    wgs84, tokyo = pyproj.CRS(4326), pyproj.CRS(4301)
    x, y = transformed(np.array([139.7]), np.array([35.7]), tokyo, wgs84)
    assert 400 < wgs84.get_geod().inv(139.7, 35.7, x[0], y[0])[2] < 500
    nameless = pyproj.CRS("+proj=longlat +ellps=bessel")  # The same, but PROJ cannot know that.
    with pytest.warns(gf.DataWarning, match="ballpark.*hundreds of metres"):
        x, y = transformed(np.array([139.7]), np.array([35.7]), nameless, wgs84)
    assert (x[0], y[0]) == pytest.approx((139.7, 35.7))


def test_no_grid_is_downloaded_even_if_proj_may(monkeypatch):
    def project():  # In a new thread, for which PROJ reads the environment again.
        pyproj.network.set_network_enabled(True)
        try:
            points = transformed(
                np.array([-1.5]), np.array([53.0]), *map(pyproj.CRS, (4326, 27700))
            )
            return points, pyproj.network.is_network_enabled()
        finally:
            pyproj.network.set_network_enabled(None)

    # The port is bound but does not listen, so a download would fail at once and give infinity.
    with socket.socket() as port, ThreadPoolExecutor(1) as pool:
        port.bind(("127.0.0.1", 0))
        monkeypatch.setenv("PROJ_NETWORK_ENDPOINT", f"http://127.0.0.1:{port.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        (x, y), still_enabled = pool.submit(project).result()
    assert still_enabled and (x[0], y[0]) == pytest.approx((433650, 344950), abs=200)
