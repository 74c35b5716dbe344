"""``gumfield segment``."""

import json
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image
from scipy import special

import gumfield as gf
from gumfield._support.silence import silenced
from gumfield.io.image import read_image
from gumfield.posterior.segmentation import inference
from gumfield.tasks.segment import inputs
from gumfield.tasks.segment import task as segment
from helpers import seeded
from map_files import COLOURS, HOLES, MAP, NAMES, UTM, assert_same, patches, raster

pytestmark = pytest.mark.filterwarnings(
    "default::gumfield.ConvergenceWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)
IMAGE = (MAP + np.random.default_rng(seeded(0)).normal(0, 0.45, MAP.shape)).astype("f4")
LOGS = -((IMAGE.data - np.arange(1, 4)[:, None, None]) ** 2) / (2 * 0.45**2)
SHARES = np.where(HOLES, np.nan, special.softmax(LOGS, axis=0)).astype("f4")
UNAIDED = np.mean(LOGS.argmax(0) + 1 != MAP)
SURVEYED = np.random.default_rng(seeded(1)).random(MAP.shape) < 0.3


@pytest.fixture(autouse=True)
def files(gumfield):
    raster("image.tif", IMAGE.filled(-9999), nodata=-9999, **UTM)
    raster("stack.tif", SHARES, **UTM)
    raster("empty.tif", HOLES.astype("u1"), **UTM)
    raster("survey.tif", np.where(SURVEYED, 10 * MAP.data, 0).astype("u1"), **UTM)


def test_the_labels_lie_on_the_image_and_beat_a_threshold(gumfield):
    outputs = "-o a.tif --probabilities p.tif --entropy e.nc --plot a.png"
    told = json.loads(
        gumfield(f"segment image.tif --classes 3 --seed {seeded(4)} --json {outputs}")
    )
    with rasterio.open("a.tif") as file, rasterio.open("p.tif") as shares:
        for each in (file, shares):
            assert (each.crs, each.transform) == (UTM["crs"], UTM["transform"])
        found, probabilities = file.read(1, masked=True), shares.read(masked=True)
    assert np.mean(found + 1 != MAP) < 0.6 * UNAIDED
    assert_same(found, np.ma.masked_array(probabilities.argmax(0), HOLES))
    np.testing.assert_array_equal(xr.load_dataset("e.nc")["entropy"].isnull(), HOLES)
    assert np.ravel(told["means"]) == pytest.approx([1, 2, 3], abs=0.15)
    assert told["expected_error"] == pytest.approx(1 - probabilities.max(0).mean(), abs=1e-5)
    assert np.asarray(Image.open("a.png").convert("L")).std() > 20

    assert_same(found, np.ma.masked_array(gf.segment_image(seeded(4), IMAGE, 3).labels, HOLES))
    done = gf.maps.segment_to_file("b.nc", "image.tif", 3, seed=seeded(4))
    assert done.as_dict() == {**told, "files": ["b.nc"]}


def test_a_colour_image_is_drawn_in_colour(gumfield):
    noise = np.random.default_rng(seeded(0)).integers(0, 20, (*MAP.shape, 3))
    Image.fromarray((235 * np.eye(3)[MAP.data - 1] + noise).astype("u1")).save("rgb.png")
    gumfield(f"segment rgb.png --classes 3 --fast --seed {seeded(0)} -o a.npy --plot a.png")
    assert len(np.unique(3 * np.load("a.npy") + MAP.data)) == 3
    red, green, blue = np.asarray(Image.open("a.png").convert("RGB")).T
    assert np.mean((green > 200) & (red < 30) & (blue < 30)) > 0.01


def test_known_labels_are_kept_and_give_their_legend(gumfield):
    # The brightest class has the lowest code, so the order by mean would be wrong.
    codes = np.ma.masked_array(4 - MAP.data, ~SURVEYED)
    gf.write_map("known.nc", codes, gf.read_map("survey.tif"), names=NAMES, colours=COLOURS)
    table = gumfield(
        f"segment image.tif --classes 3 --known known.nc --fast --seed {seeded(0)} -o a.tif"
    )
    found = gf.read_map("a.tif")
    assert (found.names, NAMES[1] in table) == (NAMES, True)
    assert COLOURS.items() <= found.colours.items()
    assert (found.codes == codes).all() and np.mean(found.codes != 4 - MAP) < 0.6 * UNAIDED


def test_a_stack_alone_gives_no_confident_figure(gumfield):
    table = gumfield(f"segment stack.tif --prior potts --beta 0.6 --seed {seeded(0)} -o a.tif")
    assert "Potts, beta 0.6, neighbors 8" in table and "unchecked" in table
    assert np.mean(gf.read_map("a.tif").codes + 1 != MAP) < 0.6 * UNAIDED


def test_bands_keep_their_classes_in_any_order(gumfield):
    def name(file):
        file.descriptions = ("30", "10", "20")

    raster("mixed.tif", SHARES[[2, 0, 1]], edit=name, **UTM)
    labelled = "--true-labels survey.tif --unlabelled 0"
    table = gumfield(
        f"segment mixed.tif {labelled} --fast --seed {seeded(0)} -o a.nc --probabilities p.nc"
    )
    found, shares = gf.read_map("a.nc").codes, xr.load_dataset("p.nc")["probability"]
    assert "on the true labels" in table and np.mean(found != 10 * MAP) < 0.7 * UNAIDED
    assert_same(found, np.ma.masked_invalid(shares.idxmax("class")))
    # What the command wrote, it reads with the same codes.
    again = json.loads(gumfield(f"segment p.nc --fast --seed {seeded(0)} --json -o b.nc"))
    assert (again["kind"], again["classes"]) == ("probabilities", [10, 20, 30])


def test_a_map_of_labels_is_cleaned_and_keeps_its_legend(gumfield):
    rng = np.random.default_rng(seeded(0))
    speckled = np.where(rng.random(MAP.shape) < 0.25, rng.integers(1, 4, MAP.shape), MAP.data)
    names, colours = ({10 * code: v for code, v in each.items()} for each in (NAMES, COLOURS))
    codes, like = np.ma.masked_array(10 * speckled, HOLES), gf.read_map("survey.tif")
    gf.write_map("map.tif", codes, like, names=names, colours=colours, nodata=99)
    told = json.loads(gumfield(f"segment map.tif --seed {seeded(0)} --json -o a.tif --plot a.png"))
    assert (told["kind"], told["classes"], told["means"]) == ("labels", [10, 20, 30], None)
    found = gf.read_map("a.tif")
    assert (found.names, found.nodata, found.transform) == (names, 99, UTM["transform"])
    assert colours.items() <= found.colours.items()
    np.testing.assert_array_equal(found.codes.mask, HOLES)
    assert np.mean(found.codes != 10 * MAP) < 0.6 * np.mean(speckled != MAP)


@pytest.mark.parametrize("form", ["palette.tif", "palette.png", "rgb.png", "plain.npy"])
def test_a_map_of_labels_is_recognised(form):
    if form == "rgb.png":
        Image.fromarray((200 * np.eye(3)[MAP.data - 1]).astype("u1")).save(form)
    else:
        gf.write_map(form, MAP, colours=None if form == "plain.npy" else COLOURS)
    source = inputs.read_input(Path(form))
    assert (source.kind, source.n_classes) == ("labels", 3)
    assert_same(source.labels.codes, gf.read_map(form).codes)


def test_the_model_of_the_classes_can_be_set_and_is_reported(gumfield):
    line = (
        f"segment image.tif --means 3,1,2 --noise white --fast --seed {seeded(0)} --force -o a.tif"
    )
    told = json.loads(gumfield(f"{line} --spreads separate --no-shading --json"))
    assert np.ravel(told["means"]) == pytest.approx([3, 1, 2])
    assert np.mean(gf.read_map("a.tif").codes != MAP % 3) < 0.7 * UNAIDED
    chosen = {"noise": "white", "spreads": "separate", "shading": None}
    assert chosen.items() <= told["appearance"].items()
    shaded = gf.maps.segment_to_file("b.tif", "image.tif", 3, shading=True, spreads="shared")
    assert shaded.result.appearance.shading and str(shaded.result.appearance) in str(shaded)


def test_what_lies_outside_a_mask_is_not_looked_at(gumfield):
    inside = np.indices(MAP.shape).sum(axis=0) > 12
    raster("mask.tif", 255 * inside.astype("u1"), **UTM)
    raster("wild.tif", np.where(inside, IMAGE.filled(-9999), 500), nodata=-9999, **UTM)
    raster("cut.tif", np.where(inside, IMAGE.filled(-9999), -9999), nodata=-9999, **UTM)
    options = f"--classes 3 --fast --seed {seeded(0)}"
    gumfield(f"segment wild.tif --mask mask.tif {options} -o a.tif --probabilities p.npy")
    gumfield(f"segment cut.tif {options} -o b.tif")
    found = gf.read_map("a.tif").codes
    assert_same(found, gf.read_map("b.tif").codes)
    np.testing.assert_array_equal(found.mask, HOLES | ~inside)
    np.testing.assert_array_equal(np.isnan(np.load("p.npy")), [found.mask] * 3)


@pytest.mark.parametrize("suffix", ["tif", "nc", "nii", "npy", "vti"])
def test_the_probabilities_of_a_very_large_scene_are_written(gumfield, monkeypatch, suffix):
    options = {"source": "stack.tif", "prior": gf.Potts(3, 0.6), "seed": seeded(0), "fast": True}
    usual = gf.maps.segment_to_file("a.tif", **options).result.probabilities
    monkeypatch.setattr(inference, "MOST_SINGLE_VALUES", 100)
    with silenced(gf.DataWarning):
        files = {"probabilities": f"p.{suffix}", "entropy": "e.npy"}
        large = gf.maps.segment_to_file("b.tif", **files, **options).result.probabilities
    assert large.dtype == np.float16 and np.isnan(large[:, HOLES]).all()
    assert abs(large - usual)[:, ~HOLES].mean() < 0.02  # The chains round differently.
    entropy = special.entr(large.astype(float)).sum(axis=0) / np.log(2)
    np.testing.assert_allclose(np.load("e.npy"), entropy, atol=1e-5)
    if suffix != "vti":
        written = read_image(Path(f"p.{suffix}"), (), (), None, "maps").values
        np.testing.assert_array_equal(
            np.sort(written.compressed()), np.sort(large[:, ~HOLES], None)
        )


def test_a_volume_with_bands(gumfield):
    truth, affine = patches((12, 14, 10), n_classes=2), np.diag([-1, 1, 2.5, 1])
    image = truth[..., None] + np.random.default_rng(seeded(0)).normal(0, 0.7, (*truth.shape, 2))
    nibabel.save(nibabel.Nifti1Image(image, affine), "a.nii")
    assert "2 bands" in gumfield(
        f"segment a.nii --classes 2 --seed {seeded(0)} -o b.nii.gz --plot b.png"
    )
    found = nibabel.load("b.nii.gz")
    np.testing.assert_allclose(found.affine, affine)
    assert np.mean(found.get_fdata() + 1 != truth) < 0.6 * np.mean(
        (image.mean(-1) > 1.5) + 1 != truth
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("image.tif", "an image needs --classes"),
        ("survey.tif --classes 5", "a map of the codes 0, 10, 20, 30, and not of 5"),
        ("survey.tif --classes 5 --kind image", "only 4 values, too few for 5"),
        (
            "survey.tif --spreads shared",
            "--spreads applies to an image, and survey.tif holds labels",
        ),
        ("image.tif --classes 3 --means 1,2", "--means needs a number for each of 3 classes"),
        ("image.tif --classes 3 --mask empty.tif", "empty.tif leaves no site with data"),
        ("image.tif --classes 3 --mask stack.tif", "stack.tif"),
        ("image.tif --classes 3 --mask survey.tif --entropy survey.tif --force", "is an input"),
        ("image.tif --classes 1", "2 to 255"),
        ("image.tif --kind probabilities", "from 0 to 1"),
        ("stack.tif --kind probabilities --classes 4", "probabilities of 3 classes, not 4"),
        ("stack.tif --classes 4", "add up like probabilities, but not of 4"),
        ("stack.tif --true-labels survey.tif", "4 codes (0, 10, 20, 30), but there are 3"),
        ("stack.tif --known survey.tif --unlabelled 0 --unlabelled 30", "which of the 3 bands"),
        ("image.tif --classes 4 --known survey.tif", "labels every site"),
        ("stack.tif --unlabelled 0", "--unlabelled needs"),
        ("stack.tif --beta 1", "--beta needs --prior potts"),
        ("stack.tif --nu 2", "--nu needs --kappa"),
        ("stack.tif --prior potts --kappa 1", "--kappa does not apply to --prior potts"),
        ("stack.tif --probabilities p.png", "it holds fractions"),
        ("stack.tif --probabilities a.tif", "two outputs"),
        ("stack.tif --entropy survey.tif", "exists"),
        ("stack.tif --entropy stack.tif --force", "is an input"),
        ("stack.tif --plot a.jpg", "must end in .png"),
        ("absent.tif --classes 2", "absent.tif: No such file"),
    ],
)
def test_a_mistake_is_named_before_any_work(gumfield, monkeypatch, arguments, message):
    for name in ("segment", "segment_image"):
        monkeypatch.setattr(segment, name, None)
    assert message in gumfield(f"segment {arguments} -o a.tif", fails=True)
    assert not Path("a.tif").exists()


def test_an_image_holds_one_mask_for_all_its_bands(tmp_path):
    bands = np.arange(1, 4 * 400**2 + 1, dtype=np.float32).reshape(4, 400, 400)
    bands[:, :10] = 0
    layout = {"width": 400, "height": 400, "count": 4, "dtype": "float32", "nodata": 0}
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    with rasterio.open(tmp_path / "scene.tif", "w", **layout, **place) as file:
        file.write(bands)
    read_image(tmp_path / "scene.tif", (), (), None, None)  # Its imports must not count.
    tracemalloc.start()
    try:
        image = read_image(tmp_path / "scene.tif", (), (), None, None)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(image.values.filled(0), bands)
    assert held < bands.nbytes + 2 * 400**2


@pytest.mark.parametrize(
    ("colours", "mode", "doubt"),
    [
        ([255, 255, 255, 0, 0, 0], "P", "#ffffff have the code 0 and are left out"),
        ([255, 0, 0, 255, 255, 255], "RGB", "leaves nothing out"),
    ],
)
def test_a_painted_mask_is_not_misread_in_silence(tmp_path, colours, mode, doubt):
    np.save(tmp_path / "image.npy", np.random.default_rng(seeded(0)).normal(size=(20, 20)))
    picture = Image.fromarray(np.uint8(np.indices((20, 20))[1] >= 8))
    picture.putpalette(colours)
    picture.convert(mode).save(tmp_path / "mask.png")
    with pytest.warns(gf.DataWarning, match=doubt):
        inputs.read_input(tmp_path / "image.npy", 2, mask=tmp_path / "mask.png")
