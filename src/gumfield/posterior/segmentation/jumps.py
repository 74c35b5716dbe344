"""Sharp borders under smooth noise, where the step between two neighbours tells their classes.

Such noise may carry a whole patch to the grey of another class, but it cannot jump. So each step
between neighbours is taken for the gap between their classes, plus a little noise. Belief
propagation gathers what the steps around a site say of its class. It is tree-reweighted, after
Wainwright, Jaakkola and Willsky, since the plain kind keeps a wrong patch once it believes in it.

The constants were set on made-up shapes, under noise of 0.25 to 0.45 gaps that was smoothed over
0.7 to 2 sites, with and without blur.
"""

from typing import NamedTuple

import numpy as np

from gumfield.posterior.segmentation.mixture import Gaussians, Mixture, whitening
from gumfield.posterior.segmentation.pixels import Blocks

#: The rounds of belief propagation, and so the farthest site that matters.
REACH = 12
# Neighbours share their evidence, and the chains add a prior of their own. So a site's beliefs, and
# the odds that two classes meet, count only to these powers.
_BELIEF_POWER, _AFFINITY_POWER = 0.5, 0.75
# No step and no value rules a class out by more than these factors, which float32 can multiply.
_LEAST_OF_STEP, _LEAST_OF_VALUE = 1e-8, 1e-6
# About this many sites are done at a time. The work grows as the square of the classes.
_CHUNK, _MOST_CLASSES = 2**16, 8
# The noise must have this correlation, and each gap must be this many spreads of its steps.
_LEAST_CORRELATION, _LEAST_JUMP = 0.4, 2.5
# The map and the classes are fitted by turns. The first map makes no use of the steps, and each
# later one may leave them uneven by this factor.
_MOST_UNEVENNESS = (np.inf, 5.0, 3.0, 2.0)
# Fewer steps than this are too few to judge by.
_FEWEST_STEPS = 100


class Jumps(NamedTuple):
    #: All have the same covariance.
    gaussians: Gaussians
    #: The covariance of the noise's steps along each axis, of shape (axes, bands, bands).
    steps: np.ndarray
    #: How readily any two classes are neighbours, which is 1 for a class and itself.
    affinities: np.ndarray

    @property
    def correlations(self) -> tuple[float, ...]:
        """Of the noise between neighbours, along each axis."""
        ratios = np.linalg.solve(self.gaussians.covariances[0], self.steps)
        return tuple((1 - np.diagonal(ratios, axis1=1, axis2=2).mean(axis=1) / 2).tolist())

    @property
    def are_clear(self) -> bool:
        """Whether the noise is smooth, and its steps are small beside the gaps."""
        means = self.gaussians.means
        of_steps = Gaussians(means, np.repeat([self.steps.mean(axis=0)], len(means), axis=0))
        is_smooth = np.mean(self.correlations) > _LEAST_CORRELATION
        return bool(is_smooth and of_steps.nearest()[0] > _LEAST_JUMP**2 / 8)

    def update(self, logs: np.ndarray, blocks: Blocks) -> None:
        """Replace these (K, sites) log-likelihoods, but for clipped values and outliers."""
        values, is_seen = _seen(blocks, self.gaussians)
        margin, weight = REACH * sum(blocks.strides), 1 - float(np.mean(self.correlations))
        length = max(_CHUNK, 4 * margin)
        for start in range(0, len(is_seen), length):
            wide = slice(max(start - margin, 0), start + length + margin)
            own = self.gaussians.log_density(values[:, wide])
            beliefs = np.exp(weight * (own - own.max(axis=0))) + _LEAST_OF_VALUE
            self._propagate(beliefs, values[:, wide], is_seen[wide], blocks.strides)
            kept, found = slice(start, start + length), beliefs[:, start - wide.start :][:, :length]
            found = _BELIEF_POWER * np.log(found / found.max(axis=0))
            np.copyto(logs[:, kept], found, where=is_seen[kept])

    def _propagate(
        self, beliefs: np.ndarray, values: np.ndarray, is_seen: np.ndarray, strides: list[int]
    ) -> None:
        """Multiply each site's beliefs by what its neighbours say of it."""
        means, routes = self.gaussians.means, []
        gaps = (means - means[:, None]).reshape(-1, means.shape[1])
        for stride, covariance in zip(strides, self.steps, strict=True):
            first, second = slice(-stride), slice(stride, None)
            steps = Gaussians(gaps, np.repeat([covariance], len(gaps), axis=0))
            squares = steps.squared_distances(values[:, second] - values[:, first])
            table = np.exp(squares.clip(max=60) / -2).reshape(len(means), len(means), -1)
            table *= self.affinities[:, :, None]
            table += _LEAST_OF_STEP
            table[:, :, ~(is_seen[first] & is_seen[second])] = 1
            routes += [(first, second, table), (second, first, table.swapaxes(0, 1))]
        messages = [np.ones_like(table[0]) for *_, table in routes]
        for _ in range(REACH):
            for index, (source, target, table) in enumerate(routes):
                # A site is not told again what it has said itself, by the route beside this one.
                message = np.einsum("abn,an->bn", table, beliefs[:, source] / messages[index ^ 1])
                message /= message.max(axis=0)
                # A tree through the grid holds one step for each site, and not one for each axis.
                beliefs[:, target] *= (message / messages[index]) ** (1 / len(strides))
                messages[index] = message


def fit_jumps(
    gaussians: Gaussians, blocks: Blocks, sites: np.ndarray, mixture: Mixture
) -> Jumps | None:
    """``None`` unless the borders jump and the noise does not. The mixture is of these sites."""
    count = len(gaussians.means)
    if count > _MOST_CLASSES or not blocks.strides:
        return None
    values, is_seen = _seen(blocks, gaussians)
    pairs = [
        np.add.outer([0, s], np.flatnonzero(is_seen[:-s] & is_seen[s:])) for s in blocks.strides
    ]
    logs, jumps = gaussians.log_density(values, blocks.sides), None
    for most_unevenness in _MOST_UNEVENNESS:
        if jumps:
            jumps.update(logs, blocks)
        labels = logs.argmax(axis=0)
        gaussians = mixture.maximise(np.eye(count)[:, labels[sites]], gaussians)
        noise = values - gaussians.means.T[:, labels]
        steps = [noise[:, second] - noise[:, first] for first, second in pairs]
        inside = [s[:, np.equal(*labels[pair])] for s, pair in zip(steps, pairs, strict=True)]
        floor = mixture.floor + 1e-3 * gaussians.covariances[0]
        covariances = np.array([s @ s.T / max(s.shape[1], 1) + floor for s in inside])

        ends = labels[np.hstack(pairs)]
        meetings = np.bincount(ends[0] * count + ends[1], minlength=count**2).reshape(count, count)
        meetings = meetings + meetings.T + 2
        odds = meetings / np.sqrt(np.outer(meetings.diagonal(), meetings.diagonal()))
        jumps = Jumps(gaussians, covariances, odds.clip(max=1) ** _AFFINITY_POWER)
        scores = np.hstack([m @ s for m, s in zip(whitening(covariances), steps, strict=True)])
        if not (jumps.are_clear and _is_even(scores, ends, count, most_unevenness)):
            return None
    return jumps


def _is_even(steps: np.ndarray, ends: np.ndarray, n_classes: int, most: float) -> bool:
    """Whether the noise's steps are as large in each class as across the borders.

    Blur, or a class with a noise of its own, makes them differ. Their median squares may do so by
    the factor ``most``. ``ends`` has the two classes of each step.
    """
    squares, groups = np.square(steps).sum(axis=0), np.where(np.equal(*ends), ends[0], n_classes)
    counts = np.bincount(groups, minlength=n_classes + 1)
    if not counts.all() or counts[-1] < _FEWEST_STEPS:
        return False
    medians = [np.median(squares[groups == g]) for g in np.flatnonzero(counts >= _FEWEST_STEPS)]
    return len(medians) > 1 and bool(max(medians) / most < min(medians))


def _seen(blocks: Blocks, gaussians: Gaussians) -> tuple[np.ndarray, np.ndarray]:
    """The values with their lone pixels, and the sites that are neither clipped nor outliers."""
    values, is_seen = np.nan_to_num(blocks.values), blocks.valid & ~blocks.sides.any(axis=0)
    is_strange = gaussians.are_strange(blocks.lone_values)
    values[:, blocks.lone[~is_strange]] = blocks.lone_values[:, ~is_strange]
    is_seen[blocks.lone[is_strange]] = False
    return values, is_seen
