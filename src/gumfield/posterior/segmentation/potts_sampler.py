"""The posterior under a Potts prior, by chromatic Gibbs sampling.

β is learned as the value under which each site's data are best predicted from all other sites'.
Unlike the pseudo-likelihood of sampled labels, that does not ask the truth to be a Potts field.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from gumfield._support.progress import counted
from gumfield.posterior.segmentation.chains import (
    ChainOutput,
    Chains,
    ChainSettings,
    Refit,
    compiled,
    philox_keys,
)
from gumfield.potts import Potts
from gumfield.samplers import philox
from gumfield.samplers.potts import conditional, external
from gumfield.samplers.potts.sublattices import Lattice


class _GibbsSchedule(NamedTuple):
    n_chains: int
    #: Sweeps per stage of the warm-up, per half of the run, and per β that is scored.
    stage: int
    half: int
    trial: int


# The constants here were set by judgement; docs/beyond.md measures the errors that they leave.
_USUAL = _GibbsSchedule(n_chains=4, stage=8, half=50, trial=30)
_FAST = _GibbsSchedule(n_chains=2, stage=3, half=20, trial=10)
# The stages of the warm-up, and those over which β rises to its value.
_STAGES, _RISING_STAGES = 12, 9
# All values of β are for 8 neighbours. Those that are scored run from 0.1 to 1.9, which spans
# both sides of the phase transition, in steps short enough for a parabola.
_LADDER = 0.2 * 1.25 ** np.arange(-3, 11)
# Up to this β a chain forgets its start in a few sweeps.
_MOBILE_BETA = 0.3
# An image's classes are learned under this β, before its own is known.
_TYPICAL_BETA = 0.7

_to_planes = jax.jit(Lattice.planes, static_argnums=0)
_to_image = jax.jit(Lattice.image, static_argnums=0)


def run(
    rng: np.random.Generator,
    likelihood: np.ndarray,
    prior: Potts | None,
    settings: ChainSettings,
    refit: Refit | None,
) -> ChainOutput:
    """Without a prior, two chains of their own first learn its β."""
    schedule, n_classes, trial_sweeps = _FAST if settings.fast else _USUAL, len(likelihood), 0
    if prior is None:
        typical = Potts(n_classes, _TYPICAL_BETA)
        trial = PottsChains(rng, likelihood, typical, settings, schedule._replace(n_chains=2))
        if refit:
            trial.warm_up(iter(range(_STAGES)), refit)
        prior, trial_sweeps = Potts(n_classes, trial.best_beta()), trial.n_steps
    output = PottsChains(rng, likelihood, prior, settings, schedule).run(refit)
    return output._replace(n_steps=output.n_steps + trial_sweeps)


class PottsChains(Chains):
    """They start from each site's likeliest class. An iteration is a sweep."""

    bytes_per_value, iterations_per_map, iterations_per_stage = 80, 10, 25
    prior: Potts

    def __init__(
        self,
        rng: np.random.Generator,
        likelihood: np.ndarray,
        prior: Potts,
        settings: ChainSettings,
        schedule: _GibbsSchedule,
    ) -> None:
        super().__init__([philox_keys(rng)] * schedule.n_chains, likelihood.shape, settings)
        self.prior, self.schedule, self.n_sweeps = prior, schedule, 0
        self.n_warm_up, self.half_length = _STAGES, settings.length(schedule.half)
        self.lattice = Lattice(likelihood.shape[1:], False, prior.neighbors)
        # The jitter breaks ties at random, as among the classes of a site with no data.
        jitters = (1 + 1e-3 * rng.random(likelihood.shape, np.float32) for _ in self.keys)
        starts = ((likelihood * jitter).argmax(axis=0).astype(np.uint8) for jitter in jitters)
        self.planes = [_to_planes(self.lattice, start) for start in starts]
        self._set_likelihood(likelihood)
        self._clear()

    def warm_up(self, stages: Iterator[int], refit: Refit | None) -> None:
        """β rises by stages, since a chain that starts cold keeps the noise's islands."""
        beta, n_sweeps = self.prior.beta, self.settings.length(self.schedule.stage)
        first_beta = min(beta, _MOBILE_BETA * 8 / self.lattice.neighbors)
        for stage in stages:
            risen = min(stage / _RISING_STAGES, 1)
            self._sweep(first_beta ** (1 - risen) * beta**risen, n_sweeps)
            if refit:
                self._set_likelihood(refit(self.take_sums().mean(axis=0)))
        self._clear()

    def advance(self, n_iterations: int) -> None:
        self._sweep(self.prior.beta, n_iterations)

    def take_sums(self) -> np.ndarray:
        sums = self._by_site([sums.probabilities for sums in self.sums])
        self._clear()
        return sums / sums.sum(axis=1, keepdims=True)

    def draw_maps(self) -> list[np.ndarray]:
        return [np.asarray(_to_image(self.lattice, planes)) for planes in self.planes]

    def best_beta(self) -> float:
        """Climb the ladder until the score has fallen twice, and take the top of a parabola.

        The score is the mean over the sites of log p(a site's data | all other data).
        """
        scores: list[float] = []
        n_sweeps = self.settings.length(self.schedule.trial)
        for beta in counted(_LADDER, len(_LADDER), "beta", self.settings.progress):
            self._sweep(beta, n_sweeps // 2)
            self._clear()
            self._sweep(beta, n_sweeps)
            surprise = self._by_site([sums.surprise for sums in self.sums]).mean(axis=0)
            scores.append(-np.log(surprise).mean(dtype=np.float64))
            if np.argmax(scores) < len(scores) - 2:
                break
        best = int(np.argmax(scores))
        if not 0 < best < len(scores) - 1:
            return float(_LADDER[best])
        below, top, above = scores[best - 1 : best + 2]
        shift = (above - below) / (2 * (2 * top - below - above))
        return float(_LADDER[best] * (_LADDER[1] / _LADDER[0]) ** shift)

    def _sweep(self, beta: float, n_sweeps: int) -> None:
        table = conditional.weight_table(float(beta))
        sweeps = compiled(external.sweeps, self.one_core, static_argnums=0, donate_argnums=(1, 2))

        def move(chain: int) -> None:
            stream = philox.Stream(self.keys[chain], chain, self.n_sweeps)
            state = self.planes[chain], self.sums[chain]
            state = sweeps(self.lattice, *state, self.likelihood, table, stream, n_sweeps)
            self.planes[chain], self.sums[chain] = jax.block_until_ready(state)

        self.side_by_side(move)
        self.n_sweeps += n_sweeps
        self.n_steps += n_sweeps * len(self.keys)

    def _set_likelihood(self, likelihood: np.ndarray) -> None:
        self.likelihood = jax.device_put(external.by_colour(likelihood, 1))

    def _clear(self) -> None:
        self.sums = [external.zero_sums(self.likelihood) for _ in self.keys]

    def _by_site(self, sums: list[jax.Array]) -> np.ndarray:
        return np.array([external.by_site(np.asarray(part), self.lattice.shape) for part in sums])
