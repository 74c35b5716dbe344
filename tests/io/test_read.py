"""Windows of a map, and what is taken for a class map at all."""

import tracemalloc
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, ImageDraw
from rasterio.windows import Window

import gumfield as gf
from map_files import MAP, STRICT, UTM, assert_same, raster
from project import FIXTURES

pytestmark = STRICT
RELEASED_MAPS = FIXTURES.with_name("v1-maps")


@pytest.mark.parametrize(
    "path", sorted(p for p in RELEASED_MAPS.iterdir() if p.suffix != ".npy"), ids=lambda p: p.name
)
def test_released_files_open_whole(path):
    found = gf.read_map(path)
    assert_same(found.codes, np.ma.masked_invalid(np.load(path.with_suffix(".npy"))))
    assert found.batch == (path.stem == "samples")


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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": np.s_[:25, :]}, "0:25 is empty or leaves"),
        ({"window": np.s_[::2, :]}, "without a step"),
        ({"window": (0, 0, 5, 5)}, "for each axis"),
        ({"window": [(0, 5)]}, "1 of the ranges"),
        ({"window": np.s_[:2, :2]}, "no site with data"),
        ({"layers": "time"}, "layers must be"),
        ({"nodata": "255"}, "nodata must be"),
        ({"variable": "a"}, "has no variables, so variable= does nothing"),
    ],
)
def test_bad_requests(cover, arguments, message):
    with pytest.raises((ValueError, TypeError, gf.DataWarning), match=message):
        gf.read_map(cover.path, **arguments)


def test_colours_that_are_deep_or_very_dark():
    pixels = np.eye(3, dtype="u1")[MAP.data - 1]
    tifffile.imwrite("dark.tif", pixels)
    Path("deep.png").write_bytes(imagecodecs.png_encode(pixels * np.uint16(257)))
    for name in ("dark.tif", "deep.png"):
        assert_same(gf.read_map(name).codes, np.array([0, 0x10000, 0x100, 1])[MAP.data])
    Path("close.png").write_bytes(imagecodecs.png_encode(pixels.astype("u2")))
    with pytest.raises(ValueError, match="only 8-bit colours"):
        gf.read_map("close.png")


@pytest.mark.parametrize(("mode", "ink"), [("L", 255), ("RGB", (200, 40, 10))])
@pytest.mark.parametrize("method", ["BOX", "BILINEAR", "LANCZOS"])
def test_anti_aliasing_is_named(mode, ink, method):
    image = Image.new(mode, (800, 800))
    ImageDraw.Draw(image).ellipse((90, 130, 710, 640), fill=ink)
    image.resize((100, 100), Image.Resampling[method]).save("soft.png")
    with pytest.raises(ValueError, match=r"anti-aliasing.*nearest neighbour"):
        gf.read_map("soft.png")
    with pytest.warns(gf.DataWarning, match="anti-aliasing"):
        gf.read_map(raster("placed.tif", np.array(Image.open("soft.png").convert("L")), **UTM))
    image.resize((200, 200), Image.Resampling.NEAREST).reduce(2).save("slight.png")
    with pytest.warns(gf.DataWarning, match="anti-aliasing"):
        gf.read_map("slight.png")


def test_rare_scattered_classes_are_no_anti_aliasing():
    rng, codes = np.random.default_rng(0), np.kron(MAP.data, np.ones((4, 4), "u1")) * 80
    codes[rng.random(codes.shape) < 0.03] = 0
    codes = np.where(codes, codes, rng.integers(100, 140, codes.shape)).astype("u1")
    assert_same(gf.read_map(raster("a.tif", codes)).codes, codes)


def test_fractions_and_undeclared_markers_get_a_remedy():
    with pytest.raises(ValueError, match="multiply the map by 255"):
        gf.read_map(raster("a.tif", (MAP.data / 255).astype("f4")))
    with pytest.raises(ValueError, match="nearest neighbour"):
        gf.read_map(raster("a.tif", MAP.data + 0.37))
    with pytest.raises(ValueError, match=r"nodata=-3.4028234663852886e\+38"):
        gf.read_map(raster("a.tif", MAP.astype("f4").filled(np.finfo("f4").min)))
    assert_same(gf.read_map("a.tif", -3.4028235e38).codes, MAP)
    with pytest.warns(gf.DataWarning, match="nodata=-9999"):
        gf.read_map(raster("a.tif", MAP.astype("i2").filled(-9999)))
