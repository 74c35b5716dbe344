"""What a written map keeps, and what is refused."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil

import gumfield as gf
from map_files import COLOURS, HOLES, MAP, NAMES, STRICT, YEARS, assert_same

pytestmark = STRICT


def test_holes_may_be_filled_and_a_marker_may_become_a_class(cover):
    gf.write_map("a.tif", MAP.filled(255), like=cover, holes=False, names={255: "cloud"})
    assert_same(gf.read_map("a.tif").codes, MAP.filled(255))
    gf.write_map("b.tif", MAP.filled(9), nodata=9, colours={1: "red"})
    with rasterio.open("b.tif") as file:
        assert (file.nodata, file.colormap(1)[1]) == (9, (255, 0, 0, 255))
    assert (cover.codes.mask == HOLES).all()


@pytest.mark.parametrize("suffix", ["nc", "tif", "npy", "nii", "gslib"])
@pytest.mark.parametrize("shape", [(30,), (1, 30), (30, 1), (4, 6, 30)])
def test_every_rank_comes_back(suffix, shape):
    codes = MAP.ravel()[: np.prod(shape)].reshape(shape)
    gf.write_map(f"a.{suffix}", codes)
    found = gf.read_map(f"a.{suffix}", layers="volume").codes
    upright = codes[..., ::-1, :] if suffix == "gslib" and codes.ndim > 1 else codes
    assert_same(found.squeeze(), upright.squeeze())


@pytest.mark.parametrize("suffix", ["tif", "png", "asc", "nc"])
@pytest.mark.parametrize("factor", [1, 300, -1, 10**6])
@pytest.mark.parametrize("batch", [False, True])
def test_names_and_colours_are_carried(suffix, factor, batch):
    names, colours = ({factor * c: table[c] for c in table} for table in (NAMES, COLOURS))
    codes = (YEARS if batch else MAP).astype(int) * factor
    source = gf.ClassMap(codes, names, colours, batch=batch)
    if suffix == "png" and factor not in (1, 300):
        with pytest.raises(ValueError, match="0 to 65535"):
            gf.write_map("a.png", source)
        return
    files = gf.write_map(f"a.{suffix}", source)
    found = gf.read_map(files[-1])
    assert_same(found.codes, codes[-1] if len(files) > 1 else codes)
    assert (found.names, found.colours) == (names, colours)
    if suffix != "nc" and factor == 1:
        rasterio.shutil.copy(files[-1], "seen.vrt", driver="VRT")
        band = ElementTree.parse("seen.vrt").find("VRTRasterBand")
        assert [category.text for category in band.iter("Category")][1:] == list(NAMES.values())
        assert suffix == "asc" or band.findall("ColorTable/Entry")[1].get("c2") == str(0x88)


@pytest.mark.parametrize("suffix", ["npy", "nii", "gslib"])
def test_a_format_says_what_it_drops(suffix):
    with pytest.warns(gf.DataWarning, match="cannot hold the map's class names and colours"):
        gf.write_map(f"a.{suffix}", MAP, names=NAMES, colours=COLOURS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: gf.write_map("cover.tif", MAP), "overwrite=True"),
        (lambda c: gf.write_map("a.tif", MAP.T, like=c), r"grid \(30, 24\), but like"),
        (lambda c: gf.write_map("a.tif", c.to_xarray()[::-1], like=c), "differ from like's"),
        (lambda c: gf.write_map("a.tif", MAP - 1, like=c), "like has no class 0"),
        (lambda c: gf.write_map("a.tif", MAP / 2), "whole numbers"),
        (lambda c: gf.write_map("a.tif", MAP, names=["crop"]), "dictionary by class code"),
        (lambda c: gf.write_map("a.tif", MAP, colours={1: "#12345g"}), "colours must be"),
        (lambda c: gf.write_map("a.jpg", MAP), "^a.jpg: the name must end in .nc"),
    ],
)
def test_bad_requests(cover, call, message):
    with pytest.raises((ValueError, TypeError, FileExistsError, gf.DataWarning), match=message):
        call(cover)
    assert not Path("a.tif").exists()


def attribute_tables(path):
    """As GDAL, and so QGIS, sees them: for each band, each class's name and colour."""
    rasterio.shutil.copy(path, "seen.vrt", driver="VRT")
    tables = ElementTree.parse("seen.vrt").iter("GDALRasterAttributeTable")
    return [[[cell.text for cell in row] for row in table.iter("Row")] for table in tables]


@pytest.mark.parametrize(("suffix", "ndim"), [("tif", 2), ("tif", 3), ("png", 2), ("asc", 2)])
def test_large_codes_take_no_more_room_than_small_ones(suffix, ndim):
    sizes = []
    for folder, classes in [("small", [1, 2, 3]), ("large", [11100, 21000, 50000])]:
        names, colours = (dict(zip(classes, t.values(), strict=True)) for t in (NAMES, COLOURS))
        codes = np.array([0, *classes])[YEARS.data]
        files = gf.write_map(f"{folder}/a.{suffix}", codes, ndim=ndim, names=names, colours=colours)
        sizes.append(sum(file.stat().st_size for file in Path(folder).iterdir()))
    assert sizes[1] < 3 * sizes[0]  # Five digits and a space, against one and a space.
    found = gf.read_map(files[-1])
    assert (found.names, found.colours) == (names, colours)
    rows = [[str(c), names[c], *map(str, bytes.fromhex(colours[c][1:]))] for c in classes]
    assert attribute_tables(files[-1]) == [rows] * (len(YEARS) if found.batch else 1)


@pytest.mark.parametrize("suffix", ["tif", "png", "asc", "nc"])
def test_names_with_what_xml_forbids(suffix):
    forbidden = [*range(9), 11, 12, *range(14, 32), 0xDCE9, 0xD800, 0xFFFE, 0xFFFF]
    names = {1: f"a{''.join(map(chr, forbidden))}b", 2: "]]>\t\x7f\x85\U0010ffff", 3: "é"}
    gf.write_map(f"a.{suffix}", MAP, names=names)
    if suffix != "nc":
        names[1] = f"a{' ' * len(forbidden)}b"
        assert [row[1] for row in attribute_tables(f"a.{suffix}")[0]] == list(names.values())
    assert gf.read_map(f"a.{suffix}").names == names


@pytest.mark.parametrize("suffix", ["tif", "nc", "nii"])
def test_a_map_of_many_strips_and_slabs(suffix):
    codes = np.tile(YEARS.data[:2], (1, 50, 61))[:, ::-1]
    gf.write_map(f"a.{suffix}", codes, ndim=2)
    assert np.array_equal(gf.read_map(f"a.{suffix}").codes.data, codes)


FULL_DISK = """
import resource, signal
import numpy as np
import gumfield as gf

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
codes = np.random.default_rng(0).integers(0, 9, (300, 300))
for suffix in "nc tif png asc nii.gz npy gslib".split():
    for room in (100, 4000, 8000, 30000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
        try:
            gf.write_map(f"a.{suffix}", codes)
        except OSError as error:
            assert str(error).startswith(f"could not write a.{suffix}: ")
"""


@pytest.mark.slow
def test_a_full_disk_is_an_error_that_leaves_nothing():
    """In a process of its own, since HDF5 would crash."""
    pytest.importorskip("resource")
    run = subprocess.run([sys.executable, "-B", "-c", FULL_DISK], capture_output=True)
    assert (run.returncode, run.stderr, list(Path().iterdir())) == (0, b"", [])
