"""A class map in memory, whatever file it came from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

#: Larger maps are refused from their header, before they are read.
MAX_SITES = 100_000_000
#: Of the files that ``gumfield sample`` writes.
MAP_FORMAT_VERSION = 1


class MapError(ValueError):
    """A map cannot be read or written. The message is one line."""


@dataclass(frozen=True)
class ClassMap:
    #: Whole-number codes, masked where there is no data.
    codes: np.ma.MaskedArray
    #: The code that the file uses for no data, if it has one.
    nodata: int | None = None
    #: Whether the first axis runs over samples.
    batch: bool = False
    #: The RGB colour of each code from 0 on, if the file has a palette.
    palette: np.ndarray | None = None
    #: Whether each code is a colour, 0xRRGGBB.
    rgb: bool = False
    #: A GeoTIFF's tags, as (code, type, count, value).
    georeference: Sequence[tuple[int, int, int, Any]] = ()


def check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_SITES:
        raise MapError(f"it has {math.prod(shape):,} sites, and the limit is {MAX_SITES:,}")


def from_colours(pixels: np.ndarray) -> ClassMap:
    """From grey or RGB channels on the last axis, with or without alpha. Transparent is no data."""
    hidden = np.zeros(pixels.shape[:-1], bool)
    if pixels.shape[-1] in (2, 4):
        pixels, hidden = pixels[..., :-1], pixels[..., -1] == 0
    if ((pixels == pixels[..., :1]).all(axis=-1) | hidden).all():
        return ClassMap(np.ma.masked_array(pixels[..., 0], hidden))
    if pixels.dtype != np.uint8:
        raise MapError(f"its colours are {pixels.dtype}, and only 8-bit colours can be classes")
    red, green, blue = np.moveaxis(pixels, -1, 0).astype(np.int32)
    return ClassMap(np.ma.masked_array(red << 16 | green << 8 | blue, hidden), rgb=True)


def masked(values: np.ndarray, markers: Sequence[float]) -> tuple[np.ma.MaskedArray, int | None]:
    """The values with the file's no-data markers masked, and the code for no data."""
    hidden = np.zeros(values.shape, bool)
    for marker in markers:
        # A float marker is often written with more digits than its type holds.
        with np.errstate(over="ignore"):
            hidden |= values == (values.dtype.type(marker) if values.dtype.kind == "f" else marker)
    return np.ma.masked_array(values, hidden), nodata_code(markers)


def nodata_code(markers: Sequence[float]) -> int | None:
    """The first no-data marker that can serve as a code."""
    return next((int(m) for m in markers if abs(m) < 2**31 and m == int(m)), None)
