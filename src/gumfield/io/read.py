"""Reading class maps as people save them."""

import errno
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support import arrays, cf, checks
from gumfield.errors import MapError, printable
from gumfield.io import axes, formats, plausibility
from gumfield.io.class_map import ClassMap
from gumfield.io.coordinates import with_affine
from gumfield.io.place import Place
from gumfield.io.stored import COLOURS, Choices, Stored, check_size


def read_map(
    path: str | Path,
    nodata: float | Sequence[float] | None = None,
    variable: str | None = None,
    window: Any = None,
    *,
    layers: str | None = None,
) -> ClassMap:
    """Read a class map: TIFF, PNG, NetCDF, ESRI ASCII, GSLIB, geone, NIfTI or ``.npy``.

    Args:
        path: A local file. Its content tells the format.
        nodata: One or more codes that mean no data, beside what the file marks.
        variable: Which variable of a NetCDF, GSLIB or geone file holds the map.
        window: The part to read: a ``(start, stop)`` or a slice for each of the last axes.
        layers: What the layers of a stack are: ``"maps"``, ``"volume"`` or ``"colours"``.
    """
    path, markers = Path(path), arrays.nodata_markers(nodata)
    if layers is not None:
        checks.choice("layers", layers, axes.LAYERS)
    try:
        with opened(path, Choices(variable, layers)) as stored:
            values, place = load(stored, window, layers)
        found = _as_classes(values, place, stored, markers, path)
        if not stored.own:
            plausibility.check(found, found.classes)
    except MapError as error:
        raise MapError(f"{path}: {error}") from error
    return found


def read_values(
    path: str | Path, variable: str | None = None, window: Any = None, layers: str | None = None
) -> tuple[np.ma.MaskedArray, Place, Stored]:
    """A raster's numbers, which need not be classes. Under the mask they are as the file has them.

    Colours become codes, as in ``read_map``.
    """
    try:
        with opened(Path(path), Choices(variable, layers)) as stored:
            values, place = load(stored, window, layers)
        if values.ndim > len(place.dims):
            return _colour_codes(values)[0], place, stored
    except MapError as error:
        raise MapError(f"{path}: {error}") from error
    return np.ma.masked_array(values, cf.equals_any(values.data, stored.markers)), place, stored


def as_class_map(source: Any, layers: str | None = None) -> ClassMap:
    """From a ``ClassMap``, the path of a file, an xarray array, or a plain array of one map."""
    if isinstance(source, ClassMap):
        return source
    if isinstance(source, str | os.PathLike):
        return read_map(Path(source))
    if not arrays.is_xarray(source):
        return ClassMap(source)
    from gumfield.io.formats.labelled import from_xarray

    stored = from_xarray(source)
    return _as_classes(*load(stored, None, layers), stored, [], None)


@contextmanager
def opened(path: Path, choices: Choices) -> Iterator[Stored]:
    kind = formats.of_content(path, choices.image)
    if choices.variable is not None and not kind.has_variables:
        warnings.warn(f"{path} has no variables, so --variable does nothing", stacklevel=2)
    reader = kind.module.opened
    try:
        with reader(path.absolute(), choices) as stored:
            yield stored
    except (MapError, MemoryError, Warning):
        raise
    except Exception as error:  # Each decoder has errors of its own for broken bytes.
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        told = " ".join(printable(str(getattr(cause, "strerror", None) or cause)).split())
        if getattr(cause, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EACCES):
            raise MapError(f"it cannot be read ({cause})") from error
        raise MapError(f"the file is cut off or damaged ({told[:200]})") from error


def load(stored: Stored, window: Any, layers: str | None) -> tuple[np.ma.MaskedArray, Place]:
    """The values in the window, as (maps, *grid, colours) with the first and the last optional."""
    shape, roles = stored.shape, axes.settled_roles(stored.place, stored.shape, layers)
    kept = sorted(axes.kept_axes(roles, shape), key=lambda axis: roles[axis] != cf.MAPS)
    slices = axes.window_slices(window, kept, shape)
    sides = [slices[axis].stop - slices[axis].start for axis in kept]
    check_size(sides, f"read a {'smaller ' * (window is not None)}part of it with --window")
    if 0 in shape:
        raise MapError(f"its shape is {shape}, so it has no sites")
    channels = [axis for axis, role in enumerate(roles) if role == COLOURS]
    values = np.ma.asarray(stored.read(slices))
    values = values.transpose([*np.setdiff1d(range(len(shape)), kept + channels), *kept, *channels])
    place = with_affine(replace(stored.place, roles=roles)).cut(slices, shape).along(kept)
    if (n_stacked := place.roles.count(cf.MAPS)) > 1:
        place, sides = place.for_samples(True), [-1, *sides[n_stacked:]]
    return values.reshape(sides + [shape[axis] for axis in channels]), place


def _as_classes(
    values: np.ma.MaskedArray, place: Place, stored: Stored, extra: list[float], path: Path | None
) -> ClassMap:
    markers, rgb = [*stored.markers, *extra], False
    if values.ndim > len(place.dims):
        values, rgb = _colour_codes(values)
        markers = extra if rgb else markers
    if markers and values.dtype.kind in "biuf":
        values = np.ma.masked_array(values, cf.equals_any(values.data, markers))
    nodata = next((int(each) for each in markers if abs(each) < 2**31 and each == int(each)), None)
    names, colours = (
        {code: each for code, each in table.items() if code not in markers}
        for table in (stored.names, stored.colours)
    )
    try:
        found = ClassMap(
            values, names, batch=place.batch, nodata=nodata, rgb=rgb, path=path, place=place
        )
    except (TypeError, ValueError) as error:
        raise MapError(str(error)) from error
    if rgb or colours:
        classes = set(found.classes[: checks.MAX_CLASSES + 1].tolist())
        # A palette is padded with black.
        used = {c: each for c, each in colours.items() if each != "#000000" or c in classes}
        found = replace(found, colours={c: f"#{c:06x}" for c in sorted(classes)} if rgb else used)
    return found


def _colour_codes(pixels: np.ma.MaskedArray) -> tuple[np.ma.MaskedArray, bool]:
    """Grey levels if all pixels are grey, and else 0xRRGGBB. A fourth channel is alpha."""
    channels = pixels.data[..., :3]
    hidden = np.ma.getmaskarray(pixels)[..., :3].all(axis=-1)
    if pixels.shape[-1] == 4:
        hidden |= pixels.data[..., 3] == 0
    if ((channels == channels[..., :1]).all(axis=-1) | hidden).all():
        return np.ma.masked_array(channels[..., 0], hidden), False
    if channels.dtype == np.uint16:
        levels = np.unique(channels[~hidden])
        if len(np.unique(levels >> 8)) == len(levels):  # Eight bits tell them all apart.
            channels = (channels >> 8).astype(np.uint8)
    if channels.dtype != np.uint8:
        raise MapError(
            f"its colours are {pixels.dtype}, and only 8-bit colours can be classes; "
            "if the layers are separate maps, pass --layers maps"
        )
    red, green, blue = np.moveaxis(channels, -1, 0).astype(np.int32)
    return np.ma.masked_array(red << 16 | green << 8 | blue, hidden), True
