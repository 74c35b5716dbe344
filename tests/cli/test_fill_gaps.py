"""``gumfield fill`` on maps with gaps."""

import json

import numpy as np
import pytest
import rasterio
from affine import Affine

import gumfield as gf
from helpers import seeded
from map_files import COLOURS, MAP, NAMES, UTM, YEARS, raster

CLOUD = np.zeros(MAP.shape, bool)
CLOUD[12:17, 15:22] = True
SEA = np.hypot(*np.indices(MAP.shape)) < 10


def coast(cloud, sea, nodata):
    codes = np.where(CLOUD, cloud, np.where(SEA, sea, MAP.data)).astype("u1")
    return raster("in.tif", codes, nodata=nodata, **UTM)


def assert_filled(found, holes):
    np.testing.assert_array_equal(np.ma.getmaskarray(found), np.broadcast_to(holes, found.shape))
    assert (found[..., ~CLOUD & ~SEA] == MAP.data[~CLOUD & ~SEA]).all()
    assert set(found.compressed()) == {1, 2, 3}


@pytest.mark.slow
def test_the_map_keeps_its_place_and_legend(gumfield):
    hidden = np.ma.masked_array(MAP.data, CLOUD)
    gf.write_map(
        "in.tif", hidden, like=raster("a.tif", MAP.data, **UTM), names=NAMES, colours=COLOURS
    )
    gumfield(
        f"fill in.tif -o out.nc --n-samples 3 --seed {seeded(0)} --probabilities p.tif --plot a.png"
    )
    found = gf.read_map("out.nc")
    assert_filled(found.codes, False)
    assert (found.names, found.colours, found.transform) == (NAMES, COLOURS, UTM["transform"])
    with rasterio.open("p.tif") as file:
        shares = file.read()
    np.testing.assert_array_equal(shares[:, ~CLOUD], np.eye(3)[:, MAP.data[~CLOUD] - 1])
    assert shares[:, CLOUD].max(axis=0).min() < 0.9


@pytest.mark.parametrize(
    ("cloud", "sea", "nodata", "options"),
    [
        (254, 255, 255, "--gap 254"),
        (255, 0, 255, "--gap 255 --nodata 0"),
        (9, 0, None, "--gap 9 --nodata 0"),
        (255, 255, 255, "--enclosed"),
        (255, 255, 255, "--grid land.tif"),
    ],
)
def test_clouds_are_filled_and_the_sea_is_not(gumfield, cloud, sea, nodata, options):
    coast(cloud, sea, nodata)
    south_up = Affine(30, 0, 500000, 0, 30, 5200000 - 30 * 24)
    raster("land.tif", np.where(SEA, np.nan, 0.5)[::-1], transform=south_up)
    told = gumfield(
        f"fill in.tif {options} --kappa 0.3 --seed {seeded(0)} -o out.tif "
        "--entropy h.npy --n-draws 8"
    )
    assert f"35 to fill, and {SEA.sum()} that stay" in told
    assert_filled(gf.read_map("out.tif").codes, SEA)
    np.testing.assert_array_equal(np.isnan(np.load("h.npy")), SEA)


def test_by_default_all_no_data_is_filled_with_a_doubt_about_the_sea(gumfield):
    coast(255, 255, 255)
    gumfield(f"fill in.tif --kappa 0.3 --seed {seeded(0)} -o out.tif")
    assert "12% of the map is one gap that reaches its border" in gumfield.stderr
    assert_filled(gf.read_map("out.tif").codes, False)


@pytest.mark.slow
def test_a_nugget_is_added_only_if_none_was_given(gumfield):
    noise = np.random.default_rng(0).integers(1, 4, MAP.shape)
    np.save("in.npy", np.where(CLOUD, np.nan, noise))
    line = f"fill in.npy --kappa 0.3 --nu 10 --seed {seeded(0)} -o out.npy"
    assert "nugget" in gumfield(f"{line} --nugget 0", fails=True)
    assert json.loads(gumfield(f"{line} --json"))["nugget"] == 1e-3
    assert "--nugget 0.001 is used" in gumfield.stderr
    np.testing.assert_array_equal(np.load("out.npy")[~CLOUD], noise[~CLOUD])


def test_one_map_of_a_stack_is_filled(gumfield):
    years = np.ma.masked_array([YEARS.data[1], MAP.data], [SEA, CLOUD])
    gf.write_map("in.nc", years, ndim=2)
    line = f"fill in.nc --kappa 0.3 --seed {seeded(0)} -o out.nc"
    assert "holds 2 maps" in gumfield(line, fails=True)
    gumfield(f"{line} --window 1:2,:,:")
    assert_filled(gf.read_map("out.nc").codes, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o out.tif", "no gaps to fill; if a code marks them, pass --gap"),
        ("--gap 9 -o in.tif --force", "in.tif is an input"),
        ("--gap 9 --cell-size 30 -o out.tif", "--cell-size applies only to a table"),
        ("--gap 9 --nodata sea -o out.tif", "--nodata needs a code"),
        ("--gap 9 --grid moved.tif -o out.tif", "the same cells"),
        ("--gap 1 --gap 2 --gap 9 --cross-validate", "no room"),
    ],
)
def test_bad_requests_get_a_message(gumfield, options, message):
    coast(9, 0, None)
    raster("moved.tif", MAP.data, transform=UTM["transform"] @ Affine.translation(1, 0))
    assert message in gumfield(f"fill in.tif {options}", fails=True)


def test_another_smoothness_keeps_the_size_of_the_patches(gumfield):
    source = np.ma.masked_array(MAP.data, CLOUD)
    fitted = gf.fit_dgum(source).model.covariance
    rough = gf.maps.fill(source, "out.npy", nu=0.5, seed=seeded(0)).model.covariance
    # With ν = 1/2 the correlation is exp(−κ d), which halves at log(2) / κ.
    assert rough.nu == 0.5 and fitted(np.log(2) / rough.kappa) == pytest.approx(0.5)
