"""Images and stacks of probabilities, as people save them."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
from affine import Affine
from PIL import Image

import gumfield as gf
from gumfield.errors import MapError
from gumfield.io.image import read_image
from gumfield.tasks.segment import inputs as segment
from map_files import HOLES, MAP, STRICT, UTM, assert_same, raster

pytestmark = STRICT
RANDOM = np.random.default_rng(0)
BANDS = RANDOM.normal(size=(6, *HOLES.shape)).astype("f4")
RGB = RANDOM.integers(1, 256, (3, *HOLES.shape)).astype("u1")
SHARES = np.moveaxis(RANDOM.dirichlet([1] * 4, HOLES.shape), -1, 0).astype("f4")


def read(path, nodata=(), variables=(), layers=None):
    return read_image(Path(path), nodata, variables, None, layers)


def holed(values):
    return np.ma.masked_array(values, np.broadcast_to(HOLES, values.shape))


def npy(values):
    np.save("a.npy", values)
    return "a.npy"


def netcdf(dims, values, **coordinates):
    xr.Dataset({"v": (dims, values)}, coordinates).to_netcdf("a.nc")
    return "a.nc"


def picture(name, pixels, **options):
    Image.fromarray(np.moveaxis(pixels, 0, -1)).save(name, **options)
    return name


def pages(values, **options):
    tifffile.imwrite("a.tif", values, photometric="minisblack", **options)
    return "a.tif"


def nifti(values):
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), "a.nii.gz")
    return "a.nii.gz"


VOLUME = BANDS.reshape(2, 6, 12, 30)
IMAGES = {
    "GeoTIFF": (lambda: raster("a.tif", holed(BANDS).filled(-9), nodata=-9, **UTM), holed(BANDS)),
    "ESRI": (
        lambda: raster("a.asc", holed(BANDS[:1]).filled(-9), "AAIGrid", nodata=-9),
        holed(BANDS[:1]),
    ),
    "RGBA": (lambda: picture("a.png", np.vstack([RGB, [255 * ~HOLES]]).astype("u1")), holed(RGB)),
    "grey as RGB": (lambda: picture("a.png", RGB[[0, 0, 0]]), RGB[:1]),
    "dark RGB": (lambda: raster("a.tif", RGB // 16), RGB // 16),
    "bands last": (
        lambda: npy(np.moveaxis(holed(BANDS[:3]).filled(np.nan), 0, -1)),
        holed(BANDS[:3]),
    ),
    "wavelengths": (lambda: netcdf(("y", "x", "wavelength"), np.moveaxis(BANDS, 0, -1)), BANDS),
    "pages": (lambda: pages(BANDS), BANDS[None]),
    "ImageJ": (lambda: pages(VOLUME.swapaxes(0, 1), imagej=True), VOLUME),
    "NIfTI": (lambda: nifti(np.moveaxis(VOLUME, 0, -1)), VOLUME),
    "volume with bands": (lambda: npy(np.moveaxis(VOLUME, 0, -1)), VOLUME),
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_image_has_its_bands_first_and_its_holes(name):
    save, expected = IMAGES[name]
    assert_same(read(save()).values.astype("f4"), expected)


def test_a_long_unnamed_axis_is_asked_about():
    with pytest.warns(gf.DataWarning, match="read as a volume"):
        assert read(npy(BANDS)).values.shape == (1, *BANDS.shape)
    assert_same(read(npy(np.moveaxis(BANDS, 0, -1)), layers="maps").values, BANDS)


def test_variables_are_bands():
    xr.Dataset(
        {name: (("y", "x"), band) for name, band in zip("abc", BANDS, strict=False)}
    ).to_netcdf("a.nc")
    assert_same(read("a.nc", variables=["c", "a"]).values, BANDS[[2, 0]])


def test_a_palette_gives_colours_unless_it_only_tints():
    quantised = Image.fromarray(np.moveaxis(RGB, 0, -1)).quantize(200)
    quantised.save("a.png")
    assert_same(read("a.png").values, np.moveaxis(np.asarray(quantised.convert("RGB")), -1, 0))
    tifffile.imwrite("a.tif", RGB[0], colormap=(np.outer([0, 257, 0], range(256))).astype("u2"))
    assert_same(read("a.tif").values, RGB[:1])


def test_a_jpeg_is_an_image_but_no_map():
    ramp = (
        np.add.outer(np.arange(64), np.arange(96)) + np.array([0, 40, 90])[:, None, None]
    ).astype("u1")
    assert abs(read(picture("a.jpg", ramp, quality=95)).values - ramp.astype(int)).max() < 4
    with pytest.raises(MapError, match="lossy"):
        gf.read_map("a.jpg")
    Path("a.jpg").write_bytes(Path("a.jpg").read_bytes()[:-200])
    with pytest.raises(MapError, match="cut off"):
        read("a.jpg")


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda: npy(holed(BANDS[0]).filled(-9999)), "pass nodata=-9999"),
        (lambda: npy(holed(BANDS[0]).filled(-np.inf)), "infinite values are taken as no data"),
        (lambda: raster("a.tif", RGB[[0, 1, 2, 0]]), "pass layers='bands'"),
    ],
)
def test_what_may_be_misread_is_told(save, message):
    with pytest.warns(gf.DataWarning, match=message):
        read(save())


FIVE = np.vstack([SHARES, 0 * SHARES[:1]])
STACKS = {
    "floats": (lambda: raster("a.tif", SHARES), SHARES),
    "four bytes, which GDAL calls RGBA": (
        lambda: raster("a.tif", (255 * SHARES).astype("u1")),
        SHARES,
    ),
    "percent, with 0 as no data": (
        lambda: raster("a.tif", np.rint(100 * holed(FIVE).filled(0)).astype("u1"), nodata=0),
        holed(FIVE),
    ),
    "pages": (lambda: pages(SHARES), SHARES),
    "classes last": (lambda: npy(np.moveaxis(FIVE, 0, -1)), FIVE),
    "a class dimension": (lambda: netcdf(("class", "y", "x"), FIVE), FIVE),
}


@pytest.mark.parametrize("name", STACKS)
def test_probabilities_are_recognised(name):
    save, expected = STACKS[name]
    stack, kind, *_ = segment.read_input(Path(save()))
    np.testing.assert_array_equal(stack.holes, np.ma.getmaskarray(expected)[0])
    assert abs(stack.values - expected).max() < 0.015
    assert kind == "probabilities" and np.isfinite(segment.take_logarithms(stack)).all()


def test_an_image_is_no_stack_and_one_band_is_two_classes():
    assert segment.read_input(Path(picture("a.png", RGB)), 3)[1] == "image"
    stack = segment.read_input(Path(npy(SHARES[0])), kind="probabilities")[0].values
    np.testing.assert_allclose(stack, [1 - SHARES[0], SHARES[0]], atol=1e-6)
    with pytest.raises(MapError, match="no probability"):
        segment.read_input(Path(npy(BANDS[:3])), kind="probabilities")


@pytest.mark.parametrize("suffix", ["tif", "nc", "gslib", "nii", "npy"])
def test_labels_are_laid_on_the_image_however_their_format_turns_them(suffix):
    image = read(raster("a.tif", BANDS, **UTM))
    like = gf.read_map(raster("like.tif", MAP.filled(0), nodata=0, **UTM))
    with pytest.warns() if suffix in ("gslib", "nii", "npy") else np.errstate():
        (path,) = gf.write_map(f"labels.{suffix}", like)
    assert_same(segment.read_labels(path, image, (), None).codes, MAP)


@pytest.mark.parametrize(
    ("codes", "place", "message"),
    [
        (MAP[1:], UTM, "it has 23 x 30 sites, not 24 x 30"),
        (MAP, {**UTM, "crs": "EPSG:32633"}, "reference systems differ"),
        (
            MAP,
            {**UTM, "transform": UTM["transform"] @ Affine.translation(1, 0)},
            "other coordinates",
        ),
    ],
)
def test_labels_from_elsewhere_are_refused(codes, place, message):
    with pytest.raises(MapError, match=message):
        segment.read_labels(
            Path(raster("b.tif", codes.data, **place)),
            read(raster("a.tif", BANDS, **UTM)),
            (),
            None,
        )


def test_a_bare_picture_is_not_laid_on_a_grid_that_runs_north():
    Image.fromarray(MAP.data).save("painted.png")
    rows, columns = map(np.arange, MAP.shape)
    image = read(netcdf(("lat", "lon"), BANDS[0], lat=-rows, lon=columns))
    assert_same(segment.read_labels(Path("painted.png"), image, (), None).codes, MAP.data)
    image = read(netcdf(("lat", "lon"), BANDS[0], lat=rows, lon=columns))
    with pytest.raises(MapError, match="which way up"):
        segment.read_labels(Path("painted.png"), image, (), None)
