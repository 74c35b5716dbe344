"""Directions on a grid: the offsets that a fit looks along, and the axes of a turned covariance."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from gumfield.covariance import Covariance, Matern
from gumfield.matern import rotation


def directions(ndim: int) -> np.ndarray:
    """The axes, then the diagonals between each two. They fix a stretch and its angles."""
    axes = np.eye(ndim, dtype=int)
    diagonals = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    return np.array([*axes, *diagonals])


def lags_within(grid: Sequence[int]) -> np.ndarray:
    """Whole distances, evenly spaced in their logarithm, up to half of the map."""
    longest = max(3, max(grid) // 2)
    return np.unique(np.rint(1.6 ** np.arange(math.log(longest, 1.6) + 0.01)).astype(int))


def offsets_along(vectors: np.ndarray, grid: Sequence[int]) -> np.ndarray:
    """The whole offsets nearest to multiples of these vectors, that fit the map. One of ±."""
    offsets = np.rint(lags_within(grid)[:, None, None] * vectors).astype(int).reshape(-1, len(grid))
    leading = offsets[np.arange(len(offsets)), (offsets != 0).argmax(axis=1)]
    offsets = np.unique(offsets * np.sign(leading)[:, None], axis=0)
    limits = np.minimum(np.maximum(np.array(grid) // 2, 3), np.array(grid) - 1)
    return offsets[(np.abs(offsets) <= limits).all(axis=1) & offsets.any(axis=1)]


def principal_axes(axes: np.ndarray) -> tuple[list[int], Any]:
    """For orthonormal columns: the order that lies nearest to the array's axes, and its angle."""
    orders = map(list, itertools.permutations(range(len(axes))))
    order = max(orders, key=lambda each: np.abs(np.diag(axes[:, each])).sum())
    turned = axes[:, order] * np.sign(np.diag(axes[:, order]))
    if len(axes) < 3:
        return order, math.atan2(turned[-1, 0], turned[0, 0]) if len(axes) == 2 else 0.0
    with warnings.catch_warnings(action="ignore"):  # At a gimbal lock any solution will do.
        return order, tuple(Rotation.from_matrix(turned).as_euler("zyx").tolist())


def transformed(covariance: Covariance, matrix: np.ndarray) -> Covariance:
    """The covariance whose value at an offset h is this one's at ``matrix @ h``."""
    terms: list[Any] = []
    for term in covariance.terms:
        rates = np.array(term.kappa) if isinstance(term, Matern) else 1 / np.array(term.length)
        if rates.size not in (1, len(matrix)):
            raise ValueError(f"the model has {rates.size} axes, but the grid has {len(matrix)}")
        turn = rotation(term.angle) if np.any(term.angle) else np.eye(len(matrix))
        _, rates, rows = np.linalg.svd(rates.reshape(-1, 1) * turn.T @ matrix)
        order, angle = principal_axes(rows.T)
        rates = rates[order]
        if np.allclose(rates, rates[0], rtol=1e-9, atol=0):
            rates, angle = rates[0], 0.0
        scale = {"kappa": rates} if isinstance(term, Matern) else {"length": 1 / rates}
        terms.append(replace(term, angle=angle, **{k: v.tolist() for k, v in scale.items()}))
    return sum(terms[1:], terms[0])
