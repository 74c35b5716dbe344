"""From what the user gives, a map or a table, to observations."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support import arrays, cf
from gumfield.errors import MapError
from gumfield.io import formats
from gumfield.io.class_map import ClassMap
from gumfield.io.formats import gslib
from gumfield.io.point_table import PointTable, read_points
from gumfield.io.read import as_class_map, read_map, read_values
from gumfield.tasks.fill import areas, placing
from gumfield.tasks.fill.gaps import GappyMap, with_gaps
from gumfield.tasks.fill.observations import Observations

_OF_MAPS = ("variable", "window", "layers")


@dataclass(frozen=True)
class Request:
    """The options of ``fill`` that say what the data are, and which sites to fill."""

    cell_size: Any = None
    bounds: Any = None
    crs: Any = None
    grid: Any = None
    gap: Any = None
    enclosed: bool = False
    reading: Mapping[str, Any] = field(default_factory=dict)

    @property
    def of_maps(self) -> dict[str, Any]:
        return {name: value for name, value in self.reading.items() if name in _OF_MAPS}

    @property
    def of_tables(self) -> dict[str, Any]:
        return {name: value for name, value in self.reading.items() if name not in _OF_MAPS}


def path_of(source: Any) -> Path | None:
    return Path(source) if _is_path(source) else getattr(source, "path", None)


def observations(source: Any, request: Request) -> Observations:
    if request.reading and not _is_path(source):
        raise ValueError("reading= applies to a file, and the source is already in memory")
    if not isinstance(source, PointTable) and not _is_table(source, request):
        laying = {name: getattr(request, name) for name in ("cell_size", "bounds", "crs")}
        _refuse({**laying, **request.of_tables, "nodata": None}, "a table of points")
        return _map(source, request)
    _refuse({"gap": request.gap, "enclosed": request.enclosed or None}, "a map with gaps")
    if request.grid is None:
        _refuse(request.of_maps, "a map, or to --grid")
    table = read_points(source, **request.of_tables) if _is_path(source) else source
    area = None if request.grid is None else areas.read(request.grid, request.of_maps)
    return placing.scattered(table, area, request.cell_size, request.bounds, request.crs)


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _is_table(source: Any, request: Request) -> bool:
    """Text that is no map. GSLIB has both, and a grid may list its coordinates too."""
    if not _is_path(source):
        return False
    try:
        kind = formats.of_content(Path(source))
    except formats.UnknownFormat:
        return True
    except MapError as error:
        raise MapError(f"{source}: {error}") from error
    asked = request.cell_size is not None or "class_column" in request.reading
    return kind == formats.GSLIB and not gslib.is_grid(Path(source), may_list_sites=not asked)


def _refuse(options: Mapping[str, Any], kind: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"--{name.replace('_', '-')} applies only to {kind}")


def _map(source: Any, request: Request) -> GappyMap:
    gap, marked = _codes("--gap", request.gap), None
    if _is_path(source):
        nodata = _codes("--nodata", request.reading.get("nodata"))
        known = read_map(source, [*nodata, *gap], **request.of_maps)
        if gap:  # From the values as they are stored, since the file may call them no data.
            with warnings.catch_warnings(action="ignore"):
                marked = _marked(read_values(source, **request.of_maps)[0].data, known, gap)
    else:
        known = as_class_map(source)
        if gap:
            marked = _marked(np.ma.filled(known.codes.astype(float), known.nodata), known, gap)
            known = replace(known, codes=np.ma.masked_array(known.codes, marked, copy=True))
    if known.batch:
        if len(known.codes) > 1:
            raise MapError(
                f"{known.path or 'the source'}: it holds {len(known.codes)} maps, and one is "
                "filled at a time; choose the first with --window 0:1"
                + ",:"
                * len(known.grid_shape)
            )
        place = known.place.along(range(1, known.codes.ndim))
        known = replace(known, codes=known.codes[0], batch=False, place=place)
    marked = None if marked is None else marked.reshape(known.grid_shape)
    outside = None
    if request.grid is not None:
        area = areas.read(request.grid, {"window": request.reading.get("window")})
        outside = areas.holes_on(area, known)
    return with_gaps(known, marked, outside, request.enclosed)


def _codes(option: str, given: Any) -> list[float]:
    """The command passes text, since for a table they may be names."""
    try:
        listed = np.ravel(np.array([] if given is None else given, object)).tolist()
        return arrays.nodata_markers([float(e) if isinstance(e, str) else e for e in listed])
    except ValueError:
        raise MapError(f"for a map, {option} needs a code, not {given!r}") from None


def _marked(values: np.ndarray, known: ClassMap, gap: list[float]) -> np.ndarray:
    found = [np.isnan(values) if np.isnan(c) else cf.equals_any(values, [c]) for c in gap]
    for code, sites in zip(gap, found, strict=True):
        if not sites.any():
            warnings.warn(f"--gap {code:g} marks no site of the map", stacklevel=2)
    return np.logical_or.reduce(found)
