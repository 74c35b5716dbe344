"""The Matérn covariance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import checks
from gumfield.samplers.gaussian.matern import correlation, metric

# Past this factor either way, float32 fields and frequencies overflow or vanish.
_LARGEST_SCALE = 1e12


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
        checked: float | tuple[float, ...]
        if np.ndim(kappa) == 0:
            checked = _scale("kappa", kappa)
        else:
            checked = tuple(_scale("kappa", k) for k in np.asarray(kappa).tolist())
            if not 1 <= len(checked) <= 3:
                raise ValueError(f"kappa must be a number, or one for each of 1 to 3 axes: {kappa}")
        object.__setattr__(self, "kappa", checked)
        object.__setattr__(self, "nu", checks.positive("nu", nu))
        object.__setattr__(self, "sigma", _scale("sigma", sigma))
        object.__setattr__(self, "angle", checks.number("angle", angle))
        if self.angle and np.ndim(checked) and np.size(checked) != 2:
            raise ValueError(f"angle works in 2D only, but kappa is {checked}")

    def __call__(self, distance: ArrayLike, direction: Sequence[float] | None = None) -> np.ndarray:
        """The covariance at these distances. A stretched field needs a direction, as (0, 1)."""
        distances = checks.finite_array("distance", distance)
        if (distances < 0).any():
            raise ValueError(f"distance must be 0 or more, not {distances.min():g}")
        if direction is not None:
            vector = np.atleast_1d(checks.finite_array("direction", direction))
            if vector.ndim != 1 or not vector.any():
                raise ValueError(f"direction must be one non-zero vector, not {direction!r}")
            rate = np.linalg.norm(metric(self, len(vector)) @ vector) / np.linalg.norm(vector)
        elif np.ptp(self.kappa) == 0:
            rate = np.max(self.kappa)
        else:
            raise ValueError(
                f"with kappa={self.kappa} the covariance depends on the direction: "
                "pass one, such as direction=(0, 1)"
            )
        return (self.sigma**2 * correlation(rate * distances, self.nu))[()]


def _scale(name: str, value: object) -> float:
    scale = checks.positive(name, value)
    if not 1 / _LARGEST_SCALE <= scale <= _LARGEST_SCALE:
        raise ValueError(f"{name} must lie in {1 / _LARGEST_SCALE} to {_LARGEST_SCALE:g}: {value}")
    return scale
