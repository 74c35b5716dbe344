"""Cutting targets into compact groups, each with the data that matter to it.

The work on all data together grows as their square or cube, and that on such groups as their
number. A group sees all data in and round its box, and a choice of others that thins with distance.
Nearness is judged by the correlation itself, so that it suits any stretch and any sum of scales.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from gumfield import matern
from gumfield.posterior.conditioning.kriging import quick_covariance
from gumfield.posterior.conditioning.regions import RegionPrior
from gumfield.posterior.conditioning.workers import side_by_side

#: A part has at most this many data in and round its box, and this many from further away. On 4,400
#: data in wells through flat beds, probabilities by parts then had an RMS error of 0.005.
INNER_DATA, OUTER_DATA = 768, 512
# The three numbers that follow were set by judgement.
#: A datum is left out where its correlation is below this.
NEGLIGIBLE = 1e-3
# The margin round a box, as a share of its sides. Neighbouring parts are blended across it.
_MARGIN = 1 / 8
# The outer data are chosen from this many times as many of the nearest.
_CANDIDATES = 16
# The results of this many parts are held at a time.
_PARTS_AT_ONCE = 64


class Group(NamedTuple):
    """Indices of the targets in a box, of others in its margin, and of their data."""

    targets: np.ndarray
    fringe: np.ndarray
    data: np.ndarray
    #: Falls from 1 at the box to 0 at the margin's end, for each target of the fringe.
    fading: np.ndarray


class Part(NamedTuple):
    """Indices of targets and of their data. Over all parts, a target's weights sum to 1."""

    targets: np.ndarray
    weights: np.ndarray
    data: np.ndarray


def overlapping(prior: RegionPrior, targets: np.ndarray, points: np.ndarray) -> list[Part]:
    """Parts that fade into each other, so that their different data leave no seam."""
    parts, totals = [], np.zeros(len(targets), np.float32)
    for group in groups(prior, targets, points, INNER_DATA, OUTER_DATA, with_fringe=True):
        weights = np.concatenate([np.ones(len(group.targets)), group.fading], dtype=np.float32)
        parts.append(Part(np.concatenate([group.targets, group.fringe]), weights, group.data))
        totals[parts[-1].targets] += weights
    for part in parts:
        part.weights[:] /= totals[part.targets]
    return parts


def blend(parts: list[Part], values_of: Callable[[int], np.ndarray], sums: np.ndarray) -> None:
    """Add each part's weighted values to its targets, which lie along the last axis."""
    values: dict[int, np.ndarray] = {}

    def compute(first: int, index: int) -> None:
        values[first + index] = values_of(first + index)

    for first in range(0, len(parts), _PARTS_AT_ONCE):
        side_by_side(partial(compute, first), min(_PARTS_AT_ONCE, len(parts) - first))
        # In order, so that the rounding does not depend on the threads.
        for number in sorted(values):
            sums[..., parts[number].targets] += parts[number].weights * values.pop(number)


def groups(
    prior: RegionPrior,
    targets: np.ndarray,
    points: np.ndarray,
    most_inner: int,
    n_outer: int,
    most_targets: float = math.inf,
    with_fringe: bool = False,
) -> Iterator[Group]:
    """Halve the targets' box until it has few enough data and targets."""
    nearness = Nearness(prior)
    places, data = nearness.aligned(targets), nearness.aligned(points)
    # Shuffled, so that of data that are equally far, those from all sides are chosen.
    pending = [(np.arange(len(targets)), np.arange(0), evenly_spread(len(points)).argsort())]
    while pending and len(targets):
        members, fringe, candidates = pending.pop()
        inside = places.take(members, axis=1)
        low, high = inside.min(axis=1, keepdims=True), inside.max(axis=1, keepdims=True)
        sides = high - low

        # Of the other targets round the parent's box, keep those in this one's margin.
        beyond = abs(_from_box(places.take(fringe, axis=1), low, high))
        fading = np.prod((1 - beyond / np.maximum(_MARGIN * sides, 1e-100)).clip(0), axis=0)
        fringe, fading = fringe[fading > 0], fading[fading > 0]

        # The inner data are as near to the box as its margin is, along the axis where that is far.
        steps = np.diag(sides[:, 0])
        offsets = [steps / 2, _MARGIN * steps, _from_box(data.take(candidates, axis=1), low, high)]
        to_middle, to_margin, remoteness = np.split(
            nearness.remoteness(np.hstack(offsets)), [len(steps), 2 * len(steps)]
        )
        n_relevant = np.count_nonzero(remoteness < -math.log(NEGLIGIBLE))
        n_inner = min(n_relevant, np.count_nonzero(remoteness <= to_margin.max()))
        nearest = remoteness.argsort(kind="stable")
        nearest = nearest[: min(n_relevant, n_inner + _CANDIDATES * n_outer)]

        if sides.any() and (n_inner > most_inner or len(members) > most_targets):
            # Cut the side along which the correlation falls most.
            axis = np.where(sides[:, 0] > 0, to_middle, -1).argmax()
            middle = min((low + sides / 2)[axis, 0], np.nextafter(high[axis, 0], -np.inf))
            halves = members[inside[axis] > middle], members[inside[axis] <= middle]
            for half, other in (halves, halves[::-1]):
                round_half = np.concatenate([fringe, other]) if with_fringe else fringe
                pending.append((half, round_half, candidates[np.sort(nearest)]))
            continue
        # The nearer half of the outer data leave none out. Then the density falls as 1/rank².
        ranks = np.arange(len(nearest)) - n_inner
        order = np.where(2 * ranks < n_outer, -1, ranks**2 * evenly_spread(len(ranks)))
        chosen = nearest[order.argsort(kind="stable")[: n_inner + n_outer]]
        yield Group(members, fringe, np.sort(candidates[chosen]), fading)


class Nearness:
    """Distance as the model's fields feel it. Places have the shape (ndim, N) here."""

    def __init__(self, prior: RegionPrior) -> None:
        covariances = prior.fields_by_covariance
        terms = [
            term._replace(sigma=math.sqrt(share / len(covariances)))
            for covariance in covariances
            for share, term in matern.weighted(covariance)
        ]
        main = max(terms, key=lambda term: term.sigma)
        self._correlation = matern.PlainSum(tuple(terms))
        self._metric = matern.metric(main, prior.ndim)
        self._axes = matern.rotation(main.angle) if matern.is_turned(main) else np.eye(prior.ndim)

    def aligned(self, points: np.ndarray) -> np.ndarray:
        """Points along the axes of the largest term, in which a box suits its stretch."""
        return self._axes.T @ points.T

    def remoteness(self, offsets: np.ndarray) -> np.ndarray:
        """Minus the log of the fields' mean correlation, at aligned offsets."""
        steps, origin = self._axes @ offsets, np.zeros((1, len(offsets)))
        correlations = quick_covariance(self._correlation, origin, steps.T)[0].clip(1e-12, 1)
        # Where the correlation has stopped changing, the distance still tells offsets apart.
        return 1e-6 * np.log1p(np.linalg.norm(self._metric @ steps, axis=0)) - np.log(correlations)

    def correlations_with_box(self, points: np.ndarray, last: np.ndarray) -> np.ndarray:
        """For points of shape (N, ndim), with the box from 0 to ``last``, or a little more."""
        corners = self.aligned(np.indices((2,) * len(last)).reshape(len(last), -1).T * last)
        low, high = corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True)
        return np.exp(-self.remoteness(_from_box(self.aligned(points), low, high)))


def _from_box(places: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return places - np.clip(places, low, high)


def evenly_spread(count: int) -> np.ndarray:
    """Multiples of the golden ratio, which serve as uniform numbers without clumps."""
    return np.arange(count) * 0.618034 % 1
