"""The DGUM: K − 1 Gaussian fields, labelled by the nearest vertex of a simplex."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gumfield import latent, simplex, theory
from gumfield._support import checks, pytrees
from gumfield._support.keys import Key
from gumfield.covariance import Covariance
from gumfield.messages import keyword
from gumfield.samplers.gaussian import plans
from gumfield.samplers.gaussian.components import Stack
from gumfield.shares import exact, requested
from gumfield.shares.requested import ShareField

# The sum of 254 such means still fits in float32.
_LARGEST_MEAN = 1e36


@pytrees.model("n_classes")
@dataclass(frozen=True, init=False)
class DGUM(latent.LatentModel):
    """A discretised Gaussian unit-simplex Markov random field: a patchy map of K classes.

    The model draws K − 1 independent Gaussian fields, the *components* of the latent field z. Each
    class has a vertex of a regular simplex, and a site takes the class whose vertex is nearest to
    its z. Every class can touch every other.

    Args:
        n_classes: K, from 2 to 255.
        covariance: One covariance for all components, or a list with one for each, which the paper
            calls anisotropic.
        mean: The K − 1 means of the components. A mean towards a vertex favours its class. By
            default they are 0.
        proportions: The K class shares, in place of ``mean``, which is then solved for. They must
            be positive and sum to 1 within 1e-6, and all components must have the same σ.

    Raises:
        ValueError: If a list's length does not suit K, or the shares break those conditions.
        TypeError: If ``covariance`` is not a covariance or a list of them.

    Example:
        Draw a map, and the latent field behind it:

        >>> model = gf.DGUM(3, gf.Matern(kappa=0.2), proportions=[0.6, 0.3, 0.1])
        >>> labels = model.sample(0, (48, 64))
        >>> z = model.sample_latent(0, (48, 64))
        >>> bool((model.labels(z) == labels).all())
        True
        >>> z.shape, model.probabilities(z, c=0.5).shape, model.soft_labels(z, c=0.5).shape
        ((2, 48, 64), (3, 48, 64), (48, 64))

        Ask for its exact statistics:

        >>> model.similarity([1, 5, 20]).round(2)
        array([0.88, 0.66, 0.47])
        >>> model.transitions((0, 1))[0].round(2)
        array([0.92, 0.06, 0.02])

        Draw a map that has class 2 at one site, and a map that has no edges:

        >>> given = model.condition(points=[[10, 20]], labels=[2], shape=(24, 32))
        >>> int(given.sample(0)[10, 20])
        2
        >>> model.realize(0).window((1e6, 1e6), (48, 64)).shape
        (48, 64)
    """

    n_classes: int
    covariance: Covariance | tuple[Covariance, ...]
    mean: tuple[float, ...]

    def __init__(
        self,
        n_classes: int,
        covariance: Covariance | Sequence[Covariance],
        mean: Sequence[float] | np.ndarray | None = None,
        *,
        proportions: Sequence[float] | np.ndarray | None = None,
    ) -> None:
        n_classes = checks.n_classes(n_classes)
        object.__setattr__(self, "n_classes", n_classes)
        covariance = latent.checked_covariance(covariance, n_classes - 1, "component")
        object.__setattr__(self, "covariance", covariance)
        if proportions is not None:
            if mean is not None:
                raise ValueError(f"give {keyword('mean')} or {keyword('proportions')}, not both")
            mean = self._mean_for(proportions)
        elif mean is None:
            mean = np.zeros(n_classes - 1)
        object.__setattr__(self, "mean", _checked_mean(mean, n_classes))

    def sample_latent(
        self,
        key: Key,
        shape: Sequence[int] | int,
        *,
        method: str = "fourier",
        periodic: bool = False,
        padding: Sequence[int] | int | None = None,
        n_bands: int = plans.DEFAULT_BANDS,
        n_samples: int | None = None,
        proportions: ShareField | None = None,
    ) -> Array:
        """Draw the latent field z behind ``sample``, which has the same arguments and errors.

        Returns:
            float32 values, with an axis of the K − 1 components before the grid's axes.
        """
        output = Stack(self.n_classes - 1)
        request = plans.request(shape, method, periodic, padding, n_bands, n_samples, output)
        means = None if proportions is None else self._level_field(proportions, request.shape)
        return plans.sample(key, self._field, request, means)

    def labels(self, z: ArrayLike) -> Array:
        """Label latent vectors by their nearest vertex.

        Args:
            z: A latent field of shape (K − 1, …).

        Returns:
            uint8 labels of shape (…).

        Raises:
            ValueError: If the first axis of z has another length.
        """
        return simplex.labels(self._checked_latent(z))

    def probabilities(self, z: ArrayLike, c: float | Array) -> Array:
        """Compute soft classes, which are differentiable in z and c.

        These are the paper's ``π_k ∝ exp(−‖z − v_k‖² / c²)``, where ``v_k`` is the vertex of
        class k.

        Args:
            z: A latent field of shape (K − 1, …).
            c: The softness. As it nears 0, the nearest vertex gets a probability of 1.

        Returns:
            Each class's probability, of shape (K, …).

        Raises:
            ValueError: If the first axis of z has another length, or c is not positive.
        """
        return simplex.probabilities(self._checked_latent(z), latent.checked_softness(c))

    def soft_labels(self, z: ArrayLike, c: float | Array) -> Array:
        """Compute the GUM ``φ = Σ k · π_k``, with the arguments and errors of ``probabilities``.

        Returns:
            Real values of shape (…), which tend to ``labels(z)`` as c → 0.
        """
        return simplex.soft_labels(self._checked_latent(z), latent.checked_softness(c))

    @property
    def vertices(self) -> np.ndarray:
        """The vertices of the unit simplex, with one row of K − 1 coordinates for each class."""
        return simplex.vertices(self.n_classes)

    @property
    def proportions(self) -> np.ndarray:
        """The exact share of each class in the average map."""
        sigmas = [covariance.sigma for covariance in self._covariances]
        pytrees.require_numbers((sigmas, self.mean), "proportions")
        if not np.allclose(sigmas, sigmas[0], 1e-12, 0):
            return theory.proportions_of_unequal_components(self._levels, sigmas)
        return theory.proportions(theory.class_scores(self._levels, sigmas[0]))

    def similarity(
        self, distance: ArrayLike, direction: Sequence[float] | None = None
    ) -> np.ndarray:
        """Compute the exact probability that two sites share their class.

        Args:
            distance: Distances between the sites, of any shape.
            direction: A vector along which they lie, such as (0, 1) for along the rows. A
                stretched field needs one.

        Returns:
            The probabilities, in the shape of ``distance``.

        Raises:
            ValueError: If a distance is negative, or a direction is missing, or the components
                differ in their covariances.
        """
        pytrees.require_numbers(self, "similarity")
        if len(self._covariances) > 1:
            raise ValueError(
                "similarity has an exact form only if all components share a covariance"
            )
        covariance = self._covariances[0]
        correlation = covariance(np.asarray(distance), direction) / covariance.sigma**2
        return theory.similarity(correlation, theory.class_scores(self._levels, covariance.sigma))

    @cached_property
    def _covariances(self) -> tuple[Covariance, ...]:
        return latent.distinct(self.covariance)

    @cached_property
    def _levels(self) -> tuple[float, ...]:
        return _checked_mean(self.mean, self.n_classes)

    @property
    def _output(self) -> simplex.NearestVertex:
        return simplex.NearestVertex(self.n_classes - 1)

    def _mean_for(self, proportions: Sequence[float] | np.ndarray) -> np.ndarray:
        pytrees.require_numbers(proportions, "proportions (unlike mean)")
        shares = requested.constant(proportions, self.n_classes)
        return theory.mean_for_shares(shares / shares.sum()) * self._one_sigma()

    def _level_field(self, proportions: ShareField, shape: tuple[int, ...]) -> np.ndarray:
        """The means stay finite: a class without a share gets the score ``scores.ABSENT``."""
        sigma, shares = self._one_sigma(), requested.per_site(proportions, self.n_classes, shape)
        unit = requested.converted(shares, theory.mean_for_shares)
        return unit if not pytrees.is_traced(sigma) and sigma == 1 else unit * sigma

    def _one_sigma(self) -> float:
        sigma, *others = (covariance.sigma for covariance in self._covariances)
        if others and (
            pytrees.is_traced([sigma, *others]) or not np.allclose(others, sigma, 1e-12, 0)
        ):
            raise ValueError(
                f"{keyword('proportions')} needs one sigma for all components; pass "
                f"{keyword('mean')} instead"
            )
        return sigma

    def _pair_probabilities(self, correlations: np.ndarray) -> np.ndarray:
        sigmas = [covariance.sigma for covariance in self._covariances]
        if len(sigmas) > 1:
            return theory.pairs_of_components(correlations, self._levels, sigmas)
        return theory.pairs_of_scores(correlations[0], theory.class_scores(self._levels, sigmas[0]))

    def _label_exactly(self, z: np.ndarray, levels: np.ndarray, quota: exact.Quota) -> np.ndarray:
        return exact.leaders(simplex.products(z + levels, np), quota)


def _checked_mean(mean: Sequence[float] | np.ndarray, n_classes: int) -> tuple[float, ...]:
    if not pytrees.is_traced(mean):
        means = checks.vector("mean", mean, n_classes - 1, "component")
        if max(map(abs, means)) > _LARGEST_MEAN:
            raise ValueError(f"mean must lie within ±{_LARGEST_MEAN:g}, not {mean!r}")
        return means
    entries = tuple(pytrees.parameter("each entry of mean", x) for x in pytrees.entries(mean))
    if len(entries) != n_classes - 1:
        raise ValueError(f"mean must hold {n_classes - 1} numbers, one per component")
    return entries
