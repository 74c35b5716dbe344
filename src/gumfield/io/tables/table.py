"""A table of labelled points in memory, and how its depths become elevations."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path

import numpy as np

from gumfield._support.points import name_rows
from gumfield.errors import DataWarning, MapError
from gumfield.io.tables.headings import measure
from gumfield.io.tables.logs import Intervals
from gumfield.messages import excerpt, keyword

_OF_EACH_POINT = ("points", "labels", "wells", "rows", "collars")


@dataclass(frozen=True, eq=False, repr=False)
class PointTable:
    """Distinct places with a class each. ``read_points`` makes one.

    Attributes:
        points: The coordinates, of shape (N, ndim), in the order x, y, z. Depths below a collar
            have become elevations. Logs by interval give evenly spaced points down each well.
        labels: Whole numbers, or names.
        axes: What each coordinate is: x, y, longitude, latitude, elevation or depth.
        wells: A number for each point, which the points of one well share. ``None`` without wells.
        rows: The line of each point in the file, counted from 1, or its position in a data frame.
        columns: The headings of the coordinates, and then of the classes.
        path: The file that it came from, or ``None``.
        crs: The coordinate reference system as WKT, if the file has one.
        intervals: For logs by interval, their ``tops`` and ``bases`` as (M, ndim) coordinates, and
            their ``labels``, ``wells``, ``rows`` and ``collars``. Otherwise ``None``.
        collars: The elevation of the top of each point's well, or ``None``.
        z_unit: The unit of z in metres, if a heading states it.
        remark: In words, how z was read.

    Example:
        >>> table = gf.maps.read_points("examples/data/survey.csv")
        >>> table.points.shape, table.axes
        ((140, 2), ('x', 'y'))
    """

    points: np.ndarray
    labels: np.ndarray
    axes: tuple[str, ...]
    wells: np.ndarray | None
    rows: np.ndarray
    columns: tuple[str, ...]
    path: Path | None
    _: KW_ONLY
    crs: str | None = None
    intervals: Intervals | None = None
    collars: np.ndarray | None = None
    z_unit: float | None = None
    remark: str = ""

    @property
    def array_points(self) -> np.ndarray:
        """``points`` in the order of an array's axes, z, y, x, which is that of the models."""
        return self.points[:, ::-1]

    def __repr__(self) -> str:
        return f"<PointTable: {self}>"

    def __str__(self) -> str:
        *coordinates, classes = map(excerpt, self.columns)
        n_wells = 0 if self.wells is None else len(np.unique(self.wells))
        wells = f" in {n_wells} well{'s' * (n_wells > 1)}" if n_wells else ""
        data = f"at {len(self.points):,} points"
        if self.intervals:
            data = f"in {len(np.unique(self.intervals.rows)):,} intervals"
        remark = f", with {self.remark}" if self.remark else ""
        return f"{classes} {data} ({', '.join(coordinates)}){wells}{remark}"


def only_points(table: PointTable, chosen: np.ndarray) -> PointTable:
    """With the points at these indices, or under this mask. Its intervals stay."""
    members = {name: getattr(table, name) for name in _OF_EACH_POINT}
    return replace(table, **{name: v[chosen] for name, v in members.items() if v is not None})


def below_ground(
    table: PointTable, ground: Callable[[np.ndarray], np.ndarray] | None = None
) -> PointTable:
    """With depths turned into elevations, if each well's collar or the ``ground`` tells them.

    ``ground`` gives the elevation at the table's points, or NaN. It serves where no collar does.
    """
    if table.axes[-1] != "depth" or (ground is None and table.collars is None):
        return table
    axes = (*table.axes[:-1], "elevation")
    if table.collars is None and not table.intervals and measure(table.columns[-2]) == "sea":
        return replace(table, points=table.points * (1, 1, -1), axes=axes)
    # No well rises from the ground, so negative depths fall downwards.
    downwards = -1 if np.median(table.points[:, -1]) < 0 else 1

    def known(at: np.ndarray, collars: np.ndarray | None) -> np.ndarray:
        collars = np.full(len(at), np.nan) if collars is None else collars
        return collars if ground is None else np.where(np.isnan(collars), ground(at), collars)

    def hung(at: np.ndarray, collars: np.ndarray) -> np.ndarray:
        return np.column_stack([at[:, :-1], collars - downwards * at[:, -1]])

    origin, collars = table.path or "the table", known(table.points, table.collars)
    if np.isnan(collars).all():
        remedy = f"check {keyword('crs')} and {keyword('coordinates')}"
        raise MapError(f"{origin}: {keyword('ground')} has no data at any well; {remedy}")
    # A warning names the rows of the intervals, since a thin one may have no point.
    data, found = table.intervals or table, collars
    if intervals := table.intervals:
        found = known(intervals.tops, intervals.collars)
        tops, bases = hung(intervals.tops, found), hung(intervals.bases, found)
        intervals = intervals._replace(tops=tops, bases=bases, collars=found).only(~np.isnan(found))

    def warn(lacking: np.ndarray, outcome: str) -> None:
        if lacking.any():
            rows = name_rows(np.unique(data.rows[lacking]))
            message = f"{origin}: the well has no collar's elevation in {rows}, {outcome}"
            warnings.warn(message, DataWarning, stacklevel=4)

    if table.collars is not None and data.collars is not None:
        warn(np.isnan(data.collars) & ~np.isnan(found), f"so {keyword('ground')} gives it")
    remedy = f"{keyword('ground')} {'has no data there' if ground else 'could give it'}"
    warn(np.isnan(found), f"which are left out; {remedy}")
    remark = "depths below the ground" if table.collars is None else table.remark
    table = replace(table, points=hung(table.points, collars), axes=axes, collars=collars)
    return replace(only_points(table, ~np.isnan(collars)), intervals=intervals, remark=remark)
