"""What ``segment`` and ``segment_image`` learn, return, warn of and refuse."""

import pickle

import jax
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import gumfield as gf
from gumfield.posterior.segmentation import class_model, gum_learning, gum_sampler
from gumfield.posterior.segmentation.gum_kernels import Packing

SHAPE = (64, 64)
spectrum = jax.jit(gum_learning.matern_spectrum, static_argnums=0)
LEVELS = np.arange(3)[:, None, None]
pytestmark = pytest.mark.filterwarnings("error::gumfield.CalibrationWarning")


@pytest.fixture(scope="module")
def truth():
    """Beds that are four times as long as they are thick, made without the library."""
    noise = np.random.default_rng(0).normal(size=(3, *SHAPE))
    return ndimage.gaussian_filter(noise, (0, 2, 8)).argmax(axis=0)


def observed(truth, spread=0.7, blur=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=truth.shape), blur)
    image = truth + spread * noise / noise.std()
    return image, -((image - LEVELS) ** 2) / (2 * spread**2)


def error(result, truth):
    return np.mean(result.labels != truth)


@pytest.fixture(scope="module")
def learned(truth):
    return gf.segment(0, observed(truth)[1], n_samples=3)


def test_a_learned_gum_finds_the_beds_and_knows_its_error(truth, learned):
    logs = observed(truth)[1]
    potts = gf.segment(0, logs, "potts")
    assert error(learned, truth) < error(potts, truth) < 0.4 * np.mean(logs.argmax(0) != truth)
    assert learned.expected_error == pytest.approx(error(learned, truth), abs=0.015)
    assert potts.expected_error == pytest.approx(error(potts, truth), abs=0.025)
    assert learned.prior.similarity(8, (0, 1)) > learned.prior.similarity(4, (1, 0))
    assert learned.labels.dtype == np.uint8 and learned.samples.shape == (3, *SHAPE)
    assert (learned.labels == learned.probabilities.argmax(axis=0)).all()
    assert learned.probabilities.sum(axis=0) == pytest.approx(1, abs=1e-6)
    assert pickle.loads(pickle.dumps(learned)).prior == learned.prior


def test_the_monte_carlo_error_covers_a_second_run(truth, learned):
    logs = observed(truth)[1]
    same = gf.segment(jax.random.key(0), logs + 1e4, n_samples=3)
    assert (same.probabilities == learned.probabilities).all()
    gap = gf.segment(1, logs).probabilities - learned.probabilities
    ratio = np.sqrt(np.mean(gap**2) / 2) / learned.diagnostics.monte_carlo_error
    assert 0.7 < ratio < 1.4


@pytest.mark.slow
def test_a_learned_prior_can_be_given_back(truth, learned):
    again = gf.segment(1, observed(truth)[1], learned.prior)
    assert again.prior is learned.prior
    assert again.expected_error == pytest.approx(learned.expected_error, rel=0.15)
    assert error(again, learned.labels) < 0.5 * learned.expected_error


@pytest.mark.parametrize(
    ("rate", "nu", "stretch", "shear"), [(0.3, 0.5, 0, 0), (0.2, 4, 0, 0), (0.3, 1.5, 0.4, -0.8)]
)
def test_a_learned_prior_is_the_one_that_was_sampled(rate, nu, stretch, shear):
    torus = gum_sampler.choose_torus(None, SHAPE)
    logs = np.float32([*np.log([5, rate, nu]), stretch, -stretch, shear])
    whole, half = Packing(torus, 2), Packing(torus, 1)
    own, slopes = spectrum(whole, logs, False)[0], spectrum(half, logs, False)[1]
    model = gum_learning.as_model(logs.astype(float), np.zeros(2))
    (given,), _, _ = gum_sampler.logit_law(model, SHAPE, torus)
    first, second = (np.fft.ifft2(each).real for each in (own, given))
    near = np.ix_(range(-3, 4), range(-3, 4))
    assert (first[0, 0] - first)[near] == pytest.approx((second[0, 0] - second)[near], rel=0.06)
    for index in (1, 3, 5):
        step = np.float32(0.01) * (np.arange(6) == index)
        above, below = (spectrum(whole, logs + each, False)[0] for each in (step, -step))
        change = np.log(above / below)[-5:, 1:6] / 0.02
        assert change == pytest.approx(np.asarray(slopes[index - 1])[-5:, 1:6], abs=0.01)


@pytest.mark.parametrize("share", [0, 0.06])
def test_specks_are_learned_and_counted_in_the_expected_error(truth, share):
    rng = np.random.default_rng(3)
    specked = np.where(rng.random(SHAPE) < share, rng.integers(3, size=SHAPE), truth)
    result = gf.segment(0, observed(specked, 0.45)[1])
    assert result.prior.specks == pytest.approx(share, abs=0.015)
    assert result.expected_error == pytest.approx(error(result, specked), abs=0.008)


def test_a_potts_field_gives_its_beta_back():
    rng = np.random.default_rng(2)
    truth = gf.segment(0, np.zeros((3, *SHAPE)), gf.Potts(3, 0.35), n_samples=1).samples[0]
    logs = -((truth + 0.35 * rng.normal(size=SHAPE) - LEVELS) ** 2) / (2 * 0.35**2)
    assert gf.segment(1, logs, "potts").prior.beta == pytest.approx(0.35, abs=0.04)


@pytest.mark.parametrize("prior", [None, gf.Potts(3, 0.7)])
def test_known_labels_and_exclusions_hold_and_gaps_are_filled(truth, prior):
    logs, gap, known = observed(truth)[1], np.zeros(SHAPE, bool), np.full(SHAPE, np.nan)
    gap[20:23, 10:50], known[5, 5], logs[2, 40:] = True, (truth[5, 5] + 1) % 2, -np.inf
    given = {"known": known, "n_samples": 4}
    result = gf.segment(0, np.where(gap, np.nan, logs), prior, missing=gap, **given)
    assert result.probabilities[int(known[5, 5]), 5, 5] == 1
    assert (result.samples[:, 5, 5] == known[5, 5]).all()
    assert not result.probabilities[2, 40:].any() and (result.samples[:, 40:] != 2).all()
    assert np.mean(result.labels[gap] == truth[gap]) > 0.6
    assert result.expected_error == pytest.approx(1 - result.probabilities.max(0)[~gap].mean())
    masked = gf.segment(0, np.ma.masked_where(gap & (LEVELS == 1), logs), prior, **given)
    assert (masked.probabilities == result.probabilities).all()


def test_correlated_errors_are_warned_of_and_true_labels_cure_the_estimate(truth):
    logs = observed(truth, blur=2.5)[1]
    with pytest.warns(gf.CalibrationWarning, match="true_labels") as caught:
        blind = gf.segment(0, logs, "potts")
    assert caught[0].filename == __file__ and not blind.diagnostics.trusted
    assert blind.expected_error < 0.5 * error(blind, truth)
    labels = np.where(np.random.default_rng(2).random(SHAPE) < 0.2, truth, -1)
    taught = gf.segment(0, logs, "potts", true_labels=labels, fast=True)
    misses = [np.mean((r.probabilities - (truth == LEVELS)) ** 2) for r in (taught, blind)]
    assert misses[0] < 0.9 * misses[1]
    assert taught.expected_error == pytest.approx(error(taught, truth), abs=0.04)
    assert taught.diagnostics.held_out_error == pytest.approx(error(taught, truth), abs=0.04)


def test_true_labels_find_the_weight_of_data_that_claim_too_much(truth):
    logs = 8 * observed(truth)[1]
    result = gf.segment(0, logs, gf.Potts(3, 0.6), true_labels=truth, fast=True)
    assert 1 / 16 <= result.weight <= 1 / 4


def test_zeros_that_true_labels_contradict_are_warned_of_and_counted(truth):
    logs = observed(truth)[1]
    logs[logs < logs.max(axis=0) - 1] = -np.inf
    with pytest.warns(gf.CalibrationWarning, match="rule out the true class"):
        result = gf.segment(0, logs, gf.Potts(3, 0.7), true_labels=truth, fast=True)
    assert not result.probabilities[logs == -np.inf].any()
    assert result.expected_error == pytest.approx(error(result, truth), abs=0.03)


@pytest.mark.slow
def test_labels_that_are_also_known_are_hidden_while_they_are_scored(truth):
    logs = observed(truth, blur=1.2)[1]
    labels = np.where(np.random.default_rng(2).random(SHAPE) < 0.06, truth, -1)
    result = gf.segment(0, logs, true_labels=labels, known=labels, fast=True)
    assert (result.probabilities.max(axis=0)[labels >= 0] == 1).all()
    assert result.diagnostics.held_out_error > 0.7 * error(result, truth)
    assert error(result, truth) < 0.7 * np.mean(logs.argmax(axis=0) != truth)


def test_frozen_chains_are_warned_of():
    with pytest.warns(gf.ConvergenceWarning, match="disagree"):
        assert not gf.segment(0, np.zeros((3, *SHAPE)), gf.Potts(3, 2.0)).diagnostics.trusted


@pytest.mark.slow
def test_a_volume():
    ball = np.linalg.norm(np.indices((20, 22, 24)) - 10.0, axis=0) < 7
    image = 5 - ball + 0.8 * np.random.default_rng(0).normal(size=ball.shape)
    result = gf.segment_image(0, image, 2)
    assert error(result, ~ball) < 0.025
    assert result.means.ravel() == pytest.approx([4, 5], abs=0.08)


@pytest.mark.parametrize("prior", [None, "potts"])
def test_an_image_teaches_its_classes_in_the_order_of_their_first_band(truth, prior):
    means, spreads = np.array([[10, 50], [20, 20], [30, 40]]), np.array([[8, 9], [5, 15], [9, 6]])
    image = means[truth] + spreads[truth] * np.random.default_rng(0).normal(size=(*SHAPE, 2))
    image[3, 4, 1] = np.nan
    result = gf.segment_image(0, image, 3, prior)
    assert error(result, truth) < 0.02
    assert result.means == pytest.approx(means, abs=1.5)
    assert result.spreads == pytest.approx(spreads, rel=0.1)


def test_labels_name_an_images_classes_and_repeated_bands_do_no_harm(truth):
    known, image = np.full(SHAPE, -1), np.stack([observed(truth, 0.3)[0]] * 3)
    known[::20, ::20] = 2 - truth[::20, ::20]
    result = gf.segment_image(0, image, 3, gf.Potts(3, 0.7), known=known)
    assert error(result, 2 - truth) < 0.03
    assert result.means == pytest.approx(np.repeat([[2], [1], [0]], 3, axis=1), abs=0.05)


def test_classes_that_differ_in_spread_alone_are_found_and_twins_are_warned_of(truth):
    noise = np.random.default_rng(0).normal(size=SHAPE)
    result = gf.segment_image(0, noise * 4.0**truth, 3, gf.Potts(3, 0.7))
    assert result.spreads.ravel() == pytest.approx([1, 4, 16], rel=0.15)
    with pytest.warns(UserWarning) as caught:
        gf.segment_image(0, noise + 5 * (truth == 0), 3, gf.Potts(3, 0.7))
    assert any("look alike" in str(each.message) for each in caught)


def first_means(rng, image, n_classes):
    whitened = class_model.whiten(image.reshape(1, -1), np.ones(image.shape, bool))
    classes = class_model.ImageClasses(rng, whitened, n_classes, np.full(image.shape, -1))
    return np.sort(classes.in_bands()[0].ravel())


def test_rare_classes_survive_the_start():
    """As in the Shepp–Logan phantom: a thin bright ring, and a faint spot in a common class."""
    radius = np.linalg.norm(np.indices((150, 150)) - 75.0, axis=0)
    clean = np.select([radius < 15, radius < 58, radius < 60], [0.3, 0.2, 1.0], 0.0)
    rng = np.random.default_rng(0)
    means = first_means(rng, clean + 0.1 * rng.normal(size=clean.shape), 4)
    assert means == pytest.approx([0, 0.2, 0.3, 1], abs=0.025)


def test_all_six_classes_of_the_phantom_survive_the_start():
    """Two hold 0.1% of the pixels each. One of those lies between two greys, like their border."""
    clean, rng = data.shepp_logan_phantom(), np.random.default_rng(11)
    means = first_means(rng, clean + 0.035 * rng.normal(size=clean.shape), 6)
    assert means == pytest.approx(np.unique(clean), abs=0.012)


def spoiled(value, classes=0):
    logs = np.zeros((3, 12, 12))
    logs[classes, 4, 7] = value
    return logs


FLAT = spoiled(0)


@pytest.mark.parametrize(
    ("logs", "options", "message"),
    [
        (spoiled(np.nan), {}, r"NaN at site \(4, 7\).*missing="),
        (spoiled(np.inf), {}, r"\+inf at site \(4, 7\)"),
        (spoiled(-np.inf, slice(None)), {}, r"every class at site \(4, 7\)"),
        (FLAT.T, {}, "seems to have them last; use np.moveaxis"),
        (FLAT.T, {"prior": gf.Potts(3)}, "prior has 3.*np.moveaxis"),
        (FLAT[0], {}, "2D or 3D grid"),
        (FLAT[:1], {}, "K from 2"),
        (FLAT + 1 / 3, {}, "pass their logarithm"),
        (FLAT.astype(complex), {}, "real numbers"),
        (FLAT[:, None], {"prior": "potts"}, "needs a 2D grid"),
        (FLAT, {"prior": gf.Matern()}, "prior must be"),
        (FLAT, {"missing": FLAT[0]}, "boolean array"),
        (FLAT, {"known": spoiled(3)[0]}, r"classes 0 to 2, but has 3.0 at site \(4, 7\)"),
        (FLAT, {"known": FLAT}, "grid's shape"),
        (FLAT, {"true_labels": spoiled(1)[0] - 1}, "has 1 labelled"),
        (FLAT, {"true_labels": FLAT[0], "known": spoiled(1)[0]}, r"differ at site \(4, 7\)"),
        (FLAT, {"effort": 0}, "effort"),
    ],
)
def test_bad_input_is_named(logs, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.segment(0, logs, **options)


@pytest.mark.parametrize("specks", [-0.1, 1, np.nan])
def test_a_bad_share_of_specks_is_named(specks):
    with pytest.raises(ValueError, match="specks"):
        gf.GUM(3, gf.Matern(), c=0.5, specks=specks)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (FLAT[0], "one value everywhere"),
        (spoiled(np.inf)[0], r"infinite at site \(4, 7\)"),
        (FLAT[0] * np.nan, "0 pixels with data"),
        (np.zeros((40, 40, 10)), "band_axis=-1"),
        (np.zeros(40), "2D or 3D grid"),
    ],
)
def test_a_bad_image_is_named(image, message):
    with pytest.raises(ValueError, match=message):
        gf.segment_image(0, image, 3)
