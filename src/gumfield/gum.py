"""The GUM as a prior: a DGUM whose labels are drawn from π, and its latent field in logits.

The samplers work with ``f = z · 2 / (c² √(1 − 1/K))``, for which π = softmax(Q f) with orthonormal
columns in Q. The standard deviation of f is the prior's *sharpness*.

A draw from a softmax is the largest logit after Gumbel noise is added. So a GUM is a DGUM with a
little white noise in its field, and a DGUM is a GUM with that noise taken out of its spectrum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gumfield import simplex
from gumfield._support import checks, pytrees
from gumfield.dgum import DGUM
from gumfield.prior import latent_prior
from gumfield.samplers.gaussian import embedding
from gumfield.samplers.gaussian.sizes import fast_length

#: The sharpness that stands for a DGUM's hard labels. The cost of a trajectory grows with it.
HARD = 24.0
_GUMBEL_VARIANCE = math.pi**2 / 6
# The correlation that may reach across the padding of a given prior.
_PADDING_LEVEL = 0.01


@pytrees.model("n_classes")
@dataclass(frozen=True, init=False)
class GUM(DGUM):
    """A DGUM with the paper's softness ``c``, as a prior for ``segment``.

    There each site draws its class from ``probabilities(z, c)``, except for a share ``specks``,
    which draw it evenly from all classes. The methods are the DGUM's: they describe the limit
    c → 0, without specks.
    """

    c: float
    specks: float

    def __init__(
        self,
        n_classes: int,
        covariance: Any,
        mean: Sequence[float] | np.ndarray | None = None,
        *,
        c: float,
        specks: float = 0.0,
    ) -> None:
        super().__init__(n_classes, covariance, mean)
        object.__setattr__(self, "c", pytrees.parameter("c", c, checks.positive))
        object.__setattr__(self, "specks", pytrees.parameter("specks", specks, _share))


def _share(name: str, value: Any) -> float:
    if not 0 <= (share := checks.number(name, value)) < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, not {value!r}")
    return share


class Logits(NamedTuple):
    """The law of f on a torus."""

    #: The covariance's eigenvalues: one array for all components, or one for each.
    spectra: list[np.ndarray]
    mean: np.ndarray
    sharpness: float


def basis(n_classes: int) -> np.ndarray:
    """Q, of shape (K, K − 1)."""
    return simplex.vertices(n_classes) * math.sqrt(1 - 1 / n_classes)


def logits(prior: DGUM, shape: tuple[int, ...], torus: tuple[int, ...]) -> Logits:
    spectra = [
        _whole(embedding.embed(each, shape, torus, False).eigenvalues, torus)
        for each in latent_prior(prior).covariances
    ]
    sigma = math.sqrt(np.mean([each.mean() for each in spectra]))
    if isinstance(prior, GUM):
        scale, noise = 2 / (prior.c**2 * math.sqrt(1 - 1 / prior.n_classes)), 0.0
    else:
        scale, noise = HARD / sigma, _GUMBEL_VARIANCE
    # The floor keeps the energy finite where a smooth field has no power.
    spectra = [np.maximum(scale**2 * each - noise, 1e-6).astype(np.float32) for each in spectra]
    return Logits(spectra, scale * np.array(latent_prior(prior).levels), scale * sigma)


def torus(prior: DGUM, shape: tuple[int, ...]) -> tuple[int, ...]:
    padding = np.max(
        [embedding.extent(c, shape, _PADDING_LEVEL) for c in latent_prior(prior).covariances], 0
    )
    return tuple(
        1 if side == 1 else fast_length(side + math.ceil(extra))
        for side, extra in zip(shape, padding, strict=True)
    )


def _whole(half: np.ndarray, torus: tuple[int, ...]) -> np.ndarray:
    """A real field's spectrum at all frequencies, from its first half along the last axis."""
    opposite = [-np.arange(size) % size for size in torus]
    opposite[-1] = opposite[-1][half.shape[-1] :]
    return np.concatenate([half, half[np.ix_(*opposite)]], axis=-1)
