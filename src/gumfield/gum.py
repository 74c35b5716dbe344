"""The GUM as a prior: a DGUM whose labels are drawn from π, and its latent field in logits.

The samplers work with ``f = z · 2 / (c² √(1 − 1/K))``, for which π = softmax(Q f) with orthonormal
columns in Q. The standard deviation of f is the prior's *sharpness*.

A draw from a softmax is the largest logit after Gumbel noise is added. So a GUM is a DGUM with a
little white noise in its field, and a DGUM is a GUM with that noise taken out of its spectrum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gumfield import simplex
from gumfield._support import checks, pytrees
from gumfield.covariance import Covariance, Matern
from gumfield.dgum import DGUM
from gumfield.prior import latent_prior

# The sharpness that stands for a DGUM's hard labels. The cost of a trajectory grows with it, and
# docs/segmentation.md measures how ragged it leaves the borders.
_HARD_SHARPNESS = 24.0
_GUMBEL_VARIANCE = math.pi**2 / 6


@pytrees.model("n_classes")
@dataclass(frozen=True, init=False)
class GUM(DGUM):
    """A DGUM with the paper's softness ``c``, as a prior for ``segment``.

    There each site draws its class from ``probabilities(z, c)``, except for a share ``specks``,
    which draw it evenly from all classes. The methods are the DGUM's: they describe the limit
    c → 0, without specks.

    Args:
        n_classes: The number of classes, K.
        covariance: That of the latent field's K − 1 components, or one for each.
        mean: The latent field's, which sets the proportions of the classes.
        c: The softness, above 0. The smaller it is, the closer the labels follow the field.
        specks: At least 0 and below 1.

    Raises:
        ValueError: If an argument is out of its range.

    Example:
        >>> prior = gf.GUM(2, gf.Matern(0.2, nu=2.0), c=0.5)
        >>> image = np.arange(16) // 8 + np.random.default_rng(0).normal(0, 0.5, (16, 16))
        >>> gf.segment_image(0, image, 2, prior).labels[8, [2, 13]].tolist()
        [0, 1]
    """

    c: float
    specks: float

    def __init__(
        self,
        n_classes: int,
        covariance: Covariance | Sequence[Covariance],
        mean: Sequence[float] | np.ndarray | None = None,
        *,
        c: float,
        specks: float = 0.0,
    ) -> None:
        super().__init__(n_classes, covariance, mean)
        object.__setattr__(self, "c", pytrees.parameter("c", c, checks.positive))
        object.__setattr__(self, "specks", pytrees.parameter("specks", specks, _share))


def _share(name: str, value: object) -> float:
    if not 0 <= (share := checks.number(name, value)) < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, not {value!r}")
    return share


def basis(n_classes: int) -> np.ndarray:
    """Q, of shape (K, K − 1)."""
    return simplex.vertices(n_classes) * math.sqrt(1 - 1 / n_classes)


def logit_scale(prior: DGUM, sigma: float) -> tuple[float, float]:
    """f / z for a field of spread ``sigma``, and the variance of the white noise to take from f."""
    if isinstance(prior, GUM):
        return 2 / (prior.c**2 * math.sqrt(1 - 1 / prior.n_classes)), 0.0
    return _HARD_SHARPNESS / sigma, _GUMBEL_VARIANCE


def softness(sharpness: float, n_classes: int) -> float:
    """The c that gives a field of spread 1 this sharpness."""
    return math.sqrt(2 / (sharpness * math.sqrt(1 - 1 / n_classes)))


def shares(prior: DGUM) -> np.ndarray:
    """The probability of each class at a site. A GUM's Gumbel noise is taken to be Gaussian."""
    if not isinstance(prior, GUM):
        return prior.proportions
    covariances = latent_prior(prior).covariances
    noise_variance = _GUMBEL_VARIANCE / logit_scale(prior, 1)[0] ** 2
    sigmas = [math.sqrt(covariance.sigma**2 + noise_variance) for covariance in covariances]
    noisy = [Matern(sigma=sigma) for sigma in sigmas]
    hard = DGUM(prior.n_classes, noisy if len(noisy) > 1 else noisy[0], prior.mean)
    return (1 - prior.specks) * hard.proportions + prior.specks / prior.n_classes
