"""A rule and its fields from labelled points, starting from the DGUM that was fitted to them."""

import math

import numpy as np

from gumfield.fitting import laws
from gumfield.fitting.likelihood import Groups, PairLikelihood
from gumfield.fitting.rule_search import find_rule
from gumfield.fitting.trees import Tree
from gumfield.rule import Rule

_N_BINS = 12
# Pairs overlap, so they count as only this many independent ones for each point.
_PAIRS_PER_POINT = 3


def fit_fields(
    whole: PairLikelihood,
    labels: np.ndarray,
    shares: np.ndarray,
    logs: np.ndarray,
    axes: Groups,
    rule: Tree | None,
) -> tuple[Tree, list[np.ndarray]]:
    """The rule, and for each field a vector like ``logs``, which is the DGUM's."""
    weight = min(1, _PAIRS_PER_POINT * len(labels) / len(whole.pairs))
    if rule is None:
        tables, lags = _tables(whole.scaled_distances(logs), labels[whole.pairs], len(shares))
        rule = find_rule(weight * tables[None], lags, shares, [math.exp(logs[-1])])
    fields = []
    for members in Rule(rule).groups:
        matrix = laws.membership(members, len(shares))
        pairs = whole.pairs[matrix.sum(axis=0)[labels[whole.pairs]].all(axis=1)]
        # A field that few points see stays within a factor of two or so of the DGUM's κ.
        law, own = laws.of_cuts(matrix @ shares), matrix.argmax(axis=0)[labels]
        within = PairLikelihood(whole.places, own, pairs, logs, law, pull=1 / weight)
        fields.append(within.best(logs, axes))
    return rule, fields


def _tables(distances: np.ndarray, ends: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Symmetric counts of pairs by their classes, in bins of distance, and the mean distances."""
    edges = np.geomspace(np.quantile(distances, 0.002), np.quantile(distances, 0.9), _N_BINS)
    used, bins = np.unique(np.searchsorted(edges, distances), return_inverse=True)
    tables = np.zeros((len(used), size, size))
    np.add.at(tables, (bins, *ends.T), 0.5)
    return tables + tables.transpose(0, 2, 1), np.bincount(bins, distances) / np.bincount(bins)
