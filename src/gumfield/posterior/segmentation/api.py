"""``segment`` and ``segment_image``: from noisy data to labels and their probabilities.

Both check their arguments, and say what evidence ``inference`` gets.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import cf, checks, keys, pytrees
from gumfield._support.keys import Key
from gumfield.dgum import DGUM
from gumfield.messages import keyword, quoted
from gumfield.posterior.segmentation import class_model, tuning
from gumfield.posterior.segmentation.chains import MOST_EFFORT, UNKNOWN, ChainSettings
from gumfield.posterior.segmentation.class_search import ImageOptions
from gumfield.posterior.segmentation.inference import Evidence, infer
from gumfield.posterior.segmentation.result import PosteriorEstimate, Segmentation, summarise
from gumfield.posterior.segmentation.tiling import Window, slabs
from gumfield.potts import Potts
from gumfield.samplers import philox

SegmentationPrior = DGUM | Potts | Literal["potts"] | None

# More classes than this, and more than the last side has sites, suggest that the axes are mixed up.
_PLAUSIBLE_CLASSES = 8
# A multispectral image has up to about this many bands, so such an axis is not taken for depth.
_PERHAPS_BANDS = 15


def segment(
    key: Key,
    log_likelihood: ArrayLike,
    prior: SegmentationPrior = None,
    *,
    missing: ArrayLike | None = None,
    known: ArrayLike | None = None,
    true_labels: ArrayLike | None = None,
    n_samples: int | None = None,
    exact: bool = False,
    fast: bool = False,
    effort: float = 1.0,
    progress: bool = False,
) -> Segmentation:
    """Label each site from noisy data, with a spatial prior.

    Args:
        key: A JAX key or an integer seed.
        log_likelihood: ``log p(data at the site | class)``, of shape ``(K, *grid)``, for a 2D or
            3D grid. −∞ rules a class out. A term common to a site's classes does not matter. For
            a classifier, divide its probabilities by the square root of the class shares in its
            training data, and pass the logarithm.
        prior: ``None`` learns a GUM, and ``"potts"`` the β of a Potts field with 8 neighbours.
            A ``DGUM``, a ``Potts`` or an earlier result's prior is used as it is.
        missing: True where there are no data. Masked entries count too. Such sites get labels.
            Far from all data they get the prior's class shares, unless ``n_samples`` is given.
        known: Classes that are certain, and −1, NaN or a mask elsewhere. They are kept.
        true_labels: In the same form, classes on which to choose the prior and the weight of the
            data, and to calibrate. Those that are also ``known`` are cross-validated.
        n_samples: If given, also return that many maps from the posterior. The grid is then not
            done in tiles.
        exact: Give each of a GUM's trajectories a Metropolis test, which removes a small bias.
        fast: Run short chains.
        effort: A factor on the length of the chains.
        progress: Show progress on standard error.

    Returns:
        The labels, their probabilities and expected error, the prior, and diagnostics.

    Raises:
        TypeError: If an argument is of the wrong kind, or is traced by JAX.
        ValueError: If the shapes do not match, a value is NaN or +∞, no class is possible at a
            site, or the labels that are given are too few or contradict each other.
        MemoryError: If the work cannot fit. Nothing large has been allocated for the chains then.
        FloatingPointError: If the chains diverge.

    Warns:
        ConvergenceWarning: If the chains disagree or still drift.
        CalibrationWarning: If the probabilities and the expected error are not to be trusted.

    Example:
        >>> truth = np.indices((32, 32))[1] // 16
        >>> data = truth + np.random.default_rng(0).normal(0, 0.5, truth.shape)
        >>> log_likelihood = -((data - np.arange(2)[:, None, None]) ** 2) / (2 * 0.5**2)
        >>> result = gf.segment(0, log_likelihood, fast=True)
        >>> bool(np.mean(result.labels != truth) < 0.05)
        True
    """
    rng, settings = _generator(key), _settings(n_samples, exact, fast, effort, progress)
    array, missing = _checked_log_likelihood(log_likelihood, missing, prior)
    problem = _checked_problem(len(array), prior, missing, known, true_labels, settings)

    def in_window(window: Window, chain: int) -> np.ndarray:
        # Differences are taken in the input's own precision, which may hold a large common term.
        logs = array[:, *window].astype(np.promote_types(array.dtype, np.float32), copy=False)
        logs = np.where(missing[window], 0, logs)
        with np.errstate(over="ignore"):
            return (logs - logs.max(axis=0)).astype(np.float32, copy=False)

    evidence = Evidence(len(array), in_window, missing, problem.known)
    return summarise(_estimate(rng, evidence, problem), _denied_labels(array, problem))


def segment_image(
    key: Key,
    image: ArrayLike,
    n_classes: int,
    prior: SegmentationPrior = None,
    *,
    spreads: Literal["auto", "shared", "separate"] = "auto",
    shading: Literal["auto"] | bool = "auto",
    noise: Literal["auto", "white"] = "auto",
    means: ArrayLike | None = None,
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
    """Find the classes of an image, and label each pixel with a spatial prior.

    The call learns what each class looks like, and allows for blur, correlated noise, uneven
    light, clipped values and outliers where the image shows them. ``result.appearance`` says what
    it found. The classes are numbered by their mean in the first band, unless labels or means are
    given, which also hold them in place.

    An image of one band with exactly ``n_classes`` values is taken for a class map in which some
    labels are wrong, and is cleaned. Class k is then its k-th smallest value.

    Args:
        key: A JAX key or an integer seed.
        image: A 2D or 3D image, grey or with bands. NaN and masked pixels are missing.
        n_classes: The number of classes to find.
        prior: As in ``segment``. By default a GUM is learned.
        spreads: Whether all classes have one covariance (``"shared"``), or each has its own
            (``"separate"``). By default the data choose.
        shading: Whether to take out a smooth gain or offset, such as uneven light or a bias field.
            By default the data choose.
        noise: ``"white"`` takes each pixel for its class's mean plus independent Gaussian noise,
            with no allowance for blur, correlation, clipping or outliers.
        means: The mean of each class, in the image's units, of shape (K,) or (K, bands).
        band_axis: The axis of the bands, or ``None`` if there is none. By default it is a last or
            first axis of at most 4 entries.
        missing: True where there are no data, as outside a sample. Such pixels get labels from
            their surroundings, but teach the classes nothing.
        known: Classes that are certain, and −1, NaN or a mask elsewhere. They are kept.
        true_labels: In the same form, classes on which to choose the prior and the weight of the
            data, and to calibrate.
        n_samples: If given, also return that many maps from the posterior. The grid is then not
            done in tiles.
        exact: Give each of a GUM's trajectories a Metropolis test, which removes a small bias.
        fast: Run short chains, and learn the classes from fewer pixels.
        effort: A factor on the length of the chains.
        progress: Show progress on standard error.

    Returns:
        What ``segment`` returns, with the classes' ``means``, ``covariances`` and ``spreads``, and
        the image's ``appearance``.

    Raises:
        ValueError: If the image is infinite somewhere, has one value or too few pixels, or leaves
            its axis of bands in doubt, or if the means do not suit it. The errors of ``segment``
            can arise too.

    Warns:
        ConvergenceWarning: If the chains disagree or still drift.
        CalibrationWarning: If the classes do not fit the image, as when two look alike, one varies
            from place to place, or a blank region takes one; or if a class map keeps small patches.

    Example:
        >>> truth = np.indices((32, 32))[1] // 16
        >>> image = 50 + 40 * truth + np.random.default_rng(0).normal(0, 10, truth.shape)
        >>> result = gf.segment_image(0, image, 2, fast=True)
        >>> result.means.round(-1).ravel()
        array([50., 90.])
        >>> print(result.appearance)
        one spread, white noise
    """
    rng, n_classes = _generator(key), checks.n_classes(n_classes)
    settings = _settings(n_samples, exact, fast, effort, progress)
    pixels, missing = _checked_image(image, band_axis, missing, n_classes)
    options = _checked_options(spreads, shading, noise, means, n_classes, len(pixels))
    problem = _checked_problem(n_classes, prior, missing, known, true_labels, settings)
    labels = problem.known if problem.true_labels is None else problem.true_labels
    if known is not None and true_labels is not None:
        labels = np.maximum(labels, problem.known)
    model = class_model.image_model(pixels, missing, n_classes, labels, options, settings.fast)
    estimate = _estimate(rng, model.evidence(problem.known), problem)
    doubts = model.doubts(estimate.posterior, is_calibrated=true_labels is not None)
    return summarise(estimate, doubts, model.description())


class _SegmentationProblem(NamedTuple):
    """The checked arguments, but for the data. Labels are ``UNKNOWN`` where they are not given."""

    n_classes: int
    prior: SegmentationPrior
    missing: np.ndarray
    known: np.ndarray
    true_labels: np.ndarray | None
    settings: ChainSettings


def _estimate(
    rng: np.random.Generator, evidence: Evidence, problem: _SegmentationProblem
) -> PosteriorEstimate:
    """Sample the posterior, after tuning it if there are true labels."""
    if problem.true_labels is None:
        return PosteriorEstimate(infer(rng, evidence, problem.prior, problem.settings), evidence)
    tuned = tuning.tune(evidence, problem.true_labels, problem.prior, problem.settings)

    def weighted(window: Window, chain: int) -> np.ndarray:
        return np.float32(tuned.best.weight) * evidence.log_likelihood(window, chain)

    # The calibration holds for the classes as they are, so they are not refitted.
    final = evidence._replace(log_likelihood=weighted, refit=None, calibrate=tuned.calibrate)
    return PosteriorEstimate(infer(rng, final, tuned.best.prior, problem.settings), evidence, tuned)


def _denied_labels(log_likelihood: np.ndarray, problem: _SegmentationProblem) -> tuple[str, ...]:
    if (labels := problem.true_labels) is None:
        return ()

    def is_denied(slab: slice) -> np.ndarray:
        of_truth = np.take_along_axis(log_likelihood[:, slab], labels[None, slab].clip(0), axis=0)
        return (labels[slab] != UNKNOWN) & ~problem.missing[slab] & (of_truth[0] == -np.inf)

    if not (sites := _sites_where(is_denied, labels.shape)):
        return ()
    return (
        f"The data rule out the true class at {sites}, and no prior can undo that. "
        "If these are a classifier's zeros, add 0.01 to its probabilities.",
    )


# Checks of the arguments. Each error names the cause, and the remedy.


def _generator(key: Key) -> np.random.Generator:
    pytrees.require_numbers(key, "segment")
    return np.random.default_rng(np.asarray(philox.key_words(keys.as_array(key))))


def _settings(
    n_samples: int | None, exact: bool, fast: bool, effort: float, progress: bool
) -> ChainSettings:
    if checks.positive("effort", effort) > MOST_EFFORT:
        raise ValueError(f"{keyword('effort')} must be at most {MOST_EFFORT:,}, not {effort:g}")
    return ChainSettings(
        checks.n_samples(n_samples) or 0,
        checks.flag("exact", exact),
        checks.flag("fast", fast),
        float(effort),
        checks.flag("progress", progress),
    )


def _checked_log_likelihood(
    log_likelihood: ArrayLike, missing: ArrayLike | None, prior: SegmentationPrior
) -> tuple[np.ndarray, np.ndarray]:
    """The array as it is, and the sites without data."""
    array, masked = _real_array("log_likelihood", log_likelihood)
    _check_class_axis(array.shape, getattr(prior, "n_classes", None))
    grid = array.shape[1:]
    absent, is_sound, are_probabilities = _checked_missing(missing, grid), True, True
    for slab in slabs(grid):
        absent[slab] |= masked[:, slab].any(axis=0)
        logs = array[:, slab].astype(np.promote_types(array.dtype, np.float32), copy=False)
        is_sound &= bool((np.isfinite(logs.max(axis=0)) | absent[slab]).all())
        if are_probabilities and is_sound:
            logs = logs[:, ~absent[slab]]
            are_probabilities = bool((logs >= 0).all() & (abs(logs.sum(axis=0) - 1) < 0.01).all())

    def where(test: Callable[[np.ndarray], np.ndarray]) -> str:
        return _sites_where(lambda slab: test(array[:, slab].max(axis=0)) & ~absent[slab], grid)

    if not is_sound and (sites := where(np.isnan)):
        raise ValueError(
            f"log_likelihood is NaN at {sites}; if there are no data, mark them with "
            f"{keyword('missing')} or a mask"
        )
    if not is_sound and (sites := where(np.isposinf)):
        raise ValueError(
            f"log_likelihood is +inf at {sites}; if the class is certain there, give it in "
            f"{keyword('known')}"
        )
    if not is_sound:
        raise ValueError(
            f"log_likelihood is -inf for every class at {where(np.isneginf)}, so no class is "
            "possible there"
        )
    if are_probabilities and not absent.all():
        raise ValueError(
            "log_likelihood is positive and sums to 1 at every site, so it holds probabilities; "
            "pass their logarithm"
        )
    return array, absent


def _check_class_axis(shape: tuple[int, ...], n_classes: int | None) -> None:
    wanted = "log_likelihood must have the shape (K, *grid), with the classes first"
    if len(shape) not in (3, 4) or 0 in shape:
        raise ValueError(f"{wanted} and a 2D or 3D grid, not {shape}")
    move = "np.moveaxis(log_likelihood, -1, 0)"
    if n_classes is not None and shape[0] != n_classes:
        remedy = f"; use {move}" if shape[-1] == n_classes else ""
        raise ValueError(f"{wanted}. The prior has {n_classes}, but the shape is {shape}{remedy}")
    if n_classes is None and shape[0] > max(_PLAUSIBLE_CLASSES, shape[-1]) and shape[-1] > 1:
        raise ValueError(
            f"{wanted}, but {shape} seems to have them last; use {move}. If there really are "
            f"{shape[0]} classes, put a longer side of the grid last, or give a prior"
        )
    if not 2 <= shape[0] <= checks.MAX_CLASSES:
        raise ValueError(f"{wanted} and K from 2 to {checks.MAX_CLASSES}, not {shape}")


def _checked_image(
    image: ArrayLike, band_axis: int | str | None, missing: ArrayLike | None, n_classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels as they are, but with their bands first, and the sites without data."""
    array, masked = _real_array("image", image)
    axis = _checked_band_axis(band_axis, array.shape)
    array, masked = (a[None] if axis is None else np.moveaxis(a, axis, 0) for a in (array, masked))
    if array.ndim not in (3, 4) or not array.size:
        raise ValueError(
            f"image must be a 2D or 3D grid, with or without an axis of bands, but its shape is "
            f"{np.shape(image)} with band_axis={axis}"
        )
    grid = array.shape[1:]
    absent = _checked_missing(missing, grid)
    for slab in slabs(grid):
        absent[slab] |= (masked[:, slab] | np.isnan(array[:, slab])).any(axis=0)
    if sites := _sites_where(lambda s: np.isinf(array[:, s]).any(axis=0) & ~absent[s], grid):
        raise ValueError(
            f"image is infinite at {sites}; if there are no data, mark them with NaN or a mask"
        )
    if (n_pixels := absent.size - np.count_nonzero(absent)) < 2 * n_classes:
        raise ValueError(f"image has {n_pixels} pixels with data: too few for {n_classes} classes")
    return array.view(np.uint8) if array.dtype == bool else array, absent


def _checked_options(
    spreads: str,
    shading: str | bool,
    noise: str,
    means: ArrayLike | None,
    n_classes: int,
    n_bands: int,
) -> ImageOptions:
    if not isinstance(shading, bool | np.bool_) and not (
        isinstance(shading, str) and shading == "auto"
    ):
        raise ValueError(
            f'{keyword("shading")} must be "auto", True or False, not {quoted(shading)}'
        )
    if means is not None:
        means = checks.finite_array("means", means)
        if means.shape != (n_classes, n_bands) and (n_bands, *means.shape) != (1, n_classes):
            each = f"{n_bands} values, one per band," if n_bands > 1 else "one value"
            raise ValueError(
                f"{keyword('means')} must have {each} for each of the {n_classes} classes, but "
                f"its shape is {means.shape}"
            )
        means = means.reshape(n_classes, n_bands)
        if len(np.unique(means, axis=0)) < n_classes:
            raise ValueError(
                f"{keyword('means')} has two that are equal; if those classes differ in spread "
                f"alone, leave it out, or give a few sites of each as {keyword('known')}"
            )
    return ImageOptions(
        checks.choice("spreads", spreads, ("auto", "shared", "separate")),
        "auto" if isinstance(shading, str) else bool(shading),
        checks.choice("noise", noise, ("auto", "white")),
        means,
    )


def _checked_band_axis(band_axis: int | str | None, shape: tuple[int, ...]) -> int | None:
    if band_axis is None:
        return None
    if not (isinstance(band_axis, str) and band_axis == "auto"):
        return checks.whole_number("band_axis", band_axis, -len(shape), len(shape) - 1)
    if len(shape) not in (3, 4):
        return None
    for axis in (-1, 0):
        if shape[axis] <= cf.SURELY_BANDS:
            return axis
    if len(shape) == 4 or min(shape[0], shape[-1]) <= _PERHAPS_BANDS < max(shape):
        raise ValueError(
            f"an image of shape {shape} may have its bands on any axis, or be a volume; pass "
            "band_axis=0, band_axis=-1 or band_axis=None"
        )
    return None


def _checked_problem(
    n_classes: int,
    prior: SegmentationPrior,
    missing: np.ndarray,
    known: ArrayLike | None,
    true_labels: ArrayLike | None,
    settings: ChainSettings,
) -> _SegmentationProblem:
    grid = missing.shape
    _check_prior(prior, n_classes, grid)
    known = _checked_labels("known", known, n_classes, grid)
    if true_labels is not None:
        true_labels = _checked_labels("true_labels", true_labels, n_classes, grid)
        n_labels = sum(np.count_nonzero(true_labels[slab] != UNKNOWN) for slab in slabs(grid))
        if n_labels < tuning.FEWEST_LABELS:
            raise ValueError(
                f"{keyword('true_labels')} has {n_labels} labelled sites, and choosing a "
                f"prior takes at least {tuning.FEWEST_LABELS}; pass so few as {keyword('known')}"
            )

        def clash(slab: slice) -> np.ndarray:
            one, other = known[slab], true_labels[slab]
            return (one != other) & (np.minimum(one, other) != UNKNOWN)

        if sites := _sites_where(clash, grid):
            raise ValueError(f"{keyword('known')} and {keyword('true_labels')} differ at {sites}")
    return _SegmentationProblem(n_classes, prior, missing, known, true_labels, settings)


def _check_prior(prior: object, n_classes: int, grid: tuple[int, ...]) -> None:
    if isinstance(prior, DGUM | Potts):
        pytrees.require_numbers(prior, "segment")
        if prior.n_classes != n_classes:
            raise ValueError(f"the prior has {prior.n_classes} classes, not {n_classes}")
    elif not (prior is None or (isinstance(prior, str) and prior == "potts")):
        raise TypeError(f'prior must be None, "potts", a DGUM or a Potts, not {prior!r}')
    if isinstance(prior, Potts | str) and len(grid) != 2:
        raise ValueError(f"a Potts prior needs a 2D grid, not {grid}; a GUM takes 3D too")


def _checked_missing(missing: ArrayLike | None, grid: tuple[int, ...]) -> np.ndarray:
    """A copy, to which other sites may be added."""
    mask = np.zeros(grid, bool) if missing is None else np.array(missing)
    if mask.dtype != bool or mask.shape != grid:
        raise ValueError(
            f"missing must be a boolean array of the grid's shape {grid}, not {mask.dtype} of "
            f"shape {mask.shape}"
        )
    return mask


def _checked_labels(
    name: str, labels: ArrayLike | None, n_classes: int, grid: tuple[int, ...]
) -> np.ndarray:
    """The classes as small integers, with ``UNKNOWN`` for what is negative, NaN or masked."""
    if labels is None:
        return np.broadcast_to(np.int16(UNKNOWN), grid)
    array, masked = _real_array(name, getattr(labels, "codes", labels))
    if array.shape != grid:
        raise ValueError(f"{name} must have the grid's shape {grid}, not {array.shape}")

    def given(slab: slice) -> np.ndarray:
        is_given = ~masked[slab] & (array[slab] >= 0)
        return np.where(is_given, array[slab], np.float32(UNKNOWN))

    def is_wrong(slab: slice) -> np.ndarray:
        values = given(slab)
        return (values >= n_classes) | (values != np.floor(values))

    if sites := _sites_where(is_wrong, grid):
        first = next(array[slab][is_wrong(slab)][0] for slab in slabs(grid) if is_wrong(slab).any())
        raise ValueError(
            f"{name} must hold classes 0 to {n_classes - 1}, but has {first} at {sites}; mark "
            "unknown sites with -1, NaN or a mask"
        )
    classes = np.empty(grid, np.int8 if n_classes < 128 else np.int16)
    for slab in slabs(grid):
        classes[slab] = given(slab)
    return classes


def _real_array(name: str, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The array, and its mask."""
    pytrees.require_numbers(values, "segment")
    array = np.asarray(np.ma.getdata(values))
    if array.dtype.kind not in "biuf":
        if not jnp.issubdtype(array.dtype, np.floating):
            raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
        array = array.astype(np.float32)
    return array, np.broadcast_to(np.ma.getmask(values), array.shape)


def _sites_where(test: Callable[[slice], np.ndarray], grid: tuple[int, ...]) -> str:
    """Names the sites at which a test of each slab is true. It is empty if there are none."""
    count, first = 0, ""
    for slab in slabs(grid):
        found = test(slab)
        if not count and found.any():
            row, *rest = map(int, np.unravel_index(found.argmax(), found.shape))
            first = str((slab.start + row, *rest))
        count += int(np.count_nonzero(found))
    return f"site {first}" + f" and {count - 1:,} more" * (count > 1) if count else ""
