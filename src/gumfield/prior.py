"""What a DGUM or a plurigaussian shows of itself to conditioning and segmentation."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gumfield.covariance import Covariance
from gumfield.rule import Rule
from gumfield.shares.requested import ShareField
from gumfield.simplex import NearestVertex


class LatentPrior(NamedTuple):
    """Independent, centred Gaussian fields, and the way in which they label a site."""

    #: One checked covariance per field, or a single one if they are all equal.
    covariances: tuple[Covariance, ...]
    labeller: NearestVertex | Rule
    #: The K − 1 numbers that set the class shares: a DGUM's mean, or a rule's thresholds.
    levels: tuple[float, ...]
    #: Takes other shares and a grid's shape to their levels: K − 1 rows that broadcast to it.
    level_field: Callable[[ShareField, tuple[int, ...]], np.ndarray]


class HasLatentPrior(Protocol):
    """A model. It keeps its prior under a private name, since that is not for users."""

    @property
    def n_classes(self) -> int: ...
    @property
    def _prior(self) -> LatentPrior: ...


def latent_prior(model: HasLatentPrior) -> LatentPrior:
    return model._prior
