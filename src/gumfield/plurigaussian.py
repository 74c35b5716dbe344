"""The plurigaussian model: independent Gaussian fields, cut into classes by a nested rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gumfield import latent, simplex, theory
from gumfield._support import pytrees
from gumfield._support.keys import Key
from gumfield.covariance import Covariance, Sum
from gumfield.rule import Nested, NestedLike, Rule
from gumfield.samplers.gaussian import components, plans
from gumfield.shares import exact, requested
from gumfield.shares.requested import ShareField


@pytrees.model("rule")
@dataclass(frozen=True, init=False)
class Plurigaussian(latent.LatentModel):
    """A map whose groups of classes have their own sizes, directions and contacts.

    A class that separates two others is a band between two contours of a field. Under a rough
    covariance or with a small share, that band can be thinner than a site, and the classes on its
    two sides do then become neighbours. ``transitions`` at an offset of one site says how often.
    Likewise, ``condition`` takes data with such a contact as the rare event that it is, and raises
    a ``RoughDataError`` if it is too rare to follow.

    Args:
        rule: Nested tuples that hold each of the classes 0 to K − 1 once. Each tuple has a
            standard Gaussian field, which is cut into its members, from low to high. In
            ``(0, 1, 2)``, class 1 separates 0 from 2. ``((0, 1), 2)`` lays 2 over the other two.
        covariance: One for all fields, or one per tuple, in the order of the opening brackets.
            Each is scaled to a variance of 1, so σ matters only within a sum.
        proportions: The K class shares. By default they are equal.

    Raises:
        ValueError: If the rule lacks or repeats a class, a length does not suit it, or the shares
            are not positive with a sum of 1.
        TypeError: If ``covariance`` is not a covariance or a list of them.

    Example:
        Lenses of class 3 lie over three beds. Class 1 keeps the other two beds apart:

        >>> lenses, beds = gf.Matern(0.3, nu=2.5), gf.SquaredExponential((3, 30), angle=0.2)
        >>> model = gf.Plurigaussian(((0, 1, 2), 3), [lenses, beds], [0.3, 0.2, 0.3, 0.2])
        >>> section = model.sample(0, (48, 64))
        >>> model.transitions((0, 1))[0].round(2)
        array([0.95, 0.03, 0.  , 0.02])
        >>> model.similarity([1, 5], direction=(1, 0)).round(2)
        array([0.81, 0.42])

        There is one field for each tuple:

        >>> z = model.sample_latent(0, (48, 64))
        >>> bool((model.labels(z) == section).all())
        True
        >>> z.shape, model.probabilities(z, c=0.5).shape, model.soft_labels(z, c=0.5).shape
        ((2, 48, 64), (4, 48, 64), (48, 64))
    """

    rule: Nested
    covariance: Covariance | tuple[Covariance, ...]
    proportions: tuple[float, ...]

    def __init__(
        self,
        rule: NestedLike,
        covariance: Covariance | Sequence[Covariance],
        proportions: Sequence[float] | np.ndarray | None = None,
    ) -> None:
        object.__setattr__(self, "rule", Rule(rule).nested)
        covariance = latent.checked_covariance(covariance, self.n_fields, "tuple of the rule")
        object.__setattr__(self, "covariance", covariance)
        if proportions is None:
            proportions = [1 / self.n_classes] * self.n_classes
        object.__setattr__(self, "proportions", _checked_shares(proportions, self.n_classes))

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
    ) -> Array:
        """Draw the standard fields behind ``sample``, which has the same arguments and errors.

        Returns:
            float32 values, with an axis of ``n_fields`` before the grid's axes. They do not
            depend on the shares.
        """
        request = plans.request(shape, method, periodic, padding, n_bands, n_samples, self._output)
        return plans.sample(key, *self._centred(request))

    def labels(self, z: ArrayLike, proportions: ShareField | None = None) -> Array:
        """Label fields by the rule.

        Args:
            z: Standard fields of shape (n_fields, …).
            proportions: Class shares that vary in space, as for ``sample``.

        Returns:
            uint8 labels of shape (…).

        Raises:
            ValueError: If the first axis of z has another length, or the shares do not suit z.
        """
        fields = self._checked_latent(z)
        shape = fields.shape[1:]
        levels = self._levels if proportions is None else self._level_field(proportions, shape)
        return components.assemble(self._output, fields, jnp.asarray(levels, fields.dtype))

    def probabilities(self, z: ArrayLike, c: float | Array) -> Array:
        """Compute soft classes, which are differentiable: each cut is a logistic step.

        Args:
            z: Standard fields of shape (n_fields, …).
            c: The width of the steps.

        Returns:
            Each class's probability, of shape (K, …).

        Raises:
            ValueError: If the first axis of z has another length, or c is not positive.
        """
        fields = self._checked_latent(z)
        width = jnp.maximum(latent.checked_softness(c), simplex.SMALLEST_C)
        soft = {self._output.groups[0][0][0]: jnp.ones_like(fields[0])}
        for cut, level in zip(self._output.cuts, self._levels, strict=True):
            above, reached = (fields[cut.field] - level) / width, soft[cut.member[0]]
            soft[cut.member[0]] = reached * jax.nn.sigmoid(-above)
            soft[cut.after[0]] = reached * jax.nn.sigmoid(above)
        return jnp.stack([soft[label] for label in range(self.n_classes)])

    def soft_labels(self, z: ArrayLike, c: float | Array) -> Array:
        """Compute the mean class under ``probabilities``, with its arguments and errors.

        Returns:
            Real values of shape (…), which tend to ``labels(z)`` as c → 0.
        """
        return simplex.mean_class(self.probabilities(z, c))

    @property
    def n_classes(self) -> int:
        """K, the number of classes in the rule."""
        return self._output.n_classes

    @property
    def n_fields(self) -> int:
        """The number of tuples in the rule."""
        return self._output.n_components

    @property
    def thresholds(self) -> tuple[np.ndarray, ...]:
        """For each field, the values at which it is cut."""
        pytrees.require_numbers(self.proportions, "thresholds")
        fields = np.array([cut.field for cut in self._output.cuts])
        return tuple(np.array(self._levels)[fields == field] for field in range(self.n_fields))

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
            ValueError: If a distance is negative, or a direction is missing.
        """
        pytrees.require_numbers(self, "similarity")
        correlations = [
            c(np.asarray(distance), direction) / c(0, direction) for c in self._covariances
        ]
        return np.trace(self._pair_probabilities(np.array(correlations)), axis1=-2, axis2=-1)

    @cached_property
    def _output(self) -> Rule:
        return Rule(self.rule)

    @cached_property
    def _covariances(self) -> tuple[Covariance, ...]:
        return latent.distinct(self.covariance, _with_unit_variance)

    @cached_property
    def _levels(self) -> tuple[float, ...]:
        shares = _checked_shares(self.proportions, self.n_classes)
        if pytrees.is_traced(shares):
            return tuple(self._output.levels(jnp.array(shares)))
        return tuple(self._output.levels(np.array(shares)).tolist())

    def _level_field(self, proportions: ShareField, shape: tuple[int, ...]) -> np.ndarray:
        shares = requested.per_site(proportions, self.n_classes, shape)
        return requested.converted(shares, self._output.levels)

    def _pair_probabilities(self, correlations: np.ndarray) -> np.ndarray:
        return theory.pairs_of_rule(correlations, self._output, self.thresholds)

    def _label_exactly(self, z: np.ndarray, levels: np.ndarray, quota: exact.Quota) -> np.ndarray:
        labels = np.full(z.shape[1:], self._output.groups[0][0][0], np.uint8)
        for cut, level in zip(self._output.cuts, levels, strict=True):
            margins, reached = z[cut.field] - level, labels == cut.member[0]
            counted = reached if quota.sites is None else reached & quota.sites
            shift = exact.threshold(margins[counted], quota.counts[list(cut.after)].sum())
            labels[reached & (margins > shift)] = cut.after[0]
        return labels


def _checked_shares(proportions: Sequence[float] | np.ndarray, n_classes: int) -> tuple[float, ...]:
    if not pytrees.is_traced(proportions):
        return tuple(requested.constant(proportions, n_classes).tolist())
    shares = tuple(pytrees.parameter("each share", x) for x in pytrees.entries(proportions))
    if len(shares) != n_classes:
        raise ValueError(f"proportions must hold {n_classes} numbers, one per class")
    return shares


def _with_unit_variance(covariance: Covariance) -> Covariance:
    if len(covariance.terms) == 1:
        return replace(covariance.terms[0], sigma=1.0)
    return Sum([replace(term, sigma=term.sigma / covariance.sigma) for term in covariance.terms])
