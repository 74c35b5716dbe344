"""``gumfield fill`` with a plurigaussian model, and with model files."""

import json

import numpy as np
import pandas as pd
import pytest

import gumfield as gf
from gumfield.tasks.fill.model import ModelChoice
from helpers import seeded
from map_files import UTM, raster
from released_cases import stored

SHAPE = (60, 80)
TRUTH = gf.Plurigaussian((0, 1, 2), gf.Matern((0.3, 0.1), 1.5, angle=0.3))
NAMES = {4: "silt", 5: "clay", 7: "sand"}
SAVED = gf.maps.SavedModel(TRUTH, list(NAMES), NAMES, axes=["-y", "x"], cell_size=30)
GAP = np.hypot(*(np.indices(SHAPE) - 30)) < 9


@pytest.fixture
def codes(gumfield):
    gf.maps.write_model("model.toml", SAVED)
    return np.array(list(NAMES), "u1")[np.asarray(TRUTH.sample(seeded(0), SHAPE))]


def survey(codes, names):
    rows, columns = np.unravel_index(np.random.default_rng(0).permutation(codes.size)[:400], SHAPE)
    x, y = UTM["transform"] @ (columns + 0.5, rows + 0.5)
    soil = [names[code] for code in codes[rows, columns]]
    pd.DataFrame({"x": x, "y": y, "soil": soil}).to_csv("t.csv", index=False)
    raster("grid.tif", np.ones(SHAPE, "u1"), **UTM)
    return rows, columns


@pytest.mark.parametrize("option", ["--model plurigaussian", "--model-file model.toml"])
@pytest.mark.slow
def test_a_gap_is_filled_without_a_forbidden_contact(gumfield, codes, option):
    raster("cloudy.tif", np.where(GAP, 0, codes), nodata=0, **UTM)
    told = gumfield(f"fill cloudy.tif {option} --n-samples 8 --seed {seeded(0)} -o a.nc")
    assert "rule   (4, 5, 7)" in told
    filled = gf.read_map("a.nc").codes
    assert (filled[:, ~GAP] == codes[~GAP]).all()
    # Over eight maps, under 1% of the borders skip the middle class. Under a DGUM, 10 to 50% do.
    within = np.ma.masked_array(filled, np.broadcast_to(~GAP, filled.shape))
    assert gf.stats.contacts(within, list(NAMES), ndim=2)[0, 2] < 0.03


@pytest.mark.slow
def test_points_take_a_rule_of_names_or_find_it(gumfield, codes):
    sites = survey(codes, NAMES)
    for rule in ("", "--rule sand,clay,silt"):
        options = f"--model plurigaussian {rule} --seed {seeded(0)}"
        told = gumfield(f"fill t.csv --grid grid.tif {options} -o a.tif --force")
        assert "rule   (1, 0, 2)" in told
        filled = gf.read_map("a.tif")
        assert [filled.names[c] for c in filled.codes[sites]] == [NAMES[c] for c in codes[sites]]


def test_a_saved_model_meets_points_by_name_and_in_their_units(gumfield, codes):
    sites = survey(codes, NAMES)
    told = json.loads(gumfield("fill t.csv --grid grid.tif --model-file model.toml -o a.nc --json"))
    assert told["model"]["kappa"] == pytest.approx([0.3 / 30, 0.1 / 30])
    assert told["model"]["angle"] == pytest.approx(0.3)
    np.testing.assert_array_equal(stored("a.nc")[0][sites], codes[sites])

    gf.maps.write_model("bare.toml", gf.maps.SavedModel(TRUTH, list(NAMES), NAMES))
    again = json.loads(gumfield("fill t.csv --grid grid.tif --model-file bare.toml -o b.nc --json"))
    assert "taken as cells of the grid" in gumfield.stderr
    assert again["model"]["kappa"] == pytest.approx(told["model"]["kappa"])


def test_what_does_not_go_together(gumfield, codes):
    survey(codes, {**NAMES, 7: "peat"})
    raster("cloudy.tif", np.where(GAP, 0, codes + 1), nodata=0, **UTM)
    for line, message in {
        "t.csv --grid grid.tif --model-file model.toml": "no class with the name peat",
        "cloudy.tif --model-file model.toml": "no class with the code 6",
        "cloudy.tif --model-file model.toml --nu 1": "--nu cannot go with a saved model",
        "cloudy.tif --rule 5,6,8": "needs --model plurigaussian",
        "cloudy.tif --model plurigaussian --rule 5,6": "lacks [8]",
        "cloudy.tif --model plurigaussian --kappa 1": "needs a --rule",
        "cloudy.tif --model plurigaussian --isotropic": "--isotropic does not apply",
        "cloudy.tif --exact-proportions": "must stay where the data put them",
    }.items():
        assert message in gumfield(f"fill {line} -o a.tif", fails=True)


@pytest.mark.parametrize(
    ("model", "remedy"),
    [("dgum", "a lower nu="), ("plurigaussian", "a rule= of pairs"), (SAVED, "the model file")],
)
def test_rough_data_get_a_remedy_that_the_model_takes(model, remedy):
    def work(nugget):
        if not nugget:
            raise gf.RoughDataError

    with pytest.warns(gf.FitWarning, match=remedy) as caught:
        ModelChoice.of(model, None, {}, None, None).with_nugget(work, None)
    assert ("nu=" in str(caught[0].message)) == (model == "dgum")


def save_wells(with_collars):
    """Twelve wells through beds, under a soil that follows the ground."""
    random = np.random.default_rng(seeded(0))
    x, y, collar = random.uniform([0, 0, 90], [400, 300, 110], (12, 3)).repeat(15, axis=0).T
    depth = np.tile(np.arange(15) + 0.5, 12)
    beds = np.where(np.sin((collar - depth) / 1.5 + x / 150) > 0, "sand", "clay")
    beds[:15] = beds[:15][::-1]
    vertical = {"collar": collar, "depth": depth} if with_collars else {"z": collar - depth}
    rock = np.where(with_collars & (depth < 4), "soil", beds)
    pd.DataFrame({"x": x, "y": y, **vertical, "rock": rock}).to_csv("t.csv", index=False)


@pytest.mark.slow
def test_a_fit_that_the_command_saves_fills_as_the_table_does(gumfield):
    save_wells(with_collars=True)
    fitted = json.loads(gumfield("fit t.csv --ground collars -o m.toml --json"))
    line = "fill t.csv --cell-size 40,1 --ground collars --seed 1 --json"
    direct = json.loads(gumfield(f"{line} -o a.nc"))
    saved = json.loads(gumfield(f"{line} -o b.nc --model-file m.toml"))
    assert (fitted["kappa"], fitted["nugget"]) == (saved["model"]["kappa"], saved["nugget"])
    # A grid moves a point that lies on the edge of a cell by a millionth.
    assert direct["model"]["kappa"] == pytest.approx(fitted["kappa"], 1e-3)
    assert "depth" in fitted["covariates"] and fitted["covariates"] == saved["covariates"]
    assert direct["model"]["proportions"] == pytest.approx(saved["model"]["proportions"], 1e-4)

    # The soil, code 2, lies under the ground everywhere, though the wells hardly reach each other.
    volume = gf.read_map("b.nc").codes
    tops = np.take_along_axis(volume, (~volume.mask).argmax(axis=0)[None], axis=0)
    assert np.mean(tops == 2) > 0.8 > 2 * np.mean(volume == 2)
    assert json.loads(gumfield(f"{line} -o c.nc --nu 1"))["covariates"] == []


@pytest.mark.filterwarnings("ignore::gumfield.GumfieldWarning")
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0]])
def test_a_fit_to_points_is_saved_with_its_axes_and_its_unit(gumfield, order):
    save_wells(with_collars=False)
    table = gf.maps.read_points("t.csv")
    fit = gf.fit_points(table.points[:, order], table.labels, stretched=True)
    gf.maps.write_model("m.toml", fit)
    saved = gf.maps.read_model("m.toml")
    filled = gf.maps.fill(table, "a.nc", cell_size=(40, 2), model=saved, seed=0)
    expected = np.array(fit.model.covariance.kappa)[order][::-1]
    assert filled.model.covariance.kappa == pytest.approx(expected, rel=1e-6)


def test_an_axis_that_is_guessed_on_saving_is_said(gumfield):
    fit = gf.Fit(gf.DGUM(2, gf.Matern((1, 2))), np.arange(2), 0, [], [], axes=("x", "y"))
    with pytest.warns(gf.DataWarning, match="saved as the axes x, y"):
        gf.maps.write_model("m.toml", fit)


def test_several_scales_keep_the_keys_of_one(gumfield, codes):
    survey(codes, NAMES)
    model = gf.DGUM(3, gf.Matern(0.02, 1, 0.6) + gf.Matern(0.004, 1.5, 0.8))
    filled = gf.maps.fill("t.csv", "a.nc", grid="grid.tif", model=model, seed=0)
    told, covariance = filled.as_dict()["model"], filled.model.covariance
    assert (covariance.kappa, covariance.nu, covariance.angle) == (0.004, 1.5, 0)
    assert not hasattr(covariance + gf.SquaredExponential(), "kappa")
    assert [told[key] for key in ("kappa", "nu", "sigma", "angle")] == [0.004, 1.5, 1, 0]
    assert len(json.loads(told["covariance"])[0]) == 2


def test_options_for_the_other_kind_of_data_are_refused(gumfield, codes):
    survey(codes, NAMES)
    for line, message in {
        "fit t.csv --plot a.png": "--plot applies only to a map",
        "fit t.csv -o t.txt": "must end in .toml",
        "fit grid.tif --class-column 3": "--class-column applies only to a table",
        "fill t.csv --grid grid.tif --covariate grid.tif --proportions 1:1:1 -o a.tif": "cannot go",
    }.items():
        assert message in gumfield(line, fails=True)
