"""What every fit returns."""

import math
from dataclasses import dataclass, replace

import numpy as np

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
    """

    model: DGUM | Plurigaussian
    classes: np.ndarray
    error: float
    distances: np.ndarray
    observed: np.ndarray
    directions: np.ndarray | None = None

    @property
    def expected(self) -> np.ndarray:
        """The model's similarity, to compare with ``observed``."""
        if self.directions is None:
            return np.asarray(self.model.similarity(self.distances))
        expected = np.empty(len(self.distances))
        for direction in np.unique(self.directions, axis=0):
            along = (self.directions == direction).all(axis=1)
            expected[along] = self.model.similarity(self.distances[along], direction)
        return expected


# Pickles name the public module, so that this file may move.
Fit.__module__ = "gumfield.fitting"


def compared(
    model: DGUM | Plurigaussian,
    classes: np.ndarray,
    distances: np.ndarray,
    observed: np.ndarray,
    directions: np.ndarray | None = None,
) -> Fit:
    """The ``Fit`` of a model, with its error against an observed similarity curve."""
    fit = Fit(model, classes, math.nan, distances, observed, directions)
    return replace(fit, error=math.sqrt(np.mean((fit.expected - observed) ** 2)))
