"""Grids in the text formats of geostatistics: GSLIB, SGeMS and geone."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gumfield._support import cf
from gumfield._support.cf import MAPS
from gumfield.errors import MapError
from gumfield.io import numbers
from gumfield.io.formats import GEONE_KEY
from gumfield.io.georeference import SPACE, Coordinate, Georeference
from gumfield.io.numbers import GSLIB_MARKERS, Line, leading_numbers
from gumfield.io.raster import (
    FilePlan,
    LazyRaster,
    MapSpec,
    Metadata,
    ReadOptions,
    check_size,
    whole_sides,
    write_text_grid,
)
from gumfield.messages import choose_variable, excerpt


class GridHeader(NamedTuple):
    """Each triple is in the order x, y, z."""

    variables: list[str]
    sides: Sequence[float]
    steps: Sequence[float] = (1, 1, 1)
    corner: Sequence[float] = (0, 0, 0)
    #: The axes from the fastest to the slowest, each with its direction.
    sorting: str = "+x+y+z"
    #: Whether several realisations may follow each other.
    repeats: bool = False


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    header, lines = _read_header(path)
    sides = dict(zip(SPACE, whole_sides(header.sides), strict=True))
    check_size(list(sides.values()), "a text file is read whole, so convert it to NetCDF")
    if not np.isfinite([*header.steps, *header.corner]).all():
        raise MapError("its cell size and its origin must be finite")
    table = _read_table(lines, header, math.prod(sides.values()))
    coordinates = {
        name.lower(): _coordinate(name.lower(), _on_grid(table[:, [index]], header, sides)[0])
        for index, name in enumerate(header.variables)
        if name.lower() in SPACE and len(header.variables) > 1
    }
    values = _on_grid(table[:, _chosen_columns(header, options)], header, sides)
    affine = np.column_stack([np.diag(header.steps), header.corner]).astype(np.float64)
    place = Georeference(("sample", *"zyx"), (MAPS, *"zyx"), affine, coordinates=coordinates)
    masked = np.ma.masked_array(values, np.isin(values, GSLIB_MARKERS))
    yield LazyRaster(values.shape, place, masked.__getitem__)


def is_grid(path: Path, *, may_list_sites: bool) -> bool:
    """Whether it is a grid, even a broken one, and no table of points.

    With ``may_list_sites``, columns of coordinates that have a row for each site count as a grid.
    """
    try:
        header, lines = _read_header(path)
    except MapError:
        start = [text for _, text in itertools.islice(numbers.lines_of(path), 2)]
        return start[1:] == ["1"] or any(map(GEONE_KEY.match, start))
    n_sites = math.prod(header.sides)
    if any(cf.role_of(name, {}) in SPACE for name in header.variables):
        return may_list_sites and sum(1 for _ in lines) == n_sites
    return len(header.variables) < 3 or sum(1 for _ in lines) % (n_sites or 1) == 0


def plan(path: Path, spec: MapSpec) -> FilePlan:
    if markers := set(spec.classes) & set(GSLIB_MARKERS):
        raise MapError(f"GSLIB takes the code {min(markers)} for no data; use .nc or .tif")
    return FilePlan(spec.lost(coordinates=_is_placed(spec.place)))


def write(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    """With the title that geone reads, and one variable for each map."""
    place, affine = spec.place, np.eye(3, 4)
    if _is_placed(place):
        affine = np.where(np.isfinite(place.affine), place.affine, affine)
    sides = [dict(zip(place.space, spec.grid, strict=True)).get(role, 1) for role in SPACE]
    steps, corner = np.diag(affine), affine[:, 3]
    # An axis of one site has no direction, so it may still point backwards.
    title = [*sides, *abs(steps).tolist(), *(corner + np.minimum(steps, 0)).tolist()]
    table = codes.reshape(spec.n_samples or 1, -1).T
    if spec.nodata is not None:
        table = np.where(table == spec.nodata, np.int32(GSLIB_MARKERS[0]), table)
    names = [f"labels_{index}" for index in range(spec.n_samples or 0)] or ["labels"]
    write_text_grid(path, [" ".join(map(str, title)), str(len(names)), *names], table)


def _is_placed(place: Georeference) -> bool:
    return place.is_affine() and not place.is_turned()


def _read_header(path: Path) -> tuple[GridHeader, Iterator[Line]]:
    """The header, and the lines of values."""
    comments, filled = [], numbers.filled_lines(path)
    for _, text in filled:
        if not text.startswith("#"):
            break
        comments.append(text.lstrip("# \t").lower().split())
    keys = {words[0]: words[1:] for words in comments if len(words) > 1}
    if "nx" in keys:
        return _geone_header(keys, text), (line for line in filled if line[1][0] != "#")
    counts = leading_numbers(next(filled, (0, ""))[1])
    if not counts or not 1 <= counts[0] <= 10**6:
        raise MapError("the line below its title must give the number of variables, as in GSLIB")
    variables = [name for _, name in itertools.islice(filled, int(counts[0]))]
    if all(re.fullmatch(r"[-+\d.,;\s]+", name) for name in variables[:2]):
        raise MapError(
            "it is a table of numbers without a GSLIB or ESRI header; add one, or save it as .npy"
        )
    return _gslib_header(text, counts, variables), filled


def _geone_header(keys: Mapping[str, list[str]], names: str) -> GridHeader:
    def triple(letter: str, default: str) -> list[float]:
        words = [keys.get(letter + role, [default])[0] for role in SPACE]
        if len(values := leading_numbers(" ".join(words))) < 3:
            key = (letter + SPACE[len(values)]).upper()
            raise MapError(f"its {key} is {excerpt(words[len(values)])!r}, not a number")
        return values

    sorting = "".join(keys.get("sorting", ["+x+y+z"]))
    sorting += "+z" * (len(sorting) == 4)
    if not re.fullmatch("([-+][xyz]){3}", sorting) or len({*sorting[1::2]}) < 3:
        raise MapError(f"its SORTING is {excerpt(sorting.upper())!r}, not one such as +X+Y+Z")
    variables = re.split(r"[\s,;]+", names)
    return GridHeader(variables, triple("n", "1"), triple("s", "1"), triple("o", "0"), sorting)


def _gslib_header(title: str, counts: Sequence[float], variables: list[str]) -> GridHeader:
    if len(counts) >= 10:  # GSLIB's programs give the centre of the first cell, and then its size.
        steps = counts[7:10]
        corner = [centre - step / 2 for centre, step in zip(counts[4:7], steps, strict=True)]
        return GridHeader(variables, counts[1:4], steps, corner, repeats=True)
    if len(counts) >= 4:
        return GridHeader(variables, counts[1:4], repeats=True)
    if len(grid := leading_numbers(title)) >= 2:  # geone adds the cell's size, and the corner.
        grid += [1, 1, 1, 1, 1, 1, 0, 0, 0][len(grid) :]
        return GridHeader(variables, grid[:3], grid[3:6], grid[6:9])
    if sides := re.search(r"(?<!\d)(\d+)\s*x\s*(\d+)(?:\s*x\s*(\d+))?", title, re.IGNORECASE):
        return GridHeader(variables, [float(side or 1) for side in sides.groups()])
    if {"x", "y"} <= {name.lower() for name in variables}:
        raise MapError("it is a table of points, not a grid")
    raise MapError("its title does not give the size of the grid; make the first line 'nx ny nz'")


def _read_table(lines: Iterator[Line], header: GridHeader, n_sites: int) -> np.ndarray:
    """One row per site, and one column per variable."""
    first, n_columns = list(itertools.islice(lines, 1)), len(header.variables)
    # A comma is a decimal mark if the row has its columns without it.
    decimal_commas = any(len(re.split(r"[\s;]+", text)) == n_columns for _, text in first)
    parts = numbers.parse_lines(itertools.chain(first, lines), decimal_commas)
    values, size = np.concatenate([[], *parts]), n_sites * n_columns
    repeats = max(1, math.ceil(len(values) / size)) if header.repeats else 1
    numbers.check_count(len(values), repeats * size)
    return values.reshape(-1, n_columns)


def _on_grid(columns: np.ndarray, header: GridHeader, sides: Mapping[str, int]) -> np.ndarray:
    """As (maps, z, y, x), with each axis ascending."""
    slowest_first, signs = header.sorting[::-2], header.sorting[-2::-2]
    values = columns.T.reshape(-1, *(sides[role] for role in slowest_first))
    values = values[:, *(slice(None, None, int(f"{sign}1")) for sign in signs)]
    return values.transpose(0, *(1 + slowest_first.index(role) for role in "zyx"))


def _coordinate(role: str, column: np.ndarray) -> Coordinate:
    along = np.moveaxis(column, "zyx".index(role), -1)
    if not np.isfinite(along).all() or (along != along[0, 0]).any():
        raise MapError(f"its column {role} does not follow the grid; sort the rows by z, y and x")
    return Coordinate((role,), along[0, 0], {})


def _chosen_columns(header: GridHeader, options: ReadOptions) -> list[int]:
    names = header.variables
    if options.variable in names:
        return [names.index(options.variable)]
    # Columns of coordinates are no maps, and numbered variables are realisations.
    maps = [index for index, name in enumerate(names) if name.lower() not in SPACE] or [0]
    numbered = len({names[index].rstrip("0123456789") for index in maps}) == 1
    if options.variable is None and (numbered or options.layers == "maps"):
        return maps
    raise MapError(choose_variable(names, options.variable))
