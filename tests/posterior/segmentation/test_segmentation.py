"""What ``segment`` and ``segment_image`` learn, return, warn of and refuse.

The truth, the noise and the chains all change with ``--seed``. A tolerance is at least ``N_ERRORS``
standard errors. Where no formula gives those, a comment has the mean and the standard deviation
over 8 to 16 seeds.
"""

import pickle

import jax
import numpy as np
import pytest
from scipy import ndimage, stats
from skimage import data

import gumfield as gf
from helpers import N_ERRORS, assert_mean, seeded

SHAPE = (64, 64)
LEVELS = np.arange(3)[:, None, None]
pytestmark = pytest.mark.filterwarnings("error::gumfield.CalibrationWarning")


def generator(number):
    return np.random.default_rng(seeded(number))


@pytest.fixture(scope="module")
def truth():
    """Beds that are four times as long as they are thick, made without the library."""
    noise = generator(0).normal(size=(3, *SHAPE))
    fields = ndimage.gaussian_filter(noise, (0, 2, 8), mode="wrap")
    # Centred fields give every class hundreds of sites.
    return (fields - fields.mean(axis=(1, 2), keepdims=True)).argmax(axis=0)


def observed(truth, spread=0.7, blur=0):
    noise = ndimage.gaussian_filter(generator(1).normal(size=truth.shape), blur)
    image = truth + spread * noise / noise.std()
    return image, -((image - LEVELS) ** 2) / (2 * spread**2)


def error(result, truth):
    return np.mean(result.labels != truth)


def by_block(values):
    """The means of 32 blocks. Errors come in patches, which are much smaller than these."""
    return np.reshape(values, (8, 8, 4, 16)).mean(axis=(1, 3)).ravel()


def assert_knows_its_error(result, truth):
    """The truth is no draw from the prior, so a bias of one point is allowed, as in the manual."""
    excess = by_block((result.labels != truth) - (1 - result.probabilities.max(axis=0)))
    assert_mean(excess, np.clip(excess.mean(), -0.01, 0.01))


def binomial_tolerance(share, count):
    return N_ERRORS * np.sqrt(share * (1 - share) / count)


def assert_classes(result, truth, means, spreads):
    """A mean's standard error is σ / √n, and a spread's σ / √(2n).

    Here they are half as large again, for the pixels whose class is in doubt.
    """
    counts = np.bincount(truth.ravel())[:, None]
    tolerance = N_ERRORS * 1.5 * np.asarray(spreads) / np.sqrt(counts)
    assert np.max(abs(result.means - means) / tolerance) < 1
    assert np.max(abs(result.spreads - spreads) / tolerance) < 0.5**0.5


@pytest.fixture(scope="module")
def learned(truth):
    return gf.segment(seeded(0), observed(truth)[1], n_samples=3)


def test_a_learned_gum_finds_the_beds_and_knows_its_error(truth, learned):
    logs = observed(truth)[1]
    potts = gf.segment(seeded(0), logs, "potts")
    assert error(learned, truth) / error(potts, truth) < 0.7  # 0.44 ± 0.03
    assert error(potts, truth) / np.mean(logs.argmax(0) != truth) < 0.4  # 0.23 ± 0.03
    assert_knows_its_error(learned, truth)
    assert_knows_its_error(potts, truth)
    assert learned.prior.similarity(8, (0, 1)) > learned.prior.similarity(4, (1, 0))
    assert learned.labels.dtype == np.uint8 and learned.samples.shape == (3, *SHAPE)
    assert (learned.labels == learned.probabilities.argmax(axis=0)).all()
    assert learned.probabilities.sum(axis=0) == pytest.approx(1, abs=1e-6)
    assert pickle.loads(pickle.dumps(learned)).prior == learned.prior


def test_a_seed_repeats_its_result_whatever_the_classes_have_in_common(truth):
    # In these steps the sum with a large number is exact.
    logs = np.round(1024 * observed(truth)[1]) / 1024
    first = gf.segment(seeded(0), logs, fast=True)
    again = gf.segment(jax.random.key(seeded(0)), logs + 1e8, fast=True)
    assert (again.probabilities == first.probabilities).all()
    assert again.diagnostics == first.diagnostics


@pytest.mark.slow
def test_a_learned_prior_can_be_given_back(truth, learned):
    again = gf.segment(seeded(1), observed(truth)[1], learned.prior)
    assert again.prior is learned.prior
    # The manual names three details in which the priors differ. They may move a tenth of the doubt.
    gaps = by_block(again.probabilities.max(0) - learned.probabilities.max(0))
    assert_mean(gaps, np.clip(gaps.mean(), *np.multiply([-0.1, 0.1], learned.expected_error)))
    assert error(again, learned.labels) / learned.expected_error < 0.8  # 0.34 ± 0.1


# They start at 0.003, and end at 0.0001 ± 0.0001 and 0.052 ± 0.004: softness explains a few.
@pytest.mark.parametrize(("share", "least", "most"), [(0, 0, 0.002), (0.06, 0.034, 0.07)])
def test_specks_are_learned_and_counted_in_the_expected_error(truth, share, least, most):
    rng = generator(3)
    specked = np.where(rng.random(SHAPE) < share, rng.integers(3, size=SHAPE), truth)
    result = gf.segment(seeded(0), observed(specked, 0.45)[1])
    assert least < result.prior.specks < most
    assert_knows_its_error(result, specked)


def test_a_potts_field_gives_its_beta_back():
    flat = np.zeros((3, *SHAPE))
    truth = gf.segment(seeded(0), flat, gf.Potts(3, 0.35), n_samples=1).samples[0]
    beta = gf.segment(seeded(1), observed(truth, 0.35)[1], "potts").prior.beta
    assert beta == pytest.approx(0.35, abs=N_ERRORS * 0.01)  # 0.348 ± 0.009


@pytest.mark.parametrize("prior", [None, gf.Potts(3, 0.7)])
def test_known_labels_and_exclusions_hold_and_gaps_are_filled(truth, prior):
    rows, columns = np.indices(SHAPE)
    truth = np.where(rows < 40, truth, np.minimum(truth, 1))
    logs, known = observed(truth)[1], np.full(SHAPE, np.nan)
    known[5, 5], logs[2, 40:] = (truth[5, 5] + 1) % 2, -np.inf
    gaps = (rows < 40) & (rows % 8 < 2) & (columns % 16 < 4)
    labels = {"known": known, "n_samples": 4}
    result = gf.segment(seeded(0), np.where(gaps, np.nan, logs), prior, missing=gaps, **labels)
    assert result.probabilities[int(known[5, 5]), 5, 5] == 1
    assert (result.samples[:, 5, 5] == known[5, 5]).all()
    assert not result.probabilities[2, 40:].any() and (result.samples[:, 40:] != 2).all()
    # 0.92 ± 0.03 for the GUM and 0.81 ± 0.06 for Potts, where a guess gets a third.
    assert np.mean(result.labels[gaps] == truth[gaps]) > 0.53
    doubts = 1 - result.probabilities.astype(np.float64).max(axis=0)
    assert result.expected_error == pytest.approx(doubts[~gaps].mean())
    masked = gf.segment(seeded(0), np.ma.masked_where(gaps & (LEVELS == 1), logs), prior, **labels)
    assert (masked.probabilities == result.probabilities).all()


def test_correlated_errors_are_warned_of_and_true_labels_cure_the_estimate(truth):
    logs = observed(truth, blur=2.5)[1]
    with pytest.warns(gf.CalibrationWarning, match="true_labels") as caught:
        blind = gf.segment(seeded(0), logs, "potts")
    assert caught[0].filename == __file__ and not blind.diagnostics.trusted
    assert blind.expected_error / error(blind, truth) < 0.5  # 0.27 ± 0.04
    is_labelled = generator(2).random(SHAPE) < 0.2
    labels = np.where(is_labelled, truth, -1)
    taught = gf.segment(seeded(0), logs, "potts", true_labels=labels, fast=True)
    misses = [np.mean((r.probabilities - (truth == LEVELS)) ** 2) for r in (taught, blind)]
    assert misses[0] / misses[1] < 0.94  # 0.77 ± 0.035
    tolerance = binomial_tolerance(error(taught, truth), is_labelled.sum())
    assert abs(taught.expected_error - error(taught, truth)) / tolerance < 1
    assert abs(taught.diagnostics.held_out_error - error(taught, truth)) / tolerance < 1


def test_true_labels_find_the_weight_of_data_that_claim_too_much(truth):
    logs = 8 * observed(truth)[1]
    result = gf.segment(seeded(0), logs, gf.Potts(3, 0.6), true_labels=truth, fast=True)
    assert abs(np.log2(8 * result.weight)) <= 1


def test_zeros_that_true_labels_contradict_are_warned_of_and_counted(truth):
    logs = observed(truth)[1]
    logs[logs < logs.max(axis=0) - 1] = -np.inf
    with pytest.warns(gf.CalibrationWarning, match="rule out the true class"):
        result = gf.segment(seeded(0), logs, gf.Potts(3, 0.7), true_labels=truth, fast=True)
    assert not result.probabilities[logs == -np.inf].any()
    gap = float(result.expected_error - error(result, truth))
    assert abs(gap) < binomial_tolerance(error(result, truth), truth.size)


@pytest.mark.parametrize("prior", [pytest.param(None, marks=pytest.mark.slow), "potts"])
def test_labels_that_are_also_known_are_hidden_while_they_are_scored(truth, prior):
    logs, is_labelled = observed(truth, blur=1.2)[1], generator(2).random(SHAPE) < 0.1
    labels = np.where(is_labelled, truth, -1)
    result = gf.segment(seeded(0), logs, prior, true_labels=labels, known=labels, fast=True)
    assert (result.probabilities.max(axis=0)[is_labelled] == 1).all()
    # Labels that were not hidden would all be right.
    least = error(result, truth) - binomial_tolerance(error(result, truth), is_labelled.sum())
    assert result.diagnostics.held_out_error > max(least, 0)
    assert error(result, truth) / np.mean(logs.argmax(axis=0) != truth) < 0.7  # 0.4 ± 0.06


@pytest.mark.slow
def test_a_volume():
    truth = 1 * (np.linalg.norm(np.indices((20, 22, 24)) - 10.0, axis=0) >= 7)
    result = gf.segment_image(seeded(0), 4 + truth + 0.8 * generator(0).normal(size=truth.shape), 2)
    assert error(result, truth) < 0.015  # 0.004 ± 0.0015
    assert_classes(result, truth, [[4], [5]], 0.8)


@pytest.mark.parametrize("prior", [None, "potts"])
def test_an_image_teaches_its_classes_in_the_order_of_their_first_band(truth, prior):
    means, spreads = np.array([[10, 50], [20, 20], [30, 40]]), np.array([[8, 9], [5, 15], [9, 6]])
    image = means[truth] + spreads[truth] * generator(4).normal(size=(*SHAPE, 2))
    image[3, 4, 1] = np.nan
    result = gf.segment_image(seeded(0), image, 3, prior)
    densities = stats.norm.logpdf(image[..., None, :], means, spreads).sum(axis=-1)
    unaided = np.mean(densities.argmax(axis=-1) != truth)
    assert error(result, truth) / unaided < 0.3  # 0.07 ± 0.015, and 0.15 ± 0.025 for Potts
    assert_classes(result, truth, means, spreads)


def test_labels_name_an_images_classes_and_repeated_bands_do_no_harm(truth):
    known, image = np.full(SHAPE, -1), np.stack([observed(truth, 0.3)[0]] * 3)
    for label in range(3):
        known.flat[np.flatnonzero(truth == label)[:5]] = 2 - label
    result = gf.segment_image(seeded(0), image, 3, gf.Potts(3, 0.7), known=known)
    assert error(result, 2 - truth) < 0.02  # 0.009 ± 0.0015
    assert_classes(result, 2 - truth, [[2], [1], [0]], 0.3)


def test_classes_that_differ_in_spread_alone_are_found(truth):
    noise = generator(4).normal(size=SHAPE)
    result = gf.segment_image(seeded(0), noise * 4.0**truth, 3, gf.Potts(3, 0.7))
    assert_classes(result, truth, 0, [[1], [4], [16]])


def test_classes_that_look_alike_are_warned_of(truth):
    """The labels hold two classes on the same grey, whose means then differ by 0.05 spreads."""
    image = generator(4).normal(size=SHAPE) + 5 * (truth == 0)
    known = np.where(generator(2).random(SHAPE) < 0.5, truth, -1)
    with pytest.warns(gf.CalibrationWarning, match="Classes 1 and 2 look alike"):
        gf.segment_image(seeded(0), image, 3, gf.Potts(3, 0.7), known=known, fast=True)


def first_means(clean, spread, n_classes, draw=0):
    rng = generator(5 + draw)
    image = clean + spread * rng.normal(size=clean.shape)
    result = gf.segment_image(0, image, n_classes, gf.Potts(n_classes, 0.7), fast=True)
    return result.means.ravel()


@pytest.mark.filterwarnings("ignore::gumfield.ConvergenceWarning")
def test_rare_classes_survive_the_start():
    """As in the Shepp–Logan phantom: a thin bright ring, and a faint spot in a common class."""
    radius = np.linalg.norm(np.indices((150, 150)) - 75.0, axis=0)
    clean = np.select([radius < 15, radius < 58, radius < 60], [0.3, 0.2, 1.0], 0.0)
    # 0.009 ± 0.005. A lost class would leave a mean off by about 0.1.
    assert abs(first_means(clean, 0.1, 4) - np.unique(clean)).max() < 0.04


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gumfield.ConvergenceWarning")
def test_all_six_classes_of_the_phantom_survive_the_start():
    """Two hold 0.1% of the pixels each. One of those lies between two greys, like their border."""
    clean = data.shepp_logan_phantom()
    # Without the search for unexplained patches, about one draw of the noise in three fails.
    means = [first_means(clean, 0.035, 6, draw) for draw in range(3)]
    assert abs(means - np.unique(clean)).max() < 0.02  # 0.0045 ± 0.0025 in each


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
