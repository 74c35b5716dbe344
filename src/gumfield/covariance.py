"""The Matérn covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import checks, pytrees
from gumfield.samplers.gaussian import mixture
from gumfield.samplers.gaussian.matern import correlation, metric

# Past this factor either way, float32 fields and frequencies overflow or vanish.
_LARGEST_SCALE = 1e12


@pytrees.model()
@dataclass(frozen=True, init=False)
class Matern:
    """The Matérn covariance, in the paper's convention.

    ``C(d) = σ² · 2^(1−ν) / Γ(ν) · (κd)^ν · K_ν(κd)``, with the distance ``d`` in sites.

    Args:
        kappa: The inverse correlation length, or one per array axis for a stretched field.
        nu: The smoothness. 0.5 gives the exponential covariance.
        sigma: The standard deviation.
        angle: In 2D, turns the axes of ``kappa`` by this many radians, from array axis 0 towards
            axis 1. That is anticlockwise in a picture with row 0 at the top.
    """

    kappa: float | tuple[float, ...]
    nu: float
    sigma: float
    angle: float

    def __init__(
        self,
        kappa: float | Sequence[float] = 0.1,
        nu: float = 1.0,
        sigma: float = 1.0,
        angle: float = 0.0,
    ) -> None:
        scales = tuple(pytrees.parameter("kappa", k, _scale) for k in pytrees.entries(kappa))
        per_axis = isinstance(kappa, list | tuple) or np.ndim(kappa) > 0
        if not 1 <= len(scales) <= 3:
            raise ValueError(f"kappa must be a number, or one for each of 1 to 3 axes: {kappa}")
        object.__setattr__(self, "kappa", scales if per_axis else scales[0])
        object.__setattr__(self, "nu", pytrees.parameter("nu", nu, checks.positive))
        object.__setattr__(self, "sigma", pytrees.parameter("sigma", sigma, _scale))
        object.__setattr__(self, "angle", pytrees.parameter("angle", angle))
        if per_axis and len(scales) != 2 and not pytrees.is_traced(angle) and self.angle:
            raise ValueError(f"angle works in 2D only, but kappa is {scales}")

    def __call__(self, distance: ArrayLike, direction: Sequence[float] | None = None) -> np.ndarray:
        """The covariance at these distances. A stretched field needs a direction, as (0, 1)."""
        distances = checks.finite_array("distance", distance)
        if (distances < 0).any():
            raise ValueError(f"distance must be 0 or more, not {distances.min():g}")
        own = replace(self)
        traced = pytrees.is_traced(own)
        xp: Any = jnp if traced else np
        kappas = pytrees.entries(own.kappa)
        if direction is not None:
            vector = np.atleast_1d(checks.finite_array("direction", direction))
            if vector.ndim != 1 or not vector.any():
                raise ValueError(f"direction must be one non-zero vector, not {direction!r}")
            rate = xp.linalg.norm((metric(own, len(vector)) * vector[None]).sum(axis=1))
            rate = rate / np.linalg.norm(vector)
        elif len(kappas) == 1 or (not pytrees.is_traced(kappas) and len(set(kappas)) == 1):
            rate = kappas[0]
        else:
            raise ValueError(
                f"with kappa={self.kappa} the covariance depends on the direction: "
                "pass one, such as direction=(0, 1)"
            )
        if traced:
            return own.sigma**2 * mixture.correlation(rate * jnp.asarray(distances), own.nu, jnp)
        return (own.sigma**2 * correlation(rate * distances, own.nu))[()]


def _scale(name: str, value: object) -> float:
    scale = checks.positive(name, value)
    if not 1 / _LARGEST_SCALE <= scale <= _LARGEST_SCALE:
        raise ValueError(f"{name} must lie in {1 / _LARGEST_SCALE} to {_LARGEST_SCALE:g}: {value}")
    return scale
