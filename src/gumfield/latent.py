"""What the DGUM and the plurigaussian share: independent Gaussian fields that label each site."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gumfield._support import checks, pytrees
from gumfield._support.keys import Key
from gumfield.covariance import Covariance, rechecked
from gumfield.messages import keyword
from gumfield.prior import LatentPrior
from gumfield.realization import Realization
from gumfield.rule import Rule
from gumfield.samplers.gaussian import plans
from gumfield.samplers.gaussian.components import Stack
from gumfield.shares import exact, requested
from gumfield.shares.requested import ShareField, ShareFunction
from gumfield.simplex import NearestVertex

if TYPE_CHECKING:
    from gumfield.posterior.conditioning.conditioned import Conditioned


class LatentModel(ABC):
    """A map of K classes. Its K − 1 *levels*, means or thresholds, set the classes' shares."""

    if TYPE_CHECKING:

        @property
        def n_classes(self) -> int: ...
        @property
        def proportions(self) -> np.ndarray | tuple[float, ...]: ...

    def sample(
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
        exact_proportions: bool = False,
        within: ArrayLike | None = None,
    ) -> Array:
        """Draw a map.

        Args:
            key: A JAX key or an integer seed.
            shape: The sides of a 1D, 2D or 3D grid.
            method: ``"fourier"`` (Algorithm 3) or ``"spectral"`` (Algorithm 4).
            periodic: Whether the grid is a torus. Fourier sampling only.
            padding: The sites to add along each axis, in place of as many as κ and ν call for.
                That fixes the torus, so they may be traced. 0 makes a seamless tile.
            n_bands: The number of waves per field and term of its covariance. Spectral only.
            n_samples: If given, that many independent maps along a new first axis.
            proportions: Class shares that vary in space, in place of the model's.
                ``proportions[k]`` broadcasts to ``shape``, and they sum to 1 at each site.
            exact_proportions: Whether each map has the shares, and not only the average map.
            within: For exact proportions, true at the sites that count. All sites get a class.

        Returns:
            uint8 labels from 0 to K − 1, of shape ``shape`` or ``(n_samples, *shape)``.

        Raises:
            ValueError: If an argument is out of range, or does not suit the method or the grid.
            MemoryError: If the request cannot fit in memory.

        Warns:
            CovarianceWarning: If the method cannot hold the covariance on this grid.
            ConvergenceWarning: If exact proportions cannot be met.
        """
        request = plans.request(shape, method, periodic, padding, n_bands, n_samples, self._output)
        if checks.flag("exact_proportions", exact_proportions):
            counted = exact.counted_sites(within, request.shape, request.n_samples)
            finish = self._exact_labeller(proportions, request.shape, counted)
            work = exact.bytes_needed(self.n_classes, request.shape)
            return plans.sample_on_host(key, *self._centred(request), finish, work)
        if within is not None:
            raise ValueError(
                f"{keyword('within')} only serves {keyword('exact_proportions', True)}"
            )
        levels = None if proportions is None else self._level_field(proportions, request.shape)
        return plans.sample(key, self._field, request, levels)

    def realize(
        self, key: Key, ndim: int = 2, n_bands: int = plans.DEFAULT_BANDS, *, sample: int = 0
    ) -> Realization:
        """Draw one realisation on all of space, to read at any points or in any window.

        Args:
            key: A JAX key or an integer seed.
            ndim: The number of axes, from 1 to 3.
            n_bands: The number of waves per field and term of its covariance.
            sample: Which map of a spectral batch with the same key it extends.

        Returns:
            The realisation, which holds the waves.

        Raises:
            TypeError: If the model's parameters are traced.

        Warns:
            CovarianceWarning: If so few waves show as a weave.
        """
        pytrees.require_numbers(self, "realize")
        levels = self._field.levels
        return Realization.draw(key, self._covariances, self._output, levels, ndim, n_bands, sample)

    def condition(
        self,
        known: ArrayLike | None = None,
        *,
        points: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        shape: Sequence[int] | int | None = None,
        origin: Sequence[float] | float = 0.0,
        spacing: Sequence[float] | float = 1.0,
        nodata: float | Sequence[float] | None = None,
        where: ArrayLike | None = None,
        proportions: ShareField | ShareFunction | None = None,
        nugget: float = 0.0,
        rows: ArrayLike | None = None,
    ) -> Conditioned[Self]:
        """Give the model known sites: a map with gaps, or labelled points.

        Args:
            known: A map of labels whose gaps are masked, NaN or ``nodata``.
            points: In place of a map, any number of points of shape (N, ndim), in the units of
                1/κ and in the order of the array axes. On a grid, each stands for its cell. Those
                outside the grid are data too.
            labels: The points' labels.
            shape: The sides of the points' grid. Results ``at`` other points need no grid.
            origin: Where the first site lies. Site i is at ``origin + i · spacing``.
            spacing: The distance between sites, or one per axis.
            nodata: The value or values that mark the gaps of ``known``.
            where: True at the sites to fill; by default, all that are not known.
            proportions: Shares that vary in space: arrays over the grid, as in ``sample``, or a
                function from points of shape (N, ndim) to their shares, of shape (K, N). A
                function needs no grid. Points outside an array take its nearest shares.
            nugget: Noise in the latent fields at the data, as a share of σ². With it, the map need
                not agree with a datum's surroundings, so rough data suit a smooth model. A fit's
                ``nugget`` is a ``Microscale``, which the probabilities include everywhere.
            rows: A number for each point to name it by in messages, such as its line in a file.

        Returns:
            The conditioned model, to draw maps and probabilities from.

        Raises:
            ValueError: If a label is not the model's or has no share at its place, no point is
                near the grid, or the arguments for a map and for points are mixed.
            MemoryError: If the grid cannot fit in memory.

        Warns:
            DataWarning: If points of two classes share a place or a cell.
        """
        # Loaded here, since its parts of SciPy would slow every first sample down.
        from gumfield.posterior.conditioning.conditioned import Conditioned

        return Conditioned(
            self,
            known,
            points=points,
            labels=labels,
            shape=shape,
            origin=origin,
            spacing=spacing,
            nodata=nodata,
            where=where,
            proportions=proportions,
            nugget=nugget,
            rows=rows,
        )

    def transitions(self, offset: ArrayLike) -> np.ndarray:
        """Compute the exact transition probabilities between two sites.

        Args:
            offset: The steps from one site to the other along each axis, of shape (…, ndim).

        Returns:
            Of shape (…, K, K): at [j, k], the probability of class k at ``offset`` from a site
            of class j.

        Raises:
            ValueError: If the offsets are not finite, or have other axes than the covariance.
        """
        pytrees.require_numbers(self, "transitions")
        steps = np.atleast_1d(checks.finite_array("offset", offset))
        zero = np.zeros(steps.shape[-1])
        correlations = np.array([c.at(steps) / c.at(zero) for c in self._covariances])
        moves = self._pair_probabilities(correlations) / np.asarray(self.proportions)[:, None]
        # What stays is what does not move, which is the part that keeps its digits.
        stays = np.eye(self.n_classes, dtype=bool)
        moves = np.where(stays, 0, moves.clip(0, 1))
        return np.where(stays, np.maximum(1 - moves.sum(axis=-1, keepdims=True), 0), moves)

    @property
    @abstractmethod
    def _output(self) -> NearestVertex | Rule:
        """What labels the sites."""

    @property
    @abstractmethod
    def _covariances(self) -> tuple[Covariance, ...]:
        """One checked covariance per field, or a single one if they are all equal."""

    @property
    @abstractmethod
    def _levels(self) -> tuple[float, ...]:
        """The checked levels for the model's own shares."""

    @abstractmethod
    def _level_field(self, proportions: ShareField, shape: tuple[int, ...]) -> np.ndarray:
        """The levels for shares that vary in space: K − 1 rows that broadcast to ``shape``."""

    @abstractmethod
    def _pair_probabilities(self, correlations: np.ndarray) -> np.ndarray:
        """The joint probabilities of two different classes, from correlations per covariance."""

    @abstractmethod
    def _label_exactly(self, z: np.ndarray, levels: np.ndarray, quota: exact.Quota) -> np.ndarray:
        """The labels of centred fields, with the levels shifted so as to meet the quota."""

    @property
    def _prior(self) -> LatentPrior:
        return LatentPrior(self._covariances, self._output, self._levels, self._level_field)

    @cached_property
    def _field(self) -> plans.LatentFields:
        return plans.field(self._covariances, self._levels)

    def _centred(
        self, request: plans.FieldRequest
    ) -> tuple[plans.LatentFields, plans.FieldRequest]:
        """What to ask the samplers for, to get the fields themselves without their levels."""
        count = self._output.n_components
        return self._field._replace(levels=(0.0,) * count), request._replace(output=Stack(count))

    def _exact_labeller(
        self, proportions: ShareField | None, shape: tuple[int, ...], counted: np.ndarray | None
    ) -> plans.Finish:
        """A function from one map's centred fields, and its number, to labels with exact shares."""
        if proportions is None:
            pytrees.require_numbers(self._levels, "exact_proportions")
            proportions = list(np.divide(self.proportions, np.sum(self.proportions)))
            levels = np.reshape(self._levels, (-1, *[1] * len(shape)))
        else:
            levels = self._level_field(proportions, shape)
            pytrees.require_numbers(levels, "exact_proportions")
        shares = requested.per_site(proportions, self.n_classes, shape)
        levels = levels.astype(np.float32, copy=False)

        def label(z: np.ndarray, sample: int) -> np.ndarray:
            sites = None if counted is None else counted[sample % len(counted)]
            quota = exact.Quota.of(shares, shape, sites)
            return quota.verified(self._label_exactly(exact.untied(z), levels, quota))

        return label

    def _checked_latent(self, z: ArrayLike) -> Array:
        latent, count = jnp.asarray(z), self._output.n_components
        if latent.shape[:1] != (count,):
            raise ValueError(
                f"z must have its {count} components on the first axis, but its shape "
                f"is {latent.shape}; for a batch use jax.vmap"
            )
        return latent.astype(jnp.promote_types(latent.dtype, jnp.float32))


def checked_covariance(
    covariance: Covariance | Sequence[Covariance], count: int, unit: str
) -> Covariance | tuple[Covariance, ...]:
    """One covariance for all fields, or a tuple of ``count``."""
    if isinstance(covariance, Covariance):
        return covariance
    if not isinstance(covariance, Sequence) or not all(
        isinstance(entry, Covariance) for entry in covariance
    ):
        raise TypeError(
            "covariance must be a Matern, a SquaredExponential, a sum of them, or a list of "
            f"those, not {covariance!r}"
        )
    if len(covariance) != count:
        raise ValueError(
            f"covariance must be one for all, or {count} (one per {unit}), not {len(covariance)}"
        )
    return tuple(covariance)


def distinct(
    covariance: Covariance | Sequence[Covariance],
    adjusted: Callable[[Covariance], Covariance] = lambda covariance: covariance,
) -> tuple[Covariance, ...]:
    """A model's covariances, checked anew and adjusted: all of them, or one if they are equal."""
    listed = [covariance] if isinstance(covariance, Covariance) else covariance
    result = tuple(adjusted(rechecked(entry)) for entry in listed)
    return result if pytrees.is_traced(result) or len(set(result)) > 1 else result[:1]


def checked_softness(c: float | Array) -> float | Array:
    return c if isinstance(c, jax.core.Tracer) else checks.positive("c", c)
