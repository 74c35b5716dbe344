"""The posterior under a GUM: warm up, fix the prior, then average."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import jax
import numpy as np

from gumfield import gum
from gumfield._support import memory
from gumfield._support.progress import counted
from gumfield.dgum import DGUM
from gumfield.posterior.segmentation import family, learning, runs
from gumfield.posterior.segmentation.family import Member
from gumfield.posterior.segmentation.hmc import N_CHAINS, Chains
from gumfield.posterior.segmentation.runs import Refit, Run, Settings
from gumfield.prior import latent_prior


class _Plan(NamedTuple):
    """Numbers of trajectories, and their mean durations."""

    warm_up: int
    warm_duration: float
    half: int
    duration: float
    #: The last trajectories of the warm-up that count towards the result.
    overlap: int
    first_step: float
    #: A factor on the steps of learning, and on the error in energy that is allowed.
    boldness: float
    #: A Metropolis chain tunes its step anew. It counts only the ends of its trajectories.
    tuning: int
    exact_half: int


_USUAL = _Plan(30, 2.5, 13, 5.0, overlap=0, first_step=0.4, boldness=1.0, tuning=25, exact_half=39)
_FAST = _Plan(8, 2.5, 1, 4.5, overlap=4, first_step=0.5, boldness=2.0, tuning=15, exact_half=6)
# The share of the warm-up over which a given prior reaches its sharpness.
_SHARPENING = 0.6
# And that for which the classes stay as they start: before the field has formed, a rare class would
# take in the tail of a common one.
_FORMING = 0.4
_BYTES_PER_CELL_AND_CLASS = 160


def run(
    rng: np.random.Generator,
    likelihood: np.ndarray,
    prior: DGUM | Member | None,
    settings: Settings,
    refit: Refit | None = None,
) -> Run:
    torus = _torus(likelihood.shape, prior, settings)
    plan = _FAST if settings.fast else _USUAL
    half = settings.length(plan.exact_half if settings.exact else plan.half)
    plan = plan._replace(
        warm_up=settings.length(plan.warm_up) + 1,
        tuning=settings.length(plan.tuning) if settings.exact else 0,
        half=max(half, -(-settings.n_samples // N_CHAINS)),
    )
    count = plan.warm_up + plan.tuning + 2 * plan.half
    ticks = iter(counted(range(count), count, "trajectory", settings.progress))
    is_shared = not isinstance(prior, DGUM) or len(latent_prior(prior).covariances) == 1
    chains = Chains(rng, likelihood, torus, is_shared, plan.first_step)
    model = _warm_up(chains, prior, plan, ticks, refit)
    if settings.exact:
        chains.step /= 2
        for index, _ in enumerate(islice(ticks, plan.tuning)):
            chains.move_exactly(plan.warm_duration, gain=0.25 / (1 + index / 6))

    parts = np.zeros((2, N_CHAINS, *likelihood.shape), np.float32)
    times = runs.sample_times(settings.n_samples, N_CHAINS, 2 * plan.half)
    samples, accepted = [], 0.0
    for index, _ in enumerate(ticks):
        part = parts[index // plan.half]
        if settings.exact:
            accepted += chains.move_exactly(plan.warm_duration)
            part += chains.probabilities()
        else:
            chains.move(plan.duration)
            if (index + 1) % plan.half == 0:
                part += np.array([chain.totals for chain in chains.members])
                chains.clear()
        if index in times:
            samples += [_draw(rng, each) for each in chains.probabilities()]
    acceptance = accepted / (2 * plan.half) if settings.exact else None
    n_steps = sum(chain.n_steps for chain in chains.members)
    return Run(parts, np.array(samples), model, n_steps, acceptance, torus)


def _warm_up(
    chains: Chains,
    prior: DGUM | Member | None,
    plan: _Plan,
    ticks: Iterator[int],
    refit: Refit | None,
) -> DGUM:
    """Returns the prior that the chains have from then on."""
    if isinstance(prior, DGUM):
        spectra, mean, sharpness = gum.logits(prior, chains.layout.shape, chains.layout.torus)
        chains.spectra = jax.device_put(spectra)
        chains.specks = prior.specks if isinstance(prior, gum.GUM) else 0.0
    else:
        learner = learning.Learner(chains, prior)
        mean, sharpness = np.zeros(chains.layout.n_classes - 1), (prior or learning.FIRST).sharpness
    first = min(1, learning.FIRST.sharpness / sharpness)
    for index in islice(ticks, plan.warm_up):
        if first < 1 or index == 0:
            # A sharp field moves its borders slowly, so it looks for them while it is still soft.
            softness = first ** max(0, 1 - (index + 1) / (_SHARPENING * plan.warm_up))
            chains.set_factor(softness**2)
            chains.set_mean(softness * mean)
        if index % 2:
            chains.move_and_tune(plan.warm_duration, plan.boldness)
        else:
            chains.move(plan.warm_duration, look=True)
        chains.measure_slope(memory=0.0 if index < 3 else 0.5)
        if prior is None and 0 < index < plan.warm_up - 1:
            learner.update(index / plan.warm_up, plan.boldness)
        if refit and index >= _FORMING * plan.warm_up:
            chains.set_likelihood(refit(chains.probabilities().mean(axis=0)))
        if index in (0, plan.warm_up - plan.overlap - 1):
            chains.clear()
    return prior if isinstance(prior, DGUM) else learner.finish()


def _torus(
    shape: tuple[int, ...], prior: DGUM | Member | None, settings: Settings
) -> tuple[int, ...]:
    n_classes, grid = shape[0], shape[1:]
    torus = gum.torus(prior, grid) if isinstance(prior, DGUM) else family.torus(grid)
    cells = math.prod(torus)
    memory.require(
        _BYTES_PER_CELL_AND_CLASS * n_classes * cells + 2 * settings.n_samples * math.prod(grid),
        cells,
        f"segmenting {grid} sites into {n_classes} classes, on a torus of {torus},",
        "Segment it in tiles" + (", or give a larger kappa." if isinstance(prior, DGUM) else "."),
    )
    return torus


def _draw(rng: np.random.Generator, probabilities: np.ndarray) -> np.ndarray:
    *bounds, total = np.cumsum(probabilities, axis=0)
    return np.asarray(total * rng.random(total.shape, np.float32) >= bounds).sum(0, np.uint8)
