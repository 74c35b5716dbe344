"""Probabilities and entropy in files and pictures, as users' own libraries read them."""

from pathlib import Path
from xml.etree import ElementTree

import nibabel
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from PIL import Image
from scipy import stats

import gumfield as gf
from gumfield.io.class_map import spec_like
from gumfield.plots.maps import ClassPanel, Marks, draw_panels, fill_panels
from gumfield.tasks.outputs import Outputs, entropy_of
from map_files import HOLES, MAP, NAMES, STRICT, UTM, patches, raster

pytestmark = STRICT
SHARES = np.random.default_rng(0).dirichlet([1, 1, 1], MAP.shape).transpose(2, 0, 1)
EXPECTED = np.where(HOLES, np.nan, SHARES)


def spec_of(class_map):
    return spec_like(class_map, class_map.classes.tolist(), class_map.codes.shape, class_map.place)


def cover(**place):
    gf.write_map("a.tif", MAP, like=raster("raw.tif", MAP.data, **UTM | place), names=NAMES)
    return spec_of(gf.read_map("a.tif"))


@pytest.mark.parametrize("ending", ["tif", "nc"])
def test_gdal_finds_them_on_the_map(ending):
    Outputs(False).uncertainty(f"p.{ending}", f"h.{ending}", cover()).write(SHARES, HOLES, {})
    for name, expected in [("p", EXPECTED), ("h", stats.entropy(EXPECTED, base=2)[None])]:
        with rasterio.open(f"{name}.{ending}") as file:
            assert (file.crs, file.transform) == (UTM["crs"], UTM["transform"])
            np.testing.assert_allclose(file.read(), expected, atol=1e-6)
            np.testing.assert_array_equal(file.read_masks(1) == 0, HOLES)


def test_the_layers_bear_the_names_of_the_classes():
    spec = cover()
    for name in ("p.tif", "p.nc"):
        Outputs(False).uncertainty(name, None, spec).write(SHARES, HOLES, {})
    with rasterio.open("p.tif") as file:
        assert file.descriptions == tuple(NAMES.values())
    found = xr.load_dataset("p.nc").probability
    assert dict(zip(found["class"].values, found.class_name.values, strict=True)) == NAMES


def test_a_volume_has_a_tiff_for_each_class_and_one_nifti():
    codes, affine = 5 * patches((4, 5, 6)), np.diag([2.0, 3, 4, 1])
    nibabel.save(nibabel.Nifti1Image(codes, affine), "a.nii")
    spec = spec_of(gf.read_map("a.nii"))
    shares = np.stack([codes == code for code in spec.classes])
    Outputs(False).uncertainty("p.nii.gz", None, spec).write(shares, codes < 0, {})
    image = nibabel.load("p.nii.gz")
    np.testing.assert_array_equal(image.affine, affine)
    np.testing.assert_array_equal(image.get_fdata(), np.moveaxis(shares, 0, -1))
    tiffs = Outputs(False)
    with pytest.warns(UserWarning, match="z coordinates"):
        tiffs.uncertainty("p.tif", None, spec).write(shares, codes < 0, {})
    assert [file.name for file in tiffs.files] == [f"p_{code:02}.tif" for code in spec.classes]


@pytest.mark.parametrize("name", ["p.png", "p.asc", "p.gslib", "p.csv"])
def test_other_formats_are_refused_before_the_work(name):
    with pytest.raises(ValueError, match=r"fractions, so the name must end in \.nc, .*\.npy$"):
        Outputs(False).uncertainty(None, name, cover())


def test_names_stay_text_in_a_picture():
    panels, shares = fill_panels(spec := cover(), MAP, MAP, SHARES, entropy_of(SHARES))
    draw_panels(Path("a.svg"), spec, panels + shares, HOLES)
    texts = set(ElementTree.parse("a.svg").getroot().itertext())
    assert {*NAMES.values(), *(f"P({name})" for name in NAMES.values())} <= texts


def test_letters_that_the_font_lacks_get_one_warning():
    with pytest.warns(gf.DataWarning, match="the font lacks letters") as caught:
        draw_panels(Path("a.png"), cover(), [ClassPanel("map", MAP)])
    assert len(caught) == 1


def test_a_south_up_map_is_drawn_with_north_up_and_its_marks_in_place():
    codes = np.repeat([1, 2], 8 * 16).reshape(16, 16).astype("u1")
    found = gf.read_map(raster("a.tif", codes, transform=Affine(30, 0, 0, 0, 30, 500)))
    colours = {1: "#ff0000", 2: "#0000ff", 3: "#00ff00"}
    found = gf.ClassMap(found.codes, {}, colours, place=found.place)
    spec = spec_like(found, [1, 2, 3], codes.shape, found.place)
    marks = Marks(np.array([[12.0, 3]]), np.array([3]))
    draw_panels(Path("a.png"), spec, [ClassPanel("map", codes)], marks)
    pixels = np.asarray(Image.open("a.png").convert("RGB"))[:-70]  # Without the legend.
    south, mark, north = (np.argwhere((pixels == c).all(-1)) for c in 255 * np.eye(3))
    assert north[:, 0].mean() < south[:, 0].mean()
    at = (mark.mean(0) - north.min(0)) / np.ptp(north, axis=0)
    np.testing.assert_allclose(at, [3.5 / 8, 3.5 / 16], atol=0.03)
