"""The posterior under a GUM, by Hamiltonian Monte Carlo on the latent field f.

Given f the sites are independent, so the labels sum out, and the chains average their exact
probabilities. The warm-up adapts the step size and the mass, and may learn the prior.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gumfield import gum
from gumfield.dgum import DGUM
from gumfield.posterior.segmentation import gum_kernels as kernels
from gumfield.posterior.segmentation.chains import Chains, ChainSettings, Refit, philox_keys
from gumfield.posterior.segmentation.gum_kernels import (
    FieldLayout,
    PackedState,
    SiteData,
    SiteSums,
    TrajectorySettings,
)
from gumfield.posterior.segmentation.gum_learning import FIRST, Hyperparameters, PriorLearner
from gumfield.prior import latent_prior
from gumfield.samplers import philox
from gumfield.samplers.gaussian import embedding
from gumfield.samplers.gaussian.transform import fast_torus


class _HmcSchedule(NamedTuple):
    #: Trajectories in the warm-up, and in each half of the run.
    warm_up: int
    half: int
    #: The mean duration of those in the run. A frequency takes about 2π for one oscillation.
    duration: float
    #: The last trajectories of the warm-up that count towards the result.
    overlap: int
    first_step_size: float
    #: A factor on the steps of learning, and on the error in energy that is allowed.
    step_scale: float
    #: A Metropolis chain adapts its step size anew, and counts only the ends of its trajectories.
    exact_warm_up: int
    exact_half: int


# The constants here were set by judgement; docs/beyond.md measures the errors that they leave.
# The fast schedule is cut to a fifth of the usual one's time.
_USUAL = _HmcSchedule(30, 13, 5.0, 0, 0.4, step_scale=1.0, exact_warm_up=25, exact_half=39)
_FAST = _HmcSchedule(8, 1, 4.5, 4, 0.5, step_scale=2.0, exact_warm_up=15, exact_half=6)
# The fewest that can disagree.
_N_CHAINS = 2
# Adaptation and the Metropolis test act between trajectories, and so want more and shorter ones.
_SHORT_DURATION = 2.5
# The share of the warm-up over which a given prior reaches its sharpness.
_SHARPENING = 0.6
# And that for which an image's classes stay as they start: before the field has formed, a rare
# class would take in the tail of a common one.
_FORMING = 0.4
# The mass allows for this many times the data's mean curvature, which gathers at the borders.
_CURVATURE_MARGIN = 1.5
# Leapfrog is stable below a step of 2 at the mean curvature, and single sites have much more.
_LARGEST_STEP_SIZE = 0.7
# This bounds the time where sharp data force very small steps.
_MOST_STEPS = 80
# The errors in energy to aim at. Without a Metropolis test, that is per root of the number of
# modes that the data determine, which keeps the bias at a site the same on any grid. With the test
# it is in all, and lets about 70% of the trajectories pass.
_ERROR_PER_MODE, _EXACT_ERROR = 0.2, 0.45
# Data hold both borders, so the torus needs less room between them than a prior's sample does.
# A given prior may keep this correlation across the padding.
_PADDING_LEVEL = 0.01
# A prior that changes gets a fixed padding, so that its programs compile once. A volume pays
# more for each layer.
_PADDING_2D, _PADDING_3D = 24, 8


class GumChains(Chains):
    """They share their step size, mass and prior. An iteration is a trajectory."""

    bytes_per_value, iterations_per_map, iterations_per_stage = 160, 2, 1

    def __init__(
        self,
        rng: np.random.Generator,
        likelihood: np.ndarray,
        prior: DGUM | Hyperparameters | None,
        settings: ChainSettings,
    ) -> None:
        n_classes, grid = len(likelihood), likelihood.shape[1:]
        torus, keys = choose_torus(prior, grid), [philox_keys(rng) for _ in range(_N_CHAINS)]
        remedy = "Segment it in tiles" + ", or give a larger kappa" * isinstance(prior, DGUM) + "."
        super().__init__(keys, likelihood.shape, settings, torus, remedy)
        self.rng, self.given_prior = rng, prior
        self.schedule = schedule = _FAST if settings.fast else _USUAL
        self.n_adapting = settings.length(schedule.warm_up) + 1
        self.n_warm_up = self.n_adapting + settings.exact * settings.length(schedule.exact_warm_up)
        self.half_length = settings.length(schedule.exact_half if settings.exact else schedule.half)

        is_shared = not isinstance(prior, DGUM) or len(latent_prior(prior).covariances) == 1
        self.layout = FieldLayout(n_classes, grid, torus, is_shared, self.one_core)
        self.data = SiteData(jax.device_put(list(likelihood)), kernels.zeros((n_classes,)), 0.0)
        self.chains = [_HmcChain(self.layout, chain_keys, self.data) for chain_keys in keys]
        self.step_size, self.curvature = schedule.first_step_size, self._mean_curvature()
        #: The prior's, and a factor on them.
        self.spectra: list[Array] = []
        self.variance_factor = 1.0
        #: A factor on each frequency of the field, which the next trajectory applies first.
        self.rescaling = self._no_rescaling = jax.device_put(np.ones(torus, np.float32))
        self._acceptances: list[float] = []
        self._exact_sums: np.ndarray | float = 0.0

    def warm_up(self, stages: Iterator[int], refit: Refit | None) -> None:
        prior, step_scale, n_stages = self.given_prior, self.schedule.step_scale, self.n_adapting
        if isinstance(prior, DGUM):
            spectra, mean, sharpness = logit_law(prior, self.layout.shape, self.layout.torus)
            self._set_prior(jax.device_put(spectra), getattr(prior, "specks", 0.0))
        else:
            learner = PriorLearner(self.layout, prior)
            mean, sharpness = np.zeros(self.layout.n_classes - 1), (prior or FIRST).sharpness
            self._set_prior([learner.spectrum], learner.specks)
        first_softening = min(1, FIRST.sharpness / sharpness)

        for stage in islice(stages, n_stages):
            if first_softening < 1 or stage == 0:
                # A sharp field moves its borders slowly, so it looks for them while it is soft.
                remaining = max(0, 1 - (stage + 1) / (_SHARPENING * n_stages))
                self._soften(first_softening**remaining, mean)
            if stage % 2:
                self._move_and_adapt()
            else:
                self._move(_SHORT_DURATION, then_evaluate=True)
            # The first values come from a field that has hardly formed, and are not remembered.
            memory = 0.0 if stage < 3 else 0.5
            self.curvature = (1 - memory) * self._mean_curvature() + memory * self.curvature
            if prior is None and 0 < stage < n_stages - 1:
                self.rescaling = learner.update(
                    self._states, self._site_sums, self.curvature, stage / n_stages, step_scale
                )
                self._set_prior([learner.spectrum], learner.specks)
            if refit and stage >= _FORMING * n_stages:
                likelihood = refit(self._probabilities().mean(axis=0))
                self.data = self.data._replace(likelihood=jax.device_put(list(likelihood)))
            if stage in (0, n_stages - self.schedule.overlap - 1):
                self._clear()

        if isinstance(prior, DGUM):
            self.prior = prior
        else:
            self.prior = learner.finish(self._states, self.curvature)
            self._set_prior([learner.spectrum], learner.specks)
        if self.settings.exact:
            self.step_size /= 2
            for index, _ in enumerate(stages):
                self._move_exactly(gain=0.25 / (1 + index / 6))

    def advance(self, n_iterations: int) -> None:
        for _ in range(n_iterations):
            if self.settings.exact:
                self._acceptances.append(self._move_exactly())
                self.acceptance = sum(self._acceptances) / len(self._acceptances)
                self._exact_sums += self._probabilities()
            else:
                self._move(self.schedule.duration)

    def take_sums(self) -> np.ndarray:
        sums = self._exact_sums if self.settings.exact else [c.totals for c in self.chains]
        self._clear()
        return np.asarray(sums)

    def draw_maps(self) -> list[np.ndarray]:
        maps = []
        for probabilities in self._probabilities():
            *bounds, total = np.cumsum(probabilities, axis=0)
            uniform = total * self.rng.random(total.shape, np.float32)
            maps.append(np.asarray(uniform >= bounds).sum(0, np.uint8))
        return maps

    def _move(self, duration: float, then_evaluate: bool = False) -> None:
        """One trajectory, always accepted."""
        trajectory = self._next_trajectory(duration, exact=False)
        self.side_by_side(lambda index: self.chains[index].move(trajectory, then_evaluate))

    def _move_and_adapt(self) -> None:
        """The same, and a change of the step size by the error in energy."""
        trajectory = self._next_trajectory(_SHORT_DURATION, exact=False)
        errors = self.side_by_side(lambda index: self.chains[index].move_measured(trajectory))
        per_field = kernels.determined_modes(self.spectra[0], self.variance_factor * self.curvature)
        target = _ERROR_PER_MODE * math.sqrt(self._n_fields * float(per_field) + 1e-6)
        excess = abs(sum(errors) / self.schedule.step_scale) / target
        self._change_step_size(0.15 * max(1 - excess, -2))

    def _move_exactly(self, gain: float = 0.0) -> float:
        """One trajectory with a Metropolis test, and the share of the chains that passed it.

        ``gain`` is for adapting the step size, which must end before the chains count.
        """
        trajectory = self._next_trajectory(_SHORT_DURATION, exact=True)
        allowed = self.rng.exponential(size=_N_CHAINS)
        errors = self.side_by_side(lambda i: self.chains[i].move_exactly(trajectory, allowed[i]))
        sizes = np.nan_to_num(np.abs(errors), nan=np.inf) + 1e-9
        shortfall = np.clip(math.log(_EXACT_ERROR) - np.log(sizes), -3, 1.5).mean()
        self._change_step_size(gain * shortfall)
        return float(np.mean(np.less(errors, allowed)))

    def _change_step_size(self, log_factor: float) -> None:
        self.step_size = min(_LARGEST_STEP_SIZE, self.step_size * math.exp(log_factor))

    def _next_trajectory(self, duration: float, exact: bool) -> "_LeapfrogTrajectory":
        # A fixed duration would bring some frequencies back to where they began.
        step_size = self.step_size * self.rng.uniform(0.8, 1)
        n_steps = round(duration * self.rng.uniform(0.6, 1.4) / step_size)
        n_steps, curvature = min(max(n_steps, 2), _MOST_STEPS), _CURVATURE_MARGIN * self.curvature
        start = TrajectorySettings(
            self.variance_factor, self.rescaling, curvature, step_size, exact
        )
        self.rescaling = self._no_rescaling
        self.n_steps += _N_CHAINS * (n_steps + exact)
        return _LeapfrogTrajectory(self.spectra, self.data, start, n_steps)

    def _set_prior(self, spectra: list[Array], specks: float) -> None:
        self.spectra, self.data = spectra, self.data._replace(specks=specks)

    def _soften(self, factor: float, mean: np.ndarray) -> None:
        """Take the prior's logits times ``factor``, and scale the field with them."""
        change = math.sqrt(factor**2 / self.variance_factor)
        self.rescaling = jax.device_put(np.full(self.layout.torus, change, np.float32))
        self.variance_factor = factor**2
        offsets = (gum.basis(self.layout.n_classes) @ (factor * mean)).astype(np.float32)
        self.data = self.data._replace(offsets=jax.device_put(offsets))

    def _probabilities(self) -> np.ndarray:
        """Each chain's, given its present field."""
        return np.array(self.side_by_side(lambda i: self.chains[i].probabilities(self.data)))

    def _mean_curvature(self) -> float:
        """Per field and cell. By Fisher's identity it is the mean squared gradient."""
        return self._site_sums.squared_gradient / (self._n_fields * math.prod(self.layout.torus))

    def _clear(self) -> None:
        self._exact_sums = 0.0
        for chain in self.chains:
            chain.clear()

    @property
    def _n_fields(self) -> int:
        return _N_CHAINS * (self.layout.n_classes - 1)

    @property
    def _states(self) -> list[list[PackedState]]:
        return [chain.states for chain in self.chains]

    @property
    def _site_sums(self) -> SiteSums:
        """Of all chains, where they were last evaluated."""
        return SiteSums(*np.sum([chain.site_sums for chain in self.chains], axis=0).tolist())


class _LeapfrogTrajectory(NamedTuple):
    #: One for all components, or one for each.
    spectra: list[Array]
    data: SiteData
    settings: TrajectorySettings
    n_steps: int


class _HmcChain:
    """It starts at the prior's mean. It shares no state, so any thread may move it."""

    def __init__(self, layout: FieldLayout, keys: Array, data: SiteData) -> None:
        self.layout, self.keys, self.n_trajectories = layout, keys, 0
        self.states = [kernels.state_at_rest(packing) for packing in layout.packings]
        self.clear()
        self._evaluate(data)

    def move(self, trajectory: _LeapfrogTrajectory, then_evaluate: bool) -> None:
        self._refresh_velocity(trajectory)
        self._leapfrog(trajectory, trajectory.n_steps)
        if then_evaluate:
            self._evaluate(trajectory.data)

    def move_measured(self, trajectory: _LeapfrogTrajectory) -> float:
        """Returns the error in energy."""
        self._refresh_velocity(trajectory)
        self._leapfrog(trajectory, 1)
        first_energy = self._energy(trajectory.data)
        self._leapfrog(trajectory, trajectory.n_steps - 1)
        return self._energy(trajectory.data) - first_energy

    def move_exactly(self, trajectory: _LeapfrogTrajectory, allowed_error: float) -> float:
        """Returns the error in energy. The move is undone unless that is below the allowed."""
        positions = [state.position.copy() for state in self.states]
        self._refresh_velocity(trajectory)
        self._leapfrog(trajectory, 1, kick=0.5)
        first_energy = self._energy(trajectory.data)
        fields = [field.copy() for field in self._fields]
        self._leapfrog(trajectory, trajectory.n_steps)
        error = self._energy(trajectory.data) - first_energy
        if not error < allowed_error:
            self.states = [
                state._replace(position=position, field=field)
                for state, position, field in zip(self.states, positions, fields, strict=True)
            ]
        return error

    def probabilities(self, data: SiteData) -> np.ndarray:
        return np.asarray(kernels.probabilities(self.layout, self._fields, data))

    def clear(self) -> None:
        """Start the sums of probabilities anew."""
        self.totals = [kernels.zeros(self.layout.shape) for _ in range(self.layout.n_classes)]

    def _refresh_velocity(self, trajectory: _LeapfrogTrajectory) -> None:
        self.preconditioners, spectra = [], trajectory.spectra
        for index, packing in enumerate(self.layout.packings):
            state, spectrum = self.states[index], spectra[index % len(spectra)]
            stream = philox.Stream(self.keys, index, self.n_trajectories)
            motion = state.position, state.velocity
            position, velocity, preconditioner = kernels.refresh_velocity(
                self.layout, packing, *motion, spectrum, stream, trajectory.settings
            )
            self.states[index] = state._replace(position=position, velocity=velocity)
            self.preconditioners.append(preconditioner)
        self.n_trajectories += 1

    def _leapfrog(self, trajectory: _LeapfrogTrajectory, n_steps: int, kick: float = 1.0) -> None:
        # A call whose input is not ready would be left to a queue, and wait for the other chain.
        inputs = jax.block_until_ready(self.states), self.totals, self.preconditioners
        outputs = kernels.leapfrog(self.layout, *inputs, trajectory.data, n_steps, kick)
        self.states, self.totals = jax.block_until_ready(outputs)

    def _evaluate(self, data: SiteData) -> None:
        self.site_sums = kernels.site_sums(self.layout, self._fields, data)

    def _energy(self, data: SiteData) -> float:
        # The other sums come along, since a kernel for this one alone would have to compile too.
        self._evaluate(data)
        planes = zip(self.layout.packings, self.states, self.preconditioners, strict=True)
        rows = [kernels.gaussian_energy(self.layout, *plane) for plane in planes]
        return sum(map(kernels.total, rows)) - self.site_sums.log_likelihood

    @property
    def _fields(self) -> list[Array]:
        return [state.field for state in self.states]


def choose_torus(prior: DGUM | Hyperparameters | None, grid: tuple[int, ...]) -> tuple[int, ...]:
    """The padded grid of the FFTs."""
    if isinstance(prior, DGUM):
        covariances = latent_prior(prior).covariances
        padding = np.max([embedding.extent(c, grid, _PADDING_LEVEL) for c in covariances], axis=0)
    else:
        is_flat = sum(side > 1 for side in grid) <= 2
        padding = np.minimum(grid, _PADDING_2D if is_flat else _PADDING_3D)
    return fast_torus(grid, padding)


def logit_law(
    prior: DGUM, grid: tuple[int, ...], torus: tuple[int, ...]
) -> tuple[list[np.ndarray], np.ndarray, float]:
    """The spectra of f on the torus, its mean and its sharpness."""
    latent = latent_prior(prior)
    halves = [embedding.embed(c, grid, torus, False).eigenvalues for c in latent.covariances]
    spectra = [kernels.mirrored(half, torus) for half in halves]
    sigma = math.sqrt(np.mean([spectrum.mean() for spectrum in spectra]))
    scale, noise_variance = gum.logit_scale(prior, sigma)
    spectra = [
        np.maximum(scale**2 * spectrum - noise_variance, kernels.LEAST_POWER).astype(np.float32)
        for spectrum in spectra
    ]
    return spectra, scale * np.array(latent.levels), scale * sigma
