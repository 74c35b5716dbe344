"""``fit_points(form="auto")``, its loss, and the effect of covariates."""

import pickle

import numpy as np
import pytest
from scipy import ndimage, special
from scipy.spatial.distance import cdist

import gumfield as gf
from gumfield.fitting import two_point
from gumfield.fitting.from_points import fit_scattered
from gumfield.fitting.neighbours import ABSENT, Layout
from gumfield.fitting.structure import IndicatorVariogram, KrigingLoss, Structure
from helpers import seeded

pytestmark = pytest.mark.filterwarnings("ignore::gumfield.FitWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(seeded(0))


def latent(rng, places, length, count=3):
    """Fields of ν = 1 by a Cholesky factor, so that no sampler takes part."""
    x = cdist(places / length, places / length) + 1e-12
    factor = np.linalg.cholesky(x * special.k1(x) + 1e-9 * np.eye(len(x)))
    return factor @ rng.normal(size=(len(x), count))


def wells(heads, n_samples):
    """Columns z, y, x, with a sample every metre."""
    return np.column_stack([np.tile(np.arange(n_samples), len(heads)), heads.repeat(n_samples, 0)])


def bed_thickness(logs):
    """The length of log for each contact, in rows that run down."""
    return 1 / np.mean(logs[..., 1:] != logs[..., :-1])


def test_the_variogram_of_two_equal_classes_is_the_arcsine_law():
    layout = Layout(np.array([[0.0], [0.5], [2.0], [7.0]]), False)
    members = np.array([[0, 1, 2], [3, 2, ABSENT]])
    labels, shares = np.array([0, 0, 1, 0]), np.full(2, 0.5)
    sets = layout.neighbour_sets(1, 1)._replace(members=members, weights=np.ones(2))
    loss = KrigingLoss(
        layout, sets, labels, shares, IndicatorVariogram(two_point.dgum_disagreement(shares))
    )
    latent_matrix = np.exp(-cdist(layout.places, layout.places) / 3) / 1.25
    matrix = np.arcsin(latent_matrix + 0.2 * np.eye(4) - 1e-15) * 2 / np.pi
    signs, expected = 1 - 2 * labels, 0
    for target, others in [(0, [1, 2]), (3, [2])]:
        weights = np.linalg.solve(matrix[np.ix_(others, others)], matrix[others, target])
        error, variance = (
            signs[target] - weights @ signs[others],
            1 - weights @ matrix[others, target],
        )
        expected += (variance + error**2 + 0.02) / np.sqrt(variance + 0.01) / 2
    structure = Structure(np.array([[3 * 0.5**0.5]]), np.ones(1), 0.5, 0.25)
    assert loss(structure) == pytest.approx(expected, rel=1e-3)


def test_the_gradient_is_that_of_the_loss(rng):
    places = wells(rng.uniform(0, 100, (8, 2)), 12)
    labels, shares, layout = rng.integers(3, size=96), np.full(3, 1 / 3), Layout(places, True)
    variogram = IndicatorVariogram(two_point.dgum_disagreement(shares))
    loss = KrigingLoss(layout, layout.neighbour_sets(96, 1), labels, shares, variogram)
    at = Structure(np.array([[2.0, 20, 30], [8, 90, 60]]), np.array([0.4, 0.6]), 1.3, 0.2)
    value, by = loss.with_gradient(at, fits_nu=True)
    step = 1 + 1e-6
    weights = at.weights * [step, 1]
    for moved, slope in [
        (at.scaled([0], step), by.lengths[:, 0].sum()),
        (at._replace(lengths=at.lengths * [[1, 1, 1], [1, step, 1]]), by.lengths[1, 1]),
        (at._replace(weights=weights / weights.sum()), by.weights[0]),
        (at._replace(nu=at.nu * step), by.nu),
        (at._replace(nugget=at.nugget * step), by.nugget),
    ]:
        assert (loss(moved) - value) / 1e-6 == pytest.approx(slope, rel=0.01, abs=0.02)


def test_no_point_is_predicted_from_its_own_well_even_if_that_is_deviated(rng):
    places = wells(np.indices((3, 3)).reshape(2, -1).T * 100.0, 30)
    places[:, 1] += 0.2 * places[:, 0]
    members = Layout(places, True).neighbour_sets(270, 1).members
    assert ((members[:, 1:] // 30 != members[:, :1] // 30) | (members[:, 1:] == ABSENT)).all()
    assert np.mean(members[:, 1] != ABSENT) > 0.7


def test_noise_becomes_a_nugget_and_leaves_the_length_alone(rng):
    places = rng.uniform(0, 150, (900, 2))
    labels = np.argmax(latent(rng, places, 15) + rng.normal(0, 0.5**0.5, (900, 3)), axis=1)
    fit = gf.fit_points(places, labels, form="auto")
    # The latent correlation, from next door to a length away. One scale alone gives about 0 there.
    correlation = fit.model.covariance([3, 15]) / (1 + fit.nugget)
    assert correlation == pytest.approx(np.array([0.955, 0.602]) / 1.5, abs=0.2)
    assert isinstance(fit.nugget, gf.Microscale) and fit.nugget.along is None
    assert fit.error < 0.06
    assert pickle.loads(pickle.dumps(fit)).nugget == fit.nugget
    with pytest.warns(gf.FitWarning, match="reject one scale.*form='auto'"):
        assert gf.fit_points(places, labels).nugget == 0


def test_a_border_through_a_cluster_does_not_set_the_scale(rng):
    places = rng.uniform(0, 300, (400, 2))
    labels, cluster = latent(rng, places, 15).argmax(axis=1), rng.uniform(0, 1, (300, 2))
    # A ragged border, as that of a rough field is.
    ragged = cluster[:, 0] + 0.2 * latent(rng, cluster, 0.1, 1)[:, 0] > 0.5
    data = np.vstack([places, 150 + cluster]), np.append(labels, ragged)
    fit = gf.fit_points(*data, form="auto")
    assert 0.25 < fit.model.covariance(15) / (1 + fit.nugget) < 0.85
    with pytest.warns(gf.FitWarning, match="reject one scale"):
        gf.fit_points(*data)


def test_twin_wells_do_not_set_the_scale_and_maps_have_the_beds_of_the_logs(rng):
    """The ground is not from our model: a stack of beds, bent, and half misread in each twin."""
    heads = rng.uniform(0, 1000, (30, 2))
    heads[:5] = heads[5:10] + 1
    stack = np.repeat(np.cumsum(rng.integers(1, 3, 60)) % 3, rng.integers(2, 7, 60))
    logs = stack[(np.arange(40) + 20 + 2 * latent(rng, heads, 600, 1)).astype(int)]
    logs[:5, :20] = (logs[:5, :20] + 1) % 3
    fit = gf.fit_points(wells(heads, 40), logs.ravel(), form="auto")
    assert fit.nugget.along == 0 and fit.axes == ("z", "y", "x")
    # One bent surface may well slope more along x than along y. The twins alone would give 0.
    assert fit.model.covariance.at([[0, 300, 0], [0, 0, 300]]).mean() > 0.5
    contacts = 1 - fit.model.similarity(1, (1, 0, 0))
    assert 1 / contacts == pytest.approx(bed_thickness(logs), rel=0.2)


def test_deviated_wells_that_cannot_be_told_apart_are_points():
    """As in degrees and metres, where the wells seem far closer together than their samples."""
    places = wells(np.indices((3, 2)).reshape(2, -1).T * 1e-3, 40)
    places[:, 1] += 1e-7 * places[:, 0]
    layout = Layout(places, True)
    assert layout.well_axis is None and np.isfinite(layout.spacings).all()


def test_wells_in_a_section_are_wells(rng):
    places = wells(rng.uniform(0, 1000, (6, 1)), 30)
    assert Layout(places, True).well_axis == 0
    assert Layout(np.indices((9, 12)).reshape(2, -1).T * 1.0, True).well_axis is None


@pytest.mark.slow
def test_two_scales_are_found_whatever_the_units_and_the_order(rng):
    centres = rng.uniform(0, 1000, (150, 2))
    places = centres.repeat(10, axis=0) + rng.normal(0, 6, (1500, 2))
    labels = np.argmax(latent(rng, places, 3) + latent(rng, places, 100), axis=1)
    fit = gf.fit_points(places, labels, form="auto")
    correlation = fit.model.covariance([1.5, 15, 100]) / (1 + fit.nugget)
    assert correlation == pytest.approx([0.91, 0.5, 0.3], abs=0.2)
    rows = rng.permutation(1500)
    moved = gf.fit_points(1000 * places[rows] + 5e6, labels[rows], form="auto").model.covariance
    assert moved([1500, 15_000]) == pytest.approx(fit.model.covariance([1.5, 15]), abs=0.02)


@pytest.mark.slow
def test_each_field_of_a_rule_gets_its_own_scale(rng):
    places = rng.uniform(0, 200, (1000, 2))
    cover, within = latent(rng, places, 25, 1)[:, 0], latent(rng, places, 4, 1)[:, 0]
    labels = np.where(cover > np.quantile(cover, 0.7), 2, within > 0)
    fit = gf.fit_points(places, labels, form="auto", model="plurigaussian", rule=((0, 1), 2))
    outer, inner = (covariance(10) for covariance in fit.model.covariance)
    assert outer > 0.6 > inner


@pytest.mark.slow
@pytest.mark.parametrize(
    "places",
    [
        [[0], [1], [2], [9]],
        np.c_[np.arange(12), np.zeros(12)],
        wells(np.zeros((1, 2)), 12),
        wells(np.array([[0.0, 0], [0, 50]]), 6),
        np.r_[np.arange(11), 1e9][:, None],
    ],
)
def test_few_or_flat_points_give_a_fit_and_a_warning(places):
    labels = np.arange(len(places)) // 2 % 2
    with pytest.warns(gf.FitWarning, match="do not determine kappa"):
        assert np.isfinite(gf.fit_points(places, labels, stretched=True, form="auto").error)


def test_the_automatic_form_takes_no_smoothness():
    with pytest.raises(ValueError, match="leave out nu=2"):
        gf.fit_points(range(8), [0, 1] * 4, nu=2, form="auto")


@pytest.mark.slow
def test_a_covariate_gets_its_curve_and_useless_ones_do_little(rng):
    places, height = rng.uniform(0, 99, (500, 2)), rng.uniform(-1, 1, 500)
    smooth = ndimage.gaussian_filter(rng.normal(size=(100, 100)), 10)[*places.astype(int).T]
    # The class is commonest at middle heights, which no straight line shows.
    labels = 2 - 6 * height**2 + latent(rng, places, 5, 1)[:, 0] > 0
    covariates = np.column_stack([smooth, np.where(rng.random(500) < 0.05, np.nan, height)])
    fit, trend = fit_scattered(places, labels, None, form="auto", covariates=covariates)
    heights = np.array([-0.95, 0, 0.95, 50])
    shares = trend.shares(np.column_stack([np.full(4, smooth.mean()), heights]))
    assert shares[1] == pytest.approx([0, 0.98, 0, 0], abs=0.25)
    assert shares.min() > 0 and shares.sum(axis=0) == pytest.approx(1)
    # Without the covariate its effect looks like noise, and this correlation is under 0.2.
    assert fit.model.covariance(2.5) / (1 + fit.nugget) > 0.25

    labels = latent(rng, places, 5, 1)[:, 0] > 0
    _, trend = fit_scattered(places, labels, None, form="auto", covariates=covariates[:, 1:])
    assert trend is None or trend.shares(covariates[:, 1:])[1].std() < 0.12


@pytest.mark.slow
def test_a_depth_that_only_repeats_the_neighbouring_wells_moves_no_shares(rng):
    places = wells(rng.uniform(0, 1000, (60, 2)), 20)
    depth, y, x = places.T
    labels = np.digitize(depth + y / 150 + 2 * np.sin(x / 120), [6, 10, 14, 18])
    _, trend = fit_scattered(places, labels, 1, True, form="auto", covariates=depth[:, None])
    assert trend is None or trend.shares(depth[:, None]).std(axis=1).max() < 0.1
