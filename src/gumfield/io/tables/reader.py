"""From a sheet to a ``PointTable``: a row for each point, or a row for each interval of a log."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gumfield._support import checks, points
from gumfield._support.points import name_rows
from gumfield.errors import MapError
from gumfield.io.numbers import DECIMAL_MARKS
from gumfield.io.raster import errors_naming
from gumfield.io.tables import cells, columns, headings, logs
from gumfield.io.tables.cells import Column, NodataLabels
from gumfield.io.tables.logs import Intervals
from gumfield.io.tables.sheet import Sheet, without_notes
from gumfield.io.tables.sources import TableSource
from gumfield.io.tables.table import PointTable, only_points
from gumfield.messages import excerpt, keyword, listing

VERTICALS = ("elevation", "depth")
#: Two classes at one place in more than this share of the rows are no twins, but a missing z.
_MOST_TWINS = 0.1
#: The path of a well is doubted if it is so many times longer or shorter than its log. That leaves
#: room for feet beside metres. Both were set by judgement.
_MOST_STRETCH = 4


@dataclass(frozen=True)
class TableRequest:
    """The checked ``TableOptions``."""

    coordinates: list[str]
    interval_columns: list[str]
    class_column: str | int | None = None
    well_column: str | int | None = None
    collars: TableSource | None = None
    collar_column: str | int | None = None
    sheet: str | None = None
    vertical: str | None = None
    nodata: NodataLabels | None = None
    max_classes: int | None = None
    decimal: str | None = None

    @classmethod
    def of(
        cls, coordinates: Any = None, interval_columns: Any = None, **others: Any
    ) -> TableRequest:
        request = cls(column_names(coordinates), column_names(interval_columns), **others)
        if request.vertical is not None:
            checks.choice("vertical", request.vertical, VERTICALS)
        if request.decimal is not None:
            checks.choice("decimal", request.decimal, DECIMAL_MARKS)
        if request.max_classes is not None:
            checks.whole_number("max_classes", request.max_classes, 2, checks.MAX_CLASSES)
        return request

    @property
    def named(self) -> list[str]:
        """The headings that are known to have numbers below them."""
        return self.coordinates + self.interval_columns


def column_names(value: Sequence[str | int] | str | int | None) -> list[str]:
    listed = () if value is None else [value] if isinstance(value, str | int) else value
    return [*map(str, listed)]


class TableReader:
    """Reads one sheet. Its rows dwindle as notes, and rows without a class or a place, drop out."""

    def __init__(self, sheet: Sheet, collars: Sheet | None, request: TableRequest) -> None:
        self.sheet, self.collars, self.request = sheet, collars, request
        #: The pairs of columns that may bound intervals.
        self.pairs = columns.interval_ends(sheet, request.interval_columns)
        self.ends = {end for pair in self.pairs for end in pair}
        #: The columns of x, y and z, and perhaps of the collar; in this sheet, and in the collars.
        self.place: dict[str, int] = {}
        self.site: dict[str, int] = {}
        self._find_places()
        heights = sheet.headed("z", "elevation", "depth", "measured depth", "from", "to")
        numeric = [*self.place.values()] or [*self.ends] or heights[:1]
        if not numeric:
            if collars is None:
                columns.check_complete(sheet, ())
            option = keyword("interval_columns", ("FROM", "TO"))
            raise MapError(f"name its depths with {option}; {columns.on_offer(sheet)}")
        self.sheet = without_notes(sheet, numeric)
        has_z = "z" in self.place or self.pairs or (heights and not request.coordinates)
        self.well = None
        if has_z or collars or request.well_column is not None:
            self.well = columns.well(self.sheet, request.well_column, request.class_column)
        #: The values of each row's well that the collars give.
        self.joined: dict[str, Column] = {}
        self.names = self._well_names()

    def read(self) -> PointTable:
        ends = self._interval_ends()
        if ends and not self._is_map(ends):
            return self._read_logs(*ends)
        return self._read_points(has_intervals=bool(ends))

    # Which columns there are.

    def _find_places(self) -> None:
        sheet, collars, named = self.sheet, self.collars, self.request.coordinates
        if collars is None or columns.has_places(sheet, named):
            if named:
                self.place = columns.named_coordinates(sheet, named, self.ends)
            else:
                self.place = columns.horizontal(sheet)
        if collars is None:
            return
        if not self.place and named[1:] and columns.has_column(sheet, named[-1]):
            *named, z = named
            self.place = {"z": columns.find(sheet, z, "coordinates")}
        with errors_naming(collars.origin):
            self._find_site(collars, named)
            self.collars = without_notes(collars, [*self.site.values()][:2])

    def _find_site(self, collars: Sheet, named: Sequence[str]) -> None:
        """The collars give x and y if the logs have none, and the elevation if they have one."""
        if "x" not in self.place and named:
            self.site = columns.named_coordinates(collars, named, ())
        elif "x" not in self.place:
            self.site = columns.horizontal(collars)
            columns.check_complete(collars, self.site if len(self.site) == 2 else ())
        collar, name = self.site.pop("z", None), self.request.collar_column
        if name is not None:
            in_logs = columns.has_column(self.sheet, name) and not columns.has_column(collars, name)
            collar = None if in_logs else columns.find(collars, name, "collar_column")
        elif collar is None:
            collar = columns.collar(collars, None)
        if collar is not None:
            self.site["collar"] = collar
        elif not self.site:
            remedy = f"name them with {keyword('collar_column')}; {columns.on_offer(collars)}"
            raise MapError(f"no elevations were found; {remedy}")

    @property
    def _horizontal(self) -> list[int]:
        return [self.place[role] for role in "xy" if role in self.place]

    def _well_names(self) -> list[str]:
        sheet = self.sheet
        if self.collars:
            decimal = self.request.decimal
            names, self.joined = logs.joined(sheet, self.well, self.collars, self.site, decimal)
            return names
        if self.well is None:
            return [""] * len(sheet.rows)
        return logs.well_names(sheet, self.well, self._horizontal)

    def _well_keys(self) -> list[Hashable]:
        """What tells the wells apart before any number is read: a name, or else x and y."""
        places = zip(self.names, *map(self.sheet.column, self._horizontal), strict=True)
        return [name or tuple(place) for name, *place in places]

    def _varies(self, column: int) -> bool:
        """Whether it changes down the wells."""
        return not columns.is_per_well(self.sheet, column, self._well_keys())

    def _interval_ends(self) -> tuple[int | None, int | None] | None:
        """The columns of the tops and the bases, if the rows are intervals. One may be missing."""
        sheet, request, varies = self.sheet, self.request, self._varies
        named_z = self.place.get("z")
        if not self.pairs:
            heights = sheet.headed("z", "elevation", "depth", "measured depth")
            lone = [end for end in sheet.headed("from", "to") if varies(end)]
            if len(lone) != 1 or named_z is not None:
                return None
            if any(map(varies, heights)):
                option = keyword("interval_columns", ("FROM", "TO"))
                doubt = f"its rows are read as points; if {sheet.titles(*lone)} bounds intervals"
                sheet.warn(f"{doubt}, name both ends with {option}")
                return None
            return (lone[0], None) if lone[0] in sheet.headed("from") else (None, lone[0])
        pairs = [pair for pair in self.pairs if named_z in pair]
        if not pairs and not request.interval_columns:
            if named_z is not None and varies(named_z):
                return None
            is_stated = self.collars or (request.vertical and not sheet.headed("z", "depth"))
            pairs = [pair for pair in self.pairs if is_stated or all(map(varies, pair))]
            if not pairs:  # Such as soil pits, each with the depths of its one sample.
                return None
        if len(pairs := pairs or self.pairs) > 1:
            # Depths keep a well whose collar is missing, but only elevations can do without any.
            has_collars = "collar" in self.joined or self._collar_column() is not None
            wanted = request.vertical or ("depth" if has_collars else "elevation")
            measures = {pair: headings.measure(sheet.titles(*pair)) or "depth" for pair in pairs}
            pairs = [pair for pair in pairs if measures[pair] == wanted] or pairs
        if len(pairs) > 1:
            choices = sheet.titles(*sorted(end for pair in pairs for end in pair))
            option = keyword("interval_columns", ("FROM", "TO"))
            raise MapError(f"its intervals may lie between any of {choices}; choose with {option}")
        return pairs[0]

    def _is_map(self, ends: Sequence[int | None]) -> bool:
        """Whether no well changes its class, as with the soil type in a table of horizons."""
        request = self.request
        if self.collars or "z" in self.place or not self._horizontal:
            return False
        if request.interval_columns or request.vertical or request.collar_column is not None:
            return False
        classes = self.sheet.column(self._class_column([*ends, *self.ends], in_wells=True))
        pairs = {pair for pair in zip(self._well_keys(), classes, strict=True) if pair[1]}
        return len(pairs) == len(dict(pairs)) > 1

    def _collar_column(self) -> int | None:
        """In this sheet."""
        if "collar" in self.joined:
            return None
        if self.request.collar_column is not None:
            return columns.find(self.sheet, self.request.collar_column, "collar_column")
        return columns.collar(self.sheet, self._well_keys())

    def _class_column(self, taken: Sequence[int | None], in_wells: bool) -> int:
        taken = [*self.place.values(), *taken, self.well]
        if self.request.class_column is None:
            taken += self.sheet.geometry.values()
        return columns.classes(self.sheet, self.request.class_column, taken, in_wells)

    # A row for each point.

    def _read_points(self, has_intervals: bool) -> PointTable:
        request, place = self.request, self.place
        is_named = "z" in place or (bool(request.coordinates) and not self.site.keys() - {"collar"})
        z = None if is_named else columns.vertical(self.sheet, self._well_keys())
        if z is not None and (not has_intervals or self._varies(z)):  # Else it is the collar.
            place["z"] = z
        if not request.coordinates:
            columns.check_complete(self.sheet, {*place, *self.site} - {"collar"})
        if self.collars and "z" not in place:
            raise MapError(f"{keyword('collars')} needs logs, and it has no depths")
        if "z" not in place and request.well_column is None:
            self.well, self.names = None, [""] * len(self.names)
        axis = self._point_axis()
        if axis == "depth" and (collar := self._points_collar(is_named)) is not None:
            place["collar"] = collar
        class_column = self._class_column((), "z" in place and self.well is not None)
        has_class, labels = cells.read_labels(self.sheet, class_column, request.nodata)
        self._keep(has_class)
        values = cells.read_numbers(self.sheet, place, request.decimal, ["collar"]) | self.joined
        placed = self._placed(values)
        self._keep(placed)
        labels, values = labels[placed], {name: v.only(placed) for name, v in values.items()}
        wells = self._wells(values)
        if not is_named and request.vertical is None and not self._keeps_z(values, wells):
            del values["z"]
            axis, wells = None, wells if request.well_column is not None else None
        labels = cells.settled_classes(
            self.sheet, class_column, labels, np.ones(len(labels)), request.max_classes
        )
        collars, remark = None, ""
        has_collars = "collar" in values and not np.isnan(values["collar"].values).all()
        if axis == "depth" and not has_collars and not self._are_depths(values["z"]):
            axis = "elevation"
        if axis == "depth" and has_collars:
            values["z"] = logs.in_unit_of(self.sheet, values["z"], values["collar"])
            collars, remark = values["collar"].values, _hung_from(values["collar"])
            collars = collars if wells is None else logs.per_well(wells, collars)
        elif axis == "depth" and (self.collars or not is_named):
            self._doubt_level(class_column)
        elif axis == "elevation" and not request.vertical:
            remark = self._doubt_upwards(values["z"], wells)
        coordinates = [values[role] for role in "xyz" if role in values]
        at, rows = np.column_stack([c.values for c in coordinates]), np.array(self.sheet.lines)
        titles = *(column.heading for column in coordinates), self.sheet.header[class_column]
        unit = values["z"].unit if axis else None
        table = self._table(at, labels, wells, rows, titles, axis)
        table = replace(table, collars=collars, z_unit=unit, remark=remark)
        return self._distinct(table, self._are_twins if axis else None)

    def _point_axis(self) -> str | None:
        """What z is, if there is one."""
        if "z" not in self.place:
            if self.request.vertical is not None:
                last = f"name it as the last of {keyword('coordinates')}"
                raise MapError(f"{keyword('vertical')} needs a z; {last}")
            return None
        heading = self.sheet.header[self.place["z"]]
        is_depth = headings.measure(heading) in ("depth", "sea")
        return self.request.vertical or ("depth" if is_depth else "elevation")

    def _are_depths(self, z: Column) -> bool:
        """Negative ones are not, if the heading only has the word in it."""
        if self.request.vertical or np.median(z.values) >= 0:
            return True
        if headings.meaning(z.heading) not in ("depth", "measured depth"):
            return False
        raise MapError(
            f"its depths are negative; pass {keyword('vertical', 'elevation')} if they fall "
            f"downwards, or {keyword('vertical', 'depth')} if they grow downwards"
        )

    def _points_collar(self, is_named: bool) -> int | None:
        """Coordinates that were named are taken as they are, unless the collar is named too."""
        z = self.place["z"]
        if self.request.collar_column is not None:
            return self._collar_column()
        if headings.measure(self.sheet.header[z]) == "sea":
            self.joined.pop("collar", None)
            return None
        if (collar := self._collar_column()) is None or collar == z:
            return None
        if not is_named:
            return collar
        if len({*self.sheet.column(collar)} - {""}) > 1:
            option = keyword("collar_column", self.sheet.header[collar])
            self.sheet.warn(f"its depths count from one level; for each well's own, pass {option}")
        return None

    def _keeps_z(self, values: dict[str, Column], wells: np.ndarray | None) -> bool:
        """Whether to keep what looks like z. It may be a constant, or the height of the ground."""
        if not {"x", "y", "z"} <= values.keys():
            return True
        if not np.ptp(values["z"].values):
            return False
        x, y, z = (excerpt(values[role].heading) for role in "xyz")
        if wells is not None and wells.max() < len(wells) / 2:
            return True
        if self.place["z"] == self.sheet.geometry.get("z"):  # As a GPS records it.
            return False
        if headings.meaning(z) != "z" and "collar" not in values:
            raise MapError(
                f"its points form no wells, so {z} may only describe the ground; pass "
                f"{keyword('coordinates', (x, y))} for a map, or "
                f"{keyword('coordinates', (x, y, z))} for a volume"
            )
        return True

    def _doubt_upwards(self, z: Column, wells: np.ndarray | None) -> str:
        """Unless the heading says that z is an elevation. Returns the table's remark."""
        if headings.measure(z.heading) == "elevation":
            return ""
        title, meaning = excerpt(z.heading), headings.meaning(z.heading)
        remedy = f"pass {keyword('vertical', 'depth')} or {keyword('vertical', 'elevation')}"
        if meaning not in ("z", "elevation", "collar"):
            self.sheet.warn(f"{title} is taken as an elevation, which grows upwards; {remedy}")
        elif meaning == "z" and wells is not None and wells.max() > 1 and z.values.min() >= 0:
            start = np.median(logs.lowest(wells, z.values))
            if start <= logs.NEAR_ZERO * np.ptp(z.values):
                doubt = "but the wells start near 0, as depths do"
                self.sheet.warn(f"{title} is taken as an elevation, {doubt}; {remedy}")
        return f"{title} growing upwards"

    def _are_twins(self, first: np.ndarray, clashes: np.ndarray) -> bool:
        names = np.array(self.names)
        return bool((names[first] != names)[clashes].all())

    # A row for each interval.

    def _read_logs(self, top: int | None, base: int | None) -> PointTable:
        request, place = self.request, self.place
        roles = {*place, *self.site}
        if "x" not in roles or not (request.coordinates or "y" in roles):
            raise MapError(
                f"its logs have no x and y; pass their table as {keyword('collars')}, or name them "
                f"with {keyword('coordinates', ('X', 'Y'))}; {columns.on_offer(self.sheet)}"
            )
        self._find_heights(top, base)
        ends = {name: end for name, end in (("start", top), ("stop", base)) if end is not None}
        class_column = self._class_column([*ends.values(), *self.ends], in_wells=True)
        has_class, classes = cells.read_labels(
            self.sheet, class_column, request.nodata, in_logs=True
        )
        # Rows without a class stay for now, with a negative number, as they are no gaps in the log.
        names, numbers = np.unique(classes, return_inverse=True)
        labels = np.full(len(has_class), -1)
        labels[has_class] = numbers
        values, wells, labels = self._complete_rows(place | ends, labels)

        collars = values["collar"].values if "collar" in values else np.full(len(wells), np.nan)
        axis, *downwards = logs.downwards(
            values["start"], values["stop"], wells, collars, request.vertical
        )
        tops, bases = logs.ordered(self.sheet, *downwards)
        at = np.column_stack([values[role].values for role in "xy" if role in values])
        title = "/".join(dict.fromkeys(values[end].heading for end in ("start", "stop")))
        unit = values["start"].unit or values["stop"].unit
        remark, paths = f"their ends as {axis}s", None
        if axis == "depth" and "z" in values:
            paths = logs.Paths(wells, tops, bases, np.column_stack([at, values["z"].values]))
            self._doubt_paths(paths, values["z"], unit)
            axis, unit = "depth" if paths.z_grows else "elevation", values["z"].unit
            remark = f"depths along the wells, and {excerpt(values['z'].heading)} as their {axis}"
            collars = np.full(len(wells), np.nan)
        elif axis == "depth" and not np.isnan(collars).all():
            depths = Column(values["start"].heading, np.stack([tops, bases]), unit)
            _, (tops, bases), unit = logs.in_unit_of(self.sheet, depths, values["collar"])
            remark = _hung_from(values["collar"])
        elif axis == "depth":
            self._doubt_level(class_column)
        holes = wells if paths else logs.vertical_holes(self.sheet, wells, at)
        index, tops, bases = logs.disjoint(self.sheet, holes, tops, bases, labels)
        classes = cells.settled_classes(
            self.sheet, class_column, names[labels[index]], bases - tops, request.max_classes
        )

        def located(depths: np.ndarray) -> np.ndarray:
            if paths:
                return paths.at(wells[index], depths)
            return np.column_stack([at[index], depths if axis == "depth" else -depths])

        rows = np.array(self.sheet.lines)[index]
        intervals = Intervals(
            located(tops), located(bases), classes, wells[index], rows, collars[index]
        )
        index, share = logs.samples(tops, bases, holes[index], classes)
        samples, sampled = logs.along(intervals, index, share), intervals.only(index)
        samples[:, -1] = samples[:, -1].round(9)  # So that those of twin wells coincide.
        horizontal = [values[role].heading for role in "xy" if role in values]
        titles = *horizontal, title, self.sheet.header[class_column]
        table = self._table(samples, sampled.labels, sampled.wells, sampled.rows, titles, axis)
        table = replace(table, intervals=intervals, z_unit=unit, remark=remark)
        if not np.isnan(sampled.collars).all():
            table = replace(table, collars=sampled.collars)
        return self._distinct(table, lambda *_: True)

    def _find_heights(self, top: int | None, base: int | None) -> None:
        """A height beside the intervals is that of the collar, or else follows the well's path."""
        sheet, place = self.sheet, self.place
        named = place.pop("z", None)
        if named is not None and named not in {top, base, *self.ends}:
            place["z" if self._varies(named) else "collar"] = named
        elif not self.request.coordinates and self.request.collar_column is None and "x" in place:
            heights = sheet.headed("z", "elevation") + sheet.headed("collar")
            if varying := [*filter(self._varies, heights)]:
                place["z"] = varying[0]
        is_open = self.request.collar_column is not None or not {"collar", "z"} & place.keys()
        if is_open and (collar := self._collar_column()) is not None:
            place["collar"] = collar

    def _doubt_paths(self, paths: logs.Paths, z: Column, depth_unit: float | None) -> None:
        stretch = paths.scale * (z.unit or 1) / (depth_unit or z.unit or 1)
        if not 1 / _MOST_STRETCH < stretch < _MOST_STRETCH:
            self.sheet.warn(
                f"{excerpt(z.heading)} is taken to follow the wells, which makes them "
                f"{stretch:.2g} times as long as their logs; if it is the elevation of their tops, "
                f"pass {keyword('collar_column', z.heading)}"
            )

    def _complete_rows(
        self, numeric: dict[str, int], labels: np.ndarray
    ) -> tuple[dict[str, Column], np.ndarray, np.ndarray]:
        """The numbers, wells and labels of the intervals that have a place and two ends."""
        values = cells.read_numbers(self.sheet, numeric, self.request.decimal, [*numeric])
        values |= self.joined
        wells = logs.numbered(self._well_keys())
        for name in {"x", "y", "collar"} & values.keys():
            values[name] = values[name]._replace(values=logs.per_well(wells, values[name].values))
        if lone := {"start", "stop"} - values.keys():
            is_top = "stop" in lone
            end, vertical = values["start" if is_top else "stop"], self.request.vertical
            values["start"], values["stop"] = logs.with_other_end(end, is_top, wells, vertical)
        placed = self._placed(values, labels >= 0)
        ends = [values[name].values for name in ("start", "stop", "z") if name in values]
        is_open = np.isnan(ends).any(axis=0)
        if not (complete := placed & ~is_open).any():
            raise MapError("none of its intervals has a place and two ends")
        if (named := is_open & placed & (labels >= 0)).any():
            where = self.sheet.name_rows(named)
            self.sheet.warn(f"the interval lacks an end in {where}, and is left out")
        self._keep(complete)
        values = {name: column.only(complete) for name, column in values.items()}
        return values, logs.numbered(wells[complete].tolist()), labels[complete]

    # What points and intervals share.

    def _doubt_level(self, class_column: int) -> None:
        """Without collars all depths count from one level, which flattens the land."""
        taken = [*self.place.values(), *self.ends, self.well, class_column]
        columns.warn_of_unread_collars(self.sheet, self._well_keys(), taken)
        if self.collars:
            columns.warn_of_unread_collars(self.collars, None, self.site.values())

    def _keep(self, chosen: np.ndarray) -> None:
        self.sheet, self.names = self.sheet.only(chosen), np.array(self.names)[chosen].tolist()
        self.joined = {name: column.only(chosen) for name, column in self.joined.items()}

    def _placed(self, values: dict[str, Column], matters: np.ndarray | bool = True) -> np.ndarray:
        """The rows that have an x and a y. Only logs can lack them."""
        horizontal = [values[role].values for role in "xy" if role in values]
        lost = np.isnan(sum(horizontal, np.zeros(len(self.names))))
        if lost.all():
            raise MapError("none of its wells has a collar with an x and a y")
        if (lost & matters).any():
            wells = sorted({*np.array(self.names)[lost & matters].tolist()} - {""})
            where = self.sheet.name_rows(lost & matters) + f" ({listing(wells)})" * bool(wells)
            self.sheet.warn(f"the well has no collar with an x and a y in {where}, and is left out")
        return ~lost

    def _wells(self, values: dict[str, Column]) -> np.ndarray | None:
        """A number for each point's well: by its name where it has one, and else by x and y."""
        ground = [values[role].values.tolist() for role in "xy" if role in values]
        if not any(self.names) and not (ground and "z" in values):
            return None
        if self.well is not None and not all(self.names):
            where = self.sheet.name_rows([not name for name in self.names])
            self.sheet.warn(f"no well is named in {where}, so x and y tell their wells")
        places = zip(self.names, *ground, strict=True)
        wells = logs.numbered([name or tuple(place) for name, *place in places])
        return wells if wells.max() + 1 < len(wells) else None

    def _table(
        self,
        at: np.ndarray,
        labels: np.ndarray,
        wells: np.ndarray | None,
        rows: np.ndarray,
        titles: tuple[str, ...],
        vertical: str | None,
    ) -> PointTable:
        """The features' CRS counts if their points are the ones in use."""
        sheets = (self.sheet, self.place), (self.collars, self.site)
        crs = next((s.crs for s, used in sheets if s and columns.are_features(s, used)), None)
        if crs:
            import pyproj

            in_degrees = pyproj.CRS(crs).is_geographic
        else:
            in_degrees = [*map(headings.meaning, titles[:-1][:2])] == ["longitude", "latitude"]
        horizontal = ("longitude", "latitude") if in_degrees else ("x", "y")
        axes = horizontal[: at.shape[1] - bool(vertical)] + ((vertical,) if vertical else ())
        return PointTable(at, labels, axes, wells, rows, titles, None, crs=crs)

    def _distinct(
        self, table: PointTable, are_twins: Callable[[np.ndarray, np.ndarray], bool] | None
    ) -> PointTable:
        """With only the first point at each place.

        Two classes at one place get a warning if they are few, or in twin wells. Otherwise they are
        an error, and often the sign of a z that was not found.
        """
        at, labels, rows = table.points, table.labels, table.rows
        first = points.first_at_same_place(at)
        clashes = labels != labels[first]
        if clashes.any():
            pairs = name_rows(np.column_stack([rows[first], rows])[clashes])
            if clashes.mean() > _MOST_TWINS and not (are_twins and are_twins(first, clashes)):
                remedy = "keep one of each pair, or move them apart"
                if len(self.sheet.header) > at.shape[1] + 1:
                    remedy += (
                        ". If they lie at different depths, name that column last in "
                        f"{keyword('coordinates')}, or two with {keyword('interval_columns')}"
                    )
                one, other = (repr(excerpt(str(of[clashes][0]))) for of in (labels[first], labels))
                raise MapError(
                    f"{pairs} give two labels, {one} and {other}, at one place; {remedy}"
                )
            self.sheet.warn(
                f"{pairs} give two classes at one place, as twin wells may; the first holds there"
            )
        return only_points(table, np.unique(first))


def _hung_from(collars: Column) -> str:
    return f"depths below the collars in {excerpt(collars.heading)!r}"
