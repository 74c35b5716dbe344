"""Finding the rule that best explains the observed pairs of classes.

The search starts from a few plausible trees, and moves one branch at a time to its best
place, which may be any position in a tuple.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gumfield.fitting import laws
from gumfield.fitting.rule_errors import Errors
from gumfield.fitting.rule_scores import Curves, Likelihoods
from gumfield.fitting.sites import Extent
from gumfield.fitting.trees import Tree, branches, classes_of, moves, placed, standard

#: The search ends after scoring this many tuples, which only a map of many classes needs. The
#: likelihood alone may use half of them, and a search for a stricter rule a quarter more.
_MOST_TUPLES = 14_000
#: So many of a branch's likeliest places are judged in full.
_SHORTLIST = 16
#: Errors in contacts and run lengths up to this are put down to chance. Beyond it, each border
#: costs this much log-likelihood per unit of error.
_CHANCE, _ERROR_COST = 0.03, 6.0
#: If forbidden contacts are over the first share of the best rule's borders, a rule that has them
#: under the second wins, unless its error or its zoning is larger by this much.
_BROKEN, _KEPT, _BREACH, _ZONING = 0.02, 0.003, 0.3, 0.1


def find_rule(
    tables: np.ndarray,
    lags: np.ndarray,
    shares: np.ndarray,
    smoothness: Sequence[float],
    extent: Extent | None = None,
) -> Tree:
    """The best rule found, in its one standard spelling.

    Args:
        tables: Symmetric, weighted counts of pairs, of shape (directions, lags, K, K).
        lags: The distances, ascending, which are the same in each direction.
        shares: The K proportions.
        smoothness: The values of ν among which each field may choose.
        extent: That of a map, whose pairs weigh 1/lag. Its first lag joins neighbours, and so
            shows the contacts and run lengths. Points have none.
    """
    curves = Curves(lags, smoothness)
    scores, total = Likelihoods(tables, curves, shares), tables.sum(axis=(0, 1)) + 1e-9
    # A tuple costs more to score as the tables grow.
    budget = _MOST_TUPLES / max(1, len(shares) / 32)
    starts = [_merged(total), _peeled(total), *(_grown(scores) if len(shares) <= 32 else [])]
    trees = sorted(dict.fromkeys(map(standard, starts)), key=scores.of, reverse=True)

    def searched(judge: Callable[[Tree], float], most_tuples: float) -> list[Tree]:
        better = (standard(_improved(tree, scores, judge, most_tuples)) for tree in trees)
        return sorted(dict.fromkeys(better), key=judge, reverse=True)

    if extent is None:
        return searched(scores.of, budget)[0]
    trees = searched(scores.of, budget / 2)
    errors = Errors(tables * lags[:, None, None], curves, shares, extent)
    if not (cost := _ERROR_COST * errors.n_borders):
        return trees[0]

    # Where no rule is true, the likeliest one spreads its borders so as to exclude none.
    def likeness(tree: Tree) -> float:
        return scores.of(tree) - cost * max(errors.of(tree).total, _CHANCE)

    def strictness(tree: Tree) -> float:
        breach = np.interp(errors.of(tree).never, (0, _KEPT), (0, _BREACH))
        return likeness(tree) - cost * breach

    trees = searched(likeness, budget)
    best = errors.of(trees[0])
    if best.forbidden > _BROKEN:
        for tree in searched(strictness, 1.25 * budget):
            own = errors.of(tree)
            affordable = own.total < best.total + _BREACH and own.zoning < best.zoning + _ZONING
            if own.never < _KEPT and affordable:
                return tree
    return trees[0]


def _improved(
    tree: Tree, scores: Likelihoods, judge: Callable[[Tree], float], budget: float
) -> Tree:
    while True:
        before = tree
        # The large branches first, in case the search must end early.
        for branch in sorted(branches(tree), key=lambda b: -scores.shares[[*classes_of(b)]].sum()):
            if branch not in branches(tree):
                continue
            places = [
                each
                for each in moves(tree, branch)
                if len(scores.gains) < budget and scores.of(each) > -np.inf
            ]
            best = max(sorted(places, key=scores.of)[-_SHORTLIST:], key=judge, default=tree)
            tree = best if judge(best) > judge(tree) + 1e-6 else tree
            if len(scores.gains) >= budget:
                return tree
        if tree == before:
            return tree


def _grown(scores: Likelihoods) -> list[Tree]:
    """Class by class, from the commonest. With few classes, nearly every rule is tried."""
    first, *others = np.argsort(-scores.shares, kind="stable").tolist()
    trees, width = [first], 20_000 // len(scores.shares) ** 4 + 1
    for other in others:
        grown = dict.fromkeys(standard(each) for tree in trees for each in placed(tree, other))
        trees = sorted(grown, key=scores.of, reverse=True)[:width]
    return trees[: min(width, 3)]


def _merged(total: np.ndarray) -> Tree:
    """From the leaves: join the two groups that touch most, for the borders that they have."""
    trees: list[Tree] = list(range(len(total)))
    while len(trees) > 1:
        matrix = laws.membership([classes_of(tree) for tree in trees], len(total))
        between = matrix @ total @ matrix.T * (1 - np.eye(len(trees)))
        borders = between.sum(axis=1)
        best = np.argmax(between / np.sqrt(np.outer(borders, borders)))
        pair = tuple(trees[index] for index in divmod(best, len(trees)))
        trees = [*(tree for tree in trees if tree not in pair), pair]
    return trees[0]


def _peeled(total: np.ndarray) -> Tree:
    """From the root: each class lies over all those whose patches are smaller."""
    first, *others = np.argsort(np.diag(total) / total.sum(axis=1), kind="stable").tolist()
    for other in others:
        first = (first, other)
    return first
