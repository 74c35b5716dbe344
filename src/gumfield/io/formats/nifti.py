"""NIfTI label volumes, through nibabel. The fourth axis runs over separate maps."""

import gzip
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from gumfield._support.cf import MAPS
from gumfield.io.formats import nifti_version
from gumfield.io.georeference import SPACE, Georeference
from gumfield.io.raster import FilePlan, LazyRaster, MapSpec, ReadOptions

_LONGEST_SIDE_OF_VERSION_1 = 2**15 - 1


@contextmanager
def opened(path: Path, choices: ReadOptions) -> Iterator[LazyRaster]:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if zipped else path.open("rb") as stream:
        kind: Any = (
            nibabel.Nifti1Image if nifti_version(stream.read(400)) == 1 else nibabel.Nifti2Image
        )
        stream.seek(0)
        # nibabel prints each field that it mends.
        with nibabel.imageglobals.LoggingOutputSuppressor():
            holder = kind.make_file_map({"image": stream})
            image = kind.from_file_map(holder, mmap=False)
        shape = image.shape + (1,) * (3 - len(image.shape))

        def read(window: tuple[slice, ...]) -> np.ndarray:
            values = image.dataobj[window[: len(image.shape)]]
            while zipped and stream.read(2**22):  # gzip checks its sum at the end.
                pass
            return values.reshape(values.shape + (1,) * (len(shape) - values.ndim))

        yield LazyRaster(shape, _place(image, len(shape)), read)


def plan(path: Path, layout: MapSpec) -> FilePlan:
    return FilePlan(layout.extras(*["coordinates"] * layout.place.is_affine()))


def write(path: Path, layout: MapSpec, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    path.write_bytes(as_bytes(layout, codes, about))


def as_bytes(layout: MapSpec, codes: np.ndarray, about: Mapping[str, Any]) -> bytes:
    place, source = layout.place, layout.place.native.get("nifti", {})
    absent = [role for role in SPACE if role not in place.roles]
    roles = source.get("roles", [*place.space, *absent])
    order = [[*place.roles, *absent].index(role) for role in [*roles, *[MAPS] * place.batch]]
    values = layout.with_nan(codes).reshape(codes.shape + (1,) * len(absent)).transpose(order)
    affine = np.eye(4)
    affine[:3] = place.filled_affine(layout.shape)[:, [*map(SPACE.index, roles), 3]]
    affine[:3, 3] += affine[:3, :3].sum(axis=1) / 2  # NIfTI places the centres of voxels.
    # Version 1 is the one that all programs read, but its numbers are short.
    rounding = abs(affine - affine.astype(np.float32))[:3] @ [*values.shape[:3], 1]
    exact = rounding.max() < 1e-3 * np.linalg.norm(affine[:3, :3], axis=0).min()
    short = exact and max(values.shape) <= _LONGEST_SIDE_OF_VERSION_1
    kind: Any = nibabel.Nifti1Image if short else nibabel.Nifti2Image
    image = kind(values, affine, dtype=values.dtype)
    image.set_sform(affine, source.get("space") or "aligned")
    image.set_qform(affine, source.get("space") or "aligned")
    image.header.set_xyzt_units(source.get("unit"))
    image.header.set_intent("none" if layout.quantity else "label")
    comment = nibabel.nifti1.Nifti1Extension("comment", json.dumps(about).encode())
    image.header.extensions.append(comment)
    return image.to_bytes()


def _place(image: Any, ndim: int) -> Georeference:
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
