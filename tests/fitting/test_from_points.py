import pickle

import numpy as np
import pytest
from scipy import special
from scipy.spatial import distance

import gumfield as gf
from gumfield.fitting.from_points import Wording, fit_scattered
from helpers import assert_estimates, seeded

# Now and then, random points do leave a parameter open.
pytestmark = pytest.mark.filterwarnings("ignore::gumfield.FitWarning")
SHARES = [0.5, 0.3, 0.2]


@pytest.fixture
def rng():
    return np.random.default_rng(seeded(0))


def simulate(rng, places, kappa, nu=1.0):
    """Labels by a Cholesky factor, so that no sampler takes part."""
    model = gf.DGUM(3, gf.Matern(), proportions=SHARES)
    x = distance.cdist(places * kappa, places * kappa) + 1e-12
    factor = np.linalg.cholesky(
        {0.5: np.exp(-x), 1.0: x * special.k1(x)}[nu] + 1e-9 * np.eye(len(x))
    )
    latent = factor @ rng.normal(size=(len(x), 2)) + model.mean
    return np.argmax(latent @ model.vertices.T, axis=-1)


def wells(rng, count, depths, side):
    """Columns z, y, x."""
    heads = np.repeat(rng.uniform(0, side, (count, 2)), len(depths), axis=0)
    return np.column_stack([np.tile(depths, count), heads])


def fit_simulated(rng, places, kappa, true_nu=1.0, **options):
    return gf.fit_points(places, simulate(rng, places, kappa, true_nu), **options)


def log_kappas(fits):
    return np.log([fit.model.covariance.kappa for fit in fits])


@pytest.mark.parametrize(("ndim", "side"), [(1, 2000), (2, 150), (3, 70)])
def test_scattered_points_give_kappa_back(rng, ndim, side):
    fits = [fit_simulated(rng, rng.uniform(0, side, (600, ndim)), 0.1) for _ in range(8)]
    assert_estimates(log_kappas(fits), np.log(0.1), spread=0.18, bias=0.08)


def test_wells_give_the_kappa_across_them(rng):
    kappa, depths = np.array([0.3, 0.004, 0.004]), np.arange(60.0)
    fits = [
        fit_simulated(rng, wells(rng, 20, depths, 1000), kappa, stretched=True) for _ in range(5)
    ]
    estimates = log_kappas(fits)
    assert_estimates(estimates, np.log(kappa), spread=0.21, bias=0.08)
    assert np.mean(estimates[:, 1] == estimates[:, 2]) > 0.5


def test_wells_tell_very_different_axes_apart(rng):
    """One κ for both would be off by log √8 = 1.04."""
    kappa, depths = np.array([0.5, 0.0015, 0.012]), np.arange(30.0)
    fits = [
        fit_simulated(rng, wells(rng, 40, depths, 1000), kappa, stretched=True) for _ in range(5)
    ]
    assert_estimates(log_kappas(fits), np.log(kappa), spread=[0.21, 0.36, 0.23], bias=0.1)
    fit = fits[0]
    expected = fit.model.similarity(fit.distances, (1, 0, 0))
    assert fit.error == pytest.approx(np.sqrt(np.mean((expected - fit.observed) ** 2)))


@pytest.mark.parametrize(
    ("nu", "n_fits", "spread", "bias"),
    [(0.5, 3, 0.18, 0.04), pytest.param(1, 6, 0.29, 0.09, marks=pytest.mark.slow)],
)
def test_nu_is_fitted_on_request(rng, nu, n_fits, spread, bias):
    """There are enough fits for each case to exclude the other's ν."""
    fits = [
        fit_simulated(rng, rng.uniform(0, 4000, (1500, 1)), 0.1, nu, nu=None) for _ in range(n_fits)
    ]
    assert_estimates(np.log([fit.model.covariance.nu for fit in fits]), np.log(nu), spread, bias)


def test_units_origin_order_names_and_repeats_change_nothing(rng):
    places = rng.uniform(0, 100, (300, 2))
    labels = simulate(rng, places, 0.1)
    plain = gf.fit_points(places, labels)
    rows = np.append(rng.permutation(300), [3, 3, 7])
    names = np.array(["clay", "gravel", "sand"])
    moved = gf.fit_points(1000 * places[rows] + [5e6, 2e6], names[labels[rows]].tolist())
    assert pickle.loads(pickle.dumps(moved)).classes.tolist() == names[plain.classes].tolist()
    assert 1000 * moved.model.covariance.kappa == pytest.approx(plain.model.covariance.kappa, 1e-3)
    np.testing.assert_allclose(moved.model.proportions, plain.model.proportions, atol=1e-4)


def test_a_cluster_does_not_count_many_times(rng):
    """Counted plainly, the worst of the proportions is off by 0.26 on average."""
    errors = []
    for _ in range(6):
        places = np.concatenate([rng.uniform(0, 300, (400, 2)), rng.uniform(0, 1, (300, 2))])
        proportions = fit_simulated(rng, places, 0.1).model.proportions
        errors.append(np.abs(np.subtract(proportions, SHARES)).max())
    assert_estimates(errors, 0, spread=0.026, bias=0.047)


def test_a_cluster_within_one_patch_leaves_kappa_alone(rng):
    fits = []
    for _ in range(6):
        places = rng.uniform(0, 300, (400, 2))
        labels = simulate(rng, places, 0.1)
        cluster = places[0] + rng.uniform(0, 1, (300, 2))
        fits.append(gf.fit_points([*places, *cluster], [*labels, *[labels[0]] * 300]))
    assert_estimates(log_kappas(fits), np.log(0.1), spread=0.16, bias=0.1)


@pytest.mark.slow
def test_a_rule_and_its_fields_come_back(rng):
    true = gf.Plurigaussian(((0, 1, 2), 3), [gf.Matern(0.15), gf.Matern(0.03)], [0.25] * 4)
    sites, models = rng.integers(0, 400, (3000, 2)), []
    for number in range(6):
        labels = np.asarray(true.sample(seeded(number), (400, 400)))[tuple(sites.T)]
        models.append(gf.fit_points(sites, labels, model="plurigaussian").model)
    # Points show no contacts, so a near rival such as (0, (1, 3), 2) may win, though seldom.
    kappas = [[field.kappa for field in m.covariance] for m in models if m.rule == true.rule]
    assert len(kappas) >= 3
    assert_estimates(np.log(kappas), np.log([0.15, 0.03]), spread=[0.1, 0.17], bias=0.07)


def test_a_rule_of_names_is_kept(rng):
    places, names = rng.uniform(0, 100, (200, 2)), list("abcd") * 50
    rule = ("d", "c", ("a", "b"))
    assert gf.fit_points(places, names, model="plurigaussian", rule=rule).model.rule == (
        3,
        2,
        (0, 1),
    )
    with pytest.raises(ValueError, match="needs model='plurigaussian'"):
        gf.fit_points(places, names, rule=rule)


@pytest.mark.filterwarnings("error::gumfield.FitWarning")
def test_ample_points_draw_no_warning(rng):
    places = rng.uniform(0, 150, (600, 2))
    assert len(fit_simulated(rng, places, 0.1).classes) == 3


def layered_wells(rng):
    """Six wells through the same flat beds."""
    beds = np.repeat([0, 1, 0, 2, 1, 0, 2, 0, 1, 0], [9, 5, 12, 4, 8, 11, 7, 10, 6, 8])
    return wells(rng, 6, np.arange(80.0), 1000), np.tile(beds, 6)


def test_what_the_data_leave_open_is_said(rng):
    with pytest.warns(gf.FitWarning, match="determine kappa.*closer together") as caught:
        gf.fit_points(np.indices((14, 14)).reshape(2, -1).T, rng.integers(0, 3, 196))
    assert caught[0].filename == __file__
    places, labels = layered_wells(rng)
    with pytest.warns(gf.FitWarning, match="axes 1 and 2.*farther apart"):
        gf.fit_points(places, labels, stretched=True)
    with pytest.warns(gf.FitWarning, match="stretched=True"):
        gf.fit_points(places, labels)
    with pytest.warns(gf.FitWarning, match="axes 1 and 2.*too few"):
        gf.fit_points(places[:80], labels[:80], stretched=True)


def test_messages_take_the_callers_wording(rng):
    wording = Wording(axis_names="zyx", remedy="drill more")
    with pytest.warns(gf.FitWarning, match=r"along y and x, .*, or drill more$"):
        fit_scattered(*layered_wells(rng), stretched=True, wording=wording)
    with pytest.raises(ValueError, match="too few for a fit; drill more"):
        fit_scattered([0, 1], [0, 1], wording=wording)


@pytest.mark.parametrize(
    ("places", "labels", "message"),
    [
        (range(9), ["clay"] * 9, "only one class, 'clay'"),
        (range(300), range(300), "300 classes"),
        ([0, 1], [0, 1], "too few"),
    ],
)
def test_points_that_cannot_be_fitted(places, labels, message):
    with pytest.raises(ValueError, match=message):
        gf.fit_points(places, labels)
