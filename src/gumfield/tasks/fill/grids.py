"""The grid for a table of points: laid round them, or taken from a map."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gumfield._support import checks
from gumfield._support.points import name_rows
from gumfield.errors import MapError
from gumfield.io import georeference
from gumfield.io.formats.cf_metadata import NOMINAL_UNIT
from gumfield.io.georeference import SPACE, Coordinate, Georeference, centres
from gumfield.io.raster import MAX_SITES

#: In cells. A point this near an edge is on it.
_ROUNDING = 1e-6
#: The coordinates of the points by their role, with z pointing up.
Ground = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Grid:
    place: Georeference
    #: The sites outside the area.
    holes: np.ndarray
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)

    @property
    def steps(self) -> np.ndarray:
        """Rows are coordinates and columns are array axes, both in the order of the axes."""
        used = [*map(SPACE.index, self.place.space)]
        return self.place.affine[np.ix_(used, used)]

    def sites(self, ground: Ground, rows: np.ndarray) -> np.ndarray:
        """The indices of the points, which need not be whole."""
        roles, shape = self.place.space, np.array(self.holes.shape)
        corner = np.array([self.place.row(role)[3] for role in roles])
        places = np.column_stack([ground[role] for role in roles])
        along = np.linalg.solve(self.steps, (places - corner).T).T
        outside = ~(abs(along - shape / 2) <= shape / 2 + _ROUNDING).all(axis=1)
        if outside.any():
            middle, reach = corner + self.steps @ shape / 2, abs(self.steps) @ shape / 2
            grid = _spans(roles, middle - reach, middle + reach)
            points = _spans(roles, places.min(axis=0), places.max(axis=0))
            hint = "check --crs and --coordinates" if outside.all() else "remove them or widen it"
            raise MapError(
                f"the grid does not reach the points in {name_rows(rows[outside])}: it spans "
                f"{grid}, and the points {points}; {hint}"
            )
        # A point on an edge goes just inside the later cell, whatever the rounding.
        cells = np.clip(np.floor(along + _ROUNDING), 0, shape - 1)
        return np.clip(along, cells + _ROUNDING, cells + 1 - _ROUNDING) - 0.5

    def north_up(self, sites: np.ndarray) -> tuple["Grid", np.ndarray]:
        """The same cells and points, as (z, y, x) with north in the first row."""
        if self.place.space == ("z",):  # A log keeps its top first.
            return self, sites
        turn = georeference.north_up(self.place, self.holes.shape)
        sites, holes = sites[:, turn.order], turn.apply(self.holes)
        for axis, flip in enumerate(turn.flips):
            if flip.step == -1:
                sites[:, axis] = holes.shape[axis] - 1 - sites[:, axis]
        return replace(self, place=turn.place, holes=holes), sites


def around(ground: Ground, cell_size: Any, bounds: Any, crs: str | None, depth: bool) -> Grid:
    """Cells of this size, which cover the ``bounds`` or else the points."""
    roles = sorted(ground)
    sizes, limits = _cell_sizes(cell_size, roles), _limits(bounds, roles, depth)
    affine, sides = np.full((3, 4), np.nan), {}
    for role, size in zip(roles, sizes, strict=True):
        low, high = limits[role] if limits else _edges(ground[role], size)
        sides[role] = max(math.ceil((high - low) / size - _ROUNDING), 1)
        # North and the top come first.
        start, step = (low, size) if role == "x" else (high, -size)
        affine[SPACE.index(role)] = [*(step * (each == role) for each in SPACE), start]
    order = tuple(roles[::-1])
    place = Georeference(order, order, affine + 0.0, crs)
    shape = _checked_shape([sides[role] for role in order])
    if max(shape) < 3 and bounds is None and "x" in roles:
        spans = _spans(roles, *([pick(ground[role]) for role in roles] for pick in (min, max)))
        raise MapError(f"--cell-size is in the units of the points, and they only span {spans}")
    return Grid(_with_depth(place, shape) if depth else place, np.broadcast_to(False, shape))


def extruded(area: Grid, heights: np.ndarray, cell_size: Any, bounds: Any, depth: bool) -> Grid:
    """A volume under a 2D map."""
    column = around({"z": heights}, cell_size, bounds, None, depth)
    affine = area.place.affine.copy()
    affine[:2, 2], affine[2] = 0, column.place.row("z")
    flat = {name: each for name, each in area.place.coordinates.items() if each.dims}
    place = replace(
        area.place,
        dims=column.place.dims + area.place.dims,
        roles=("z", *area.place.roles),
        affine=affine,
        coordinates={**column.place.coordinates, **flat},
        native={name: each for name, each in area.place.native.items() if name != "nifti"},
    )
    shape = _checked_shape([*column.holes.shape, *area.holes.shape])
    return replace(area, place=place, holes=np.broadcast_to(area.holes, shape))


def _cell_sizes(cell_size: Any, roles: Sequence[str]) -> list[float]:
    sizes = [checks.positive("--cell-size", each) for each in np.ravel(cell_size).tolist()]
    if len(sizes) == 2 and len(roles) == 3:
        return [sizes[0], *sizes]
    if len(sizes) not in (1, len(roles)):
        raise MapError(f"--cell-size needs one size, or one for each of {', '.join(roles)}")
    return sizes * (len(roles) // len(sizes))


def _limits(bounds: Any, roles: Sequence[str], depth: bool) -> dict[str, tuple[float, float]]:
    if bounds is None:
        return {}
    values = np.ravel(checks.finite_array("--bounds", bounds))
    if len(values) != 2 * len(roles) or (np.diff(values.reshape(2, -1), axis=0) <= 0).any():
        order = ",".join(f"{role}{end}" for end in ("min", "max") for role in roles)
        raise MapError(f"--bounds needs {order}, each minimum below its maximum")
    limits = dict(zip(roles, zip(*values.reshape(2, -1).tolist(), strict=True), strict=True))
    return limits | ({"z": (-limits["z"][1], -limits["z"][0])} if depth else {})


def _edges(values: np.ndarray, size: float) -> tuple[float, float]:
    """At multiples of the size, shifted if need be so that no point lies on an edge.

    Programs disagree on which cell such a point is in.
    """
    for shift in (0, *0.5 ** np.arange(1, 12)):
        cells = values / size - shift
        if abs(cells - np.rint(cells)).min() > 10 * _ROUNDING:
            break
    first, last = np.floor(cells.min()) + shift, np.floor(cells.max()) + 1 + shift
    return float(f"{first * size:.15g}"), float(f"{last * size:.15g}")


def _checked_shape(sides: Sequence[int]) -> tuple[int, ...]:
    if math.prod(sides) > MAX_SITES:
        raise MapError(
            f"the grid would have {' x '.join(f'{side:,}' for side in sides)} sites, and the limit "
            f"is {MAX_SITES:,}; choose a larger --cell-size, or look for a stray point"
        )
    return tuple(sides)


def _with_depth(place: Georeference, shape: Sequence[int]) -> Georeference:
    depths = -centres(place.row("z"), ["z"], shape[:1])
    coordinate = Coordinate(("depth",), depths, {"positive": "down", **NOMINAL_UNIT})
    return replace(place, dims=("depth", *place.dims[1:]), coordinates={"depth": coordinate})


def _spans(roles: Sequence[str], lows: Any, highs: Any) -> str:
    spans = sorted(zip(roles, lows, highs, strict=True))
    return ", ".join(f"{role} {low:.9g} to {high:.9g}" for role, low, high in spans)
