"""What users may pass to ``condition``, checked and put on the grid."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import arrays, checks, memory
from gumfield._support.points import Labelled, labelled, name_rows
from gumfield.errors import DataWarning
from gumfield.messages import keyword
from gumfield.prior import HasLatentPrior, latent_prior
from gumfield.shares import requested

#: The most data that are conditioned on together. Their matrices grow as the square, and take
#: 2.3 GB at this number.
MAX_POINTS = 12_000
#: The label of a site that is not known.
UNKNOWN = 255
# Rounding may put a point on the grid's outer edge this far beyond it, in cells.
_EDGE = 1e-6


class SiteGrid(NamedTuple):
    """Site i lies at ``origin + i · spacing``, in the middle of its cell."""

    shape: tuple[int, ...]
    origin: np.ndarray
    spacing: np.ndarray

    @classmethod
    def checked(
        cls,
        shape: Sequence[int] | int,
        origin: Sequence[float] | float,
        spacing: Sequence[float] | float,
    ) -> "SiteGrid":
        sides = checks.shape(shape)
        corner = checks.per_axis("origin", origin, len(sides))
        return cls(sides, corner, checks.spacing(spacing, len(sides)))

    def sites_of(self, points: np.ndarray, name: str, rows: np.ndarray | None = None) -> np.ndarray:
        """The site whose cell holds each point. An error calls them by ``name`` and ``rows``."""
        places, last = (points - self.origin) / self.spacing, np.subtract(self.shape, 1)
        outside = ((places < -0.5 - _EDGE) | (places > last + 0.5 + _EDGE)).any(axis=1)
        if outside.any():
            culprits = name_rows(np.flatnonzero(outside) if rows is None else rows[outside])
            low, high = self.origin - self.spacing / 2, self.origin + (last + 0.5) * self.spacing
            spans = ", ".join(f"{a:.12g} to {b:.12g}" for a, b in zip(low, high, strict=True))
            raise ValueError(
                f"{name} has {culprits} outside the grid, whose axes cover {spans}. Give "
                f"coordinates in the order of the array axes, and check {keyword('origin')} and "
                f"{keyword('spacing')}"
            )
        return np.clip(np.floor(places + 0.5), 0, last).astype(np.intp)


def check_combination(
    known: object, points: object, labels: object, shape: object, nodata: object
) -> None:
    """Refuse arguments for a map beside those for points."""
    if (known is None) == (points is None) or (points is None) != (labels is None):
        raise ValueError(
            f"give either a map with gaps, or both {keyword('points')} and {keyword('labels')}"
        )
    if known is not None and shape is not None:
        raise ValueError(
            f"a map with gaps has its own shape; give {keyword('shape')} only with "
            f"{keyword('points')}"
        )
    if points is not None and nodata is not None:
        raise ValueError(f"{keyword('nodata')} marks the gaps of a map; leave such points out")


def checked_nugget(nugget: float) -> float:
    if (share := checks.number("nugget", nugget)) < 0:
        raise ValueError(f"nugget must be 0 or more, not {nugget!r}")
    return share


def known_map(
    known: ArrayLike, nodata: float | Sequence[float] | None, n_classes: int
) -> np.ndarray:
    """The labels of a map as uint8, with ``UNKNOWN`` in its gaps."""
    values, mask, ndim = arrays.sites_of(known, nodata)
    if values.ndim > (ndim or 3):
        raise ValueError(
            f"known must be one map of 1 to 3 axes, but its shape {values.shape} holds a stack "
            "of maps; condition on one at a time"
        )
    valid = np.ones(values.shape, bool) if mask is None else mask
    foreign = valid & ((values < 0) | (values >= n_classes))
    if foreign.any():
        site = requested.first_site(foreign)
        raise ValueError(
            f"known has the label {values[site]:g} at site {site}, but the model's labels are 0 "
            f"to {n_classes - 1}. If it marks the gaps, pass it as {keyword('nodata')}; turn a "
            "map's own codes into labels with np.searchsorted(fit.classes, codes)"
        )
    return np.where(valid, values, np.uint8(UNKNOWN)).astype(np.uint8)


def known_points(
    points: ArrayLike,
    labels: ArrayLike,
    rows: ArrayLike | None,
    grid: SiteGrid | None,
    model: HasLatentPrior,
) -> Labelled:
    """Distinct points with labels of the model's, and few enough to condition on together."""
    data = labelled(points, labels, len(grid.shape) if grid else None, rows)
    count, has_names = len(data.points), data.labels.dtype.kind == "U"
    foreign = np.ones(count, bool) if has_names else ~np.isin(data.labels, range(model.n_classes))
    if foreign.any():
        raise ValueError(
            f"the model's labels are 0 to {model.n_classes - 1}, so it lacks "
            f"{data.labels[foreign][0].item()!r}: see {name_rows(data.rows[foreign])}. Turn codes "
            "or names into labels with np.searchsorted(fit.classes, labels)"
        )
    remedy = "Thin them, as along wells, or give them as a map with gaps, which has no limit"
    if count > MAX_POINTS:
        raise ValueError(f"there are {count:,} points; the limit is {MAX_POINTS:,}. {remedy}")
    # Each covariance has a float64 factor and a float32 matrix, and one of those is being copied.
    needed = (12 * len(latent_prior(model).covariances) + 4) * count**2
    memory.require(needed, count**2, f"conditioning on {count:,} points", f"{remedy}.")
    return data


def on_grid(data: Labelled, grid: SiteGrid, n_classes: int) -> np.ndarray:
    """The map in which each datum stands for its cell. The one nearest to the middle wins."""
    # Roughly what a draw will need per site: indices, transforms, and two copies of each field.
    require_memory(grid.shape, 60 + 8 * n_classes, "a grid")
    sites = grid.sites_of(data.points, "points", data.rows)
    off_centre = (((data.points - grid.origin) / grid.spacing - sites) ** 2).sum(axis=1)
    order = off_centre.argsort(kind="stable")
    cells, first = np.unique(np.ravel_multi_index(sites[order].T, grid.shape), return_index=True)
    labels = np.full(grid.shape, UNKNOWN, np.uint8)
    labels.flat[cells] = data.labels[order[first]]
    lost = labels[*sites.T] != data.labels
    if lost.any():
        warnings.warn(
            f"the grid cannot show {name_rows(data.rows[lost])}: a point of another class is "
            "nearer to the middle of the same cell. Smaller cells would keep them apart",
            DataWarning,
            stacklevel=4,
        )
    return labels


def wanted_sites(where: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """The checked mask of the sites to fill."""
    mask = np.asarray(True if where is None else where)
    if mask.dtype != bool:
        raise TypeError(f"where must hold True or False, not {mask.dtype}")
    try:
        return np.broadcast_to(mask.copy(), shape)
    except ValueError:
        raise ValueError(f"where has the shape {mask.shape}, but the grid has {shape}") from None


def check_shares(
    labels: np.ndarray, proportions: requested.ShareField | None, n_classes: int
) -> None:
    """Refuse a datum whose class has no share at its site."""
    if proportions is None:
        return
    for label, share in enumerate(requested.per_site(proportions, n_classes, labels.shape)):
        impossible = (labels == label) & (share == 0)
        if impossible.any():
            raise ValueError(
                f"class {label} is known at site {requested.first_site(impossible)}, where "
                f"{keyword('proportions')} gives it no share"
            )


def require_memory(shape: tuple[int, ...], bytes_per_site: int, what: str) -> None:
    sites = math.prod(shape)
    remedy = "Use a coarser or smaller grid."
    memory.require(bytes_per_site * sites, sites, f"{what} of shape {shape}", remedy)
