import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

import gumfield as gf
from gumfield.cli import parsing
from gumfield.io.formats import npy
from gumfield.io.read import read_map
from gumfield.tasks import sample

SAMPLE = "sample --classes 4 --shape 30x50 --kappa 0.5 --seed 7"
MODEL = gf.DGUM(4, gf.Matern(0.5))


def opened(name):
    """The labels and the parameters, through the format's usual reader."""
    kind = Path(name).suffix.lower()
    if kind == ".nc":
        data = xr.load_dataset(name)
        assert data["labels"].dims[-2:] == ("y", "x")
        return data["labels"].to_numpy(), data.attrs
    if kind == ".png":
        with Image.open(name) as image:
            assert image.mode == "P"
            return np.asarray(image), json.loads(image.text["gumfield"])
    if kind == ".tif":
        return tifffile.imread(name), json.loads(tifffile.tiffcomment(name))
    return np.load(name), None


@pytest.mark.parametrize("name", ["f.nc", "f.png", "new/é.PNG", "f.tif", "f.NPY"])
def test_each_format_holds_the_librarys_field_untransposed(gumfield, name):
    gumfield(f"{SAMPLE} -o {name}")
    labels, about = opened(name)
    np.testing.assert_array_equal(labels, MODEL.sample(7, (30, 50)))
    assert labels.dtype == np.uint8
    assert about is None or (about["seed"], about["kappa"], about["n_classes"]) == (7, 0.5, 4)


@pytest.mark.parametrize("suffix", ["nc", "tif", "npy", "png"])
def test_several_samples(gumfield, suffix):
    gumfield(f"{SAMPLE} --n-samples 3 -o f.{suffix}")
    names = [f"f_{index}.png" for index in range(3)] if suffix == "png" else [f"f.{suffix}"]
    expected = MODEL.sample(7, (30, 50), n_samples=3)
    np.testing.assert_array_equal(np.squeeze([opened(name)[0] for name in names]), expected)
    if suffix in ("nc", "tif"):
        pooled = json.loads(gumfield(f"stats f.{suffix} --json --max-distance 4"))["similarity"]
        np.testing.assert_allclose(pooled, gf.stats.pairwise_similarity(expected, 4))


@pytest.mark.parametrize("suffix", ["nc", "tif"])
def test_a_volume_comes_back_as_one(gumfield, suffix):
    gumfield(f"sample --classes 4 --shape 3x6x4 --kappa 2 --seed 1 -o v.{suffix}")
    found = read_map(Path(f"v.{suffix}"))
    np.testing.assert_array_equal(found.codes, gf.DGUM(4, gf.Matern(2)).sample(1, (3, 6, 4)))
    np.testing.assert_array_equal(opened(f"v.{suffix}")[0], found.codes)
    assert not found.batch


def test_model_options_and_a_recorded_random_seed(gumfield):
    gumfield(
        "sample --proportions 0.6,0.3,0.1 --kappa 0.5,2 --angle 0.3 --nu 2 --shape 30x50 -o a.nc"
    )
    labels, about = opened("a.nc")
    model = gf.DGUM(3, gf.Matern((0.5, 2), 2, angle=0.3), proportions=[0.6, 0.3, 0.1])
    np.testing.assert_array_equal(labels, model.sample(int(about["seed"]), (30, 50)))
    gumfield(f"{SAMPLE.replace('--kappa', '--beta')} --model Potts --n-sweeps 5 --periodic -o b.nc")
    expected = gf.Potts(4, 0.5).sample(7, (30, 50), n_sweeps=5, periodic=True)
    np.testing.assert_array_equal(opened("b.nc")[0], expected)


@pytest.mark.parametrize(
    ("text", "shares"),
    [
        ("60,30,10", [0.6, 0.3, 0.1]),
        ("60%,30%,10%", [0.6, 0.3, 0.1]),
        ("6:3:1", [0.6, 0.3, 0.1]),
        ("0.33,0.33,0.33", [1 / 3] * 3),
        ("17,17,17,17,17,17", [1 / 6] * 6),
    ],
)
def test_proportions_whose_meaning_is_plain(text, shares):
    assert parsing.proportions(text) == pytest.approx(shares)


def test_angles_that_may_not_do_what_was_meant(gumfield, recwarn):
    assert parsing.angle("45deg") == parsing.angle("45°") == parsing.angle(str(np.pi / 4))
    assert not recwarn
    gumfield(f"{SAMPLE} --angle 45 -o f.npy")
    assert "--angle 45 is taken as radians" in gumfield.stderr
    assert "an angle turns nothing" in gumfield.stderr


def test_streamed_tiles_make_the_spectral_field(gumfield, monkeypatch):
    monkeypatch.setattr(sample, "STREAMED_SITES", 100)
    monkeypatch.setitem(sample._TILE_SIDES, 2, 64)
    gumfield("sample --classes 4 --shape 150x100 --kappa 0.5 --seed 7 --n-samples 2 -o f.nc")
    labels, about = opened("f.nc")
    assert about["method"] == "spectral"
    assert np.mean(labels != MODEL.sample(7, (150, 100), method="spectral", n_samples=2)) < 2e-4


def test_a_tile_is_recorded_and_never_streams(gumfield, monkeypatch):
    monkeypatch.setattr(sample, "STREAMED_SITES", 100)
    for name in ("a.nc", "a.tif"):
        gumfield(f"{SAMPLE} --tileable -o {name}")
        labels, about = opened(name)
        np.testing.assert_array_equal(labels, MODEL.sample(7, (30, 50), padding=0))
        assert (about["padding"], about["method"]) == (0, "fourier")
    gumfield("sample --like a.nc --kappa 0.5 --nu 1 --tileable -o like.nc")
    assert opened("like.nc")[1]["padding"] == 0
    gf.maps.sample_to_file("b.tif", MODEL, (30, 50), seed=7, padding=np.zeros(2, int))
    np.testing.assert_array_equal(opened("b.tif")[0], labels)
    for model, options in [(gf.Potts(2), {}), (MODEL, {"method": "spectral"})]:
        with pytest.raises(ValueError, match="padding"):
            gf.maps.sample_to_file("c.nc", model, 9, padding=3, **options)


def test_nothing_is_overwritten_without_force_or_by_a_failed_write(gumfield, monkeypatch):
    Path("f.npy").write_text("precious")
    assert "--force" in gumfield(f"{SAMPLE} -o f.npy", fails=True)

    def half_written(path, *_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(npy, "write", half_written)
        assert "f.npy: No space left" in gumfield(f"{SAMPLE} -o f.npy --force", fails=True)
    assert [path.read_text() for path in Path().iterdir()] == ["precious"]
    gumfield(f"{SAMPLE} -o f.npy --force")
    assert np.load("f.npy").shape == (30, 50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o f.jpg", "must end in"),
        ("--n-samples 1000000 --shape 2x2 -o f.png", "each sample is a file"),
        ("--shape 4x4x4 -o f.png", "3D"),
        ("--shape 4.5x4 -o f.png", "--shape"),
        ("--kappa 0,1 -o f.png", "decimal comma"),
        ("--kappa -1 -o f.png", "kappa must be"),
        ("--proportions 0.5,0.4 -o f.png", "sum is 0.9"),
        ("--proportions 60,30 -o f.png", "sum to 1 or 100"),
        ("--angle steep -o f.png", "45deg"),
        ("--window 0:5,0:5 -o f.png", "--window needs --like"),
        ("--like a.tif --window 0,0,5,5 -o f.png", "START:STOP"),
        ("--beta 1 -o f.png", "--beta does not apply to --model dgum"),
        ("--n-sweeps 5 -o f.png", "--n-sweeps applies only to a Potts model"),
        ("--tileable --model potts -o f.png", "--tileable does not apply to a Potts model"),
        ("--tileable --periodic -o f.png", "--tileable cannot go with --periodic"),
        ("--tileable --method Spectral -o f.png", "--tileable needs Fourier"),
        ("--method fft -o f.png", "'fourier' or 'spectral'"),
        ("--shape 1000000x1000000 -o f.npy", "GB"),
        ("--shape 1000000000x1000000000 -o f.nc", "the limit for a file is 1e+12"),
        ("--shape 2x400000000000 -o f.nc", "shorter sides"),
        ("--shape 9000x9000 --n-samples 2000000000 -o f.nc", "the limit for a file"),
        ("--shape 30000x30000 --n-samples 99999 -o f.png", "with --n-samples 99999 needs"),
        ("--n-samples 2000000000 --exact-proportions -o f.npy", "--n-samples 2000000000 needs"),
        ("--method spectral --n-bands 2000000000 --shape 9x9x9 -o f.npy", "--n-bands 2000000000"),
        ("--model potts --n-sweeps 2000000000 -o f.npy", "the limit is 1e+14"),
        ("--model plurigaussian --rule (sand,1) -o f.npy", "without --like"),
        pytest.param(
            f"--model plurigaussian --rule {'(' * 9999}0,1{')' * 9999} -o f.npy",
            "the rule is too large",
            id="deep rule",
        ),
    ],
)
def test_bad_requests(gumfield, options, message):
    assert message in gumfield(f"sample {options}", fails=True)
    assert list(Path().iterdir()) == []


def test_too_many_look_alikes_are_refused_before_the_fit(tmp_path):
    """No model can be fitted to a rule of other classes, so that error would show a late check."""
    with pytest.raises(MemoryError, match="n_samples=2000000000"):
        gf.maps.sample_like(
            tmp_path / "a.npy", np.eye(300), model="plurigaussian", rule=(5, 6), n_samples=2 * 10**9
        )


def test_help_and_version_start_without_jax():
    code = "import sys, gumfield.cli; assert not {'jax', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    for option, expected in [
        ("--version", gf.__version__),
        ("--help", "gumfield sample --classes"),
    ]:
        command = [sys.executable, "-m", "gumfield", option]
        assert expected in subprocess.check_output(command, text=True)


def test_reading_and_describing_a_map_load_neither_jax_nor_matplotlib(gumfield):
    np.save("a.npy", np.eye(9))
    code = (
        "import sys, gumfield as gf; str(gf.maps.describe('a.npy'));"
        "assert not {'jax', 'matplotlib', 'pyproj'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_memory_error_without_a_message_still_names_its_cause(gumfield, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(npy, "write", exhausted)
    assert gumfield(f"{SAMPLE} -o f.npy", fails=True) == "gumfield: error: out of memory"
