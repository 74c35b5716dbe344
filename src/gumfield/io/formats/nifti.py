"""NIfTI volumes, plain or gzipped, through nibabel. The fourth axis runs over separate maps."""

import gzip
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel
import numpy as np

from gumfield._support.cf import MAPS
from gumfield.io.formats import GZIP_SIGNATURE, NIFTI_SIGNATURE_END, nifti_version
from gumfield.io.georeference import SPACE, Georeference
from gumfield.io.raster import FilePlan, LazyRaster, MapSpec, Metadata, ReadOptions

_IMAGE_TYPES = {1: nibabel.Nifti1Image, 2: nibabel.Nifti2Image}
# Version 1 is the one that all programs read, but it has sides of 16 bits and an affine of 32. It
# is used unless that moves a voxel by this share of its size, which no viewer would show.
_LONGEST_SIDE_OF_VERSION_1 = 2**15 - 1
_TOLERATED_SHIFT = 1e-3


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    with path.open("rb") as file:
        zipped = file.read(2) == GZIP_SIGNATURE
    with gzip.open(path) if zipped else path.open("rb") as stream:
        image_type = _IMAGE_TYPES[nifti_version(stream.read(NIFTI_SIGNATURE_END)) or 2]
        stream.seek(0)
        # nibabel prints each field that it mends.
        with nibabel.imageglobals.LoggingOutputSuppressor():
            file_map = image_type.make_file_map({"image": stream})
            image = image_type.from_file_map(file_map, mmap=False)
        shape = image.shape + (1,) * (3 - len(image.shape))

        def read(window: tuple[slice, ...]) -> np.ndarray:
            values = image.dataobj[window[: len(image.shape)]]
            while zipped and stream.read(2**22):  # gzip checks its sum at the end.
                pass
            return values.reshape(values.shape + (1,) * (len(shape) - values.ndim))

        yield LazyRaster(shape, _place(image, len(shape)), read)


def plan(path: Path, spec: MapSpec) -> FilePlan:
    return FilePlan(spec.lost(coordinates=spec.place.is_affine()))


def write(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    path.write_bytes(_as_bytes(spec, codes, metadata))


def write_gzipped(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    # Without a time in it, the same map gives the same bytes.
    path.write_bytes(gzip.compress(_as_bytes(spec, codes, metadata), compresslevel=3, mtime=0))


def _as_bytes(spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> bytes:
    place, source = spec.place, spec.place.native.get("nifti", {})
    absent = [role for role in SPACE if role not in place.roles]
    roles = source.get("roles", [*place.space, *absent])
    order = [[*place.roles, *absent].index(role) for role in [*roles, *[MAPS] * place.batch]]
    values = spec.with_nan(codes).reshape(codes.shape + (1,) * len(absent)).transpose(order)
    affine = np.eye(4)
    affine[:3] = place.filled_affine(spec.shape)[:, [*map(SPACE.index, roles), 3]]
    affine[:3, 3] += affine[:3, :3].sum(axis=1) / 2  # NIfTI places the centres of voxels.
    rounding = abs(affine - affine.astype(np.float32))[:3] @ [*values.shape[:3], 1]
    exact = rounding.max() < _TOLERATED_SHIFT * np.linalg.norm(affine[:3, :3], axis=0).min()
    version = 1 if exact and max(values.shape) <= _LONGEST_SIDE_OF_VERSION_1 else 2
    image = _IMAGE_TYPES[version](values, affine, dtype=values.dtype)
    image.set_sform(affine, source.get("space") or "aligned")
    image.set_qform(affine, source.get("space") or "aligned")
    image.header.set_xyzt_units(source.get("unit"))
    image.header.set_intent("none" if spec.quantity else "label")
    comment = nibabel.nifti1.Nifti1Extension("comment", json.dumps(metadata).encode())
    image.header.extensions.append(comment)
    return image.to_bytes()


def _place(image: nibabel.Nifti1Image, ndim: int) -> Georeference:
    """Each axis has the role of the direction that it runs nearest to."""
    nearest = nibabel.io_orientation(image.affine)[:, 0]
    roles = SPACE if np.isnan(nearest).any() else tuple(SPACE[int(axis)] for axis in nearest)
    steps = image.affine[:3, [roles.index(role) for role in SPACE]]
    affine = np.column_stack([steps, image.affine[:3, 3] - steps.sum(axis=1) / 2])
    header = image.header
    space = int(header["sform_code"]) or int(header["qform_code"])
    native = {"roles": roles, "space": space, "unit": header.get_xyzt_units()[0]}
    others = ("time", "band", "axis_5", "axis_6")[: ndim - 3]
    return Georeference(
        roles + others, roles + (MAPS,) * len(others), affine, native={"nifti": native}
    )
