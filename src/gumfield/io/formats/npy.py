"""NumPy's ``.npy``: a bare array."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support.cf import UNKNOWN
from gumfield.errors import MapError
from gumfield.io.georeference import Georeference
from gumfield.io.raster import FilePlan, LazyRaster, MapSpec, ReadOptions


@contextmanager
def opened(path: Path, choices: ReadOptions) -> Iterator[LazyRaster]:
    header = np.lib.format
    with path.open("rb") as file:
        old = header.read_magic(file) == (1, 0)
        *_, dtype = (header.read_array_header_1_0 if old else header.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise MapError("it holds pickled objects, which are never loaded; save an integer array")
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    place = Georeference(
        tuple(f"axis_{axis}" for axis in range(array.ndim)), (UNKNOWN,) * array.ndim
    )
    yield LazyRaster(array.shape, place, lambda window: np.array(array[window]))


def plan(path: Path, layout: MapSpec) -> FilePlan:
    return FilePlan(layout.extras())


def write(path: Path, layout: MapSpec, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    with path.open("wb") as file:
        np.save(file, layout.with_nan(codes), allow_pickle=False)
