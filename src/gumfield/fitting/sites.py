"""A map made ready for a fit: its classes, its shares, and borders that no-data does not hide."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from gumfield._support import arrays, checks, pairs

_GAP_LAGS = (2, 4, 8, 16, 32, 64)
#: Of a large map, about this many pairs are counted at each offset.
MOST_PAIRS = 2**20
_SPARE_PATCHES = 2


class Extent(NamedTuple):
    """Over how much space the shares were counted."""

    #: Along each axis, of the offset between two sites with data.
    variances: np.ndarray
    n_maps: int


class Sites(NamedTuple):
    #: From 0 to K − 1, and K where there is no data.
    labels: np.ndarray
    #: How many of the last axes lie in space.
    ndim: int
    classes: np.ndarray
    shares: np.ndarray

    @property
    def grid(self) -> tuple[int, ...]:
        return self.labels.shape[-self.ndim :]

    @property
    def valid(self) -> np.ndarray | None:
        valid = self.labels < len(self.classes)
        return None if valid.all() else valid

    def extent(self) -> Extent:
        valid, variances = self.labels < len(self.classes), []
        for axis in range(valid.ndim - self.ndim, valid.ndim):
            counts = valid.sum(axis=tuple(each for each in range(valid.ndim) if each != axis))
            variances.append(np.cov(np.arange(len(counts)), fweights=counts, ddof=0))
        return Extent(2 * np.array(variances), math.prod(valid.shape[: -self.ndim]))

    def has_few_patches(self) -> bool:
        """Whether each map is little more than one patch of each class."""
        batch = self.labels.ndim - self.ndim
        within = np.pad(
            np.ones((1,) * batch + (3,) * self.ndim), [(1, 1)] * batch + [(0, 0)] * self.ndim
        )
        spare = (len(self.classes) + _SPARE_PATCHES) * math.prod(self.labels.shape[:batch])
        for label in range(len(self.classes)):
            if (spare := spare - ndimage.label(self.labels == label, within)[1]) < 0:
                return False
        return True

    def tables(self, offsets: np.ndarray) -> np.ndarray:
        """The counts of pairs at each offset, by their two classes, made symmetric."""
        size = len(self.classes)
        tables = np.zeros((len(offsets), size, size))
        for table, offset in zip(tables, offsets.tolist(), strict=True):
            most = None if np.abs(offset).sum() == 1 else MOST_PAIRS
            table += pairs.pair_table(self.labels, size, offset, most)
        return (tables + tables.transpose(0, 2, 1)) / 2


def sites_to_fit(
    class_map: Any, nodata: float | Sequence[float] | None, ndim: int | None, plain: bool = False
) -> Sites:
    """The ``plain`` fit keeps its results: it only warns where part of the borders is hidden."""
    values, valid, own = pairs.sites_to_pair(class_map, nodata)
    ndim = _grid_axes(class_map, values.ndim, own if ndim is None else ndim)
    classes, counts = arrays.count_classes(values, valid)
    if len(classes) == 1:
        raise ValueError(f"the map has only one class, {int(classes[0])}; a fit needs two or more")
    if len(classes) > checks.MAX_CLASSES:
        raise ValueError(f"the map has {len(classes)} classes; the limit is {checks.MAX_CLASSES}")
    codes = classes.astype(np.int64) if classes.dtype.kind in "bf" else classes
    sites = Sites(pairs.labels_of(values, valid, classes), ndim, codes, counts / counts.sum())
    if valid is None:
        return sites
    if _hides_most_borders(sites) or (not plain and _hides_some_borders(sites)):
        return _with_borders(sites, _hides_most_borders if plain else _hides_borders)
    if plain and _hides_some_borders(sites):
        warnings.warn(
            "no-data hides part of the borders between the classes, so the fitted patches are too "
            "large; stretched=True (--stretched) and the plurigaussian fit close such gaps first",
            stacklevel=3,
        )
    return sites


def _grid_axes(class_map: Any, n_axes: int, ndim: int | None) -> int:
    if ndim is not None:
        return checks.whole_number("ndim", ndim, 1, min(n_axes, 3))
    remedy = "ndim=2 for separate maps, or ndim=3 for volumes"
    if n_axes > 3:
        raise ValueError(f"which of the map's {n_axes} axes lie in space? Pass {remedy}")
    named = arrays.is_xarray(class_map) and {"x", "y"} <= set(arrays.xarray_roles(class_map))
    if named and n_axes == 3:
        doubt = "the map is fitted as a volume, but its layers may be separate maps"
        warnings.warn(f"{doubt}; pass {remedy}", stacklevel=4)
    return n_axes


def _with_borders(sites: Sites, still_hidden: Callable[[Sites], bool]) -> Sites:
    """The map with its narrow gaps closed."""
    hole, apart = len(sites.classes), [1e9] * (sites.labels.ndim - sites.ndim) + [1.0] * sites.ndim
    gaps, nearest = ndimage.distance_transform_edt(sites.labels == hole, apart, return_indices=True)
    filled = sites.labels[tuple(nearest)]
    for reach in _GAP_LAGS:
        closed = sites._replace(labels=np.where(gaps <= reach, filled, hole))
        if not still_hidden(closed):
            break
    warnings.warn(
        "no-data hides the borders between the classes, so for the fit each site within "
        f"{reach} of a class took that class; how smooth they are is a guess",
        stacklevel=4,
    )
    return closed


def _hides_borders(sites: Sites) -> bool:
    return _hides_most_borders(sites) or _hides_some_borders(sites)


def _hides_most_borders(sites: Sites) -> bool:
    """Sites d apart differ at most d times as often as neighbours, unless borders go unseen."""
    valid = sites.valid

    def differing(lag: int) -> tuple[int, int]:
        equal, total = pooled_pairs(sites.labels, valid, lag * np.eye(sites.ndim, dtype=int))
        return total - equal, total

    near, n_near = differing(1)
    # One more pair than was seen, so that a small or sparse map proves nothing.
    bound = 3 * (near + 1) / max(n_near, 1)
    # No share is above 1, so most maps need no further count.
    counts = ((lag, *differing(lag)) for lag in _GAP_LAGS if lag * bound < 1)
    return any(far > lag * bound * n_far for lag, far, n_far in counts)


def _hides_some_borders(sites: Sites) -> bool:
    """The same bound, more tightly, for the borders of each class across each axis."""
    for side, axis in zip(sites.grid, np.eye(sites.ndim, dtype=int), strict=True):
        # At longer lags the pairs lie in the middle of the map, which may have more borders.
        lags = np.array([1, *(lag for lag in (*_GAP_LAGS, 128, 256) if 4 * lag <= side)])
        tables = sites.tables(lags[:, None] * axis)
        totals = tables.sum(axis=(1, 2))[:, None]
        leaving = 2 * (tables.sum(axis=2) - np.einsum("lkk->lk", tables))
        allowed = 1.5 * (leaving[0] + 3 * np.sqrt(leaving[0]) + 10) * lags[:, None]
        if (leaving * totals[0] > allowed * totals).any():
            return True
    return False


def pooled_pairs(values: np.ndarray, valid: np.ndarray | None, offsets: np.ndarray) -> list[int]:
    counts = [pairs.count_pairs(values, valid, offset) for offset in offsets.tolist()]
    return [sum(count[0] for count in counts), sum(count[1] for count in counts)]
