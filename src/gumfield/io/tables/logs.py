"""Well logs: their collars, which way their intervals run, and points along them."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gumfield._support.points import name_rows
from gumfield.errors import MapError
from gumfield.io.raster import errors_naming
from gumfield.io.tables import columns, headings
from gumfield.io.tables.cells import Column, read_numbers
from gumfield.io.tables.headings import FOOT, INCH, folded
from gumfield.io.tables.sheet import Sheet
from gumfield.messages import excerpt, keyword, listing

# These were set by judgement.

#: A gap or an overlap of less than this part of its log is the rounding of the depths.
_ROUNDING = 1e-4
#: Logs that start within this part of their length from zero look like depths.
NEAR_ZERO = 0.1
#: A log of the mean length gets at least so many points, and two in a bed of the median thickness.
_POINTS_PER_WELL = 30
#: Cross-validation is slow beyond so many points in all, so such a bed then gets only one.
_MANY_POINTS = 3_000
#: No table gets many more points than this, however thin its beds are.
_MOST_POINTS = 200_000


class Intervals(NamedTuple):
    """Stretches of wells with one class each. Those of one well do not overlap.

    Attributes:
        tops: The end of each that is nearer to the collar, as (M, ndim) coordinates.
        bases: The other end.
        labels: The class of each.
        wells: The number of its well.
        rows: Its line in the file. An interval that another cuts in two comes twice.
        collars: The elevation of its well's top, or NaN.
    """

    tops: np.ndarray
    bases: np.ndarray
    labels: np.ndarray
    wells: np.ndarray
    rows: np.ndarray
    collars: np.ndarray

    def only(self, chosen: np.ndarray) -> "Intervals":
        """The intervals at these indices, or under this mask."""
        return Intervals(*(member[chosen] for member in self))


# The collars.


def well_names(sheet: Sheet, column: int, place: Sequence[int]) -> list[str]:
    """A row with neither a name nor a ``place`` belongs to the well above, as in merged cells."""
    names, last = [], ""
    for name, *cells in zip(*map(sheet.column, (column, *place)), strict=True):
        last = name if name or any(cells) else last
        names.append(last)
    return names


def joined(
    sheet: Sheet,
    well: int | None,
    collars: Sheet,
    site: Mapping[str, int],
    decimal: str | None,
) -> tuple[list[str], dict[str, Column]]:
    """The well of each row, and its values in the ``site`` columns of the collars, or NaN."""
    well, collar_well = _shared_column(sheet, well, collars)
    names, listed = well_names(sheet, well, ()), collars.column(collar_well)
    logged = set(names)
    with errors_naming(collars.origin):
        values = read_numbers(collars, site, decimal, may_lack=[*site])
        stacked = np.column_stack([column.values for column in values.values()])
        index_of: dict[str, int] = {}
        for index, name in enumerate(listed):
            first = index_of.setdefault(name, index)
            if name in logged and not np.array_equal(
                stacked[first], stacked[index], equal_nan=True
            ):
                rows = name_rows([collars.rows[i][0] for i in (first, index)])
                raise MapError(f"{rows} give {excerpt(name)} two collars; keep one of them")
    index_of.pop("", None)
    # A spreadsheet turns 007 into 7, and people write BH-1 for BH01. That counts if it is clear.
    spellings = Counter(map(_loosely, index_of))
    loose = {_loosely(name): index for name, index in index_of.items()}
    unmatched = {name: _loosely(name) for name in logged - index_of.keys()}
    spellings.update(_loosely(name) for name in logged & index_of.keys())
    index_of |= {name: loose[key] for name, key in unmatched.items() if spellings[key] == 1}
    found = np.array([index_of.get(name, -1) for name in names])
    if (found < 0).all():
        raise MapError(
            f"none of its wells, {listing(sorted(logged))}, is among those of {collars.origin}, "
            f"{listing(listed)}; name the column that they share with {keyword('well_column')}"
        )
    names = [listed[i] if i >= 0 else name for i, name in zip(found, names, strict=True)]
    return names, {
        role: column._replace(values=np.append(column.values, np.nan)[found])
        for role, column in values.items()
    }


def _shared_column(sheet: Sheet, well: int | None, collars: Sheet) -> tuple[int, int]:
    """The columns of the wells' names in the two tables."""
    if well is None:
        shared = [i for i, name in enumerate(sheet.header) if columns.has_column(collars, name)]
        shared = [i for i in shared if sheet.header[i] and not headings.role(sheet.header[i])]
        well = shared[0] if len(shared) == 1 else None
    if well is None:
        option = keyword("well_column")
        raise MapError(f"name the column of its wells with {option}; {columns.on_offer(sheet)}")
    if columns.has_column(collars, sheet.header[well]):
        return well, columns.find(collars, sheet.header[well], "well_column")
    names = set(map(_loosely, sheet.column(well))) - {""}
    candidates = collars.headed("well", "bore") or range(len(collars.header))
    return well, max(candidates, key=lambda i: len(names & {*map(_loosely, collars.column(i))}))


def _loosely(name: str) -> tuple[str, ...] | str:
    return tuple(re.findall(r"[^\W\d_]+|[1-9]\d*|0(?!\d)", folded(name))) or name


def warn_of_slant(sheet: Sheet) -> None:
    """A hole of a mine is often given by its dip, which would otherwise be ignored in silence."""
    for column in sheet.headed("dip"):
        angles = sheet.column(column)
        slants = [not re.fullmatch(r"([-+−]?(90|0)([.,]0*)?)?", angle) for angle in angles]
        if any(slants):
            sheet.warn(
                f"its {sheet.titles(column)} in {sheet.name_rows(slants)} is not read, and the "
                "wells are taken as vertical; give a slanting well's x, y and z in each row"
            )


def vertical_holes(sheet: Sheet, wells: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A number for each well at each of its places, since two wells may have one name."""
    warn_of_slant(sheet)
    first = np.unique(wells, return_index=True)[1]
    if (moved := (places != places[first[wells]]).any(axis=1)).any():
        sheet.warn(
            f"a well has another x or y in {sheet.name_rows(moved)} than in its first row, and "
            "each interval is taken as vertical; give a slanting well's z in each row too"
        )
    return numbered([*zip(wells, *places.T, strict=True)])


def in_unit_of(sheet: Sheet, depths: Column, collars: Column) -> Column:
    """Depths in the unit of the collars. Beside a stated unit, a bare one is metres or feet."""
    stated, bare = (depths, collars) if depths.unit else (collars, depths)
    if not stated.unit:
        return depths
    usual = FOOT if stated.unit in (FOOT, INCH) else 1.0
    if usual == FOOT and not bare.unit:
        sheet.warn(
            f"{excerpt(bare.heading)} is taken to be in feet, to go with "
            f"{excerpt(stated.heading)}; if it is in metres, add (m) to its heading"
        )
    unit = collars.unit or usual
    return depths._replace(values=depths.values * (depths.unit or usual) / unit, unit=unit)


def per_well(wells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where a value is missing, that of another row of the well, as often only the first has it."""
    known = np.full(wells.max() + 1, np.nan)
    known[wells[~np.isnan(values)]] = values[~np.isnan(values)]
    return np.where(np.isnan(values), known[wells], values)


def numbered(keys: Sequence[Hashable]) -> np.ndarray:
    """Equal keys get equal numbers, from 0 and in the order in which they first occur."""
    number_of: dict[Hashable, int] = {}
    return np.array([number_of.setdefault(key, len(number_of)) for key in keys], np.intp)


def lowest(wells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The least value of each well that has one."""
    least = np.full(wells.max() + 1, np.nan)
    np.fmin.at(least, wells, values)
    return least[~np.isnan(least)]


# The ends of the intervals. Both count downwards from here on, so an elevation is negated.


def downwards(
    start: Column, stop: Column, wells: np.ndarray, collars: np.ndarray, vertical: str | None
) -> tuple[str, np.ndarray, np.ndarray]:
    """Whether the ends are a ``"depth"`` or an ``"elevation"``, and the ends counted downwards."""
    measure = headings.measure(f"{start.heading} {stop.heading}")
    grows = np.sign(stop.values - start.values).sum() > 0
    if measure == "sea":  # Programs differ in its sign.
        sign = 1 if grows else -1
        return "elevation", sign * start.values, sign * stop.values
    measure = vertical or measure or _evident_measure(start, stop, wells, collars, grows)
    if measure is None:
        raise MapError(_which_way(start, stop))
    is_negated = measure == "elevation" or (not grows and np.median(stop.values) < 0)
    sign = -1 if is_negated else 1
    return measure, sign * start.values, sign * stop.values


def _evident_measure(
    start: Column, stop: Column, wells: np.ndarray, collars: np.ndarray, grows: bool
) -> str | None:
    """What the values leave no doubt of: a top lies above its base, and a log starts at the top."""
    least = lowest(wells, np.minimum(start.values, stop.values))
    greatest = -lowest(wells, -np.maximum(start.values, stop.values))
    if grows:
        starts_near_zero = np.median(abs(least)) <= NEAR_ZERO * np.median(greatest - least)
        is_top = headings.names_a_top(start.heading) and np.median(least) >= 0
        return "depth" if starts_near_zero or is_top else None
    if not np.median(abs(least)):  # Depths in swapped columns, or heights above the wells' ends.
        return None
    if np.isnan(collars).all():
        return "elevation" if np.median(abs(greatest)) else "depth"
    below_collar = lowest(wells, collars - start.values)
    return "elevation" if np.median(abs(below_collar)) <= np.median(abs(greatest)) else "depth"


def _which_way(*ends: Column) -> str:
    titles = " and ".join(excerpt(end.heading) for end in ends)
    return (
        f"nothing tells which way is up in {titles}; pass {keyword('vertical', 'depth')} or "
        f"{keyword('vertical', 'elevation')}"
    )


def with_other_end(
    end: Column, is_top: bool, wells: np.ndarray, vertical: str | None
) -> tuple[Column, Column]:
    """For a table of tops alone, or of bases: each interval reaches to that of the next row."""
    measure = vertical or headings.measure(end.heading)
    if measure not in ("depth", "elevation"):
        raise MapError(_which_way(end))
    is_negated = measure == "elevation" or (end.values < 0).sum() > (end.values > 0).sum()
    order = np.lexsort((-end.values if is_negated else end.values, wells))
    order = order[~np.isnan(end.values[order])]
    upper, lower = (rows[np.diff(wells[order]) == 0] for rows in (order[:-1], order[1:]))
    other = np.full(len(wells), 0.0 if measure == "depth" and not is_top else np.nan)
    other[upper if is_top else lower] = end.values[lower if is_top else upper]
    other_end = end._replace(values=other)
    return (end, other_end) if is_top else (other_end, end)


def ordered(sheet: Sheet, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tops and the bases. Ends in another order than in most rows get a warning."""
    usual = 1 if np.sign(stops - starts).sum() >= 0 else -1
    if (swapped := np.sign(stops - starts) == -usual).any():
        sheet.warn(
            f"the ends of the interval are swapped in {sheet.name_rows(swapped)}, and are read "
            "the other way round; check them"
        )
    if (empty := starts == stops).all():
        raise MapError("none of its intervals has a thickness")
    if empty.any():
        sheet.warn(f"the interval has no thickness in {sheet.name_rows(empty)}, and is left out")
    return np.minimum(starts, stops), np.maximum(starts, stops)


def disjoint(
    sheet: Sheet, wells: np.ndarray, tops: np.ndarray, bases: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pieces that do not overlap: the index of each one's row, its top and its base.

    The thinner of two intervals holds, as it is the more detailed, and of equal ones the first. A
    row whose label is negative has no class: it gives no piece, but neither is it a gap.
    """
    firsts = np.unique(np.column_stack([wells, tops, bases, labels]), axis=0, return_index=True)[1]
    firsts = firsts[tops[firsts] < bases[firsts]]
    overlaps, after_gap = np.zeros((2, len(wells)), bool)
    pieces = []
    for rows in np.split(firsts, np.flatnonzero(np.diff(wells[firsts])) + 1):
        edges, at = np.unique([tops[rows], bases[rows]], return_inverse=True)
        matters = np.diff(edges) > _ROUNDING * np.ptp(edges)
        reached = np.maximum.accumulate(bases[rows])
        after_gap[rows[1:]] = tops[rows[1:]] - reached[:-1] > _ROUNDING * np.ptp(edges)
        owner, first, last = np.full(len(edges) - 1, -1), *at.reshape(2, -1)
        for i in np.lexsort((rows, bases[rows] - tops[rows]))[::-1]:
            if labels[rows[i]] >= 0:
                covered = owner[first[i] : last[i]]
                earlier = covered[(covered >= 0) & matters[first[i] : last[i]]]
                overlaps[earlier] = True
                overlaps[rows[i]] |= len(earlier) > 0
                covered[:] = rows[i]
        starts = np.flatnonzero(np.diff(owner, prepend=-2))
        pieces.append((owner[starts], edges[starts], edges[[*starts[1:], -1]]))
    if overlaps.any():
        where = sheet.name_rows(overlaps)
        sheet.warn(f"the intervals in {where} overlap; the thinner holds, or else the first")
    if after_gap.any():
        sheet.warn(f"the log has a gap above {sheet.name_rows(after_gap)}, which the model fills")
    index, tops, bases = map(np.concatenate, zip(*pieces, strict=True))
    if (index < 0).all():
        raise MapError("none of its intervals has both a class and a thickness")
    return index[index >= 0], tops[index >= 0], bases[index >= 0]


class Paths:
    """Wells that slant or bend, through a point in each interval, by the depth along them."""

    def __init__(self, wells: np.ndarray, tops: np.ndarray, bases: np.ndarray, points: np.ndarray):
        order = np.lexsort((tops, wells))
        wells, tops, bases, points = wells[order], tops[order], bases[order], points[order]
        within = np.diff(wells) == 0
        strides = np.diff(points, axis=0)[within]
        lengths = np.linalg.norm(strides, axis=1)

        def misfit(depths: np.ndarray) -> float:
            steps = np.diff(depths)[within]
            return round(abs(lengths * steps.sum() - steps * lengths.sum()).sum(), 6)

        # Programs give the middle of an interval, its top or its base. The spacing tells which.
        depths = min((tops + bases) / 2, tops, bases, key=misfit)
        #: Whether z grows along the wells, and so is a depth itself.
        self.z_grows = bool(strides[:, -1].sum() > 0)
        self._vertical = np.zeros(points.shape[1])
        #: The distance between the points, for each unit of depth.
        self.scale = lengths.sum() / (np.diff(depths)[within].sum() or 1)
        self._vertical[-1] = self.scale if self.z_grows else -self.scale
        self._knots = {}
        for rows in np.split(np.arange(len(wells)), np.flatnonzero(~within) + 1):
            knots, first = np.unique(depths[rows], return_index=True)
            self._knots[wells[rows[0]]] = knots, points[rows[first]]

    def at(self, wells: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Beyond its first and its last point a well goes straight on."""
        points, order = np.empty((len(wells), len(self._vertical))), wells.argsort()
        for rows in np.split(order, np.flatnonzero(np.diff(wells[order])) + 1):
            knots, places = self._knots[wells[rows[0]]]
            slopes = np.diff(places, axis=0) / np.diff(knots)[:, None]
            leg = (np.searchsorted(knots, depths[rows]) - 1).clip(0, max(len(slopes) - 1, 0))
            slope = slopes[leg] if len(slopes) else self._vertical
            points[rows] = places[leg] + slope * (depths[rows] - knots[leg])[:, None]
        return points


# Points along the intervals.


def samples(
    tops: np.ndarray, bases: np.ndarray, wells: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced depths, so that a bed counts by its thickness. As ``crossings`` gives them.

    A class or a well that they miss gets the middle of its thickest interval.
    """
    thickness = bases - tops
    continues = (np.diff(wells) == 0) & (labels[1:] == labels[:-1]) & (tops[1:] == bases[:-1])
    bed = np.median(np.bincount(np.cumsum([0, *~continues]), thickness))
    total, n_wells = thickness.sum(), len(np.unique(wells))
    step = min(bed / 2, total / n_wells / _POINTS_PER_WELL)
    step = max(step, min(bed, total / _MANY_POINTS), total / _MOST_POINTS, 1e-9 * abs(bases).max())
    # Logs are kept in round numbers, so no point at half of a round step lies on a contact.
    steps = 10.0 ** math.floor(math.log10(step)) * np.array([1, 2, 5, 10])
    step = min(steps[steps <= max(bed, step) * 1.001], key=lambda s: abs(math.log(s / step)))
    index, share = crossings(tops / step - 0.5, bases / step - 0.5)
    thickest_first = np.argsort(-thickness, kind="stable")
    for group in (labels, wells):
        distinct, first = np.unique(group[thickest_first], return_index=True)
        added = thickest_first[first[~np.isin(distinct, group[index])]]
        index, share = np.append(index, added), np.append(share, np.full(len(added), 0.5))
    order = np.lexsort((share, index))
    return index[order], share[order]


def crossings(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each whole number from a start up to but without its stop, in either direction.

    Returns the index of the range that holds it, and how far along that it lies, from 0 to 1.
    """
    sign = np.where(stops < starts, -1, 1)
    starts, stops = sign * starts, sign * stops
    first, last = np.ceil(np.round([starts, stops], 9)).astype(np.int64)
    counts = last - first
    index = np.repeat(np.arange(len(counts)), counts)
    whole = np.arange(len(index)) + (first + counts - counts.cumsum())[index]
    return index, (whole - starts[index]) / (stops - starts)[index]


def along(intervals: Intervals, index: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The points at these shares of the way from the top of each interval to its base."""
    tops = intervals.tops[index]
    return tops + share[:, None] * (intervals.bases[index] - tops)
