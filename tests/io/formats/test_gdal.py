"""TIFF and PNG give GDAL's codes and mask."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import Image

import gumfield as gf
from map_files import COLOURS, HOLES, MAP, STRICT, UTM, YEARS, assert_same, raster

pytestmark = STRICT
LAYOUTS = [
    {},
    {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True},
    {"bigtiff": "yes", "endianness": "big", "blockysize": 5},
]
MARKERS = {"u1": 255, "i1": -1, "u2": 0, "i2": -9999, "u4": 2**32 - 1, "i4": -(2**31), "i8": -1}
MARKERS |= {"f4": float(np.finfo("f4").min), "f8": np.nan}


def assert_as_gdal(path, expected=MAP):
    with rasterio.open(path) as file:
        assert_same(file.read(1, masked=True), expected)
    assert_same(gf.read_map(path).codes, expected)
    assert_same(gf.read_map(path, window=np.s_[5:20, 3:]).codes, expected[5:20, 3:])


@pytest.mark.parametrize("compress", ["none", "lzw", "deflate", "zstd", "packbits", "lzma", "lerc"])
@pytest.mark.parametrize("dtype", MARKERS)
def test_types_compressions_and_layouts(dtype, compress):
    # GDAL's LERC has no 64-bit integers, and rounds the lowest float.
    compress = "deflate" if compress == "lerc" and dtype in ("i8", "f4") else compress
    layout = LAYOUTS[(len(compress) + list(MARKERS).index(dtype)) % len(LAYOUTS)]
    values = MAP.astype(dtype).filled(MARKERS[dtype])
    assert_as_gdal(raster("a.tif", values, nodata=MARKERS[dtype], compress=compress, **layout))


@pytest.mark.parametrize("driver", ["GTiff", "PNG"])
@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_bit_depths(driver, bits):
    options = {} if bits in (8, 16) else {"nbits": bits}
    if bits == 1:
        assert_as_gdal(raster("a", MAP.data % 2, driver, **options), MAP.data % 2)
    else:
        values = MAP.filled(0).astype("u2" if bits == 16 else "u1")
        assert_as_gdal(raster("a", values, driver, nodata=0, **options))


@pytest.mark.parametrize("internal", [True, False])
def test_masks_inside_and_beside_a_file_with_overviews(internal):
    def edit(file):
        file.write_mask(~HOLES)
        file.build_overviews([2, 4])

    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        assert_as_gdal(raster("a.tif", MAP.data, edit=edit, **UTM))
    assert Path("a.tif.msk").exists() != internal


def test_a_mask_that_shows_the_no_data_value_is_questioned():
    raster("a.tif", MAP.data, nodata=3, edit=lambda file: file.write_mask(~HOLES))
    with pytest.warns(gf.DataWarning, match="GDAL follows the mask alone"):
        assert_same(gf.read_map("a.tif").codes, np.ma.masked_equal(MAP, 3))


@pytest.mark.parametrize(("driver", "options"), [("GTiff", {"alpha": "yes"}), ("PNG", {})])
def test_alpha(driver, options):
    assert_as_gdal(raster("a", np.stack([MAP.data, 255 * ~HOLES]).astype("u1"), driver, **options))


def test_blocks_that_a_sparse_file_lacks():
    expected = np.ma.masked_array(MAP.data, np.indices(MAP.shape).max(0) < 16)
    marker = MARKERS["f4"]
    assert_as_gdal(
        raster("a.tif", expected.astype("f4").filled(marker), nodata=marker, **LAYOUTS[1]), expected
    )


@pytest.mark.parametrize(("dtype", "factor"), [("u1", 1), ("u2", 111)])
def test_colour_tables(dtype, factor):
    table = {factor * code: (*bytes.fromhex(each[1:]), 255) for code, each in COLOURS.items()}
    values = MAP.data.astype(dtype) * factor
    raster("a.tif", values, photometric="palette", edit=lambda file: file.write_colormap(1, table))
    colours = gf.read_map("a.tif").colours
    assert {code: colours[factor * code] for code in COLOURS} == COLOURS


def test_every_transparent_entry_of_a_palette_is_a_hole():
    image = Image.fromarray(MAP.filled(0))
    image.putpalette(range(12))
    image.save("a.png", transparency=bytes([0, 255, 0, 128]))
    assert_same(gf.read_map("a.png").codes, np.ma.masked_equal(MAP, 2))


@pytest.mark.parametrize("driver", ["GTiff", "PNG"])
def test_a_colour_is_a_hole_only_if_all_its_channels_are_no_data(driver):
    palette = np.array([[255, 255, 255], [255, 0, 0], [0, 200, 0], [0, 0, 200]], "u1")
    raster("a", np.moveaxis(palette[MAP.filled(0)], -1, 0), driver, nodata=255)
    codes = np.array([0, 0xFF0000, 0x00C800, 0x0000C8])[MAP.data]
    assert_same(gf.read_map("a").codes, np.ma.masked_array(codes, HOLES))


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("count", [2, 3, 4])
def test_bands_are_separate_maps(count, interleave):
    years = YEARS[:count].copy()
    years[1, -1] = np.ma.masked
    raster("a.tif", years.filled(9), nodata=9, interleave=interleave, photometric="minisblack")
    found = gf.read_map("a.tif")
    assert_same(found.codes, years)
    assert found.batch and found.grid_shape == MAP.shape


@pytest.mark.parametrize("compress", ["ccittfax4", "ccittrle", "packbits"])
def test_scanned_masks(compress):
    assert_as_gdal(raster("a.tif", MAP.data % 2, nbits=1, compress=compress), MAP.data % 2)
