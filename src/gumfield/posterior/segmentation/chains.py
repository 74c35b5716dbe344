"""The driver of Markov chains, for either prior: warm up, fix the prior, then average."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice, pairwise
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from jax import Array

from gumfield._support import memory
from gumfield._support.progress import counted
from gumfield.dgum import DGUM
from gumfield.potts import Potts
from gumfield.samplers import philox, threads

#: Marks a site whose class is not given.
UNKNOWN = -1
# On a smaller grid, passing the chains to other threads costs more than it saves.
_THREADED_CELLS = 2**12

#: From the probabilities of the classes to a better likelihood, as ``segment_image`` learns it.
Refit = Callable[[np.ndarray], np.ndarray]
Result = TypeVar("Result")


class ChainSettings(NamedTuple):
    """The checked arguments of ``segment`` that say how to sample."""

    n_samples: int = 0
    exact: bool = False
    fast: bool = False
    effort: float = 1.0
    progress: bool = False

    def length(self, at_unit_effort: int) -> int:
        return math.ceil(at_unit_effort * self.effort)


class ChainOutput(NamedTuple):
    #: Each chain's probabilities, summed over each half of its run: (2, chains, K, *grid).
    sums: np.ndarray
    #: Posterior maps. There is at least one, for the diagnostics.
    samples: np.ndarray
    prior: DGUM | Potts
    n_steps: int
    acceptance: float | None
    torus: tuple[int, ...] | None

    @property
    def probabilities(self) -> np.ndarray:
        mean = self.sums.mean(axis=(0, 1))
        return mean / mean.sum(axis=0)


class Chains(ABC):
    """Chains side by side. Each gets a thread, since XLA gives a loop only one core.

    They take a likelihood of shape (K, *grid), whose largest value at each site is at most 1.
    """

    #: The peak memory of a whole segmentation, per class and cell.
    bytes_per_value: ClassVar[int]
    #: The fewest iterations between two maps of one chain, and the most between two reports of
    #: progress.
    iterations_per_map: ClassVar[int]
    iterations_per_stage: ClassVar[int]

    #: The stages of the warm-up, and the iterations in each half of the run that follows.
    n_warm_up: int
    half_length: int
    #: The prior, once the warm-up is over.
    prior: DGUM | Potts
    #: Leapfrog steps or sweeps, summed over the chains.
    n_steps = 0
    acceptance: float | None = None

    def __init__(
        self,
        keys: list[Array],
        shape: tuple[int, ...],
        settings: ChainSettings,
        torus: tuple[int, ...] | None = None,
        remedy: str = "Segment it in tiles.",
    ) -> None:
        """Takes one key per chain, and the likelihood's shape. Refuses what cannot fit."""
        self.keys, self.settings, self.torus = keys, settings, torus
        n_classes, grid = shape[0], shape[1:]
        n_cells = math.prod(torus or grid)
        memory.require(
            self.bytes_per_value * n_classes * n_cells + 2 * settings.n_samples * math.prod(grid),
            n_classes * n_cells,
            f"segmenting {grid} sites into {n_classes} classes"
            + (f", on a torus of {torus}," if torus else ""),
            remedy,
        )
        is_threaded = n_cells >= _THREADED_CELLS and threads.usable(keys[0])
        self._n_threads = threads.cores() if is_threaded else 1
        #: Whether the chains leave no core for XLA's own threads.
        self.one_core = self._n_threads > 1 and threads.is_crowded(len(keys))

    def run(self, refit: Refit | None) -> ChainOutput:
        """The halves of the run are summed apart, so that a drift shows."""
        n_maps = math.ceil(max(self.settings.n_samples, 1) / len(self.keys))
        half = max(self.half_length, self.iterations_per_map * n_maps // 2)
        map_times = {(index + 1) * 2 * half // n_maps for index in range(n_maps)}
        stops = sorted({*map_times, half, *range(0, 2 * half, self.iterations_per_stage)})
        n_stages = self.n_warm_up + len(stops) - 1
        stages = iter(counted(range(n_stages), n_stages, "stage", self.settings.progress))

        self.warm_up(islice(stages, self.n_warm_up), refit)
        sums, samples = [], []
        for _, (start, stop) in zip(stages, pairwise(stops), strict=True):
            self.advance(stop - start)
            if stop % half == 0:
                sums.append(self.take_sums())
            if stop in map_times:
                samples += self.draw_maps()
        return ChainOutput(
            np.array(sums), np.array(samples), self.prior, self.n_steps, self.acceptance, self.torus
        )

    @abstractmethod
    def warm_up(self, stages: Iterator[int], refit: Refit | None) -> None:
        """Go through the stages, and learn what is to be learned. Nothing changes after this."""

    @abstractmethod
    def advance(self, n_iterations: int) -> None:
        """Move every chain, and add its probabilities to its sums."""

    @abstractmethod
    def take_sums(self) -> np.ndarray:
        """The sums, of shape (chains, K, *grid) and up to a factor. They then start anew."""

    @abstractmethod
    def draw_maps(self) -> list[np.ndarray]:
        """One map from each chain's present state."""

    def side_by_side(self, work: Callable[[int], Result]) -> list[Result]:
        """Call ``work`` with the number of each chain."""
        results: dict[int, Result] = {}
        threads.each(lambda i: results.update({i: work(i)}), len(self.keys), self._n_threads)
        return [results[index] for index in range(len(self.keys))]


def philox_keys(rng: np.random.Generator) -> Array:
    """Not the user's own key, whose noise may be that of the very map to be found."""
    return philox.compiled_round_keys(rng.integers(2**32, size=2, dtype=np.uint32))


@cache
def compiled(
    function: Callable[..., Result], one_core: bool, **options: Any
) -> Callable[..., Result]:
    """``jax.jit``, once for each value of ``Chains.one_core``."""
    return threads.jit(function, one_core, **options)
