"""NumPy's ``.npy``: a bare array."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from gumfield._support.cf import UNKNOWN
from gumfield.errors import MapError
from gumfield.io.georeference import Georeference
from gumfield.io.raster import FilePlan, LazyRaster, MapSpec, Metadata, ReadOptions


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    with path.open("rb") as file:
        is_version_1 = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise MapError("it holds pickled objects, which are never loaded; save an integer array")

    def read(window: tuple[slice, ...]) -> np.ndarray:
        # The mapping must not outlive this call: Windows replaces no file that is mapped.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[window])

    dims = tuple(f"axis_{axis}" for axis in range(len(shape)))
    yield LazyRaster(shape, Georeference(dims, (UNKNOWN,) * len(shape)), read)


def plan(path: Path, spec: MapSpec) -> FilePlan:
    return FilePlan(spec.lost(coordinates=False))


def write(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    with path.open("wb") as file:
        np.save(file, spec.with_nan(codes), allow_pickle=False)
