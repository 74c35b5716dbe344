"""What a file needs to know before its first site is written."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gumfield.errors import MapError
from gumfield.io import legend
from gumfield.io.georeference import Georeference

#: Of the files that gumfield writes.
MAP_FORMAT_VERSION = 1

#: A part of the array: where it goes, and its codes.
Tile = tuple[tuple[slice, ...], np.ndarray]


class Quantity(NamedTuple):
    """What a file of real numbers holds. Its holes are NaN, and a batch runs over the classes."""

    name: str
    long_name: str
    units: str


@dataclass(frozen=True)
class MapSpec:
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
        unnamed = "#{:06x}" if self.rgb else "{}"
        return [self.names.get(code) or unnamed.format(code) for code in self.classes]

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
        return np.where(holes, np.nan, codes).astype(np.promote_types(codes.dtype, np.float32))

    def extras(self, *kept: str) -> list[str]:
        """What the map has beside its codes and holes, but for what a format keeps."""
        place = self.place
        has = {
            "coordinates": any(map(place.is_located, place.space)) or "control" in place.native,
            "CRS": place.crs or "cf" in place.native,
            "class names": self.names,
            "colours": self.colours and not self.rgb,
        }
        return [name for name, present in has.items() if present and name not in kept]


class FilePlan(NamedTuple):
    """What a format makes of a layout."""

    #: What it cannot hold.
    lost: Sequence[str] = ()
    #: The text of the files that go beside the map.
    sidecars: Mapping[Path, str] = {}


def smallest_type(lowest: int, highest: int) -> np.dtype:
    """The smallest common integer type that holds this range."""
    kinds = (np.uint8, np.int16, np.uint16, np.int32, np.int64)
    return np.dtype(
        next(k for k in kinds if np.iinfo(k).min <= lowest and highest <= np.iinfo(k).max)
    )


def free_code(*taken: Sequence[int] | Mapping[int, str]) -> int:
    """A code for holes that no class has: a byte if possible."""
    used = set().union(*taken)
    return next(code for code in itertools.count(255) if code not in used)


def lost_in_raster(layout: MapSpec, crs: str | None, placed: bool) -> list[str]:
    """What is dropped by a raster that gets this CRS, and that is placed or not."""
    kept = ["class names", "colours", *["CRS"] * bool(crs), *["coordinates"] * placed]
    deep = placed and len(layout.grid) == 3 and layout.place.is_located("z")
    return ["z coordinates"] * deep + layout.extras(*kept)


# What every reader gives: an array in an open file, of which any part can be read.

#: Larger maps are refused from their header, before they are read.
MAX_SITES = 100_000_000
#: The role of an axis of red, green and blue.
COLOURS = "colours"


class ReadOptions(NamedTuple):
    """The user's answers to what a file leaves open."""

    variable: str | None = None
    layers: str | None = None
    #: Whether the values are measurements, which may be lossy and need not look like classes.
    image: bool = False


@dataclass(frozen=True)
class LazyRaster:
    shape: tuple[int, ...]
    place: Georeference
    #: The values under one slice per axis, masked as the format defines it.
    read: Callable[[tuple[slice, ...]], np.ndarray]
    #: The values that mean no data.
    markers: Sequence[float] = ()
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)
    #: Whether gumfield wrote it, so that it is known to be a class map.
    own: bool = False


def check_size(shape: Sequence[int], remedy: str = "read a part of it with --window") -> None:
    if (sites := math.prod(shape)) > MAX_SITES:
        raise MapError(f"it has {sites:,} sites, and the limit is {MAX_SITES:,}; {remedy}")
