"""``segment_image`` on images with the flaws of real ones, which the tests make from a known truth.

The shapes are cells and discs, which no Gaussian field made. A limit on the error lies well above
what the defaults make, and far below what Gaussian classes with white noise make of the image.
"""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import gumfield as gf
from gumfield.paper.beyond import names, tasks, truths
from helpers import seeded

SIDE = 72
PLAIN = {"spreads": "separate", "shading": False, "noise": "white"}
pytestmark = [
    pytest.mark.filterwarnings("error::gumfield.CalibrationWarning"),
    pytest.mark.filterwarnings("ignore::gumfield.ConvergenceWarning"),
]


def generator(number):
    return np.random.default_rng(seeded(number))


def cells(n_classes=3, shape=(SIDE, SIDE), per_axis=4):
    """Cells around the points of a shaken lattice. Any two classes meet somewhere."""
    lattice = np.indices([per_axis] * len(shape)).reshape(len(shape), -1).T
    centres = (lattice + generator(0).uniform(0.2, 0.8, lattice.shape)) * shape / per_axis
    sites = np.moveaxis(np.indices(shape), 0, -1)[..., None, :]
    return (lattice.sum(axis=1) % n_classes)[np.square(sites - centres).sum(axis=-1).argmin(-1)]


def noise(shape=(SIDE, SIDE), grain=0):
    smoothed = ndimage.gaussian_filter(generator(1).normal(size=shape), grain, mode="wrap")
    return smoothed / smoothed.std()


def lamp(shape=(SIDE, SIDE)):
    """From −1 to 1, and no polynomial."""
    light = np.exp(
        -2 * sum((x / n - 0.2) ** 2 for x, n in zip(np.indices(shape), shape, strict=True))
    )
    return 2 * (light - light.min()) / np.ptp(light) - 1


def segmented(image, n_classes=3, **options):
    return gf.segment_image(seeded(2), image, n_classes, fast=True, **options)


def assert_right(result, truth, limit):
    """Few errors, and not many more than are claimed."""
    error = np.mean(result.labels != truth)
    assert error < limit
    assert error < 2 * result.expected_error + 0.005


def test_a_plain_image_gets_the_plain_form():
    truth = cells()
    result = segmented(truth + 0.3 * noise())
    assert str(result.appearance).startswith("one spread, white noise")
    assert result.appearance.shading is None and not result.appearance.mixed_share
    assert result.weight == 1
    assert_right(result, truth, 0.012)


@pytest.mark.parametrize("spread", [0.02, 2])
def test_sharp_borders_get_no_doubt_of_blur_under_faint_or_strong_noise(spread):
    truth = cells(2, per_axis=2)
    result = segmented(truth + spread * noise(), 2)
    assert not result.appearance.mixed_share
    assert spread > 1 or result.expected_error < 0.001


def test_a_blurred_border_goes_to_the_classes_that_meet_there():
    truth = cells()
    image = ndimage.gaussian_filter(1.0 * truth, 1.2) + 0.12 * noise()
    result = segmented(image)
    assert result.appearance.mixed_share > 0.1
    assert_right(result, truth, 0.04)
    # The plain model gives the middle class every border between the other two.
    with pytest.warns(gf.CalibrationWarning, match="Leave out noise='white'"):
        assert np.mean(segmented(image, **PLAIN).labels != truth) > 0.05


def test_correlated_noise_splits_no_class_and_is_discounted():
    distances = [np.hypot(*(np.indices((SIDE, SIDE)).T - centre).T) for centre in (20, 52)]
    truth = 1 - (distances[0] < 11) + (distances[1] < 8)
    result = segmented(truth + 0.25 * noise(grain=1))
    # A Gaussian filter of spread 1 leaves neighbours a correlation of exp(−1/4).
    assert result.appearance.correlation == pytest.approx(np.exp(-0.25), abs=0.12)
    assert result.weight < 0.5
    assert_right(result, truth, 0.025)


@pytest.mark.parametrize("shape", [(SIDE, SIDE), (24, 24, 24)])
def test_sharp_borders_in_smooth_noise_are_told_by_their_jumps(shape):
    """The cells are so small that their greys alone leave some percent wrong."""
    truth = cells(3, shape, shape[0] // 6)
    result = segmented(truth + 0.3 * noise(shape, grain=1.2))
    assert result.means.ravel() == pytest.approx([0, 1, 2], abs=0.15)
    assert result.appearance.spreads == "shared" and not result.appearance.mixed_share
    assert_right(result, truth, 0.003)


def test_blurred_borders_in_smooth_noise_are_not_taken_for_jumps():
    truth = cells()
    result = segmented(ndimage.gaussian_filter(1.0 * truth, 1) + 0.15 * noise(grain=1.2))
    assert result.appearance.mixed_share > 0.1
    assert_right(result, truth, 0.06)


@pytest.mark.slow
def test_small_dark_and_bright_grains_are_not_taken_for_one_rough_class():
    shape = (160, 160)
    dark, bright = ndimage.gaussian_filter(generator(3).normal(size=(2, *shape)), (0, 3, 3))
    truth = np.where(bright > np.quantile(bright, 0.98), 2, dark > np.quantile(dark, 0.12))
    result = segmented(truth + 0.25 * noise(shape, grain=1))
    assert result.means.ravel() == pytest.approx([0, 1, 2], abs=0.3)


@pytest.mark.parametrize("form", ["gain", "offset"])
def test_shading_is_taken_out(form):
    truth = cells()
    light = (2 + truth) * 0.3 * lamp() if form == "gain" else 0.9 * lamp()
    result = segmented(2 + truth + light + 0.2 * noise())
    assert result.appearance.shading == form
    assert_right(result, truth, 0.015)


@pytest.mark.slow
def test_shading_does_not_turn_a_corner_into_the_next_class():
    """Under this lamp of ±20%, a quadratic field overshoots in one corner."""
    pytest.importorskip("skimage")
    task = tasks.flawed(
        truths.real_shape("motorcycle", 192), names.FLAWS["shading"], 3210668167250734845
    )
    result = gf.segment_image(seeded(2), task.image, 4)
    assert result.appearance.shading_range == pytest.approx((0.8, 1.2), abs=0.1)
    assert_right(result, task.truth, 0.025)


def test_the_warning_of_shading_that_is_left_in_names_the_option():
    image = 2 + cells() + 0.45 * lamp() + 0.1 * noise()
    with pytest.warns(gf.CalibrationWarning, match="leave out shading=False"):
        assert segmented(image, shading=False).appearance.shading is None


def test_clipped_values_are_censored():
    """Half of the darkest and of the brightest class lie beyond the limits."""
    truth = cells()
    result = segmented((120 * truth + 30 * noise()).round().clip(0, 240).astype(np.uint8))
    assert result.means.ravel() == pytest.approx([0, 120, 240], abs=6)
    assert result.spreads.ravel() == pytest.approx([30] * 3, abs=4)
    assert result.appearance.clipped_share == pytest.approx(np.mean(truth != 1) / 2, abs=0.04)
    assert_right(result, truth, 0.012)


@pytest.mark.parametrize("share", [0.002, 0.04])
def test_outliers_take_no_class(share):
    truth, is_hot = cells(), generator(3).random((SIDE, SIDE)) < share
    wild = generator(4).choice([-8, 15, 4e4], truth.shape)
    result = segmented(np.where(is_hot, wild, truth + 0.3 * noise()))
    assert result.appearance.outlier_share == pytest.approx(is_hot.mean(), rel=0.2)
    assert_right(result, truth, 0.015)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(SIDE, SIDE), (28, 28, 28)])
def test_all_flaws_together_in_two_bands(shape):
    truth = cells(3, shape, 6 - len(shape))
    colours = np.array([[60, 110, 160], [150, 70, 110]])[:, truth]
    image = ndimage.gaussian_filter(1.0 * colours, (0, *[0.8] * len(shape))) * (
        1 + 0.2 * lamp(shape)
    )
    image = (image + 8 * noise(image.shape, (0, *[0.8] * len(shape)))).clip(55, 180)
    image[:, generator(3).random(shape) < 0.003] = 4095
    result = segmented(image, band_axis=0)
    assert result.appearance.shading == "gain" and result.appearance.noise == "correlated"
    assert_right(result, truth, 0.05)


@pytest.mark.slow
def test_classes_that_differ_in_spread_alone_are_found_in_correlated_noise():
    truth = cells(2, per_axis=3)
    result = segmented(noise(grain=0.7) * 4.0**truth, 2)
    assert result.spreads.ravel() == pytest.approx([1, 4], rel=0.3)
    assert np.mean(result.labels != truth) < 0.12


@pytest.mark.slow
def test_skewed_noise_that_grows_with_the_signal_is_no_blur():
    truth = cells()
    result = segmented(3.0**truth * generator(1).gamma(4, 1 / 4, truth.shape))
    assert result.appearance.spreads == "separate"
    assert_right(result, truth, 0.05)


@pytest.mark.parametrize("spreads", ["shared", "separate"])
def test_the_spreads_can_be_overruled(spreads):
    truth = cells(2, (40, 40))
    widths = np.array([0.1, 0.2 if spreads == "shared" else 0.1])
    result = segmented(truth + widths[truth] * noise(truth.shape), 2, spreads=spreads)
    assert result.appearance.spreads == spreads
    assert (np.ptp(result.spreads) == 0) == (spreads == "shared")


@pytest.mark.parametrize("given", ["means", "known"])
def test_means_and_labels_hold_the_classes_in_place(given):
    """Left alone, two classes would part the greys 0 and 1 from 4. These part 0 from the rest."""
    greys = np.array([0, 1, 4])[cells()]
    is_labelled = (generator(3).random(greys.shape) < 0.03) & (greys < 4)
    options = {"means": [1, 0], "known": np.where(is_labelled, 1 - greys, -1)}
    image = greys + 0.1 * noise()
    with pytest.warns(gf.CalibrationWarning):
        result = segmented(image, 2, shading=False, spreads="shared", **{given: options[given]})
    assert result.means.ravel() == pytest.approx([1, 0], abs=0.5)


def test_a_class_too_many_is_warned_of():
    with pytest.warns(gf.CalibrationWarning, match="look alike.*Ask for fewer classes"):
        segmented(cells(2) + 0.3 * noise())


def test_a_material_without_a_class_in_a_blurred_image_is_warned_of():
    """It lies in spots too small to make a class look uneven."""
    truth = cells(2, per_axis=2)
    is_spot = (np.indices(truth.shape) % 13 < 4).all(axis=0)
    image = ndimage.gaussian_filter(np.where(is_spot, 0.5, truth), 0.8) + 0.05 * noise()
    with pytest.warns(gf.CalibrationWarning, match="neither their class nor a blurred border"):
        segmented(image, 2, spreads="shared")


def test_a_class_that_only_borders_look_like_is_warned_of():
    image = ndimage.gaussian_filter(2.0 * cells(2, per_axis=3), 1.2) + 0.1 * noise()
    with pytest.warns(gf.CalibrationWarning, match="Class 1 all but vanishes"):
        segmented(image, means=[0, 1, 2])


def test_a_drawing_saved_as_jpeg_has_no_blank_outside():
    truth, file = cells(per_axis=2), io.BytesIO()
    Image.fromarray(np.uint8(120 * truth)).save(file, "JPEG", quality=80)
    assert_right(segmented(np.asarray(Image.open(file))), truth, 0.005)


def test_a_blank_outside_is_warned_of_and_masking_it_works():
    truth = cells()
    is_outside = np.hypot(*np.indices(truth.shape) - SIDE / 2) > 0.45 * SIDE
    image = np.where(is_outside, 0, 3 + truth + 0.3 * noise())
    with pytest.warns(gf.CalibrationWarning, match="exactly 0.*nodata=0"):
        segmented(image)
    result = segmented(np.ma.masked_equal(image, 0))
    assert np.mean((result.labels != truth)[~is_outside]) < 0.015


def test_a_class_map_is_cleaned_better_than_by_a_majority_filter():
    truth, rng = cells(), generator(3)
    is_wrong = rng.random(truth.shape) < 0.25
    shown = (truth + is_wrong * rng.integers(1, 3, truth.shape)) % 3
    result = gf.segment_image(seeded(2), np.array([10, 20, 70])[shown], 3)
    assert result.means.ravel().tolist() == [10, 20, 70]
    assert result.appearance.outlier_share == pytest.approx(0.25, abs=0.04)
    votes = 1.0 * (shown == np.arange(3)[:, None, None])
    filtered = [ndimage.uniform_filter(votes, (1, n, n)).argmax(axis=0) for n in (3, 5, 7)]
    assert_right(result, truth, min(np.mean(labels != truth) for labels in filtered))


def test_clumps_of_wrong_labels_are_warned_of_and_true_labels_remove_them():
    truth, rng = cells(), generator(3)
    shown = (truth + (noise(grain=0.9) > 1.2)) % 3
    with pytest.warns(gf.CalibrationWarning) as caught:
        segmented(shown)
    assert any("small patches" in str(warning.message) for warning in caught)
    result = segmented(shown, true_labels=np.where(rng.random(truth.shape) < 0.08, truth, -1))
    assert_right(result, truth, 0.7 * np.mean(shown != truth))


def test_a_class_map_with_more_codes_than_classes_is_named_as_the_cause():
    with pytest.warns(gf.CalibrationWarning, match="only 3 values.*ask for 3 classes"):
        segmented(cells(), 2)


@pytest.mark.slow
def test_a_large_image_learns_its_rare_class_and_its_shading_on_a_sample():
    truth = np.kron(cells(2, per_axis=12), np.ones((10, 10), int))
    truth[400:480, 100:180] = 2
    image = (2 + truth) * (1 + 0.2 * lamp(truth.shape)) + 0.25 * noise(truth.shape)
    result = segmented(image.astype(np.float32), prior=gf.Potts(3, 0.7))
    assert np.mean(result.labels[truth == 2] == 2) > 0.97
    assert np.mean(result.labels != truth) < 0.005


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spreads": "one"}, "spreads"),
        ({"shading": "yes"}, "True or False"),
        ({"noise": "pink"}, "noise"),
        ({"means": [0, 1]}, "one value for each of the 3 classes"),
        ({"means": [0, 1, np.nan]}, "means"),
        ({"means": [0, 1, 1]}, "two that are equal"),
        ({"means": [0, 1, 1], "spreads": "separate"}, "two that are equal"),
        ({"means": [0, 1, 1e300]}, "far outside"),
        ({"means": [40, 85, 120]}, "far outside"),
        ({"effort": 1e7}, "at most 10,000"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        gf.segment_image(0, noise(), 3, **options)
