"""The formats of rasters, and how to tell them apart.

A format's module loads only when it is needed. It has these functions:

- ``opened(path, options)`` is a context that yields a ``LazyRaster``.
- ``plan(path, spec)`` gives a ``FilePlan``, or raises ``MapError`` if it cannot hold that map.
- ``write(path, spec, values, metadata)`` gets the values in the format's own orientation.
"""

import importlib
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from gumfield._support.text import encoding_of
from gumfield.errors import MapError
from gumfield.io.georeference import Orientation, ascending, cf_order, north_up, picture, unchanged
from gumfield.io.raster import MapSpec, Metadata


class UnknownFormat(MapError):
    """The file is no map of any kind, so it may be a table."""


class Format(NamedTuple):
    name: str
    module_name: str
    orientation: Orientation
    #: Whether it holds a 3D map.
    volumes: bool = True
    #: The numbers of axes at which one file holds several maps. Otherwise files are numbered.
    batches: tuple[int, ...] = (1, 2, 3)
    has_variables: bool = False
    #: Whether gumfield writes real numbers in it.
    floats: bool = True
    writer_name: str = "write"
    #: The packages that read it, by the names under which they are installed.
    libraries: tuple[str, ...] = ()

    @property
    def module(self) -> ModuleType:
        return importlib.import_module(f"{__name__}.{self.module_name}")

    @property
    def write(self) -> Callable[[Path, MapSpec, np.ndarray, Metadata], None]:
        return getattr(self.module, self.writer_name)


_RASTERIO = ("rasterio",)
NETCDF = Format(
    "NetCDF", "netcdf", cf_order, has_variables=True, libraries=("h5py", "h5netcdf", "netCDF4")
)
TIFF = Format(
    "TIFF", "tiff", picture, batches=(1, 2), libraries=("rasterio", "tifffile", "imagecodecs")
)
PNG = Format("PNG", "png", picture, volumes=False, batches=(), floats=False, libraries=_RASTERIO)
JPEG = Format("JPEG", "jpeg", picture, libraries=_RASTERIO)  # It is only read.
ESRI = Format(
    "an ESRI grid", "esri", north_up, volumes=False, batches=(), floats=False, libraries=_RASTERIO
)
GSLIB = Format("GSLIB", "gslib", ascending, has_variables=True, floats=False)
NIFTI = Format("NIfTI", "nifti", unchanged, libraries=("nibabel",))
NPY = Format(".npy", "npy", unchanged)
VTK = Format("VTK", "vtk", ascending)  # It is only written.

_BY_SUFFIX = {
    ".nc": NETCDF,
    ".nc4": NETCDF,
    ".tif": TIFF,
    ".tiff": TIFF,
    ".png": PNG,
    ".asc": ESRI,
    ".gslib": GSLIB,
    ".sgems": GSLIB,
    ".nii": NIFTI,
    ".nii.gz": NIFTI._replace(writer_name="write_gzipped"),
    ".vti": VTK,
    ".npy": NPY,
}
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
GZIP_SIGNATURE = b"\x1f\x8b"
_JPEG_SIGNATURE = b"\xff\xd8"
_BY_SIGNATURE = {
    (b"\x89PNG",): PNG,
    TIFF_SIGNATURES: TIFF,
    (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF"): NETCDF,
    (b"\x93NUMPY",): NPY,
}
_REFUSED = {
    _JPEG_SIGNATURE: "it is a JPEG, a lossy format for photographs; save the map as PNG or TIFF",
    b"PK\3\4": "it is a zip archive; unpack it first",
    GZIP_SIGNATURE: "it is compressed with gzip; unpack it first",
}
#: These bytes hold the signature of either version of NIfTI.
NIFTI_SIGNATURE_END = 348
#: The start of a line in the header of an ESRI grid, and of the one that marks a file of geone's.
ESRI_KEY = re.compile(r"\s*(ncols|nrows|[xy]ll(corner|center)|cellsize|dx|dy|nodata_value)\b", re.I)
GEONE_KEY = re.compile(r"\s*#\s*NX\b", re.I)


def of_name(path: Path, floats: bool = False) -> tuple[Format, str]:
    """The format to write, and the ending that says so."""
    suffixes = [suffix for suffix in _BY_SUFFIX if _BY_SUFFIX[suffix].floats or not floats]
    for suffix in suffixes:
        if path.name.lower().endswith(suffix):
            return _BY_SUFFIX[suffix], suffix
    reason = "it holds fractions, so " if floats else ""
    raise MapError(f"{reason}the name must end in {', '.join(suffixes)}")


def of_content(path: Path, image: bool = False) -> Format:
    """The format to read. Only these are ever opened, so no file can name another to read."""
    start = start_of(path)
    for signatures, file_format in _BY_SIGNATURE.items():
        if start.startswith(signatures):
            return file_format
    if image and start.startswith(_JPEG_SIGNATURE):
        return JPEG
    if nifti_version(start) or (start.startswith(GZIP_SIGNATURE) and _is_gzipped_nifti(start)):
        return NIFTI
    for signature, reason in _REFUSED.items():
        if start.startswith(signature):
            raise MapError(reason)
    return _of_text(start.decode(encoding_of(start, whole=False), "replace"))


def start_of(path: Path) -> bytes:
    """The first bytes of a local file, which tell its format. An address is refused."""
    if re.match(r"\w\w+:/|/vsi", path.as_posix()) and not path.exists():
        raise MapError("only local files are read; download it first")
    try:
        with path.open("rb") as file:
            return file.read(2**16)
    except OSError as error:
        # Windows denies the permission to open a folder.
        raise MapError("it is a folder" if path.is_dir() else f"{error.strerror}") from error


def nifti_version(start: bytes) -> int | None:
    return 1 if start[344:348] == b"n+1\0" else 2 if start[4:8] == b"n+2\0" else None


def _is_gzipped_nifti(start: bytes) -> bool:
    try:
        unzipped = zlib.decompressobj(wbits=31).decompress(start, NIFTI_SIGNATURE_END)
    except zlib.error:
        return False
    return nifti_version(unzipped) is not None


def _of_text(text: str) -> Format:
    lines = [line for line in text.splitlines() if line.strip()]
    if not lines:
        raise MapError("the file is empty")
    if "<VRTDataset" in text:
        raise MapError(
            "it is a VRT, and files that a map names are never opened; "
            "make a GeoTIFF of it with gdal_translate"
        )
    if ESRI_KEY.match(lines[0]):
        return ESRI
    counts_variables = len(lines) > 2 and re.match(r"\s*\d+(\s|$)", lines[1])
    if "\0" not in text and (counts_variables or any(map(GEONE_KEY.match, lines))):
        return GSLIB
    raise UnknownFormat(
        "it is not a TIFF, PNG, NetCDF, ESRI ASCII, GSLIB, geone, NIfTI or .npy map"
    )
