"""What a segmentation returns."""

from dataclasses import dataclass, field

import numpy as np

from gumfield.dgum import DGUM
from gumfield.potts import Potts


@dataclass(frozen=True)
class Diagnostics:
    """How far a segmentation can be trusted."""

    #: What is wrong, each with its remedy. These are also raised as warnings.
    warnings: tuple[str, ...]
    #: The standard error of a probability, as a root mean square over classes and sites with data.
    monte_carlo_error: float
    #: The correlation of the data's errors between neighbours. The model takes it to be 0.
    residual_correlation: float
    #: The share of ``true_labels`` that were missed while they were hidden.
    held_out_error: float | None
    #: The share of trajectories that passed the Metropolis test, with ``exact=True``.
    acceptance: float | None
    #: Leapfrog steps or sweeps, summed over all chains.
    n_steps: int
    #: The padded grid of a GUM's FFTs.
    torus: tuple[int, ...] | None

    @property
    def trusted(self) -> bool:
        return not self.warnings


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The result of ``segment`` or ``segment_image``, in NumPy arrays."""

    #: Each site's most probable class, as uint8.
    labels: np.ndarray = field(repr=False)
    #: Of shape (K, *grid).
    probabilities: np.ndarray = field(repr=False)
    #: The expected share of wrong labels among the sites that have data.
    expected_error: float
    prior: DGUM | Potts
    #: The factor on the log-likelihood, which ``true_labels`` choose. Otherwise it is 1.
    weight: float
    diagnostics: Diagnostics
    #: Maps from the posterior, of shape (n_samples, *grid).
    samples: np.ndarray | None = field(default=None, repr=False)
    #: From ``segment_image``: (K, bands) and (K, bands, bands).
    means: np.ndarray | None = field(default=None, repr=False)
    covariances: np.ndarray | None = field(default=None, repr=False)

    @property
    def spreads(self) -> np.ndarray | None:
        """Each class's standard deviation in each band."""
        if self.covariances is None:
            return None
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))
