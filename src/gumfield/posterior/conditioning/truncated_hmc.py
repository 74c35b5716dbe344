"""The latent fields at the data, given their labels: a truncated Gaussian, drawn by exact HMC.

The method is that of Pakman and Paninski (2014). The centred fields y at the data move as
``y cos t + v sin t``, where the velocity v is a draw from the prior, and bounce off the walls of
their classes. An impact adds a column of the covariance C, times an impulse, to the velocity. At
t = π/2 the start has dropped out: ``y = v + C·w``, where the *weights* w sum each impulse times the
sine of the time that was left. So C is never inverted.

The state is each wall's *height*, the product of y with its normal. Time is kept as
``u = tan(t/2)``, since a wall's time of impact is then the root of a quadratic.

``chain`` gives the weights, in JAX. ``draws`` gives the fields themselves, from the core if there
is one. That follows the same trajectories many times faster, with other rounding.
"""

import itertools
from abc import ABC, abstractmethod
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.errors import RoughDataError
from gumfield.messages import keyword
from gumfield.posterior.conditioning.kriging import KrigingSystem, whitened
from gumfield.posterior.conditioning.parts import evenly_spread
from gumfield.posterior.conditioning.regions import OUT_OF_REACH, BoxRegions
from gumfield.posterior.conditioning.workers import checkpoint
from gumfield.samplers import native
from gumfield.samplers.fusion import as_one_kernel, isolated

#: The trajectories before a chain's first draw. What is left of the start falls about threefold
#: with each, so eight leave 2e-4 of it.
BURN_IN = 8
#: The durations, in u, of the extra trajectories of a chain in the prior's far tail. Multiples of
#: the golden ratio make them uneven, so that the bounces cannot keep time with them. The tests
#: check their number on a contact that lies 17 standard deviations out.
SETTLING_DURATIONS = 0.4 + 0.6 * evenly_spread(32)
# Data from the model cause about one impact per site and trajectory, and rough data hundreds. The
# limit lies between. Few data are cheap to follow, and get the second number in any case.
_MOST_IMPACTS_PER_SITE, _IMPACTS_ALWAYS_ALLOWED = 50, 100_000
# How far a field may lie past a wall by float32 rounding, in standard deviations. By judgement.
_ROUNDING = 2e-3
# The nugget that an error suggests first. It cuts the impacts of random labels about
# 25-fold, for a smooth covariance.
_SUGGESTED_NUGGET = 1e-3
# A grazing impact still leaves its wall, or the loop could meet it for ever.
_SLOWEST_IMPACT = 1e-7
# A time after the end of any trajectory.
_NEVER = 2.0
# Every padded number of sites is a multiple of this.
_FOLDS = 32
# The core takes multiples of this many sites.
_CORE_SITES = 64
# A compiled call ends after its impacts have met this many walls in all. That takes some tenths of
# a second, and Ctrl-C is heard between the calls.
_WALLS_PER_CALL = 2**29


def chain(
    system: KrigingSystem, labels: np.ndarray, levels: np.ndarray, velocities: np.ndarray
) -> np.ndarray:
    """The weights at the end of one trajectory for each velocity, from a cold start."""
    return _run(_JaxParticle, system, labels, levels, velocities)


def draws(
    system: KrigingSystem, labels: np.ndarray, levels: np.ndarray, velocities: np.ndarray
) -> np.ndarray:
    """The centred fields at the ends of the same trajectories."""
    # In the core, the fields that meet at a wall share their covariance.
    suits_core = len(system.matrices) == 1 or isinstance(system.prior.regions, BoxRegions)
    if suits_core and native.is_enabled():
        return _run(_CoreParticle, system, labels, levels, velocities)
    return velocities + system.times(chain(system, labels, levels, velocities))


def _run(
    kind: type["_Particle"],
    system: KrigingSystem,
    labels: np.ndarray,
    levels: np.ndarray,
    velocities: np.ndarray,
) -> np.ndarray:
    regions, ends = system.prior.regions, np.empty_like(velocities)
    offsets, start = regions.offsets(labels, levels), regions.interior(labels, levels)
    # An impact costs time for every wall in play, so independent fields have chains of their own.
    for walls in regions.wall_sets:
        particle = kind(system, labels, regions.wall_vectors[walls], offsets[walls], start)
        ends[:, particle.fields] = particle.run(velocities)
    return ends


def verify(
    system: KrigingSystem, labels: np.ndarray, levels: np.ndarray, fields: np.ndarray
) -> None:
    """Refuse latent fields at the data that do not give the labels."""
    regions = system.prior.regions
    heights = _heights(regions.class_vectors[labels].T, regions.wall_vectors, fields)
    if not ((heights + regions.offsets(labels, levels)) / system.unit > -_ROUNDING).all():
        raise _too_rough(system)


def _heights(site_vectors: np.ndarray, wall_vectors: np.ndarray, fields: np.ndarray) -> np.ndarray:
    return (site_vectors * fields).sum(axis=0) - wall_vectors @ fields


def _too_rough(system: KrigingSystem) -> RoughDataError:
    nugget = _SUGGESTED_NUGGET if system.nugget < _SUGGESTED_NUGGET else 10 * system.nugget
    contact = ", or classes meet that the rule keeps apart" * system.prior.regions.forbids_contacts
    return RoughDataError(
        f"the known classes change too often for so smooth a covariance{contact}. Allow for "
        f"noise in them with {keyword('nugget', float(f'{nugget:g}'))}, or give the model a "
        "rougher or shorter covariance"
    )


class _Particle(ABC):
    """The fields that one set of walls confines, as they move from trajectory to trajectory."""

    def __init__(
        self,
        system: KrigingSystem,
        labels: np.ndarray,
        wall_vectors: np.ndarray,
        offsets: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self.fields = np.flatnonzero(wall_vectors.any(axis=0))
        self._system, self._n_sites, self._wall_vectors = system, len(labels), wall_vectors
        self._most_impacts = max(_MOST_IMPACTS_PER_SITE * len(labels), _IMPACTS_ALWAYS_ALLOWED)
        self._set_up(labels, offsets / system.unit, start)

    def run(self, velocities: np.ndarray) -> np.ndarray:
        """What ``_move`` gives for each velocity, once the chain has settled."""
        first, *later = np.split(velocities, range(BURN_IN, len(velocities), BURN_IN))
        ends = self._move(first)
        # Data from the model add no energy on average; this is four standard deviations. Classes
        # that meet against a rule add far more. The fields then bounce like a ball under gravity,
        # which loses its energy slowly, and not at all if it keeps time with the trajectories.
        if self._energy(first[-1], ends[-1]) > 10 * np.sqrt(self._n_sites * len(self.fields)) + 20:
            for velocity, duration in zip(itertools.cycle(velocities), SETTLING_DURATIONS):
                self._move(velocity[None], duration)
            ends = self._move(first)
        return np.concatenate([ends, *map(self._move, later)])

    @abstractmethod
    def _set_up(self, labels: np.ndarray, offsets: np.ndarray, start: np.ndarray) -> None: ...

    @abstractmethod
    def _move(self, velocities: np.ndarray, duration: float = 1) -> np.ndarray:
        """A trajectory for each velocity, and their ends along these fields."""

    @abstractmethod
    def _energy(self, velocity: np.ndarray, end: np.ndarray) -> float:
        """``y·C⁻¹y`` at the end of the last trajectory, less that of its velocity."""


class _CoreParticle(_Particle):
    """Its ends are the fields. In the core, a height is the difference of two *scores*."""

    def _set_up(self, labels: np.ndarray, offsets: np.ndarray, start: np.ndarray) -> None:
        system, self._size = self._system, -(-len(labels) // _CORE_SITES) * _CORE_SITES
        shared = next(matrix for matrix in system.matrices if self.fields[0] in matrix.fields)
        self._factor, covariance = shared.factor, np.asarray(shared.padded)
        vectors = self._wall_vectors[:, self.fields]
        if isinstance(system.prior.regions, BoxRegions):
            # The scores are ∓y/2, and a site has no own one: each wall is measured from the other.
            vectors, own_scores = vectors / 2, np.zeros(0, np.int32)
        else:
            own_scores = _padded(labels, self._size).astype(np.int32)
            offsets[labels, np.arange(len(labels))] = OUT_OF_REACH
        self._to_scores = (vectors / system.unit).astype(np.float32)
        self._to_fields = np.linalg.pinv(vectors / system.unit).astype(np.float32)
        variances = covariance.diagonal()[: self._size] * np.sum((vectors[0] - vectors[1]) ** 2)
        self._walls = (
            covariance,
            own_scores,
            _padded(offsets, self._size, OUT_OF_REACH),
            np.sqrt(variances).astype(np.float32),
            np.array(self._most_impacts, np.int32),
        )
        self._scores = self._scores_of(start)

    def _move(self, velocities: np.ndarray, duration: float = 1) -> np.ndarray:
        checkpoint()
        speeds, durations = self._scores_of(velocities), np.full(len(velocities), duration, "f4")
        results = [(speeds.shape, np.float32), ((), np.bool_)]
        operands = *self._walls, self._scores, speeds, durations
        ends, has_ended = native.run("truncated hmc", operands, results, 1)
        if not has_ended:
            raise _too_rough(self._system)
        self._scores = ends[-1]
        return self._to_fields @ ends[..., : self._n_sites]

    def _energy(self, velocity: np.ndarray, end: np.ndarray) -> float:
        squares = whitened(self._factor, np.vstack([end, velocity[self.fields]]).T) ** 2
        return squares[:, : len(end)].sum() - squares[:, len(end) :].sum()

    def _scores_of(self, fields: np.ndarray) -> np.ndarray:
        return _padded(self._to_scores @ fields[..., self.fields, :], self._size)


class _JaxParticle(_Particle):
    """Its ends are the weights."""

    def _set_up(self, labels: np.ndarray, offsets: np.ndarray, start: np.ndarray) -> None:
        system, wall_vectors, size = self._system, self._wall_vectors, self._system.padded_size
        class_vectors = system.prior.regions.class_vectors
        self._site_vectors = class_vectors[labels].T
        vectors = np.vstack([class_vectors, wall_vectors])
        couplings = tuple(
            _Coupling(
                matrix,
                _padded(vectors[:, fields] @ self._site_vectors[fields], size),
                (vectors[:, fields] @ wall_vectors[:, fields].T).astype(np.float32),
            )
            for fields, *_, matrix in system.matrices
            if wall_vectors[:, fields].any()
        )
        offsets = _padded(offsets, size, OUT_OF_REACH)
        self._walls = _Walls(_padded(labels, size).astype(np.uint32), offsets, couplings)
        self._height = self._padded_heights(start)

    def _move(self, velocities: np.ndarray, duration: float = 1) -> np.ndarray:
        return np.array([self._follow(velocity, duration)[self.fields] for velocity in velocities])

    def _energy(self, velocity: np.ndarray, end: np.ndarray) -> float:
        return np.sum(self._impulses * (self._height + self._padded_heights(velocity)), dtype=float)

    def _follow(self, velocity: np.ndarray, duration: float) -> np.ndarray:
        speed, limit = self._padded_heights(velocity), 0
        start: Any = self._height, speed, np.zeros_like(speed), np.float32(duration), np.int32(0)
        now = _TrajectoryState(*start)
        while np.asarray(now.time_left) > 0 and limit < self._most_impacts:
            checkpoint()
            limit = min(limit + _WALLS_PER_CALL // speed.size, self._most_impacts)
            now = _trajectory(self._walls, now, np.int32(limit))
        self._height, self._impulses = np.asarray(now.height), np.asarray(now.weights)
        is_inside = (self._height + self._walls.offsets).min() > -_ROUNDING
        if np.asarray(now.time_left) != 0 or not is_inside:
            raise _too_rough(self._system)
        by_wall = self._impulses[:, : self._n_sites]
        weights = self._site_vectors * by_wall.sum(0, dtype=float) - self._wall_vectors.T @ by_wall
        return weights / self._system.unit

    def _padded_heights(self, fields: np.ndarray) -> np.ndarray:
        heights = _heights(self._site_vectors, self._wall_vectors, fields)
        return _padded(heights / self._system.unit, self._system.padded_size)


def _padded(array: np.ndarray, size: int, value: float = 0) -> np.ndarray:
    padded = np.full((*array.shape[:-1], size), value, np.float32)
    padded[..., : array.shape[-1]] = array
    return padded


class _Coupling(NamedTuple):
    """How an impact passes to all walls, through the fields that share one covariance.

    A wall's normal is its site's class vector less the wall's vector. The products below are over
    these fields. Their rows run over all vectors: first each class's, then each wall's.
    """

    covariance: Array  # (sites, sites)
    with_sites: np.ndarray  # (vectors, sites)
    with_walls: np.ndarray  # (vectors, walls)


class _Walls(NamedTuple):
    """Each site keeps ``height + offset ≥ 0`` for all its walls."""

    labels: np.ndarray  # (sites,)
    offsets: np.ndarray  # (walls, sites)
    couplings: tuple[_Coupling, ...]


class _TrajectoryState(NamedTuple):
    height: Array
    #: The rate of change of the height.
    speed: Array
    #: w, as a multiple of each wall's normal.
    weights: Array
    time_left: Array
    n_impacts: Array


# An impact takes microseconds, which is less than it takes to launch its kernels one by one.
@as_one_kernel
def _trajectory(walls: _Walls, start: _TrajectoryState, most_impacts: Array) -> _TrajectoryState:
    """A time of 1 is t = π/2. At ``most_impacts`` it stops with time left."""
    return lax.while_loop(
        lambda now: (now.time_left > 0) & (now.n_impacts < most_impacts),
        lambda now: _to_next_impact(walls, now),
        start,
    )


def _to_next_impact(walls: _Walls, now: _TrajectoryState) -> _TrajectoryState:
    n_walls, n_sites = now.height.shape
    times = _impact_times(now.height, now.speed, walls.offsets)
    first = _index_of_least(times)
    wall, site = lax.div(first, np.uint32(n_sites)), lax.rem(first, np.uint32(n_sites))
    step = jnp.minimum(times[wall, site], now.time_left)
    sine = 2 * step / (1 + step**2)
    time_left = (now.time_left - step) / (1 + now.time_left * step)

    # The covariance of each wall's height with that of the one that is hit.
    response, variance = jnp.float32(0), jnp.float32(0)
    for covariance, with_sites, with_walls in walls.couplings:
        class_row, wall_row = walls.labels[site], np.uint32(len(with_sites) - n_walls) + wall
        by_site = with_sites[class_row] - with_sites[wall_row]
        by_wall = with_walls[class_row] - with_walls[wall_row]
        response += (by_site[None] - by_wall[:, None]) * covariance[site][None]
        variance += (by_site[site] - by_wall[wall]) * covariance[site, site]
    arriving = _rotated(now.speed[wall, site], -now.height[wall, site], step, sine)
    impulse = jnp.where(time_left > 0, 2 * jnp.maximum(-arriving, _SLOWEST_IMPACT) / variance, 0)
    weight = now.weights[wall, site] + impulse * 2 * time_left / (1 + time_left**2)
    return _TrajectoryState(
        _rotated(now.height, now.speed, step, sine),
        _rotated(now.speed, -now.height, step, sine) + impulse * response,
        lax.dynamic_update_slice(now.weights, weight[None, None], (wall, site)),
        time_left,
        now.n_impacts + 1,
    )


def _impact_times(height: Array, speed: Array, offsets: Array | np.ndarray) -> Array:
    """Where ``(offset − height) u² + 2 speed · u + gap`` first falls through 0."""
    gap, curvature = jnp.maximum(offsets + height, 0), offsets - height
    discriminant = speed * speed - curvature * gap
    total = jnp.sqrt(jnp.maximum(discriminant, 0)) + jnp.abs(speed)
    # Of the root's two forms, each is free of cancellation on one side.
    nearing = speed < 0
    time = jnp.where(nearing, gap, total) / jnp.where(nearing, total, -curvature)
    return jnp.where((discriminant >= 0) & (nearing | (curvature < 0)), time, _NEVER)


def _index_of_least(values: Array) -> Array:
    """XLA's argmin takes one number at a time, so the values are first folded in vectors."""
    rows = values.reshape(_FOLDS, -1)
    column = lax.argmin(isolated(lambda rows: reduce(jnp.minimum, list(rows)), rows), 0, np.uint32)
    return lax.argmin(rows[:, column], 0, np.uint32) * np.uint32(rows.shape[1]) + column


def _rotated(value: Array, rate: Array, step: Array, sine: Array) -> Array:
    """``value · cos t + rate · sin t``. In float32 the cosine of a short step would round to 1."""
    return value + sine * (rate - step * value)
