"""What a method is given, what it gives back, and how that is scored."""

from collections.abc import Callable, Mapping
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from gumfield._support import scores
from gumfield.paper.beyond.names import FLAWS, Flaws
from gumfield.paper.results import ResultError

#: Probabilities are compared with the truth in tenths.
N_BINS = 10
# The grey level of the darkest class in a flawed image. Uneven light multiplies it.
_DARKEST = 2


class Task(NamedTuple):
    truth: np.ndarray
    image: np.ndarray
    #: What a method is given: the exact log-likelihood as (K, y, x), or only the image.
    evidence: np.ndarray
    #: For the method's own random numbers.
    seed: int


class Setting(NamedTuple):
    """A rival's parameter, and which of its forms it belongs to."""

    variant: str = ""
    value: float = float("nan")


class Answer(NamedTuple):
    labels: np.ndarray
    probabilities: np.ndarray | None = None
    #: What the method tells of itself, by the names in ``accuracy.DETAILS``.
    details: Mapping[str, float] = {}
    warnings: tuple[str, ...] = ()


#: From the evidence, a seed and a setting. It never sees the truth.
Solve = Callable[[np.ndarray, int, Setting], Answer]


def deviation(truth: np.ndarray, n_classes: int, noise: float) -> float:
    """The noise at which this share of the pixels lies nearest to a wrong grey level."""
    # A class can be left in two directions, but the darkest and the brightest in one.
    exits = 2 - np.mean((truth == 0) | (truth == n_classes - 1))
    return -0.5 / NormalDist().inv_cdf(noise / float(exits))


def noisy(truth: np.ndarray, n_classes: int, noise: float, seed: int) -> Task:
    """Class k has the grey level k, under white Gaussian noise of a known deviation."""
    spread = deviation(truth, n_classes, noise)
    image = (truth + np.random.default_rng(seed).normal(0, spread, truth.shape)).astype(np.float32)
    levels = np.arange(n_classes, dtype=np.float32)[:, None, None]
    return Task(truth, image, -0.5 * ((image - levels) / spread) ** 2, seed)


def flawed(truth: np.ndarray, flaws: Flaws, seed: int) -> Task:
    """An image as instruments make them: blurred, unevenly lit, and then made noisy."""
    from scipy import ndimage

    rng = np.random.default_rng(seed)
    greys = ndimage.gaussian_filter(truth + np.float64(_DARKEST), flaws.blur)
    # A lamp off the centre, which no polynomial gives exactly.
    places = np.indices(truth.shape) / len(truth) - rng.uniform(0, 1, (2, 1, 1))
    lamp = np.exp(-2 * np.sum(places**2, axis=0))
    light = 1 + flaws.gain * (2 * (lamp - lamp.min()) / np.ptp(lamp) - 1)
    noise = ndimage.gaussian_filter(rng.normal(size=truth.shape), flaws.grain, mode="wrap")
    image = (light * greys + flaws.spread * noise / noise.std()).astype(np.float32)
    return Task(truth, image, image, seed)


def load(truth_file: Path, job: Mapping[Any, Any]) -> list[Task]:
    """One task per replicate of a job, or of the attributes of its file."""
    # Not through xarray, whose import would outlast the light jobs.
    try:
        with netCDF4.Dataset(truth_file) as file:
            maps, n_classes = np.asarray(file["labels"][...]), int(file.n_classes)
    except (OSError, RuntimeError, IndexError, AttributeError) as error:
        remedy = "Delete it and run the workflow again."
        raise ResultError(f"{truth_file} is damaged ({error}). {remedy}") from error
    seeded = list(enumerate(maps, int(job["seed"])))
    if "flaws" in job:
        return [flawed(truth, FLAWS[job["flaws"]], seed) for seed, truth in seeded]
    return [noisy(truth, n_classes, float(job["noise"]), seed) for seed, truth in seeded]


def error(labels: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean(labels != truth))


def brier(probabilities: np.ndarray | None, truth: np.ndarray) -> float:
    """The mean Brier score, or NaN for a method without probabilities."""
    if probabilities is None:
        return np.nan
    return float(scores.brier(probabilities, truth).mean(dtype=np.float64))


def reliability(
    labels: np.ndarray, probabilities: np.ndarray | None, truth: np.ndarray
) -> np.ndarray:
    """Per bin of the label's probability: sites, the right ones claimed, and the right ones."""
    if probabilities is None:
        return np.full((3, N_BINS), np.nan)
    claimed = np.take_along_axis(probabilities, labels[None].astype(np.intp), 0).ravel()
    bins = np.minimum((claimed * N_BINS).astype(int), N_BINS - 1)
    weights = (None, claimed, (labels == truth).ravel())
    return np.array([np.bincount(bins, weight, N_BINS) for weight in weights], np.float64)


def calibration_error(sites: np.ndarray, claimed: np.ndarray, right: np.ndarray) -> float:
    """The mean gap between claimed and true accuracy, from (replicate, bin) counts, pooled."""
    return float(abs(claimed.sum(0) - right.sum(0)).sum() / sites.sum())
