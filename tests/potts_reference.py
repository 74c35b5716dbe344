"""The Potts law on a small lattice, by enumeration."""

import numpy as np
from scipy import special

from helpers import assert_mean


def neighbor_pairs(shape, periodic, neighbors):
    steps = [(0, 1), (1, 0)] + ([(1, 1), (1, -1)] if neighbors == 8 else [])
    pairs = set()
    for row, column in np.ndindex(shape):
        for down, right in steps:
            other = (row + down, column + right)
            if periodic:
                other = (other[0] % shape[0], other[1] % shape[1])
            if other != (row, column) and other[0] < shape[0] and 0 <= other[1] < shape[1]:
                ends = (row * shape[1] + column, other[0] * shape[1] + other[1])
                pairs.add(tuple(sorted(ends)))
    return np.array(sorted(pairs))


def exact_agreement(model, shape, periodic):
    """For each neighbour pair, the probability that it agrees."""
    pairs, n_sites = neighbor_pairs(shape, periodic, model.neighbors), shape[0] * shape[1]
    states = np.indices([model.n_classes] * n_sites, np.uint8).reshape(n_sites, -1)
    equal = states[pairs[:, 0]] == states[pairs[:, 1]]
    return equal @ special.softmax(model.beta * equal.sum(axis=0))


def assert_potts_law(fields, model, periodic):
    shape, flat = fields.shape[1:], np.asarray(fields).reshape(len(fields), -1)
    pairs = neighbor_pairs(shape, periodic, model.neighbors)
    equal = flat[:, pairs[:, 0]] == flat[:, pairs[:, 1]]
    exact = exact_agreement(model, shape, periodic)
    assert_mean(equal.mean(axis=1), exact.mean())
    assert_mean(equal, exact)
    assert_mean((flat[..., None] == np.arange(model.n_classes)).mean(axis=1), 1 / model.n_classes)
