"""The observations that a fill honours: a map with gaps, or labelled points.

``GappyMap`` and ``ScatteredPoints`` have the same members, so the other steps take either.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from gumfield._support import arrays, cf
from gumfield.dgum import DGUM
from gumfield.errors import DataWarning, MapError
from gumfield.io import formats
from gumfield.io.class_map import ClassMap, spec_like
from gumfield.io.formats import gslib
from gumfield.io.georeference import aligned
from gumfield.io.model_file import SavedModel, in_frame, model_on, with_legend
from gumfield.io.point_table import PointTable, read_points
from gumfield.io.raster import MapSpec, errors_naming, free_code
from gumfield.io.read import MapSource, as_class_map, read_map, read_values
from gumfield.messages import keyword, listing
from gumfield.plurigaussian import Plurigaussian
from gumfield.posterior.conditioning.conditioned import Conditioned
from gumfield.tasks.arguments import refuse
from gumfield.tasks.fill.grid import Grid, Placement, place_points, read_area

Model = DGUM | Plurigaussian
Codes = float | str | Sequence[float | str]

#: No-data that reaches the border may be the sea, once it takes this share of the map. Set by
#: judgement: a cloud at the edge is usually smaller.
_SUSPECT_SURROUNDINGS = 0.1


def read_observations(
    source: MapSource | PointTable,
    grid: MapSource | None,
    nodata: Codes | None,
    *,
    raster_options: Mapping[str, Any],
    gap_options: Mapping[str, Any],
    cell_options: Mapping[str, Any],
    table_options: Mapping[str, Any],
) -> "Observations":
    """The data in ``source``, whose content tells their kind.

    The options are those of ``fill`` that were stated: how to read a raster, which of a map's sites
    to fill, how to lay cells round points, and how to read a table.
    """
    if not isinstance(source, str | os.PathLike):
        reason = "applies to a file, and the source is already in memory"
        refuse(reason, nodata=nodata, **raster_options, **table_options)
    elif _holds_points(
        Path(source), "cell_size" in cell_options or "class_column" in table_options
    ):
        source = read_points(Path(source), nodata=nodata, **table_options)

    if not isinstance(source, PointTable):
        refuse("applies only to a table of points", **cell_options, **table_options)
        area = None if grid is None else read_area(grid, window=raster_options.get("window"))
        return _read_gappy_map(source, nodata, raster_options, area, **gap_options)
    refuse("applies only to a map with gaps", **gap_options)
    if grid is None:
        refuse(f"applies only to a map, or to {keyword('grid')}", **raster_options)
    area = None if grid is None else read_area(grid, **raster_options)
    return _scattered_points(source, place_points(source, area, **cell_options))


def path_of(source: MapSource | PointTable | None) -> Path | None:
    return Path(source) if isinstance(source, str | os.PathLike) else getattr(source, "path", None)


def _holds_points(path: Path, expects_points: bool) -> bool:
    """Whether a file is text that is no map. GSLIB has both, and a grid may list its sites too."""
    with errors_naming(path):
        try:
            file_format = formats.of_content(path)
        except formats.UnknownFormat:
            return True
    if file_format != formats.GSLIB:
        return False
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
    area: Grid | None,
    gap: Codes | None = None,
    enclosed: bool = False,
) -> GappyMap:
    """The gaps are the sites with a ``gap`` code, or else all without data, within the ``area``."""
    gap_codes = _numeric_codes("gap", gap)
    if isinstance(source, str | os.PathLike):
        path, nodata_codes = Path(source), _numeric_codes("nodata", nodata)
        known = read_map(path, [*nodata_codes, *gap_codes], **raster_options)
        if gap_codes:  # From the values as they are stored, since the file may call them no data.
            with warnings.catch_warnings(action="ignore"):  # The first reading has warned.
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
    if area is not None:
        try:
            gaps = gaps & ~aligned(area.holes, area.place, known.grid_shape, known.place)
        except MapError as error:
            rule = f"for a map with gaps, {keyword('grid')} must have the same cells as the map"
            raise MapError(f"{rule}, but {error}") from error
    if enclosed:
        gaps = gaps & ndimage.binary_fill_holes(~missing)
    elif not gap_codes and area is None:
        _warn_of_surroundings(missing)
    if not gaps.any():
        hint = (
            "" if gap_codes or missing.any() else f"; if a code marks them, pass {keyword('gap')}"
        )
        raise MapError(f"{known.path or 'the map'}: it has no gaps to fill{hint}")
    return GappyMap(known, gaps)


def _numeric_codes(name: str, codes: Codes | None) -> list[float]:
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


@dataclass(frozen=True, eq=False)
class ScatteredPoints:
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

    @property
    def holes(self) -> np.ndarray:
        return self._required_grid().holes

    @property
    def sites(self) -> np.ndarray:
        """The points as indices of the grid, which need not be whole."""
        return self.points / self.spacing

    def spec(self, classes: list[int]) -> MapSpec:
        grid = self._required_grid()
        nodata = free_code(classes, self.names) if grid.holes.any() else None
        return MapSpec(grid.holes.shape, grid.place, classes, nodata, self.names, self.colours)

    def with_legend_of(self, saved: SavedModel) -> "ScatteredPoints":
        """Points that have names get the codes that the model has for those names."""
        codes, code_of = self.codes, {name: code for code, name in saved.names.items()}
        if self.names:
            if unknown := sorted(set(self.names.values()) - code_of.keys()):
                raise MapError(f"the model file has no class with the name {listing(unknown)}")
            codes = np.array([code_of[self.names[code]] for code in codes.tolist()])
        return replace(self, codes=codes, names=saved.names, colours=saved.colours)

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

    def condition(self, model: Model, classes: np.ndarray, nugget: float) -> Conditioned:
        labels = np.searchsorted(classes, self.codes)
        cells: dict[str, Any] = {}
        if self.grid:
            cells = {"shape": self.grid.holes.shape, "spacing": self.spacing}
        return model.condition(
            points=self.points, labels=labels, nugget=nugget, rows=self.rows, **cells
        )

    def _required_grid(self) -> Grid:
        if self.grid is None:
            raise MapError(
                f"points need a grid to fill; pass {keyword('cell_size')} in the units of the "
                f"coordinates, or a raster as {keyword('grid')}"
            )
        return self.grid


def _scattered_points(table: PointTable, placement: Placement) -> ScatteredPoints:
    points, axes, unit, grid, spacing = placement
    description = str(table)
    if grid:
        sides = " x ".join(map(str, grid.holes.shape))
        sizes = " x ".join(f"{size:.6g}" for size in np.linalg.norm(grid.steps, axis=0))
        description += f", on {sides} cells of {sizes} ({', '.join(axes)})"
    codes, names, colours = _coded_labels(table.labels, grid)
    return ScatteredPoints(
        description,
        points,
        codes,
        table.rows,
        table.wells,
        axes,
        unit,
        names,
        colours,
        grid,
        spacing,
    )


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


Observations = GappyMap | ScatteredPoints
