"""The plurigaussian model: independent Gaussian fields, cut into classes by a nested rule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gumfield import latent
from gumfield._support import pytrees
from gumfield._support.keys import Key
from gumfield.covariance import Covariance, Sum, rechecked
from gumfield.rule import Nested, Rule
from gumfield.samplers.gaussian import components, plans
from gumfield.shares import exact, given, search

# Below this c, the probabilities are already 0 or 1 in float32.
_SMALLEST_C = 1e-9


@pytrees.model("rule")
@dataclass(frozen=True, init=False)
class Plurigaussian(latent.LatentModel):
    """A map whose groups of classes have their own sizes, directions and contacts.

    Args:
        rule: Nested tuples of the classes 0 to K − 1. Each tuple has a standard Gaussian field,
            which is cut into its members, from low to high. In ``(0, 1, 2)``, class 1 separates
            0 from 2. ``((0, 1), 2)`` lays 2 over the other two.
        covariance: One for all fields, or one per tuple, in the order of the opening brackets.
            Each is scaled to a variance of 1.
        proportions: The K class shares. By default they are equal.
    """

    rule: Nested
    covariance: Covariance | tuple[Covariance, ...]
    proportions: tuple[float, ...]

    def __init__(
        self,
        rule: Sequence[Any],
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
        """The standard fields behind ``sample``, of shape (n_fields, …), whatever the shares."""
        request = plans.request(shape, method, periodic, padding, n_bands, n_samples, self._output)
        return plans.sample(key, *self._centred(request))

    def labels(self, z: ArrayLike, proportions: Any = None) -> Array:
        """The classes of fields of shape (n_fields, …). ``proportions`` is as for ``sample``."""
        fields = self._checked_latent(z)
        own = (
            self._levels
            if proportions is None
            else self._level_field(proportions, fields.shape[1:])
        )
        return components.assemble(self._output, fields, jnp.asarray(own, fields.dtype))

    def probabilities(self, z: ArrayLike, c: ArrayLike) -> Array:
        """Soft classes, of shape (K, …): each cut is a logistic step of width c in its field."""
        fields, width = (
            self._checked_latent(z),
            jnp.maximum(latent.checked_softness(c), _SMALLEST_C),
        )
        soft = {self._output.groups[0][0][0]: jnp.ones_like(fields[0])}
        for cut, level in zip(self._output.cuts, self._levels, strict=True):
            above, reached = (fields[cut.field] - level) / width, soft[cut.member[0]]
            soft[cut.member[0]] = reached * jax.nn.sigmoid(-above)
            soft[cut.after[0]] = reached * jax.nn.sigmoid(above)
        return jnp.stack([soft[label] for label in range(self.n_classes)])

    def soft_labels(self, z: ArrayLike, c: ArrayLike) -> Array:
        """The mean class under ``probabilities``, which tends to ``labels(z)`` as c → 0."""
        soft = self.probabilities(z, c)
        classes = np.arange(len(soft), dtype=soft.dtype).reshape(-1, *[1] * (soft.ndim - 1))
        return (classes * soft).sum(axis=0)

    @property
    def n_classes(self) -> int:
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
        self, distance: ArrayLike | Sequence[float], direction: Sequence[float] | None = None
    ) -> np.ndarray:
        """The exact probability that two sites at each distance share their class.

        A stretched field needs a direction, such as (0, 1) for along the rows.
        """
        pytrees.require_numbers(self, "similarity")
        correlations = [
            each(np.asarray(distance), direction) / each(0, direction) for each in self._covariances
        ]
        return np.trace(self._pair_probabilities(np.array(correlations)), axis1=-2, axis2=-1)

    @cached_property
    def _output(self) -> Rule:
        return Rule(self.rule)

    @cached_property
    def _covariances(self) -> tuple[Covariance, ...]:
        listed = (self.covariance,) if isinstance(self.covariance, Covariance) else self.covariance
        return latent.distinct([_standard(rechecked(each)) for each in listed])

    @cached_property
    def _levels(self) -> tuple[float, ...]:
        shares = _checked_shares(self.proportions, self.n_classes)
        if pytrees.is_traced(shares):
            return tuple(self._output.levels(jnp.array(shares)))
        return tuple(self._output.levels(np.array(shares)).tolist())

    def _level_field(self, proportions: Any, shape: tuple[int, ...]) -> np.ndarray:
        shares = given.per_site(proportions, self.n_classes, shape)
        return given.converted(shares, self._output.levels)

    def _pair_probabilities(self, correlations: np.ndarray) -> np.ndarray:
        from gumfield import transitions

        return transitions.of_rule(correlations, self._output, self.thresholds)

    def _label_exactly(self, z: np.ndarray, levels: np.ndarray, goal: exact.Goal) -> np.ndarray:
        labels = np.full(z.shape[1:], self._output.groups[0][0][0], np.uint8)
        for cut, level in zip(self._output.cuts, levels, strict=True):
            margins, reached = z[cut.field] - level, labels == cut.member[0]
            counted = reached if goal.sites is None else reached & goal.sites
            shift = search.threshold(margins[counted], goal.counts[list(cut.after)].sum())
            labels[reached & (margins > shift)] = cut.after[0]
        return labels


def _checked_shares(proportions: Any, n_classes: int) -> tuple[float, ...]:
    if not pytrees.is_traced(proportions):
        return tuple(given.constant(proportions, n_classes).tolist())
    shares = tuple(pytrees.parameter("each share", each) for each in pytrees.entries(proportions))
    if len(shares) != n_classes:
        raise ValueError(f"proportions must hold {n_classes} numbers, one per class")
    return shares


def _standard(covariance: Covariance) -> Covariance:
    """With a variance of 1."""
    if len(covariance.terms) == 1:
        return replace(covariance.terms[0], sigma=1.0)
    return Sum([replace(term, sigma=term.sigma / covariance.sigma) for term in covariance.terms])
