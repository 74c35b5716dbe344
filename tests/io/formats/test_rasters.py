"""TIFF and PNG give GDAL's codes and mask."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, ImageDraw

import gumfield as gf
from map_files import COLOURS, HOLES, MAP, STRICT, UTM, YEARS, assert_same, patches, raster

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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_no_data_names_and_place_in_sidecars(encoding):
    raster("a.tif", MAP.filled(9))
    categories = "".join(f"<Category>{n}</Category>" for n in ["", "forêt", "a &amp; b", ""])
    band = f"<NoDataValue>9</NoDataValue><CategoryNames>{categories}</CategoryNames>"
    xml = f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    Path("a.tif.aux.xml").write_text(xml, encoding)
    Path("a.TFW").write_text("30,0\r\n0\r\n0\r\n-30\r\n500015\r\n5199985\r\n", encoding)
    found = gf.read_map("a.tif")
    assert_same(found.codes, MAP)
    assert (found.names, found.transform) == ({1: "forêt", 2: "a & b"}, UTM["transform"])


@pytest.mark.parametrize("name", ["a.tif.aux.xml", "a.tfw", "a.tif.msk"])
def test_a_damaged_sidecar_is_not_passed_over(name):
    raster("a.tif", MAP.data)
    Path(name).write_text("<PAMDataset><PAMRast")
    with pytest.raises(ValueError, match=name):
        gf.read_map("a.tif")


def test_an_attribute_table_gives_names_and_colours():
    raster("a.tif", MAP.data)
    fields = [("Count", 1, 1), ("Cover", 2, 0), ("R", 1, 6), ("G", 1, 7), ("B", 1, 8)]
    table = "".join(
        f'<FieldDefn index="{i}"><Name>{n}</Name><Type>{t}</Type><Usage>{u}</Usage></FieldDefn>'
        for i, (n, t, u) in enumerate(fields)
    )
    for index, row in enumerate([(5, "crop", 255, 0, 51), (6, "bog", 0, 255, 0)]):
        table += f'<Row index="{index}">{"".join(f"<F>{cell}</F>" for cell in row)}</Row>'
    Path("a.tif.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><GDALRasterAttributeTable Row0Min="2" BinSize="1">'
        f"{table}</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>"
    )
    found = gf.read_map("a.tif")
    assert (found.names, found.colours) == ({2: "crop", 3: "bog"}, {2: "#ff0033", 3: "#00ff00"})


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


def test_colours_that_are_deep_or_very_dark():
    pixels = np.eye(3, dtype="u1")[MAP.data - 1]
    tifffile.imwrite("dark.tif", pixels)
    Path("deep.png").write_bytes(imagecodecs.png_encode(pixels * np.uint16(257)))
    for name in ("dark.tif", "deep.png"):
        assert_same(gf.read_map(name).codes, np.array([0, 0x10000, 0x100, 1])[MAP.data])
    Path("close.png").write_bytes(imagecodecs.png_encode(pixels.astype("u2")))
    with pytest.raises(ValueError, match="only 8-bit colours"):
        gf.read_map("close.png")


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


@pytest.mark.parametrize("compress", ["ccittfax4", "ccittrle", "packbits"])
def test_scanned_masks(compress):
    assert_as_gdal(raster("a.tif", MAP.data % 2, nbits=1, compress=compress), MAP.data % 2)


@pytest.mark.parametrize("compress", ["jpeg", "webp"])
def test_lossy_compression_is_refused(compress):
    with pytest.raises(ValueError, match="lossy"):
        gf.read_map(raster("a.tif", np.stack(3 * [MAP.data]), compress=compress))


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
        gf.read_map(raster("a.tif", MAP.astype("f4").filled(MARKERS["f4"])))
    assert_same(gf.read_map("a.tif", -3.4028235e38).codes, MAP)
    with pytest.warns(gf.DataWarning, match="nodata=-9999"):
        gf.read_map(raster("a.tif", MAP.astype("i2").filled(-9999)))
