"""A plurigaussian's rule, estimated from counts of pairs of classes by a local search over trees.

The search starts from a few plausible trees, and moves one branch at a time to its best place,
which may be any position in a tuple. It maximises the composite likelihood of the pairs. Where no
rule is true, the likeliest one spreads its borders so as to exclude none. So for a map the search
goes on, and also lowers the errors that one look-alike will have in contacts and run lengths.

The weights of those errors were set by trial on 15 maps, none of which the manual reports on.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from gumfield import matern
from gumfield._support import pairs
from gumfield.fitting import anisotropy, two_point
from gumfield.fitting.pair_counts import MapExtent, PairCounts
from gumfield.fitting.two_point import ANGLES, Members
from gumfield.rule import Nested

#: A class, or a tuple of trees.
Tree = int | Nested
#: What a search maximises.
Objective = Callable[[Tree], float]

# The values of ν among which each field of a map may choose, from very rough to all but smooth.
_SMOOTHNESS = (0.25, 0.5, 1.0, 8.0)
# A map's pairs at longer lags, in sites, say little of which classes touch.
_LONGEST_LAG = 64
# The search ends after scoring this many tuples, which only a map of over about 12 classes needs.
# Beyond so many classes the budget shrinks, since a tuple costs more to score as the tables grow.
_MOST_TUPLES, _MANY_CLASSES = 14_000, 32
# So many of a branch's likeliest places are judged by the whole objective, which costs more.
_SHORTLIST = 16
# A look-alike's error up to the first is put down to chance. Beyond it, each border of the map
# costs so much log-likelihood per unit of error.
_CHANCE_ERROR, _ERROR_COST = 0.03, 6.0
# A rule breaks the map's forbidden contacts if they are over the first share of its borders, and
# keeps them if they are under the second.
_BROKEN, _KEPT = 0.02, 0.003
# A rule that keeps them wins, unless its error or its zoning is larger by this much.
_EXTRA_ERROR, _EXTRA_ZONING = 0.3, 0.1


def rule_for_points(
    tables: np.ndarray, lags: np.ndarray, proportions: np.ndarray, nu: float
) -> Nested:
    """The likeliest rule found, from a symmetric pair table at each of the ascending ``lags``."""
    likelihood = _RuleLikelihood(tables[None], _CandidateCurves(lags, [nu]), proportions)
    return _search(_starting_trees(likelihood), likelihood, likelihood.of, 1)[0]


def rule_for_map(counts: PairCounts) -> Nested:
    """The rule found whose look-alikes are nearest to a map, from its pairs along the axes."""
    lags = counts.lags()
    lags = lags[lags <= _LONGEST_LAG][::2] if len(lags) > 4 else lags
    steps, curves = pairs.axis_steps(counts.ndim), _CandidateCurves(lags, _SMOOTHNESS)
    tables = np.array([counts.tables(lags[:, None] * step) for step in steps])
    # At lag d, each border is seen by d pairs.
    likelihood = _RuleLikelihood(tables * (1 / lags)[:, None, None], curves, counts.proportions)
    trees = _search(_starting_trees(likelihood), likelihood, likelihood.of, 0.5)
    errors = _LookAlikeErrors(tables, curves, counts.proportions, counts.extent)
    if not (error_cost := _ERROR_COST * errors.n_borders):
        return trees[0]

    def likeness(tree: Tree) -> float:
        return likelihood.of(tree) - error_cost * max(errors.of(tree).total, _CHANCE_ERROR)

    def strictness(tree: Tree) -> float:
        breach = np.interp(errors.of(tree).unseen, (0, _KEPT), (0, _EXTRA_ERROR))
        return likeness(tree) - error_cost * breach

    trees = _search(trees, likelihood, likeness, 1)
    best = errors.of(trees[0])
    if best.forbidden > _BROKEN:
        for tree in _search(trees, likelihood, strictness, 1.25):
            strict = errors.of(tree)
            if (
                strict.unseen < _KEPT
                and strict.total < best.total + _EXTRA_ERROR
                and strict.zoning < best.zoning + _EXTRA_ZONING
            ):
                return tree
    return trees[0]


# The search


def _search(
    starts: Sequence[Tree], likelihood: "_RuleLikelihood", objective: Objective, effort: float
) -> list[Any]:
    """The local optima from these starts, the best first.

    ``effort`` is the share of the budget that may be spent by the end, earlier searches included.
    """
    budget = effort * (_MOST_TUPLES / max(1, len(likelihood.proportions) / _MANY_CLASSES))
    optima = (_canonical(_climb(tree, likelihood, objective, budget)) for tree in starts)
    return sorted(dict.fromkeys(optima), key=objective, reverse=True)


def _climb(tree: Tree, likelihood: "_RuleLikelihood", objective: Objective, budget: float) -> Tree:
    """Move each branch in turn to its best place, until none moves or the budget is spent."""

    def proportion(branch: Tree) -> float:
        return likelihood.proportions[list(_classes_of(branch))].sum()

    while True:
        before = tree
        # The large branches first, in case the search must end early.
        for branch in sorted(_branches(tree), key=proportion, reverse=True):
            if branch not in _branches(tree):
                continue
            candidates = [
                candidate
                for candidate in _moves(tree, branch)
                if likelihood.n_scored < budget and likelihood.of(candidate) > -np.inf
            ]
            shortlist = sorted(candidates, key=likelihood.of)[-_SHORTLIST:]
            best = max(shortlist, key=objective, default=tree)
            if objective(best) > objective(tree) + 1e-6:
                tree = best
            if likelihood.n_scored >= budget:
                return tree
        if tree == before:
            return tree


def _starting_trees(likelihood: "_RuleLikelihood") -> list[Tree]:
    """A few plausible trees, the likeliest first."""
    table = likelihood.tables.sum(axis=(0, 1)) + 1e-9
    starts = [_agglomerated(table), _layered(table)]
    if len(table) <= _MANY_CLASSES:
        starts += _beam_search(likelihood)
    return sorted(dict.fromkeys(map(_canonical, starts)), key=likelihood.of, reverse=True)


def _agglomerated(table: np.ndarray) -> Tree:
    """From the leaves: join the two groups that touch most, for the borders that they have."""
    trees: list[Tree] = list(range(len(table)))
    while len(trees) > 1:
        membership = two_point.membership([_classes_of(tree) for tree in trees], len(table))
        between = membership @ table @ membership.T * (1 - np.eye(len(trees)))
        borders = between.sum(axis=1)
        closest = int(np.argmax(between / np.sqrt(np.outer(borders, borders))))
        pair = tuple(trees[index] for index in divmod(closest, len(trees)))
        trees = [*(tree for tree in trees if tree not in pair), pair]
    return trees[0]


def _layered(table: np.ndarray) -> Tree:
    """From the root: each class lies over all those whose patches are smaller."""
    tree, *others = np.argsort(np.diag(table) / table.sum(axis=1), kind="stable").tolist()
    for label in others:
        tree = (tree, label)
    return tree


def _beam_search(likelihood: "_RuleLikelihood") -> list[Tree]:
    """Up to three trees grown class by class, from the commonest."""
    first, *others = np.argsort(-likelihood.proportions, kind="stable").tolist()
    # With few classes this width tries nearly every rule. From 12 on, the search is greedy.
    trees, width = [first], 20_000 // len(likelihood.proportions) ** 4 + 1
    for label in others:
        grown = (_canonical(larger) for tree in trees for larger in _insertions(tree, label))
        trees = sorted(dict.fromkeys(grown), key=likelihood.of, reverse=True)[:width]
    return trees[:3]


# The likelihood of a rule

# A contact that the rule forbids counts as this likely, beside independent sites, at each angle.
# So one stray site does not rule a tree out.
_STRAY = 1e-3 * np.minimum(ANGLES, 1)[:, None]
# The log-likelihood that one more field must gain: for each border within it, and in any case.
_FIELD_COST, _LEAST_FIELD_COST = 0.002, 2.0
# The time to score a tuple grows with the square of its members.
_MOST_MEMBERS = 12


class _CandidateCurves:
    """Matérn correlations of many scales for each smoothness, from which a field takes the best."""

    def __init__(self, lags: np.ndarray, smoothness: Sequence[float]) -> None:
        self.lags, span = lags, math.log(lags[-1] / lags[0])
        # From white noise at the first lag to hardly a border at the last, in steps of 10%. Rough
        # fields need far longer scales to reach the same few borders.
        self._kappas = {
            nu: np.exp(np.arange(3, -7 / min(nu, 1) - span, -0.1 / min(nu, 1))) / lags[0]
            for nu in smoothness
        }
        angles = np.clip(np.arccos(self.correlation(lags)), ANGLES[0], ANGLES[-1])
        spline = CubicSpline(np.log(ANGLES), np.eye(len(ANGLES)))
        #: Of shape (lags, angles, curves): the weights that interpolate a table over ``ANGLES``.
        self.interpolation = np.ascontiguousarray(spline(np.log(angles)).transpose(1, 2, 0))

    def correlation(self, distances: np.ndarray) -> np.ndarray:
        """With a first axis over the curves."""
        return np.concatenate(
            [
                matern.correlation(np.multiply.outer(kappas, distances), nu)
                for nu, kappas in self._kappas.items()
            ]
        )


class _RuleLikelihood:
    """The composite log-likelihood of a tree, over that of independent sites.

    The fields are independent, so it is a sum over the rule's tuples, each of which sees only the
    pairs that lie within it. A tuple is scored with the best candidate curve in each direction.
    ``tables`` holds symmetric, weighted counts of pairs, of shape (directions, lags, K, K).
    """

    def __init__(
        self, tables: np.ndarray, curves: _CandidateCurves, proportions: np.ndarray
    ) -> None:
        self.tables, self.proportions = tables, proportions
        self._interpolation = curves.interpolation.reshape(-1, curves.interpolation.shape[-1])
        self._unlike = tables.sum(axis=(0, 1)) * (1 - np.eye(len(proportions)))
        self._of_tuples: dict[Members, float] = {}
        self._of_trees: dict[Tree, float] = {}

    @property
    def n_scored(self) -> int:
        """How many distinct tuples have been scored, which measures the work so far."""
        return len(self._of_tuples)

    def of(self, tree: Tree) -> float:
        if not isinstance(tree, tuple):
            return 0.0
        if len(tree) > _MOST_MEMBERS:
            return -math.inf
        if tree not in self._of_trees:
            members = _members_of(tree)
            if members not in self._of_tuples:
                self._of_tuples[members] = self._score(members)
            self._of_trees[tree] = self._of_tuples[members] + sum(map(self.of, tree))
        return self._of_trees[tree]

    def _score(self, members: Members) -> float:
        membership = two_point.membership(members, len(self.proportions))
        tables, proportions = _by_member(membership, self.tables, self.proportions)
        odds = two_point.joint_probabilities(proportions) / np.outer(proportions, proportions)
        log_odds = np.log(odds.reshape(len(ANGLES), -1) * (1 - _STRAY) + _STRAY)
        by_angle = (tables.reshape(-1, len(members) ** 2) @ log_odds.T).reshape(len(tables), -1)
        gain = sum((direction @ self._interpolation).max() for direction in by_angle)
        inside = membership.sum(axis=0)
        return gain - _FIELD_COST * (inside @ self._unlike @ inside) - _LEAST_FIELD_COST


def _by_member(
    membership: np.ndarray, tables: np.ndarray, proportions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pair tables of a tuple's members, and their proportions within the tuple."""
    totals = membership @ proportions
    return membership @ tables @ membership.T, totals / totals.sum()


# The errors of a look-alike

# Beside the share of wrong borders: the weight of the error in log run length, and the further
# weight of the borders that the map never has.
_RUN_WEIGHT, _UNSEEN_WEIGHT = 0.5, 2.0
# Rarer classes have too few patches for their runs to count.
_LEAST_PROPORTION = 0.01


class _LookAlikeError(NamedTuple):
    total: float
    #: The share of the borders between classes that hardly touch in the map, and between those
    #: that chance cannot have kept apart.
    unseen: float
    forbidden: float
    #: The largest mean correlation of a field over the map. Near 1, it cuts the map into zones.
    zoning: float


class _FieldEffect(NamedTuple):
    """Tables over a tuple's members. One more row and column stand for all other classes."""

    #: In each direction: how much more often two members are neighbours than by chance.
    odds: np.ndarray
    #: The change in the logarithm of their borders, for a typical mean of the field over a map.
    sensitivity: np.ndarray
    #: The field's mean correlation over the map, which is the variance of that mean.
    mean_correlation: float


class _LookAlikeErrors:
    """How far from a map one look-alike of a tree will be, in contacts and in run lengths.

    That is the error of the average look-alike, and the scatter about it. A field that is long
    beside the map has another mean in each look-alike, which moves the proportions and so the
    borders. ``tables`` holds plain counts, of shape (axes, lags, K, K), and the first lag is 1.
    """

    def __init__(
        self,
        tables: np.ndarray,
        curves: _CandidateCurves,
        proportions: np.ndarray,
        extent: MapExtent,
    ) -> None:
        self._tables, self._curves, self._proportions = tables, curves, proportions
        self._n_maps, neighbours = extent.n_maps, tables[:, 0]
        # For each axis and class: the pairs of neighbours that start in it, and those that leave.
        self._n_starting = neighbours.sum(axis=2)
        self._n_leaving = self._n_starting - np.einsum("dkk->dk", neighbours)
        self.n_borders = self._n_leaving.sum()
        n_sites = proportions * neighbours.sum(axis=(1, 2)).max()
        self._n_patches = pairs.patch_counts(neighbours, n_sites).sum()
        self._contacts = pairs.contact_shares(neighbours)
        by_chance = pairs.contact_shares(np.outer(proportions, proportions))
        self._apart = pairs.almost_never_touch(self._contacts, by_chance)
        # A longer lag stands for four of the offsets that the covariances will be fitted to.
        self._weights = np.where(curves.lags == 1, 1, 4) * anisotropy.lag_weights(curves.lags) ** 2
        offsets = np.outer(np.sqrt(extent.variances), special.ndtri(0.5 + anisotropy.QUANTILES / 2))
        #: Each curve's mean over the map's offsets along each axis.
        self._mean_correlations = curves.correlation(offsets) @ anisotropy.QUANTILE_WEIGHTS
        self._of_tuples: dict[Members, _FieldEffect] = {}
        self._of_trees: dict[Tree, _LookAlikeError] = {}

    def of(self, tree: Tree) -> _LookAlikeError:
        if tree not in self._of_trees:
            self._of_trees[tree] = self._error(tree)
        return self._of_trees[tree]

    def _error(self, tree: Tree) -> _LookAlikeError:
        expected, by_field, zoning = self._n_starting[..., None] * self._proportions, [], 0.0
        for node in (node for node in (tree, *_branches(tree)) if isinstance(node, tuple)):
            members = _members_of(node)
            if members not in self._of_tuples:
                self._of_tuples[members] = self._effect(members)
            effect = self._of_tuples[members]
            member_of = two_point.member_indices(members, len(self._proportions))
            expected = expected * effect.odds.take(member_of, 1).take(member_of, 2)
            by_field.append(effect.sensitivity.take(member_of, 0).take(member_of, 1))
            zoning = max(zoning, effect.mean_correlation)

        contacts = pairs.contact_shares(np.maximum(expected, 1e-300))
        # The contacts are shares, so a change that all of them have in common is none.
        sensitivities = np.array(by_field)
        sensitivities -= np.einsum("fjk,jk->f", sensitivities, contacts / 2)[:, None, None]
        variances = contacts**2 * np.einsum("fjk,fjk->jk", sensitivities, sensitivities)
        # Near the mean absolute value of a normal error.
        misses = np.sqrt((contacts - self._contacts) ** 2 + 2 / math.pi * variances)
        unseen = np.maximum(contacts - self._contacts, 0)[self._apart].sum() / 2
        forbidden = pairs.forbidden_contacts(self._contacts, contacts, self._n_patches).sum() / 2
        total = misses.sum() / 4 + _UNSEEN_WEIGHT * unseen + _RUN_WEIGHT * self._run_error(expected)
        return _LookAlikeError(total, unseen, forbidden, zoning)

    def _run_error(self, expected: np.ndarray) -> float:
        """The mean error in log run length, for these tables of neighbours."""
        n_leaving = np.maximum(self._n_starting - np.einsum("dkk->dk", expected), 0)
        # With this floor, runs of over 500 sites are all much alike.
        floor = 1 + 0.002 * self._n_starting
        errors = np.abs(np.log((n_leaving + floor) / (self._n_leaving + floor)))
        common = self._proportions >= min(_LEAST_PROPORTION, self._proportions.max())
        return errors[:, common].mean()

    def _effect(self, members: Members) -> _FieldEffect:
        membership = two_point.membership(members, len(self._proportions))
        tables, proportions = _by_member(membership, self._tables, self._proportions)
        joint = two_point.joint_probabilities(proportions)
        chosen = self._nearest_curves(tables, 1 - np.einsum("akk->a", joint))
        neighbours = np.einsum("ad,ajk->djk", self._curves.interpolation[0][:, chosen], joint)
        odds = np.ones((len(tables), len(members) + 1, len(members) + 1))
        odds[:, :-1, :-1] = neighbours / np.outer(proportions, proportions)
        # A member's log proportion moves with the field's mean at the rate of its own mean value.
        cuts = special.ndtri(np.cumsum(proportions[:-1]))
        densities = np.exp(-(cuts**2) / 2) / math.sqrt(2 * math.pi)
        rates = np.append(-np.diff([0, *densities, 0]) / proportions, 0)
        sensitivity = np.add.outer(rates, rates)
        sensitivity[:-1, :-1] /= 2
        mean_correlation = np.diag(self._mean_correlations[chosen]).prod() / self._n_maps
        return _FieldEffect(odds, sensitivity * math.sqrt(mean_correlation), mean_correlation)

    def _nearest_curves(self, tables: np.ndarray, disagreement: np.ndarray) -> np.ndarray:
        """For each axis, the candidate curve with the least of the cost in ``anisotropy``."""
        n_pairs, axes = tables.sum(axis=(2, 3)), np.arange(len(tables))
        n_differing = n_pairs - np.einsum("dlkk->dl", tables)
        expected = n_pairs[..., None] * np.maximum(disagreement @ self._curves.interpolation, 0)
        misfits = anisotropy.log_misfit(expected, n_differing[..., None])
        costs = np.einsum("dlc,l->cd", misfits**2, self._weights)
        chosen, all_weights = costs.argmin(axis=0), len(axes) * self._weights.sum()
        # The mean correlation over the map is a product over the axes, so each is chosen in turn.
        for axis in axes:
            across = np.diag(self._mean_correlations[chosen])[axes != axis].prod() / self._n_maps
            whole_map = all_weights * (across * self._mean_correlations[:, axis]) ** 2
            chosen[axis] = np.argmin(costs[:, axis] + whole_map)
        return chosen


# Trees, and the moves between them


def _moves(tree: Tree, branch: Tree) -> list[Tree]:
    """The trees in which this branch lies elsewhere, or has given up its own field."""
    moves = [*_insertions(_without(tree, branch), branch), *_splicings(tree, branch)]
    if not isinstance(branch, tuple):
        moves += [_swapped(tree, branch, other) for other in _classes_of(tree) if other != branch]
    return moves


def _insertions(tree: Tree, branch: Tree) -> Iterator[Tree]:
    """Every way to add a branch: on a field of its own, or as one more member of a tuple."""
    yield (tree, branch)
    if isinstance(tree, tuple):
        for index in range(len(tree) + 1):
            yield (*tree[:index], branch, *tree[index:])
        for index, member in enumerate(tree):
            for grown in _insertions(member, branch):
                yield (*tree[:index], grown, *tree[index + 1 :])


def _splicings(tree: Tree, branch: Tree) -> Iterator[Tree]:
    """With the members of a tuple, in either order, among those of the tuple round it."""
    if not isinstance(tree, tuple):
        return
    for index, member in enumerate(tree):
        if member == branch and isinstance(branch, tuple):
            replacements = [branch, branch[::-1]]
        else:
            replacements = [(spliced,) for spliced in _splicings(member, branch)]
        for replacement in replacements:
            yield (*tree[:index], *replacement, *tree[index + 1 :])


def _swapped(tree: Tree, one: int, other: int) -> Tree:
    if isinstance(tree, tuple):
        return tuple(_swapped(member, one, other) for member in tree)
    return {one: other, other: one}.get(tree, tree)


def _without(tree: Tree, branch: Tree) -> Tree:
    if not isinstance(tree, tuple):
        return tree
    rest = tuple(_without(member, branch) for member in tree if member != branch)
    return rest if len(rest) > 1 else rest[0]


def _branches(tree: Tree) -> list[Tree]:
    """Every class and tuple but the whole."""
    members = tree if isinstance(tree, tuple) else ()
    return [branch for member in members for branch in (member, *_branches(member))]


@lru_cache(maxsize=2**16)
def _classes_of(tree: Tree) -> tuple[int, ...]:
    if not isinstance(tree, tuple):
        return (tree,)
    return tuple(sorted(itertools.chain.from_iterable(map(_classes_of, tree))))


def _members_of(node: Nested) -> Members:
    """The classes of each member of a tuple, spelled alike for the tuple and its reverse."""
    members = tuple(map(_classes_of, node))
    return min(members, members[::-1])


def _canonical(tree: Tree) -> Tree:
    """A tuple and its reverse give one distribution. The one that starts lower is taken."""
    if not isinstance(tree, tuple):
        return tree
    members = tuple(map(_canonical, tree))
    return members if _classes_of(members[0]) < _classes_of(members[-1]) else members[::-1]
