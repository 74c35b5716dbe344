import pickle
from functools import partial

import numpy as np
import pytest

import gumfield as gf
from gumfield import fitting, theory
from helpers import assert_estimates, seeded
from map_files import patches

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PROPORTIONS = [0.55, 0.3, 0.15]
FITS = [gf.fit_dgum, partial(gf.fit_dgum, stretched=True), gf.fit_plurigaussian]


@pytest.mark.parametrize(("kappa", "nu"), [(0.02, 0.3), (0.1, 1), (0.8, 4)])
def test_an_exact_curve_gives_its_parameters_back(kappa, nu):
    model = gf.DGUM(3, gf.Matern(kappa, nu), proportions=PROPORTIONS)
    distances, scores = np.arange(1.0, 40), theory.class_scores(model.mean, 1)
    fitted = fitting.fit_matern(distances, model.similarity(distances), scores)
    assert (fitted.kappa, fitted.nu) == pytest.approx((kappa, nu), rel=1e-3)


@pytest.mark.parametrize(
    ("kappa", "nu", "shape", "spreads"),
    [
        (0.1, 1, (600, 500), (0.05, 0.025)),
        (0.2, 0.5, (600, 500), (0.026, 0.011)),
        (0.6, 1.5, (50, 60, 70), (0.047, 0.041)),
    ],
)
def test_simulated_maps_give_their_parameters_back(kappa, nu, shape, spreads):
    true = gf.DGUM(3, gf.Matern(kappa, nu), proportions=PROPORTIONS)
    fits = [gf.fit_dgum(x) for x in np.asarray(true.sample(seeded(0), shape, n_samples=12))]
    estimates = [(fit.model.covariance.kappa, fit.model.covariance.nu) for fit in fits]
    assert_estimates(np.log(estimates), np.log([kappa, nu]), spreads, bias=0.006)
    assert_estimates([fit.error for fit in fits], 0, spread=0.001, bias=0.002)


def test_a_given_rule_is_kept():
    x = 6 + patches((80, 80), seeded(0))
    fit = gf.fit_plurigaussian(x, rule=[[9, 7], 8])
    assert (fit.model.rule, fit.classes.tolist()) == (((2, 0), 1), [7, 8, 9])
    assert pickle.loads(pickle.dumps(fit)).model == fit.model
    for rule, message in [
        ((0, 1, 2), r"has 0, but the classes are \[7, 8, 9\]"),
        ((7, 8), r"lacks \[9\]"),
        ((7, (8, 9), 7), "7 twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            gf.fit_plurigaussian(x, rule=rule)


@pytest.mark.parametrize("fit", FITS)
def test_a_regular_pattern_has_a_large_error_and_a_warning(fit):
    with pytest.warns(gf.FitWarning, match="cannot be trusted") as caught:
        assert fit(np.indices((90, 90)).sum(axis=0) // 5 % 2).error > 0.05
    assert caught[0].filename == __file__


@pytest.mark.parametrize("fit", FITS)
def test_islands_without_borders_determine_no_patch_size(fit):
    islands = np.full((400, 400), np.nan)
    islands[:40, :40], islands[-40:, -40:] = 0, 1
    with pytest.warns(gf.FitWarning, match="does not determine"):
        fit(islands)


@pytest.mark.parametrize("fit", FITS[1:])
def test_patches_as_large_as_the_map_are_told(fit):
    with pytest.warns(gf.FitWarning, match="does not determine"):
        fit(np.hypot(*np.indices((120, 120))) < 90)


def test_a_map_of_one_patch_per_class_does_not_pass_for_a_fit():
    """Its winding borders give short lengths, so only the count of patches gives it away."""
    rows, columns = np.indices((256, 256))
    bands = np.digitize(rows + 50 * np.sin(columns / 16), [85, 170])
    with pytest.warns(gf.FitWarning, match="too few borders"):
        gf.fit_plurigaussian(bands)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize(
    ("class_map", "message"),
    [
        (np.full((9, 9), 4), "only one class, 4"),
        (np.arange(400).reshape(20, 20), "400 classes"),
        (np.array([[0, 1]]), "too few pairs"),
    ],
)
def test_maps_that_cannot_be_fitted(fit, class_map, message):
    with pytest.raises(ValueError, match=message):
        fit(class_map)
