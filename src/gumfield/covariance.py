"""Covariances: the Matérn one, its smooth limit, and sums of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gumfield import matern
from gumfield._support import checks, pytrees
from gumfield.matern import PerAxis, Term
from gumfield.messages import keyword

# Past this factor either way, float32 fields and frequencies overflow or vanish.
_LARGEST_SCALE = 1e12


class Covariance:
    """A stationary covariance: a ``Matern``, a ``SquaredExponential``, or their sum by ``+``.

    Attributes:
        sigma: The standard deviation.
        terms: The covariances that it adds up, or only itself.

    Example:
        >>> beds = gf.Matern((0.5, 0.05), nu=0.5)
        >>> beds.at([[0, 0], [2, 0], [0, 2]]).round(2).tolist()
        [1.0, 0.37, 0.9]
    """

    if TYPE_CHECKING:

        @property
        def sigma(self) -> float: ...
        @property
        def terms(self) -> tuple[Matern | SquaredExponential, ...]: ...
        @property
        def materns(self) -> tuple[Term, ...]: ...

    def __call__(self, distance: ArrayLike, direction: Sequence[float] | None = None) -> np.ndarray:
        """Evaluate the covariance at distances.

        Args:
            distance: Distances in sites, of any shape.
            direction: A vector along which they lie, such as (0, 1). A stretched field needs one.

        Returns:
            The covariances, in the shape of ``distance``.

        Raises:
            ValueError: If a distance is negative, or a direction is missing or has other axes.
        """
        distances = checks.finite_array("distance", distance)
        if (distances < 0).any():
            raise ValueError(f"distance must be 0 or more, not {distances.min():g}")
        if direction is not None:
            vector = np.atleast_1d(checks.finite_array("direction", direction))
            if vector.ndim != 1 or not vector.any():
                raise ValueError(f"direction must be one non-zero vector, not {direction!r}")
            unit = vector / np.linalg.norm(vector)
            return self._value(lambda term: _scaled_lengths(term, unit) * distances)

        def scaled(term: Term) -> Any:
            first, *others = pytrees.entries(term.kappa)
            if others and (pytrees.is_traced(term.kappa) or set(others) != {first}):
                raise ValueError(
                    f"{self} depends on the direction: pass one, such as "
                    f"{keyword('direction', (0, 1))}"
                )
            return first * distances

        return self._value(scaled)

    def at(self, offsets: ArrayLike) -> np.ndarray:
        """Evaluate the covariance between sites that lie ``offsets`` apart.

        Args:
            offsets: Steps along the array axes, of shape (…, ndim).

        Returns:
            The covariances, of shape (…).

        Raises:
            ValueError: If the offsets are not finite, or have other axes than the covariance.
        """
        steps = np.atleast_1d(checks.finite_array("offset", offsets))
        if not 1 <= steps.shape[-1] <= 3:
            raise ValueError(f"an offset has 1 to 3 steps, on the last axis, not {steps.shape}")
        return self._value(lambda term: _scaled_lengths(term, steps))

    def __add__(self, other: Covariance) -> Sum:
        return Sum((self, other)) if isinstance(other, Covariance) else NotImplemented

    def __radd__(self, zero: int) -> Covariance:
        """For the built-in ``sum``."""
        return self if isinstance(zero, int) and zero == 0 else NotImplemented

    def _value(self, scaled_distance: Callable[[Term], Any]) -> np.ndarray:
        total: Any = 0
        for term in rechecked(self).materns:
            x = scaled_distance(term)
            if pytrees.is_traced(term):
                total += term.sigma**2 * matern.traced_correlation(jnp.asarray(x), term.nu, jnp)
            else:
                total += term.sigma**2 * matern.correlation(x, term.nu)[()]
        return total


@pytrees.model()
@dataclass(frozen=True, init=False)
class Matern(Covariance):
    """The Matérn covariance, in the paper's convention.

    ``C(d) = σ² · 2^(1−ν) / Γ(ν) · (κd)^ν · K_ν(κd)``, with the distance ``d`` in sites.

    Args:
        kappa: The inverse correlation length, or one per array axis for a stretched field.
        nu: The smoothness. 0.5 gives the exponential covariance.
        sigma: The standard deviation.
        angle: In 2D, turns the axes of ``kappa`` by this many radians, from array axis 0 towards
            axis 1. That is anticlockwise in a picture with row 0 at the top. In 3D, three turns in
            order, between the fixed array axes: from 0 towards 1, 2 towards 0, and 1 towards 2.

    Raises:
        ValueError: If κ, ν or σ is not positive, or the angles do not suit the number of axes.

    Example:
        >>> gf.Matern(kappa=0.1, nu=1)([0, 10, 28]).round(2).tolist()
        [1.0, 0.6, 0.14]
    """

    kappa: PerAxis
    nu: float
    sigma: float
    angle: PerAxis

    def __init__(
        self,
        kappa: float | Sequence[float] = 0.1,
        nu: float = 1.0,
        sigma: float = 1.0,
        angle: float | Sequence[float] = 0.0,
    ) -> None:
        _set_checked(self, "kappa", kappa, sigma, angle)
        object.__setattr__(self, "nu", pytrees.parameter("nu", nu, checks.positive))

    @property
    def terms(self) -> tuple[Matern]:
        return (self,)

    @property
    def materns(self) -> tuple[Term]:
        return (Term(self.kappa, self.nu, self.sigma, self.angle),)


@pytrees.model()
@dataclass(frozen=True, init=False)
class SquaredExponential(Covariance):
    """``C(d) = σ² · exp(−d² / 2ℓ²)``, the limit of the Matérn covariance as ν grows.

    Args:
        length: ℓ in sites, or one per array axis for a stretched field.
        sigma: The standard deviation.
        angle: As for ``Matern``.

    Raises:
        ValueError: If ℓ or σ is not positive, or the angles do not suit the number of axes.

    Example:
        >>> gf.SquaredExponential(length=8)([0, 8, 16]).round(2).tolist()
        [1.0, 0.61, 0.14]
    """

    length: PerAxis
    sigma: float
    angle: PerAxis

    def __init__(
        self,
        length: float | Sequence[float] = 8.0,
        sigma: float = 1.0,
        angle: float | Sequence[float] = 0.0,
    ) -> None:
        _set_checked(self, "length", length, sigma, angle)

    @property
    def terms(self) -> tuple[SquaredExponential]:
        return (self,)

    @property
    def materns(self) -> tuple[Term]:
        kappas = tuple(math.sqrt(2 * matern.SMOOTH) / side for side in pytrees.entries(self.length))
        kappa = kappas if isinstance(self.length, tuple) else kappas[0]
        return (Term(kappa, matern.SMOOTH, self.sigma, self.angle),)


@pytrees.model()
@dataclass(frozen=True, init=False)
class Sum(Covariance):
    """The covariance of a sum of independent fields, which ``+`` makes.

    Args:
        terms: The covariances to add. Sums among them are taken apart.

    Raises:
        ValueError: If the terms are stretched along different numbers of axes.

    Example:
        >>> regions_and_patches = gf.SquaredExponential(50, sigma=4) + gf.Matern(0.5, sigma=3)
        >>> len(regions_and_patches.terms), regions_and_patches.sigma
        (2, 5.0)
    """

    terms: tuple[Matern | SquaredExponential, ...]

    def __init__(self, terms: Sequence[Covariance]) -> None:
        if not terms or not all(isinstance(term, Covariance) for term in terms):
            raise TypeError(f"terms must be one or more covariances, not {terms!r}")
        object.__setattr__(self, "terms", tuple(replace(t) for part in terms for t in part.terms))
        if len({len(t.kappa) for t in self.materns if isinstance(t.kappa, tuple)}) > 1:
            raise ValueError(f"the terms differ in their number of axes: {self}")

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    @property
    def sigma(self) -> float:
        """The root of the summed variances."""
        return matern.total_sigma(self)

    @property
    def kappa(self) -> PerAxis:
        """That of the term with the most variance, which alone does not describe the sum."""
        return self._main_term.kappa

    @property
    def nu(self) -> float:
        """That of the term with the most variance."""
        return self._main_term.nu

    @property
    def angle(self) -> PerAxis:
        """That of the term with the most variance."""
        return self._main_term.angle

    @property
    def _main_term(self) -> Matern:
        materns = [term for term in self.terms if isinstance(term, Matern)]
        if len(materns) < len(self.terms):
            raise AttributeError("only a sum of Matern terms has a kappa, a nu and an angle")
        return max(materns, key=lambda term: term.sigma)

    @property
    def materns(self) -> tuple[Term, ...]:
        return tuple(term.materns[0] for term in self.terms)


class Microscale(float):
    """A nugget that belongs to the ground: variation too fine for the covariance to follow.

    It is a number, to pass as the ``nugget`` of ``condition``, and a fit's ``nugget`` is one. A
    plain number there stands for errors in the data, which the probabilities leave out. This
    variation is at every place, so the probabilities include it: they are those of a new datum,
    and far from the data they are the model's shares. Maps leave both kinds out, or they would
    look like salt and pepper.

    Args:
        share: Its variance, as a multiple of the covariance's σ².
        along: The axis along which wells run, if the variation belongs to a well as a whole. Data
            whose other coordinates are equal then share it, with the model's own correlation, so
            that many samples of one well do not average it out. By default each datum has its own.

    Attributes:
        along: That axis, or ``None``.

    Raises:
        ValueError: If the share is negative, or the axis is not 0, 1 or 2.

    Example:
        >>> model, pit = gf.DGUM(2, gf.Matern(0.1)), {"points": [[0, 0]], "labels": [1]}
        >>> given = model.condition(**pit, nugget=gf.Microscale(1.0))
        >>> round(float(given.probabilities(0, at=[[0, 0.01]], n_draws=2048)[1, 0]), 1)
        0.7
    """

    along: int | None

    def __new__(cls, share: float, along: int | None = None) -> Microscale:
        if checks.number("share", share) < 0:
            raise ValueError(f"a nugget must be 0 or more, not {share!r}")
        self = super().__new__(cls, share)
        self.along = None if along is None else checks.whole_number("along", along, 0, 2)
        return self

    def __repr__(self) -> str:
        axis = "" if self.along is None else f", along={self.along}"
        return f"Microscale({float(self)!r}{axis})"

    def __str__(self) -> str:
        return str(float(self))


def transformed(covariance: Covariance, matrix: np.ndarray) -> Covariance:
    """The covariance whose value at an offset h is this one's at ``matrix @ h``."""
    terms: list[Covariance] = []
    for term in covariance.terms:
        rates = np.array(term.kappa) if isinstance(term, Matern) else 1 / np.array(term.length)
        if rates.size not in (1, len(matrix)):
            raise ValueError(f"the model has {rates.size} axes, but the grid has {len(matrix)}")
        axes = matern.rotation(term.angle) if np.any(term.angle) else np.eye(len(matrix))
        _, rates, rows = np.linalg.svd(rates.reshape(-1, 1) * axes.T @ matrix)
        order, angle = matern.principal_axes(rows.T)
        rates = rates[order]
        if np.allclose(rates, rates[0], rtol=1e-9, atol=0):
            rates, angle = rates[0], 0.0
        if isinstance(term, Matern):
            terms.append(replace(term, kappa=rates.tolist(), angle=angle))
        else:
            terms.append(replace(term, length=(1 / rates).tolist(), angle=angle))
    return sum(terms[1:], terms[0])


def rechecked(covariance: Covariance) -> Covariance:
    """A checked copy, because JAX rebuilds a covariance from any leaves."""
    return replace(covariance)  # type: ignore[type-var]  # Each subclass is a dataclass.


def _set_checked(
    covariance: Covariance,
    name: str,
    scale: float | Sequence[float],
    sigma: float,
    angle: float | Sequence[float],
) -> None:
    """Set the fields that both kinds of term have. The scale, κ or ℓ, goes under ``name``."""
    scales = tuple(pytrees.parameter(name, entry, _scale) for entry in pytrees.entries(scale))
    per_axis = isinstance(scale, list | tuple) or np.ndim(scale) > 0
    if not 1 <= len(scales) <= 3:
        raise ValueError(f"{name} must be a number, or one for each of 1 to 3 axes: {scale}")
    object.__setattr__(covariance, name, scales if per_axis else scales[0])
    object.__setattr__(covariance, "sigma", pytrees.parameter("sigma", sigma, _scale))
    angles = tuple(pytrees.parameter("angle", turn) for turn in pytrees.entries(angle))
    if len(angles) not in (1, 3):
        raise ValueError(f"angle must be one number in 2D, or three in 3D, not {angle!r}")
    checked_angle = angles if len(angles) == 3 else angles[0]
    object.__setattr__(covariance, "angle", checked_angle)
    if per_axis:
        matern.check_angle(checked_angle, len(scales))


def _scale(name: str, value: object) -> float:
    scale = checks.positive(name, value)
    if not 1 / _LARGEST_SCALE <= scale <= _LARGEST_SCALE:
        raise ValueError(f"{name} must lie in {1 / _LARGEST_SCALE} to {_LARGEST_SCALE:g}: {value}")
    return scale


def _scaled_lengths(term: Term, offsets: np.ndarray) -> Any:
    """Offsets of shape (…, ndim), in correlation lengths."""
    scales = matern.metric(term, offsets.shape[-1])
    scales = scales.reshape(*[1] * (offsets.ndim - 1), *scales.shape)
    squares = ((scales * offsets[..., None, :]).sum(axis=-1) ** 2).sum(axis=-1)
    # At offset 0 the root has no derivative, but the length has.
    is_zero = ~offsets.any(axis=-1)
    return (squares + is_zero) ** 0.5 * ~is_zero
