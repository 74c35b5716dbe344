"""How well a rule explains the observed pairs of classes.

The fields are independent, so the log-likelihood of a pair is a sum over the rule's tuples, each
of which sees only the pairs that lie within it. A tuple is scored with the best of many
correlation curves in each direction.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from gumfield.fitting import laws
from gumfield.fitting.trees import Tree, classes_of
from gumfield.matern import correlation

# A contact that the rule forbids counts as this likely, beside independent sites at that angle.
_STRAY = 1e-3 * np.minimum(laws.ANGLES, 1)[:, None]
# What one more field must gain, as a share of the borders within it, and in any case.
_FIELD_COST, _LEAST_FIELD_COST = 0.002, 2.0
_MOST_MEMBERS = 12


class Curves:
    """Matérn correlations of many scales, for each smoothness."""

    def __init__(self, lags: np.ndarray, smoothness: Sequence[float]) -> None:
        self.lags, span = lags, math.log(lags[-1] / lags[0])
        # Rough fields need far longer scales to reach the same few borders.
        self._kappas = {
            nu: np.exp(np.arange(3, -7 / min(nu, 1) - span, -0.1 / min(nu, 1))) / lags[0]
            for nu in smoothness
        }
        angles = np.clip(np.arccos(self.correlation(lags)), laws.ANGLES[0], laws.ANGLES[-1])
        spline = CubicSpline(np.log(laws.ANGLES), np.eye(len(laws.ANGLES)))
        #: Of shape (lags, angles, curves): the weights that read a table over ``laws.ANGLES``.
        self.readings = np.ascontiguousarray(spline(np.log(angles)).transpose(1, 2, 0))

    def correlation(self, distances: np.ndarray) -> np.ndarray:
        """With a first axis over the curves."""
        scaled = {nu: np.multiply.outer(kappas, distances) for nu, kappas in self._kappas.items()}
        return np.concatenate([correlation(each, nu) for nu, each in scaled.items()])


class Likelihoods:
    """The arguments are those of ``find_rule``."""

    def __init__(self, tables: np.ndarray, curves: Curves, shares: np.ndarray) -> None:
        self.tables, self.shares = tables, shares
        #: For each tuple so far, the log-likelihood of its pairs over that of independent sites.
        self.gains: dict[laws.Members, float] = {}
        self._of_trees: dict[Tree, float] = {}
        self._readings = curves.readings.reshape(-1, curves.readings.shape[-1])
        self._unlike = tables.sum(axis=(0, 1)) * (1 - np.eye(len(shares)))

    def of(self, tree: Tree) -> float:
        if not isinstance(tree, tuple):
            return 0.0
        if len(tree) > _MOST_MEMBERS:
            return -math.inf
        if tree not in self._of_trees:
            members = members_of(tree)
            if members not in self.gains:
                self.gains[members] = self._gain(members)
            self._of_trees[tree] = self.gains[members] + sum(map(self.of, tree))
        return self._of_trees[tree]

    def _gain(self, members: laws.Members) -> float:
        matrix = laws.membership(members, len(self.shares))
        counts, own = matrix @ self.tables @ matrix.T, matrix @ self.shares
        own /= own.sum()
        odds = (laws.joint_law(own) / np.outer(own, own)).reshape(len(laws.ANGLES), -1)
        by_angle = counts.reshape(-1, len(own) ** 2) @ np.log(odds * (1 - _STRAY) + _STRAY).T
        by_curve = [each @ self._readings for each in by_angle.reshape(len(counts), -1)]
        inside = matrix.sum(axis=0)
        borders = inside @ self._unlike @ inside
        return sum(each.max() for each in by_curve) - _FIELD_COST * borders - _LEAST_FIELD_COST


def members_of(node: Tree) -> laws.Members:
    """The classes of each member. A tuple and its reverse have one law, and so one spelling."""
    members = tuple(map(classes_of, node))
    return min(members, members[::-1])
