import pickle
import warnings

import numpy as np
import pytest
from scipy import special
from scipy.spatial import distance

import gumfield as gf
from helpers import assert_mean

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHARES = [0.5, 0.3, 0.2]


def simulate(rng, places, kappa, count=1, nu=1.0):
    """Labels by a Cholesky factor, so that no sampler takes part."""
    model = gf.DGUM(3, gf.Matern(), proportions=SHARES)
    x = distance.cdist(places * kappa, places * kappa) + 1e-12
    factor = np.linalg.cholesky(
        {0.5: np.exp(-x), 1.0: x * special.k1(x)}[nu] + 1e-9 * np.eye(len(x))
    )
    latent = factor @ rng.normal(size=(count, len(x), 2)) + model.mean
    return np.argmax(latent @ model.vertices.T, axis=-1)


def wells(rng, count, depths, side):
    """Columns z, y, x."""
    heads = np.repeat(rng.uniform(0, side, (count, 2)), len(depths), axis=0)
    return np.column_stack([np.tile(depths, count), heads])


def log_kappas(places, labels, **options):
    with warnings.catch_warnings(action="ignore"):
        fits = [gf.fit_points(places, each, **options) for each in labels]
    return np.log([fit.model.covariance.kappa for fit in fits])


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_scattered_points_give_kappa_back(ndim):
    rng = np.random.default_rng(ndim)
    places = rng.uniform(0, {1: 2000, 2: 150, 3: 70}[ndim], (600, ndim))
    found = log_kappas(places, simulate(rng, places, 0.1, 6))
    assert_mean(found, np.log(0.1))
    assert np.abs(found - np.log(0.1)).max() < np.log(1.6)


def test_wells_give_the_kappa_across_them():
    rng = np.random.default_rng(0)
    places, kappa = wells(rng, 20, np.arange(60.0), 1000), np.array([0.3, 0.004, 0.004])
    found = log_kappas(places, simulate(rng, places, kappa, 5), stretched=True)
    assert_mean(found, np.log(kappa))
    assert np.abs(found - np.log(kappa)).max() < np.log(2)
    assert np.mean(found[:, 1] == found[:, 2]) > 0.5


def test_wells_tell_very_different_axes_apart():
    rng = np.random.default_rng(0)
    places, kappa = wells(rng, 40, np.arange(30.0), 1000), np.array([0.5, 0.0015, 0.012])
    fit = gf.fit_points(places, simulate(rng, places, kappa)[0], stretched=True)
    np.testing.assert_allclose(np.log(fit.model.covariance.kappa), np.log(kappa), atol=np.log(2))
    expected = fit.model.similarity(fit.distances, fit.directions[0])
    assert fit.error == pytest.approx(np.sqrt(np.mean((expected - fit.observed) ** 2)))


def test_nu_is_fitted_on_request():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 4000, (1500, 1))
    for nu in (0.5, 1.0):
        fit = gf.fit_points(places, simulate(rng, places, 0.1, nu=nu)[0], nu=None)
        assert fit.model.covariance.nu == pytest.approx(nu, rel=0.35)


def test_units_origin_order_names_and_repeats_change_nothing():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 100, (300, 2))
    labels = simulate(rng, places, 0.1)[0]
    plain = gf.fit_points(places, labels)
    rows = np.append(rng.permutation(300), [3, 3, 7])
    names = np.array(["clay", "gravel", "sand"])
    moved = gf.fit_points(1000 * places[rows] + [5e6, 2e6], names[labels[rows]].tolist())
    assert pickle.loads(pickle.dumps(moved)).classes.tolist() == names.tolist()
    assert 1000 * moved.model.covariance.kappa == pytest.approx(plain.model.covariance.kappa, 1e-3)
    np.testing.assert_allclose(moved.model.proportions, plain.model.proportions, atol=1e-4)


def test_a_cluster_does_not_count_many_times():
    rng = np.random.default_rng(0)
    places = np.concatenate([rng.uniform(0, 300, (400, 2)), rng.uniform(0, 1, (300, 2))])
    for labels in simulate(rng, places, 0.1, 3):
        fit = gf.fit_points(places, labels)
        assert np.abs(np.bincount(labels) / 700 - SHARES).max() > 0.15
        np.testing.assert_allclose(fit.model.proportions, SHARES, atol=0.1)
        assert 0.05 < fit.model.covariance.kappa < 0.2


def test_what_the_data_leave_open_is_said():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="determine kappa.*closer together"):
        gf.fit_points(np.indices((14, 14)).reshape(2, -1).T, rng.integers(0, 3, 196))
    places = wells(rng, 6, np.arange(80.0), 1000)
    layers = np.tile(simulate(rng, places[:80], 0.3)[0], 6)
    with pytest.warns(UserWarning, match="axes 1 and 2.*farther apart"):
        gf.fit_points(places, layers, stretched=True)
    with pytest.warns(UserWarning, match="stretched=True"):
        gf.fit_points(places, layers)
    with pytest.warns(UserWarning, match="axes 1 and 2.*too few"):
        gf.fit_points(places[:80], layers[:80], stretched=True)


@pytest.mark.parametrize(
    ("places", "labels", "message"),
    [
        (range(9), ["clay"] * 9, "only one class, 'clay'"),
        (range(300), range(300), "300 classes"),
        ([0, 1], [0, 1], "too few"),
        ([0, 1, 2, 1], [0, 1, 0, 0], "rows 1 and 3"),
    ],
)
def test_points_that_cannot_be_fitted(places, labels, message):
    with pytest.raises(ValueError, match=message):
        gf.fit_points(places, labels)
