"""The formats, and how to tell them apart.

A format's module has ``opened``, ``plan`` and ``write``. It loads only when it is needed.
"""

import importlib
import re
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from gumfield._support.text import encoding_of
from gumfield.errors import MapError
from gumfield.io import georeference


class UnknownFormat(MapError):
    """The file is no map of any kind, so it may be a table."""


class Format(NamedTuple):
    name: str
    module_name: str
    orientation: georeference.Orientation
    #: Whether it holds a 3D map.
    volumes: bool = True
    #: The numbers of axes at which one file holds several maps. Otherwise files are numbered.
    batches: tuple[int, ...] = (1, 2, 3)
    has_variables: bool = False
    #: Whether gumfield writes real numbers in it.
    floats: bool = True

    @property
    def module(self) -> Any:
        return importlib.import_module(f"{__name__}.{self.module_name}")


NETCDF = Format("NetCDF", "netcdf", georeference.cf_order, has_variables=True)
TIFF = Format("TIFF", "tiff", georeference.picture, batches=(1, 2))
PNG = Format("PNG", "png", georeference.picture, volumes=False, batches=(), floats=False)
ESRI = Format(
    "an ESRI grid", "esri", georeference.north_up, volumes=False, batches=(), floats=False
)
GSLIB = Format("GSLIB", "gslib", georeference.ascending, has_variables=True, floats=False)
NIFTI = Format("NIfTI", "nifti", georeference.unchanged)
NIFTI_GZ = NIFTI._replace(module_name="nifti_gz")
NPY = Format(".npy", "npy", georeference.unchanged)
JPEG = Format("JPEG", "jpeg", georeference.picture, volumes=False, batches=(), floats=False)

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
    ".nii.gz": NIFTI_GZ,
    ".npy": NPY,
}
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BY_SIGNATURE = {
    (b"\x89PNG",): PNG,
    TIFF_SIGNATURES: TIFF,
    (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF"): NETCDF,
    (b"\x93NUMPY",): NPY,
}
_JPEG_SIGNATURE = b"\xff\xd8"
_REFUSED = {
    _JPEG_SIGNATURE: "it is a JPEG, a lossy format for photographs; save the map as PNG or TIFF",
    b"PK\3\4": "it is a zip archive; unpack it first, or save a workbook's table as CSV",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
}
#: The start of a line in the header of an ESRI grid.
ESRI_KEY = r"\s*(ncols|nrows|[xy]ll(corner|center)|cellsize|dx|dy|nodata_value)\b"


def of_name(path: Path, floats: bool = False) -> tuple[Format, str]:
    """The format to write, and the ending that says so."""
    fitting = {suffix: kind for suffix, kind in _BY_SUFFIX.items() if kind.floats or not floats}
    for suffix, kind in fitting.items():
        if path.name.lower().endswith(suffix):
            return kind, suffix
    reason = "it holds fractions, so " * floats
    raise MapError(f"{path}: {reason}the name must end in {', '.join(fitting)}")


def of_content(path: Path, image: bool = False) -> Format:
    """The format to read. Only these are ever opened, so no file can name another to read."""
    if re.match(r"\w\w+:/|/vsi", str(path)) and not path.exists():
        raise MapError("only local files are read; download the map first")
    try:
        with path.open("rb") as file:
            start = file.read(2**16)
    except OSError as error:
        raise MapError(f"{error.strerror}") from error
    for signatures, kind in _BY_SIGNATURE.items():
        if start.startswith(signatures):
            return kind
    if image and start.startswith(_JPEG_SIGNATURE):
        return JPEG
    if nifti_version(start):
        return NIFTI
    if start.startswith(b"\x1f\x8b") and nifti_version(_unzipped(start)):
        return NIFTI_GZ
    for signature, reason in _REFUSED.items():
        if start.startswith(signature):
            raise MapError(reason)
    return _of_text(start.decode(encoding_of(start, whole=False), "replace"))


def nifti_version(start: bytes) -> int | None:
    return 1 if start[344:348] == b"n+1\0" else 2 if start[4:8] == b"n+2\0" else None


def _unzipped(start: bytes) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(start, 400)
    except zlib.error:
        return b""


def _of_text(text: str) -> Format:
    lines = [line for line in text.splitlines() if line.strip()]
    if not lines:
        raise MapError("the file is empty")
    if "<VRTDataset" in text:
        raise MapError(
            "it is a VRT, and files that a map names are never opened; "
            "make a GeoTIFF of it with gdal_translate"
        )
    if re.match(ESRI_KEY, lines[0], re.IGNORECASE):
        return ESRI
    counted = len(lines) > 2 and re.match(r"\s*\d+(\s|$)", lines[1])
    if "\0" not in text and (
        counted or any(re.match(r"\s*#\s*NX\b", line, re.I) for line in lines)
    ):
        return GSLIB
    raise UnknownFormat(
        "it is not a TIFF, PNG, NetCDF, ESRI ASCII, GSLIB, geone, NIfTI or .npy map"
    )
