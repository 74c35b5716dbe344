"""What a segmentation returns, and the checks of how far it can be trusted."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from gumfield.dgum import DGUM
from gumfield.errors import CalibrationWarning, ConvergenceWarning
from gumfield.messages import keyword
from gumfield.posterior.segmentation import patches
from gumfield.posterior.segmentation.inference import Evidence, Posterior
from gumfield.posterior.segmentation.tuning import TunedPosterior
from gumfield.potts import Potts

# Above this correlation between neighbours' errors, the expected error is much too low.
_MOST_CORRELATION = 0.1
# Log-likelihood ratios beyond this all say the same, and would let a few sites decide.
_CERTAIN = 12.0
# The correlation is measured on this many sites at most, which leaves it an error of about 0.004.
_CHECKED_SITES = 2**16
# Smaller shares of clipped values or of outliers are not worth a word.
_NOTABLE_SHARE = 2e-4


@dataclass(frozen=True)
class Diagnostics:
    """How far a segmentation can be trusted.

    Attributes:
        warnings: What is wrong, each with its remedy. These are also raised as warnings.
        monte_carlo_error: The standard deviation of a probability from seed to seed, as a root
            mean square over the classes and the sites with data.
        residual_correlation: The correlation of the errors of the log-likelihood between
            neighbours. ``segment`` takes it to be 0.
        held_out_error: The share of ``true_labels`` that were missed while they were hidden.
        acceptance: The share of trajectories that passed the Metropolis test, with ``exact=True``.
        n_steps: Leapfrog steps or sweeps, summed over all chains and runs.
        torus: The padded grid of a GUM's FFTs.
    """

    warnings: tuple[str, ...]
    monte_carlo_error: float
    residual_correlation: float
    held_out_error: float | None
    acceptance: float | None
    n_steps: int
    torus: tuple[int, ...] | None

    @property
    def trusted(self) -> bool:
        """Whether nothing was found wrong."""
        return not self.warnings


@dataclass(frozen=True)
class Appearance:
    """What ``segment_image`` found in an image, or was told, and allowed for. It prints as a line.

    Attributes:
        noise: ``"white"`` or ``"correlated"``, or ``"labels"`` for an image that is a class map.
        correlation: That of the noise between neighbours, as a mean over the axes.
        spreads: ``"shared"`` if the classes have one covariance, and else ``"separate"``.
        shading: ``"gain"`` or ``"offset"`` if such a field was taken out, and else ``None``.
        shading_range: The field's least and largest value.
        mixed_share: The share of the pixels that mix two classes, on blurred borders.
        clipped_share: The share that lie at a limit of the sensor.
        outlier_share: The share of lone pixels that look like no class, or of wrong labels.
    """

    noise: Literal["white", "correlated", "labels"]
    correlation: float = 0.0
    spreads: Literal["shared", "separate"] = "shared"
    shading: Literal["gain", "offset"] | None = None
    shading_range: tuple[float, float] | None = None
    mixed_share: float = 0.0
    clipped_share: float = 0.0
    outlier_share: float = 0.0

    def __str__(self) -> str:
        if self.noise == "labels":
            return f"a class map, with {self.outlier_share:.1%} of stray labels"
        parts = [
            "one spread" if self.spreads == "shared" else "a spread per class",
            f"{self.noise} noise" + f" ({self.correlation:.2f})" * (self.noise == "correlated"),
        ]
        if self.shading_range:
            parts.append("{} from {:.3g} to {:.3g}".format(self.shading, *self.shading_range))
        if self.mixed_share:
            parts.append(f"{self.mixed_share:.0%} on blurred borders")
        shares = {"clipped": self.clipped_share, "outliers": self.outlier_share}
        parts += [f"{share:.2%} {name}" for name, share in shares.items() if share > _NOTABLE_SHARE]
        return ", ".join(parts)


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The result of ``segment`` or ``segment_image``, in NumPy arrays.

    Attributes:
        labels: Each site's most probable class, as uint8.
        probabilities: Of shape ``(K, *grid)``, in float32, or for a very large grid in float16.
        expected_error: The expected share of wrong labels among the sites that have data.
        prior: The one that was given, learned or chosen.
        weight: The factor on the log-likelihood. It is 1, unless ``true_labels`` choose it or an
            image's noise is correlated.
        diagnostics: How far the result can be trusted.
        samples: Maps from the posterior, of shape ``(n_samples, *grid)``.
        means: From ``segment_image``, each class's mean in even light, of shape (K, bands).
        covariances: Likewise, of shape (K, bands, bands).
        appearance: From ``segment_image``, what it allowed for: blur, shading and so on.
    """

    labels: np.ndarray = field(repr=False)
    probabilities: np.ndarray = field(repr=False)
    expected_error: float
    prior: DGUM | Potts
    weight: float
    diagnostics: Diagnostics
    samples: np.ndarray | None = field(default=None, repr=False)
    means: np.ndarray | None = field(default=None, repr=False)
    covariances: np.ndarray | None = field(default=None, repr=False)
    appearance: Appearance | None = None

    @property
    def spreads(self) -> np.ndarray | None:
        """Each class's standard deviation in each band."""
        if self.covariances is None:
            return None
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))


class PosteriorEstimate(NamedTuple):
    posterior: Posterior
    #: Before any weight that ``tuned`` puts on it.
    evidence: Evidence
    tuned: TunedPosterior | None = None


class ImageDescription(NamedTuple):
    """What the result says of an image's classes."""

    means: np.ndarray | None = None
    covariances: np.ndarray | None = None
    appearance: Appearance | None = None
    #: The factor that the log-likelihood has already, and whether the user asked for white noise.
    weight: float = 1.0
    is_plain: bool = False


def summarise(
    estimate: PosteriorEstimate,
    doubts: tuple[str, ...],
    image: ImageDescription | None = None,
) -> Segmentation:
    """The result, with its warnings. ``doubts`` are the reasons for distrust found so far."""
    (posterior, evidence, tuned), image = estimate, image or ImageDescription()
    missing = evidence.missing
    windows = patches.sample(np.random.default_rng(0), missing, _CHECKED_SITES)
    correlation, is_correlated = _residual_correlation(
        patches.side_by_side([evidence.log_likelihood(w, 0) for w in windows], missing.ndim, 0),
        patches.side_by_side([posterior.drawn[window] for window in windows], missing.ndim, 0),
        patches.side_by_side([~missing[window] for window in windows], missing.ndim, False),
    )
    is_allowed_for = image.weight < 1 or (image.appearance and image.appearance.mixed_share)
    if tuned:
        doubts += tuned.doubts()
    elif is_correlated and not is_allowed_for:
        remedy = f"Give some true labels as {keyword('true_labels')}, to choose and calibrate it."
        if image.is_plain:
            remedy = f"Leave out {keyword('noise', 'white')}."
        doubts += (
            f"The errors of neighbouring sites are correlated ({correlation:.2f}), and the model "
            "takes them to be independent. The true error may be many times the expected one, and "
            f"a learned prior smooths too little. {remedy}",
        )
    for message in posterior.faults:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    for message in doubts:
        warnings.warn(message, CalibrationWarning, stacklevel=3)

    diagnostics = Diagnostics(
        warnings=(*posterior.faults, *doubts),
        monte_carlo_error=posterior.monte_carlo_error,
        residual_correlation=correlation,
        held_out_error=tuned.held_out_error if tuned else None,
        acceptance=posterior.acceptance,
        n_steps=posterior.n_steps + (tuned.n_steps if tuned else 0),
        torus=posterior.torus,
    )
    return Segmentation(
        labels=posterior.labels,
        probabilities=posterior.probabilities,
        expected_error=posterior.expected_error,
        prior=posterior.prior,
        weight=image.weight * (tuned.best.weight if tuned else 1.0),
        diagnostics=diagnostics,
        samples=posterior.samples,
        means=image.means,
        covariances=image.covariances,
        appearance=image.appearance,
    )


def _residual_correlation(
    log_likelihood: np.ndarray, labels: np.ndarray, valid: np.ndarray
) -> tuple[float, bool]:
    """The largest correlation along an axis, and whether one is too large beyond chance.

    ``labels`` is a map from the posterior. If the model holds, that is as good as the truth, and
    given the truth, the data of two neighbours in one class are independent.
    """
    ratios = np.maximum(log_likelihood, -_CERTAIN)
    ratios -= ratios.mean(axis=0)
    # Classes that are ruled out over a region are knowledge, not noise, so such sites stand apart.
    groups = labels.astype(np.int64)
    for label in np.flatnonzero(np.isinf(log_likelihood).any(axis=tuple(range(1, ratios.ndim)))):
        split = 2 * groups + np.isinf(log_likelihood[label])
        groups = np.unique(split, return_inverse=True)[1].reshape(labels.shape)
    largest, is_too_large = 0.0, False
    for axis in range(labels.ndim):
        head, tail = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
        pairs = valid[head] & valid[tail] & (groups[head] == groups[tail])
        pair_groups = groups[head][pairs]
        counts = np.maximum(np.bincount(pair_groups), 1)
        products, power = np.zeros(len(pair_groups)), 1e-6 * len(pair_groups) + 1e-30
        for ratio in ratios:
            one, other = ratio[head][pairs], ratio[tail][pairs]
            centres = (np.bincount(pair_groups, one + other) / (2 * counts))[pair_groups]
            one, other = one - centres, other - centres
            products += one * other
            power += float(np.sum(one**2 + other**2)) / 2
        correlation, error = float(products.sum() / power), math.sqrt(np.sum(products**2)) / power
        largest = max(largest, correlation)
        is_too_large |= correlation > max(_MOST_CORRELATION, 4 * error)
    return largest, is_too_large
