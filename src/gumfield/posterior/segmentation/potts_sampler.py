"""The posterior under a Potts prior, by chromatic Gibbs sampling.

β is learned as the value under which each site's data are best predicted from all other sites'.
Unlike the pseudo-likelihood of sampled labels, that does not ask the truth to be a Potts field.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from gumfield.posterior.segmentation.chains import Chain, ChainSettings, Refit
from gumfield.potts import Potts
from gumfield.samplers.potts import external
from gumfield.samplers.potts.sublattices import OUTSIDE


class _GibbsSchedule(NamedTuple):
    #: The maps that a chain sweeps side by side, which makes it stick less to one of them.
    n_maps: int
    #: Sweeps per stage of the warm-up, per half of the run, and per β that is scored.
    stage: int
    half: int
    trial: int


# The constants here were set by judgement; docs/beyond.md measures the errors that they leave.
_USUAL = _GibbsSchedule(n_maps=2, stage=8, half=50, trial=30)
_FAST = _GibbsSchedule(n_maps=1, stage=3, half=20, trial=10)
# The stages of the warm-up, and those over which β rises to its value.
_STAGES, _RISING_STAGES = 12, 9
# All values of β are for 8 neighbours. Those that are scored run from 0.1 to 1.9, which spans
# both sides of the phase transition, in steps short enough for a parabola.
_LADDER = 0.2 * 1.25 ** np.arange(-3, 11)
# Up to this β a chain forgets its start in a few sweeps.
_MOBILE_BETA = 0.3
# An image's classes are learned under this β, before its own is known.
_TYPICAL_BETA = 0.7
# The score of a β is the log of a mean, which fewer maps than this would bias.
_SCORED_MAPS = 2


class PottsChain(Chain):
    """Its maps start from each site's likeliest class. An iteration is a sweep of each."""

    bytes_per_value, iterations_per_map, iterations_per_stage = 48, 10, 25
    #: These two and the likelihood's copy are laid out by colour.
    maps: list[np.ndarray]
    sums: np.ndarray

    def __init__(
        self,
        rng: np.random.Generator,
        likelihood: np.ndarray,
        prior: Potts | Literal["potts"],
        settings: ChainSettings,
        n_threads: int = 1,
    ) -> None:
        super().__init__(rng, likelihood, prior, settings, n_threads)
        self.schedule = _FAST if settings.fast else _USUAL
        self.n_warm_up = _STAGES + (0 if isinstance(prior, Potts) else len(_LADDER))
        self.half_length = settings.length(self.schedule.half)
        self.neighbors = prior.neighbors if isinstance(prior, Potts) else 8

    @staticmethod
    def torus_of(prior: object, grid: tuple[int, ...]) -> None:
        return None

    @staticmethod
    def pooled(priors: Sequence[Potts]) -> Potts:
        if all(prior is priors[0] for prior in priors):
            return priors[0]
        return Potts(priors[0].n_classes, math.prod(p.beta for p in priors) ** (1 / len(priors)))

    def warm_up(self, refit: Refit | None) -> Iterator[None]:
        if not isinstance(self.prior, Potts):
            self._start(_SCORED_MAPS)
            if refit:
                for _ in self._raise_beta(_TYPICAL_BETA, refit):
                    pass
            yield from self._learn_beta()
        self._start(self.schedule.n_maps)
        yield from self._raise_beta(self.prior.beta, refit)

    def advance(self, n_iterations: int) -> None:
        self._sweep(self.prior.beta, n_iterations)

    def take_sums(self) -> np.ndarray:
        sums, self.sums = self.sums, np.zeros_like(self.sums)
        return external.by_site(sums, self.likelihood.shape[1:])

    def draw_map(self) -> np.ndarray:
        self.maps = [*self.maps[1:], self.maps[0]]
        return external.by_site(self.maps[0], self.likelihood.shape[1:])

    def _start(self, n_maps: int) -> None:
        # The jitter breaks ties at random, as among the classes of a site with no data.
        jitters = (self.rng.random(self.likelihood.shape, np.float32) for _ in range(n_maps))
        starts = ((self.likelihood * (1 + 1e-3 * jitter)).argmax(axis=0) for jitter in jitters)
        self.maps = [external.by_colour(start.astype(np.uint8), OUTSIDE) for start in starts]
        self._set_likelihood(self.likelihood)
        self.sums = np.zeros_like(self.by_colour)

    def _raise_beta(self, beta: float, refit: Refit | None) -> Iterator[None]:
        """By stages, since a map that starts cold keeps the noise's islands."""
        first_beta = min(beta, _MOBILE_BETA * 8 / self.neighbors)
        for stage in range(_STAGES):
            risen = min(stage / _RISING_STAGES, 1)
            n_sweeps = self.settings.length(self.schedule.stage)
            self._sweep(first_beta ** (1 - risen) * beta**risen, n_sweeps)
            if refit:
                sums = self.take_sums()
                self._set_likelihood(refit(sums / sums.sum(axis=0)))
            yield
        self.sums[:] = 0

    def _learn_beta(self) -> Iterator[None]:
        """Climb the ladder until the score has fallen twice, and take the top of a parabola.

        The score is the mean over the sites of log p(a site's data | all other data).
        """
        scores: list[float] = []
        n_sweeps = self.settings.length(self.schedule.trial)
        for beta in _LADDER:
            self._sweep(beta, n_sweeps // 2)
            surprise = external.by_site(self._sweep(beta, n_sweeps), self.likelihood.shape[1:])
            scores.append(-np.log(surprise).mean(dtype=np.float64))
            yield
            if np.argmax(scores) < len(scores) - 2:
                break
        best, shift = int(np.argmax(scores)), 0.0
        if 0 < best < len(scores) - 1:
            below, top, above = scores[best - 1 : best + 2]
            shift = (above - below) / (2 * (2 * top - below - above))
        beta = _LADDER[best] * (_LADDER[1] / _LADDER[0]) ** shift
        self.prior = Potts(len(self.likelihood), float(beta))

    def _sweep(self, beta: float, n_sweeps: int) -> np.ndarray:
        """Returns the surprise, summed over the sweeps and the maps."""
        surprises = []
        for index, labels in enumerate(self.maps):
            self.maps[index], probabilities, surprise = external.sweeps(
                self.new_key(), labels, self.by_colour, beta, self.neighbors, n_sweeps
            )
            self.sums += probabilities
            surprises.append(surprise)
        self.n_steps += n_sweeps * len(self.maps)
        return np.sum(surprises, axis=0)

    def _set_likelihood(self, likelihood: np.ndarray) -> None:
        self.likelihood, self.by_colour = likelihood, external.by_colour(likelihood, 1)
