"""A Markov chain on one box of sites, under either prior: warm up, fix the prior, then average."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gumfield.dgum import DGUM
from gumfield.potts import Potts

#: Marks a site whose class is not given.
UNKNOWN = -1
#: The largest ``effort``. Even a small image then takes about an hour.
MOST_EFFORT = 10_000

#: From the probabilities of the classes to a better likelihood.
Refit = Callable[[np.ndarray], np.ndarray]
#: Hears of each share of a chain's work that is done. It raises an error to stop the chain.
Report = Callable[[float], None]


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
    #: The probabilities in each half of the run, so that a drift shows: (2, K, *box).
    halves: np.ndarray
    maps: list[np.ndarray]
    #: What the chain ran under, in the form that another chain of its kind takes.
    prior: Any
    n_steps: int
    acceptance: float | None


class Chain(ABC):
    """It shares nothing with other chains, so they differ in all that a seed decides.

    It takes a likelihood of shape (K, *box), whose largest value at each site is 1.
    """

    #: The peak memory, per class and cell of the torus.
    bytes_per_value: ClassVar[int]
    #: The fewest iterations between two maps, and the most between two reports.
    iterations_per_map: ClassVar[int]
    iterations_per_stage: ClassVar[int]

    #: The most stages in the warm-up, and the iterations in each half of the run that follows.
    n_warm_up: int
    half_length: int
    #: Leapfrog steps or sweeps so far.
    n_steps = 0
    acceptance: float | None = None

    def __init__(
        self,
        rng: np.random.Generator,
        likelihood: np.ndarray,
        prior: Any,
        settings: ChainSettings,
        n_threads: int = 1,
    ) -> None:
        self.rng, self.likelihood, self.prior = rng, likelihood, prior
        self.settings, self.n_threads = settings, n_threads

    def learn(self, refit: Refit | None, report: Report) -> ChainOutput:
        """Only warm up, for the prior's sake."""
        for _ in self.warm_up(refit):
            report(1 / self.n_warm_up)
        return ChainOutput(np.empty(0), [], self.prior, self.n_steps, None)

    def run(self, refit: Refit | None, report: Report, n_maps: int) -> ChainOutput:
        half = max(self.half_length, self.iterations_per_map * n_maps // 2)
        map_times = {(index + 1) * 2 * half // n_maps for index in range(n_maps)}
        stops = sorted({*map_times, half, *range(0, 2 * half, self.iterations_per_stage), 2 * half})
        share = 1 / (self.n_warm_up + len(stops) - 1)
        for _ in self.warm_up(refit):
            report(share)
        halves, maps = np.empty((2, *self.likelihood.shape), np.float32), []
        for start, stop in pairwise(stops):
            self.advance(stop - start)
            if stop % half == 0:
                sums = self.take_sums()
                np.divide(sums, sums.sum(axis=0), out=halves[stop // half - 1])
            if stop in map_times:
                maps.append(self.draw_map())
            report(share)
        return ChainOutput(halves, maps, self.prior, self.n_steps, self.acceptance)

    def new_key(self) -> np.ndarray:
        """Not the user's own key, whose noise may be that of the very map to be found."""
        return self.rng.integers(2**32, size=2, dtype=np.uint32)

    @staticmethod
    @abstractmethod
    def torus_of(prior: Any, grid: tuple[int, ...]) -> tuple[int, ...] | None:
        """The padded grid of the FFTs, if there are any."""

    @staticmethod
    @abstractmethod
    def pooled(priors: Sequence[Any]) -> DGUM | Potts:
        """One model for the priors under which several chains ran."""

    @abstractmethod
    def warm_up(self, refit: Refit | None) -> Iterator[None]:
        """Yield after each stage. At the end ``prior`` is learned, and nothing changes any more."""

    @abstractmethod
    def advance(self, n_iterations: int) -> None:
        """Move, and add the probabilities of the classes to the sums."""

    @abstractmethod
    def take_sums(self) -> np.ndarray:
        """The sums, of shape (K, *box). They then start anew."""

    @abstractmethod
    def draw_map(self) -> np.ndarray:
        """A map from the present state."""
