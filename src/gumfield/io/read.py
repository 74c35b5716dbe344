"""Reading class maps as people save them."""

import errno
import math
import operator
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support import arrays, cf, checks
from gumfield._support.arrays import is_one_plane
from gumfield._support.cf import MAPS, UNKNOWN
from gumfield.errors import MapError
from gumfield.io import formats, legend
from gumfield.io.class_map import ClassMap
from gumfield.io.georeference import SPACE, Georeference, with_affine
from gumfield.io.raster import COLOURS, LazyRaster, ReadOptions, check_size
from gumfield.messages import excerpt, printable

# Which axes of a stored array lie in space, and which part of them is wanted.

LAYERS = ("maps", "volume", "colours")
_ASK = "pass --layers maps or --layers volume"


def kept_axes(roles: Sequence[str], shape: Sequence[int]) -> list[int]:
    """The axes that count. One of a single site goes, though 1 × n keeps its shape."""
    kept = [axis for axis, role in enumerate(roles) if role != COLOURS]
    kept = [axis for axis in kept if roles[axis] != MAPS or shape[axis] != 1]
    for axis in sorted(kept, key=lambda axis: roles[axis] in ("x", "y")):
        if shape[axis] == 1 and sum(roles[each] != MAPS for each in kept) > 2:
            kept.remove(axis)
    return kept


def settled_roles(place: Georeference, shape: Sequence[int], layers: str | None) -> tuple[str, ...]:
    """The role of every axis that counts, from the file, the user's answer, or its position."""
    roles = [
        UNKNOWN if role in SPACE and role in place.roles[axis + 1 :] else role
        for axis, role in enumerate(place.roles)
    ]
    if layers == "colours" and COLOURS not in roles:
        roles[_channel_axis(roles, shape)] = COLOURS
    kept = kept_axes(roles, shape)
    rank = {MAPS: 0, "z": 1, UNKNOWN: 2}
    stacked = sorted(kept, key=lambda axis: rank.get(roles[axis], 3))[:-2]
    if layers in ("maps", "volume"):
        for axis in stacked:
            roles[axis] = "z" if layers == "volume" and axis == stacked[-1] else MAPS
    dims = [place.dims[axis] for axis in kept]
    if layers != "maps" and is_one_plane(dims) and MAPS in (roles[axis] for axis in kept):
        if layers is None:
            sides = " by ".join(map(excerpt, dims))
            doubt = f"{sides} is read as one 2D map; for separate 1D maps pass --layers maps"
            warnings.warn(doubt, stacklevel=2)
        roles = [UNKNOWN if a in kept and r == MAPS else r for a, r in enumerate(roles)]
    if kept and all(roles[axis] == MAPS for axis in kept):  # A series in time is a 1D map.
        roles[kept[-1]] = UNKNOWN
    grid = [axis for axis in kept if roles[axis] != MAPS]
    if not grid or len(grid) > 3:
        raise MapError(
            f"its shape is {tuple(shape)}, and a map has 1 to 3 axes in space"
            + (f"; {_ASK}" if grid else "")
        )
    if len(grid) == 3 and "z" not in (roles[axis] for axis in grid):
        doubt = "the map is read as a volume, but its layers may be separate maps"
        warnings.warn(f"{doubt}; {_ASK}", stacklevel=2)
    for axis in reversed(grid):
        if roles[axis] == UNKNOWN:
            taken = [roles[each] for each in grid]
            roles[axis] = next(role for role in SPACE if role not in taken)
    # An axis that goes gives up a role that another has taken.
    taken = [roles[axis] for axis in grid]
    return tuple(UNKNOWN if a not in kept and r in taken else r for a, r in enumerate(roles))


def window_slices(window: Any, axes: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    """One slice per stored axis. The window's own go to the last of ``axes``."""
    slices = [slice(0, size) for size in shape]
    if window is None:
        return tuple(slices)
    ranges = _ranges(window)
    sides = " x ".join(str(shape[axis]) for axis in axes)
    if not min(len(axes), 2) <= len(ranges) <= len(axes):
        raise MapError(f"the window has {len(ranges)} of the ranges that a map of {sides} needs")
    for axis, (first, last) in zip(axes[-len(ranges) :], ranges, strict=True):
        size = shape[axis]
        start, stop = (
            default if end is None else end + size * (end < 0)
            for end, default in [(first, 0), (last, size)]
        )
        if not 0 <= start < stop <= size:
            raise MapError(
                f"the window's range {start}:{stop} is empty or leaves its {sides} sites"
            )
        slices[axis] = slice(start, stop)
    return tuple(slices)


def _ranges(window: Any) -> list[list[int | None]]:
    def whole(end: Any) -> int | None:
        if isinstance(end, float) and end.is_integer():  # As in rasterio's windows.
            return int(end)
        return None if end is None else operator.index(end)

    def ends(part: Any) -> list[int | None]:
        unit = isinstance(part, slice) and part.step in (None, 1)
        start, stop = (part.start, part.stop) if unit else part
        return [whole(start), whole(stop)]

    parts = window.toranges() if hasattr(window, "toranges") else window
    try:
        return [ends(part) for part in ([parts] if isinstance(parts, slice) else parts)]
    except (TypeError, ValueError):
        raise MapError(
            "window must be a (start, stop) or a slice without a step for each axis, such as "
            f"((0, 100), (50, 200)), not {window!r}"
        ) from None


def _channel_axis(roles: Sequence[str], shape: Sequence[int]) -> int:
    found = [a for a, role in enumerate(roles) if role not in SPACE and shape[a] in (3, 4)]
    if not found or len(shape) < 3:
        raise MapError(f"its shape is {tuple(shape)}, and colours need an axis of 3 or 4 layers")
    return found[-1]


# Telling a class map from a photograph, or from a map whose borders were smoothed.

_MOST_CLASSES_UNQUESTIONED = 64
_MOST_BLENDS_TOLERATED = 15
_SITES_LOOKED_AT = 2**21
USUAL_MARKERS = {-99, -999, -9999, -99999, -32767, -32768, 65535, -(2**31), 2**32 - 1}


def check(found: ClassMap, classes: np.ndarray) -> None:
    """Refuse what is no class map, and warn of what may not be one."""
    questioned = len(classes) > 4 and not set(classes.tolist()) <= set(found.names)
    levels = _levels(found, classes) if questioned else None
    if levels is not None:
        _check_borders(levels, may_refuse=found.crs is None)
    if len(classes) > checks.MAX_CLASSES:
        raise MapError(
            f"it has {len(classes):,} distinct values, like a photograph or a smoothed map; "
            f"a class map has at most {checks.MAX_CLASSES}"
        )
    if levels is not None and len(classes) > _MOST_CLASSES_UNQUESTIONED and _has_shading(levels):
        raise MapError(f"its {len(classes)} values shade into each other, like a photograph's")
    for code in USUAL_MARKERS.intersection(classes.tolist()) - set(found.names):
        if not found.rgb and (code < 0 or len(classes) > 2):
            doubt = f"{code} is read as a class; if it means no data, pass --nodata {code}"
            warnings.warn(doubt, stacklevel=2)


def _levels(found: ClassMap, classes: np.ndarray) -> np.ndarray:
    """Strips of three rows from all over the map, as numbers that blend as the pixels do."""
    rows = found.codes.reshape(-1, found.codes.shape[-1])[:, : _SITES_LOOKED_AT // 3]
    starts = np.arange(0, max(len(rows) - 2, 1), math.ceil(3 * rows.size / _SITES_LOOKED_AT))
    strips = rows[np.minimum(starts[:, None] + np.arange(3), len(rows) - 1)]
    levels = strips.data.astype(np.float64)
    if not found.rgb and all(code in found.colours for code in classes.tolist()):
        colours = [legend.channels_of(found.colours[code]) for code in classes.tolist()]
        brightness = np.array([sum(colour) for colour in colours])
        # The small second term keeps equally bright classes apart.
        ranks = np.searchsorted(classes, strips.data).clip(max=len(classes) - 1)
        levels = brightness[ranks] + ranks * 1e-9
    return np.where(np.ma.getmaskarray(strips), np.nan, levels)


def _check_borders(levels: np.ndarray, may_refuse: bool) -> None:
    """Anti-aliasing adds values that fill no area, each between the values on its two sides.

    So do bands of height on a steep slope, which is why a map with a CRS is not refused.
    """
    site, left, right = levels[:, 1, 1:-1], levels[:, 1, :-2], levels[:, 1, 2:]
    above, below, valid = levels[:, 0, 1:-1], levels[:, 2, 1:-1], np.isfinite(levels[:, 1, 1:-1])
    inside = (site == left) & (site == right) & (site == above) & (site == below)
    between = ((left - site) * (right - site) < 0) | ((above - site) * (below - site) < 0)
    values, which = np.unique(site[valid], return_inverse=True)
    thin = np.bincount(which, inside[valid]) < 0.05 * np.bincount(which)
    n_thin, n_solid = thin.sum(), len(values) - thin.sum()
    if n_thin < max(3, n_solid) or thin[which].mean() > 0.5:
        return
    # Sharp filters also ring, with values close to those of the classes.
    solid = values[~thin]
    nearest = solid[np.searchsorted((solid[1:] + solid[:-1]) / 2, values)]
    distinct = abs(values - nearest) > 0.1 * np.ptp(solid)
    blends = between[valid][(distinct if distinct.any() else thin)[which]]
    message = (
        f"{n_thin} of its {len(values)} values occur only along borders, as anti-aliasing or "
        "resampling leaves them; save it again without smoothing (nearest neighbour), or round "
        "each value to its class"
    )
    many = n_thin > _MOST_BLENDS_TOLERATED and blends.mean() > 0.7
    if many and may_refuse:
        raise MapError(message)
    if many or (blends.mean() > 0.9 and len(blends) >= 30):
        warnings.warn(f"the map may have false classes: {message}", stacklevel=2)


def _has_shading(levels: np.ndarray) -> bool:
    """In a photograph most neighbours differ, but by little. Classes have patches and no order."""
    steps = np.abs(np.diff(levels))
    steps = steps[np.isfinite(steps)]
    changes = steps[steps > 0]
    return len(changes) > len(steps) / 4 and bool(np.median(changes) < 0.25 * np.nanstd(levels))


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
        checks.choice("layers", layers, LAYERS)
    try:
        with opened(path, ReadOptions(variable, layers)) as stored:
            values, place = load(stored, window, layers)
        found = _as_classes(values, place, stored, markers, path)
        if not stored.own:
            check(found, found.classes)
    except MapError as error:
        raise MapError(f"{path}: {error}") from error
    return found


def read_values(
    path: str | Path, variable: str | None = None, window: Any = None, layers: str | None = None
) -> tuple[np.ma.MaskedArray, Georeference, LazyRaster]:
    """A raster's numbers, which need not be classes. Under the mask they are as the file has them.

    Colours become codes, as in ``read_map``.
    """
    try:
        with opened(Path(path), ReadOptions(variable, layers)) as stored:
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
    from gumfield.io.formats.cf_metadata import from_xarray

    stored = from_xarray(source)
    return _as_classes(*load(stored, None, layers), stored, [], None)


@contextmanager
def opened(path: Path, choices: ReadOptions) -> Iterator[LazyRaster]:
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


def load(
    stored: LazyRaster, window: Any, layers: str | None
) -> tuple[np.ma.MaskedArray, Georeference]:
    """The values in the window, as (maps, *grid, colours) with the first and the last optional."""
    shape, roles = stored.shape, settled_roles(stored.place, stored.shape, layers)
    kept = sorted(kept_axes(roles, shape), key=lambda axis: roles[axis] != cf.MAPS)
    slices = window_slices(window, kept, shape)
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
    values: np.ma.MaskedArray,
    place: Georeference,
    stored: LazyRaster,
    extra: list[float],
    path: Path | None,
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
