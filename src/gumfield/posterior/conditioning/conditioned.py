"""A model given known sites."""

from collections.abc import Sequence
from functools import cached_property
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from gumfield._support import checks, keys, pytrees
from gumfield._support import progress as bars
from gumfield._support.points import Labelled, coordinates
from gumfield.messages import keyword
from gumfield.posterior.conditioning import observations
from gumfield.posterior.conditioning.gaps import Piece, PieceJob, Schedule, side_by_side
from gumfield.posterior.conditioning.kriging import KrigingSystem
from gumfield.posterior.conditioning.matheron import PieceSampler
from gumfield.posterior.conditioning.observations import UNKNOWN, SiteGrid
from gumfield.posterior.conditioning.probabilities import Generators, ProbabilityEstimator
from gumfield.posterior.conditioning.regions import RegionPrior
from gumfield.prior import HasLatentPrior, latent_prior
from gumfield.samplers import philox
from gumfield.shares.requested import ShareField

_Model = TypeVar("_Model", bound=HasLatentPrior)
# Maps and probabilities take different random numbers from one key.
_FOR_MAPS, _FOR_PROBABILITIES = 0, 1


class Conditioned(Generic[_Model]):
    """A model given known sites. ``model.condition`` makes it, and explains the arguments.

    Its methods check their own results on the host, so they do not work under ``jax.jit``.

    Attributes:
        model: The model without the data.
    """

    def __init__(
        self,
        model: _Model,
        known: ArrayLike | None,
        *,
        points: ArrayLike | None,
        labels: ArrayLike | None,
        shape: Sequence[int] | int | None,
        origin: Sequence[float] | float,
        spacing: Sequence[float] | float,
        nodata: float | Sequence[float] | None,
        where: ArrayLike | None,
        proportions: ShareField | None,
        nugget: float,
        rows: ArrayLike | None,
    ) -> None:
        pytrees.require_numbers((model, proportions), "condition")
        self.model, nugget = model, observations.checked_nugget(nugget)
        observations.check_combination(known, points, labels, shape, nodata)
        grid: SiteGrid | None
        if known is not None:
            known = observations.known_map(known, nodata, model.n_classes)
            grid = SiteGrid.checked(known.shape, origin, spacing)
            data, ndim = None, known.ndim
        else:
            assert points is not None and labels is not None
            grid = None if shape is None else SiteGrid.checked(shape, origin, spacing)
            data = observations.known_points(points, labels, rows, grid, model)
            known = observations.on_grid(data, grid, model.n_classes) if grid else None
            ndim = data.points.shape[1]
        if grid is None and (where is not None or proportions is not None):
            raise _no_grid("proportions" if where is None else "where")

        sides = grid.shape if grid else (1,) * ndim
        self._prior = prior = RegionPrior.of(latent_prior(model), proportions, sides)
        self._given_points = _GivenPoints(prior, data, grid, nugget) if data else None
        self._given_map = None
        if grid and known is not None:
            wanted = observations.wanted_sites(where, grid.shape)
            observations.check_shares(known, proportions, model.n_classes)
            self._given_map = _GivenMap(prior, known, wanted, grid, nugget, scattered=bool(data))

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The grid's sides, or ``None`` for points without a grid."""
        return self._given_map.known.shape if self._given_map else None

    def sample(
        self, key: keys.Key, n_samples: int | None = None, *, progress: bool = False
    ) -> Array:
        """Draw a map in which every datum holds.

        Args:
            key: A JAX key or an integer seed.
            n_samples: If given, that many independent maps along a new first axis.
            progress: Whether long work shows its progress on standard error.

        Returns:
            uint8 labels on the grid. Gaps outside ``where`` are 255.

        Raises:
            RoughDataError: If the known classes change too often for the covariance.
            ValueError: If the points were given without a grid.
            MemoryError: If the maps cannot fit in memory.
        """
        generators, count = _generators(key, _FOR_MAPS), checks.n_samples(n_samples) or 1
        maps = self._map_for("sample").sample(generators, count, progress)
        return jax.device_put(maps if n_samples else maps[0])

    def probabilities(
        self,
        key: keys.Key,
        at: ArrayLike | None = None,
        *,
        n_draws: int = 256,
        progress: bool = False,
    ) -> Array:
        """Estimate each class's probability, on the grid or at any points.

        Args:
            key: A JAX key or an integer seed.
            at: Points of shape (N, ndim), in place of the grid. If the data are a map, each
                point stands for its cell.
            n_draws: The number of draws of the latent fields at the data to average over. With
                256, the standard error is at most about 0.02.
            progress: Whether long work shows its progress on standard error.

        Returns:
            float32 probabilities of shape (K, *shape), which are NaN in gaps outside ``where``;
            or of shape (K, N) for ``at``.

        Raises:
            RoughDataError: If the known classes change too often for the covariance.
            ValueError: If there is neither a grid nor ``at``, or if a point that needs a cell
                lies outside the grid.
            MemoryError: If the result cannot fit in memory.
        """
        n_draws = checks.whole_number("n_draws", n_draws, 1, 2**20)
        estimator = ProbabilityEstimator(self._prior, n_draws, _generators(key, _FOR_PROBABILITIES))
        if at is None:
            given_map = self._map_for(f"probabilities without {keyword('at')}")
            return jax.device_put(given_map.probabilities(estimator, progress))
        targets = coordinates(at, self._prior.ndim, name="at")
        posterior = self._given_points or self._map_for("at")
        return jax.device_put(posterior.probabilities_at(targets, estimator, progress))

    def __repr__(self) -> str:
        count = (self._given_points or self._map_for("repr")).n_known
        return f"<{self.model!r} given {count:,} known sites, shape={self.shape}>"

    def _map_for(self, purpose: str) -> "_GivenMap":
        if self._given_map is None:
            raise _no_grid(purpose)
        return self._given_map


class _GivenMap:
    """The posterior on a grid, given the labels of some of its sites."""

    def __init__(
        self,
        prior: RegionPrior,
        known: np.ndarray,
        wanted: np.ndarray,
        grid: SiteGrid,
        nugget: float,
        scattered: bool,
    ) -> None:
        self.known, self._wanted, self._grid = known, wanted, grid
        self._prior, self._nugget, self._scattered = prior.in_sites(grid.spacing), nugget, scattered

    @property
    def n_known(self) -> int:
        return int(np.count_nonzero(self.known != UNKNOWN))

    def sample(self, generators: Generators, count: int, progress: bool) -> np.ndarray:
        observations.require_memory((count, *self.known.shape), 2, "a batch")
        maps = np.repeat(self.known[None], count, axis=0)
        with bars.shares("filling", count * self._schedule.n_targets, progress) as advance:

            def fill_piece(job: PieceJob) -> None:
                sampler = self._kept_sampler or PieceSampler(self._system(job.piece), job.piece)

                def fill_map(sample: int) -> None:
                    sampler.fill(maps[sample], generators(sample, *job.name))
                    advance(len(job.piece.targets))

                job.for_each(fill_map, count)

            self._schedule.run(fill_piece, sequential=True)
        return maps

    def probabilities_at(
        self, targets: np.ndarray, estimator: ProbabilityEstimator, progress: bool
    ) -> np.ndarray:
        cells = np.ravel_multi_index(tuple(self._grid.sites_of(targets, "at").T), self.known.shape)
        distinct, columns = np.unique(cells, return_inverse=True)
        return self.probabilities(estimator, progress, distinct)[:, columns]

    def probabilities(
        self, estimator: ProbabilityEstimator, progress: bool, cells: np.ndarray | None = None
    ) -> np.ndarray:
        """At these ascending flat indices, or else everywhere."""
        n_classes, shape = self._prior.regions.n_classes, self.known.shape
        if cells is None:
            known, schedule, kept_system = self.known, self._schedule, self._kept_system
        else:
            known, wanted, kept_system = self.known.take(cells), np.zeros(shape, bool), None
            wanted.put(cells, True)
            schedule = Schedule(self.known != UNKNOWN, wanted, scattered=False)
        observations.require_memory((n_classes, *known.shape), 8, "an array of probabilities")
        result = np.empty((n_classes, *known.shape), np.float32)
        for label, layer in enumerate(result):
            layer[:] = np.where(known == UNKNOWN, np.float32("nan"), known == label)
        with bars.shares("probabilities", schedule.n_targets, progress) as advance:

            def estimate_piece(job: PieceJob) -> None:
                targets, data = job.piece
                system = kept_system or self._system(job.piece)
                levels = self._prior.levels_at(data), self._prior.levels_at(targets)
                flat = np.ravel_multi_index(tuple(targets.T), shape)
                columns = flat if cells is None else np.searchsorted(cells, flat)
                result.reshape(n_classes, -1)[:, columns] = estimator.estimate(
                    job, system, self.known[*data.T], *levels, advance
                )

            schedule.run(estimate_piece, sequential=False)
        return result

    def _system(self, piece: Piece) -> KrigingSystem:
        return KrigingSystem(self._prior, piece.data, self._nugget)

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self.known != UNKNOWN, self._wanted, self._scattered)

    # The set-up of an only piece is kept for later calls. That of many would not fit in memory.
    @cached_property
    def _kept_system(self) -> KrigingSystem | None:
        piece = self._schedule.only_piece
        return self._system(piece) if piece else None

    @cached_property
    def _kept_sampler(self) -> PieceSampler | None:
        piece, system = self._schedule.only_piece, self._kept_system
        return PieceSampler(system, piece) if piece and system else None


class _GivenPoints:
    """The posterior at any places, given labelled points at their exact places."""

    def __init__(
        self, prior: RegionPrior, data: Labelled, grid: SiteGrid | None, nugget: float
    ) -> None:
        self._prior, self._data, self._grid, self._nugget = prior, data, grid, nugget
        self.n_known = len(data.points)
        # Coordinates count from here, so that distances keep their digits far from the origin.
        self._centre = data.points.mean(axis=0)

    def probabilities_at(
        self, targets: np.ndarray, estimator: ProbabilityEstimator, progress: bool
    ) -> np.ndarray:
        points, labels = self._data.points, self._data.labels
        levels = self._levels_at(points, "points"), self._levels_at(targets, "at")
        job = PieceJob(Piece(targets - self._centre, self._system.points), (0, 0), side_by_side)
        with bars.shares("probabilities", len(targets), progress) as advance:
            result = estimator.estimate(job, self._system, labels, *levels, advance)
        # A datum holds at its own place, whatever the nugget.
        distances, nearest = KDTree(points).query(targets)
        result[:, distances == 0] = np.eye(len(result))[:, labels[nearest[distances == 0]]]
        return result

    def _levels_at(self, points: np.ndarray, name: str) -> np.ndarray:
        if self._grid and self._prior.varies:
            points = self._grid.sites_of(points, name)
        return self._prior.levels_at(points)

    @cached_property
    def _system(self) -> KrigingSystem:
        return KrigingSystem(self._prior, self._data.points - self._centre, self._nugget)


def _no_grid(purpose: str) -> ValueError:
    return ValueError(f"{purpose} needs a grid: pass {keyword('shape')} to condition")


def _generators(key: keys.Key, purpose: int) -> Generators:
    words = philox.compiled_round_keys(keys.as_array(key))
    pytrees.require_numbers(words, "a conditioned model")
    entropy = np.asarray(words)[0].tolist()
    return lambda *step: np.random.default_rng(
        np.random.SeedSequence(entropy, spawn_key=(purpose, *step))
    )
