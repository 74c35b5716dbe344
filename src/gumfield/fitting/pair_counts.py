"""A class map's two-point statistics, estimated by counting its pairs of sites at each offset.

Only pairs with data at both ends count. That is unbiased for holes that ignore the classes, but a
mask that follows the borders hides the very pairs that differ. Such a mask gives itself away, since
sites d apart can differ at most d times as often as neighbours. Its gaps are then closed first.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gumfield._support import arrays, checks, pairs
from gumfield.errors import DataWarning, FitWarning
from gumfield.messages import keyword

# Beyond neighbours, a large map gives about this many pairs at each offset, which bounds the time.
_MOST_PAIRS = 2**20
# Each lag is this many times the one before, since closer ones would tell much the same.
_LAG_RATIO = 1.6
# The lags at which hidden borders are sought, and the distances across which gaps are closed.
_GAP_LAGS = (2, 4, 8, 16, 32, 64)
# Most borders are hidden if the bound on differing pairs fails by the first factor over the whole
# map, and some if it fails by the second for one class and axis. Both leave room for uneven maps.
_MOSTLY_HIDDEN, _PARTLY_HIDDEN = 3, 1.5


class MapExtent(NamedTuple):
    """Over how much space the proportions were counted."""

    #: Along each axis, of the offset between two sites with data.
    variances: np.ndarray
    n_maps: int


@dataclass(eq=False)
class PairCounts:
    """A map that is ready for a fit, and the pair tables that have been counted in it."""

    #: From 0 to K − 1, and K where there is no data.
    labels: np.ndarray
    #: How many of the last axes lie in space.
    ndim: int
    classes: np.ndarray
    proportions: np.ndarray
    _tables: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict, init=False)

    @property
    def grid(self) -> tuple[int, ...]:
        return self.labels.shape[-self.ndim :]

    @property
    def n_maps(self) -> int:
        return math.prod(self.labels.shape[: -self.ndim])

    @cached_property
    def valid(self) -> np.ndarray | None:
        """Where the map has data. ``None`` is everywhere."""
        valid = self.labels < len(self.classes)
        return None if valid.all() else valid

    @cached_property
    def extent(self) -> MapExtent:
        valid = np.broadcast_to(True if self.valid is None else self.valid, self.labels.shape)
        axes, variances = range(valid.ndim), []
        for axis in axes[-self.ndim :]:
            n_sites = valid.sum(axis=tuple(other for other in axes if other != axis))
            variances.append(np.cov(np.arange(len(n_sites)), fweights=n_sites, ddof=0))
        return MapExtent(2 * np.array(variances), self.n_maps)

    def pooled(self, offsets: np.ndarray) -> tuple[int, int]:
        """Over these offsets together: how many pairs have one class, and how many there are."""
        return pairs.count_pairs(self.labels, self.valid, offsets)

    def tables(self, offsets: np.ndarray) -> np.ndarray:
        """The counts of pairs at each offset, by their two classes, made symmetric."""
        keys, n_classes = list(map(tuple, offsets.tolist())), len(self.classes)
        for offset in set(keys) - self._tables.keys():
            most_pairs = None if np.abs(offset).sum() == 1 else _MOST_PAIRS
            (table,) = pairs.pair_tables(self.labels, n_classes, [offset], most_pairs)
            self._tables[offset] = (table + table.T) / 2
        return np.array([self._tables[key] for key in keys]).reshape(-1, n_classes, n_classes)

    def lags(self) -> np.ndarray:
        """Whole distances, evenly spaced in their logarithm, up to half of the map."""
        n_steps = math.log(max(3, max(self.grid) // 2), _LAG_RATIO)
        return np.unique(np.rint(_LAG_RATIO ** np.arange(n_steps + 0.01)).astype(int))

    def offsets_along(self, vectors: np.ndarray) -> np.ndarray:
        """The whole offsets nearest to the ``lags`` times these vectors, that fit the map.

        Of ± an offset, the one whose first step is positive is given.
        """
        offsets = np.rint(self.lags()[:, None, None] * vectors).astype(int).reshape(-1, self.ndim)
        first_steps = offsets[np.arange(len(offsets)), (offsets != 0).argmax(axis=1)]
        offsets = np.unique(offsets * np.sign(first_steps)[:, None], axis=0)
        sides = np.array(self.grid)
        limits = np.minimum(np.maximum(sides // 2, 3), sides - 1)
        return offsets[(np.abs(offsets) <= limits).all(axis=1) & offsets.any(axis=1)]

    def standard_offsets(self) -> np.ndarray:
        """The offsets along the axes and the diagonals, which together fix an anisotropy."""
        return self.offsets_along(
            np.vstack([pairs.axis_steps(self.ndim), *pairs.diagonal_steps(self.ndim)])
        )


def count_map(
    class_map: arrays.MapLike, nodata: arrays.Nodata, ndim: int | None, isotropic: bool = False
) -> PairCounts:
    """Check a user's map, and close its gaps if they hide the borders.

    The ``isotropic`` fit closes them only if most borders are hidden, and otherwise warns, so that
    it keeps its released results.
    """
    values, valid, declared_ndim = arrays.sites_to_pair(class_map, nodata)
    ndim = _grid_ndim(class_map, values.ndim, declared_ndim if ndim is None else ndim)
    classes, n_sites = arrays.count_classes(values, valid)
    if len(classes) == 1:
        raise ValueError(f"the map has only one class, {int(classes[0])}; a fit needs two or more")
    if len(classes) > checks.MAX_CLASSES:
        raise ValueError(f"the map has {len(classes)} classes; the limit is {checks.MAX_CLASSES}")
    codes = classes.astype(np.int64) if classes.dtype.kind in "bf" else classes
    labels = pairs.labels_of(values, valid, classes)
    counts = PairCounts(labels, ndim, codes, n_sites / n_sites.sum())
    if valid is None:
        return counts
    needs_closing = _hides_most_borders if isotropic else _hides_any_borders
    if needs_closing(counts):
        return _with_gaps_closed(counts, needs_closing)
    if isotropic and _hides_some_borders(counts):
        warnings.warn(
            "no-data hides part of the borders between the classes, so the fitted patches are too "
            f"large; {keyword('stretched', True)} and the plurigaussian fit close such gaps first",
            FitWarning,
            stacklevel=3,
        )
    return counts


def _grid_ndim(class_map: arrays.MapLike, n_axes: int, ndim: int | None) -> int:
    """How many of the map's last axes lie in space."""
    if ndim is not None:
        return checks.whole_number("ndim", ndim, 1, min(n_axes, 3))
    remedy = f"{keyword('ndim', 2)} for separate maps, or {keyword('ndim', 3)} for volumes"
    if n_axes > 3:
        raise ValueError(f"which of the map's {n_axes} axes lie in space? Pass {remedy}")
    named = arrays.is_xarray(class_map) and {"x", "y"} <= set(arrays.xarray_roles(class_map))
    if named and n_axes == 3:
        warnings.warn(
            f"the map is fitted as a volume, but its layers may be separate maps; pass {remedy}",
            DataWarning,
            stacklevel=4,
        )
    return n_axes


def _with_gaps_closed(
    counts: PairCounts, hides_borders: Callable[[PairCounts], bool]
) -> PairCounts:
    """The map with the nearest class in its gaps, as far into them as the borders need to show."""
    hole = len(counts.classes)
    # Separate maps lie so far apart that none lends a class to another.
    spacing = [1e9] * (counts.labels.ndim - counts.ndim) + [1.0] * counts.ndim
    depths, nearest = ndimage.distance_transform_edt(
        counts.labels == hole, spacing, return_indices=True
    )
    filled = counts.labels[tuple(nearest)]
    for reach in _GAP_LAGS:
        closed = replace(counts, labels=np.where(depths <= reach, filled, hole))
        if not hides_borders(closed):
            break
    warnings.warn(
        "no-data hides the borders between the classes, so for the fit each site within "
        f"{reach} of a class took that class; how smooth they are is a guess",
        FitWarning,
        stacklevel=4,
    )
    return closed


def _hides_any_borders(counts: PairCounts) -> bool:
    return _hides_most_borders(counts) or _hides_some_borders(counts)


def _hides_most_borders(counts: PairCounts) -> bool:
    """Whether sites d apart differ far more than d times as often as neighbours."""
    steps = pairs.axis_steps(counts.ndim)
    n_equal, n_pairs = counts.pooled(steps)
    # One more pair than was seen to differ, so that a small or sparse map proves nothing.
    bound = _MOSTLY_HIDDEN * (n_pairs - n_equal + 1) / max(n_pairs, 1)
    # No share is above 1, so most maps need no further count.
    for lag in (lag for lag in _GAP_LAGS if lag * bound < 1):
        n_equal, n_pairs = counts.pooled(lag * steps)
        if n_pairs - n_equal > lag * bound * n_pairs:
            return True
    return False


def _hides_some_borders(counts: PairCounts) -> bool:
    """The same test, more tightly, for the borders of each class across each axis."""
    for side, step in zip(counts.grid, pairs.axis_steps(counts.ndim), strict=True):
        # At longer lags the pairs lie in the middle of the map, which may have more borders.
        lags = np.array([1, *(lag for lag in (*_GAP_LAGS, 128, 256) if 4 * lag <= side)])
        tables = counts.tables(lags[:, None] * step)
        n_pairs = tables.sum(axis=(1, 2))[:, None]
        n_borders = 2 * (tables.sum(axis=2) - np.einsum("lkk->lk", tables))
        # Three Poisson errors and ten pairs above the count, so that chance raises no alarm.
        at_most = n_borders[0] + 3 * np.sqrt(n_borders[0]) + 10
        if (n_borders * n_pairs[0] > _PARTLY_HIDDEN * at_most * lags[:, None] * n_pairs).any():
            return True
    return False
