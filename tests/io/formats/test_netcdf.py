"""NetCDF and xarray arrays are read as the CF conventions define them."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import gumfield as gf
from map_files import HOLES, MAP, STRICT, YEARS, assert_same

pytestmark = STRICT


def stored(values, dims=("y", "x"), kind="NETCDF4", fill=None, **attrs):
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        for dim, size in zip(dims, values.shape, strict=True):
            file.createDimension(dim, size)
        variable = file.createVariable("cover", values.dtype, dims, fill_value=fill)
        variable[...] = values
        variable.setncatts(attrs)
    return "a.nc"


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize(
    ("hole", "attrs"),
    [
        (-7, {"fill": -7}),
        (9, {"missing_value": [8, 9]}),
        (0, {"valid_min": 1}),
        (99, {"valid_max": 3}),
        (-1, {"valid_range": [1, 3], "fill": 77}),
    ],
)
def test_every_way_to_mark_no_data(kind, dtype, hole, attrs):
    typed = {name: np.array(value, dtype) for name, value in attrs.items()}
    path = stored(MAP.astype(dtype).filled(hole), kind=kind, **typed)
    with netCDF4.Dataset(path) as file:
        assert_same(file["cover"][...], MAP)
    assert_same(gf.read_map(path).codes, MAP)
    assert_same(gf.read_map(path, window=((2, 11), (0, 7))).codes, MAP[2:11, :7])


@pytest.mark.parametrize(
    ("values", "attrs", "expected"),
    [
        (MAP.astype("i2").filled(-32767), {}, MAP),
        (MAP.astype("i2").filled(-99), {"missing_value": "-99"}, MAP),
        (MAP.filled(0) * 85, {"valid_min": np.uint8(1)}, MAP * 85),
        (
            (MAP * 70).astype("u1").filled(255).view("i1"),
            {"fill": -1, "_Unsigned": "true", "valid_max": np.int8(-36)},
            MAP * 70,
        ),
        (
            (MAP.astype("i2") * 2 - 8).filled(3),
            {"fill": 3, "scale_factor": 0.5, "add_offset": 4.0, "valid_max": np.int16(-2)},
            MAP,
        ),
    ],
    ids=["default fill", "marker as text", "255 is a class", "unsigned", "packed"],
)
def test_encodings(values, attrs, expected):
    assert_same(gf.read_map(stored(values, **attrs)).codes, expected)
    if "fill" in attrs or "valid_min" in attrs:
        found = gf.maps.describe(xr.load_dataarray("a.nc"), 3)
        assert found == gf.maps.describe("a.nc", 3) and found.nodata_sites == HOLES.sum()


def test_flags_give_names_and_colours():
    flags = {"flag_values": np.arange(4, dtype="u1"), "flag_meanings": "no_data crop wood lake"}
    colours = "#FF0000 #00ff00 #0000ff"
    found = gf.read_map(stored(MAP.filled(0), valid_min=1, flag_colors=colours, **flags))
    assert found.names == {1: "crop", 2: "wood", 3: "lake"}
    assert found.colours == {1: "#ff0000", 2: "#00ff00", 3: "#0000ff"}
    with pytest.warns(gf.DataWarning, match="4 flag_values, but 5 flag_meanings"):
        flags["flag_meanings"] = "no data crop wood lake"
        assert gf.read_map(stored(MAP.data, **flags)).names == {}


@pytest.mark.parametrize("position", [0, 1, 2])
@pytest.mark.parametrize(
    ("dim", "attrs", "batch"),
    [
        ("time", None, True),
        ("year", None, True),
        ("band", None, True),
        ("n", {"units": "days since 2000-01-01"}, True),
        ("n", {"standard_name": "realization"}, True),
        ("z", {"axis": "T"}, True),
        ("depth", None, False),
        ("n", {"positive": "down"}, False),
        ("n", {"units": "hPa"}, False),
    ],
)
def test_time_is_never_an_axis_in_space(dim, attrs, batch, position):
    dims = ["lat", "lon"]
    dims.insert(position, dim)
    coords = {} if attrs is None else {dim: (dim, np.arange(4), attrs)}
    array = xr.DataArray(np.moveaxis(YEARS.data, 0, position), coords, dims)
    array.to_netcdf("a.nc")
    found, expected = gf.read_map("a.nc"), YEARS.data if batch else array.to_numpy()
    assert_same(found.codes, expected)
    curve = gf.stats.pairwise_similarity(expected, 3, ndim=3 - batch)
    np.testing.assert_array_equal(gf.stats.pairwise_similarity(found, 3), curve)
    slices, step = gf.stats.pairwise_similarity(expected, 3), (1, 0, 0)
    for form in (array, xr.load_dataarray("a.nc"), found.to_xarray()):
        np.testing.assert_array_equal(gf.stats.pairwise_similarity(form, 3), slices)
        np.testing.assert_array_equal(gf.stats.pairwise_similarity(form, 3, ndim=3 - batch), curve)
    assert gf.stats.neighbor_agreement(array, step) == gf.stats.neighbor_agreement(array.data, step)


@pytest.mark.parametrize("dims", [("line", "sample"), ("time", "depth"), ("x", "t")])
def test_two_axes_alone_are_one_map(dims):
    array = xr.load_dataarray(stored(MAP.data, dims))
    with pytest.warns(gf.DataWarning, match="one 2D map.*layers='maps'"):
        found = gf.read_map("a.nc")
    assert_same(found.codes, MAP.data)
    assert not found.batch and gf.read_map("a.nc", layers="maps").batch
    np.testing.assert_array_equal(*(gf.stats.pairwise_similarity(x, 3) for x in (array, MAP.data)))
    assert gf.read_map(stored(MAP.data, ("sample", "x"))).batch


def test_an_axis_of_unknown_meaning_is_asked_about():
    stored(YEARS.data, ("thing", "y", "x"))
    with pytest.warns(gf.DataWarning, match="layers='maps' or layers='volume'"):
        assert not gf.read_map("a.nc").batch
    with pytest.warns(gf.DataWarning, match="ndim=2"):
        assert gf.fit_dgum(xr.load_dataarray("a.nc")).error == gf.fit_dgum(YEARS.data).error
    assert gf.read_map("a.nc", layers="maps").batch
    assert not gf.read_map("a.nc", layers="volume").batch
    np.save("a.npy", YEARS.data)
    with pytest.warns(gf.DataWarning, match="read as a volume"):
        assert not gf.read_map("a.npy").batch
    assert gf.read_map("a.npy", layers="maps").batch


def test_several_axes_of_maps_become_one():
    found = gf.read_map(stored(YEARS.data.reshape(2, 1, 2, 24, 30), ("time", "z", "run", "y", "x")))
    assert_same(found.codes, YEARS.data)
    assert found.batch


def test_coordinates_overrule_a_transform_that_they_contradict():
    mapping = ((), 0, {"GeoTransform": "7 1 0.2 9 0.2 -1"})
    coords = {"y": np.arange(24.0), "x": 2 * np.arange(30.0), "crs": mapping}
    xr.DataArray(MAP, coords, ("y", "x"), attrs={"grid_mapping": "crs"}).to_netcdf("a.nc")
    with pytest.warns(gf.DataWarning, match="GeoTransform is turned"):
        assert gf.read_map("a.nc").transform[:6] == (2, 0, -1, 0, 1, -0.5)


def test_the_list_of_variables_stays_short():
    names = [f"a_rather_long_name_for_variable_number_{index}" for index in range(90)]
    xr.Dataset(dict.fromkeys([*names, "cover"], (("y", "x"), MAP.data))).to_netcdf("a.nc")
    for variable, expected in [(None, "83 more"), ("covr", "it has cover, ")]:
        with pytest.raises(ValueError, match=expected) as raised:
            gf.read_map("a.nc", variable=variable)
        assert len(str(raised.value)) < 400


def test_a_map_in_a_group_with_quality_flags_beside_it():
    cover = (("y", "x"), MAP.data, {"ancillary_variables": "quality"})
    xr.Dataset({"cover": cover, "quality": (("y", "x"), HOLES)}).to_netcdf("a.nc", group="a/land")
    assert_same(gf.read_map("a.nc").codes, MAP.data)
    assert_same(gf.read_map("a.nc", variable="/a/land/quality").codes, HOLES)


@pytest.mark.parametrize("compression", ["zlib", "zstd", "bzip2"])
def test_enums_letters_and_every_compression_of_the_c_library(compression):
    with netCDF4.Dataset("a.nc", "w") as file:
        if compression != "zlib" and not getattr(file, f"has_{compression}_filter")():
            pytest.skip(f"this netCDF4 has no {compression}")
        for dim, axis, size in zip("ji", "YX", MAP.shape, strict=True):
            file.createDimension(dim, None if dim == "j" else size)
            coordinate = file.createVariable(dim, ">f4", dim, endian="big")
            coordinate[:] = 2 * np.arange(size)
            coordinate.setncatts({"axis": axis, "comment": "", "long_name": "côté".encode()})
        kind = file.createEnumType("u1", "kind", {"crop": 1, "wood": 2, "lake": 3})
        file.createVariable("cover", kind, ("j", "i"), compression=compression)[:] = MAP.data
    found = gf.read_map("a.nc")
    assert_same(found.codes, MAP.data)
    assert found.names == {1: "crop", 2: "wood", 3: "lake"}
    assert found.transform[:6] == (2, 0, -1, 0, 2, -1)
    gf.write_map("b.nc", found)
    with netCDF4.Dataset("b.nc", "a") as file:  # The C library can go on with it.
        assert (file["i"].long_name, file["i"].axis, file["i"].comment) == ("côté", "X", "")
        file["labels"].note = "checked"


def test_a_map_among_every_other_kind_of_variable():
    with netCDF4.Dataset("a.nc", "w") as file:
        for dim, size in {"time": None, "y": 24, "x": 30, "letters": 3}.items():
            file.createDimension(dim, size)
        pair = file.createCompoundType(np.dtype([("a", "i4"), ("b", "f4")]), "pair")
        file.createVariable("pairs", pair, "x").example = np.zeros(1, pair.dtype)
        file.createVariable("ragged", file.createVLType("i4", "row"), "x")
        file.createVariable("letters", "S1", ("time", "letters"))
        file.createVariable("region", str)[...] = "Zürich"
        file.createVariable("time", "i4", "time")[:] = range(4)
        cover = file.createGroup("land").createVariable("cover", "i2", ("time", "y", "x"))
        cover[:3], cover.coordinates = YEARS.data[:3], "region letters"  # The last year is absent.
    expected = np.ma.masked_array(YEARS.data)
    expected[3] = np.ma.masked
    found = gf.read_map("a.nc", variable="land/cover")
    assert_same(found.codes, expected)
    gf.write_map("b.nc", found)
    assert xr.load_dataset("b.nc").region == "Zürich"


def test_any_attribute_of_a_coordinate_is_stored_so_that_the_c_library_reads_it():
    given = {"none": [], "words": ["é", "b"], "grid": np.eye(2), "flags": [True, False], "n": 2**40}
    gf.write_map("a.nc", xr.DataArray(MAP, {"x": ("x", np.arange(30), given)}, ("y", "x")))
    with netCDF4.Dataset("a.nc") as file:
        for name, value in given.items():
            np.testing.assert_array_equal(np.ravel(file["x"].getncattr(name)), np.ravel(value))


@pytest.mark.parametrize("names_an_axis", [False, True])
def test_plain_hdf5(names_an_axis):
    with h5py.File("a.h5", "w") as file:
        file["cover"], file["other"], file["x"] = MAP.data, MAP.data, np.arange(30.0)
        if names_an_axis:
            file["x"].make_scale("x")
            file["other"].dims[1].attach_scale(file["x"])
    assert_same(gf.read_map("a.h5", variable="cover").codes, MAP.data)


@pytest.mark.parametrize("compression", ["zstd", "bzip2", "blosc_lz4"])
def test_a_window_across_chunks_that_h5py_cannot_unpack(compression, monkeypatch):
    expected = np.ma.masked_array(np.kron(MAP.data, np.ones((5, 5), int)))
    expected[70:] = np.ma.masked
    with netCDF4.Dataset("a.nc", "w") as file:
        if not getattr(file, f"has_{compression.split('_')[0]}_filter")():
            pytest.skip(f"this netCDF4 has no {compression}")
        dims = list(map(file.createDimension, "yx", expected.shape))
        storage = {"compression": compression, "fletcher32": True, "chunksizes": (50, 40)}
        file.createVariable("cover", ">i4", dims, endian="big", **storage)[:70] = expected[:70]
    monkeypatch.delattr(netCDF4, "Dataset")  # It is not safe beside xarray's threads.
    assert_same(gf.read_map("a.nc").codes, expected)
    assert_same(gf.read_map("a.nc", window=((43, 111), (7, 133))).codes, expected[43:111, 7:133])


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_coordinate_of_letters_with_an_encoding(kind):
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        dims = list(map(file.createDimension, ("run", "y", "x"), YEARS.shape))
        file.createVariable("run", "S1", "run")._Encoding = "ascii"
        file.createVariable("cover", "i2", dims)[:] = YEARS.data
    assert_same(gf.read_map("a.nc").codes, YEARS.data)


def test_records_that_were_never_written_are_holes_also_without_prefilling():
    with netCDF4.Dataset("a.nc", "w") as file:
        dims = list(map(file.createDimension, ("time", "y", "x"), (None, *MAP.shape)))
        file.createVariable("time", "i4", "time")[:] = [0, 1]
        file.createVariable("cover", "i2", dims, fill_value=False)[0] = MAP.data
    assert_same(gf.read_map("a.nc").codes, np.ma.stack([MAP.data, np.ma.masked_all(MAP.shape)]))
