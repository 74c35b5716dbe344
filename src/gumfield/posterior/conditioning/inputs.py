"""What users may pass to ``condition``, checked and put on the grid."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from gumfield._support import arrays, checks, memory
from gumfield._support import points as point_checks
from gumfield._support.points import Labelled, name_rows
from gumfield.prior import latent_prior
from gumfield.shares import given

#: The most data that are conditioned on together. Memory grows as their square.
MAX_POINTS = 12_000
#: The label of a site that is not known.
UNKNOWN = 255
# Rounding may put a point on the grid's outer edge this far beyond it, in cells.
_EDGE = 1e-6


class Grid(NamedTuple):
    """Site i lies at ``origin + i · spacing``, in the middle of its cell."""

    shape: tuple[int, ...]
    origin: np.ndarray
    spacing: np.ndarray

    def sites_of(self, points: np.ndarray, rows: np.ndarray, name: str) -> np.ndarray:
        """The site whose cell holds each point."""
        places, last = (points - self.origin) / self.spacing, np.subtract(self.shape, 1)
        outside = ((places < -0.5 - _EDGE) | (places > last + 0.5 + _EDGE)).any(axis=1)
        if outside.any():
            low, high = self.origin - self.spacing / 2, self.origin + (last + 0.5) * self.spacing
            spans = ", ".join(f"{a:.12g} to {b:.12g}" for a, b in zip(low, high, strict=True))
            raise ValueError(
                f"{name} has {name_rows(rows[outside])} outside the grid, whose axes cover "
                f"{spans}. Give coordinates in the order of the array axes, and check origin "
                "and spacing"
            )
        return np.clip(np.floor(places + 0.5), 0, last).astype(np.intp)


def grid(shape: Any, origin: Any, spacing: Any) -> Grid:
    sides = checks.shape(shape)
    corner = checks.per_axis("origin", origin, len(sides))
    return Grid(sides, corner, checks.spacing(spacing, len(sides)))


def known_map(known: Any, nodata: Any, n_classes: int) -> np.ndarray:
    """The labels of a map with gaps, as uint8."""
    values, mask, ndim = arrays.sites_of(known, nodata)
    if values.ndim > (ndim or 3):
        raise ValueError(
            f"known must be one map of 1 to 3 axes, but its shape {values.shape} holds a stack "
            "of maps; condition on one at a time"
        )
    valid = np.ones(values.shape, bool) if mask is None else mask
    foreign = valid & ((values < 0) | (values >= n_classes))
    if foreign.any():
        site = np.unravel_index(foreign.argmax(), values.shape)
        raise ValueError(
            f"known has the label {values[site]:g} at site {tuple(map(int, site))}, but the "
            f"model's labels are 0 to {n_classes - 1}. If it marks the gaps, pass it as nodata; "
            "turn a map's own codes into labels with np.searchsorted(fit.classes, codes)"
        )
    return np.where(valid, values, np.uint8(UNKNOWN)).astype(np.uint8)


def known_points(points: Any, labels: Any, rows: Any, grid: Grid | None, model: Any) -> Labelled:
    data = point_checks.labelled(points, labels, len(grid.shape) if grid else None, rows)
    n_classes = model.n_classes
    named = data.labels.dtype.kind == "U"
    foreign = np.ones(len(data.rows), bool) if named else ~np.isin(data.labels, range(n_classes))
    if foreign.any():
        raise ValueError(
            f"the model's labels are 0 to {n_classes - 1}, so it lacks "
            f"{data.labels[foreign][0].item()!r}: see {name_rows(data.rows[foreign])}. Turn codes "
            "or names into labels with np.searchsorted(fit.classes, labels)"
        )
    remedy = "Thin them, as along wells, or give them as a map with gaps, which has no limit"
    count = len(data.rows)
    if count > MAX_POINTS:
        raise ValueError(f"there are {count:,} points; the limit is {MAX_POINTS:,}. {remedy}")
    needed = (4 + 12 * len(latent_prior(model).covariances)) * count**2
    memory.require(needed, count**2, f"conditioning on {count:,} points", f"{remedy}.")
    return data


def require_memory(shape: tuple[int, ...], bytes_per_site: int, what: str) -> None:
    sites = math.prod(shape)
    remedy = "Use a coarser or smaller grid."
    memory.require(bytes_per_site * sites, sites, f"{what} of shape {shape}", remedy)


def on_grid(data: Labelled, grid: Grid) -> np.ndarray:
    """The map in which each datum stands for its cell."""
    sites = grid.sites_of(data.points, data.rows, "points")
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
            stacklevel=4,
        )
    return labels


def wanted_sites(where: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(True if where is None else where)
    if mask.dtype != bool:
        raise TypeError(f"where must hold True or False, not {mask.dtype}")
    try:
        return np.broadcast_to(mask.copy(), shape)
    except ValueError:
        raise ValueError(f"where has the shape {mask.shape}, but the grid has {shape}") from None


def check_shares(labels: np.ndarray, proportions: Any, n_classes: int) -> None:
    """Refuse a datum whose class has no share at its site."""
    shares = () if proportions is None else given.per_site(proportions, n_classes, labels.shape)
    for label, share in enumerate(shares):
        impossible = (labels == label) & (np.asarray(share) == 0)
        if impossible.any():
            site = tuple(map(int, np.unravel_index(impossible.argmax(), labels.shape)))
            raise ValueError(
                f"class {label} is known at site {site}, where proportions gives it no share"
            )
