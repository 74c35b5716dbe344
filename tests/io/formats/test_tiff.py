"""The pages, bands and codecs of a TIFF."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

import gumfield as gf
from map_files import HOLES, MAP, STRICT, UTM, YEARS, assert_same, patches, raster

pytestmark = STRICT


@pytest.mark.parametrize("factor", [1, 70])
@pytest.mark.parametrize("count", [3, 4])
def test_years_that_gdal_tags_as_colours_are_asked_about(count, factor):
    years = (YEARS[:count] * factor).astype("u1")
    raster("a.tif", years.filled(255), nodata=255)
    with pytest.raises(ValueError, match="layers='maps', layers='volume' or layers='colours'"):
        gf.read_map("a.tif")
    assert_same(gf.read_map("a.tif", layers="maps").codes, years)
    assert gf.read_map("a.tif", layers="volume").grid_shape == years.shape
    assert gf.read_map("a.tif", layers="colours").rgb


def test_pages_are_a_volume_however_they_were_written():
    volume = patches((5, 24, 30))
    tifffile.imwrite("whole.tif", volume)
    tifffile.imwrite("imagej.tif", volume, imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite("one-page.tif", volume, imagej=True, truncate=True, metadata={"axes": "ZYX"})
    tifffile.imwrite("3d-tiles.tif", volume, volumetric=True, tile=(2, 16, 16))
    first, *rest = map(Image.fromarray, volume)
    first.save("pillow.tif", save_all=True, append_images=rest)
    for page in volume:
        tifffile.imwrite("appended.tif", page, append=True)
    for path in Path().iterdir():
        found = gf.read_map(path)
        assert_same(found.codes, volume)
        assert not found.batch and gf.read_map(path, layers="maps").batch
        assert_same(gf.read_map(path, window=np.s_[1:3, :9, 4:]).codes, volume[1:3, :9, 4:])


@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {}])
def test_frames_are_separate_maps(kind):
    frames = patches((2, 5, 24, 30))
    tifffile.imwrite("a.tif", frames, metadata={"axes": "TZYX"}, **kind)
    found = gf.read_map("a.tif")
    assert_same(found.codes, frames)
    assert found.grid_shape == frames.shape[1:]


def test_each_page_keeps_its_mask_and_odd_pages_are_named():
    with tifffile.TiffWriter("a.tif") as file:
        for page in YEARS:
            file.write(page.data, metadata=None)
            file.write(~HOLES, subfiletype=4, photometric="mask", metadata=None)
        file.write(MAP.data[:5], metadata=None)
    with pytest.warns(gf.DataWarning, match="1 of the TIFF's pages differ"):
        assert_same(gf.read_map("a.tif").codes, YEARS)


def test_a_stack_that_is_cut_between_pages_is_refused():
    for page in YEARS.data:
        tifffile.imwrite("a.tif", page, append=True)
    with tifffile.TiffFile("a.tif") as file:
        end = file.pages[2].offset
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:end])
    with pytest.raises(ValueError, match="cut off"):
        gf.read_map("a.tif")


@pytest.mark.parametrize("compression", ["jpeg2000", "png", "jpegxl", "jpegxr"])
def test_codecs_that_gdal_lacks(compression):
    tags = [
        (33550, 12, 3, (30.0, 30.0, 0.0)),
        (33922, 12, 6, (0.0, 0.0, 0.0, 5e5, 52e5, 0.0)),
        (34735, 3, 8, (1, 1, 0, 1, 3072, 0, 1, 32632)),
        (34737, 2, 0, "Réseau|".encode()),
        (42113, 2, 0, "9"),
    ]
    table = np.tile(257 * np.arange(256, dtype="u2"), (3, 1))
    options = {"compression": compression, "tile": (16, 16)}
    tifffile.imwrite("a.tif", MAP.filled(9), extratags=tags, colormap=table, **options)
    before, found = Path("a.tif").read_bytes(), gf.read_map("a.tif", window=np.s_[:20, :])
    assert_same(found.codes, MAP[:20])
    assert (found.transform, found.colours[2]) == (UTM["transform"], "#020202")
    assert rasterio.CRS.from_wkt(found.crs).to_epsg() == 32632
    assert Path("a.tif").read_bytes() == before

    tifffile.imwrite("b.tif", YEARS.data, photometric="minisblack", planarconfig=2, **options)
    assert_same(gf.read_map("b.tif").codes, YEARS.data)
    tifffile.imwrite("ome.tif", YEARS.data, ome=True, metadata={"axes": "TYX"}, **options)
    assert_same(gf.read_map("ome.tif").codes, YEARS.data)
    with tifffile.TiffWriter("c.tif") as file:
        for page in YEARS:
            file.write(page.data, metadata=None, **options)
            file.write(~HOLES, subfiletype=4, photometric="mask", metadata=None)
    assert_same(gf.read_map("c.tif").codes, YEARS)


@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}])
def test_many_channels_may_be_a_volume(kind):
    tifffile.imwrite("a.tif", patches((5, 24, 30)), **kind)
    with pytest.warns(gf.DataWarning, match="read as a volume"):
        assert not gf.read_map("a.tif").batch
    tifffile.imwrite("a.tif", YEARS.data[:2], **kind)
    assert gf.read_map("a.tif").batch


def test_a_line_stays_one():
    tifffile.imwrite("a.tif", MAP.data[0])
    assert_same(gf.read_map("a.tif").codes, MAP.data[0])
    gf.write_map("b.tif", MAP.data, ndim=1)
    assert_same(gf.read_map("b.tif").codes, MAP.data)
    assert gf.read_map("b.tif").batch


def test_what_is_not_read_is_named():
    tifffile.imwrite("a.tif", MAP.data)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages.first.tags["Compression"].overwrite(tifffile.COMPRESSION.JBIG)
    with pytest.raises(ValueError, match="JBIG compression cannot be read; save it with deflate"):
        gf.read_map("a.tif")
    first, *rest = map(Image.fromarray, YEARS.data)
    first.save("a.png", save_all=True, append_images=rest)
    with pytest.warns(gf.DataWarning, match="only its first frame"):
        gf.read_map("a.png")


@pytest.mark.parametrize("compress", ["jpeg", "webp"])
def test_lossy_compression_is_refused(compress):
    with pytest.raises(ValueError, match="lossy"):
        gf.read_map(raster("a.tif", np.stack(3 * [MAP.data]), compress=compress))


@pytest.mark.parametrize("shape", [(2, 1, 1), (2, 3, 1), (3, 1, 4), (3, 3, 3), (4, 4, 3)])
def test_few_rows_or_columns_are_not_taken_for_bands(shape):
    codes = np.arange(np.prod(shape), dtype="u1").reshape(shape)
    for name, values, ndim in [("bands", codes, 2), ("one", codes[0], 2), ("pages", codes, 3)]:
        gf.write_map(f"{name}.tif", values, ndim=ndim, colours={0: "red"})
        with rasterio.open(f"{name}.tif") as file:
            assert_same(file.read(), codes if name == "bands" else codes[:1])
        assert_same(tifffile.imread(f"{name}.tif").squeeze(), values.squeeze())
        assert_same(gf.read_map(f"{name}.tif").codes.squeeze(), values.squeeze())
