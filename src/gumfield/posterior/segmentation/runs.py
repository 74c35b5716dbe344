"""What the samplers of both priors take and give."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from gumfield.dgum import DGUM
from gumfield.potts import Potts
from gumfield.samplers import philox, threads

_THREADED_CELLS = 2**12

#: From the probabilities of the classes to a better likelihood, as ``segment_image`` learns it.
Refit = Callable[[np.ndarray], np.ndarray]


class Settings(NamedTuple):
    n_samples: int = 0
    exact: bool = False
    fast: bool = False
    effort: float = 1.0
    progress: bool = False

    def length(self, usual: int) -> int:
        """The iterations of one stage."""
        return math.ceil(usual * self.effort)


class Run(NamedTuple):
    #: Each chain's probabilities, summed over each half of its run: (2, chains, K, *grid).
    parts: np.ndarray
    #: Posterior maps. There is at least one, for the diagnostics.
    samples: np.ndarray
    prior: DGUM | Potts
    n_steps: int
    acceptance: float | None = None
    torus: tuple[int, ...] | None = None

    @property
    def probabilities(self) -> np.ndarray:
        mean = self.parts.mean(axis=(0, 1))
        return mean / mean.sum(axis=0)


def sample_times(n_samples: int, n_chains: int, n_iterations: int) -> set[int]:
    """Evenly spaced iterations, the last included, at which every chain gives a map."""
    count = -(-max(n_samples, 1) // n_chains)
    return {(index + 1) * n_iterations // count - 1 for index in range(count)}


def philox_keys(rng: np.random.Generator) -> Array:
    """Not the user's own key, whose noise may be that of the very map to be found."""
    return philox.compiled_round_keys(rng.integers(2**32, size=2, dtype=np.uint32))


def n_threads(keys: Array, cells: int) -> int:
    """For the chains. On a small grid, passing them to other threads costs more than it saves."""
    return threads.cores() if cells >= _THREADED_CELLS and threads.usable(keys) else 1
