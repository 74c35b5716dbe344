"""How far from a map one look-alike of a rule will be, in contacts and in run lengths.

That is the error of the average look-alike, and the scatter about it. A field that is long beside
the map has another mean in each look-alike, which moves the shares and so the borders.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gumfield._support import pairs
from gumfield.fitting import laws, stretch
from gumfield.fitting.rule_scores import Curves, members_of
from gumfield.fitting.sites import Extent
from gumfield.fitting.trees import Tree, branches

# Beside the share of wrong borders: the cost of the error in log run length, and the further cost
# of the borders that the map never has.
_RUNS, _NEVER = 0.5, 2.0


class Error(NamedTuple):
    total: float
    #: The share of the borders between classes that hardly touch in the map, and between those
    #: that chance cannot have kept apart.
    never: float
    forbidden: float
    #: The largest mean correlation of a field over the map. Near 1, it cuts the map into zones.
    zoning: float


class _Field(NamedTuple):
    """Tables over a tuple's members. One more row and column stand for all other classes."""

    #: In each direction: how much more often two members are neighbours than by chance.
    odds: np.ndarray
    #: The change in the logarithm of their borders, for a typical mean of the field over a map.
    swing: np.ndarray
    #: Of that mean, which is also the mean correlation.
    variance: float


class Errors:
    """``tables`` holds plain counts. The other arguments are those of ``find_rule``."""

    def __init__(
        self, tables: np.ndarray, curves: Curves, shares: np.ndarray, extent: Extent
    ) -> None:
        self.tables, self.curves, self.shares, self.extent = tables, curves, shares, extent
        self._fields: dict[laws.Members, _Field] = {}
        self._of_trees: dict[Tree, Error] = {}
        nearest = tables[:, 0]
        self._starts, self._contacts = nearest.sum(axis=2), pairs.contact_shares(nearest)
        self._leaving = self._starts - np.einsum("dkk->dk", nearest)
        self.n_borders = self._leaving.sum()
        self._n_patches = pairs.patch_counts(nearest, shares * nearest.sum(axis=(1, 2)).max()).sum()
        # A stray contact or two do not make a pair of classes neighbours.
        self._apart = self._contacts < pairs.contact_shares(np.outer(shares, shares)) / 50
        # A longer lag stands for four of the offsets that the covariances will be fitted to.
        self._weights = np.where(curves.lags == 1, 1, 4) * stretch.weights_of(curves.lags) ** 2
        steps = np.outer(np.sqrt(extent.variances), special.ndtri(0.5 + stretch.QUANTILES / 2))
        #: Each curve's mean over the map's offsets along each axis.
        self._means = curves.correlation(steps) @ stretch.QUANTILE_WEIGHTS

    def of(self, tree: Tree) -> Error:
        if tree not in self._of_trees:
            self._of_trees[tree] = self._error(tree)
        return self._of_trees[tree]

    def _error(self, tree: Tree) -> Error:
        expected, swings, zoning = self._starts[..., None] * self.shares, [], 0.0
        for node in (each for each in (tree, *branches(tree)) if isinstance(each, tuple)):
            members = members_of(node)
            if members not in self._fields:
                self._fields[members] = self._field(members)
            field, places = self._fields[members], laws.places(members, len(self.shares))
            expected = expected * field.odds.take(places, 1).take(places, 2)
            swings.append(field.swing.take(places, 0).take(places, 1))
            zoning = max(zoning, field.variance)
        leaving = np.maximum(self._starts - np.einsum("dkk->dk", expected), 0)
        floor = 1 + 0.002 * self._starts
        runs = np.abs(np.log((leaving + floor) / (self._leaving + floor)))
        common = self.shares >= min(0.01, self.shares.max())
        contacts = pairs.contact_shares(np.maximum(expected, 1e-300))
        moves = np.array(swings)
        moves -= np.einsum("fjk,jk->f", moves, contacts / 2)[:, None, None]
        variances = contacts**2 * np.einsum("fjk,fjk->jk", moves, moves)
        # Near the mean absolute value of a normal error.
        gaps = np.sqrt((contacts - self._contacts) ** 2 + 2 / math.pi * variances)
        never = np.maximum(contacts - self._contacts, 0)[self._apart].sum() / 2
        forbidden = pairs.forbidden_contacts(self._contacts, contacts, self._n_patches).sum() / 2
        total = gaps.sum() / 4 + _NEVER * never + _RUNS * runs[:, common].mean()
        return Error(total, never, forbidden, zoning)

    def _field(self, members: laws.Members) -> _Field:
        matrix = laws.membership(members, len(self.shares))
        counts, own = matrix @ self.tables @ matrix.T, matrix @ self.shares
        own /= own.sum()
        joint = laws.joint_law(own)
        chosen = self._nearest_curves(counts, 1 - np.einsum("akk->a", joint))
        odds = np.ones((len(counts), len(own) + 1, len(own) + 1))
        near = np.einsum("ad,ajk->djk", self.curves.readings[0][:, chosen], joint)
        odds[:, :-1, :-1] = near / np.outer(own, own)
        # A member's log share moves with the field's mean at the rate of its own mean value.
        density = np.exp(-(special.ndtri(np.cumsum(own[:-1])) ** 2) / 2) / math.sqrt(2 * math.pi)
        rates = np.append(-np.diff([0, *density, 0]) / own, 0)
        swing = np.add.outer(rates, rates)
        swing[:-1, :-1] /= 2
        variance = np.diag(self._means[chosen]).prod() / self.extent.n_maps
        return _Field(odds, swing * math.sqrt(variance), variance)

    def _nearest_curves(self, counts: np.ndarray, differing: np.ndarray) -> np.ndarray:
        """For each axis, the curve that the misfit of ``stretch.fit_form`` would choose."""
        totals, axes = counts.sum(axis=(2, 3)), np.arange(len(counts))
        observed = np.log(totals - np.einsum("dlkk->dl", counts) + stretch.FEW)
        expected = totals[..., None] * np.maximum(differing @ self.curves.readings, 0)
        gaps = np.log(expected + stretch.FEW) - observed[..., None]
        misfit = np.einsum("dlc,l->cd", gaps**2, self._weights)
        chosen, weight = misfit.argmin(axis=0), len(axes) * self._weights.sum()
        for axis in axes:
            across = np.diag(self._means[chosen])[axes != axis].prod() / self.extent.n_maps
            whole = weight * (across * self._means[:, axis]) ** 2
            chosen[axis] = np.argmin(misfit[:, axis] + whole)
        return chosen
