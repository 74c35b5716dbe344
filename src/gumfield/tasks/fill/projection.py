"""From the coordinates in a table to those of the output, and to lengths on the ground."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyproj

from gumfield._support.points import name_rows
from gumfield.errors import DataWarning, MapError
from gumfield.io.georeference import Georeference, Shape, degrees_per_unit, transformed
from gumfield.io.point_table import PointTable
from gumfield.io.tables.headings import ROLES
from gumfield.messages import excerpt, keyword
from gumfield.tasks.arguments import refuse

#: An EPSG code, WKT, or whatever else ``pyproj.CRS.from_user_input`` takes.
AnyCRS = str | int | pyproj.CRS
#: The x, y and z of points, as far as they have them, with z pointing up.
Positions = Mapping[str, np.ndarray]
#: Where a grid lies, and its shape.
Cells = tuple[Georeference, Shape]

#: A degree of longitude may vary in length by this factor over the points. Set by judgement:
#: patches then have the wrong width by about a tenth at either end.
_TOLERATED_DISTORTION = 1.25
_EARTH_RADIUS = 6_371_009  # The mean one, in metres.


@dataclass(frozen=True)
class Projection:
    """From the CRS of a table to that of the output. Either both are known, or neither is."""

    source: pyproj.CRS | None = None
    target: pyproj.CRS | None = None
    #: In a geographic target, longitudes lie within half a turn of this one.
    meridian: float | None = None

    @classmethod
    def of(cls, table: PointTable, crs: AnyCRS | None, template: Cells | None) -> "Projection":
        """``crs`` is that of the points; or that of the output, if they have one of their own."""
        if len({"x", "y"} & {ROLES[axis] for axis in table.axes}) < 2:
            refuse("needs points with both x and y", crs=crs)
            return cls()
        stated, of_grid = parsed_crs(crs), parsed_crs(template[0].crs if template else None)
        source = parsed_crs(table.crs) or stated or of_grid
        if "longitude" in table.axes and not (table.crs or (stated and stated.is_geographic)):
            in_degrees = source and source.is_geographic and degrees_per_unit(source) == 1
            source = source if in_degrees else pyproj.CRS.from_epsg(4326)
        if source and source.is_geographic:
            degrees = abs(table.points[:, :2]) * degrees_per_unit(source)
            if (wrong := (degrees > (360, 90)).any(axis=1)).any():
                raise MapError(
                    f"{' and '.join(map(excerpt, table.columns[:2]))} are taken as longitude and "
                    f"latitude, but are out of range in {name_rows(table.rows[wrong])}; they may "
                    f"be swapped, or need another heading or {keyword('crs')}"
                )
        projection = cls(source, target := of_grid or stated or source)
        if not (target and target.is_geographic):
            return projection
        if template:
            return replace(projection, meridian=middle_of(*template))
        # The turn of the globe in which the points lie closest.
        x, turn = projection(table.points, table.axes, table.rows)["x"], _turn(target)
        x = min((x, x % turn, x - turn * (x > turn / 2)), key=lambda x: np.ptp(x).round(6))
        return replace(projection, meridian=(x.min() + x.max()) / 2)

    def or_else(self, crs: pyproj.CRS | None) -> "Projection":
        """Points without a CRS are taken to be in this one."""
        return self if self.target else Projection(crs, crs)

    @property
    def wkt(self) -> str | None:
        return self.target.to_wkt() if self.target else None

    def __call__(
        self, points: np.ndarray, axes: Sequence[str], rows: np.ndarray | None = None
    ) -> Positions:
        """Points along a table's ``axes``. With their ``rows``, those with no place are refused."""
        positions = {
            ROLES[axis]: -values if axis == "depth" else values
            for axis, values in zip(axes, points.T, strict=True)
        }
        if self.target is None:
            return positions
        x, y = reprojected(positions["x"], positions["y"], self.source, self.target, self.meridian)
        if rows is not None and (lost := ~np.isfinite(x + y)).any():
            raise MapError(f"{self.target.name} has no place for {name_rows(rows[lost])}")
        return positions | {"x": x, "y": y}

    def unit_lengths(self, positions: Positions) -> tuple[dict[str, float], str]:
        """The length of one unit of each coordinate, and what that length is measured in."""
        scales, crs = dict.fromkeys(positions, 1.0), self.target
        if crs is None or not crs.is_geographic:
            return scales, crs.axis_info[0].unit_name if crs else "unit of the coordinates"
        degrees = degrees_per_unit(crs)
        south, north = positions["y"].min() * degrees, positions["y"].max() * degrees
        widths = np.cos(np.radians([south, north, np.clip(0, south, north)]))
        if widths.max() > _TOLERATED_DISTORTION * widths.min():
            warnings.warn(
                f"the points reach from latitude {south:.3g} to {north:.3g}, but a degree of "
                f"longitude is taken to be as long everywhere; a projected {keyword('crs')} or "
                f"{keyword('grid')} is truer",
                DataWarning,
                stacklevel=2,
            )
        # In metres, as a depth beside them would be.
        unit = math.radians(_EARTH_RADIUS) * degrees
        return scales | {"x": unit * math.cos(math.radians(south + north) / 2), "y": unit}, "metre"


def parsed_crs(crs: AnyCRS | None) -> pyproj.CRS | None:
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise MapError(
            f"{keyword('crs')} needs a code such as EPSG:32632, not {excerpt(str(crs))!r}"
        ) from None


def reprojected(
    x: np.ndarray,
    y: np.ndarray,
    source: pyproj.CRS | None,
    target: pyproj.CRS | None,
    meridian: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Unless either CRS is unknown. Longitudes then lie within half a turn of the ``meridian``."""
    if source and target and source != target:
        x, y = np.broadcast_arrays(x, y)
        x, y = transformed(x, y, source, target)
    if source and target and target.is_geographic and meridian is not None:
        turns = np.nan_to_num((x - meridian) / _turn(target), posinf=0, neginf=0).round()
        x = x - _turn(target) * turns
    return x, y


def metres_per_unit(crs: pyproj.CRS | None) -> float | None:
    """Of lengths on the ground. Those in a geographic CRS are measured in metres."""
    if crs is None:
        return None
    return 1.0 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor


def middle_of(place: Georeference, shape: Shape) -> float:
    """The x of a grid's middle."""
    sides = dict(zip(place.space, shape, strict=True))
    return float(place.row("x") @ [sides["x"] / 2, sides["y"] / 2, 0, 1])


def _turn(crs: pyproj.CRS) -> float:
    return 360 / degrees_per_unit(crs)
