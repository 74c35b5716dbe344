"""HDF5, in which NetCDF-4 is stored: what h5py alone does not do, or not safely."""

import io
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import h5py
import imagecodecs
import numpy as np
from h5py import h5z

from gumfield.errors import MapError

#: The compressions that netCDF has and h5py lacks, by the numbers of their filters.
_DECOMPRESSORS = {307: "bz2_decode", 32001: "blosc_decode", 32015: "zstd_decode"}
_FILTERS_OF_H5PY = {*range(h5z.FILTER_DEFLATE, h5z.FILTER_SCALEOFFSET + 1), h5z.FILTER_LZF}


def refuse_links(file: h5py.File) -> None:
    """HDF5 follows links to other files, and can keep an array in another."""

    def leaves(name: str, link: object) -> bool | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        elsewhere = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return bool(elsewhere or isinstance(link, h5py.ExternalLink)) or None

    if file.visititems_links(leaves):
        raise MapError(
            "it keeps data in another file, and files that a map names are never opened; "
            "make one file of it with nccopy"
        )


def read(array: h5py.Dataset, window: tuple[slice, ...]) -> np.ndarray:
    """The values in a window that lies within the array."""
    storage = array.id.get_create_plist()
    filters = [storage.get_filter(index)[0] for index in range(storage.get_nfilters())]
    if _FILTERS_OF_H5PY.issuperset(filters):
        return np.asarray(array[window])
    values = np.full([part.stop - part.start for part in window], array.fillvalue, array.dtype)
    origin = [part.start for part in window]
    for box in array.iter_chunks(window) if values.size else ():
        corner = tuple(p.start // side * side for p, side in zip(box, array.chunks, strict=True))
        if array.id.get_chunk_info_by_coord(corner).size:  # Otherwise it was never written.
            skipped, data = array.id.read_direct_chunk(corner)
            for index in reversed(range(len(filters))):
                if not skipped >> index & 1:
                    data = _unfiltered(data, filters[index], array.dtype.itemsize)
            chunk = np.frombuffer(data, array.dtype).reshape(array.chunks)
            values[_counted_from(origin, box)] = chunk[_counted_from(corner, box)]
    return values


def _unfiltered(data: bytes, number: int, itemsize: int) -> bytes:
    """The bytes of a chunk as they were before the filter of this number."""
    if number in _DECOMPRESSORS:
        return getattr(imagecodecs, _DECOMPRESSORS[number])(data)
    if number == h5z.FILTER_SHUFFLE:
        end = len(data) // itemsize * itemsize
        return np.frombuffer(data[:end], np.uint8).reshape(itemsize, -1).T.tobytes() + data[end:]
    if number != h5z.FILTER_FLETCHER32:
        raise NotImplementedError(f"HDF5's filter {number}")
    if imagecodecs.h5checksum_fletcher32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise ValueError("a chunk fails its checksum")
    return data[:-4]


def _counted_from(origin: Sequence[int], box: tuple[slice, ...]) -> tuple[slice, ...]:
    return tuple(slice(p.start - at, p.stop - at) for p, at in zip(box, origin, strict=True))


@contextmanager
def unfailing(path: Path) -> Iterator[Any]:
    """A new file, whose first failure to write is raised only after the block.

    HDF5 crashes the process when a write fails, as on a full disk, so it must never learn of one.
    The stream lists them in ``failures``, so that a long job can stop early.
    """
    failures: list[BaseException] = []

    def writer(file: io.FileIO) -> Generator[int, memoryview, None]:
        # A signal's handler may raise as a function is entered, before any ``try`` of its own.
        # A generator is resumed inside its ``try``.
        size = 0
        while True:
            try:
                while True:
                    rest = memoryview((yield size)).cast("B")
                    size = len(rest)
                    while rest and not failures:
                        rest = rest[file.write(rest) :]
            except (Exception, KeyboardInterrupt, SystemExit) as error:
                failures.append(error)

    with path.open("w+b", buffering=0) as file:
        next(writes := writer(file))
        lengths: list[int] = []  # HDF5 ends by setting the file's length, which may fail too.
        stream = SimpleNamespace(write=writes.send, truncate=lengths.append, failures=failures)
        for name in ("read", "readinto", "seek", "tell", "flush"):
            setattr(stream, name, getattr(file, name))
        try:
            yield stream
        finally:
            if failures:
                raise failures[0]
        file.truncate(lengths[-1])
