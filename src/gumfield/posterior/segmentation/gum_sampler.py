"""The posterior under a GUM, by Hamiltonian Monte Carlo on the latent field f.

Given f the sites are independent, so the labels sum out, and a chain averages their exact
probabilities. The warm-up adapts the step size and the mass, and may learn the prior.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gumfield import gum
from gumfield.dgum import DGUM
from gumfield.posterior.segmentation.chains import Chain, ChainSettings, Refit
from gumfield.posterior.segmentation.gum_learning import (
    FIRST,
    LearnedGum,
    PriorLearner,
    data_weight,
    matern_spectrum,
)
from gumfield.posterior.segmentation.gum_trajectory import (
    LEAST_POWER,
    FieldPosterior,
    Leapfrog,
    TrajectoryEnd,
    trajectory,
)
from gumfield.prior import latent_prior
from gumfield.samplers.gaussian import embedding
from gumfield.samplers.gaussian.transform import column_counts, fast_torus

#: ``None`` is to be learned.
GumPrior = DGUM | LearnedGum | None


class _HmcSchedule(NamedTuple):
    #: Trajectories in the warm-up, and in each half of the run.
    warm_up: int
    half: int
    #: The mean duration of those in the run. A frequency takes about 2π for one oscillation.
    duration: float
    #: That of those in a warm-up that learns.
    learning: float
    #: The last trajectories of the warm-up that count towards the result.
    overlap: int
    first_step_size: float
    #: A factor on the steps of learning, and on the error in energy that is allowed.
    step_scale: float
    #: A Metropolis chain adapts its step size anew, and counts only the ends of its trajectories.
    exact_warm_up: int
    exact_half: int


# The constants here were set by judgement and by trials on other images than those of
# docs/beyond.md, which measures the errors that they leave. The fast schedule is cut to a fifth
# of the usual one's time.
_USUAL = _HmcSchedule(27, 7, 8.0, 3.5, 0, 0.4, step_scale=1.0, exact_warm_up=25, exact_half=39)
_FAST = _HmcSchedule(8, 1, 4.5, 2.5, 4, 0.5, step_scale=2.0, exact_warm_up=15, exact_half=6)
# The durations in a warm-up under a given prior, and with a Metropolis test, which a long
# trajectory would seldom pass.
_SETTLING_DURATION, _EXACT_DURATION = 3.5, 2.5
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
_ERROR_PER_MODE, _EXACT_ERROR = 0.14, 0.45
# Beyond this many modes the error is a steady drift and no longer noise, so it may grow with them.
_MANY_MODES = 16_000
# Where one or two of many classes prevail, their contrast has far more than the mean curvature, and
# the first steps are unstable. A trajectory of the warm-up whose error is this many times too large
# would heat the field for long. So it is made again with a step size times the second number.
_UNSTABLE_EXCESS, _STABILISING, _MOST_ATTEMPTS = 20, 0.65, 4
# Data hold both borders, so the torus needs less room between them than a prior's sample does.
# A given prior may keep this correlation across the padding.
_PADDING_LEVEL = 0.01
# A prior that is learned gets a fixed padding. A volume pays more for each layer.
_PADDING_2D, _PADDING_3D = 24, 8
# The data cover a block of about this many sites if one of them has any.
_BLOCK_SITES = 64


class GumChain(Chain):
    """An iteration is a trajectory."""

    bytes_per_value, iterations_per_map, iterations_per_stage = 56, 2, 1
    prior: GumPrior

    def __init__(
        self,
        rng: np.random.Generator,
        likelihood: np.ndarray,
        prior: GumPrior,
        settings: ChainSettings,
        n_threads: int = 1,
    ) -> None:
        super().__init__(rng, likelihood, prior, settings, n_threads)
        self.schedule = schedule = _FAST if settings.fast else _USUAL
        self.n_adapting = settings.length(schedule.warm_up) + 1
        self.n_warm_up = self.n_adapting + settings.exact * settings.length(schedule.exact_warm_up)
        self.half_length = settings.length(schedule.exact_half if settings.exact else schedule.half)
        self.torus = torus = self.torus_of(prior, likelihood.shape[1:])
        self.n_components = len(likelihood) - 1
        frequencies = (*torus[:-1], torus[-1] // 2 + 1)
        self.position = np.zeros((self.n_components, *frequencies), np.complex64)
        self.step_size, self.curvature = schedule.first_step_size, 0.0
        self.sums = np.zeros_like(likelihood)
        #: The prior as the trajectories see it, which changes during the warm-up.
        self.spectra = np.ones((1, *frequencies), np.float32)
        self.offsets, self.specks = np.zeros(len(likelihood), np.float32), 0.0
        self.coverage = _coverage(likelihood)
        self._passed: list[bool] = []

    @staticmethod
    def torus_of(prior: GumPrior, grid: tuple[int, ...]) -> tuple[int, ...]:
        if isinstance(prior, DGUM):
            return fast_torus(grid, reach(prior, grid))
        is_flat = sum(side > 1 for side in grid) <= 2
        return fast_torus(grid, np.minimum(grid, _PADDING_2D if is_flat else _PADDING_3D))

    @staticmethod
    def pooled(priors: Sequence[Any]) -> DGUM:
        if isinstance(priors[0], DGUM):
            return priors[0]
        theta, mean, specks = (np.mean(parts, axis=0) for parts in zip(*priors, strict=True))
        return LearnedGum(theta, mean, float(specks)).model()

    def warm_up(self, refit: Refit | None) -> Iterator[None]:
        n_stages, step_scale = self.n_adapting, self.schedule.step_scale
        # Where f is 0, the gradient is that of the data's own probabilities from equal ones.
        alone = self.likelihood / self.likelihood.sum(axis=0)
        self.curvature = self._mean_curvature(float(np.square(alone - 1 / len(alone)).sum()))
        del alone
        if self.prior is None:
            learner = PriorLearner(len(self.likelihood), self.torus, math.sqrt(self.coverage))
            self.spectra, self.specks = learner.spectrum[None], learner.specks
        else:
            learner, law = None, logit_law(self.prior, self.likelihood.shape[1:], self.torus)
            first_factor = factor = min(1, FIRST.sharpness / law.sharpness)
            if isinstance(self.prior, LearnedGum):
                # All classes start level, as in learning. A rare one could not catch up in time.
                modes = self.position.reshape(self.n_components, -1)
                modes[:, 0] = -factor * law.mean * math.prod(self.torus)

        for stage in range(n_stages):
            if not learner and (factor < 1 or stage == 0):
                # A sharp field moves its borders slowly, so it looks for them while it is soft.
                remaining = max(0, 1 - (stage + 1) / (_SHARPENING * n_stages))
                self.position = self.position * (first_factor**remaining / factor)
                self._set_prior(law, factor := first_factor**remaining)
            learns = learner is not None and 0 < stage < n_stages - 1
            counts = stage >= max(1, n_stages - self.schedule.overlap) and not self.settings.exact
            duration = self.schedule.learning if learner else _SETTLING_DURATION
            end = self._move_and_adapt(duration, counts, learns, gain=0.075 * (stage > 0))
            # The first values come from a field that has hardly formed, and are not remembered.
            memory = 0.0 if stage < 3 else 0.5
            curvature = self._mean_curvature(end.sums.squared_gradient)
            self.curvature = (1 - memory) * curvature + memory * self.curvature
            if refit and stage >= _FORMING * n_stages:
                self.likelihood = refit(self._evaluate().probabilities)
            if learner and learns:
                rescaling = learner.update(end, self.curvature, stage / n_stages, step_scale)
                self.position = self.position * rescaling
                self.spectra, self.specks = learner.spectrum[None], learner.specks
            yield

        if learner:
            # The chain itself keeps the freedom in the field's mean.
            self.prior = learner.finish(self.position, self.curvature)
        if self.settings.exact:
            self.step_size /= 2
            self._probabilities = self._evaluate().probabilities
            for index in range(self.n_warm_up - n_stages):
                self._move_exactly(gain=0.25 / (1 + index / 6))
                yield

    def advance(self, n_iterations: int) -> None:
        for _ in range(n_iterations):
            if self.settings.exact:
                self._passed.append(self._move_exactly())
                self.acceptance = sum(self._passed) / len(self._passed)
                self.sums += self._probabilities
            else:
                self._move(self.schedule.duration)

    def take_sums(self) -> np.ndarray:
        sums, self.sums = self.sums, np.zeros_like(self.sums)
        return sums

    def draw_map(self) -> np.ndarray:
        probabilities = self._evaluate().probabilities
        remaining = probabilities.sum(axis=0) * self.rng.random(probabilities.shape[1:], np.float32)
        labels, bound = np.zeros(remaining.shape, np.uint8), np.zeros_like(remaining)
        for layer in probabilities[:-1]:
            bound += layer
            labels += remaining >= bound
        return labels

    def _move(self, duration: float) -> None:
        """One trajectory, always accepted."""
        end = self._trajectory(self._leapfrog(duration, exact=False), True, False)
        self.position = end.position
        self.sums += end.probabilities

    def _move_and_adapt(
        self, duration: float, counts: bool, learns: bool, gain: float
    ) -> TrajectoryEnd:
        """The same, and a change of the step size by the error in energy."""
        for _ in range(_MOST_ATTEMPTS):
            end = self._trajectory(self._leapfrog(duration, exact=False), counts, learns)
            excess = end.sums.energy_error / self._allowed_error()
            if excess < _UNSTABLE_EXCESS:
                break
            self.step_size *= _STABILISING
        self._change_step_size(gain * max(1 - abs(excess), -2))
        self.position = end.position
        if counts:
            self.sums += end.probabilities
        return end

    def _allowed_error(self) -> float:
        weights = data_weight(self.spectra[0], self.curvature).reshape(-1, self.spectra.shape[-1])
        per_component = float(weights.sum(axis=0) @ column_counts(self.torus))
        n_determined = math.sqrt(self.coverage) * self.n_components * per_component + 1e-6
        allowed = _ERROR_PER_MODE * math.sqrt(n_determined * max(1, n_determined / _MANY_MODES))
        return self.schedule.step_scale * allowed

    def _move_exactly(self, gain: float = 0.0) -> bool:
        """One trajectory with a Metropolis test, and whether it passed.

        ``gain`` is for adapting the step size, which must end before the chain counts.
        """
        end = self._trajectory(self._leapfrog(_EXACT_DURATION, exact=True), True, False)
        error = end.sums.energy_error
        if passed := error < self.rng.exponential():
            self.position, self._probabilities = end.position, end.probabilities
        size = np.nan_to_num(abs(error), nan=np.inf) + 1e-9
        self._change_step_size(gain * np.clip(math.log(_EXACT_ERROR) - np.log(size), -3, 1.5))
        return passed

    def _change_step_size(self, log_factor: float) -> None:
        self.step_size = min(_LARGEST_STEP_SIZE, self.step_size * math.exp(log_factor))

    def _leapfrog(self, duration: float, exact: bool) -> Leapfrog:
        # A fixed duration would bring some frequencies back to where they began.
        step_size = self.step_size * self.rng.uniform(0.8, 1)
        n_steps = round(duration * self.rng.uniform(0.6, 1.4) / step_size)
        n_steps = min(max(n_steps, 2), _MOST_STEPS) + exact
        self.n_steps += n_steps
        return Leapfrog(step_size, _CURVATURE_MARGIN * self.curvature, n_steps, exact)

    def _evaluate(self) -> TrajectoryEnd:
        """The probabilities and the sums at the present position."""
        return self._trajectory(Leapfrog(self.step_size, self.curvature, 1, True), True, False)

    def _trajectory(self, leapfrog: Leapfrog, counts: bool, learns: bool) -> TrajectoryEnd:
        return trajectory(
            self.new_key(),
            self.position,
            FieldPosterior(self.torus, self.likelihood, self.spectra, self.offsets, self.specks),
            leapfrog,
            with_probabilities=counts,
            with_moments=learns,
            n_threads=self.n_threads,
        )

    def _set_prior(self, law: "LogitLaw", factor: float) -> None:
        """With its logits times ``factor``."""
        self.spectra, self.specks = factor**2 * law.spectra, law.specks
        self.offsets = (gum.basis(len(self.likelihood)) @ (factor * law.mean)).astype(np.float32)

    def _mean_curvature(self, squared_gradient: float) -> float:
        """Per component and cell. By Fisher's identity it is the mean squared gradient.

        Where data cover only a part of the box, the mean over that part would be best for it, and
        the mean over all for the gaps. Their geometric mean did best in trials.
        """
        n_cells = math.prod(self.torus) * math.sqrt(self.coverage)
        return squared_gradient / (self.n_components * n_cells)


def reach(prior: DGUM, grid: tuple[int, ...]) -> list[int]:
    """The sites along each axis beyond which its correlation is negligible."""
    extents = [embedding.extent(c, grid, _PADDING_LEVEL) for c in latent_prior(prior).covariances]
    return [math.ceil(extent) for extent in np.max(extents, axis=0)]


def _coverage(likelihood: np.ndarray) -> float:
    """The share of the box that is near data, counted in blocks."""
    has_data = likelihood.min(axis=0) < 1
    block_side = round(_BLOCK_SITES ** (1 / has_data.ndim))
    for axis, side in enumerate(has_data.shape):
        has_data = np.logical_or.reduceat(has_data, range(0, side, block_side), axis)
    return float(has_data.mean()) or 1.0


class LogitLaw(NamedTuple):
    """A prior in terms of f, on a torus."""

    spectra: np.ndarray
    mean: np.ndarray
    sharpness: float
    specks: float


def logit_law(prior: DGUM | LearnedGum, grid: tuple[int, ...], torus: tuple[int, ...]) -> LogitLaw:
    if isinstance(prior, LearnedGum):
        spectrum = matern_spectrum(torus, prior.theta)[0]
        return LogitLaw(spectrum[None], prior.mean, prior.sharpness, prior.specks)
    latent = latent_prior(prior)
    covariances = latent.covariances
    spectra = np.array([embedding.embed(c, grid, torus, False).eigenvalues for c in covariances])
    sigma = math.sqrt((spectra * column_counts(torus)).sum() / (len(spectra) * math.prod(torus)))
    scale, noise_variance = gum.logit_scale(prior, sigma)
    spectra = np.maximum(scale**2 * spectra - noise_variance, LEAST_POWER).astype(np.float32)
    specks = getattr(prior, "specks", 0.0)
    return LogitLaw(spectra, scale * np.array(latent.levels), scale * sigma, specks)
