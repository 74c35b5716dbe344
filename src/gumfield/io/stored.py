"""What every reader gives: an array in an open file, of which any part can be read."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gumfield.errors import MapError
from gumfield.io.georeference import Place

#: Larger maps are refused from their header, before they are read.
MAX_SITES = 100_000_000
#: The role of an axis of red, green and blue.
COLOURS = "colours"


class Choices(NamedTuple):
    """The user's answers to what a file leaves open."""

    variable: str | None = None
    layers: str | None = None
    #: Whether the values are measurements, which may be lossy and need not look like classes.
    image: bool = False


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    place: Place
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
