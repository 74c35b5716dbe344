"""The size of a TIFF's voxels, as ImageJ, OME and TIFF's own resolution give it.

The fields are carried to a TIFF as they were, and a ``VoxelSize`` sums them up for other formats.
"""

import math
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from gumfield.io.georeference import VoxelSize
from gumfield.io.raster import MapSpec

_METRES = {
    **dict.fromkeys(("å", "angstrom"), 1e-10),
    **dict.fromkeys(("nm", "nanometer"), 1e-9),
    # With the micro sign, the Greek letter, and ImageJ's escape for the first.
    **dict.fromkeys(("µm", "μm", r"\u00b5m", "um", "micron", "micrometer"), 1e-6),
    **dict.fromkeys(("mm", "millimeter"), 1e-3),
    **dict.fromkeys(("cm", "centimeter"), 1e-2),
    **dict.fromkeys(("in", "inch"), 0.0254),
    **dict.fromkeys(("m", "meter"), 1.0),
}
_IMAGEJ_FIELDS = ("unit", "yunit", "zunit", "spacing", "xorigin", "yorigin", "zorigin")
_OME_FIELDS = [f"PhysicalSize{axis}{part}" for axis in "XYZ" for part in ("", "Unit")]


def read_calibration(tiff: tifffile.TiffFile) -> dict[str, Any]:
    """Entries for ``Georeference.native``."""
    tags = tiff.pages.first.tags
    fields: dict[str, Any] = {}
    resolution = [tags.valueof(name, ()) for name in ("XResolution", "YResolution")]
    pixel = [1.0, 1.0]
    if all(np.shape(fraction) == (2,) and min(fraction) > 0 for fraction in resolution):
        fields["resolution"] = resolution, int(tags.valueof("ResolutionUnit", 2))
        pixel = [length / count for count, length in resolution]
    ome = _only(_OME_FIELDS, _ome_pixels(tiff))
    imagej = _only(_IMAGEJ_FIELDS, tiff.imagej_metadata or {})
    if any(key in ome for key in _OME_FIELDS[::2]):
        fields["ome"], sides = ome, [ome.get(key, 1) for key in _OME_FIELDS[::2]]
        units = [ome.get(key, "µm") for key in _OME_FIELDS[1::2]]
    elif imagej or (tiff.is_imagej and pixel != [1, 1]):
        fields["imagej"], sides = imagej, [*pixel, imagej.get("spacing", 1)]
        units = [imagej.get(key, imagej.get("unit")) for key in _IMAGEJ_FIELDS[:3]]
    else:
        return {"tiff": fields}
    with suppress(ValueError):
        if voxels := _voxel_size([abs(float(side)) for side in sides], units):
            return {"tiff": fields, "voxels": voxels}
    return {"tiff": fields}


def is_calibrated(spec: MapSpec) -> bool:
    """Whether the map goes into a TIFF of ImageJ's or OME's, which has a page for each band."""
    fields = spec.place.native.get("tiff", {})
    return "imagej" in fields or ("ome" in fields and spec.dtype != np.int64)  # OME has no such.


def resolution_options(spec: MapSpec) -> dict[str, Any]:
    """As keywords of tifffile's."""
    fractions, unit = spec.place.native.get("tiff", {}).get("resolution", (None, None))
    return {"resolution": fractions, "resolutionunit": unit if unit in (1, 2, 3, 4, 5) else None}


def description(
    spec: MapSpec, shape: tuple[int, int, int, int], dtype: np.dtype, titles: Sequence[str]
) -> tuple[bytes, Sequence[tuple]]:
    """The description and further tags of a stack of (pages, rows, columns, samples)."""
    fields, n_pages, coloured = spec.place.native["tiff"], shape[0], shape[-1] > 1
    # The classes' probabilities are channels, and separate maps are frames.
    stacked = "Z" if len(spec.grid) == 3 else "C" if spec.quantity else "T"
    axes, sides = (f"{stacked}YXS", shape) if coloured else (f"{stacked}YX", shape[:-1])
    named = stacked != "Z" and len(titles) == n_pages
    if "imagej" in fields:
        imagej = dict(fields["imagej"])
        for role, offset in spec.place.offsets.items():  # ImageJ counts its origin in pixels.
            if offset and isinstance(origin := imagej.get(f"{role}origin", 0), int | float):
                imagej[f"{role}origin"] = origin - offset
        text = tifffile.imagej_description(sides, axes, rgb=coloured, **imagej)
        labels = tifffile.imagej_metadata_tag({"Labels": list(titles)}, "<") if named else ()
        return text.encode(), labels
    channels = {"Channel": {"Name": list(titles)}} if named and stacked == "C" else {}
    # With a fixed identifier, the same map gives the same bytes.
    ome = tifffile.OmeXml(UUID=str(uuid.UUID(int=0)))
    ome.addimage(dtype, sides, (n_pages, 1, 1, *shape[1:]), axes=axes, **fields["ome"], **channels)
    return ome.tostring(declaration=True).encode(), ()


def _only(keys: Sequence[str], fields: Mapping[str, Any]) -> dict[str, Any]:
    return {key: fields[key] for key in keys if key in fields}


def _ome_pixels(tiff: tifffile.TiffFile) -> Mapping[str, str]:
    with suppress(ElementTree.ParseError):
        pixels = ElementTree.fromstring(tiff.ome_metadata or "").find(".//{*}Pixels")
        return {} if pixels is None else pixels.attrib
    return {}


def _voxel_size(sides: Sequence[float], units: Sequence[object]) -> VoxelSize | None:
    """In the nearest of the units that all formats know. ``None`` if it says nothing."""
    metres = [_METRES.get(str(unit).lower().removesuffix("s"), 0) for unit in units]
    if not all(0 < side < math.inf for side in sides):
        return None
    if not all(metres):
        return None if set(sides) == {1} else VoxelSize(tuple(sides), "unknown")
    unit = "micron" if metres[0] < 1e-3 else "mm" if metres[0] < 1 else "meter"
    scaled = (side * (size / _METRES[unit]) for side, size in zip(sides, metres, strict=True))
    return VoxelSize(tuple(scaled), unit)
