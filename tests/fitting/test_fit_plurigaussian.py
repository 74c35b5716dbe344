import pickle
import warnings

import numpy as np
import pytest
from scipy import ndimage

import gumfield as gf
from gumfield.covariance import transformed
from map_files import patches

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHAPE = (400, 400)
BEDS = gf.SquaredExponential((4, 24), angle=0.3)
BLOBS = gf.Matern(0.15, 1.5)


def draw(model, shape=SHAPE):
    return np.asarray(model.sample(0, shape))


def assert_same_correlation(found, true, ndim=2, reach=12):
    """At every offset in a box, and so in every direction."""
    offsets = np.indices([2 * reach + 1] * ndim).reshape(ndim, -1).T - reach
    gaps = [1 - each.at(offsets) / each.sigma**2 for each in (found, true)]
    np.testing.assert_allclose(*gaps, rtol=0.3, atol=1e-6)


@pytest.mark.parametrize(
    ("rule", "covariances", "shares", "apart"),
    [
        ((0, 2, 1), [BEDS], [0.3, 0.3, 0.4], 1),
        (((0, 1, 2), 3), [BLOBS, BEDS], [0.2, 0.25, 0.15, 0.4], 2),
        (
            ((0, 3), 4, (1, 2)),
            [BEDS, BLOBS, gf.SquaredExponential(2.0)],
            [0.15, 0.15, 0.15, 0.15, 0.4],
            1,
        ),
    ],
)
def test_a_simulated_model_comes_back(rule, covariances, shares, apart):
    x = draw(gf.Plurigaussian(rule, covariances, shares))
    fit = gf.fit_plurigaussian(10 * x + 5)
    assert (fit.model.rule, fit.classes.tolist()) == (
        rule,
        [10 * k + 5 for k in range(len(shares))],
    )
    for found, true in zip(fit.model.covariance, covariances, strict=True):
        assert_same_correlation(found, true)
    assert fit.error < 0.02
    assert gf.stats.contacts(x)[0, apart] < 1e-3
    assert fit.model.transitions(np.eye(2))[:, 0, apart].max() < 1e-3
    assert pickle.loads(pickle.dumps(fit)).model == fit.model


def test_a_given_rule_is_kept():
    x = np.array([7, 8, 9])[draw(gf.Plurigaussian((0, 2, 1), [BEDS], [0.3, 0.3, 0.4]))]
    assert gf.fit_plurigaussian(x, rule=[[9, 7], 8]).model.rule == ((2, 0), 1)
    for rule, message in [
        ((0, 1, 2), r"has 0, but the classes are \[7, 8, 9\]"),
        ((7, 8), r"lacks \[9\]"),
        ((7, (8, 9), 7), "7 twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            gf.fit_plurigaussian(x, rule=rule)


@pytest.mark.slow
def test_a_line_and_a_turned_volume():
    line = gf.fit_plurigaussian(draw(gf.Plurigaussian((0, 1, 2), BLOBS), 100_000))
    assert line.model.rule == (0, 1, 2)
    assert_same_correlation(line.model.covariance[0], BLOBS, ndim=1)
    true = gf.SquaredExponential((1.5, 3, 6), angle=(0.3, -0.2, 0.5))
    volume = gf.fit_plurigaussian(draw(gf.Plurigaussian((0, 1), true), (60, 64, 70)))
    assert_same_correlation(volume.model.covariance[0], true, ndim=3, reach=4)


@pytest.mark.parametrize(("kappa", "angle"), [((0.6, 0.05), -0.35), ((0.1, 0.3), 0.0)])
def test_a_stretched_dgum_comes_back(kappa, angle):
    true = gf.Matern(kappa, angle=angle)
    fit = gf.fit_dgum(draw(gf.DGUM(3, true, proportions=[0.5, 0.3, 0.2])), stretched=True)
    assert fit.model.covariance.kappa == pytest.approx(kappa, rel=0.25)
    assert fit.model.covariance.angle == pytest.approx(angle, abs=0.04)
    assert fit.error == pytest.approx(np.sqrt(np.mean((fit.expected - fit.observed) ** 2)))
    assert fit.error < 0.02


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_covariance_in_other_coordinates(ndim):
    rng = np.random.default_rng(0)
    angle = 2.0 if ndim == 2 else (2.0, -1.0, 0.4)
    given = gf.Matern([0.1, 0.5, 0.9][:ndim], angle=angle) + gf.SquaredExponential(3.0)
    matrix, offsets = rng.normal(size=(ndim, ndim)), rng.normal(size=(20, ndim))
    found = transformed(given, matrix)
    np.testing.assert_allclose(found.at(offsets), given.at(offsets @ matrix.T))


FITS = [gf.fit_dgum, lambda x: gf.fit_dgum(x, stretched=True), gf.fit_plurigaussian]
LARGE = np.kron(patches((60, 60)), np.ones((5, 5), int))


def outline(region, width=3):
    return ndimage.maximum_filter(region, width) != ndimage.minimum_filter(region, width)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize(
    "hidden",
    [
        outline(LARGE),
        outline(LARGE == 2),
        outline(LARGE, (3, 1)),
        outline(LARGE) & (np.indices(LARGE.shape)[1] % 100 < 70),
    ],
    ids=["all", "one class", "one direction", "in parts"],
)
def test_hidden_borders_never_pass_in_silence(fit, hidden):
    with pytest.warns(UserWarning, match="hides .*the borders") as caught:
        found = fit(np.ma.masked_array(LARGE, hidden))
    if "too large" not in str(caught[0].message):
        expected = [gf.stats.neighbor_agreement(LARGE, (lag, 0)) for lag in (5, 10, 20)]
        np.testing.assert_allclose(found.model.similarity([5, 10, 20], (1, 0)), expected, atol=0.08)


@pytest.mark.parametrize("fit", FITS)
def test_other_holes_raise_no_alarm(fit):
    clouds = np.kron(patches((30, 30), seed=5), np.ones((10, 10), int)) == 1
    fit(np.ma.masked_array(LARGE, clouds | (np.random.default_rng(0).random(LARGE.shape) < 0.3)))


@pytest.mark.parametrize("fit", FITS)
def test_maps_that_determine_no_patch_size(fit):
    with pytest.warns(UserWarning, match="cannot be trusted"):
        fit(np.indices((90, 90)).sum(axis=0) // 5 % 2)
    islands = np.full((400, 400), np.nan)
    islands[:40, :40], islands[-40:, -40:] = 0, 1
    with pytest.warns(UserWarning, match="does not determine"):
        fit(islands)


@pytest.mark.slow
def test_a_rule_from_points():
    true = gf.Plurigaussian(((0, 1, 2), 3), [gf.Matern(0.15), gf.Matern(0.03)], [0.25] * 4)
    sites = np.random.default_rng(0).integers(0, 400, (3000, 2))
    maps = [np.asarray(true.sample(seed, SHAPE)) for seed in range(3)]
    tables = [np.array(["a", "b", "c", "d"])[x[tuple(sites.T)]] for x in maps]
    models = [gf.fit_points(sites, names, model="plurigaussian").model for names in tables]
    # Points show no contacts, so a near rival such as (0, (1, 3), 2) sometimes wins.
    kappas = [[c.kappa for c in each.covariance] for each in models if each.rule == true.rule]
    assert len(kappas) >= 2
    np.testing.assert_allclose(np.divide(kappas, [0.15, 0.03]), 1, atol=0.35)
    with warnings.catch_warnings(action="ignore"):
        given = gf.fit_points(
            sites[:200], tables[0][:200], model="plurigaussian", rule=("d", "c", ("a", "b"))
        )
    assert given.model.rule == (3, 2, (0, 1))


def test_a_map_of_one_patch_per_class_does_not_pass_for_a_fit():
    """This map's fitted lengths are under a quarter of the true one."""
    model = gf.Plurigaussian((0, 1, 2), gf.SquaredExponential(240))
    with pytest.warns(UserWarning, match="too few borders"):
        gf.fit_plurigaussian(np.asarray(model.sample(103, (256, 256))))


def test_runs_are_not_compared_where_a_mask_hides_every_border():
    with pytest.warns(UserWarning, match="hides the borders"):
        described = gf.maps.describe_fit(np.ma.masked_array(LARGE, outline(LARGE))).as_dict()
    assert described["run_length_error"] is None
    assert {each for row in described["fitted_run_lengths"] for each in row} == {None}
