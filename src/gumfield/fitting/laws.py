"""The law of a pair of sites: in a DGUM, and in one Gaussian field cut into ordered members.

A latent correlation ρ is held as its angle, arccos ρ, in which short lags are well resolved.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from gumfield import theory

ANGLES = np.geomspace(1e-4, math.pi / 2, 40)

#: The classes of each member of a field, in the order of the cuts.
Members = Sequence[Sequence[int]]
#: The probability that two sites differ, from their angle.
Law = Callable[[np.ndarray], np.ndarray]


def of_dgum(shares: np.ndarray) -> Law:
    scores = theory.solve_scores(shares)
    return lambda angles: 1 - theory.similarity(np.cos(angles), scores)


def of_cuts(shares: np.ndarray) -> Law:
    """For the members of one field, whose shares need not sum to 1."""
    differing = 1 - np.einsum("akk->a", joint_law(shares / shares.sum()))
    per_angle = CubicSpline(np.log(ANGLES), differing / ANGLES)
    return lambda angles: angles * per_angle(np.log(np.maximum(angles, ANGLES[0])))


def membership(members: Members, n_classes: int) -> np.ndarray:
    """A matrix of 0 and 1, with a row per member."""
    return (places(members, n_classes) == np.arange(len(members))[:, None]).astype(float)


def places(members: Members, n_classes: int) -> np.ndarray:
    """The member that holds each class. For the other classes, the number of members."""
    found = [len(members)] * n_classes
    for place, classes in enumerate(members):
        for each in classes:
            found[each] = place
    return np.array(found)


def joint_law(shares: np.ndarray) -> np.ndarray:
    """The probability of each two members at two sites, for each of ``ANGLES``. Shares sum to 1.

    Φ₂(h, k) falls with the angle t at the rate exp(−(h − k)²/2sin²t − hk/(1 + cos t))/2π. Summing
    that gives all angles at once, far quicker than Owen's T function.
    """
    cuts, size = special.ndtri(np.cumsum(shares[:-1])), len(shares)
    forms = np.array([np.subtract.outer(cuts, cuts) ** 2, np.outer(cuts, cuts)])
    rates, weights = _quadrature()
    fall = np.zeros((len(ANGLES), size + 1, size + 1))
    # Floored, since an exponential that underflows is slow.
    inner = weights @ np.exp(np.maximum(rates @ forms.reshape(2, -1), -200))
    fall[:, 1:-1, 1:-1] = inner.reshape(-1, size - 1, size - 1)
    rows = fall[:, 1:] - fall[:, :-1]
    return np.maximum(np.diag(shares) - rows[:, :, 1:] + rows[:, :, :-1], 0)


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes: the factors of (h − k)² and hk, and the weights up to each angle."""
    edges = np.concatenate([[0], ANGLES[0] / 2.5 ** np.arange(8, 0, -1), ANGLES])
    nodes, weights = np.polynomial.legendre.leggauss(3)
    halves = np.diff(edges)[:, None] / 2
    angles = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    rates = np.column_stack([-0.5 / np.sin(angles) ** 2, -1 / (1 + np.cos(angles))])
    return rates, (angles < ANGLES[:, None]) * (halves * weights).ravel() / (2 * math.pi)
