"""``segment`` and ``segment_image``: from noisy data to labels and their probabilities.

Both check their arguments, and say what evidence ``inference`` gets.
"""

from copy import copy
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import cf, checks, keys, pytrees
from gumfield._support.keys import Key
from gumfield.dgum import DGUM
from gumfield.messages import keyword
from gumfield.posterior.segmentation import class_model, tuning
from gumfield.posterior.segmentation.chains import UNKNOWN, ChainSettings
from gumfield.posterior.segmentation.inference import N_CHAINS, Evidence, Posterior, infer
from gumfield.posterior.segmentation.result import PosteriorEstimate, Segmentation, summarise
from gumfield.posterior.segmentation.tiling import Window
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
        log_likelihood: ``log p(data at the site | class)``, of shape (K, *grid), for a 2D or 3D
            grid. −∞ rules a class out. A term common to a site's classes does not matter.
        prior: ``None`` learns a GUM, and ``"potts"`` the β of a Potts field with 8 neighbours.
            A ``DGUM``, a ``Potts`` or an earlier result's prior is used as it is.
        missing: True where there are no data. Masked entries count too. Such sites get labels.
        known: Classes that are certain, and −1, NaN or a mask elsewhere. They are kept.
        true_labels: In the same form, classes on which to choose the prior and the weight of the
            data, and to calibrate. Those that are also ``known`` are cross-validated.
        n_samples: If given, also return that many maps from the posterior.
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
    """
    rng, settings = _generator(key), _settings(n_samples, exact, fast, effort, progress)
    log_likelihood, missing = _checked_log_likelihood(log_likelihood, missing, prior)
    problem = _checked_problem(len(log_likelihood), prior, missing, known, true_labels, settings)
    return summarise(_estimate(rng, log_likelihood, problem), problem.missing)


def segment_image(
    key: Key,
    image: ArrayLike,
    n_classes: int,
    prior: SegmentationPrior = None,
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

    The classes are numbered by their mean in the first band, unless labels are given. The other
    arguments, and the warnings, are those of ``segment``.

    Args:
        image: A 2D or 3D image, grey or with bands. NaN and masked pixels are missing.
        n_classes: The number of classes to find.
        band_axis: The axis of the bands, or ``None`` if there is none. By default it is a last or
            first axis of at most 4 entries.

    Returns:
        What ``segment`` returns, with the classes' ``means``, ``covariances`` and ``spreads``.

    Raises:
        ValueError: If the image is infinite somewhere, has one value or too few pixels, or leaves
            its axis of bands in doubt. The errors of ``segment`` can arise too.
    """
    rng, n_classes = _generator(key), checks.n_classes(n_classes)
    settings = _settings(n_samples, exact, fast, effort, progress)
    pixels, valid = _checked_image(image, band_axis, missing, n_classes)
    problem = _checked_problem(n_classes, prior, ~valid, known, true_labels, settings)
    whitened = class_model.whiten(pixels, valid)
    return summarise(_estimate_image(rng, whitened, problem), problem.missing)


class _SegmentationProblem(NamedTuple):
    """The checked arguments, but for the data. Labels are ``UNKNOWN`` where they are not given."""

    n_classes: int
    prior: SegmentationPrior
    missing: np.ndarray
    known: np.ndarray
    true_labels: np.ndarray | None
    settings: ChainSettings


def _estimate(
    rng: np.random.Generator, log_likelihood: np.ndarray, problem: _SegmentationProblem
) -> PosteriorEstimate:
    """Sample the posterior, after tuning it if there are true labels."""
    n_classes, prior, missing, known, true_labels, settings = problem

    def evidence(known: np.ndarray, weight: float = 1.0) -> Evidence:
        def weighted(window: Window, chain: int) -> np.ndarray:
            return np.float32(weight) * log_likelihood[:, *window]

        return Evidence(n_classes, weighted, missing, known)

    if true_labels is None:
        return PosteriorEstimate(infer(rng, evidence(known), prior, settings), log_likelihood)

    def run_chains(
        rng: np.random.Generator, known: np.ndarray, trial: tuning.Trial, settings: ChainSettings
    ) -> Posterior:
        return infer(rng, evidence(known, trial.weight), trial.prior, settings)

    tuned = tuning.tune(rng, run_chains, log_likelihood, known, true_labels, prior, settings)
    doubts = _denied_labels(log_likelihood, true_labels) + tuned.doubts()
    final = evidence(known, tuned.best.weight)._replace(calibrate=tuned.calibrate)
    posterior = infer(rng, final, tuned.best.prior, settings)
    return PosteriorEstimate(posterior, log_likelihood, doubts, tuned)


def _estimate_image(
    rng: np.random.Generator, image: class_model.WhitenedImage, problem: _SegmentationProblem
) -> PosteriorEstimate:
    """Start the classes from the image alone. Each chain refits them while it warms up."""
    n_classes, prior, missing, labels, true_labels, settings = problem
    if true_labels is not None:
        # These chains only teach the classes, which every label can help.
        labels = np.maximum(labels, true_labels)
        settings = settings._replace(n_samples=0, exact=False)
    classes = class_model.ImageClasses(rng, image, n_classes, labels)
    fits, logs = [copy(classes) for _ in range(N_CHAINS)], [classes.log_likelihood()] * N_CHAINS

    def refit(chain: int, windows: list[Window], probabilities: list[np.ndarray]) -> None:
        weights = np.zeros_like(logs[chain])
        for window, part in zip(windows, probabilities, strict=True):
            weights[:, *window] = part
        fits[chain].refit(weights)
        logs[chain] = fits[chain].log_likelihood()

    evidence = Evidence(n_classes, lambda w, chain: logs[chain][:, *w], missing, labels, refit)
    posterior = infer(rng, evidence, prior, settings)
    classes.refit(posterior.probabilities)
    if true_labels is not None:
        estimate = _estimate(rng, classes.log_likelihood(), problem)
    else:
        # Two classes may have passed each other. Labels and a given DGUM tell them apart.
        if (labels == UNKNOWN).all() and not isinstance(prior, DGUM):
            posterior = posterior.renumbered(classes.sort())
        estimate = PosteriorEstimate(posterior, classes.log_likelihood(), classes.doubts())
    means, covariances = classes.in_bands()
    return estimate._replace(means=means, covariances=covariances)


def _denied_labels(log_likelihood: np.ndarray, true_labels: np.ndarray) -> tuple[str, ...]:
    of_truth = np.take_along_axis(log_likelihood, np.maximum(true_labels, 0)[None], axis=0)[0]
    if not (denied := (true_labels != UNKNOWN) & (of_truth == -np.inf)).any():
        return ()
    return (
        f"The data rule out the true class at {_first_site(denied)}, and no prior can undo that. "
        "If these are a classifier's zeros, add 0.01 to its probabilities.",
    )


# Checks of the arguments. Each error names the cause, and the remedy.


def _generator(key: Key) -> np.random.Generator:
    pytrees.require_numbers(key, "segment")
    return np.random.default_rng(np.asarray(philox.key_words(keys.as_array(key))))


def _settings(
    n_samples: int | None, exact: bool, fast: bool, effort: float, progress: bool
) -> ChainSettings:
    return ChainSettings(
        checks.n_samples(n_samples) or 0,
        checks.flag("exact", exact),
        checks.flag("fast", fast),
        checks.positive("effort", effort),
        checks.flag("progress", progress),
    )


def _checked_log_likelihood(
    log_likelihood: ArrayLike, missing: ArrayLike | None, prior: SegmentationPrior
) -> tuple[np.ndarray, np.ndarray]:
    """In float32, with each site's largest at 0 and all 0 at missing sites; and those sites."""
    array, masked = _real_array("log_likelihood", log_likelihood)
    _check_class_axis(array.shape, getattr(prior, "n_classes", None))
    absent = _checked_missing(missing, array.shape[1:]) | masked.any(axis=0)
    # Differences are taken in the input's own precision, which may hold a large common term.
    array = np.where(absent, 0, array.astype(np.promote_types(array.dtype, np.float32), copy=False))
    top = array.max(axis=0)
    if (wrong := np.isnan(top)).any():
        raise ValueError(
            f"log_likelihood is NaN at {_first_site(wrong)}; if there are no data, mark them with "
            f"{keyword('missing')} or a mask"
        )
    if (wrong := top == np.inf).any():
        raise ValueError(
            f"log_likelihood is +inf at {_first_site(wrong)}; if the class is certain there, give "
            f"it in {keyword('known')}"
        )
    if (wrong := top == -np.inf).any():
        raise ValueError(
            f"log_likelihood is -inf for every class at {_first_site(wrong)}, so no class is "
            "possible there"
        )
    if not absent.all() and array.min() >= 0 and (abs(array.sum(axis=0) - 1) < 0.01)[~absent].all():
        raise ValueError(
            "log_likelihood is positive and sums to 1 at every site, so it holds probabilities; "
            "pass their logarithm"
        )
    with np.errstate(over="ignore"):
        return (array - top).astype(np.float32, copy=False), absent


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
    """The (bands, N) values at the sites with data, and those sites."""
    array, masked = _real_array("image", image)
    axis = _checked_band_axis(band_axis, array.shape)
    array, masked = (a[None] if axis is None else np.moveaxis(a, axis, 0) for a in (array, masked))
    if array.ndim not in (3, 4) or not array.size:
        raise ValueError(
            f"image must be a 2D or 3D grid, with or without an axis of bands, but its shape is "
            f"{np.shape(image)} with band_axis={axis}"
        )
    valid = ~(_checked_missing(missing, array.shape[1:]) | (masked | np.isnan(array)).any(axis=0))
    if (infinite := valid & np.isinf(array).any(axis=0)).any():
        raise ValueError(
            f"image is infinite at {_first_site(infinite)}; if there are no data, mark them with "
            "NaN or a mask"
        )
    if valid.sum() < 2 * n_classes:
        raise ValueError(
            f"image has {valid.sum()} pixels with data: too few for {n_classes} classes"
        )
    return array[:, valid].astype(np.float64), valid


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
        is_true = true_labels != UNKNOWN
        if is_true.sum() < tuning.FEWEST_LABELS:
            raise ValueError(
                f"{keyword('true_labels')} has {is_true.sum()} labelled sites, and choosing a "
                f"prior takes at least {tuning.FEWEST_LABELS}; pass so few as {keyword('known')}"
            )
        if (clash := is_true & (known != UNKNOWN) & (known != true_labels)).any():
            raise ValueError(
                f"{keyword('known')} and {keyword('true_labels')} differ at {_first_site(clash)}"
            )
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
    mask = np.zeros(grid, bool) if missing is None else np.asarray(missing)
    if mask.dtype != bool or mask.shape != grid:
        raise ValueError(
            f"missing must be a boolean array of the grid's shape {grid}, not {mask.dtype} of "
            f"shape {mask.shape}"
        )
    return mask


def _checked_labels(
    name: str, labels: ArrayLike | None, n_classes: int, grid: tuple[int, ...]
) -> np.ndarray:
    """The classes as int16, with ``UNKNOWN`` for what is negative, NaN or masked."""
    if labels is None:
        return np.full(grid, UNKNOWN, np.int16)
    array, masked = _real_array(name, getattr(labels, "codes", labels))
    if array.shape != grid:
        raise ValueError(f"{name} must have the grid's shape {grid}, not {array.shape}")
    is_given = ~masked & (array >= 0)
    if (wrong := is_given & ~np.isin(array, np.arange(n_classes))).any():
        raise ValueError(
            f"{name} must hold classes 0 to {n_classes - 1}, but has {array[wrong][0]} at "
            f"{_first_site(wrong)}; mark unknown sites with -1, NaN or a mask"
        )
    return np.where(is_given, np.where(is_given, array, 0).astype(np.int16), np.int16(UNKNOWN))


def _real_array(name: str, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The array, and its mask."""
    pytrees.require_numbers(values, "segment")
    array = np.asarray(np.ma.getdata(values))
    if array.dtype.kind not in "biuf":
        if not jnp.issubdtype(array.dtype, np.floating):
            raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
        array = array.astype(np.float32)
    return array, np.broadcast_to(np.ma.getmask(values), array.shape)


def _first_site(where: np.ndarray) -> str:
    count, first = int(where.sum()), tuple(map(int, np.unravel_index(where.argmax(), where.shape)))
    return f"site {first}" + (f" and {count - 1:,} more" if count > 1 else "")
