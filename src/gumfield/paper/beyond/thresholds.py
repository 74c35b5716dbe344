"""The rivals that users pick for a grey image: denoising with multi-Otsu, and the random walker."""

import itertools
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import filters, restoration, segmentation

from gumfield.paper import Settings, results
from gumfield.paper.beyond import accuracy, names
from gumfield.paper.beyond.search import Search
from gumfield.paper.beyond.tasks import Answer, Setting

#: A Gaussian's width in pixels, and the weight of total variation for an image of variance 1.
_DENOISERS = {"Gaussian": 1.5, "total variation": 0.4}
#: Rounds of thresholding and of fitting a gain, and whether the gain starts as the image's own
#: trend. Each way was the best in some trial: the classes may follow a trend too.
_FLATTENING = {
    "flattened briefly": (4, False),
    "flattened fully": (16, False),
    "flattened from its trend": (8, True),
}
#: Seeds lie inside the patches of multi-Otsu, or have nearly the grey of their class. The walker
#: sees the noisy image, scaled to a variance of 1; the denoised one was no better in trials.
WALKER_SEARCH = Search("beta", {"seeds in patches": 30, "seeds by grey": 60})
# scikit-image's default stops strong denoising far from its minimum.
_TV_TOLERANCE = 2e-5
# The gain has 10 or 20 terms, for which this many pixels are plenty.
_GAIN_PIXELS = 5000


def otsu_search(shaded: bool) -> Search:
    """Both denoisers. Where the light is uneven, each is also tried on a flattened image."""
    endings = ["", *(f", {way}" for way in _FLATTENING if shaded)]
    starts = {name + end: start for name, start in _DENOISERS.items() for end in endings}
    return Search("strength", starts)


def otsu(
    image: np.ndarray, n_classes: int, setting: Setting, inside: np.ndarray | None = None
) -> np.ndarray:
    """The labels of a 2D or 3D image, from the histogram of the pixels ``inside`` or of all."""
    inside = np.ones(image.shape, bool) if inside is None else inside
    return _thresholded(_prepared(image, n_classes, setting, inside)[1], n_classes, inside)


def random_walker(
    image: np.ndarray,
    n_classes: int,
    denoising: Setting,
    setting: Setting,
    inside: np.ndarray | None = None,
) -> np.ndarray:
    """The labels of Grady's (2006) method, from seeds among those of ``otsu``."""
    inside = np.ones(image.shape, bool) if inside is None else inside
    noisy, denoised = _prepared(image, n_classes, denoising, inside)
    labels = _thresholded(denoised, n_classes, inside)
    if setting.variant == "seeds in patches":
        is_seed = ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3)
    else:
        # Three quarters of the pixels, which leaves the borders to the walker.
        distances = abs(denoised - _mean_greys(denoised[inside], labels[inside], n_classes)[labels])
        is_seed = distances <= np.quantile(distances[inside], 0.75)
    # A class without a seed keeps all its pixels.
    is_seed |= ~np.isin(labels, labels[is_seed])
    if is_seed.all():
        return labels
    seeds = np.where(is_seed, labels + 1, 0)
    walked = segmentation.random_walker(noisy, seeds, setting.value, mode="bf")
    # scikit-image numbers the classes that have seeds from 1, without gaps.
    return np.unique(labels)[walked - 1]


def _prepared(
    image: np.ndarray, n_classes: int, setting: Setting, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The image before and after denoising, both flattened if the setting says so."""
    # What lies outside must not bleed in.
    nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    image = image[tuple(nearest)].astype(np.float32) / np.float32(image[inside].std())
    denoiser, _, flattening = setting.variant.partition(", ")
    if denoiser == "Gaussian":
        denoised = ndimage.gaussian_filter(image, setting.value)
    else:
        denoised = restoration.denoise_tv_chambolle(image, setting.value, _TV_TOLERANCE)
    gain = _gain(denoised, n_classes, inside, *_FLATTENING[flattening]) if flattening else 1
    return image / gain, denoised / gain


def _gain(
    image: np.ndarray, n_classes: int, inside: np.ndarray, n_rounds: int, from_trend: bool
) -> np.ndarray:
    """The cubic that takes the classes' mean greys to the image, fitted by turns with them."""
    axes = np.meshgrid(*(np.linspace(-1, 1, side) for side in image.shape), indexing="ij")
    factors = itertools.combinations_with_replacement([np.ones(1), *axes], 3)
    terms = np.stack(np.broadcast_arrays(*(a * b * c for a, b, c in factors)), axis=-1)
    sites = np.random.default_rng(0).choice(np.flatnonzero(inside), _GAIN_PIXELS)
    greys, design = image.ravel()[sites], terms.reshape(image.size, -1)[sites]
    flat = greys / (design @ np.linalg.lstsq(design, greys)[0]) if from_trend else greys
    for _ in range(n_rounds):
        labels = np.digitize(flat, _thresholds(flat, n_classes))
        means = _mean_greys(flat, labels, n_classes)
        weights = np.linalg.lstsq(design * means[labels, None], greys)[0]
        flat = greys / (design @ weights)
    gain = terms @ weights
    return (gain / gain[inside].mean()).astype(np.float32)


def _mean_greys(greys: np.ndarray, labels: np.ndarray, n_classes: int) -> np.ndarray:
    counts = np.bincount(labels, minlength=n_classes)
    return np.bincount(labels, greys, n_classes) / np.maximum(counts, 1)


def _thresholded(image: np.ndarray, n_classes: int, inside: np.ndarray) -> np.ndarray:
    return np.digitize(image, _thresholds(image[inside], n_classes)).astype(np.uint8)


def _thresholds(greys: np.ndarray, n_classes: int) -> np.ndarray:
    # Every set of thresholds is tried, so more classes get fewer bins.
    n_bins = {4: 128, 5: 64}.get(n_classes, 256)
    counts, edges = np.histogram(greys, n_bins)
    # A threshold is the last bin of its class, so the border is that bin's upper edge.
    return filters.threshold_multiotsu(classes=n_classes, hist=(counts, edges[1:]))


def run(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    """The walker's second input is the file of Otsu's method, whose best denoising it takes."""
    if job["method"] == "otsu":
        among, label = (
            otsu_search(names.FLAWS[job["flaws"]].gain > 0),
            partial(otsu, n_classes=job["n_classes"]),
        )
    else:
        chosen = results.read(inputs[1]).attrs
        denoising = Setting(chosen["variant"], float(chosen["value"]))
        among = WALKER_SEARCH
        label = partial(random_walker, n_classes=job["n_classes"], denoising=denoising)

    def solve(image: np.ndarray, seed: int, setting: Setting) -> Answer:
        return Answer(label(image, setting=setting))

    accuracy.run(solve, among, job, inputs[0], outputs[0])
