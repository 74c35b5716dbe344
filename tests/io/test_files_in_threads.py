"""Files from several threads at once, as under Dask."""

import logging
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from xarray.backends.locks import HDF5_LOCK

import gumfield as gf
from map_files import MAP, STRICT, YEARS, assert_same, raster

pytestmark = STRICT
# In a process of its own: it may crash, and its threads are the first to import each library.
PROGRAM = """
import gc, sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import gumfield as gf

sys.setswitchinterval(1e-4)
codes, done = np.arange(600).reshape(20, 30) // 200, threading.Event()

def round_trip(name):
    gf.write_map(name, gf.read_map("classic.nc").codes[::-1], like="classic.nc")
    assert np.array_equal(np.unique(gf.read_map(name).codes), [0, 1, 2])

def use_xarray():
    import xarray as xr
    while not done.is_set():
        xr.DataArray(codes, {"y": np.arange(20.0)}, ("y", "x")).to_netcdf("own.nc")
        with xr.open_dataarray("own.nc") as lazy:
            gf.write_map("lazy.nc", lazy, overwrite=True)
        xr.open_dataset("classic.nc")  # The garbage collector closes it.
        gc.collect(0)

warnings.simplefilter("ignore", gf.DataWarning)
suffixes = "nc tif nc png nc asc nc nii nc gslib nc npy".split() * 3
with ThreadPoolExecutor(5) as pool:
    beside = pool.submit(use_xarray)
    try:
        list(pool.map(round_trip, [f"{i}.{suffix}" for i, suffix in enumerate(suffixes)]))
    finally:
        done.set()
    beside.result()
with warnings.catch_warnings(record=True) as heard:
    warnings.warn("still heard")
assert heard
"""


def test_every_format_at_once_beside_xarray():
    codes = np.arange(600, dtype="i2").reshape(20, 30) // 200
    xr.DataArray(codes, dims=("y", "x")).to_netcdf("classic.nc", format="NETCDF3_CLASSIC")
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, timeout=300)
    assert (run.returncode, run.stderr.decode()) == (0, "")


def test_netcdf_waits_for_xarrays_lock():
    """h5py and netCDF4 may share one HDF5, as a Linux distribution builds them."""
    gf.write_map("a.nc", MAP)
    with ThreadPoolExecutor(1) as pool:
        with HDF5_LOCK:
            reading = pool.submit(gf.read_map, "a.nc")
            with pytest.raises(TimeoutError):
                reading.result(timeout=0.3)
        assert_same(reading.result().codes, MAP)


def test_damage_in_one_thread_is_not_blamed_on_another(caplog):
    tifffile.imwrite("good.tif", YEARS.data, photometric="minisblack")
    done, log, n_logged = threading.Event(), logging.getLogger("tifffile"), 0
    with ThreadPoolExecutor(1) as pool:
        readings = pool.submit(lambda: [gf.read_map("good.tif") for _ in range(10)])
        readings.add_done_callback(lambda _: done.set())
        while not done.wait(1e-3):
            log.error("invalid page offset")
            n_logged += 1
    assert_same(readings.result()[-1].codes, YEARS.data)
    assert len(caplog.records) == n_logged


def test_gdals_cache_keeps_its_size():
    raster("a.tif", np.ones((2100, 2100)), tiled=True, compress="zstd")
    before = rasterio.env.get_gdal_config("GDAL_CACHEMAX")
    with ThreadPoolExecutor(3) as pool:
        assert all(found.codes.all() for found in pool.map(gf.read_map, [Path("a.tif")] * 3))
    assert rasterio.env.get_gdal_config("GDAL_CACHEMAX") == before
