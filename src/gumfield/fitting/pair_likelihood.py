"""One Matérn scale without a nugget, estimated from labelled points by a pairwise likelihood.

κ, and ν on request, maximise the composite likelihood that neighbouring points do or do not share
a class. A plurigaussian starts from the DGUM: ``rule_search`` finds its rule, and each field is
refitted to the pairs within its tuple.

A vector of ``log_parameters`` holds log κ for each axis, then log ν.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.spatial import KDTree

from gumfield import matern
from gumfield.fitting import two_point
from gumfield.fitting.neighbours import axis_of_wells, shuffled, standardised
from gumfield.fitting.rule_search import rule_for_points
from gumfield.fitting.structure import RIVAL_FACTOR, Groups, Structure, open_length
from gumfield.rule import Nested, Rule

# Points say less of the smoothness than a map does, so its range is narrower than ``NU_BOUNDS``.
_NU_BOUNDS = (0.1, 5.0)
# The weight of a penalty on the squared distance from the first guess. It is that of a normal prior
# with a spread of 3 in each logarithm, which matters only where the likelihood is flat.
_RIDGE = 0.05
# Another value fits worse if it does so by this many standard errors.
_SIGNIFICANT = 2.0
# Pairs overlap, so they count as only this many independent ones for each point.
_PAIRS_PER_POINT = 3
# The bins of distance, in the reported curve and in the search for a rule.
N_BINS = 12


class PairEstimate(NamedTuple):
    likelihood: "PairLikelihood"
    log_parameters: np.ndarray
    proportions: np.ndarray
    #: The axes that share each κ.
    axes: Groups

    @property
    def structure(self) -> Structure:
        return structure_of(self.log_parameters)

    def fits_too(self, group: Sequence[int], factor: float, smoothness: Groups) -> bool:
        """Whether the profile likelihood allows a group of parameters this many times as large."""
        optimum = self.log_parameters
        moved = optimum + math.log(factor) * np.isin(range(len(optimum)), group)
        others = [other for other in [*self.axes, *smoothness] if other != group]
        rival = self.likelihood.maximise(moved, others)
        return self.likelihood.z_score(optimum, rival) < _SIGNIFICANT

    def open_lengths(self, smoothness: Groups) -> Iterator[tuple[Sequence[int], str]]:
        """Each group of axes whose length the points leave open, and why."""
        for group in self.axes:
            shorter, longer = (
                self.fits_too(group, factor, smoothness)
                for factor in (RIVAL_FACTOR, 1 / RIVAL_FACTOR)
            )
            if cause := open_length(self.structure, group, self.likelihood.places, shorter, longer):
                yield group, cause


def structure_of(log_parameters: np.ndarray) -> Structure:
    nu = math.exp(log_parameters[-1])
    return Structure(math.sqrt(nu) * np.exp(-log_parameters[None, :-1]), np.ones(1), nu)


def estimate_dgum(
    places: np.ndarray, labels: np.ndarray, nu: float, smoothness: Groups, stretched: bool
) -> PairEstimate:
    """Fit with the plain proportions, decluster them, and fit again.

    ``places`` start at 0. ``smoothness`` holds the group of ν if that is free, and else nothing.
    """
    ndim, extents = places.shape[1], places.max(axis=0)
    # The first guess is a length of a fifth of the data's extent.
    sizes = np.where(stretched & (extents > 0), extents, extents.max())
    guess = np.append(np.log(5 / sizes), math.log(nu))
    disagreement = two_point.dgum_disagreement(np.bincount(labels) / len(labels))
    pairs = neighbour_pairs(places, stretched)
    likelihood = PairLikelihood(places, labels, pairs, disagreement, guess, _RIDGE)

    axes = [[axis] for axis in range(ndim)] if stretched else [list(range(ndim))]
    optimum = likelihood.maximise(likelihood.scan(guess, axes), [*axes, *smoothness])
    proportions = structure_of(optimum).declustered_shares(places, labels)
    likelihood.disagreement = two_point.dgum_disagreement(proportions)
    optimum = likelihood.maximise(optimum, [*axes, *smoothness])

    if stretched and (well_axis := axis_of_wells(places)) is not None:
        tied = [[well_axis], [axis for axis in range(ndim) if axis != well_axis]]
        simpler = likelihood.maximise(likelihood.scan(optimum, tied), [*tied, *smoothness])
        # Few wells make the standard error itself uncertain. So a κ per axis must be better by
        # half as much again as usual, and by three times as much if one of them is left open.
        evidence = likelihood.z_score(optimum, simpler) / _SIGNIFICANT
        separate = PairEstimate(likelihood, optimum, proportions, axes)
        if evidence < 1.5 or (evidence < 3 and any(separate.open_lengths([]))):
            axes, optimum = tied, simpler
    return PairEstimate(likelihood, optimum, proportions, axes)


def find_rule(dgum: PairEstimate) -> Nested:
    """The rule of a plurigaussian, from the classes at the ends of the pairs."""
    whole, start, proportions, _ = dgum
    end_labels, n_classes = whole.labels[whole.pairs], len(proportions)
    tables, lags = _binned_tables(whole.scaled_distances(start), end_labels, n_classes)
    return rule_for_points(whole.pair_weight * tables, lags, proportions, math.exp(start[-1]))


def estimate_fields(dgum: PairEstimate, rule: Nested) -> list[Structure]:
    """The structure of each field of a rule."""
    whole, start, proportions, axes = dgum
    end_labels, n_classes = whole.labels[whole.pairs], len(proportions)
    fields = []
    for members in Rule(rule).groups:
        member_of = two_point.member_indices(members, n_classes)
        pairs = whole.pairs[(member_of[end_labels] < len(members)).all(axis=1)]
        membership = two_point.membership(members, n_classes)
        disagreement = two_point.cut_field_disagreement(membership @ proportions)
        # With this ridge, a field that few points see stays within about twice the DGUM's κ.
        likelihood = PairLikelihood(
            whole.places, member_of[whole.labels], pairs, disagreement, start, 1 / whole.pair_weight
        )
        fields.append(structure_of(likelihood.maximise(start, axes)))
    return fields


def _binned_tables(
    distances: np.ndarray, end_labels: np.ndarray, n_classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Symmetric counts of pairs by their classes, in bins of distance, and the mean distances."""
    edges = np.geomspace(np.quantile(distances, 0.002), np.quantile(distances, 0.9), N_BINS)
    bins, mean_distances = binned(distances, edges)
    tables = np.zeros((len(mean_distances), n_classes, n_classes))
    np.add.at(tables, (bins, *end_labels.T), 0.5)
    return tables + tables.transpose(0, 2, 1), mean_distances


def binned(distances: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distance's index among the bins that are not empty, and their mean distances."""
    bins = np.unique(np.searchsorted(edges, distances), return_inverse=True)[1]
    return bins, np.bincount(bins, distances) / np.bincount(bins)


# The likelihood

# The similarity is tabulated against log κd, so that no pair costs a Bessel function.
_LOG_DISTANCES, _LOG_STEP = np.linspace(-14, 4.5, 2048, retstep=True)


class PairLikelihood:
    """The composite likelihood of "same class or not" over pairs of points, with a ridge."""

    def __init__(
        self,
        places: np.ndarray,
        labels: np.ndarray,
        pairs: np.ndarray,
        disagreement: two_point.Disagreement,
        guess: np.ndarray,
        ridge: float,
    ) -> None:
        self.places, self.labels, self.pairs = places, labels, pairs
        self.disagreement, self.guess, self.ridge = disagreement, guess, ridge
        first, second = pairs.T
        self.pair_weight = min(1, _PAIRS_PER_POINT * len(labels) / max(len(pairs), 1))
        self.same = labels[first] == labels[second]
        self._squared_offsets = np.ascontiguousarray((places[first] - places[second]).T ** 2)

    def scan(self, start: np.ndarray, groups: Groups) -> np.ndarray:
        """A start off the plateaus: each group of κ in turn takes the best of many values."""
        log_factors = np.arange(-1.5, 13, 1.5)[:, None]
        for group in [*groups, *groups[:-1]]:
            trials = np.tile(start, (len(log_factors), 1))
            trials[:, group] = self.guess[list(group)].mean() + log_factors
            start = min(trials, key=lambda trial: self._loss(trial)[0])
        return start

    def maximise(self, start: np.ndarray, groups: Groups) -> np.ndarray:
        """The optimum nearest to ``start``, over these groups."""
        if not groups:
            return start
        design = np.array([np.isin(range(len(start)), group) for group in groups], float)
        fixed, fits_nu = start * (1 - design.sum(axis=0)), bool(design[:, -1].any())
        scale = np.sqrt(len(self.pairs) + 1)

        def scaled_loss(free: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = self._loss(fixed + free @ design, fits_nu)
            return loss / scale, design @ gradient / scale

        # Lengths run from a thousand times the guess down to e^-18 of it.
        guesses = [self.guess[list(group)].mean() for group in groups]
        bounds = [
            tuple(np.log(_NU_BOUNDS)) if is_nu else (guess - 7, guess + 18)
            for is_nu, guess in zip(design[:, -1], guesses, strict=True)
        ]
        free = [start[list(group)].mean() for group in groups]
        solution = optimize.minimize(
            scaled_loss, free, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8}
        )
        return fixed + solution.x @ design

    def z_score(self, optimum: np.ndarray, rival: np.ndarray) -> float:
        """About how many standard errors ``rival`` lies from the optimum.

        Pairs overlap and are correlated, so their likelihood overstates what is known. The noise
        of the gain is taken from its sums over cells of about one correlation length.
        """
        gain = self._loss(rival)[0] - self._loss(optimum)[0]
        if gain <= 0:
            return 0.0
        expected = self._similarity(optimum)
        log_odds_ratios = special.logit(expected) - special.logit(self._similarity(rival))
        noise = (self.same - expected) * log_odds_ratios
        cells = np.floor(self.places * np.exp(optimum[:-1] - optimum[-1] / 2))
        first, second = np.unique(cells, axis=0, return_inverse=True)[1].ravel()[self.pairs.T]
        sums = np.bincount(np.append(first, second), np.append(noise, noise * (first != second)))
        # Independent pairs would give a variance of twice the gain.
        return float(2 * gain / np.sqrt(max(float(sums @ sums), 2 * gain)))

    def scaled_distances(self, log_parameters: np.ndarray) -> np.ndarray:
        """κd for each pair."""
        return np.sqrt(np.einsum("a,ap->p", np.exp(2 * log_parameters[:-1]), self._squared_offsets))

    def _similarity(self, log_parameters: np.ndarray) -> np.ndarray:
        """The probability that each pair has one class."""
        log_distances = np.log(self.scaled_distances(log_parameters))
        return np.interp(log_distances, _LOG_DISTANCES, self._similarity_table(log_parameters[-1]))

    def _loss(self, log_parameters: np.ndarray, fits_nu: bool = False) -> tuple[float, np.ndarray]:
        """Minus the penalised log-likelihood, and its gradient: in ν only if ``fits_nu``."""
        squared_kappas, log_nu = np.exp(2 * log_parameters[:-1]), log_parameters[-1]
        # By einsum, since waking the threads of BLAS takes longer than these products.
        squares = np.einsum("a,ap->p", squared_kappas, self._squared_offsets)
        position = (np.log(squares) / 2 - _LOG_DISTANCES[0]) / _LOG_STEP
        position = np.clip(position, 0, len(_LOG_DISTANCES) - 1.001)
        node = position.astype(np.intp)
        # The table holds the loss of an unlike pair at each node, then that of a like pair.
        fraction, entry = position - node, node + len(_LOG_DISTANCES) * self.same

        def interpolate(log_nu: float) -> tuple[float, np.ndarray]:
            """The sum of the pairs' losses, and the derivative of each in its log distance."""
            similarity = self._similarity_table(log_nu)
            table = -np.log(np.concatenate([1 - similarity, similarity]))
            rises = np.diff(table)[entry]
            return np.sum(table[entry] + fraction * rises), rises / _LOG_STEP

        loss, slopes = interpolate(log_nu)
        by_kappas = np.einsum("p,ap->a", slopes / squares, self._squared_offsets) * squared_kappas
        by_nu = (interpolate(log_nu + 1e-4)[0] - loss) / 1e-4 if fits_nu else 0.0
        shift = log_parameters - self.guess
        gradient = np.append(by_kappas, by_nu) + 2 * self.ridge * shift
        return loss + self.ridge * shift @ shift, gradient

    def _similarity_table(self, log_nu: float) -> np.ndarray:
        angles = np.arccos(matern.correlation(np.exp(_LOG_DISTANCES), np.exp(log_nu)))
        # The floor keeps the loss of an unlike pair finite, however close its points lie.
        return 1 - np.maximum(self.disagreement(angles), 1e-7)


# The choice of pairs, in which the labels play no part

# A point is paired with so many of its nearest neighbours, which is about two rings of them in a
# plane, and with so many in each thinned subset and in each rescaled view.
_N_NEAREST, _N_FURTHER = 16, 4
# Each subset has this many times fewer points, so that its spacing in a plane doubles.
_THINNING = 4
# Each view rescales one axis by this factor more.
_RESCALING = 6.0
# Only this many points look for neighbours, which bounds the cost.
_MOST_ANCHORS = 3000


def neighbour_pairs(places: np.ndarray, stretched: bool) -> np.ndarray:
    """Distinct pairs of indices, of shape (M, 2).

    A point's nearest neighbours all lie in its own cluster or well. So it also takes the nearest
    in ever thinner subsets, and for a stretched fit in views that squeeze or draw out each axis.
    """
    n_points, order = len(places), shuffled(places)
    anchors = order[:_MOST_ANCHORS, None]

    def nearest(view: np.ndarray, among: np.ndarray, n_neighbours: int) -> np.ndarray:
        """Each pair as one number. A point finds itself too."""
        ranks = range(1, min(n_neighbours + 1, len(among)) + 1)
        partners = among[KDTree(view[among]).query(view[anchors[:, 0]], ranks)[1]]
        return (np.minimum(anchors, partners) * n_points + np.maximum(anchors, partners)).ravel()

    keys, n_kept = [nearest(places, order, _N_NEAREST)], n_points // _THINNING
    while n_kept >= 4 * _N_FURTHER:
        keys.append(nearest(places, order[:n_kept], _N_FURTHER))
        n_kept //= _THINNING
    if stretched:
        keys += [nearest(view, order, _N_FURTHER) for view in _rescaled_views(places)]
    first, second = np.divmod(np.unique(np.concatenate(keys)), n_points)
    return np.column_stack([first, second])[first != second]


def _rescaled_views(places: np.ndarray) -> Iterator[np.ndarray]:
    standard = standardised(places)
    yield standard
    # Drawn out this far, a well's own points are farther apart than the wells.
    powers = range(1, int(np.log(len(places)) / np.log(_RESCALING)) + 1)
    for axis, power in itertools.product(np.eye(places.shape[1]), powers):
        yield standard * _RESCALING ** (power * axis)
    if places.shape[1] == 3:
        yield from (standard / _RESCALING**axis for axis in np.eye(3))
