"""A GUM's covariance, sharpness, specks and class shares, learned during the warm-up.

Each trajectory is followed by a step up the marginal likelihood. Its gradient in log S(ω) has two
unbiased estimates: |F|²/S − 1, which is quiet where the data hold the frequency, and F̄A, which is
quiet where they do not. Each frequency blends the two by how firmly it is held, and Fisher scoring
turns that into a step. Scaling the whole field changes few labels, which such scoring does not see,
so the sharpness takes a second step of its own. So does the share of specks.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gumfield.gum import GUM
from gumfield.posterior.segmentation import family, leapfrog
from gumfield.posterior.segmentation.family import SHARPNESS, Member
from gumfield.posterior.segmentation.hmc import Chains
from gumfield.posterior.segmentation.layout import Layout, Packing, split
from gumfield.posterior.segmentation.leapfrog import Plane

FIRST = Member(kappa=0.15, sharpness=3.0)
# The limits of each log, and the precision of its Gaussian prior about the first value.
_RULES = {
    "sharpness": (math.log(0.1), math.log(40), 0.0),
    "rate": (math.log(0.01), math.log(3), 1.0),
    "nu": (math.log(0.5), math.log(4), 4.0),
    "stretch": (-2.5, 2.5, 8.0),
    "shear": (-3.0, 3.0, 4.0),
}
_FIRST_SPECKS, _SPECK_LIMITS, _LARGEST_SPECK_CHANGE = 0.003, (1e-6, 0.3), 0.7
_GAIN, _SCALING_GAIN, _DAMPING = 0.8, 2.0, 2.0
# No log changes by more than this in one step, and at the end by this share of it.
_LARGEST_CHANGE, _LAST_SHARE = 0.3, 0.25


@partial(jax.jit, static_argnums=0)
def _spectrum(torus: tuple[int, ...], logs: Array, free_mean: bool) -> Array:
    return family.spectrum(Packing(torus, 2), logs, free_mean)[0]


@partial(jax.jit, static_argnums=0)
def _scoring(
    layout: Layout, chains: list[list[Plane]], logs: Array, spectrum: Array, slope: float
) -> tuple[Array, Array]:
    """The information and the score, per component."""
    half = Packing(layout.torus, 1)
    spectrum, roots = half.kept(spectrum), np.sqrt(half.counts)
    held = slope * spectrum / (1 + slope * spectrum) + 1e-12
    count, excess = len(chains) * (layout.n_classes - 1) * math.prod(layout.torus), -1.0
    for packing, *planes in zip(layout.packings, *chains, strict=True):
        power = packing.even(sum(leapfrog.power(each.position) for each in planes))
        pull = packing.even(sum((each.position.conj() * each.gradient).real for each in planes))
        excess += (power / spectrum - pull + pull / held) / count
    # Frequency 0 holds the class shares.
    weights = (roots * held).at[(0,) * held.ndim].set(0)
    rows = jnp.stack([(weights * x).ravel() for x in (2, *family.spectrum(half, logs, False)[1])])
    product = partial(jnp.matmul, rows, precision="highest")
    return product(rows.T) / 2, product((roots * excess).ravel()) / 2


@jax.jit
def _carried(old: Array, new: Array, slope: float, scale: float) -> Array:
    """The factor that keeps each frequency in equilibrium when the spectrum changes."""
    return scale * jnp.sqrt(
        (new / scale**2 / old) * (1 + slope * old) / (1 + slope * new / scale**2)
    )


@jax.jit
def _level(plane: Plane, spectrum: Array, slope: float) -> Array:
    """What the data say of the field's mean: 0 if they say nothing."""
    origin = (0,) * spectrum.ndim
    seen = slope * plane.position[origin] + plane.gradient[origin]
    level = seen / (slope + 1 / spectrum[origin]) / spectrum.size
    return level if jnp.iscomplexobj(plane.field) else level.real


class Learner:
    """Keeps the chains' spectrum that of a member of the family: a given one, or one to learn."""

    def __init__(self, chains: Chains, given: Member | None) -> None:
        self.chains, ndim = chains, len(chains.layout.shape)
        names = ["sharpness", "rate", "nu", *["stretch"] * ndim, "shear"]
        self.lowest, self.highest, self.precisions = np.transpose([_RULES[each] for each in names])
        self.first, self.is_free = (given or FIRST).logs(ndim), given is None
        self._set(self.first)
        chains.specks = _FIRST_SPECKS if self.is_free else 0.0

    def update(self, done: float, boldness: float) -> None:
        """``done`` is the share of the warm-up that is over. Steps shrink in its second half."""
        chains, old = self.chains, self.chains.spectra[0]
        share, largest = _LAST_SHARE ** max(0, 2 * done - 1), boldness * _LARGEST_CHANGE
        planes = [chain.planes for chain in chains.members]
        sums = _scoring(chains.layout, planes, self.logs.astype(np.float32), old, chains.slope)
        information, score = ((chains.layout.n_classes - 1) * np.array(x, float) for x in sums)
        score -= self.precisions * (self.logs - self.first)
        # A log that presses against its limit must not hold the others back.
        stuck = np.where(score > 0, self.logs >= self.highest, self.logs <= self.lowest)
        stuck[SHARPNESS] = False
        information += np.diag(self.precisions + _DAMPING + 1e9 * stuck)
        change = _GAIN * np.linalg.solve(information, score)
        logs = self.logs + change * share / max(1, np.abs(change).max() / largest)

        found = chains.sums
        pull = found.pull / (found.pull_squared + 1)
        # At its limit the sharpness still takes the first step, and this one undoes it.
        unscaled = logs[SHARPNESS]
        logs[SHARPNESS] += share * np.clip(boldness * _SCALING_GAIN * pull, -largest, largest)
        self._set(np.clip(logs, self.lowest, self.highest))
        scale = math.exp(self.logs[SHARPNESS] - unscaled)
        chains.scale = _carried(old, chains.spectra[0], chains.slope, scale)

        most = boldness * _LARGEST_SPECK_CHANGE
        change = share * np.clip(found.speck_pull / (found.speck_pull_squared + 1), -most, most)
        chains.specks = float(np.clip(chains.specks * math.exp(change), *_SPECK_LIMITS))

    def finish(self) -> GUM:
        """Fix the prior. The chains keep any freedom in its mean."""
        chains = self.chains
        level = partial(_level, spectrum=chains.spectra[0], slope=chains.slope)
        levels = [split(jax.device_get(list(map(level, each.planes)))) for each in chains.members]
        mean = np.mean(levels, axis=0).astype(np.float64)
        self._set(family.simplified(self.logs))
        return family.model(self.logs, mean if self.is_free else np.zeros_like(mean), chains.specks)

    def _set(self, logs: np.ndarray) -> None:
        torus = self.chains.layout.torus
        spectrum = _spectrum(torus, logs.astype(np.float32), self.is_free)
        self.logs, self.chains.spectra = logs, [spectrum]
