"""What every fit returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gumfield.covariance import Covariance, Matern
from gumfield.dgum import DGUM
from gumfield.plurigaussian import Plurigaussian


@dataclass(frozen=True, eq=False)
class Fit:
    """A model fitted to data. ``fit.classes[fit.model.sample(...)]`` is a look-alike.

    Attributes:
        model: The model, whose labels run from 0 to K − 1.
        classes: The data's own code or name for each label, in ascending order.
        error: The root mean square of ``observed − expected``.
        distances: Where the data and the model are compared.
        observed: The share of the data's pairs, at each distance, that have one class.
        directions: For an anisotropic model, the unit vector along which each distance lies.
        nugget: The noise at the data, as a share of the latent variance, to pass to ``condition``.
            It is 0 unless ``fit_points`` found one.
        axes: For points, what ``write_model`` takes their columns for: x, y and z in that order,
            or z, y and x if wells run along the first.
    """

    model: DGUM | Plurigaussian
    classes: np.ndarray
    error: float
    distances: np.ndarray
    observed: np.ndarray
    directions: np.ndarray | None = None
    nugget: float = 0.0
    axes: tuple[str, ...] | None = None

    @property
    def expected(self) -> np.ndarray:
        """The similarity under the model and its nugget, to compare with ``observed``."""
        model = _with_noise(self.model, self.nugget) if self.nugget else self.model
        if self.directions is None:
            return np.asarray(model.similarity(self.distances))
        expected = np.empty(len(self.distances))
        for direction in np.unique(self.directions, axis=0):
            along = (self.directions == direction).all(axis=1)
            expected[along] = model.similarity(self.distances[along], direction)
        return expected


# Pickles name the public module, so that this file may move.
Fit.__module__ = "gumfield.fitting"


def compared(
    model: DGUM | Plurigaussian,
    classes: np.ndarray,
    distances: np.ndarray,
    observed: np.ndarray,
    directions: np.ndarray | None = None,
    *,
    nugget: float = 0.0,
) -> Fit:
    """The ``Fit`` of a model, with its error against an observed similarity curve."""
    fit = Fit(model, classes, math.nan, distances, observed, directions, nugget)
    return replace(fit, error=math.sqrt(np.mean((fit.expected - observed) ** 2)))


def _with_noise(model: DGUM | Plurigaussian, nugget: float) -> DGUM | Plurigaussian:
    """The model of what is observed. Its noise is a term far shorter than any distance."""

    def noisy(covariance: Covariance) -> Covariance:
        return covariance + Matern(1e12, 0.5, covariance.sigma * math.sqrt(nugget))

    if isinstance(model.covariance, Covariance):
        covariance: Covariance | list[Covariance] = noisy(model.covariance)
    else:
        covariance = [*map(noisy, model.covariance)]
    if isinstance(model, DGUM):
        return DGUM(model.n_classes, covariance, proportions=model.proportions)
    return Plurigaussian(model.rule, covariance, model.proportions)
