"""What the formats exchange with the rest: a lazy raster from reading, a specification to write."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gumfield.errors import MapError
from gumfield.io import legend
from gumfield.io.georeference import Georeference

#: Of the files that gumfield writes.
MAP_FORMAT_VERSION = 1
#: Larger maps are refused from their header, before they are read. One of this size takes most of
#: a gigabyte to read. A Sentinel-2 tile, of 10,980² pixels, lies just below it.
MAX_SITES = 125_000_000
#: A writer copies or compresses about this many values at once.
_SLAB_SITES = 2**21
#: The role of an axis of red, green and blue.
COLOURS = "colours"

#: A part of an array: where it goes, and its codes.
Tile = tuple[tuple[slice, ...], np.ndarray]
#: What a file records of how it was made, such as the parameters and the seed, as plain values.
Metadata = Mapping[str, Any]


class ReadOptions(NamedTuple):
    """The user's answers to what a file leaves open."""

    variable: str | None = None
    layers: str | None = None
    #: Whether the values are measurements, which may be lossy and need not look like classes.
    image: bool = False


@dataclass(frozen=True)
class LazyRaster:
    """An array in an open file, of which any part can be read."""

    shape: tuple[int, ...]
    place: Georeference
    #: Gives the values under one slice per axis, masked as the format defines it.
    read: Callable[[tuple[slice, ...]], np.ndarray]
    #: The values that mean no data.
    markers: Sequence[float] = ()
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)
    #: Whether gumfield wrote it, so that it is known to be a class map.
    by_gumfield: bool = False


class Quantity(NamedTuple):
    """What a file of real numbers holds. Its holes are NaN, and a batch runs over the classes."""

    name: str
    long_name: str
    units: str


@dataclass(frozen=True)
class MapSpec:
    """All that a file needs to know before its first site is written."""

    #: With the axis of a batch, if ``place`` has one.
    shape: tuple[int, ...]
    place: Georeference
    #: Every code that can occur, in order.
    classes: Sequence[int]
    #: The code that stands in the holes.
    nodata: int | None = None
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)
    #: Whether each code is a colour, 0xRRGGBB.
    rgb: bool = False
    #: ``None`` for class codes.
    quantity: Quantity | None = None

    @property
    def grid(self) -> tuple[int, ...]:
        return self.shape[self.place.batch :]

    @property
    def n_samples(self) -> int | None:
        return self.shape[0] if self.place.batch else None

    @property
    def dtype(self) -> np.dtype:
        if self.quantity:
            return np.dtype(np.float32)
        codes = [*self.classes, *([] if self.nodata is None else [self.nodata])]
        return smallest_type(min(codes), max(codes))

    def palette(self) -> dict[int, str]:
        return legend.palette(self.classes, self.colours)

    def titles(self) -> list[str]:
        """For each class its name, or else its code."""
        unnamed = legend.colour_of_code if self.rgb else str
        return [legend.as_xml_text(self.names.get(code) or unnamed(code)) for code in self.classes]

    def filled(self, codes: np.ma.MaskedArray) -> np.ndarray:
        """In the type to store, with the no-data code in the holes."""
        return np.ma.filled(codes.astype(self.dtype), self.nodata or 0)

    def pixels(self, codes: np.ndarray) -> np.ndarray:
        """Codes that are colours as RGB on a last axis, with alpha if there may be holes."""
        channels = [codes.astype(np.int32) >> shift & 255 for shift in (16, 8, 0)]
        alpha = [] if self.nodata is None else [255 * (codes != self.nodata)]
        return np.stack(channels + alpha, axis=-1).astype(np.uint8)

    def with_nan(self, codes: np.ndarray) -> np.ndarray:
        """For a format that has no other way to mark holes."""
        if self.nodata is None or not (holes := codes == self.nodata).any():
            return codes
        floats = codes.astype(np.promote_types(codes.dtype, np.float32))
        floats[holes] = np.nan
        return floats

    def lost(
        self, *, coordinates: bool, crs: bool = False, raster: bool = False, voxels: bool = False
    ) -> list[str]:
        """What the map loses in a file that keeps its ``coordinates`` and its ``crs``, or not.

        A ``raster`` of GDAL's keeps the legend, but has no coordinate along z. ``voxels`` says
        whether the file keeps the voxel size of a microscope's image.
        """
        place = self.place
        located = not place.lies_nowhere() or "control" in place.native
        has_z = len(self.grid) == 3 and place.is_located("z")
        losses = {
            "z coordinates": has_z and coordinates and raster,
            "coordinates": located and not coordinates,
            "voxel size": "voxels" in place.native and not voxels,
            "CRS": (place.crs or "cf" in place.native) and not crs,
            "class names": self.names and not raster,
            "colours": self.colours and not self.rgb and not raster,
        }
        return [name for name, is_lost in losses.items() if is_lost]


class FilePlan(NamedTuple):
    """What a format makes of a ``MapSpec``."""

    #: What it cannot hold.
    lost: Sequence[str] = ()
    #: The text of the files that go beside the map.
    sidecars: Mapping[Path, str] = {}


@contextmanager
def errors_naming(path: str | Path) -> Iterator[None]:
    """Put the file's name in front of each ``MapError``."""
    try:
        yield
    except MapError as error:
        raise MapError(f"{path}: {error}") from error


def check_size(shape: Sequence[int], remedy: str, limit: int | None = None) -> None:
    if (sites := math.prod(shape)) > (limit := limit or MAX_SITES):
        raise MapError(f"it has {sites:,} sites, and the limit is {limit:,}; {remedy}")


def whole_sides(sides: Sequence[float]) -> list[int]:
    """The sides of a grid, from the numbers in the header of a text file."""
    if not all(1 <= side < 2**31 and side % 1 == 0 for side in sides):
        stated = " x ".join(f"{side:.10g}" for side in sides)
        raise MapError(f"its grid must have whole sides from 1 to two billion, not {stated}")
    return [int(side) for side in sides]


def slabs(shape: Sequence[int], chunk: Sequence[int] = ()) -> Iterator[tuple[slice, ...]]:
    """Windows of moderate size that cover an array in C order, and cut through no ``chunk``."""
    chunk = chunk or [1] * len(shape)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    axis = next(a for a, stride in enumerate(strides) if stride <= _SLAB_SITES or chunk[a] > 1)
    step = max(_SLAB_SITES // (strides[axis] * chunk[axis]), 1) * chunk[axis]
    for leading in np.ndindex(*shape[:axis]):
        for start in range(0, shape[axis], step):
            yield (*(slice(i, i + 1) for i in leading), slice(start, start + step))


def write_text_grid(path: Path, header: Sequence[str], table: np.ndarray) -> None:
    """The lines of the header, and then a line of codes for each row of the table."""
    ends_line = (np.arange(table.shape[1]) == table.shape[1] - 1).astype(int)
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(f"{line}\n" for line in header)
        for rows in slabs(table.shape, chunk=(2, 1)):  # A chunk of rows keeps them whole.
            codes, ranks = np.unique(table[rows], return_inverse=True)
            words = np.array([(f"{code} ", f"{code}\n") for code in codes.tolist()], object)
            file.write("".join(words[ranks.reshape(-1, len(ends_line)), ends_line].flat))


def smallest_type(lowest: int, highest: int) -> np.dtype:
    """The smallest common integer type that holds this range."""
    types = map(np.dtype, ("uint8", "int16", "uint16", "int32", "int64"))
    return next(t for t in types if np.iinfo(t).min <= lowest and highest <= np.iinfo(t).max)


def free_code(*taken: Iterable[int]) -> int:
    """A code for holes that no class has: a byte if possible."""
    used = set().union(*taken)
    return next(code for code in itertools.count(255) if code not in used)
