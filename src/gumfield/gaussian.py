"""The Gaussian field."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from jax import Array

from gumfield._support import pytrees
from gumfield._support.keys import Key
from gumfield.covariance import Covariance, rechecked
from gumfield.samplers.gaussian import plans
from gumfield.samplers.gaussian.components import Stack


@pytrees.model()
@dataclass(frozen=True)
class GaussianField:
    """A stationary Gaussian field with a mean of 0: the smooth noise behind the class maps.

    Args:
        covariance: A ``Matern``, a ``SquaredExponential`` or a sum of them.

    Raises:
        TypeError: If ``covariance`` is none of those.

    Example:
        >>> z = gf.GaussianField(gf.Matern(kappa=0.5, sigma=2.0)).sample(0, (128, 128))
        >>> z.shape, round(float(z.std()))
        ((128, 128), 2)
    """

    covariance: Covariance

    def __post_init__(self) -> None:
        if not isinstance(self.covariance, Covariance):
            raise TypeError(
                "covariance must be a Matern, a SquaredExponential or a sum of them, "
                f"not {self.covariance!r}"
            )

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
    ) -> Array:
        """Draw the field on a grid. The arguments and errors are those of ``DGUM.sample``.

        Returns:
            float32 values of the given shape, after an axis of ``n_samples`` if that is given.
        """
        output = Stack(1, drop_axis=True)
        request = plans.request(shape, method, periodic, padding, n_bands, n_samples, output)
        return plans.sample(key, self._field, request)

    @cached_property
    def _field(self) -> plans.LatentFields:
        return plans.field([rechecked(self.covariance)], (0.0,))
