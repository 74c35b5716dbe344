"""What is known of the land beside the points: its surface, an area, and rasters of covariates.

Each may have a CRS and cells of its own, and is looked up at any positions.
"""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from scipy.spatial import KDTree

from gumfield._support.points import name_rows
from gumfield._support.silence import silenced
from gumfield.errors import DataWarning, MapError
from gumfield.io import formats
from gumfield.io.georeference import SPACE, Georeference, Shape, centres
from gumfield.io.image import read_image
from gumfield.io.numbers import USUAL_MARKERS
from gumfield.io.point_table import PointTable
from gumfield.io.tables import sources
from gumfield.io.tables.headings import ROLES, measure
from gumfield.io.tables.sources import TableSource
from gumfield.io.tables.table import below_ground
from gumfield.messages import excerpt, keyword
from gumfield.tasks.arguments import File, refuse
from gumfield.tasks.fill.projection import (
    Positions,
    Projection,
    metres_per_unit,
    middle_of,
    parsed_crs,
    reprojected,
)

#: In place of a raster, this asks for a ground that passes through the collars.
COLLARS = "collars"
#: The most bands of all covariates together.
MAX_BANDS = 62
#: Rasters of heights often fail to declare these as no data, and no option could say so.
_NO_DATA = (*(v for v in USUAL_MARKERS if abs(v) > 999), 32767, float(np.finfo(np.float32).min))

# These were set by judgement.

#: A collar further than this from the ground, in metres or feet, is more than a raster's error.
_TOLERATED_HEIGHT = 10
#: The ground between the wells follows so many of the nearest collars.
_N_COLLARS = 8
#: An area's outline is cut into at least so many pieces before it is projected.
_OUTLINE_PIECES = 256


class Raster:
    """Bands of measurements over x and y."""

    def __init__(self, path: File) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"a ground or a covariate must be a file, not {type(path).__name__}")
        image = read_image(Path(path), _NO_DATA, (), None, "maps")
        place = image.place
        if sorted(place.space) != ["x", "y"] or not all(map(place.is_regular, "xy")):
            raise MapError(f"{path}: it has no evenly spaced x and y; give it as a GeoTIFF")
        self.path, self.crs = path, parsed_crs(place.crs)
        self._values, self._place = image.values, place
        self._scales, self._offsets = _packing(Path(path), len(image.values))
        numbers = [f"band {number}" for number in range(1, len(image.values) + 1)]
        bands = [
            name or number
            for name, number in zip(image.band_names or numbers, numbers, strict=True)
        ]
        self.names = [f"{Path(path).name}{f' {band}' * (len(bands) > 1)}" for band in bands]

    @property
    def metres_per_unit(self) -> float:
        """Heights are taken to be in the unit of a projected CRS, and else in metres."""
        return metres_per_unit(self.crs) or 1.0

    def at(self, positions: Positions, crs: pyproj.CRS | None, smooth: bool = False) -> np.ndarray:
        """As (bands, *shape of the positions), with NaN where there is no data.

        A ``smooth`` value is bilinear between the cells with data. Otherwise it is the cell's own.
        """
        place, shape = self._place, self._values.shape[1:]
        x, y = reprojected(positions["x"], positions["y"], crs, self.crs, middle_of(place, shape))
        located = dict(zip("xy", np.broadcast_arrays(x, y), strict=True))
        points = np.nan_to_num([located[axis].ravel() for axis in place.space], posinf=1e30)
        offsets = np.linalg.solve(place.grid_affine[:, :2], points - place.grid_affine[:, 2:])
        sides = np.array(shape)[:, None]
        inside = ((offsets >= 0) & (offsets <= sides)).all(axis=0)

        def of_cells(at: np.ndarray) -> np.ndarray:
            cells = at.clip(0, sides - 0.5).astype(np.intp)
            return np.ma.filled(self._values[:, *cells].astype(np.float64), np.nan)

        values = of_cells(offsets)
        if smooth:
            total, weight = np.zeros((2, *values.shape))
            for corner in np.ndindex(2, 2):
                middles = np.floor(offsets - 0.5) + np.array(corner)[:, None] + 0.5
                share, known = (1 - abs(offsets - middles)).prod(axis=0), of_cells(middles)
                total += share * np.nan_to_num(known)
                weight += share * ~np.isnan(known)
            np.divide(total, weight, out=values, where=inside & ~np.isnan(values))
        values = values * self._scales + self._offsets
        return np.where(inside, values, np.nan).reshape(-1, *located["x"].shape)

    def elsewhere(self, what: str) -> MapError:
        return MapError(
            f"{self.path}: it has no data at any of the {what}; check {keyword('crs')} and "
            f"{keyword('coordinates')}"
        )


def _packing(path: Path, n_bands: int) -> np.ndarray:
    """A GeoTIFF's scales and offsets, as (2, bands, 1). An image is read without them."""
    if formats.of_content(path, True) == formats.TIFF:
        from gumfield.io.formats import gdal

        with (
            silenced(),
            gdal.isolated(path.absolute()) as name,
            gdal.dataset(name, "GTiff") as file,
        ):
            if file.count == n_bands:
                return np.array([file.scales, file.offsets])[..., None]
    return np.array([1, 0])[:, None, None]


class CollarSurface:
    """A ground through the collars, by inverse distances that fall to 0 at the farthest in use."""

    def __init__(self, positions: Positions, heights: np.ndarray) -> None:
        places, first = np.unique([positions["x"], positions["y"]], axis=1, return_index=True)
        self._tree, self._heights = KDTree(places.T), heights[first]

    def at(self, positions: Positions) -> np.ndarray:
        places = np.stack(np.broadcast_arrays(positions["x"], positions["y"]), axis=-1)
        count = min(_N_COLLARS, len(self._heights))
        distances, nearest = self._tree.query(places, [*range(1, count + 2)])
        closeness = 1 / np.maximum(distances, 1e-30)
        weights = (closeness[..., :-1] - closeness[..., -1:]) ** 2 + 1e-300
        return (weights * self._heights[nearest[..., :-1]]).sum(axis=-1) / weights.sum(axis=-1)


@dataclass(frozen=True)
class Area:
    #: A geometry of Shapely's.
    polygons: Any
    crs: pyproj.CRS | None

    def holds(self, positions: Positions, crs: pyproj.CRS | None) -> np.ndarray:
        import shapely

        meridian = self.polygons.envelope.centroid.x
        x, y = reprojected(positions["x"], positions["y"], crs, self.crs, meridian)
        shapely.prepare(self.polygons)
        return np.asarray(shapely.intersects_xy(self.polygons, x, y))

    def outline(self, crs: pyproj.CRS | None) -> Positions:
        import shapely

        hull = self.polygons.convex_hull
        x, y = shapely.get_coordinates(hull.segmentize(hull.length / _OUTLINE_PIECES)).T
        x, y = reprojected(x, y, self.crs, crs, None)
        if not np.isfinite(x + y).all():
            raise MapError(f"the CRS of the points has no place for {keyword('area')}")
        return {"x": x, "y": y}


@dataclass(frozen=True)
class Terrain:
    ground: Raster | None = None
    area: Area | None = None
    rasters: Sequence[Raster] = ()
    #: Whether there is a ground, as a raster or through the collars. Above it nothing is filled.
    has_air: bool = False
    collars: CollarSurface | None = None

    @classmethod
    def read(
        cls,
        ground: File | None = None,
        area: TableSource | None = None,
        covariates: File | Sequence[File] | None = None,
    ) -> "Terrain":
        rasters = [Raster(path) for path in files_in(covariates)]
        if (n_bands := sum(len(raster.names) for raster in rasters)) > MAX_BANDS:
            raise MapError(
                f"{keyword('covariates')} has {n_bands} bands, and the limit is {MAX_BANDS}; keep "
                "those that matter, or their first principal components"
            )
        is_word = isinstance(ground, str) and ground == COLLARS
        surface = None if ground is None or is_word else Raster(ground)
        if surface and len(surface.names) > 1:
            raise MapError(f"{ground}: it has {len(surface.names)} bands, and the ground needs one")
        polygons, crs = (None, None) if area is None else sources.read_polygons(area)
        clip = None if area is None else Area(polygons, parsed_crs(crs))
        return cls(surface, clip, rasters, has_air=ground is not None)

    @property
    def crs(self) -> pyproj.CRS | None:
        """The first that is projected. Points in degrees say so by their headings."""
        parts = [self.ground, *self.rasters, self.area]
        return next((p.crs for p in parts if p and p.crs and p.crs.is_projected), None)

    def check_suits(self, table: PointTable) -> None:
        roles = {ROLES[axis] for axis in table.axes}
        if len(roles) < 3:
            refuse("needs points with x, y and z", ground=self.has_air or None)
        if not {"x", "y"} <= roles:
            refuse("needs points with x and y", area=self.area, covariates=self.rasters or None)

    # The wells and the ground.

    def hung(self, table: PointTable, projection: Projection) -> PointTable:
        """With depths turned into elevations, wherever a collar or the ground tells them."""
        if (ground := self.ground) is None:
            return below_ground(table)

        def heights(points: np.ndarray) -> np.ndarray:
            return ground.at(projection(points, table.axes), projection.target, smooth=True)[0]

        if np.isnan(heights(table.points)).all():
            raise ground.elsewhere("points")
        table = below_ground(_in_unit_of(ground, table), heights)
        _warn_of_misfit(table, heights(table.points))
        return table

    def with_collars(self, table: PointTable, projection: Projection) -> "Terrain":
        """With the surface through them, if that was asked for. Between the wells it is a guess."""
        if self.ground or not self.has_air:
            return self
        if table.collars is None:
            raise MapError(f"{keyword('ground', COLLARS)} needs the elevations of the collars")
        positions = projection(table.points, table.axes)
        return replace(self, collars=CollarSurface(positions, table.collars))

    def heights(self, positions: Positions, crs: pyproj.CRS | None) -> np.ndarray | None:
        """Of the ground, if anything tells them."""
        if self.ground:
            return self.ground.at(positions, crs, smooth=True)[0]
        return self.collars.at(positions) if self.collars else None

    # A grid.

    def area_reach(self, crs: pyproj.CRS | None) -> Positions:
        return self.area.outline(crs) if self.area else {}

    def over(
        self, place: Georeference, holes: np.ndarray, crs: pyproj.CRS | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The cells outside the area, and the height at which the air starts over the others.

        Both broadcast to the grid, whatever its number of layers.
        """
        if not self.area and not self.has_air:
            return np.array(False), None
        if not all(axis in place.space and place.is_regular(axis) for axis in "xy"):
            raise MapError(f"{keyword('area')} needs a map with evenly spaced x and y")
        positions = {axis: cell_centres(place, holes.shape, axis) for axis in "xy"}
        outside = ~self.area.holds(positions, crs) if self.area else np.array(False)
        if (outside | holes).all():
            raise MapError(f"{keyword('area')} holds no cell to fill; check {keyword('crs')}")
        if not self.has_air:
            return outside, None
        unused = outside | holes.all(axis=place.space.index("z"), keepdims=True)
        heights = np.where(unused, np.nan, self.heights(positions, crs))  # type: ignore[arg-type]
        if self.ground and np.isnan(heights).all():
            raise self.ground.elsewhere("cells")
        return outside, heights

    def covariates(
        self,
        table: PointTable,
        projection: Projection,
        axes: Sequence[str],
        to_positions: np.ndarray,
    ) -> "Covariates | None":
        """``to_positions`` leads from the model's frame to positions along its ``axes``."""
        positions = projection(table.points, table.axes)
        for raster in self.rasters:
            if (missing := np.isnan(raster.at(positions, projection.target)).all(axis=0)).all():
                raise raster.elsewhere("points")
            if missing.mean() > 0.5:
                doubt = f"{raster.path} has no data at {missing.mean():.0%} of the points"
                warnings.warn(doubt, DataWarning, stacklevel=2)
        has_depth = self.has_air or "depth" in table.axes
        if not self.rasters and not has_depth:
            return None
        return Covariates(self, projection.target, axes, to_positions, has_depth)


@dataclass(frozen=True, eq=False)
class Covariates:
    """What may move the class shares from place to place. NaN stands for no data.

    They are the bands of the rasters, and then if they are known the ground's height and the depth
    below it.
    """

    terrain: Terrain
    crs: pyproj.CRS | None
    axes: Sequence[str]
    to_positions: np.ndarray
    has_depth: bool

    @property
    def n_bands(self) -> int:
        return sum(len(raster.names) for raster in self.terrain.rasters)

    @property
    def names(self) -> list[str]:
        bands = [name for raster in self.terrain.rasters for name in raster.names]
        return bands + ["height of the ground"] * self.terrain.has_air + ["depth"] * self.has_depth

    def at(self, points: np.ndarray) -> np.ndarray:
        """As (N, covariates), at points in the model's frame."""
        located = points @ self.to_positions[:, :-1].T + self.to_positions[:, -1]
        positions = dict(zip(self.axes, located.T, strict=True))
        if not {"x", "y"} <= positions.keys():
            return -positions["z"][:, None]
        # The cells of a volume share few places on the map.
        places, place = np.unique(positions["x"] + 1j * positions["y"], return_inverse=True)
        on_map, terrain = {"x": places.real, "y": places.imag}, self.terrain
        values = [band[place] for raster in terrain.rasters for band in raster.at(on_map, self.crs)]
        if (heights := terrain.heights(on_map, self.crs)) is not None:
            values += [heights[place], heights[place] - positions["z"]]
        elif self.has_depth:
            values.append(-positions["z"])
        return np.column_stack(values)


def files_in(files: File | Sequence[File] | None) -> Sequence[File]:
    return [files] if isinstance(files, str | os.PathLike) else files or ()


def cell_centres(place: Georeference, shape: Shape, axis: str) -> np.ndarray:
    """One coordinate of every cell. It has the length 1 along the axes that do not change it."""
    steps = dict(zip(SPACE, place.row(axis), strict=False))
    sides = [side if steps[role] else 1 for role, side in zip(place.space, shape, strict=True)]
    return centres(place.row(axis), place.space, sides)


def _warn_of_misfit(table: PointTable, surface: np.ndarray) -> None:
    """Wells that do not start at the ground have another unit or datum, or are upside down."""
    depths = surface - table.points[:, -1]
    if table.collars is not None:
        fault, misfits = "collar lies off", abs(table.collars - surface)
    elif not measure(table.columns[-2]) and np.nanmin(depths) > np.ptp(table.points[:, -1]):
        fault, misfits = "point lies below", depths
    else:
        fault, misfits = "point lies above", -depths
    if (far := misfits > _TOLERATED_HEIGHT).any():
        warnings.warn(
            f"the {fault} {keyword('ground')} by up to {misfits[far].max():.4g} in "
            f"{name_rows(table.rows[far])}; check that both have one unit and one datum, and "
            f"whether z needs {keyword('vertical', 'depth')}",
            DataWarning,
            stacklevel=2,
        )


def _in_unit_of(ground: Raster, table: PointTable) -> PointTable:
    """With z in the unit of the ground, if a heading states another."""
    factor = (table.z_unit or ground.metres_per_unit) / ground.metres_per_unit
    if abs(factor - 1) < 1e-5:  # The two feet differ by less.
        return table
    unit = "metres" if ground.metres_per_unit == 1 else "feet"
    warnings.warn(
        f"{excerpt(table.columns[-2])} is multiplied by {factor:.5g}, since the heights of "
        f"{keyword('ground')} are taken to be in {unit}; so are those of the cells",
        DataWarning,
        stacklevel=2,
    )
    scale, intervals = np.array([1, 1, factor]), table.intervals
    if intervals:
        ends = {"tops": intervals.tops * scale, "bases": intervals.bases * scale}
        intervals = intervals._replace(**ends, collars=intervals.collars * factor)
    collars = None if table.collars is None else table.collars * factor
    points, z_unit = table.points * scale, ground.metres_per_unit
    return replace(table, points=points, intervals=intervals, collars=collars, z_unit=z_unit)
