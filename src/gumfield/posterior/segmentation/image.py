"""``segment_image``: segmentation that also learns what each class looks like."""

from dataclasses import replace
from functools import cmp_to_key
from itertools import combinations
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gumfield import gum
from gumfield._support import checks
from gumfield._support.keys import Key
from gumfield.posterior.segmentation import api, classes, inputs, start
from gumfield.posterior.segmentation.inputs import UNKNOWN
from gumfield.posterior.segmentation.result import Segmentation
from gumfield.posterior.segmentation.runs import Run

# An end axis this short holds bands. One up to the second length might, and the user must say.
_SURELY_BANDS, _PERHAPS_BANDS = 4, 15
# Means this many spreads apart count as equal.
_TIE = 0.2
# The Bhattacharyya distance of two classes whose means are 0.3 spreads apart.
_TWINS = 0.3**2 / 8


def segment_image(
    key: Key,
    image: ArrayLike,
    n_classes: int,
    prior: api.Prior = None,
    *,
    band_axis: int | Literal["auto"] | None = "auto",
    missing: ArrayLike | None = None,
    known: ArrayLike | None = None,
    true_labels: ArrayLike | None = None,
    n_samples: int | None = None,
    exact: bool = False,
    fast: bool = False,
    effort: float = 1.0,
    progress: bool = False,
) -> Segmentation:
    """Segment an image whose classes are Gaussian, with means and covariances to be learned.

    The classes are numbered by their mean in the first band, unless labels are given.

    Args:
        image: A 2D or 3D image, grey or with bands. NaN and masked pixels are missing.
        band_axis: The axis of the bands, or ``None`` if there is none. By default it is a last or
            first axis of at most 4 entries.

    The other arguments are those of ``segment``.
    """
    rng, n_classes = inputs.generator(key), checks.n_classes(n_classes)
    settings = inputs.settings(n_samples, exact, fast, effort, progress)
    pixels, valid = _pixels(image, band_axis, missing, n_classes)
    inputs.prior(prior, n_classes, valid.shape)
    certain, truth = api.given_labels(known, true_labels, n_classes, valid.shape)
    labelled = certain if truth is None else np.maximum(certain, truth)
    is_named = bool((labelled != UNKNOWN).any())

    values, bands = classes.whitened(pixels)
    model = start.classes_of(rng, values, valid, n_classes, bands)
    model = model.take(_order(model, bands))
    if (labelled[valid] != UNKNOWN).any():
        model = start.named(model, values, labelled[valid], bands)

    def logs() -> np.ndarray:
        found, density = np.zeros((n_classes, *valid.shape), np.float32), model.log_density(values)
        found[:, valid] = density - density.max(axis=0)
        return found

    def refit(probabilities: np.ndarray) -> np.ndarray:
        nonlocal model
        model = classes.fit(values, probabilities[:, valid], model.means, bands)
        return inputs.likelihood(logs(), labelled)

    first = settings if truth is None else settings._replace(n_samples=0, exact=False)
    run = api.sample(rng, inputs.likelihood(logs(), labelled), prior, first, refit)
    if truth is not None:
        result = api.calibrated(rng, logs(), ~valid, certain, truth, prior, settings)
    else:
        if not is_named and (prior is None or inputs.wants_potts(prior)):
            order = _order(model, bands)
            model, run = model.take(order), _renumbered(run, order)
        result = api.summary(run, logs(), ~valid, certain, settings, None, _twins(model))
    means, covariances = model.in_bands(bands)
    return replace(result, means=means, covariances=covariances)


def _order(model: classes.Gaussians, bands: classes.Bands) -> np.ndarray:
    """By the first band in which two means differ by more than chance, or else by spread."""
    means, covariances = model.in_bands(bands)
    spreads = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))

    def compare(one: int, other: int) -> int:
        gaps = means[one] - means[other]
        clear = gaps[abs(gaps) > _TIE * np.maximum(spreads[one], spreads[other])]
        return int(np.sign([*clear, np.sum(spreads[one] - spreads[other])][0]))

    return np.array(sorted(range(len(means)), key=cmp_to_key(compare)))


def _twins(model: classes.Gaussians) -> list[str]:
    """A warning if two classes are the same to the eye of the data."""
    for one, other in combinations(range(len(model.means)), 2):
        pair = model.covariances[[one, other]]
        gap, pooled = model.means[one] - model.means[other], pair.mean(axis=0)
        volumes = np.linalg.slogdet(pooled)[1] - np.linalg.slogdet(pair)[1].mean()
        if gap @ np.linalg.solve(pooled, gap) / 8 + volumes / 2 < _TWINS:
            return [
                f"Classes {one} and {other} look alike, so the border between them means little. "
                "Ask for fewer classes, or mark a few sites of each as known (--known)."
            ]
    return []


def _renumbered(run: Run, order: np.ndarray) -> Run:
    """Two classes may have passed each other while they were learned."""
    prior = run.prior
    if isinstance(prior, gum.GUM):
        basis = gum.basis(len(order))
        prior = replace(prior, mean=(basis @ prior.mean)[order] @ basis)
    samples = np.argsort(order).astype(np.uint8)[run.samples]
    return run._replace(parts=run.parts[:, :, order], samples=samples, prior=prior)


def _pixels(image: Any, band_axis: Any, missing: Any, n_classes: int) -> tuple[np.ndarray, ...]:
    """The (bands, N) values at the sites with data, and those sites."""
    array, masked = inputs.numbers("image", image)
    axis = _band_axis(array.shape, band_axis)
    array, masked = (a[None] if axis is None else np.moveaxis(a, axis, 0) for a in (array, masked))
    if array.ndim not in (3, 4) or not array.size:
        raise ValueError(
            f"image must be a 2D or 3D grid, with or without an axis of bands, but its shape is "
            f"{np.shape(image)} with band_axis={axis}"
        )
    valid = ~(inputs.missing(missing, array.shape[1:]) | (masked | np.isnan(array)).any(axis=0))
    if (infinite := valid & np.isinf(array).any(axis=0)).any():
        raise ValueError(
            f"image is infinite at {inputs.first_site(infinite)}; if there are no data, mark them "
            "with missing=, NaN or a mask"
        )
    if valid.sum() < 2 * n_classes:
        raise ValueError(
            f"image has {valid.sum()} pixels with data: too few for {n_classes} classes"
        )
    return array[:, valid].astype(np.float64), valid


def _band_axis(shape: tuple[int, ...], given: Any) -> int | None:
    if given is None:
        return None
    if not (isinstance(given, str) and given == "auto"):
        return checks.whole_number("band_axis", given, -len(shape), len(shape) - 1)
    if len(shape) not in (3, 4):
        return None
    for axis in (-1, 0):
        if shape[axis] <= _SURELY_BANDS:
            return axis
    if len(shape) == 4 or min(shape[0], shape[-1]) <= _PERHAPS_BANDS < max(shape):
        raise ValueError(
            f"an image of shape {shape} may have its bands on any axis, or be a volume; pass "
            "band_axis=0, band_axis=-1 or band_axis=None"
        )
    return None
