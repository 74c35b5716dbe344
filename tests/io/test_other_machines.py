"""Files on a machine that has Windows' limits, an old library, or too little of something."""

import errno
import os
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import psutil
import pytest
import rasterio
import tifffile
import xarray as xr

import gumfield as gf
from gumfield.io.read import read_values
from map_files import HOLES, MAP, NAMES, STRICT, UTM, YEARS, assert_same, raster

pytestmark = STRICT
SUFFIXES = ["tif", "png", "asc", "nc", "nii", "nii.gz", "npy", "gslib"]


def raising(error):
    def call(*_, **__):
        raise error

    return call


@pytest.mark.parametrize("suffix", ["tif", "png", "asc"])
def test_no_links_are_needed_whatever_the_name(cover, suffix, monkeypatch):
    for name in ("symlink", "link"):
        monkeypatch.setattr(os, name, raising(OSError(errno.EINVAL, "A privilege is not held")))
    # Linux also allows bytes that are no UTF-8.
    path = Path(" 水 & é's #1 100%" + "<\udce9>\t" * (sys.platform == "linux"), f"a;b!.{suffix}")
    gf.write_map(path, cover)
    found = gf.read_map(path)
    assert_same(found.codes, MAP)
    assert (found.names, found.transform) == (NAMES, UTM["transform"])
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        raster("masked.tif", MAP.data, edit=lambda file: file.write_mask(~HOLES))
    assert_same(gf.read_map("masked.tif").codes, MAP)


def files_in_use():
    """Windows neither replaces nor removes these."""
    process = psutil.Process()
    mapped = process.memory_maps() if hasattr(process, "memory_maps") else []
    return {Path(file.path) for file in (*process.open_files(), *mapped)}


@pytest.mark.parametrize("suffix", [*SUFFIXES, "classic.nc"])
def test_no_file_stays_open(suffix, monkeypatch):
    path, rename = Path(f"a.{suffix}").resolve(), os.replace

    def as_on_windows(source, target):
        assert not {Path(source).resolve(), Path(target).resolve()} & files_in_use()
        rename(source, target)

    if suffix == "classic.nc":
        gf.ClassMap(MAP).to_xarray().astype("f4").to_netcdf(path, format="NETCDF3_CLASSIC")
    else:
        gf.write_map(path, MAP)
    values, _, still_held = read_values(path)
    monkeypatch.setattr(os, "replace", as_on_windows)
    gf.write_map(path, values, overwrite=True)
    assert still_held.shape and gf.read_map(path).codes.count() == MAP.count()


def test_a_map_that_is_open_elsewhere_keeps_its_sidecars(cover, monkeypatch):
    before, rename = {file: file.read_bytes() for file in Path().iterdir()}, os.replace
    denied = raising(PermissionError(errno.EACCES, "Access is denied"))
    monkeypatch.setattr(os, "replace", lambda a, b: (denied if b == cover.path else rename)(a, b))
    with pytest.raises(OSError, match="open in another program"):
        gf.write_map(cover.path, MAP, names={1: "other"}, overwrite=True)
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (PermissionError(errno.EACCES, "Permission denied"), r"cannot be read \(Permission"),
        (OSError(errno.EMFILE, "Too many open files"), r"cannot be read \(Too many"),
        (MemoryError("Unable to allocate 9 GiB"), "not enough memory"),
        (RuntimeError("gtiffdataset.cpp, 9: cannot allocate 99 bytes"), "not enough memory"),
        (ImportError("could not import name 'lerc_decode'"), "library that it needs is missing"),
        (OSError("Cannot open TIFF file due to missing codec ZSTD."), "codec"),
        (TypeError("unexpected keyword argument 'is_ndtiff'"), "upgrade rasterio, tifffile"),
    ],
)
def test_a_good_file_is_never_called_damaged(cover, monkeypatch, error, message):
    monkeypatch.setattr(tifffile.TiffFile, "__init__", raising(error))
    with pytest.raises(
        MemoryError if "memory" in message else gf.MapError, match=message
    ) as raised:
        gf.read_map(cover.path)
    assert "damaged" not in str(raised.value)


def test_a_library_that_fails_as_it_loads(monkeypatch):
    xr.DataArray(MAP.data.astype("i2")).to_netcdf("a.nc", format="NETCDF3_CLASSIC")
    Path("netCDF4.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "netCDF4")
    with pytest.raises(gf.MapError, match=r"does not load.*dtype size"):
        gf.read_map("a.nc")


def test_an_old_library_is_named(cover, monkeypatch):
    packages = {"tifffile": "2021.7.2", "gumfield": "1\nRequires-Dist: tifffile>=2024.8.30"}
    for name, version in packages.items():
        (folder := Path(f"site/{name}-0.dist-info")).mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    monkeypatch.syspath_prepend(Path("site").resolve())
    monkeypatch.setattr(tifffile.TiffFile, "__init__", raising(ValueError("invalid flag")))
    with pytest.raises(gf.MapError, match=r"tifffile 2021.7.2 is too old.* 2024.8.30; upgrade"):
        gf.read_map(cover.path)


def test_a_compression_of_netcdf_that_is_not_installed():
    with h5py.File("a.nc", "w") as file:
        options = {"chunks": MAP.shape, "compression": 32123, "allow_unknown_filter": True}
        cover = file.create_dataset("cover", MAP.shape, "u1", **options)
        cover.id.write_direct_chunk((0, 0), MAP.data.tobytes())
    with pytest.raises(gf.MapError, match="codec or a feature that is not installed"):
        gf.read_map("a.nc")


@pytest.mark.parametrize("suffix", [*SUFFIXES, "classic.nc"])
@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_file_that_is_cut_off_is_called_so(suffix, share):
    path, codes = Path(f"a.{suffix}"), np.concatenate(YEARS.data)
    if suffix == "classic.nc":
        with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
            dims = list(map(file.createDimension, "yx", codes.shape))
            file.createVariable("cover", "i1", dims)[:] = codes
    else:
        gf.write_map(path, np.random.default_rng(0).permuted(np.tile(codes, 4)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(gf.MapError, match="cut off"):
        gf.read_map(path)
