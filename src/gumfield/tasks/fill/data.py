"""The observations that a fill honours: a map with gaps, or labelled points.

``GappyMap`` and ``ScatteredPoints`` have the same members, so the other steps take either.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
from scipy import ndimage

from gumfield._support import arrays, cf
from gumfield._support.colours import CLASS_COLOURS
from gumfield._support.silence import silenced
from gumfield.dgum import DGUM
from gumfield.errors import DataWarning, MapError
from gumfield.io import formats, legend
from gumfield.io.class_map import ClassMap, spec_like
from gumfield.io.formats import gslib
from gumfield.io.georeference import aligned
from gumfield.io.model_file import SavedModel, in_frame, model_on, with_legend
from gumfield.io.point_table import PointTable, TableOptions, read_table
from gumfield.io.raster import MapSpec, errors_naming, free_code
from gumfield.io.read import MapSource, Window, as_class_map, read_map, read_values
from gumfield.io.tables import sources
from gumfield.io.tables.sources import TableSource
from gumfield.messages import keyword, listing
from gumfield.plurigaussian import Plurigaussian
from gumfield.posterior.conditioning.conditioned import Conditioned
from gumfield.tasks.arguments import File, PerAxis, refuse, stated
from gumfield.tasks.fill.grid import Grid, LoggedCells, check_template, place_points, read_grid
from gumfield.tasks.fill.projection import AnyCRS, Projection, metres_per_unit, parsed_crs
from gumfield.tasks.fill.terrain import Covariates, Terrain

Model = DGUM | Plurigaussian
Codes = float | str | Sequence[float | str]

#: No-data that reaches the border may be the sea, once it takes this share of the map. Set by
#: judgement: a cloud at the edge is usually smaller.
_SUSPECT_SURROUNDINGS = 0.1
_IN_MEMORY = "applies to a file, and the source is already in memory"

#: A map with gaps or a table of points, in a file or in memory.
Source = MapSource | TableSource | PointTable


class ReadingOptions(TableOptions, total=False):
    """The keywords of ``read_points``, and those of ``read_map``."""

    variable: str | None
    window: Window | None
    layers: str | None


def read_observations(
    source: Source,
    grid: MapSource | None,
    area: TableSource | None,
    *,
    reading: Mapping[str, Any],
    gap_options: Mapping[str, Any],
    point_options: Mapping[str, Any],
) -> "Observations":
    """The data in ``source``, whose content tells their kind.

    The options are those of ``fill`` that were stated: how to read the files, which of a map's
    sites to fill, and what only points can use.
    """
    if unknown := reading.keys() - ReadingOptions.__optional_keys__:
        raise TypeError(f"fill() got an unexpected keyword argument {min(unknown)!r}")
    of_table = {name: v for name, v in reading.items() if name in TableOptions.__optional_keys__}
    of_raster = {name: value for name, value in reading.items() if name not in of_table}
    if holds_points(source, {**reading, **point_options}):
        refuse("applies only to a map with gaps", **gap_options)
        if grid is None:
            refuse(f"applies only to a map, or to {keyword('grid')}", **of_raster)
        template = None if grid is None else read_grid(grid, **of_raster)
        return read_scattered(source, template=template, area=area, **point_options, **of_table)
    nodata = of_table.pop("nodata", None)
    refuse("applies only to a table of points", **point_options, **of_table)
    if not isinstance(source, str | os.PathLike):
        refuse(_IN_MEMORY, nodata=nodata, **of_raster)
    template = None if grid is None else read_grid(grid, window=of_raster.get("window"))
    terrain = Terrain.read(area=area)
    return _read_gappy_map(source, nodata, of_raster, template, terrain, **gap_options)  # type: ignore[arg-type]


def path_of(source: object) -> Path | None:
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "path", None)
    return Path(path) if isinstance(path, str | os.PathLike) else None


def holds_points(source: Source, reading: Mapping[str, Any]) -> bool:
    """Whether it is a table and no map. GSLIB has both, and a grid may list its sites too."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, PointTable) or sources.is_frame(source)
    if sources.is_table(path := Path(source)):
        return True
    with errors_naming(path):
        try:
            file_format = formats.of_content(path)
        except formats.UnknownFormat:
            return True
    if file_format != formats.GSLIB:
        return False
    expects_points = {"cell_size", "class_column"} & stated(**reading).keys()
    return not gslib.is_grid(path, may_list_sites=not expects_points)


@dataclass(frozen=True, eq=False)
class GappyMap:
    #: Masked in the gaps, and outside the area.
    known: ClassMap
    #: The sites to fill.
    gaps: np.ndarray

    #: What the model's lengths are measured in.
    unit = "site"

    @property
    def description(self) -> str:
        sides, n_holes = " x ".join(map(str, self.gaps.shape)), np.count_nonzero(self.holes)
        outside = f", and {n_holes:,} that stay without data" if n_holes else ""
        return f"A map of {sides} sites, with {np.count_nonzero(self.gaps):,} to fill{outside}"

    @cached_property
    def codes(self) -> np.ndarray:
        """The class of each datum."""
        return self.known.codes.compressed()

    @property
    def names(self) -> Mapping[int, str]:
        return self.known.names

    @property
    def axes(self) -> tuple[str, ...]:
        """Which of x, y and z each of the model's axes is."""
        return self.known.place.space

    @cached_property
    def holes(self) -> np.ndarray:
        """The sites of the grid that get no class."""
        return np.ma.getmaskarray(self.known.codes) & ~self.gaps

    def spec(self, classes: list[int]) -> MapSpec:
        """What the file of one filled map holds."""
        spec = spec_like(self.known, classes, self.gaps.shape, self.known.place)
        if spec.nodata in classes:  # The model has a class that the map lacks.
            return replace(spec, nodata=free_code(classes, spec.names))
        return spec

    def with_legend_of(self, saved: SavedModel) -> "GappyMap":
        return replace(self, known=with_legend(self.known, saved))

    def model_in_frame(self, saved: SavedModel) -> Model:
        """A saved model along the data's axes, and in their unit of length."""
        return model_on(saved, self.known.place)

    def condition(self, model: Model, classes: np.ndarray, nugget: float) -> Conditioned:
        """``classes`` holds the code of each of the model's labels, in order."""
        codes = self.known.codes
        labels = np.searchsorted(classes, codes.data).astype(np.uint8)
        known = np.ma.masked_array(labels, np.ma.getmaskarray(codes))
        return model.condition(known, where=self.gaps, nugget=nugget)


def _read_gappy_map(
    source: MapSource,
    nodata: Codes | None,
    raster_options: Mapping[str, Any],
    template: Grid | None,
    terrain: Terrain,
    gap: Codes | None = None,
    enclosed: bool = False,
) -> GappyMap:
    """The gaps are the sites with a ``gap`` code, or else all without data.

    They lie where the ``template`` has data, and within the area of the ``terrain``.
    """
    gap_codes = numeric_codes("gap", gap)
    if isinstance(source, str | os.PathLike):
        path, nodata_codes = Path(source), numeric_codes("nodata", nodata)
        known = read_map(path, [*nodata_codes, *gap_codes], **raster_options)
        if gap_codes:  # From the values as they are stored, since the file may call them no data.
            with silenced():  # The first reading has warned.
                values = read_values(path, **raster_options)[0].data
            marked = _sites_with(values, gap_codes)
    else:
        known = as_class_map(source)
        if gap_codes:
            marked = _sites_with(np.ma.filled(known.codes.astype(float), known.nodata), gap_codes)
            known = replace(known, codes=np.ma.masked_array(known.codes, marked, copy=True))
    known = _single_map(known)

    missing = np.ma.getmaskarray(known.codes)
    gaps = marked.reshape(missing.shape) if gap_codes else missing
    if terrain.area:
        gaps = gaps & ~terrain.over(known.place, ~gaps, parsed_crs(known.crs))[0]
    if template is not None:
        try:
            gaps = gaps & ~aligned(template.holes, template.place, known.grid_shape, known.place)
        except MapError as error:
            rule = f"for a map with gaps, {keyword('grid')} must have the same cells as the map"
            raise MapError(f"{rule}, but {error}") from error
    if enclosed and gaps.any():
        gaps = gaps & ndimage.binary_fill_holes(~missing)
        if not gaps.any():
            raise MapError(
                f"{known.path or 'the map'}: every gap reaches its border, so "
                f"{keyword('enclosed', True)} leaves none to fill; to tell the gaps from the "
                f"surroundings, pass {keyword('grid')} or {keyword('area')} instead"
            )
    elif not gap_codes and template is None and not terrain.area:
        _warn_of_surroundings(missing)
    if not gaps.any():
        hint = (
            "" if gap_codes or missing.any() else f"; if a code marks them, pass {keyword('gap')}"
        )
        raise MapError(f"{known.path or 'the map'}: it has no gaps to fill{hint}")
    return GappyMap(known, gaps)


def numeric_codes(name: str, codes: Codes | None) -> list[float]:
    """The command passes them as text, since for a table they may be names."""
    listed = np.ravel(np.array([] if codes is None else codes, object)).tolist()
    try:
        return arrays.nodata_markers([float(c) if isinstance(c, str) else c for c in listed])
    except ValueError:
        raise MapError(f"for a map, {keyword(name)} needs a code, not {codes!r}") from None


def _sites_with(values: np.ndarray, codes: list[float]) -> np.ndarray:
    marked = np.zeros(values.shape, bool)
    for code in codes:
        sites = np.isnan(values) if np.isnan(code) else cf.equals_any(values, [code])
        if not sites.any():
            warnings.warn(
                f"{keyword('gap', code)} marks no site of the map", DataWarning, stacklevel=2
            )
        marked |= sites
    return marked


def _single_map(class_map: ClassMap) -> ClassMap:
    if not class_map.batch:
        return class_map
    if len(class_map.codes) > 1:
        first = ((0, 1), *[(None, None)] * len(class_map.grid_shape))
        raise MapError(
            f"{class_map.path or 'the source'}: it holds {len(class_map.codes)} maps, and one is "
            f"filled at a time; choose the first with {keyword('window', first)}"
        )
    place = class_map.place.along(range(1, class_map.codes.ndim))
    return replace(class_map, codes=class_map.codes[0], batch=False, place=place)


def _warn_of_surroundings(missing: np.ndarray) -> None:
    patches, _ = ndimage.label(missing)
    border = np.concatenate([patches.take([0, -1], axis).ravel() for axis in range(patches.ndim)])
    share = np.bincount(patches.ravel())[border[border > 0]].max(initial=0) / missing.size
    if share > _SUSPECT_SURROUNDINGS:
        warnings.warn(
            f"{share:.0%} of the map is one gap that reaches its border, and is filled too; if "
            f"that is the sea or outside the survey, pass {keyword('enclosed', True)}, "
            f"{keyword('gap')} or {keyword('grid')}",
            DataWarning,
            stacklevel=2,
        )


class Logged(NamedTuple):
    """Whole intervals on a grid: a point in the model's frame for each cell of each well."""

    points: np.ndarray
    codes: np.ndarray
    rows: np.ndarray
    wells: np.ndarray


@dataclass(frozen=True, eq=False)
class ScatteredPoints:
    """Labelled points. Those of logs by interval are evenly spaced, whatever the grid."""

    description: str
    #: In the model's frame, as ``Placement`` has them.
    points: np.ndarray
    codes: np.ndarray
    #: Each point's line in its file, and the number of its well.
    rows: np.ndarray
    wells: np.ndarray | None
    axes: tuple[str, ...]
    unit: str
    names: Mapping[int, str]
    colours: Mapping[int, str]
    #: The cells to fill, and their sides in the model's frame. Cross-validation needs none.
    grid: Grid | None
    spacing: np.ndarray | None
    covariates: Covariates | None = None
    #: On a grid, these stand in for the points of logs by interval.
    logged: Logged | None = None
    #: The unit of z in that of x and y, where both are known.
    z_unit: float = 1.0

    @property
    def holes(self) -> np.ndarray:
        return self._required_grid().holes

    @property
    def honoured(self) -> "Logged | ScatteredPoints":
        """The points that the model is conditioned on."""
        return self.logged if self.grid and self.logged else self

    def spec(self, classes: list[int]) -> MapSpec:
        grid = self._required_grid()
        nodata = free_code(classes, self.names) if grid.holes.any() else None
        return MapSpec(grid.holes.shape, grid.place, classes, nodata, self.names, self.colours)

    def with_legend_of(self, saved: SavedModel) -> "ScatteredPoints":
        """Points that have names get the codes that the model has for those names."""
        points = replace(self, names=saved.names, colours=saved.colours)
        if not self.names:
            return points
        code_of = {name: code for code, name in saved.names.items()}
        if unknown := sorted(set(self.names.values()) - code_of.keys()):
            raise MapError(f"the model file has no class with the name {listing(unknown)}")

        def recoded(codes: np.ndarray) -> np.ndarray:
            return np.array([code_of[self.names[code]] for code in codes.tolist()])

        logged = self.logged and self.logged._replace(codes=recoded(self.logged.codes))
        return replace(points, codes=recoded(self.codes), logged=logged)

    def model_in_frame(self, saved: SavedModel) -> Model:
        axes = [axis if axis == "x" else f"-{axis}" for axis in self.axes]
        if saved.cell_size:
            return in_frame(saved, axes, [1.0] * len(axes))
        advice = "for lengths in the points' own unit, give it axes and cell_size = 1"
        if self.spacing is None:
            raise MapError(f"the model file has no cell_size, and there is no grid; {advice}")
        guess = "the model file has no cell_size, so its lengths are taken as cells of the grid"
        warnings.warn(f"{guess}; {advice}", DataWarning, stacklevel=2)
        return in_frame(saved, axes, (1 / self.spacing).tolist())

    def condition(
        self, model: Model, classes: np.ndarray, nugget: float, **options: Any
    ) -> Conditioned:
        """The ``options`` are those of ``model.condition``."""
        data = self.honoured
        if self.grid:
            options |= {"shape": self.grid.holes.shape, "spacing": self.spacing}
            if self.grid.is_clipped:
                options["where"] = ~self.grid.holes
        labels = np.searchsorted(classes, data.codes)
        return model.condition(
            points=data.points, labels=labels, nugget=nugget, rows=data.rows, **options
        )

    def _required_grid(self) -> Grid:
        if self.grid is None:
            raise MapError(
                f"points need a grid to fill; pass {keyword('cell_size')} in the units of the "
                f"coordinates, or a raster as {keyword('grid')}"
            )
        return self.grid


def read_scattered(
    source: Source,
    crs: AnyCRS | None = None,
    *,
    template: Grid | None = None,
    cell_size: PerAxis | None = None,
    bounds: Sequence[float] | None = None,
    ground: File | None = None,
    area: TableSource | None = None,
    covariates: File | Sequence[File] | None = None,
    **reading: Unpack[TableOptions],
) -> ScatteredPoints:
    """A table's points in the model's frame. They have a grid if a raster or a size gives one."""
    if isinstance(source, PointTable):
        refuse(_IN_MEMORY, **reading)
        table = source
    else:
        table = read_table(source, **reading)  # type: ignore[arg-type]
    if template is not None:
        check_template(template, table)
    terrain = Terrain.read(ground, area, covariates)
    terrain.check_suits(table)
    given_cells = (template.place, template.holes.shape) if template else None
    projection = Projection.of(table, crs, given_cells).or_else(terrain.crs)
    table = terrain.hung(table, projection)
    terrain = terrain.with_collars(table, projection)
    placement = place_points(table, projection, template, terrain, cell_size, bounds)
    points, axes, unit, to_positions, grid, spacing, cells = placement
    codes, names, colours = _coded_labels(table.labels, grid)
    description, metres = str(table), metres_per_unit(projection.target)
    if grid:
        sides = " x ".join(map(str, grid.holes.shape))
        sizes = " x ".join(f"{size:.6g}" for size in np.linalg.norm(grid.steps, axis=0))
        description += f", on {sides} cells of {sizes} ({', '.join(axes)})"
    return ScatteredPoints(
        description,
        points,
        codes,
        table.rows,
        table.wells,
        axes,
        unit,
        names,
        colours or _colours(codes),
        grid,
        spacing,
        terrain.covariates(table, projection, axes, to_positions),
        cells and _logged(table, codes, cells, spacing),
        table.z_unit / metres if table.z_unit and metres else 1.0,
    )


def _logged(
    table: PointTable, codes: np.ndarray, cells: LoggedCells, spacing: np.ndarray | None
) -> Logged:
    """``codes`` are those of the table's points."""
    assert table.intervals
    at = table.intervals.only(cells.intervals)
    # Twin wells have the same sites, and the second may have lost all its points of a class.
    kept = np.unique(cells.sites.round(6), axis=0, return_index=True)[1]
    kept = np.sort(kept[np.isin(at.labels[kept], table.labels)])
    classes, first = np.unique(table.labels, return_index=True)
    cell_codes = codes[first][np.searchsorted(classes, at.labels[kept])]
    return Logged(cells.sites[kept] * spacing, cell_codes, at.rows[kept], at.wells[kept])


def _coded_labels(
    labels: np.ndarray, grid: Grid | None
) -> tuple[np.ndarray, Mapping[int, str], Mapping[int, str]]:
    """Codes, names and colours. Names count from 0, unless the grid's legend has them all."""
    if labels.dtype.kind != "U":
        return labels, {}, {}
    distinct, indices = np.unique(labels, return_inverse=True)
    names = distinct.tolist()
    if grid is None or not set(names) <= set(grid.names.values()):
        return indices, dict(enumerate(names)), {}
    code_of = {name: code for code, name in grid.names.items()}
    codes = [code_of[name] for name in names]
    return np.array(codes)[indices], dict(zip(codes, names, strict=True)), grid.colours


def _colours(codes: np.ndarray) -> dict[int, str]:
    """If the distinct colours do not suffice for all classes, the commonest get them."""
    classes, counts = np.unique(codes, return_counts=True)
    if len(classes) <= len(CLASS_COLOURS):
        return {}
    palette = legend.palette(range(len(classes)), {})
    return dict(
        zip(classes[np.argsort(-counts, kind="stable")].tolist(), palette.values(), strict=True)
    )


Observations = GappyMap | ScatteredPoints
