import numpy as np
import pytest
from scipy import ndimage

import gumfield as gf
from gumfield import fitting, theory
from helpers import assert_mean
from map_files import patches

SHARES = [0.55, 0.3, 0.15]


@pytest.mark.parametrize(("kappa", "nu"), [(0.02, 0.3), (0.1, 1), (0.8, 4)])
def test_an_exact_curve_gives_its_parameters_back(kappa, nu):
    model, distances = gf.DGUM(3, gf.Matern(kappa, nu), proportions=SHARES), np.arange(1.0, 40)
    scores = theory.class_scores(model.mean, 1)
    found = fitting.fit_matern(distances, model.similarity(distances), scores)
    assert (found.kappa, found.nu) == pytest.approx((kappa, nu), rel=1e-3)


@pytest.mark.parametrize(
    ("kappa", "nu", "shape"),
    [(0.1, 1, (600, 500)), (0.2, 0.5, (600, 500)), (0.6, 1.5, (50, 60, 70))],
)
def test_simulated_maps_give_their_parameters_back(kappa, nu, shape):
    maps = gf.DGUM(3, gf.Matern(kappa, nu), proportions=SHARES).sample(0, shape, n_samples=12)
    fits = [gf.fit_dgum(class_map) for class_map in np.asarray(maps)]
    found = np.array([(fit.model.covariance.kappa, fit.model.covariance.nu) for fit in fits])
    assert_mean(found, (kappa, nu))
    np.testing.assert_allclose(found / (kappa, nu), 1, atol=0.25)
    assert max(fit.error for fit in fits) < 0.01


def test_codes_and_no_data():
    labels = np.asarray(gf.DGUM(3, gf.Matern(0.3), proportions=SHARES).sample(1, (120, 100)))
    coded = np.array([-7, 41, 300])[labels]
    hole = np.zeros(labels.shape, bool)
    hole[:40, 30:] = True
    fit = gf.fit_dgum(np.where(hole, 255, coded), nodata=255)
    assert fit.classes.tolist() == [-7, 41, 300]
    np.testing.assert_allclose(fit.model.proportions, np.bincount(labels[~hole]) / (~hole).sum())
    for form in (np.where(hole, np.nan, coded), np.ma.masked_array(labels, hole)):
        assert gf.fit_dgum(form).model == fit.model


def test_several_maps_are_pooled_and_never_a_volume():
    labels = np.asarray(gf.DGUM(3, gf.Matern(0.3), proportions=SHARES).sample(1, (120, 100)))
    twice = np.stack([labels, labels[::-1]])
    assert gf.fit_dgum(twice, ndim=2).model == gf.fit_dgum(labels).model != gf.fit_dgum(twice).model
    with pytest.raises(ValueError, match="ndim=3 for volumes"):
        gf.fit_dgum(np.stack([twice, twice]))


def test_a_mask_along_the_borders_is_seen_through():
    labels = np.kron(patches((60, 60)), np.ones((5, 5), int))
    borders = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
    with pytest.warns(UserWarning, match="hides the borders"):
        fit = gf.fit_dgum(np.ma.masked_array(labels, borders))
    distances = [5, 10, 20]
    expected = gf.fit_dgum(labels).model.similarity(distances)
    np.testing.assert_allclose(fit.model.similarity(distances), expected, atol=0.05)


def test_a_map_that_no_dgum_resembles_has_a_large_error():
    stripes = np.indices((90, 90))[1] // 2 % 2
    with pytest.warns(UserWarning, match="cannot be trusted"):
        assert gf.fit_dgum(stripes).error > 0.05


@pytest.mark.parametrize(
    ("class_map", "message"),
    [
        (np.full((9, 9), 4), "only one class, 4"),
        (np.arange(400).reshape(20, 20), "400 classes"),
        (np.array([[0, 1]]), "too few pairs"),
    ],
)
def test_maps_that_cannot_be_fitted(class_map, message):
    with pytest.raises(ValueError, match=message):
        gf.fit_dgum(class_map)
