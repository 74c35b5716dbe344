"""A model given known sites."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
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
from gumfield.posterior.conditioning import matheron, observations
from gumfield.posterior.conditioning.gaps import PieceJob, Schedule
from gumfield.posterior.conditioning.kriging import Survey
from gumfield.posterior.conditioning.observations import UNKNOWN, SiteGrid
from gumfield.posterior.conditioning.probabilities import Generators, ProbabilityEstimator
from gumfield.posterior.conditioning.regions import RegionPrior
from gumfield.posterior.conditioning.workers import one_blas_thread, side_by_side
from gumfield.prior import HasLatentPrior, latent_prior
from gumfield.samplers import philox
from gumfield.shares import requested
from gumfield.shares.requested import ShareField, ShareFunction

_Model = TypeVar("_Model", bound=HasLatentPrior)
# Maps and probabilities take different random numbers from one key.
_FOR_MAPS, _FOR_PROBABILITIES = 0, 1
# Data outside a grid widen the box on which its fields are drawn. Beyond this many cells for each
# site that is needed, sums of waves at those sites are quicker.
_MOST_CELLS_PER_SITE = 8


class Conditioned(Generic[_Model]):
    """A model given known sites. ``model.condition`` makes it, and explains the arguments.

    Its methods check their own results on the host, so they do not work under ``jax.jit``.

    Attributes:
        model: The model without the data.

    Example:
        >>> model = gf.DGUM(3, gf.Matern(0.1))
        >>> given = model.condition(points=[[2, 3], [20, 9]], labels=[0, 2], shape=(24, 24))
        >>> int(given.sample(0)[20, 9])
        2
        >>> given.sample(0, n_samples=4, at=[[2.5, 3.5], [11.2, 6.0]]).shape
        (4, 2)
        >>> given.probabilities(0).shape
        (3, 24, 24)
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
        proportions: ShareField | ShareFunction | None,
        nugget: float,
        rows: ArrayLike | None,
    ) -> None:
        pytrees.require_numbers((model, proportions), "condition")
        self.model = model
        observations.check_combination(known, points, labels, shape, nodata)
        n_classes, grid, data = model.n_classes, None, None
        if known is not None:
            known = observations.known_map(known, nodata, n_classes)
            shape = known.shape
        if shape is not None:
            grid = SiteGrid.checked(shape, origin, spacing)
        elif where is not None or not (proportions is None or callable(proportions)):
            raise _no_grid("proportions" if where is None else "where")
        if points is not None and labels is not None:
            data = observations.known_points(points, labels, rows, grid, n_classes)
            observations.check_request(grid and grid.shape, n_classes)
            sides = grid.shape if grid else (1,) * data.points.shape[1]
        else:
            assert grid is not None
            sides = grid.shape
            if callable(proportions):  # Gaps and their data lie all over a map.
                shares = requested.at_points(proportions, n_classes, grid.points)
                proportions = [share.reshape(sides) for share in shares]

        nugget = observations.checked_nugget(nugget, len(sides))
        self._prior = prior = RegionPrior.of(latent_prior(model), proportions, sides)
        self._given_points = data and _GivenPoints(prior, data, grid, nugget)
        if data and callable(proportions):
            _check_share_function(proportions, n_classes, data.points, data.labels, "the point")
        self._given_map: _GivenMap | None = None
        if grid:
            prior = prior.in_sites(grid.origin, grid.spacing)
            cells = data and observations.on_grid(data, grid, prior)
            wanted = observations.wanted_sites(where, sides)
            self._given_map = _GivenMap(prior, known, cells, wanted, grid, nugget)
            if cells and callable(proportions):
                middles, place = grid.origin + cells.points * grid.spacing, "the cell centred on"
                _check_share_function(proportions, n_classes, middles, cells.labels, place)
            elif proportions is not None and not callable(proportions):
                self._given_map.check_shares(requested.per_site(proportions, n_classes, sides))

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The grid's sides, or ``None`` for points without a grid."""
        return self._given_map.known.shape if self._given_map else None

    def sample(
        self,
        key: keys.Key,
        n_samples: int | None = None,
        *,
        at: ArrayLike | None = None,
        progress: bool = False,
    ) -> Array:
        """Draw a map in which every datum holds, on the grid or at any points.

        Args:
            key: A JAX key or an integer seed.
            n_samples: If given, that many independent maps along a new first axis.
            at: Points of shape (N, ndim), such as the cells of a mesh, in place of the grid. They
                are drawn together, as one map, which other points would change. If the data are a
                map, each point stands for its cell.
            progress: Whether long work shows its progress on standard error.

        Returns:
            uint8 labels on the grid, where gaps outside ``where`` are 255; or of shape (N,) for
            ``at``.

        Raises:
            RoughDataError: If the known classes change too often for the covariance.
            ValueError: If there is neither a grid nor ``at``, or if a point that needs a cell
                lies outside the grid.
            MemoryError: If the maps cannot fit in memory.
        """
        generators, count = _generators(key, _FOR_MAPS), checks.n_samples(n_samples) or 1
        with one_blas_thread():
            if at is None:
                given_map = self._map_for(f"sample without {keyword('at')}")
                maps = given_map.sample(generators, count, progress)
            else:
                targets = coordinates(at, self._prior.ndim, name="at")
                observations.require_memory((count, len(targets)), 2, "a batch")
                maps = self._exact_posterior.sample_at(targets, generators, count, progress)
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
                256, the standard error is at most about 0.02. The limit is 2²⁰.
            progress: Whether long work shows its progress on standard error.

        Returns:
            float32 probabilities of shape ``(K, *shape)``, which are NaN in gaps outside
            ``where``; or of shape (K, N) for ``at``.

        Raises:
            RoughDataError: If the known classes change too often for the covariance.
            ValueError: If there is neither a grid nor ``at``, or if a point that needs a cell
                lies outside the grid.
            MemoryError: If the result cannot fit in memory.
        """
        n_draws = observations.checked_draws(n_draws)
        generators = _generators(key, _FOR_PROBABILITIES)
        estimator = ProbabilityEstimator(len(self._prior.covariances), n_draws, generators)
        with one_blas_thread():
            if at is None:
                given_map = self._map_for(f"probabilities without {keyword('at')}")
                result = given_map.probabilities(estimator, progress)
            else:
                targets = coordinates(at, self._prior.ndim, name="at")
                shape = self.model.n_classes, len(targets)
                observations.require_memory(shape, 16, "an array of probabilities")
                result = self._exact_posterior.probabilities_at(targets, estimator, progress)
        return jax.device_put(result)

    def __repr__(self) -> str:
        count = self._exact_posterior.n_known
        return f"<{self.model!r} given {count:,} known sites, shape={self.shape}>"

    @property
    def _exact_posterior(self) -> _GivenPoints | _GivenMap:
        """Given the data as they came: points at their own places, or a map."""
        return self._given_points or self._map_for("a map")

    def _map_for(self, purpose: str) -> _GivenMap:
        if self._given_map is None:
            raise _no_grid(purpose)
        return self._given_map


class _GivenMap:
    """The posterior on a grid, given a ``known`` map or the labels of scattered ``cells``."""

    def __init__(
        self,
        prior: RegionPrior,
        known: np.ndarray | None,
        cells: Labelled | None,
        wanted: np.ndarray,
        grid: SiteGrid,
        nugget: float,
    ) -> None:
        self.known = np.full(grid.shape, UNKNOWN, np.uint8) if known is None else known
        self._prior, self._cells, self._wanted = prior, cells, wanted
        self._grid, self._nugget, self._has_outside_data = grid, nugget, False
        if cells:
            inside = ((cells.points >= 0) & (cells.points < grid.shape)).all(axis=1)
            self.known[*cells.points[inside].T] = cells.labels[inside]
            self._has_outside_data = not inside.all()
        # The set-up of an only piece is kept for later calls. That of many would not fit in memory.
        self._own_schedule: Schedule | None = None
        self._kept_survey: Survey | None = None
        self._kept_sampler: matheron.MapSampler | None = None

    @property
    def n_known(self) -> int:
        return int(np.count_nonzero(self.known != UNKNOWN))

    def check_shares(self, shares: Sequence[np.ndarray]) -> None:
        if all(share.all() for share in shares):
            return
        sites = self._cells.points if self._cells else np.argwhere(self.known != UNKNOWN)
        labels = self._cells.labels if self._cells else self.known[*sites.T]
        # Beyond the grid, the shares are those of the nearest site.
        nearest = tuple(sites.clip(0, np.subtract(self.known.shape, 1)).T)
        at_data = [np.broadcast_to(share, self.known.shape)[nearest] for share in shares]
        observations.check_shares(sites, labels, at_data, "site")

    def sample_at(
        self, targets: np.ndarray, generators: Generators, count: int, progress: bool
    ) -> np.ndarray:
        cells = self._flat_cells(targets)
        return self.sample(generators, count, progress, cells).reshape(count, -1)[:, cells]

    def sample(
        self, generators: Generators, count: int, progress: bool, cells: np.ndarray | None = None
    ) -> np.ndarray:
        """Maps that are filled at these flat indices, or else at all wanted sites."""
        observations.require_memory((count, *self.known.shape), 2, "a batch")
        maps, schedule = np.repeat(self.known[None], count, axis=0), self._schedule(cells)
        is_kept = cells is None and schedule.only_piece is not None
        with bars.shares("filling", count * schedule.n_targets, progress) as advance:

            def fill_piece(job: PieceJob) -> None:
                targets, data = job.piece
                sampler = self._kept_sampler if is_kept else None
                if sampler is None:
                    sampler = self._sampler(self._survey(data, schedule), targets)
                if is_kept:
                    self._kept_sampler = sampler
                flat = np.ravel_multi_index(tuple(targets.T), self.known.shape)

                def labels_of(sample: int) -> np.ndarray:
                    """A gap's earlier parts differ from map to map."""
                    return self._cells.labels if self._cells else maps[sample, *data.T]

                batch = matheron.Batch(
                    count,
                    lambda sample: generators(sample, *job.name),
                    labels_of,
                    lambda sample, labels: maps[sample].put(flat, labels),
                    job.for_each,
                    advance,
                )
                sampler.draw(batch)

            schedule.run(fill_piece, sequential=True)
        return maps

    def probabilities_at(
        self, targets: np.ndarray, estimator: ProbabilityEstimator, progress: bool
    ) -> np.ndarray:
        distinct, columns = np.unique(self._flat_cells(targets), return_inverse=True)
        return self.probabilities(estimator, progress, distinct)[:, columns]

    def probabilities(
        self, estimator: ProbabilityEstimator, progress: bool, cells: np.ndarray | None = None
    ) -> np.ndarray:
        """At these ascending flat indices, or else everywhere."""
        n_classes, schedule = self._prior.regions.n_classes, self._schedule(cells)
        known = self.known if cells is None else self.known.take(cells)
        observations.require_memory((n_classes, *known.shape), 16, "an array of probabilities")
        result = np.empty((n_classes, *known.shape), np.float32)
        for label, layer in enumerate(result):
            layer[:] = np.where(known == UNKNOWN, np.float32("nan"), known == label)
        with bars.shares("probabilities", schedule.n_targets, progress) as advance:

            def estimate_piece(job: PieceJob) -> None:
                targets, data = job.piece
                survey, levels = self._survey(data, schedule), self._prior.levels_at(targets)
                flat = np.ravel_multi_index(tuple(targets.T), self.known.shape)
                columns = flat if cells is None else np.searchsorted(cells, flat)
                result.reshape(n_classes, -1)[:, columns] = estimator.estimate(
                    survey, targets, levels, job.name, job.for_each, advance
                )

            schedule.run(estimate_piece, sequential=False)
        return result

    def _flat_cells(self, targets: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(self._grid.sites_of(targets, "at").T), self.known.shape)

    def _schedule(self, cells: np.ndarray | None) -> Schedule:
        if cells is not None:
            wanted = np.zeros(self.known.shape, bool)
            wanted.put(cells, True)
            return Schedule(self.known != UNKNOWN, wanted, scattered=False)
        if self._own_schedule is None:
            self._own_schedule = Schedule(self.known != UNKNOWN, self._wanted, bool(self._cells))
        return self._own_schedule

    def _survey(self, sites: np.ndarray, schedule: Schedule) -> Survey:
        """The survey of a piece's data. Scattered data are one piece, with those outside too."""
        sites, labels = self._cells[:2] if self._cells else (sites, self.known[*sites.T])
        survey = self._kept_survey
        if survey is None or not np.array_equal(survey.points, sites):
            survey = Survey(self._prior, sites, labels, self._prior.levels_at(sites), self._nugget)
            if schedule.only_piece:
                self._kept_survey = survey
        return survey

    def _sampler(self, survey: Survey, targets: np.ndarray) -> matheron.MapSampler:
        on_grid = True
        if self._has_outside_data:
            sites = np.concatenate([survey.points, targets])
            on_grid = np.prod(np.ptp(sites, axis=0) + 1.0) <= _MOST_CELLS_PER_SITE * len(sites)
        return matheron.sampler(survey, targets, self._prior.levels_at(targets), on_grid)


class _GivenPoints:
    """The posterior at any places, given labelled points at their exact places."""

    def __init__(
        self, prior: RegionPrior, data: Labelled, grid: SiteGrid | None, nugget: float
    ) -> None:
        self._prior, self._data, self._grid, self._nugget = prior, data, grid, nugget
        self.n_known = len(data.points)
        # Coordinates count from here, so that distances keep their digits far from the origin.
        self._centre = data.points.mean(axis=0)
        self._kept_survey: Survey | None = None

    def sample_at(
        self, targets: np.ndarray, generators: Generators, count: int, progress: bool
    ) -> np.ndarray:
        columns: np.ndarray | slice = slice(None)
        if len(targets) <= matheron.DENSE_SITES:  # A Cholesky factor would let repeats differ.
            targets, columns = np.unique(targets, axis=0, return_inverse=True)
        levels, maps = self._levels_at(targets), np.empty((count, len(targets)), np.uint8)
        sampler = matheron.sampler(self._survey, targets - self._centre, levels, on_grid=False)
        with bars.shares("sampling", maps.size, progress) as advance:
            for_each = partial(side_by_side, n_sites=len(targets))
            batch = matheron.Batch(
                count, generators, lambda _: self._data.labels, maps.__setitem__, for_each, advance
            )
            sampler.draw(batch)
        at_data, labels = self._at_data(targets)
        maps[:, at_data] = labels
        return maps[:, columns].reshape(count, -1)

    def probabilities_at(
        self, targets: np.ndarray, estimator: ProbabilityEstimator, progress: bool
    ) -> np.ndarray:
        places, levels = targets - self._centre, self._levels_at(targets)
        with bars.shares("probabilities", len(targets), progress) as advance:
            result = estimator.estimate(self._survey, places, levels, (0, 0), side_by_side, advance)
        at_data, labels = self._at_data(targets)
        result[:, at_data] = np.eye(len(result))[:, labels]
        return result

    def _at_data(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The targets at a datum, and its label. It holds at its own place, whatever the nugget."""
        distances, nearest = KDTree(self._data.points).query(targets, distance_upper_bound=1e-100)
        return distances == 0, self._data.labels[nearest[distances == 0]]

    def _levels_at(self, targets: np.ndarray) -> np.ndarray:
        if self._grid and self._prior.needs_cells:
            targets = self._grid.sites_of(targets, "at")
        return self._prior.levels_at(targets)

    @property
    def _survey(self) -> Survey:
        if self._kept_survey is None:
            points, labels, grid = self._data.points, self._data.labels, self._grid
            places = grid.cells_of(points)[0] if grid and self._prior.needs_cells else points
            levels = self._prior.levels_at(places)
            self._kept_survey = Survey(
                self._prior, points - self._centre, labels, levels, self._nugget
            )
        return self._kept_survey


def _check_share_function(
    function: ShareFunction, n_classes: int, points: np.ndarray, labels: np.ndarray, place: str
) -> None:
    shares = requested.at_points(function, n_classes, points)
    observations.check_shares(points, labels, shares, place)


def _no_grid(purpose: str) -> ValueError:
    return ValueError(f"{purpose} needs a grid: pass {keyword('shape')} to condition")


def _generators(key: keys.Key, purpose: int) -> Generators:
    words = philox.compiled_round_keys(keys.as_array(key))
    pytrees.require_numbers(words, "a conditioned model")
    entropy = np.asarray(words)[0].tolist()
    return lambda *step: np.random.default_rng(
        np.random.SeedSequence(entropy, spawn_key=(purpose, *step))
    )
