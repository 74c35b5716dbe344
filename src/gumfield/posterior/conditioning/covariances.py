"""What conditioning needs to know of a covariance, in float64 and in the points' own units."""

import math
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from gumfield.matern import (
    MaternSum,
    PlainSum,
    Term,
    interpolated,
    is_turned,
    metric,
    total_sigma,
)
from gumfield.samplers.gaussian import embedding, plans, weave
from gumfield.samplers.gaussian.components import Stack

# The temporaries of this many entries stay in a core's cache.
_ENTRIES = 2**15
# A torus of more cells is slower than enough waves to keep their weave at this level.
_MOST_PADDED, _WEAVE = 2**23, 0.05
_BANDS = (2**13, 2**18)


def between(covariance: MaternSum, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance matrix between two sets of points."""
    matrix, step = np.zeros((len(first), len(second))), max(1, _ENTRIES // max(1, len(second)))
    for term in covariance.materns:
        scales, radial = metric(term, first.shape[1]).T, interpolated(term.nu)
        rows, columns = first @ scales, second @ scales
        for start in range(0, len(first), step):
            part = slice(start, start + step)
            matrix[part] += term.sigma**2 * radial(cdist(rows[part], columns))
    return matrix


def on_grid(covariance: MaternSum, offsets: list[np.ndarray]) -> np.ndarray:
    """The covariance at each combination of the offsets along the axes.

    It goes through ``between``, and not the samplers' quicker table, since large weights cancel
    only against the very values that they were found with.
    """
    first, *others = offsets
    rows = np.pad(first[:, None], [(0, 0), (0, len(others))])
    columns = np.stack(np.meshgrid([0], *others, indexing="ij"), axis=-1).reshape(-1, len(offsets))
    return between(covariance, rows, -columns).reshape([len(own) for own in offsets])


def free_field(covariance: MaternSum, key: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    field = plans.field([covariance], (0.0,))
    return np.asarray(plans.sample(key, field, request(covariance, shape)))


@lru_cache(maxsize=64)
def request(covariance: MaternSum, shape: tuple[int, ...]) -> plans.Request:
    """How to draw a free field: by Fourier sampling, unless the padding would be vast."""
    padding = embedding.extent(covariance, shape, embedding.PADDING_LEVEL)
    method, n_bands = "fourier", 1
    if np.prod(padding + shape) > max(_MOST_PADDED, 8 * math.prod(shape)):
        spread = max(weave.spreads(covariance, [side > 1 for side in shape]))
        needed = np.clip((spread / _WEAVE) ** 2, *_BANDS)
        method, n_bands = "spectral", 2 ** math.ceil(math.log2(needed))
    return plans.request(shape, method, False, None, n_bands, None, Stack(1, drop_axis=True))


def variance(covariance: MaternSum) -> float:
    return total_sigma(covariance) ** 2


def reach(covariance: MaternSum, ndim: int, level: float) -> np.ndarray:
    """How far a correlation above ``level`` reaches along each axis."""
    return embedding.extent(covariance, (2,) * ndim, level)


def in_sites(covariance: MaternSum, spacing: np.ndarray) -> MaternSum:
    """The same covariance, for a grid with this spacing, with distances counted in its sites."""
    return PlainSum(tuple(_term_in_sites(term, spacing) for term in covariance.materns))


def _term_in_sites(term: Term, spacing: np.ndarray) -> Term:
    scales = metric(term, len(spacing)) * spacing
    if not is_turned(term):
        return term._replace(kappa=tuple(np.diag(scales).tolist()), angle=0.0)
    _, kappas, axes = np.linalg.svd(scales)
    angle: Any = math.atan2(axes[0, 1], axes[0, 0])
    if len(axes) == 3:
        # Where two of the turns coincide, any choice of them serves.
        with warnings.catch_warnings(action="ignore"):
            angle = tuple(Rotation.from_matrix(axes.T * np.linalg.det(axes)).as_euler("zyx"))
    return term._replace(kappa=tuple(kappas.tolist()), angle=angle)
