"""The probabilities of the classes at two sites, in forms that are quick enough to optimise.

They are those of a DGUM, and of one Gaussian field that is cut into ordered *members*, as by one
tuple of a plurigaussian's rule. A latent correlation ρ is held as its angle, arccos ρ, in which
short lags are well resolved.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from gumfield import theory

#: The nodes of every table over angles. A cubic spline in the logarithm reads between them.
ANGLES = np.geomspace(1e-4, math.pi / 2, 40)

#: The classes of each member of a field, in the order of the cuts.
Members = Sequence[Sequence[int]]
#: The probability that two sites differ, from their angle.
Disagreement = Callable[[np.ndarray], np.ndarray]


def dgum_disagreement(proportions: np.ndarray) -> Disagreement:
    """The disagreement between the classes of a DGUM."""
    scores = theory.solve_scores(proportions)
    return lambda angles: 1 - theory.similarity(np.cos(angles), scores)


def cut_field_disagreement(proportions: np.ndarray) -> Disagreement:
    """The disagreement between the members of one field, whose proportions need not sum to 1."""
    differing = 1 - np.einsum("akk->a", joint_probabilities(proportions / proportions.sum()))
    per_angle = CubicSpline(np.log(ANGLES), differing / ANGLES)
    return lambda angles: angles * per_angle(np.log(np.maximum(angles, ANGLES[0])))


def membership(members: Members, n_classes: int) -> np.ndarray:
    """A matrix of 0 and 1 that sums over the classes of each member, with a row per member."""
    return (member_indices(members, n_classes) == np.arange(len(members))[:, None]).astype(float)


def member_indices(members: Members, n_classes: int) -> np.ndarray:
    """The member that holds each class. For the other classes, the number of members."""
    indices = [len(members)] * n_classes
    for index, classes in enumerate(members):
        for label in classes:
            indices[label] = index
    return np.array(indices)


def joint_probabilities(proportions: np.ndarray) -> np.ndarray:
    """The probability of each two members at two sites, for each of ``ANGLES``.

    The members' proportions sum to 1. By Plackett's identity, Φ₂(h, k) falls with the angle t at
    the rate exp(−(h − k)²/2sin²t − hk/(1 + cos t))/2π. Integrating that gives all angles at once,
    far quicker than Owen's T function.
    """
    cuts, n_members = special.ndtri(np.cumsum(proportions[:-1])), len(proportions)
    quadratics = np.array([np.subtract.outer(cuts, cuts) ** 2, np.outer(cuts, cuts)])
    factors, weights = _quadrature()
    fall = np.zeros((len(ANGLES), n_members + 1, n_members + 1))
    # Floored, since an exponential that underflows is slow.
    integrals = weights @ np.exp(np.maximum(factors @ quadratics.reshape(2, -1), -200))
    fall[:, 1:-1, 1:-1] = integrals.reshape(-1, n_members - 1, n_members - 1)
    strips = fall[:, 1:] - fall[:, :-1]
    return np.maximum(np.diag(proportions) - strips[:, :, 1:] + strips[:, :, :-1], 0)


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes: the factors of (h − k)² and hk, and the weights up to each angle."""
    edges = np.concatenate([[0], ANGLES[0] / 2.5 ** np.arange(8, 0, -1), ANGLES])
    nodes, weights = np.polynomial.legendre.leggauss(3)
    halves = np.diff(edges)[:, None] / 2
    angles = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    factors = np.column_stack([-0.5 / np.sin(angles) ** 2, -1 / (1 + np.cos(angles))])
    return factors, (angles < ANGLES[:, None]) * (halves * weights).ravel() / (2 * math.pi)
