"""NIfTI volumes, plain or gzipped, through nibabel. The fourth axis runs over separate maps."""

import gzip
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np

from gumfield._support.cf import MAPS
from gumfield.io.formats import GZIP_SIGNATURE, NIFTI_SIGNATURE_END, nifti_version
from gumfield.io.georeference import SPACE, Georeference
from gumfield.io.raster import FilePlan, LazyRaster, MapSpec, Metadata, ReadOptions, slabs

_HEADER_TYPES = {1: nibabel.Nifti1Header, 2: nibabel.Nifti2Header}
# Version 1 is the one that all programs read, but it has sides of 16 bits and an affine of 32. It
# is used unless that moves a voxel by this share of its size, which no viewer would show.
_LONGEST_SIDE_OF_VERSION_1 = 2**15 - 1
_TOLERATED_SHIFT = 1e-3
# A header places its voxels twice, by a qform and an sform, or not at all. Programs differ in which
# they follow, so an output overlays its source in all of them only if it has the same fields.
_SFORM_ROWS, _QFORM_OFFSETS = ([f"{name}_{axis}" for axis in SPACE] for name in ("srow", "qoffset"))
_PLACING_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", *_QFORM_OFFSETS),
    *("sform_code", *_SFORM_ROWS, "pixdim", "xyzt_units", "toffset"),
)
#: By the lowest three bits of ``xyzt_units``.
_UNITS = {1: "meter", 2: "mm", 3: "micron"}
#: nibabel's own logger prints each field that it mends.
_SILENT = logging.Logger("nifti", logging.CRITICAL + 1)


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    with path.open("rb") as file:
        zipped = file.read(2) == GZIP_SIGNATURE
    with gzip.open(path) if zipped else path.open("rb") as stream:
        header_type = _HEADER_TYPES[nifti_version(stream.read(NIFTI_SIGNATURE_END)) or 2]
        stream.seek(0)
        header = header_type.from_fileobj(stream, check=False)
        fields = {name: header[name].tolist() for name in _PLACING_FIELDS}
        header.check_fix(_SILENT)
        voxels = nibabel.arrayproxy.ArrayProxy(stream, header, mmap=False)
        shape = voxels.shape + (1,) * (3 - voxels.ndim)

        def read(window: tuple[slice, ...]) -> np.ndarray:
            values = voxels[window[: voxels.ndim]]
            while zipped and stream.read(2**22):  # gzip checks its sum at the end.
                pass
            return values.reshape(values.shape + (1,) * (len(shape) - values.ndim))

        yield LazyRaster(shape, _place(header, fields), read)


def _place(header: nibabel.Nifti1Header, fields: dict[str, Any]) -> Georeference:
    """Each axis has the role of the direction that it runs nearest to."""
    best, shape = header.get_best_affine(), header.get_data_shape()
    nearest = nibabel.io_orientation(best)[:, 0]
    roles = SPACE if np.isnan(nearest).any() else tuple(SPACE[int(axis)] for axis in nearest)
    steps = best[:3, [roles.index(role) for role in SPACE]]
    affine = np.column_stack([steps, best[:3, 3] - steps.sum(axis=1) / 2])
    source = {
        "roles": roles,
        "space": int(header["sform_code"]) or int(header["qform_code"]),
        "unit": _UNITS.get(fields["xyzt_units"] & 7, "unknown"),
        "fields": fields,
        "affine": best,
        "shape": shape,
    }
    others = ("time", "band", "axis_5", "axis_6")[: max(len(shape) - 3, 0)]
    return Georeference(
        roles + others, roles + (MAPS,) * len(others), affine, native={"nifti": source}
    )


def plan(path: Path, spec: MapSpec) -> FilePlan:
    source, placed = spec.place.native.get("nifti", {}), spec.place.is_affine()
    if source.get("space") == 0 and "shape" in source:
        # With neither form there is no field for the position of a window.
        placed = np.prod(source["shape"][:3]) == np.prod(spec.grid)
    return FilePlan(spec.lost(coordinates=placed, voxels=True))


def write(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    with path.open("wb") as file:
        _write_to(file, spec, codes, metadata)


def write_gzipped(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    # Without a name and a time in it, the same map gives the same bytes.
    with path.open("wb") as file, gzip.GzipFile("", "wb", 3, file, mtime=0) as stream:
        _write_to(stream, spec, codes, metadata)


def _write_to(
    stream: IO[bytes] | gzip.GzipFile, spec: MapSpec, codes: np.ndarray, metadata: Metadata
) -> None:
    place, source = spec.place, spec.place.native.get("nifti", {})
    absent = [role for role in SPACE if role not in place.roles]
    roles = source.get("roles", [*place.space, *absent])
    order = [[*place.roles, *absent].index(role) for role in [*roles, *[MAPS] * place.batch]]
    values = spec.with_nan(codes).reshape(codes.shape + (1,) * len(absent)).transpose(order)
    dtype = spec.dtype if spec.quantity else values.dtype
    header = _placed_header(spec, roles, values.shape)
    header.set_data_dtype(dtype)
    header.set_intent("none" if spec.quantity else "label")
    comment = nibabel.nifti1.Nifti1Extension("comment", json.dumps(metadata).encode())
    header.extensions.append(comment)
    header.write_to(stream)
    for window in slabs(values.T.shape):  # The first axis runs fastest.
        stream.write(values.T[window].astype(dtype, copy=False).tobytes())


def _placed_header(spec: MapSpec, roles: list[str], shape: tuple[int, ...]) -> nibabel.Nifti1Header:
    """For voxels whose first three axes have these roles."""
    place, source = spec.place, spec.place.native.get("nifti", {})
    affine = np.eye(4)
    affine[:3] = place.filled_affine(spec.shape)[:, [*map(SPACE.index, roles), 3]]
    affine[:3, 3] += affine[:3, :3].sum(axis=1) / 2  # NIfTI places the centres of voxels.
    tolerance = _TOLERATED_SHIFT * np.linalg.norm(affine[:3, :3], axis=0).min()

    def is_near(other: np.ndarray) -> bool:
        return bool((abs(affine - other)[:3] @ [*shape[:3], 1]).max() <= tolerance)

    fits = is_near(affine.astype(np.float32)) and max(shape) <= _LONGEST_SIDE_OF_VERSION_1
    header = _HEADER_TYPES[1 if fits else 2]()
    header.set_data_shape(shape)
    window = nibabel.affines.from_matvec(np.eye(3), [place.offsets.get(role, 0) for role in roles])
    if "fields" not in source or not is_near(source["affine"] @ window):  # It is a new grid.
        header.set_sform(affine, source.get("space") or "aligned")
        header.set_qform(affine, source.get("space") or "aligned")
        header.set_xyzt_units(place.header_unit)
        return header
    if not place.batch:  # ITK lays no volume of one slice on a 2D image.
        header.set_data_shape(shape[: len(source["shape"])])
    for name, value in source["fields"].items():
        header[name] = value
    if place.batch and place.dims[0] != "time":  # The fourth axis is no longer the source's.
        header["pixdim"][4], header["toffset"] = 1, 0
        header["xyzt_units"] &= 7
    if header["sform_code"]:
        for name in _SFORM_ROWS:
            header[name] = header[name] @ window
    if header["qform_code"] and window[:3, 3].any():
        (mended := header.copy()).check_fix(_SILENT)
        for name, row in zip(_QFORM_OFFSETS, mended.get_qform() @ window, strict=False):
            header[name] = row[3]
    return header
