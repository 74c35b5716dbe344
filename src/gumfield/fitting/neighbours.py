"""How labelled points lie, and from which others each is to be predicted. Labels play no part.

A *site* is a whole well, or else a single point. A point is only ever predicted from other sites,
since that is what a map must do.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

#: Stands in a row of ``NeighbourSets.members`` that has too few neighbours.
ABSENT = -1

# Points lie along wells if one axis holds this share of the squared way to their nearest neighbour.
# Scattered points give a third. So many of them are looked at.
_ALONG_WELLS, _MOST_CHECKED = 0.8, 3000
# A section shows wells if it has this many times as many levels as spots.
_LEVELS_PER_SPOT = 3
# The neighbours of a point: so many near ones, and so many among a sixteenth as many sites, which
# show the regional scale.
_N_NEAR, _N_FAR = 11, 5
# The same for wells. Each gives the point at the target's level, and the nearest give two more.
_N_NEAR_WELLS, _N_FAR_WELLS, _N_DEEPER_WELLS = 6, 2, 4
# Each subset has this many times fewer sites, so that its spacing in a plane doubles.
_THINNING = 4
# Even points would lie one to a cell. Beyond this many in a cell, they count for less.
_CROWD = 4


class NeighbourSets(NamedTuple):
    """Targets, each with the points that it is predicted from."""

    #: Indices of points, of shape (sets, 1 + neighbours). The target comes first.
    members: np.ndarray
    #: How much of an independent observation each target is.
    weights: np.ndarray


class Layout:
    """The sites of some points.

    Attributes:
        places: The points, of shape (N, ndim).
        stretched: Whether the axes may differ in scale. Only then are wells looked for.
        well_axis: The axis that wells run along, or ``None`` if each point is a site.
        site: The number of each point's site. The numbers are a fixed random order.
        positions: Where each site lies, across the wells if there are any.
    """

    def __init__(self, places: np.ndarray, stretched: bool) -> None:
        self.places, self.stretched = places, stretched
        axis = _well_axis(places) if stretched else None
        site = np.arange(len(places)) if axis is None else _wells(places, axis)
        # Deviated wells that are closer together than their samples cannot be told apart.
        self.well_axis = axis = axis if site.max() + 1 < len(places) else None
        across = places if axis is None else np.delete(places, axis, axis=1)
        positions = np.column_stack([np.bincount(site, x) / np.bincount(site) for x in across.T])
        order = shuffled(positions)
        self.site, self.positions = order.argsort()[site], positions[order]

    @cached_property
    def extents(self) -> np.ndarray:
        """How far the points reach along each axis, or along the longest where they are flat."""
        extents = np.ptp(self.places, axis=0)
        return np.where(self.stretched & (extents > 0), extents, extents.max())

    @cached_property
    def spacings(self) -> np.ndarray:
        """The usual distance between sites along each axis, and between the samples of a well."""
        axis = self.well_axis
        if axis is None:
            return self.extents * _usual_distance(self.places / self.extents)
        spacings = np.full(len(self.extents), _usual_distance(self.positions) or self.extents[axis])
        first, second = self.pairs_along_wells(1)
        spacings[axis] = np.median(self.places[second, axis] - self.places[first, axis])
        return np.maximum(spacings, 1e-9 * self.extents)

    def pairs_along_wells(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """The points that lie this many samples apart in one well."""
        first, second = self._by_well[:-lag], self._by_well[lag:]
        in_one_well = self.site[first] == self.site[second]
        return first[in_one_well], second[in_one_well]

    def independence(self, labels: np.ndarray, n_targets: int) -> float:
        """What a target is worth, since the samples of one bed say little more than two."""
        if self.well_axis is None:
            return 1.0
        first, second = self.pairs_along_wells(1)
        n_beds = len(labels) - np.count_nonzero(labels[first] == labels[second])
        return min(1, 2 * n_beds / min(len(labels), n_targets))

    def neighbour_sets(self, count: int, most_repeats: int, thinned: bool = True) -> NeighbourSets:
        """Up to ``count`` targets. Of few points each comes several times, with other neighbours.

        If ``thinned``, each target sees a random share of the other sites, as in Vecchia's
        approximation. So all distances are met, and no cluster or well hides the rest.
        """
        random, n_points = np.random.default_rng(0), len(self.places)
        targets = np.resize(shuffled(self.places), min(count, most_repeats * n_points))
        # Among many sites, small shares must be likelier, or the long distances would go unseen.
        power = max(1, 1 + np.log10(len(self.positions) / count))
        shares = (random.permutation(len(targets)) + 0.5) / len(targets)
        shares, own = shares ** (power * thinned), self.site[targets]
        counts = (_N_NEAR, _N_FAR) if self.well_axis is None else (_N_NEAR_WELLS, _N_FAR_WELLS)
        near = self._nearest_sites(own, shares, counts[0], random)
        far = self._nearest_sites(own, shares / _THINNING**2, counts[1], random)
        sites = np.hstack([near, far])
        if self.well_axis is None:
            others = np.where(sites == ABSENT, ABSENT, self.site.argsort()[sites])
        else:
            others = self._points_in_wells(targets, sites, random)
        members = np.column_stack([targets, others])
        is_repeat = np.tril(members[:, :, None] == members[:, None, :], -1).any(axis=2)
        weights = self.crowd_weights[own] * min(1, n_points / len(targets))
        return NeighbourSets(np.where(is_repeat, ABSENT, members), weights)

    @cached_property
    def _by_well(self) -> np.ndarray:
        """The points in the order of their wells, and along each."""
        return np.lexsort((self.places[:, self.well_axis], self.site))

    @cached_property
    def _view(self) -> np.ndarray:
        """The sites, in units in which nearness is judged."""
        return self.positions / (self.extents if self.well_axis is None else 1)

    def _nearest_sites(
        self, own: np.ndarray, shares: np.ndarray, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """For each site in ``own``, the nearest among a random share of the others."""
        n_sites, n_candidates = len(self._view), _THINNING * count + 1
        # A tree holds the first so many sites, and the rest of the thinning is done by chance.
        most_levels = max(0, int(np.log(n_sites / n_candidates) / np.log(_THINNING)))
        levels = np.minimum(-np.log(shares) // np.log(_THINNING), most_levels).astype(int)
        nearest = np.full((len(own), count), ABSENT)
        for level in np.unique(levels).tolist():
            rows, size = np.flatnonzero(levels == level), n_sites // _THINNING**level
            ranks = range(1, n_candidates + 1)
            found = KDTree(self._view[:size]).query(self._view[own[rows]], ranks)[1]
            kept = random.random(found.shape) < shares[rows, None] * _THINNING**level
            kept &= (found < size) & (found != own[rows, None])
            first = np.argsort(~kept, axis=1, kind="stable")[:, :count]
            nearest[rows] = np.take_along_axis(np.where(kept, found, ABSENT), first, axis=1)
        return nearest

    def _points_in_wells(
        self, targets: np.ndarray, wells: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The point of each well at the target's level; and of the nearest, one above and below."""
        axis, order = self.well_axis, self._by_well
        extent, step = self.extents[axis], self.spacings[axis]
        deeper = wells[:, :_N_DEEPER_WELLS]
        shifts = step * (max(extent / 3, step) / step) ** random.random((2, *deeper.shape))
        shifts = np.hstack([np.zeros(wells.shape), shifts[0], -shifts[1]])
        wells = np.hstack([wells, deeper, deeper])
        # The wells are laid end to end, so far apart that one search finds the nearest point.
        line = (self.places[:, axis] + 4 * extent * self.site)[order]
        wanted = self.places[targets, axis, None] + shifts + 4 * extent * wells
        # The factor settles a tie the same way whatever the rounding.
        middles = line[:-1] + 0.501 * np.diff(line)
        return np.where(wells == ABSENT, ABSENT, order[np.searchsorted(middles, wanted)])

    @cached_property
    def crowd_weights(self) -> np.ndarray:
        """For each site. A tight cluster shows one border or two, however many points it has."""
        low, high = np.quantile(self._view, [0.02, 0.98], axis=0)
        side = np.max(high - low) / len(self._view) ** (1 / self._view.shape[1])
        cells = np.floor((self._view - low) / (side or 1) + 1e-6)
        _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        return np.minimum(1, np.sqrt(_CROWD / counts[cell.ravel()]))


def axis_of_wells(places: np.ndarray) -> int | None:
    """The axis along which most points in 3D have their nearest neighbour, if there is one."""
    if places.shape[1] != 3:
        return None
    for view in (places, standardised(places)):
        anchors = view[:: max(1, len(view) // _MOST_CHECKED)]
        squares = (view[KDTree(view).query(anchors, [2])[1][:, 0]] - anchors) ** 2
        by_axis = np.mean(squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300), axis=0)
        if by_axis.max() > _ALONG_WELLS:
            return int(by_axis.argmax())
    return None


def shuffled(places: np.ndarray) -> np.ndarray:
    """A fixed random order of the points, which does not depend on the order of the rows."""
    return np.lexsort(places.T)[np.random.default_rng(0).permutation(len(places))]


def standardised(places: np.ndarray) -> np.ndarray:
    spread = places.std(axis=0)
    return places / np.where(spread > 0, spread, 1)


def _well_axis(places: np.ndarray) -> int | None:
    """As ``axis_of_wells``, and also for upright wells in a section."""
    if places.shape[1] != 2:
        return axis_of_wells(places)
    counts = [len(np.unique(column)) for column in places.T]
    axis = int(np.argmax(counts))
    # A lattice has as few distinct values along one axis, but then not so many along the other.
    return axis if _LEVELS_PER_SPOT * counts[1 - axis] <= counts[axis] else None


def _wells(places: np.ndarray, axis: int) -> np.ndarray:
    """A number for each point's well: those at one spot, or else those that form a chain."""
    spots = np.unique(np.delete(places, axis, axis=1), axis=0, return_inverse=True)[1].ravel()
    alone = np.flatnonzero(np.bincount(spots)[spots] == 1)
    if 4 * len(alone) < len(places):
        return spots
    # The wells are deviated. Each point is joined to those of its nearest that lie along the axis.
    nearest = KDTree(places).query(places[alone], [2, 3, 4, 5])[1].clip(max=len(places) - 1)
    offsets = places[nearest] - places[alone, None]
    rows, columns = np.nonzero(2 * offsets[..., axis] ** 2 > (offsets**2).sum(axis=2))
    ends = spots[alone[rows]], spots[nearest[rows, columns]]
    links = sparse.coo_array((np.ones(len(rows), bool), ends), shape=(spots.max() + 1,) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[1][spots]


def _usual_distance(positions: np.ndarray) -> float:
    """The median distance to the second nearest site, which twins do not shorten."""
    anchors = positions[shuffled(positions)[:_MOST_CHECKED]]
    return float(np.median(KDTree(positions).query(anchors, [min(3, len(positions))])[0]))
