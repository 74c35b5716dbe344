"""Maps as people save them."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from PIL import Image

import gumfield as gf
from gumfield.io import raster
from gumfield.io.read import read_map

HOLES = np.hypot(*np.indices((60, 90))) < 25
COLOURS = np.array([[10, 200, 30], [90, 0, 0], [90, 0, 255]], np.uint8)
GEOREFERENCE = [
    (33550, 12, 3, (250.0, 250.0, 0.0), True),
    (33922, 12, 6, (0.0, 0.0, 0.0, 4e6, 2.6e6, 0.0), True),
    (34735, 3, 8, (1, 1, 0, 1, 3072, 0, 1, 3035), True),
    (34737, 2, 0, "Réseau|".encode(), True),
]


@pytest.fixture(scope="module")
def labels():
    return np.asarray(gf.DGUM(3, gf.Matern(0.4), proportions=[0.5, 0.3, 0.2]).sample(0, (60, 90)))


def coded(labels, codes, hole, dtype):
    return np.where(HOLES, hole, np.array(codes)[labels]).astype(dtype)


def palette_png(path, labels):
    image = Image.fromarray(coded(labels, [0, 1, 2], 3, "u1"))
    image.putpalette(COLOURS.tobytes() + bytes(3))
    image.save(path, transparency=3)


def rgba(labels):
    return np.dstack([COLOURS[labels], 255 * ~HOLES]).astype("u1")


def tiff(path, values, nodata, tags=(), **options):
    tifffile.imwrite(path, values, extratags=[(42113, 2, 0, nodata, True), *tags], **options)


def tiff_with_mask(path, labels):
    with tifffile.TiffWriter(path) as file:
        file.write(coded(labels, [0, 1, 2], 0, "u1"), metadata=None)
        file.write(~HOLES, subfiletype=4, photometric="mask", metadata=None)


def netcdf(path, labels, **options):
    cover = (("time", "lat", "lon"), coded(labels, [-4, 0, 99], np.nan, "f4")[None])
    data = xr.Dataset({"cover": cover, "crs": 0}, {"lat": np.arange(60.0)})
    data.to_netcdf(path, encoding={"cover": {"dtype": "i2", "_FillValue": -999}}, **options)


FORMS = {
    "palette.PNG": palette_png,
    "grey.png": lambda p, x: Image.fromarray(coded(x, [0, 128, 255], 7, "u1")).save(
        p, transparency=7
    ),
    "16bit.png": lambda p, x: Image.fromarray(coded(x, [1, 300, 6e4], 0, "u2")).save(
        p, transparency=0
    ),
    "rgba.png": lambda p, x: Image.fromarray(rgba(x)).save(p),
    "rgba.tif": lambda p, x: Image.fromarray(rgba(x)).save(p, compression="tiff_lzw"),
    "lzw.TIF": lambda p, x: tiff(p, coded(x, [1, 12, 41], 255, "u1"), "255", compression="lzw"),
    "16bit.tiff": lambda p, x: tiff(
        p,
        coded(x, [-5, 0, 999], -9999, "i2"),
        "-9999",
        compression="zstd",
        tile=(16, 16),
        byteorder=">",
    ),
    "float.tif": lambda p, x: tiff(
        p, coded(x, [1, 2, 3], np.finfo("f4").min, "f4"), "-3.4028235e+38", GEOREFERENCE
    ),
    "mask.tif": tiff_with_mask,
    "fill.nc": netcdf,
    "classic.nc": lambda p, x: netcdf(p, x, format="NETCDF3_CLASSIC"),
    "nan.npy": lambda p, x: np.save(p, np.asfortranarray(coded(x, [-2, 5, 1e6], np.nan, "f8"))),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_statistics(gumfield, labels, name):
    FORMS[name](name, labels)
    found, masked = json.loads(gumfield(f"stats {name} --json")), np.ma.masked_array(labels, HOLES)
    assert (found["shape"], found["nodata_sites"]) == ([60, 90], HOLES.sum())
    np.testing.assert_allclose(found["proportions"], gf.stats.class_proportions(masked, 3))
    np.testing.assert_allclose(found["similarity"], gf.stats.pairwise_similarity(masked))


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("kept", [0.3, 0.9])
def test_every_form_is_refused_when_cut_off(gumfield, labels, name, kept):
    FORMS[name](name, labels)
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: int(kept * len(data))])
    assert f"{name}: the file is cut off" in gumfield(f"stats {name}", fails=True)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_is_refused_past_the_size_limit(gumfield, labels, name, monkeypatch):
    FORMS[name](name, labels)
    monkeypatch.setattr(raster, "MAX_SITES", 5399)
    assert "5,400 sites, and the limit is 5,399" in gumfield(f"fit {name}", fails=True)


@pytest.mark.parametrize("name", FORMS)
def test_look_alikes_keep_codes_and_mask(gumfield, labels, name):
    FORMS[name](name, labels)
    source = read_map(Path(name))
    for output in (f"own{Path(name).suffix}", "other.nc"):
        gumfield(f"sample --like {name} --seed 0 -o {output}")
        made = read_map(Path(output))
        np.testing.assert_array_equal(made.codes.mask, HOLES)
        assert set(made.codes.compressed()) == set(source.codes.compressed())


def test_look_alikes_keep_the_georeference(gumfield, labels):
    FORMS["float.tif"]("map.tif", labels)
    gumfield("sample --like map.tif --n-samples 2 -o like.tif")
    with rasterio.open("map.tif") as source, rasterio.open("like.tif") as made:
        assert (made.crs.to_epsg(), made.transform) == (3035, source.transform)


def test_maps_without_holes(gumfield, labels):
    Image.fromarray(labels > 0).save("bits.png")
    Image.fromarray(labels > 0).convert("RGB").save("grey_rgb.png")
    with netCDF4.Dataset("bytes.nc", "w") as file:
        file.createDimension("y", 60), file.createDimension("x", 90)
        file.createVariable("pores", "u1", ("y", "x"))[:] = 255 * (labels > 0)
    for name, top in [("bits.png", 1), ("grey_rgb.png", 255), ("bytes.nc", 255)]:
        found = json.loads(gumfield(f"stats {name} --json"))
        assert found["classes"] == [0, top]
        assert found["proportions"][0] == pytest.approx(np.mean(labels == 0))


def test_fit_prints_and_plots_the_librarys_result(gumfield, labels):
    np.save("map.npy", coded(labels, [3, 4, 9], -1, "i1"))
    expected = gf.fit_dgum(np.load("map.npy"), nodata=-1)
    found = json.loads(gumfield("fit map.npy --nodata -1 --json --plot fit.png"))
    assert found["classes"] == [3, 4, 9]
    assert (found["kappa"], found["error"]) == (expected.model.covariance.kappa, expected.error)
    assert f"{found['kappa']:.4g}" in gumfield("fit map.npy --nodata -1")
    assert "similarity" in gumfield("stats map.npy --plot stats.svg")
    assert (
        Path("fit.png").read_bytes().startswith(b"\x89PNG")
        and "<svg" in Path("stats.svg").read_text()
    )


def test_what_is_no_class_map(gumfield):
    shading = np.asarray(gf.GaussianField(gf.Matern(0.1)).sample(0, (60, 90), n_samples=3))
    photo = Image.fromarray(np.clip(128 + 40 * np.moveaxis(shading, 0, -1), 0, 255).astype("u1"))
    photo.save("colour.png"), photo.convert("L").save("grey.png"), photo.save("photo.jpg")
    np.save("one.npy", np.full((5, 5), 3))
    np.save("real.npy", shading[0])
    np.save("pickle.npy", np.array([{}, {}]), allow_pickle=True)
    xr.Dataset(dict.fromkeys("ab", (("y", "x"), np.eye(3)))).to_netcdf("two.nc")
    Path("empty.png").touch()
    for name, cause in {
        "colour.png": "photograph",
        "grey.png": "photograph",
        "photo.jpg": "JPEG",
        "one.npy": "only one class",
        "real.npy": "whole numbers",
        "pickle.npy": "pickled",
        "two.nc": "--variable",
        "empty.png": "empty",
        "absent.tif": "No such file",
    }.items():
        message = gumfield(f"stats {name}", fails=True)
        assert name in message and cause in message
    assert json.loads(gumfield("stats two.nc --variable b --json"))["classes"] == [0, 1]


def test_many_classes_are_no_photograph(gumfield):
    gumfield("sample --classes 200 --shape 60x90 --kappa 0.5 --seed 0 -o many.png")
    assert len(json.loads(gumfield("stats many.png --json"))["classes"]) > 100
