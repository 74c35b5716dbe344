"""One trajectory of Hamiltonian Monte Carlo on a GUM's latent field f, in Fourier space.

This is the inner loop of a segmentation. On a CPU it runs in ``src/native/segmentation``. The JAX
version here makes the same draws, and serves other devices and machines without the core.

**Mass.** A frequency of prior variance S gets the mass 1/S + the data's mean curvature, so that all
oscillate at about the same rate. With the velocity as the change of the position in one step of
size δ, a step adds ``stiffness · (S · gradient − position)`` to it, where the stiffness is
δ² / (1 + curvature · S).

**Sites.** With a share ε of specks, a site's class has the law ρ = (1 − ε) π + ε / K given f. The
log-likelihood is then Σ log Σₖ ρₖLₖ. Without specks its gradient in f is Qᵀ(p − π), with p ∝ πL.

**Ends.** Without a Metropolis test, the velocity is drawn halfway between two positions. That makes
the positions' law exact for a Gaussian at any stable step size. With the test it is drawn at a
position, and with the variance under which the prior's part of the motion conserves energy.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.gum import basis
from gumfield.samplers import native, philox
from gumfield.samplers.gaussian.fourier import coloured_noise
from gumfield.samplers.gaussian.transform import column_counts

#: A floor on a spectrum, which keeps the energy finite where a smooth field has no power.
LEAST_POWER = 1e-6
# A class this far behind in logits keeps a weight that float32 can hold, so that a known label can
# still pull on it.
_DEEPEST_LOGIT = -60.0
# The core fills its vectors along the first axis. Shorter than this, it leaves many lanes empty.
_SHORTEST_FIRST_AXIS = 48


class FieldPosterior(NamedTuple):
    """The law of f less its mean. Arrays over frequencies are halved, as by ``rfftn``."""

    torus: tuple[int, ...]
    #: Of shape (K, *grid), with each site's largest at 1. The grid is the corner of the torus.
    likelihood: np.ndarray
    #: The prior's, on a first axis: one for all components, or one for each.
    spectra: np.ndarray
    #: The K logits of the prior's mean.
    offsets: np.ndarray
    specks: float


class Leapfrog(NamedTuple):
    step_size: float
    curvature: float
    #: How often the gradient is computed.
    n_steps: int
    exact: bool


class TrajectorySums(NamedTuple):
    """All but the first are taken over the sites, at the last step."""

    energy_error: float
    squared_gradient: float
    #: The derivatives of a site's log-likelihood in the log of a factor on f and in log ε, and
    #: their squares, which estimate the Fisher information.
    sharpness_score: float
    sharpness_information: float
    speck_score: float
    speck_information: float


class TrajectoryEnd(NamedTuple):
    #: The FFT of each component.
    position: np.ndarray
    sums: TrajectorySums
    #: Those of the classes given f, summed over the steps. An exact trajectory gives the last.
    probabilities: np.ndarray
    #: |F|² and the real part of F̄A at the last step, summed over the components, where F and A
    #: are the FFTs of the field and of its gradient.
    moments: np.ndarray


def trajectory(
    key: np.ndarray,
    position: np.ndarray,
    posterior: FieldPosterior,
    leapfrog: Leapfrog,
    *,
    with_probabilities: bool = True,
    with_moments: bool = True,
    n_threads: int = 1,
) -> TrajectoryEnd:
    """Draw a velocity, and follow it. A result that is not asked for may be empty."""
    if native.is_enabled():
        wanted = with_probabilities, with_moments
        position, sums, *others = _in_core(key, position, posterior, leapfrog, wanted, n_threads)
    else:
        position, sums, *others = jax.device_get(_in_jax(key, position, *posterior, *leapfrog))
        # float32 could not hold the changes of a sum over more than a row.
        sums = np.array([np.sum(rows, dtype=np.float64) for rows in sums])
        sums = np.array([sums[0] + sums[1], *sums[2:]])
    return TrajectoryEnd(position, TrajectorySums(*sums.tolist()), *others)


def _in_core(
    key: np.ndarray,
    position: np.ndarray,
    posterior: FieldPosterior,
    leapfrog: Leapfrog,
    wanted: tuple[bool, bool],
    n_threads: int,
) -> list[np.ndarray]:
    torus, likelihood, spectra, offsets, specks = posterior
    grid = likelihood.shape[1:]
    is_swapped = len(grid) == 3 and grid[0] < min(grid[1], _SHORTEST_FIRST_AXIS)

    def ordered(array: np.ndarray) -> np.ndarray:
        return array.swapaxes(1, 2) if is_swapped and array.ndim == 4 else array

    def three(sides: tuple[int, ...]) -> tuple[int, ...]:
        first, middle = sides[0], math.prod(sides[1:-1])
        return (middle, first, sides[-1]) if is_swapped else (first, middle, sides[-1])

    position, spectra, likelihood = map(ordered, (position, spectra, likelihood))
    types = [
        (position.shape, np.complex64),
        ((len(TrajectorySums._fields),), np.float64),
        (likelihood.shape if wanted[0] else (0,), np.float32),
        ((2, *position.shape[1:]) if wanted[1] else (0,), np.float32),
    ]
    reals = np.array([specks, leapfrog.step_size, leapfrog.curvature], np.float32)
    wholes = np.array([*three(grid), *three(torus), leapfrog.n_steps, leapfrog.exact], np.int32)
    to_logits = basis(len(likelihood)).astype(np.float32)
    operands = key, position, spectra, likelihood, to_logits, offsets, reals, wholes
    return list(map(ordered, native.run("trajectory", operands, types, n_threads)))


@partial(jax.jit, static_argnames=("torus", "exact"))
def _in_jax(
    key: Array,
    position: Array,
    torus: tuple[int, ...],
    likelihood: Array,
    spectra: Array,
    offsets: Array,
    specks: float,
    step_size: float,
    curvature: float,
    n_steps: int,
    exact: bool,
) -> tuple[Any, ...]:
    axes, n_cells = tuple(range(1, position.ndim)), math.prod(torus)
    corner = (slice(None), *map(slice, likelihood.shape[1:]))
    stiffness = step_size**2 / (1 + curvature * spectra)
    conserving_variance = spectra * stiffness * (1 - stiffness / 4)
    variance = conserving_variance if exact else spectra * stiffness
    velocity = jnp.sqrt(n_cells * variance / 2) * _white_noise(key, position.shape, torus)
    lead, first_kick = (0.0, 0.5) if exact else (0.5, 1.0)

    def evaluate(position: Array) -> tuple[Array, Array, Array, Array]:
        """The acceleration, the gradient's FFT, the probabilities, and the terms of the sums."""
        field = jnp.fft.irfftn(position, torus, axes)[corner]
        gradient, probabilities, terms = _sites(field, likelihood, offsets, specks)
        gradient = jnp.fft.rfftn(gradient, torus, axes)
        return stiffness * (spectra * gradient - position), gradient, probabilities, terms

    def energy(position: Array, velocity: Array) -> Array:
        terms = abs(position) ** 2 / spectra + abs(velocity) ** 2 / conserving_variance
        return (terms * column_counts(torus).astype(np.float32)).sum(axis=-1) / (2 * n_cells)

    def step(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        position, velocity, total, _ = state
        position += velocity
        acceleration, _, probabilities, _ = here = evaluate(position)
        return position, velocity + acceleration, total + probabilities, here

    position += lead * velocity
    acceleration, _, probabilities, first_terms = here = evaluate(position)
    velocity += first_kick * acceleration
    first_energy = energy(position, velocity - acceleration / 2)
    state = lax.fori_loop(1, n_steps, step, (position, velocity, probabilities, here))
    position, velocity, total, (acceleration, gradient, probabilities, terms) = state
    energy_change = energy(position, velocity - acceleration / 2) - first_energy
    sums = energy_change, first_terms[0] - terms[0], *terms[1:]
    moments = jnp.stack([abs(position) ** 2, (position.conj() * gradient).real]).sum(axis=1)
    return position + lead * velocity, sums, probabilities if exact else total, moments


def _white_noise(key: Array, shape: tuple[int, ...], torus: tuple[int, ...]) -> Array:
    """The FFTs of real fields, up to a factor: where both ω and −ω are kept, they are conjugate."""
    leading = tuple(range(len(torus) - 1))
    index = jnp.arange(math.prod(shape[1:])).reshape(shape[1:])
    is_edge = column_counts(torus) == 1
    opposite = jnp.where(is_edge, jnp.roll(jnp.flip(index, leading), 1, leading), index)
    component = lax.broadcasted_iota(np.uint32, shape, 0)
    counter = jnp.broadcast_arrays(jnp.minimum(index, opposite), component, 0, 0)
    words = jnp.stack(philox.philox(philox.round_keys(key), counter)[:2])
    noise = coloured_noise(words, jnp.float32(1))
    noise = jnp.where(opposite < index, noise.conj(), noise)
    return jnp.where(is_edge & (opposite == index), math.sqrt(2) * noise.real, noise)


def _sites(
    field: Array, likelihood: Array, offsets: Array, specks: float
) -> tuple[Array, Array, Array]:
    """The gradient, the probabilities, and by rows the log-likelihood and the other sums."""
    to_logits = basis(len(likelihood)).astype(np.float32)
    product = partial(jnp.tensordot, axes=1, precision="highest")
    logits = product(to_logits, field) + offsets.reshape(-1, *[1] * (field.ndim - 1))
    weights = jnp.exp(jnp.maximum(logits - logits.max(axis=0), _DEEPEST_LOGIT))
    pi = weights / weights.sum(axis=0)
    in_patch = (pi * likelihood).sum(axis=0)
    speck_gain = specks * (likelihood.mean(axis=0) - in_patch)
    evidence = in_patch + speck_gain
    gradient = product(to_logits.T, (1 - specks) * pi / evidence * (likelihood - in_patch))
    probabilities = ((1 - specks) * pi + specks / len(likelihood)) / evidence * likelihood
    sharpness, speck = (field * gradient).sum(axis=0), speck_gain / evidence
    squares = (gradient**2).sum(axis=0)
    terms = jnp.stack([jnp.log(evidence), squares, sharpness, sharpness**2, speck, speck**2])
    return gradient, probabilities, terms.sum(axis=-1)
