"""What users may pass to ``condition``, checked and put on the grid."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import arrays, checks, memory
from gumfield._support.points import Labelled, labelled, name_rows
from gumfield.covariance import Microscale
from gumfield.errors import DataWarning
from gumfield.messages import keyword
from gumfield.posterior.conditioning import parts
from gumfield.posterior.conditioning.regions import RegionPrior
from gumfield.shares import requested

#: The most data that a map is conditioned on together. Their matrices grow as the square, and take
#: 2.3 GB at this number. More are taken part by part.
MAX_POINTS = 12_000
#: The most draws behind probabilities. Their standard error is then about 0.0003.
MAX_DRAWS = 2**20
#: The label of a site that is not known.
UNKNOWN = 255
# Rounding may put a point on the grid's outer edge this far beyond it, in cells.
_EDGE = 1e-6
# A point is near a grid within the usual "practical range", where the correlation falls to this.
_NEAR = 0.05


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

    @property
    def points(self) -> np.ndarray:
        """All sites' places, of shape (N, ndim)."""
        return self.origin + np.indices(self.shape).reshape(len(self.shape), -1).T * self.spacing

    def cells_of(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The site whose cell holds each point if the grid went on, and whether it is outside."""
        places, last = (points - self.origin) / self.spacing, np.subtract(self.shape, 1)
        outside = ((places < -0.5 - _EDGE) | (places > last + 0.5 + _EDGE)).any(axis=1)
        sites = np.floor(places.clip(-(2.0**52), 2.0**52) + 0.5).astype(np.int64)
        return np.where(outside[:, None], sites, sites.clip(0, last)), outside

    def sites_of(self, points: np.ndarray, name: str) -> np.ndarray:
        """The same for points that must lie in the grid. An error calls them by ``name``."""
        sites, outside = self.cells_of(points)
        if outside.any():
            raise self.missed(f"{name} has {name_rows(np.flatnonzero(outside))} outside the grid")
        return sites

    def missed(self, fault: str) -> ValueError:
        low = self.origin - self.spacing / 2
        high = low + self.spacing * self.shape
        spans = ", ".join(f"{a:.12g} to {b:.12g}" for a, b in zip(low, high, strict=True))
        return ValueError(
            f"{fault}, whose axes cover {spans}. Give coordinates in the order of the array axes, "
            f"and check {keyword('origin')} and {keyword('spacing')}"
        )


def check_request(
    shape: tuple[int, ...] | None,
    n_classes: int,
    n_samples: int | None = None,
    n_draws: int = 256,
    probabilities: bool = False,
) -> None:
    """Refuse at once what conditioning would refuse later. It has no limit on the data."""
    checked_draws(n_draws)
    if shape is not None:
        # Roughly what a draw needs per site: indices, transforms, and two copies of each field.
        require_memory(shape, 60 + 8 * n_classes, "a grid")
        require_memory((n_samples or 1, *shape), 2, "a batch")
        if probabilities:
            require_memory((n_classes, *shape), 16, "an array of probabilities")


def checked_draws(n_draws: int) -> int:
    return checks.whole_number("n_draws", n_draws, 1, MAX_DRAWS)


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


def checked_nugget(nugget: float, ndim: int) -> float:
    if (share := checks.number("nugget", nugget)) < 0:
        raise ValueError(f"nugget must be 0 or more, not {nugget!r}")
    if not isinstance(nugget, Microscale):
        return share
    if nugget.along is not None:
        checks.whole_number("the nugget's axis", nugget.along, 0, ndim - 1)
    return nugget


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
    n_classes: int,
) -> Labelled:
    """Distinct points with labels of the model's."""
    data = labelled(points, labels, len(grid.shape) if grid else None, rows)
    count, has_names = len(data.points), data.labels.dtype.kind == "U"
    foreign = np.ones(count, bool) if has_names else ~np.isin(data.labels, range(n_classes))
    if foreign.any():
        raise ValueError(
            f"the model's labels are 0 to {n_classes - 1}, so it lacks "
            f"{data.labels[foreign][0].item()!r}: see {name_rows(data.rows[foreign])}. Turn codes "
            "or names into labels with np.searchsorted(fit.classes, labels)"
        )
    return data


def on_grid(data: Labelled, grid: SiteGrid, prior: RegionPrior) -> Labelled:
    """One datum for each occupied cell, in the grid's order: the one nearest to its middle.

    Cells outside the grid count too, unless the ``prior``, in sites, finds them too far to matter.
    """
    sites, outside = grid.cells_of(data.points)
    off_centre = (((data.points - grid.origin) / grid.spacing - sites) ** 2).sum(axis=1)
    order = np.lexsort([off_centre, *sites.T[::-1]])
    is_first = np.append(True, np.diff(sites[order], axis=0).any(axis=1))
    winners = order[is_first]
    lost = np.sort(order[data.labels[order] != data.labels[winners][is_first.cumsum() - 1]])
    if len(lost := lost[~outside[lost]]):
        warnings.warn(
            f"the grid cannot show {name_rows(data.rows[lost])}: a point of another class is "
            "nearer to the middle of the same cell. Smaller cells would keep them apart",
            DataWarning,
            stacklevel=4,
        )
    if outside.any():
        last = np.subtract(grid.shape, 1)
        correlations = parts.Nearness(prior).correlations_with_box(sites[winners], last)
        if correlations.max() < _NEAR:
            raise grid.missed("no point lies in or within the covariance's range of the grid")
        winners = winners[correlations > parts.NEGLIGIBLE]
    return Labelled(sites[winners], data.labels[winners], data.rows[winners])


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
    sites: np.ndarray, labels: np.ndarray, shares: Sequence[np.ndarray], place: str
) -> None:
    """Refuse a datum whose class has no share at its place, given each class's shares there."""
    for label, share in enumerate(shares):
        if len(impossible := sites[(labels == label) & (share == 0)]):
            raise ValueError(
                f"class {label} is known at {place} {tuple(impossible[0].tolist())}, where "
                f"{keyword('proportions')} gives it no share"
            )


def require_memory(shape: tuple[int, ...], bytes_per_site: int, what: str) -> None:
    sites = math.prod(shape)
    remedy = "Use a coarser or smaller grid."
    memory.require(bytes_per_site * sites, sites, f"{what} of shape {shape}", remedy)
