"""A GUM's covariance, sharpness, specks and class proportions, learned during the warm-up.

The covariance is one Matérn. Its hyperparameters θ are the logs of the sharpness, of κ / √ν, of ν
and of a stretch per axis, and last a shear, which rotates a 2D field.

Each trajectory is followed by a step up the marginal likelihood. Its gradient in log S(ω) has two
unbiased estimates, from the FFTs F of the field and A of the data's gradient. The centred one,
|F|²/S − 1, is quiet where the data determine the frequency, and the non-centred F̄A where they do
not. Each frequency blends the two by the data's weight, and Fisher scoring turns that into a step.
Scaling the whole field changes few labels, which such scoring does not see, so the sharpness takes
a second step of its own. So does the share of specks.
"""

import math
from typing import NamedTuple

import numpy as np

from gumfield import gum
from gumfield.covariance import Matern
from gumfield.posterior.segmentation.gum_trajectory import (
    LEAST_POWER,
    TrajectoryEnd,
    TrajectorySums,
)
from gumfield.samplers.gaussian.transform import column_counts

# The places in θ.
_SHARPNESS, _RATE, _NU, _STRETCHES, _SHEAR = 0, 1, 2, slice(3, -1), -1


class LearnedGum(NamedTuple):
    """A GUM in the terms in which it is learned."""

    theta: np.ndarray
    #: Of f.
    mean: np.ndarray
    specks: float

    @property
    def sharpness(self) -> float:
        return math.exp(self.theta[_SHARPNESS])

    def model(self) -> gum.GUM:
        """With σ = 1, and without a stretch or a shear that is too small to matter."""
        theta, n_classes = _simplified(self.theta), len(self.mean) + 1
        sharpness, rate, nu = np.exp(theta[:3])
        kappas = rate * math.sqrt(nu) * np.exp(theta[_STRETCHES])
        covariance = Matern(tuple(kappas) if np.ptp(kappas) else kappas[0], nu)
        if shear := math.tanh(theta[_SHEAR]):
            squares, axes = np.linalg.eigh([[1, shear], [shear, 1]] / np.outer(kappas, kappas))
            covariance = Matern(tuple(squares**-0.5), nu, angle=math.atan(axes[1, 0] / axes[0, 0]))
        c = gum.softness(sharpness, n_classes)
        return gum.GUM(n_classes, covariance, self.mean / sharpness, c=c, specks=self.specks)


class Hyperparameters(NamedTuple):
    """Those of an isotropic GUM with equal proportions."""

    kappa: float
    sharpness: float
    nu: float = 1.5

    def as_learned(self, n_classes: int, ndim: int) -> LearnedGum:
        rate = self.kappa / math.sqrt(self.nu)
        theta = np.append(np.log([self.sharpness, rate, self.nu]), np.zeros(ndim + 1))
        return LearnedGum(theta, np.zeros(n_classes - 1), 0.0)


# The constants here were set by judgement; docs/beyond.md measures the errors that they leave.
#: Learning starts from patches of some tens of sites, in a field soft enough to move its borders.
FIRST = Hyperparameters(kappa=0.15, sharpness=3.0)
# For each entry of θ, its limits and the precision of a Gaussian hyperprior about its first value.
# The limits keep the field within what the grid resolves and the chains can move. The hyperprior
# holds the shape still where the data say little of it.
_HYPERPRIORS = {
    "sharpness": (math.log(0.1), math.log(40), 0.0),
    "rate": (math.log(0.01), math.log(3), 1.0),
    "nu": (math.log(0.5), math.log(4), 4.0),
    "stretch": (-2.5, 2.5, 8.0),
    "shear": (-3.0, 3.0, 4.0),
}
# The share of specks is learned as a log, so it starts and stays above 0.
_FIRST_SPECKS, _SPECK_LIMITS = 0.003, (1e-6, 0.3)
# Factors on the step of Fisher scoring, which is noisy, and on the sharpness's own, which the
# field's slow response would make too short.
_SCORING_GAIN, _SHARPNESS_GAIN = 0.8, 2.0
# Added to the information, as by Levenberg and Marquardt, so that weak data give short steps.
_DAMPING = 2.0
# The largest steps in θ and in the log of the specks, which the field must be able to follow.
_LARGEST_STEP, _LARGEST_SPECK_STEP = 0.3, 0.7
# Over the second half of the warm-up the steps shrink to this share, which averages their noise.
_LAST_RATE = 0.25
# A stretch under this factor, or a shear that amounts to one, changes hardly a label.
_NEGLIGIBLE_STRETCH = math.log(1.2)


class PriorLearner:
    """Holds the present ``spectrum`` and ``specks``. The field's mean is left to frequency 0.

    ``coverage`` discounts the information where data cover only a part of the torus.
    """

    def __init__(self, n_classes: int, torus: tuple[int, ...], coverage: float) -> None:
        self.n_components, self.torus, self.coverage = n_classes - 1, torus, coverage
        names = ["sharpness", "rate", "nu", *["stretch"] * len(torus), "shear"]
        self.lowest, self.highest, self.precisions = np.transpose([_HYPERPRIORS[n] for n in names])
        self.first_theta = FIRST.as_learned(n_classes, len(torus)).theta
        self.specks = _FIRST_SPECKS
        self._set(self.first_theta)

    def update(
        self, end: TrajectoryEnd, curvature: float, share_done: float, step_scale: float
    ) -> np.ndarray:
        """One step. Returns a factor on each frequency that keeps the field in equilibrium."""
        rate, old_spectrum = _LAST_RATE ** max(0, 2 * share_done - 1), self.spectrum
        largest, sums = step_scale * _LARGEST_STEP, end.sums
        step = self._scoring_step(end.moments, curvature)
        theta = self.theta + step * rate / max(1, np.abs(step).max() / largest)

        # At its limit the sharpness still takes the first step, and this one undoes it.
        scored_sharpness = theta[_SHARPNESS]
        newton = sums.sharpness_score / (sums.sharpness_information + 1)
        step = np.clip(step_scale * _SHARPNESS_GAIN * newton, -largest, largest)
        theta[_SHARPNESS] += rate * step
        self._set(np.clip(theta, self.lowest, self.highest))
        self._update_specks(sums, rate, step_scale * _LARGEST_SPECK_STEP)

        # The ratio of the posterior's spreads, but the sharpness's own step applies in full.
        scale = math.exp(self.theta[_SHARPNESS] - scored_sharpness)
        return scale * np.sqrt(
            (1 / old_spectrum + curvature) / (scale**2 / self.spectrum + curvature)
        )

    def finish(self, position: np.ndarray, curvature: float) -> LearnedGum:
        """The mean is what the data say of frequency 0, which is 0 if they say nothing."""
        weight = data_weight(self.spectrum.ravel()[:1], curvature) / math.prod(self.torus)
        mean = weight * position.reshape(len(position), -1)[:, 0].real.astype(float)
        return LearnedGum(self.theta, mean, self.specks)

    def _scoring_step(self, moments: np.ndarray, curvature: float) -> np.ndarray:
        (power, cross), spectrum = moments, self.spectrum
        roots = np.sqrt(column_counts(self.torus), dtype=np.float32)
        weights = roots * data_weight(spectrum, curvature)
        weights.flat[0] = 0  # Frequency 0 holds the class proportions.
        # The weighted derivatives, and last each frequency's excess of power.
        rows = np.empty((len(self.theta) + 1, *spectrum.shape), np.float32)
        np.multiply(self.derivatives, weights, out=rows[:-1])
        excess = (power + cross / (curvature + 1e-12)) / spectrum
        rows[-1] = roots * (excess / (self.n_components * math.prod(self.torus)) - 1)
        # Slice by slice, so that BLAS starts no threads to spin against the other chain.
        slices = rows.reshape(len(rows), len(spectrum), -1).swapaxes(0, 1)
        products = (slices @ slices.mT).sum(axis=0, dtype=float) * self.n_components / 2
        information, score = self.coverage * products[:-1, :-1], products[-1, :-1]
        score -= self.precisions * (self.theta - self.first_theta)
        # An entry that presses against its limit must not hold the others back.
        stuck = np.where(score > 0, self.theta >= self.highest, self.theta <= self.lowest)
        stuck[_SHARPNESS] = False
        information += np.diag(self.precisions + _DAMPING + 1e9 * stuck)
        return _SCORING_GAIN * np.linalg.solve(information, score)

    def _update_specks(self, sums: TrajectorySums, rate: float, largest: float) -> None:
        step = np.clip(sums.speck_score / (sums.speck_information + 1), -largest, largest)
        self.specks = float(np.clip(self.specks * math.exp(rate * step), *_SPECK_LIMITS))

    def _set(self, theta: np.ndarray) -> None:
        self.theta = theta
        self.spectrum, self.derivatives = matern_spectrum(self.torus, theta)
        # The field's whole variance again, so that the data can set its mean.
        self.spectrum.flat[0] += math.exp(2 * theta[_SHARPNESS]) * math.prod(self.torus)


def data_weight(spectrum: np.ndarray, curvature: float) -> np.ndarray:
    """The data's share in each frequency's posterior precision."""
    precision = curvature * spectrum
    return precision / (1 + precision)


def matern_spectrum(torus: tuple[int, ...], theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """S, and on a first axis the derivatives of log S in θ, at the frequencies of ``rfftn``."""
    nu = math.exp(theta[_NU])
    lengths = np.exp(-theta[_RATE] - theta[_STRETCHES] - theta[_NU] / 2).tolist()
    exponent = nu + sum(size > 1 for size in torus) / 2
    cycles = [2 * np.fft.fftfreq(size).astype(np.float32) for size in torus]
    cycles = list(np.ix_(*cycles[:-1], cycles[-1][: torus[-1] // 2 + 1]))
    # The grid's aliases raise the highest frequencies by about 2 + 0.9 ν^−1.3. Lowering those
    # frequencies does the same at a ninth of the cost; a test holds it to the exact spectrum.
    aliasing = math.log(2 + 0.9 * nu**-1.3) / (2 * exponent)
    waves = [
        math.pi * length * x * np.exp(-aliasing * abs(x) ** (2 + nu))
        for length, x in zip(lengths, cycles, strict=True)
    ]
    shear, mixed = math.tanh(theta[_SHEAR]), np.float32(0)
    if len(torus) == 2:
        # The highest frequency has no sign, and the spectrum must be even.
        mixed = 2 * waves[0] * (cycles[0] != -1) * (waves[1] * (cycles[1] != -1))
    squares = sum((wave**2 for wave in waves), shear * mixed)
    # The density is (1 + squares)^−exponent, and the slope is that of minus its log.
    slope, log_base = exponent / (1 + squares), np.log(1 + squares)
    density = np.exp(-exponent * log_base)
    shares = density * column_counts(torus).astype(np.float32)
    total = float(shares.sum())

    derivatives = np.empty((len(theta), *density.shape), np.float32)
    derivatives[_RATE] = 2 * slope * squares
    derivatives[_NU] = derivatives[_RATE] / 2 - nu * log_base
    for row, wave in zip(derivatives[_STRETCHES], waves, strict=True):
        np.multiply(slope, 2 * wave**2 + shear * mixed, out=row)
    derivatives[_SHEAR] = slope * (mixed * (shear**2 - 1))
    # The sharpness alone changes the variance.
    others = derivatives[_RATE:].reshape(len(theta) - 1, -1)
    others -= np.einsum("in,n->i", others, shares.ravel())[:, None] / total
    derivatives[_SHARPNESS] = 2
    variance = math.exp(2 * theta[_SHARPNESS]) * math.prod(torus)
    return variance / total * density + LEAST_POWER, derivatives


def _simplified(theta: np.ndarray) -> np.ndarray:
    """Without a stretch or a shear that is too small to matter."""
    theta = theta.copy()
    if abs(theta[_SHEAR]) < _NEGLIGIBLE_STRETCH:
        theta[_SHEAR] = 0
        if np.ptp(theta[_STRETCHES]) < _NEGLIGIBLE_STRETCH:
            theta[_RATE], theta[_STRETCHES] = theta[_RATE] + theta[_STRETCHES].mean(), 0
    return theta
