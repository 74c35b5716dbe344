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
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gumfield import gum
from gumfield.covariance import Matern
from gumfield.posterior.segmentation import gum_kernels as kernels
from gumfield.posterior.segmentation.gum_kernels import FieldLayout, PackedState, Packing, SiteSums

# The places in θ.
_SHARPNESS, _RATE, _NU, _STRETCHES, _SHEAR = 0, 1, 2, slice(3, -1), -1


class Hyperparameters(NamedTuple):
    """Those of an isotropic GUM with equal proportions."""

    kappa: float
    sharpness: float
    nu: float = 1.5

    def theta(self, ndim: int) -> np.ndarray:
        rate = self.kappa / math.sqrt(self.nu)
        return np.append(np.log([self.sharpness, rate, self.nu]), np.zeros(ndim + 1))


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
    """Holds the ``spectrum`` and the ``specks`` of given hyperparameters, or of ones to learn."""

    def __init__(self, layout: FieldLayout, fixed: Hyperparameters | None) -> None:
        self.layout, self.is_learning, ndim = layout, fixed is None, len(layout.shape)
        names = ["sharpness", "rate", "nu", *["stretch"] * ndim, "shear"]
        self.lowest, self.highest, self.precisions = np.transpose([_HYPERPRIORS[n] for n in names])
        self.first_theta = (fixed or FIRST).theta(ndim)
        self.specks = _FIRST_SPECKS if self.is_learning else 0.0
        self._set(self.first_theta)

    def update(
        self,
        chains: list[list[PackedState]],
        sums: SiteSums,
        curvature: float,
        share_done: float,
        step_scale: float,
    ) -> Array:
        """One step. Returns a factor on each frequency that keeps the fields in equilibrium."""
        rate, old_spectrum = _LAST_RATE ** max(0, 2 * share_done - 1), self.spectrum
        largest = step_scale * _LARGEST_STEP
        step = self._scoring_step(chains, curvature)
        theta = self.theta + step * rate / max(1, np.abs(step).max() / largest)

        # At its limit the sharpness still takes the first step, and this one undoes it.
        scored_sharpness = theta[_SHARPNESS]
        newton = sums.sharpness_score / (sums.sharpness_information + 1)
        step = np.clip(step_scale * _SHARPNESS_GAIN * newton, -largest, largest)
        theta[_SHARPNESS] += rate * step
        self._set(np.clip(theta, self.lowest, self.highest))

        largest = step_scale * _LARGEST_SPECK_STEP
        step = np.clip(sums.speck_score / (sums.speck_information + 1), -largest, largest)
        self.specks = float(np.clip(self.specks * math.exp(rate * step), *_SPECK_LIMITS))
        scale = math.exp(self.theta[_SHARPNESS] - scored_sharpness)
        return _rescaling(old_spectrum, self.spectrum, curvature, scale)

    def finish(self, chains: list[list[PackedState]], curvature: float) -> gum.GUM:
        """Fix the prior. The chains keep any freedom in its mean."""
        field_mean = partial(_field_mean, spectrum=self.spectrum, curvature=curvature)
        means = [kernels.real_parts(jax.device_get(list(map(field_mean, c)))) for c in chains]
        mean = np.mean(means, axis=0).astype(np.float64)
        self._set(_simplified(self.theta))
        return as_model(self.theta, mean if self.is_learning else np.zeros_like(mean), self.specks)

    def _scoring_step(self, chains: list[list[PackedState]], curvature: float) -> np.ndarray:
        theta = self.theta.astype(np.float32)
        means = _information_and_score(self.layout, chains, theta, self.spectrum, curvature)
        information, score = ((self.layout.n_classes - 1) * np.array(x, float) for x in means)
        score -= self.precisions * (self.theta - self.first_theta)
        # An entry that presses against its limit must not hold the others back.
        stuck = np.where(score > 0, self.theta >= self.highest, self.theta <= self.lowest)
        stuck[_SHARPNESS] = False
        information += np.diag(self.precisions + _DAMPING + 1e9 * stuck)
        return _SCORING_GAIN * np.linalg.solve(information, score)

    def _set(self, theta: np.ndarray) -> None:
        self.theta = theta
        self.spectrum = _spectrum(self.layout.torus, theta.astype(np.float32), self.is_learning)


@partial(jax.jit, static_argnums=0)
def _information_and_score(
    layout: FieldLayout,
    chains: list[list[PackedState]],
    theta: Array,
    spectrum: Array,
    curvature: float,
) -> tuple[Array, Array]:
    """Per component."""
    half = Packing(layout.torus, 1)
    spectrum, roots = half.kept(spectrum), np.sqrt(half.multiplicities)
    data_weight = kernels.data_weight(spectrum, curvature) + 1e-12
    n_values, excess = len(chains) * (layout.n_classes - 1) * math.prod(layout.torus), -1.0
    for packing, *states in zip(layout.packings, *chains, strict=True):
        power = packing.even(sum(kernels.power(state.position) for state in states))
        cross = packing.even(sum((s.position.conj() * s.gradient).real for s in states))
        excess += (power / spectrum - cross + cross / data_weight) / n_values
    # Frequency 0 holds the class proportions.
    weights = (roots * data_weight).at[(0,) * spectrum.ndim].set(0)
    derivatives = 2, *matern_spectrum(half, theta, False)[1]
    rows = jnp.stack([(weights * derivative).ravel() for derivative in derivatives])
    product = partial(jnp.matmul, rows, precision="highest")
    return product(rows.T) / 2, product((roots * excess).ravel()) / 2


@jax.jit
def _rescaling(old: Array, new: Array, curvature: float, scale: float) -> Array:
    """The ratio of the posterior's spreads under two spectra. ``scale`` applies in full."""
    return scale * jnp.sqrt(
        (new / scale**2 / old) * (1 + curvature * old) / (1 + curvature * new / scale**2)
    )


@jax.jit
def _field_mean(state: PackedState, spectrum: Array, curvature: float) -> Array:
    """What the data say of a plane's mean: 0 if they say nothing."""
    origin = (0,) * spectrum.ndim
    evidence = curvature * state.position[origin] + state.gradient[origin]
    mean = evidence / (curvature + 1 / spectrum[origin]) / spectrum.size
    return mean if jnp.iscomplexobj(state.field) else mean.real


@partial(jax.jit, static_argnums=0)
def _spectrum(torus: tuple[int, ...], theta: Array, free_mean: bool) -> Array:
    return matern_spectrum(Packing(torus, 2), theta, free_mean)[0]


def matern_spectrum(packing: Packing, theta: Array, free_mean: bool) -> tuple[Array, list[Array]]:
    """S, and the derivatives of log S in all of θ but the sharpness, at a packing's frequencies.

    With ``free_mean``, frequency 0 gets more variance, which lets the proportions be learned.
    """
    torus = packing.torus
    nu = jnp.exp(theta[_NU])
    lengths = jnp.exp(-theta[_RATE] - theta[_STRETCHES] - theta[_NU] / 2)
    exponent = nu + sum(size > 1 for size in torus) / 2
    sizes = zip(torus, packing.frequencies, strict=True)
    cycles = np.ix_(*(2 * np.fft.fftfreq(size)[:kept].astype(np.float32) for size, kept in sizes))
    # The grid's aliases raise the highest frequencies by about 2 + 0.9 ν^−1.3. Lowering those
    # frequencies does the same at a ninth of the cost; a test holds it to the exact spectrum.
    aliasing = jnp.log(2 + 0.9 * nu**-1.3) / (2 * exponent)
    waves = [
        math.pi * lengths[axis] * x * jnp.exp(-aliasing * abs(x) ** (2 + nu))
        for axis, x in enumerate(cycles)
    ]
    # The highest frequency has no sign, and the spectrum must be even.
    mixed = 2 * math.prod(wave * (x != -1) for wave, x in zip(waves, cycles, strict=True))
    shear, mixed = jnp.tanh(theta[_SHEAR]), mixed * (len(torus) == 2)
    squares = sum(wave**2 for wave in waves) + shear * mixed
    # The density is (1 + squares)^−exponent, and the slope is that of minus its log.
    slope, log_base = exponent / (1 + squares), jnp.log1p(squares)
    density = jnp.exp(-exponent * log_base)
    density /= (packing.multiplicities * density).sum()
    derivatives = [
        2 * slope * squares,
        slope * squares - nu * log_base,
        *(slope * (2 * wave**2 + shear * mixed) for wave in waves),
        slope * mixed * (shear**2 - 1),
    ]
    variance = jnp.exp(2 * theta[_SHARPNESS]) * math.prod(torus)
    spectrum = variance * (density + ((squares == 0) & free_mean)) + kernels.LEAST_POWER
    return spectrum, [d - (packing.multiplicities * density * d).sum() for d in derivatives]


def _simplified(theta: np.ndarray) -> np.ndarray:
    """Without a stretch or a shear that is too small to matter."""
    theta = theta.copy()
    if abs(theta[_SHEAR]) < _NEGLIGIBLE_STRETCH:
        theta[_SHEAR] = 0
        if np.ptp(theta[_STRETCHES]) < _NEGLIGIBLE_STRETCH:
            theta[_RATE], theta[_STRETCHES] = theta[_RATE] + theta[_STRETCHES].mean(), 0
    return theta


def as_model(theta: np.ndarray, mean: np.ndarray, specks: float = 0.0) -> gum.GUM:
    """The GUM with σ = 1 whose logits have these hyperparameters and this mean."""
    sharpness, rate, nu = np.exp(theta[:3])
    kappas = rate * math.sqrt(nu) * np.exp(theta[_STRETCHES])
    covariance = Matern(tuple(kappas) if np.ptp(kappas) else kappas[0], nu)
    if shear := math.tanh(theta[_SHEAR]):
        squares, axes = np.linalg.eigh([[1, shear], [shear, 1]] / np.outer(kappas, kappas))
        covariance = Matern(tuple(squares**-0.5), nu, angle=math.atan(axes[1, 0] / axes[0, 0]))
    n_classes = len(mean) + 1
    c = gum.softness(sharpness, n_classes)
    return gum.GUM(n_classes, covariance, mean / sharpness, c=c, specks=specks)
