import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import gumfield as gf
from map_files import COLOURS, NAMES, STRICT

pytestmark = STRICT
FROZEN = Path(__file__).parents[1] / "fixtures" / "model-version-1.toml"
TEXT = FROZEN.read_text(encoding="utf-8")
OUTER = gf.SquaredExponential((4, 30), 0.6, 0.25) + gf.SquaredExponential((12, 90), 0.8, 0.25)
MODEL = gf.Plurigaussian(((0, 2, 1), 3), [OUTER, gf.Matern(0.2, 1.5)], [0.25, 0.125, 0.125, 0.5])


def edited(old, new, encoding="utf-8"):
    assert old in TEXT
    Path("model.toml").write_bytes(TEXT.replace(old, new).encode(encoding))
    return gf.maps.read_model("model.toml")


def test_a_file_of_version_1_keeps_its_meaning():
    saved = gf.maps.read_model(FROZEN)
    assert (saved.model, saved.classes, saved.rule) == (MODEL, [-1, 5, 7, 300], ((-1, 7, 5), 300))
    assert (saved.names, saved.colours) == ({-1: "forêt", 300: 'the "sea"'}, {-1: "#228833"})
    assert (saved.axes, saved.cell_size) == (("-y", "x"), (30, 30))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_windows_saves_it(encoding):
    guessed = encoding == "cp1252"
    with pytest.warns(gf.DataWarning, match="'forêt' is wrong") if guessed else nullcontext():
        saved = edited("\n", "\r\n", encoding)
    assert (saved.model, saved.names[-1]) == (MODEL, "forêt")


@pytest.mark.parametrize(
    "model",
    [
        gf.DGUM(3, gf.Matern((0.1, 0.2, 0.3), 2, 3, (0.1, 0, -1)), proportions=[0.5, 0.3, 0.2]),
        gf.DGUM(3, [OUTER, gf.Matern(1e-5)]),
        gf.Plurigaussian((2, (0, 1)), gf.Matern()),
    ],
)
def test_what_is_written_comes_back(model):
    names = {**NAMES, 2: "a\\b\n\x7f'\"#"}
    gf.maps.write_model("a.toml", gf.maps.SavedModel(model, [1, 2, 3], names, COLOURS))
    saved = gf.maps.read_model("a.toml")
    assert (saved.model.covariance, saved.names, saved.colours) == (
        model.covariance,
        names,
        COLOURS,
    )
    np.testing.assert_allclose(saved.model.proportions, model.proportions)
    with pytest.raises(FileExistsError):
        gf.maps.write_model("a.toml", model)


def test_reading_loads_no_fitting():
    code = (
        "import sys, gumfield as gf; from gumfield.io import model_file, point_table, write;"
        "assert not {'jax', 'scipy', 'pyproj', 'rasterio', 'xarray'} & set(sys.modules);"
        f"model_file.read_model({str(FROZEN)!r}).rule;"
        "assert 'gumfield.fitting' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_edits():
    turned = edited("rule = [[-1, 7, 5], 300]", "rule = [300, [5, -1, 7]]").model
    assert (turned.rule, turned.covariance) == ((3, (1, 0, 2)), MODEL.covariance)
    with pytest.warns(gf.DataWarning, match="sum to 2"):
        assert edited("proportion = 0.5", "proportion = 1.5").model.proportions[3] == 0.75


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 3", "upgrade gumfield"),
        ("format_version = 1", "", "no model file"),
        ("format_version = 1", "format_version = 1\nnugget = 1", "nugget needs format_version = 2"),
        ("format_version = 1", "format_version = 2\nnugget = -1", "nugget must be 0 or more"),
        ("format_version = 1", "format_version = 2\nnugget = 1\nnugget_axis = 2", "nugget_axis"),
        ("format_version = 1", "format_version = 2\ncovariates = 'depth'", "a list of names"),
        ("kappa = 0.2", "kappa = 0,2", r"line \d+.*decimal point"),
        ("kappa = 0.2", "kapa = 0.2", "field 2: .*'kapa'"),
        ("kappa = 0.2", "length = 5", "field 2: a matern term has the key 'length'"),
        ("kappa = 0.2", "kappa = -1", "field 2: kappa must be"),
        (
            "[[-1, 7, 5], 300]",
            "[[-1, 7], 5, 300]",
            r"lists of classes: \[\[-1, 5, 7, 300\], \[-1, 7",
        ),
        ("[[-1, 7, 5], 300]", "[[-1, 7, 5], 3]", "the rule has 3"),
        ("code = 5", "code = 7", "two classes have the code 7"),
        ('"-y"', '"north"', "axes must name"),
        (TEXT[TEXT.rindex("[[field]]") :], "", "the rule needs one"),
    ],
)
def test_a_message_names_the_fault(old, new, message):
    with pytest.raises(ValueError, match=f"model.toml: .*{message}"):
        edited(old, new)


def test_a_model_of_an_rgb_image_draws_one():
    colours = {0x0A0000: "#0a0000", 0x5A00FF: "#5a00ff"}
    saved = gf.maps.SavedModel(gf.DGUM(2, gf.Matern(0.5)), list(colours), colours=colours)
    gf.maps.sample_to_file("a.png", saved, (20, 30), seed=0)
    assert gf.read_map("a.png").classes.tolist() == list(colours)


def test_only_a_model_that_needs_new_keys_gets_version_2():
    gf.maps.write_model("a.toml", gf.maps.SavedModel(MODEL, range(4), nugget=gf.Microscale(0)))
    assert "format_version = 1" in Path("a.toml").read_text()
    noise = gf.Microscale(0.5, along=1)
    gf.maps.write_model("b.toml", gf.maps.SavedModel(MODEL, range(4), nugget=noise))
    assert "format_version = 2" in Path("b.toml").read_text()
    assert repr(gf.maps.read_model("b.toml").nugget) == "Microscale(0.5, along=1)"


CLASS, TERM = "{ code = 5, proportion = 0.125 },", '{ kind = "matern", kappa = 0.2'
TOO_MUCH = {
    "304 classes; the limit is 255": (CLASS, CLASS * 301),
    "too many keys.*255 classes": (CLASS, "{code=5,proportion=1}," * 140_000),
    "too large.*255 classes": (CLASS, CLASS * 140_000),
    "5,001 terms; the limit is 64": (TERM, f"{TERM} }}," * 5000 + TERM),
    "5,003 terms; the limit is 2,048": (
        TEXT,
        TEXT + f"[[field]]\ncovariance = [{TERM}}}]\n" * 5000,
    ),
    "nested too deeply": ("[[-1, 7, 5], 300]", "[" * 100_000),
    "too many keys": ("model =", "a." * 500_000 + "model ="),
}


@pytest.mark.parametrize("message", TOO_MUCH)
def test_a_huge_model_is_refused_before_it_is_built(message):
    with pytest.raises(gf.MapError, match=message):
        edited(*TOO_MUCH[message])
