"""The posterior under a Potts prior, by Gibbs sampling.

β is learned as the value under which each site's data are best predicted from all other sites'.
Unlike the pseudo-likelihood of sampled labels, that does not ask the truth to be a Potts field.
"""

import math

import jax
import numpy as np

from gumfield._support import memory
from gumfield._support.progress import counted
from gumfield.posterior.segmentation import runs
from gumfield.posterior.segmentation.runs import Refit, Run, Settings
from gumfield.potts import Potts
from gumfield.samplers import philox, threads
from gumfield.samplers.potts import conditional, external
from gumfield.samplers.potts.sublattices import Lattice

# As usual and in the fast setting: chains, and the sweeps per stage of the warm-up, per half of the
# run and per β that is tried.
_CHAINS, _STAGE, _HALF, _TRIAL = (4, 2), (8, 3), (50, 20), (30, 10)
_STAGES, _RISING_STAGES = 12, 9
# With 8 neighbours. Below the first value the chain forgets its start in a few sweeps.
_LADDER = 0.2 * 1.25 ** np.arange(-3, 11)
_MOBILE, _TYPICAL = 0.3, 0.7
_SWEEPS_PER_SAMPLE = 10
_BYTES_PER_SITE_AND_CLASS = 80

_planes = jax.jit(Lattice.planes, static_argnums=0)
_image = jax.jit(Lattice.image, static_argnums=0)


class _Chains:
    """They start from each site's likeliest class."""

    def __init__(
        self, rng: np.random.Generator, likelihood: np.ndarray, neighbors: int, count: int
    ) -> None:
        self.lattice = Lattice(likelihood.shape[1:], False, neighbors)
        self.keys, self.done = runs.philox_keys(rng), 0
        self.n_threads = runs.n_threads(self.keys, likelihood[0].size)
        self.sweeps = external.compiled(self.n_threads > 1 and threads.is_crowded(count))
        self.set_likelihood(likelihood)
        # The jitter breaks ties at random, as among the classes of a site with no data.
        jitters = (1 + 1e-3 * rng.random(likelihood.shape, np.float32) for _ in range(count))
        starts = ((likelihood * each).argmax(axis=0).astype(np.uint8) for each in jitters)
        self.planes = [_planes(self.lattice, start) for start in starts]
        self.clear()

    def set_likelihood(self, likelihood: np.ndarray) -> None:
        self.likelihood = jax.device_put(external.by_colour(likelihood, 1))

    def clear(self) -> None:
        shape = self.likelihood.shape
        shapes = shape, (2, 2, 1, *shape[3:])
        self.sums = [
            external.Sums(*(jax.device_put(np.zeros(each, np.float32)) for each in shapes))
            for _ in self.planes
        ]

    def sweep(self, beta: float, count: int) -> None:
        table = conditional.weight_table(float(beta))

        def work(index: int) -> None:
            stream = philox.Stream(self.keys, index, self.done)
            state = self.planes[index], self.sums[index]
            found = self.sweeps(self.lattice, *state, self.likelihood, table, stream, count)
            self.planes[index], self.sums[index] = jax.block_until_ready(found)

        threads.each(work, len(self.planes), self.n_threads)
        self.done += count

    def summed(self, name: str) -> np.ndarray:
        """One of the sums since ``clear``, by chain."""
        sums = [np.asarray(getattr(each, name)) for each in self.sums]
        return np.array([external.by_site(each, self.lattice.shape) for each in sums])

    def probabilities(self) -> np.ndarray:
        sums = self.summed("probabilities")
        return sums / sums.sum(axis=1, keepdims=True)

    def warm_up(self, beta: float, settings: Settings, refit: Refit | None) -> None:
        """β rises by stages, since a chain that starts cold keeps the noise's islands."""
        mobile = min(beta, _MOBILE * 8 / self.lattice.neighbors)
        for share in np.minimum(np.arange(_STAGES) / _RISING_STAGES, 1):
            if refit:
                self.clear()
            self.sweep(mobile ** (1 - share) * beta**share, settings.length(_STAGE[settings.fast]))
            if refit:
                self.set_likelihood(refit(self.probabilities().mean(axis=0)))


def run(
    rng: np.random.Generator,
    likelihood: np.ndarray,
    prior: Potts | None,
    settings: Settings,
    refit: Refit | None = None,
) -> Run:
    n_classes, *shape = likelihood.shape
    n_chains, sites = _CHAINS[settings.fast], math.prod(shape)
    memory.require(
        (_BYTES_PER_SITE_AND_CLASS * n_classes + 2 * settings.n_samples) * sites,
        n_classes * sites,
        f"segmenting {tuple(shape)} sites into {n_classes} classes",
        "Segment it in tiles.",
    )
    extra_sweeps = 0
    if prior is None:
        trial = _Chains(rng, likelihood, 8, 2)
        if refit:
            trial.warm_up(_TYPICAL, settings, refit)
        prior = Potts(n_classes, _learn(trial, settings))
        extra_sweeps = 2 * trial.done

    chains = _Chains(rng, likelihood, prior.neighbors, n_chains)
    chains.warm_up(prior.beta, settings, refit)
    per_chain = -(-settings.n_samples // n_chains)
    half = max(settings.length(_HALF[settings.fast]), _SWEEPS_PER_SAMPLE * per_chain // 2)
    times = {time + 1 for time in runs.sample_times(settings.n_samples, n_chains, 2 * half)}
    stops = sorted({*times, half, *range(25, 2 * half, 25)})
    parts, samples, last = [], [], 0
    for stop in counted(stops, len(stops), "stage", settings.progress):
        if last % half == 0:
            chains.clear()
        chains.sweep(prior.beta, stop - last)
        if stop % half == 0:
            parts.append(chains.probabilities())
        if stop in times:
            samples += [np.asarray(_image(chains.lattice, each)) for each in chains.planes]
        last = stop
    return Run(np.array(parts), np.array(samples), prior, n_chains * chains.done + extra_sweeps)


def _learn(chains: _Chains, settings: Settings) -> float:
    """Climb the ladder until the score has fallen twice, and take the top of a parabola."""
    scores: list[float] = []
    count = settings.length(_TRIAL[settings.fast])
    for beta in counted(_LADDER, len(_LADDER), "beta", settings.progress):
        chains.sweep(beta, count // 2)
        chains.clear()
        chains.sweep(beta, count)
        scores.append(-np.log(chains.summed("surprise").mean(axis=0)).mean(dtype=np.float64))
        if np.argmax(scores) < len(scores) - 2:
            break
    best = int(np.argmax(scores))
    if not 0 < best < len(scores) - 1:
        return float(_LADDER[best])
    below, top, above = scores[best - 1 : best + 2]
    shift = (above - below) / (2 * (2 * top - below - above))
    return float(_LADDER[best] * (_LADDER[1] / _LADDER[0]) ** shift)
