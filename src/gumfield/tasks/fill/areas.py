"""A raster that lends its cells, and whose no-data lies outside the area to fill."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gumfield.errors import MapError
from gumfield.io.class_map import ClassMap
from gumfield.io.georeference import aligned
from gumfield.io.read import as_class_map, read_values
from gumfield.tasks.fill.grids import Grid


def read(source: Any, options: Mapping[str, Any]) -> Grid:
    """Any raster will do, such as one of heights. Of a stack, the sites that some layer covers."""
    if isinstance(source, str | os.PathLike):
        values, place, stored = read_values(Path(source), **options)
        names, colours = stored.names, stored.colours
    else:
        found = as_class_map(source)
        values, place, names, colours = found.codes, found.place, found.names, found.colours
    holes = np.ma.getmaskarray(values) | np.isnan(values.data)
    if place.batch:
        holes, place = holes.all(axis=0), place.for_samples(False)
    if holes.all():
        raise MapError("--grid has no site with data")
    return Grid(place, holes, names, colours)


def holes_on(area: Grid, known: ClassMap) -> np.ndarray:
    """The area's holes, in the order of a map that has the same cells."""
    try:
        return aligned(area.holes, area.place, known.grid_shape, known.place)
    except MapError as error:
        same = "for a map with gaps, --grid must have the same cells as the map"
        raise MapError(f"{same}, but {error}") from error
