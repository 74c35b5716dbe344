"""A model given known sites."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from gumfield._support import checks, keys, pytrees
from gumfield._support import points as point_checks
from gumfield._support import progress as bars
from gumfield.posterior.conditioning import averaging, inputs, regions, scheduling
from gumfield.posterior.conditioning.drawing import Filler
from gumfield.posterior.conditioning.inputs import UNKNOWN
from gumfield.posterior.conditioning.pieces import Piece
from gumfield.posterior.conditioning.system import System
from gumfield.samplers import philox

_SAMPLES, _PROBABILITIES = 0, 1


class Conditioned:
    """A model given known sites, as ``model.condition`` makes it.

    Its methods check their own results on the host, so they do not work under ``jax.jit``.
    """

    def __init__(
        self,
        model: Any,
        known: Any,
        *,
        points: Any,
        labels: Any,
        shape: Any,
        origin: Any,
        spacing: Any,
        nodata: Any,
        where: Any,
        proportions: Any,
        nugget: float,
        rows: Any,
    ) -> None:
        self.model = model
        self._nugget = checks.number("nugget", nugget)
        if self._nugget < 0:
            raise ValueError(f"nugget must be 0 or more, not {nugget!r}")
        if (known is None) == (points is None) or (points is None) != (labels is None):
            raise ValueError("give either a map with gaps, or both points= and labels=")
        self._grid = self._data = None
        if known is not None:
            if shape is not None:
                raise ValueError("a map with gaps has its own shape; give shape= only with points=")
            self._known = inputs.known_map(known, nodata, model.n_classes)
            self._grid = inputs.grid(self._known.shape, origin, spacing)
        else:
            if nodata is not None:
                raise ValueError("nodata marks the gaps of a map; leave such points out")
            self._grid = None if shape is None else inputs.grid(shape, origin, spacing)
            self._data = inputs.known_points(points, labels, rows, self._grid, model)
            if self._grid:
                inputs.require_memory(self._grid.shape, 60 + 8 * model.n_classes, "a grid")
                self._known = inputs.on_grid(self._data, self._grid)
        self._prior = regions.prior_of(model, proportions, self._sides(where, proportions))
        if self._grid:
            self._in_sites = self._prior.in_sites(self._grid.spacing)
            self._wanted = inputs.wanted_sites(where, self._grid.shape)
            inputs.check_shares(self._known, proportions, model.n_classes)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The grid's sides, if there is a grid."""
        return self._grid.shape if self._grid else None

    def sample(
        self, key: keys.Key, n_samples: int | None = None, *, progress: bool = False
    ) -> Array:
        """Draw a uint8 map in which every datum holds, or ``n_samples`` independent ones.

        Gaps outside ``where`` are 255. Raises ``RoughDataError`` if the data defeat the model.
        """
        generator, count = _generators(key, _SAMPLES), checks.n_samples(n_samples) or 1
        inputs.require_memory((count, *self._required_grid("sample").shape), 2, "a batch")
        maps = np.repeat(self._known[None], count, axis=0)
        with bars.shares("filling", count * self._schedule.n_targets, progress) as advance:

            def work(piece: Piece, name: tuple[int, int], each: scheduling.Each) -> None:
                filler = self._filler_of(piece)

                def one(sample: int) -> None:
                    filler.fill(maps[sample], generator(sample, *name))
                    advance(len(piece.targets))

                each(one, count)

            self._schedule.run(work, in_turn=True)
        return jax.device_put(maps if n_samples else maps[0])

    def probabilities(
        self, key: keys.Key, at: Any = None, *, n_draws: int = 256, progress: bool = False
    ) -> Array:
        """Each class's probability: of shape (K, *shape), or (K, N) ``at`` N points.

        It is a mean over ``n_draws`` draws of the latent fields at the data. With 256, its standard
        error is at most about 0.02. Gaps outside ``where`` are NaN.
        """
        n_draws = checks.whole_number("n_draws", n_draws, 1, 2**20)
        average = averaging.Average(self._prior, n_draws, _generators(key, _PROBABILITIES))
        if at is None:
            self._required_grid("probabilities without at=")
            return jax.device_put(self._on_grid(average, None, progress))
        ndim = self._prior.levels.ndim - 1
        places = point_checks.coordinates(at, ndim, name="at")
        if self._data is not None:
            return jax.device_put(self._at_points(average, self._data, places, progress))
        sites = self._required_grid("at").sites_of(places, np.arange(len(places)), "at")
        distinct, back = np.unique(
            np.ravel_multi_index(sites.T, self._known.shape), return_inverse=True
        )
        return jax.device_put(self._on_grid(average, distinct, progress)[:, back])

    def __repr__(self) -> str:
        count = len(self._data.rows) if self._data else np.count_nonzero(self._known != UNKNOWN)
        return f"<{self.model!r} given {count:,} known sites, shape={self.shape}>"

    def _on_grid(
        self, average: averaging.Average, sites: np.ndarray | None, progress: bool
    ) -> np.ndarray:
        """At these ascending flat indices, or else everywhere."""
        n_classes, prior, shape = self.model.n_classes, self._in_sites, self._known.shape
        if sites is None:
            known, schedule = self._known, self._schedule
        else:
            known, wanted = self._known.take(sites), np.zeros(shape, bool)
            wanted.put(sites, True)
            schedule = scheduling.Schedule(self._known != UNKNOWN, wanted, together=False)
        inputs.require_memory((n_classes, *known.shape), 8, "an array of probabilities")
        result = np.empty((n_classes, *known.shape), np.float32)
        for label, layer in enumerate(result):
            layer[:] = np.where(known == UNKNOWN, np.float32("nan"), known == label)
        with bars.shares("probabilities", schedule.n_targets, progress) as advance:

            def work(piece: Piece, name: tuple[int, int], each: scheduling.Each) -> None:
                levels = prior.levels_at(piece.data)
                targets = averaging.Sites(piece.targets, prior.levels_at(piece.targets))
                labels = self._known[*piece.data.T]
                flat = np.ravel_multi_index(piece.targets.T, shape)
                columns = flat if sites is None else np.searchsorted(sites, flat)
                result.reshape(n_classes, -1)[:, columns] = average.shares(
                    self._system_of(piece), labels, levels, targets, name, each, advance
                )

            schedule.run(work, in_turn=False)
        return result

    def _at_points(
        self,
        average: averaging.Average,
        data: point_checks.Labelled,
        places: np.ndarray,
        progress: bool,
    ) -> np.ndarray:
        middle, system = self._among_points
        targets = averaging.Sites(places - middle, self._levels_near(places, "at"))
        levels = self._levels_near(data.points, "points")
        with bars.shares("probabilities", len(places), progress) as advance:
            result = average.shares(
                system, data.labels, levels, targets, (0, 0), scheduling.side_by_side, advance
            )
        distances, nearest = KDTree(data.points).query(places)
        same = distances == 0
        result[:, same] = np.eye(len(result))[:, data.labels[nearest[same]]]
        return result

    def _levels_near(self, points: np.ndarray, name: str) -> np.ndarray:
        if self._grid and self._prior.varies:
            points = self._grid.sites_of(points, np.arange(len(points)), name)
        return self._prior.levels_at(points)

    def _sides(self, where: Any, proportions: Any) -> tuple[int, ...]:
        if self._data is not None and where is None and proportions is None:
            return (1,) * self._data.points.shape[1]
        return self._required_grid("proportions" if where is None else "where").shape

    def _required_grid(self, what: str) -> inputs.Grid:
        if self._grid is None:
            raise ValueError(f"{what} needs a grid: pass shape= to condition")
        return self._grid

    @cached_property
    def _schedule(self) -> scheduling.Schedule:
        return scheduling.Schedule(self._known != UNKNOWN, self._wanted, self._data is not None)

    # The set-up of a single piece is kept for later calls. That of many would not fit.
    def _filler_of(self, piece: Piece) -> Filler:
        if piece is self._schedule.single:
            return self._filler
        return Filler(self._system_of(piece), piece)

    def _system_of(self, piece: Piece) -> System:
        if piece is self._schedule.single:
            return self._system
        return System(self._in_sites, piece.data, self._nugget)

    @cached_property
    def _among_points(self) -> tuple[np.ndarray, System]:
        """From the data's middle, so that distances keep their digits far from the origin."""
        assert self._data is not None
        middle = self._data.points.mean(axis=0)
        return middle, System(self._prior, self._data.points - middle, self._nugget)

    @cached_property
    def _filler(self) -> Filler:
        assert self._schedule.single is not None
        return Filler(self._system, self._schedule.single)

    @cached_property
    def _system(self) -> System:
        assert self._schedule.single is not None
        return System(self._in_sites, self._schedule.single.data, self._nugget)


def _generators(key: keys.Key, purpose: int) -> Callable[..., np.random.Generator]:
    """A generator for each step of the work, so that the order of the steps does not matter."""
    words = philox.compiled_round_keys(keys.as_array(key))
    pytrees.require_numbers(words, "a conditioned model")
    entropy = np.asarray(words)[0].tolist()
    return lambda *step: np.random.default_rng(
        np.random.SeedSequence(entropy, spawn_key=(purpose, *step))
    )
