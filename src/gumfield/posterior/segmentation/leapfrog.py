"""The kernels of Hamiltonian Monte Carlo on a GUM's latent field, in Fourier space.

Each frequency gets the mass that its prior variance S and the data's mean curvature call for, so
all move at about the same pace.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.posterior.segmentation import sites
from gumfield.posterior.segmentation.layout import Layout, Packing, kernel
from gumfield.samplers import philox
from gumfield.samplers.fusion import isolated
from gumfield.samplers.gaussian.fourier import coloured_noise


class Plane(NamedTuple):
    #: The FFT of f less its mean.
    position: Array
    #: The next step's change of the position.
    velocity: Array
    #: The inverse FFT of the position, and the FFT of the gradient there.
    field: Array
    gradient: Array


class Pace(NamedTuple):
    """A step changes the velocity by ``stiffness · (spectrum · gradient − position)``."""

    spectrum: Array
    stiffness: Array


class Launch(NamedTuple):
    """What a trajectory starts from, besides the chain's own state."""

    #: A factor on the spectrum, and one on each frequency of the position.
    factor: float
    scale: Array
    curvature: float
    step: float
    exact: bool


def _scaled(factor: Array | float, values: Array) -> Array:
    """XLA would make the factor complex, and multiply twice as often."""
    return lax.complex(factor * values.real, factor * values.imag)


def power(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _kick(position: Array, gradient: Array, pace: Pace) -> Array:
    return _scaled(pace.stiffness, _scaled(pace.spectrum, gradient) - position)


def _variance(pace: Pace, exact: Array | bool) -> Array:
    """The velocity's. With the last factor, the prior's part of the motion conserves energy."""
    return pace.spectrum * pace.stiffness * (1 - 0.25 * exact * pace.stiffness)


@kernel(static_argnums=(0, 1), donate_argnums=(2, 3))
def refreshed(
    layout: Layout,
    packing: Packing,
    position: Array,
    old_velocity: Array,
    spectrum: Array,
    stream: philox.Stream,
    launch: Launch,
) -> tuple[Array, Array, Pace]:
    """The position one step before the next trajectory's first, a new velocity, and the pace.

    Without a Metropolis test the velocity changes halfway between two positions. That makes the
    positions' law exact for a Gaussian at any stable step.
    """
    spectrum = launch.factor * packing.kept(spectrum)
    pace = Pace(spectrum, launch.step**2 / (1 + launch.curvature * spectrum))
    words = philox.draw_array(stream, (2, *spectrum.shape))
    per_part = math.prod(layout.torus) * packing.width / 2 * _variance(pace, launch.exact)
    velocity = packing.hermitian(isolated(coloured_noise, words, jnp.sqrt(per_part)))
    ahead = jnp.where(launch.exact, np.float32(0), np.float32(0.5))
    start = _scaled(packing.kept(launch.scale), position + _scaled(ahead, old_velocity))
    return start - _scaled(1 - ahead, velocity), velocity, pace


@kernel(donate_argnums=(1, 2))
def advance(
    layout: Layout,
    planes: list[Plane],
    totals: list[Array],
    paces: list[Pace],
    data: sites.Data,
    n_steps: int,
    share: float,
) -> tuple[list[Plane], list[Array]]:
    """Make steps with this share of a kick, and add each one's p to the totals."""

    def step(_: Array, state: tuple[list, list, list]) -> tuple[list, list, list]:
        planes, totals, slopes = state
        positions = [plane.position + plane.velocity for plane in planes]
        fields = list(map(Packing.inverse, layout.packings, positions))
        laws = sites.laws(isolated(layout.components, fields), data)
        slopes = layout.written(laws.gradient, slopes)
        gradients = list(map(Packing.forward, layout.packings, slopes))
        velocities = [
            plane.velocity + _scaled(share, _kick(position, gradient, pace))
            for plane, position, gradient, pace in zip(
                planes, positions, gradients, paces, strict=True
            )
        ]
        totals = list(map(lax.add, totals, laws.posterior))
        return list(map(Plane, positions, velocities, fields, gradients)), totals, slopes

    zeros = [jnp.zeros_like(plane.field) for plane in planes]
    return lax.fori_loop(0, n_steps, step, (planes, totals, zeros))[:2]


@kernel(static_argnums=(0, 1))
def energy(layout: Layout, packing: Packing, plane: Plane, pace: Pace) -> Array:
    """A plane's prior and kinetic energy, by rows."""

    def terms(plane: Plane, pace: Pace) -> Array:
        velocity = plane.velocity - _scaled(0.5, _kick(plane.position, plane.gradient, pace))
        both = power(plane.position) / pace.spectrum + power(velocity) / _variance(pace, True)
        return both * packing.counts

    return isolated(terms, plane, pace).sum(axis=-1) * (0.5 / math.prod(layout.torus))
