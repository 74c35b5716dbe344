"""The compiled parts of Hamiltonian Monte Carlo on a GUM's latent field f, in Fourier space.

**Mass.** A frequency of prior variance S gets the mass 1/S + the data's mean curvature, so that all
oscillate at about the same rate.

**Sites.** With a share ε of specks, a site's class has the law ρ = (1 − ε) π + ε / K given f. The
log-likelihood is then Σ log Σₖ ρₖLₖ. Without specks its gradient in f is Qᵀ(p − π), with p ∝ πL.

**Planes.** Two components of f with one spectrum are the real and the imaginary part of a complex
*plane*. Every operation on frequencies is real and even, so the two never mix, and one complex FFT
does the work of two. A component without a partner is a real plane, of which only half the
frequencies are kept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.gum import basis
from gumfield.posterior.segmentation.chains import Result, compiled
from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.gaussian.fourier import coloured_noise
from gumfield.samplers.gaussian.transform import column_counts

#: A floor on a spectrum, which keeps the energy finite where a smooth field has no power.
LEAST_POWER = 1e-6
# A class this far behind in logits keeps a weight that float32 can hold, so that a known label can
# still pull on it.
_DEEPEST_LOGIT = -60.0

AnyArray = TypeVar("AnyArray", Array, np.ndarray)

# Planes


@dataclass(frozen=True)
class Packing:
    """A plane of one component or of two."""

    torus: tuple[int, ...]
    width: int

    @property
    def frequencies(self) -> tuple[int, ...]:
        *leading, last = self.torus
        return (*leading, last if self.width == 2 else last // 2 + 1)

    @property
    def multiplicities(self) -> np.ndarray:
        """How many of the torus's frequencies each kept one stands for, along the last axis."""
        counts = column_counts(self.torus) if self.width == 1 else np.ones(self.torus[-1])
        return counts.astype(np.float32)

    def kept(self, values: Array) -> Array:
        return values[..., : self.frequencies[-1]]

    def even(self, values: Array) -> Array:
        """The mean of the values at ω and −ω, at the frequencies that a real plane keeps."""
        if self.width == 1:
            return values
        return Packing(self.torus, 1).kept(values + _opposite(values)) / 2

    def forward(self, field: Array) -> Array:
        return lax.fft(field, lax.FftType.FFT if self.width == 2 else lax.FftType.RFFT, self.torus)

    def inverse(self, values: Array) -> Array:
        kind = lax.FftType.IFFT if self.width == 2 else lax.FftType.IRFFT
        return lax.fft(values, kind, self.torus)

    def hermitian(self, noise: Array) -> Array:
        """Independent noise, made that of a real field where both ω and −ω are kept."""
        if self.width == 2:
            return noise
        for index in np.flatnonzero(self.multiplicities == 1):
            column = noise[..., index]
            column = (column + _opposite(column).conj()) * np.float32(0.5**0.5)
            noise = noise.at[..., index].set(column)
        return noise


def mirrored(half: np.ndarray, torus: tuple[int, ...]) -> np.ndarray:
    """An even function at all frequencies, from those that a real plane keeps."""
    n_kept = half.shape[-1]
    whole = np.zeros(torus, half.dtype)
    whole[..., :n_kept] = half
    whole[..., n_kept:] = _opposite(whole)[..., n_kept:]
    return whole


def _opposite(values: AnyArray) -> AnyArray:
    """At −ω."""
    xp = values.__array_namespace__()
    return xp.roll(xp.flip(values), 1, tuple(range(values.ndim)))


@dataclass(frozen=True)
class FieldLayout:
    """What the kernels need to know at compile time."""

    n_classes: int
    shape: tuple[int, ...]
    torus: tuple[int, ...]
    #: Whether all components have one spectrum, so that they can pair up.
    is_shared: bool
    one_core: bool

    @property
    def packings(self) -> list[Packing]:
        n_pairs = (self.n_classes - 1) // 2 if self.is_shared else 0
        widths = [2] * n_pairs + [1] * (self.n_classes - 1 - 2 * n_pairs)
        return [Packing(self.torus, width) for width in widths]

    def unpack(self, planes: list[Array]) -> list[Array]:
        """The components, one by one and without the padding."""
        return real_parts([lax.slice(plane, (0,) * plane.ndim, self.shape) for plane in planes])

    def pack(self, components: list[Array], planes: list[Array]) -> list[Array]:
        """The inverse of ``unpack``, into planes whose padding stays. XLA's padding is slow."""
        rest, corner = iter(components), (0,) * len(self.shape)
        parts = [
            lax.complex(next(rest), next(rest)) if jnp.iscomplexobj(plane) else next(rest)
            for plane in planes
        ]
        return [lax.dynamic_update_slice(*pair, corner) for pair in zip(planes, parts, strict=True)]


def real_parts(values: list[AnyArray]) -> list[AnyArray]:
    """Each complex value as its two parts."""
    return [
        part
        for value in values
        for part in ((value.real, value.imag) if jnp.iscomplexobj(value) else (value,))
    ]


def _kernel(**options: Any) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """``jax.jit`` for a function whose first argument is a ``FieldLayout``."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @wraps(function)
        def call(layout: FieldLayout, *arguments: object) -> Result:
            return compiled(function, layout.one_core, **options)(layout, *arguments)

        return call

    return decorate


# Trajectories


class PackedState(NamedTuple):
    """A chain's state in one plane."""

    #: The FFT of f less its mean.
    position: Array
    #: The next step's change of the position.
    velocity: Array
    #: The inverse FFT of the position, and the FFT of the log-likelihood's gradient there.
    field: Array
    gradient: Array


class Preconditioner(NamedTuple):
    """A step changes the velocity by ``stiffness · (spectrum · gradient − position)``."""

    spectrum: Array
    #: The step size squared, over the mass times the spectrum.
    stiffness: Array


class TrajectorySettings(NamedTuple):
    #: A factor on the spectrum, and one on each frequency of the position.
    variance_factor: float
    rescaling: Array
    curvature: float
    step_size: float
    exact: bool


class SiteData(NamedTuple):
    #: Per class, scaled so that each site's largest is 1.
    likelihood: list[Array]
    #: The K logits of the prior's mean.
    offsets: Array
    specks: float


def zeros(shape: tuple[int, ...], dtype: type = np.float32) -> Array:
    """``jnp.zeros`` would compile a program for each shape."""
    return jax.device_put(np.zeros(shape, dtype))


def state_at_rest(packing: Packing) -> PackedState:
    position, velocity, gradient = (zeros(packing.frequencies, np.complex64) for _ in range(3))
    field = zeros(packing.torus, np.complex64 if packing.width == 2 else np.float32)
    return PackedState(position, velocity, field, gradient)


@_kernel(static_argnums=(0, 1), donate_argnums=(2, 3))
def refresh_velocity(
    layout: FieldLayout,
    packing: Packing,
    position: Array,
    old_velocity: Array,
    spectrum: Array,
    stream: philox.Stream,
    settings: TrajectorySettings,
) -> tuple[Array, Array, Preconditioner]:
    """The position one step before the next trajectory's first, a new velocity, and the mass.

    Without a Metropolis test the velocity changes halfway between two positions. That makes the
    positions' law exact for a Gaussian at any stable step size.
    """
    spectrum = settings.variance_factor * packing.kept(spectrum)
    stiffness = settings.step_size**2 / (1 + settings.curvature * spectrum)
    mass = Preconditioner(spectrum, stiffness)
    words = philox.draw_array(stream, (2, *spectrum.shape))
    variance = (
        math.prod(layout.torus) * packing.width / 2 * _velocity_variance(mass, settings.exact)
    )
    velocity = packing.hermitian(isolated(coloured_noise, words, jnp.sqrt(variance)))
    ahead = jnp.where(settings.exact, np.float32(0), np.float32(0.5))
    start = _scaled(packing.kept(settings.rescaling), position + _scaled(ahead, old_velocity))
    return start - _scaled(1 - ahead, velocity), velocity, mass


@_kernel(static_argnums=0, donate_argnums=(1, 2))
def leapfrog(
    layout: FieldLayout,
    states: list[PackedState],
    totals: list[Array],
    masses: list[Preconditioner],
    data: SiteData,
    n_steps: int,
    kick: float,
) -> tuple[list[PackedState], list[Array]]:
    """Make steps with this share of a kick, and add each one's probabilities to the totals."""

    def step(_: Array, carried: tuple[list, list, list]) -> tuple[list, list, list]:
        states, totals, padded_gradients = carried
        positions = [state.position + state.velocity for state in states]
        fields = list(map(Packing.inverse, layout.packings, positions))
        sites = _site_posterior(isolated(layout.unpack, fields), data)
        padded_gradients = layout.pack(sites.gradient, padded_gradients)
        gradients = list(map(Packing.forward, layout.packings, padded_gradients))
        changes = map(_acceleration, positions, gradients, masses)
        velocities = [s.velocity + _scaled(kick, c) for s, c in zip(states, changes, strict=True)]
        totals = list(map(lax.add, totals, sites.probabilities))
        states = list(map(PackedState, positions, velocities, fields, gradients))
        return states, totals, padded_gradients

    blank = [jnp.zeros_like(state.field) for state in states]
    return lax.fori_loop(0, n_steps, step, (states, totals, blank))[:2]


@_kernel(static_argnums=(0, 1))
def gaussian_energy(
    layout: FieldLayout, packing: Packing, state: PackedState, mass: Preconditioner
) -> Array:
    """A plane's prior and kinetic energy, by rows."""

    def terms(state: PackedState, mass: Preconditioner) -> Array:
        half_kick = _scaled(0.5, _acceleration(state.position, state.gradient, mass))
        velocity = state.velocity - half_kick
        potential = power(state.position) / mass.spectrum
        kinetic = power(velocity) / _velocity_variance(mass, True)
        return (potential + kinetic) * packing.multiplicities

    return isolated(terms, state, mass).sum(axis=-1) * (0.5 / math.prod(layout.torus))


def data_weight(spectrum: Array, curvature: float) -> Array:
    """The data's share in each frequency's posterior precision."""
    return curvature * spectrum / (1 + curvature * spectrum)


@jax.jit
def determined_modes(spectrum: Array, curvature: float) -> Array:
    return data_weight(spectrum, curvature).sum()


def power(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _acceleration(position: Array, gradient: Array, mass: Preconditioner) -> Array:
    return _scaled(mass.stiffness, _scaled(mass.spectrum, gradient) - position)


def _velocity_variance(mass: Preconditioner, exact: Array | bool) -> Array:
    """With the last factor, the prior's part of the motion conserves energy."""
    return mass.spectrum * mass.stiffness * (1 - 0.25 * exact * mass.stiffness)


def _scaled(factor: Array | float, values: Array) -> Array:
    """XLA would make the factor complex, and multiply twice as often."""
    return lax.complex(factor * values.real, factor * values.imag)


# Sites


class SiteSums(NamedTuple):
    log_likelihood: float
    squared_gradient: float
    #: The derivatives of a site's log-likelihood in the log of a factor on f and in log ε, and
    #: their squares, which estimate the Fisher information.
    sharpness_score: float
    sharpness_information: float
    speck_score: float
    speck_information: float


class _SitePosterior(NamedTuple):
    #: Per class.
    probabilities: list[Array]
    #: Σₖ ρₖLₖ, and the derivatives of its log in each component and in log ε.
    evidence: Array
    gradient: list[Array]
    speck_score: Array


@_kernel(static_argnums=0)
def probabilities(layout: FieldLayout, fields: list[Array], data: SiteData) -> Array:
    return jnp.stack(_site_posterior(layout.unpack(fields), data).probabilities)


def site_sums(layout: FieldLayout, fields: list[Array], data: SiteData) -> SiteSums:
    return SiteSums(*map(total, _row_sums(layout, fields, data)))


def total(rows: Array) -> float:
    """float32 could not hold the changes of a sum over more than a row."""
    return float(np.asarray(rows).sum(dtype=np.float64))


@_kernel(static_argnums=0)
def _row_sums(layout: FieldLayout, fields: list[Array], data: SiteData) -> list[Array]:
    def terms(fields: list[Array], data: SiteData) -> list[Array]:
        components = layout.unpack(fields)
        _, evidence, gradient, speck = _site_posterior(components, data)
        sharpness = _sum(list(map(lax.mul, components, gradient)))
        squares = _sum([part * part for part in gradient])
        return [jnp.log(evidence), squares, sharpness, sharpness * sharpness, speck, speck * speck]

    return [term.sum(axis=-1) for term in isolated(terms, fields, data)]


def _site_posterior(components: list[Array], data: SiteData) -> _SitePosterior:
    n_classes = len(components) + 1
    logits = _product(basis(n_classes), components)
    weights = _exponentials([logit + data.offsets[label] for label, logit in enumerate(logits)])
    normaliser = 1 / _sum(weights)
    patch_evidence = normaliser * _sum(list(map(lax.mul, weights, data.likelihood)))
    speck_gain = data.specks * (_sum(data.likelihood) / n_classes - patch_evidence)
    evidence = patch_evidence + speck_gain
    inverse = 1 / evidence
    patch, speck = (1 - data.specks) * normaliser * inverse, data.specks / n_classes * inverse
    classes = list(zip(weights, data.likelihood, strict=True))
    per_logit = [weight * patch * (likelihood - patch_evidence) for weight, likelihood in classes]
    gradient = _product(basis(n_classes).T, per_logit)
    posterior = [(weight * patch + speck) * likelihood for weight, likelihood in classes]
    return _SitePosterior(posterior, evidence, gradient, speck_gain * inverse)


def _exponentials(logits: list[Array]) -> list[Array]:
    """With the largest at 1."""
    if len(logits) == 2:
        lead = logits[0] - logits[1]
        behind = jnp.exp(jnp.maximum(-abs(lead), _DEEPEST_LOGIT))
        return [jnp.where(lead > 0, 1, behind), jnp.where(lead > 0, behind, 1)]
    top = reduce(lax.max, logits)
    return [jnp.exp(jnp.maximum(logit - top, _DEEPEST_LOGIT)) for logit in logits]


def _product(matrix: np.ndarray, parts: list[Array]) -> list[Array]:
    return [
        _sum([np.float32(entry) * part for entry, part in zip(row, parts, strict=True) if entry])
        for row in matrix
    ]


def _sum(terms: list[Array]) -> Array:
    return reduce(lax.add, terms)
