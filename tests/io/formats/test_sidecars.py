"""The files beside a raster."""

from pathlib import Path

import pytest

import gumfield as gf
from map_files import MAP, NAMES, STRICT, UTM, assert_same, raster

pytestmark = STRICT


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


@pytest.mark.parametrize("suffix", ["tif", "png", "asc"])
def test_old_sidecars_do_not_outlive_their_map(suffix):
    raster("source.tif", MAP.filled(0), nodata=0, **UTM)
    gf.write_map(f"out/a.{suffix}", MAP, like="source.tif", names=NAMES)
    gf.write_map(f"out/a.{suffix}", MAP, overwrite=True)
    assert [path.name for path in Path("out").iterdir()] == [f"a.{suffix}"]


def test_another_files_projection_is_not_overwritten():
    raster("source.tif", MAP.filled(0), nodata=0, **UTM)
    Path("roads.prj").write_text("precious")
    with pytest.raises(FileExistsError):
        gf.write_map("roads.asc", MAP, like="source.tif")
    gf.write_map("roads.asc", MAP)
    assert Path("roads.prj").read_text() == "precious"


def test_a_sidecar_with_a_character_that_only_gdal_takes_still_opens():
    raster("a.tif", MAP.data)
    band = "<CategoryNames><Category/><Category>a\uffffb</Category></CategoryNames>"
    xml = f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    Path("a.tif.aux.xml").write_text(xml, "utf-8")
    assert gf.read_map("a.tif").names == {1: "a b"}


def test_an_old_world_file_in_capitals_does_not_place_a_new_map():
    gf.write_map("a.png", MAP)
    Path("a.PGW").write_text("30\n0\n0\n-30\n500015\n5199985\n")
    assert gf.read_map("a.png").transform == UTM["transform"]
    gf.write_map("a.png", MAP, overwrite=True)
    assert gf.read_map("a.png").transform is None
