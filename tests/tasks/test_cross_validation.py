"""Cross-validation, on data whose right scores are known."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier

import gumfield as gf
from gumfield.tasks.fill import model
from helpers import seeded
from map_files import MAP, UTM, raster

# Six wells of one class each. The nearest other well is of the same class only for the first two.
WELL, DEPTH = np.indices((6, 10)).reshape(2, -1)
X, CLASS = np.array([0.0, 100, 300, 700, 1500, 3100])[WELL], np.array([0, 0, 1, 0, 1, 2])[WELL]


def save_wells():
    wells = pd.DataFrame({"x": X, "y": 0.1 * X, "depth": DEPTH, "class": CLASS})
    pd.concat([wells, wells[:7]]).to_csv("t.csv", index=False)


def test_whole_wells_go_out_and_count_as_one_observation(gumfield):
    save_wells()
    # The wells are independent under this model, so it predicts its proportions.
    line = "fill t.csv --cross-validate --folds 6 --kappa 0.3 --proportions 5:3:2"
    found = json.loads(gumfield(f"{line} --seed {seeded(0)} --json"))["validation"]
    assert [found[k] for k in ("held_out", "n_data", "n_groups")] == ["whole wells", 60, 6]
    nearest = cross_val_predict(
        KNeighborsClassifier(1), np.c_[X, DEPTH], CLASS, groups=WELL, cv=LeaveOneGroupOut()
    )
    wrong, outcome = (nearest != CLASS)[::10], np.eye(3)[CLASS[::10]]
    brier = np.square(outcome - [0.5, 0.3, 0.2]).sum(axis=1)
    others = np.square(outcome - (outcome.sum(axis=0) - outcome) / 5).sum(axis=1)
    for name, right, briers in [
        ("model", outcome[:, 0], brier),
        ("nearest_neighbour", ~wrong, 2.0 * wrong),
        ("model_minus_nearest", outcome[:, 0] - ~wrong, brier - 2 * wrong),
    ]:
        expected = [right.mean(), stats.sem(right), briers.mean(), stats.sem(briers)]
        # 256 draws leave a deviation of 0.0008. Without n / (n − 1), the error is 0.009 too small.
        assert list(found[name].values()) == pytest.approx(expected, abs=5e-3)
    assert found["class_shares"]["brier"] == pytest.approx(others.mean())


@pytest.mark.slow
def test_each_fold_is_fitted_to_its_own_data_which_may_lack_a_class(gumfield, monkeypatch):
    save_wells()
    seen, fit = [], model.fit_scattered

    def spy(points, labels, **options):
        seen.append((len(points), len(set(labels)), options["stretched"]))
        return fit(points, labels, **options)

    monkeypatch.setattr(model, "fit_scattered", spy)
    told = gumfield(f"fill t.csv --cross-validate --folds 2 --seed {seeded(0)} --n-draws 16")
    # Class 2 has one well, so one fold lacks it. A fold of one class is not fitted at all.
    assert seen[0] == (60, 3, True) and len(seen) > 1
    assert all(size == 30 and stretched for size, _, stretched in seen[1:])
    assert len(seen) == 2 or min(n_classes for _, n_classes, _ in seen) == 2
    assert "2 folds of whole wells" in told and "nearest neighbour" in told
    assert "axis" not in gumfield.stderr and "axes" not in gumfield.stderr


@pytest.mark.slow
def test_a_map_is_scored_under_copies_of_its_gaps():
    cloud = np.zeros(MAP.shape, bool)
    cloud[12:17, 15:22] = True
    source = np.ma.masked_array(MAP.data, cloud)
    filled = gf.maps.fill(
        source, kappa=0.3, cross_validate=True, folds=3, seed=seeded(0), n_draws=16
    )
    found = filled.validation
    assert (found.n_data, found.n_folds, filled.files) == (3 * cloud.sum(), 3, [])
    # With the truth in view the score would be 0, and without the neighbours that of the shares.
    assert 0.05 < found.model.brier < 0.8 * found.class_shares.brier
    assert 0.5 < found.nearest_neighbour.accuracy < 1
    assert source.mask.sum() == cloud.sum()


def test_twins_go_out_together_and_even_points_singly(gumfield):
    random = np.random.default_rng(0)
    places, classes = random.uniform(0, 1000, (60, 2)), random.integers(2, size=60)
    line = (
        f"fill t.csv --cross-validate --folds 2 --kappa 0.1 --seed {seeded(0)} --n-draws 16 --json"
    )
    pd.DataFrame(places, columns=["x", "y"]).assign(c=classes).to_csv("t.csv")
    assert json.loads(gumfield(line))["validation"]["held_out"] == "points"
    # The classes are noise, but a point's twins would give it away three times in four.
    twins = np.concatenate([places, places + 1, places - 1])
    pd.DataFrame(twins, columns=["x", "y"]).assign(c=np.tile(classes, 3)).to_csv("t.csv")
    found = json.loads(gumfield(line))["validation"]
    assert found["held_out"].startswith("clusters") and found["n_groups"] <= 60
    assert found["nearest_neighbour"]["accuracy"] < 0.7
    assert "class shares predict held-out data as well" in gumfield.stderr


@pytest.mark.slow
def test_held_out_points_get_the_effect_of_a_covariate(gumfield):
    """The class follows a raster of noise, so nothing else can predict it."""
    random = np.random.default_rng(seeded(0))
    band = random.uniform(size=(40, 40)).astype("f4")
    raster("band.tif", band, **UTM)
    rows, columns = np.divmod(random.permutation(1600)[:200], 40)
    x, y = UTM["transform"] @ (columns + 0.5, rows + 0.5)
    pd.DataFrame({"x": x, "y": y, "c": (band[rows, columns] > 0.5) * 1}).to_csv("t.csv")
    line = f"fill t.csv --cross-validate --folds 2 --seed {seeded(0)} --n-draws 32 --json"
    told = json.loads(gumfield(f"{line} --covariate band.tif"))
    assert told["covariates"] == ["band.tif"] and told["validation"]["model"]["brier"] < 0.2
    assert "class shares predict" not in gumfield.stderr
