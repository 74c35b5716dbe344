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
