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

    def hung(at: np.ndarray, collars: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        collars = np.full(len(at), np.nan) if collars is None else collars
        if ground is not None:
            collars = np.where(np.isnan(collars), ground(at), collars)
        return np.column_stack([at[:, :-1], collars - downwards * at[:, -1]]), collars

    origin, intervals = table.path or "the table", table.intervals
    places, collars = hung(table.points, table.collars)
    rows, stated, found = table.rows, table.collars, collars
    if intervals:
        tops, found = hung(intervals.tops, intervals.collars)
        rows, stated = intervals.rows, None if stated is None else intervals.collars
        intervals = intervals._replace(tops=tops, bases=hung(intervals.bases, found)[0])
        intervals = intervals._replace(collars=found).only(~np.isnan(found))
    if (lost := np.isnan(collars)).all():
        remedy = f"check {keyword('crs')} and {keyword('coordinates')}"
        raise MapError(f"{origin}: {keyword('ground')} has no data at any well; {remedy}")
    doubts = []
    if stated is not None and (taken := np.isnan(stated) & ~np.isnan(found)).any():
        where = name_rows(np.unique(rows[taken]))
        doubts.append(f"{where}, so {keyword('ground')} gives it")
    if np.isnan(found).any():
        remedy = f"{keyword('ground')} {'has no data there' if ground else 'could give it'}"
        doubts.append(
            f"{name_rows(np.unique(rows[np.isnan(found)]))}, which are left out; {remedy}"
        )
    for doubt in doubts:
        message = f"{origin}: the well has no collar's elevation in {doubt}"
        warnings.warn(message, DataWarning, stacklevel=3)
    return replace(
        table,
        points=places[~lost],
        labels=table.labels[~lost],
        axes=axes,
        wells=None if table.wells is None else table.wells[~lost],
        rows=table.rows[~lost],
        intervals=intervals,
        collars=collars[~lost],
        remark="depths below the ground" if table.collars is None else table.remark,
    )
