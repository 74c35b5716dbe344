"""Reading class maps as people save them."""

from __future__ import annotations

import math
import operator
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import arrays, cf, checks
from gumfield._support.cf import MAPS, UNKNOWN
from gumfield.errors import DataWarning, MapError
from gumfield.io import formats, legend
from gumfield.io.class_map import ClassMap
from gumfield.io.failures import explained
from gumfield.io.georeference import SPACE, Georeference, with_affine
from gumfield.io.numbers import USUAL_MARKERS
from gumfield.io.raster import COLOURS, LazyRaster, ReadOptions, check_size, errors_naming
from gumfield.messages import excerpt, keyword

LAYERS = ("maps", "volume", "colours")


class RasterioWindow(Protocol):
    def toranges(self) -> Sequence[tuple[float, float]]: ...


#: The part of a raster to read.
Window = Sequence[slice | Sequence[int | None]] | slice | RasterioWindow
#: A map, the path of its file, an xarray array, or a plain array.
MapSource = ClassMap | os.PathLike | ArrayLike


def read_map(
    path: str | Path,
    nodata: arrays.Nodata = None,
    variable: str | None = None,
    window: Window | None = None,
    *,
    layers: str | None = None,
) -> ClassMap:
    """Read a class map from a file, with its holes, legend and place on the ground.

    The file may be a TIFF, PNG, NetCDF, ESRI ASCII, GSLIB, SGeMS, geone, NIfTI or ``.npy`` file.
    Only local files are opened, and never one that a map names. Several threads may read at once.

    Args:
        path: The file. Its content tells the format, whatever its name.
        nodata: A code that means no data, or several, beside those that the file marks.
        variable: The variable that holds the map, in a NetCDF, GSLIB or geone file that has
            several. ``"group/name"`` reaches into a NetCDF group.
        window: The part to read: a ``(start, stop)`` or a slice for the rows and one for the
            columns, counted as in ``codes``, or a ``Window`` of rasterio's. A third range in front
            chooses the slices of a volume or the maps of a stack.
        layers: What the layers of a stack are: separate ``"maps"``, a ``"volume"``, or the red,
            green and blue of ``"colours"``. It overrules what the file says.

    Returns:
        A ``ClassMap`` whose codes are in the file's own order of rows and columns.

    Raises:
        MapError: If the file is missing, damaged, too large or no class map, or if it leaves open
            something that an argument must settle. The message names the cause and the remedy.
        MemoryError: If the map does not fit in memory.
        ValueError: If ``layers`` is none of the three words.
        TypeError: If ``nodata`` is no number or list of numbers.

    Example:
        >>> files = gf.write_map("plots.tif", [[1, 1, 2], [1, 9, 2]], names={1: "wood", 2: "crop"})
        >>> plots = gf.read_map("plots.tif", nodata=9)
        >>> plots.codes.tolist()
        [[1, 1, 2], [1, None, 2]]
        >>> plots.names
        {1: 'wood', 2: 'crop'}
        >>> gf.read_map("plots.tif", window=((0, 1), (1, 3))).codes.tolist()
        [[1, 2]]
    """
    path, markers = Path(path), arrays.nodata_markers(nodata)
    if layers is not None:
        checks.choice("layers", layers, LAYERS)
    with errors_naming(path):
        with opened(path, ReadOptions(variable, layers)) as raster:
            values, place = load(raster, window, layers)
        class_map = _to_class_map(values, place, raster, markers, path)
        if not raster.by_gumfield:
            _check_plausible(class_map)
    return class_map


def read_values(
    path: str | Path,
    variable: str | None = None,
    window: Window | None = None,
    layers: str | None = None,
) -> tuple[np.ma.MaskedArray, Georeference, LazyRaster]:
    """A raster's numbers, which need not be classes. Under the mask they are as the file has them.

    Colours become codes, as in ``read_map``. The raster is closed, and serves for its legend.
    """
    with errors_naming(path):
        with opened(Path(path), ReadOptions(variable, layers)) as raster:
            values, place = load(raster, window, layers)
        if values.ndim > len(place.dims):
            return _colour_codes(values)[0], place, raster
    return np.ma.masked_array(values, cf.equals_any(values.data, raster.markers)), place, raster


def as_class_map(source: MapSource, layers: str | None = None) -> ClassMap:
    """Any form of a map as a ``ClassMap``. ``layers`` says what those of an xarray array are."""
    if isinstance(source, ClassMap):
        return source
    if isinstance(source, str | os.PathLike):
        return read_map(Path(source))
    if not arrays.is_xarray(source):
        return ClassMap(source)  # type: ignore[arg-type]
    from gumfield.io.formats import cf_metadata

    raster = cf_metadata.from_xarray(source)  # type: ignore[arg-type]
    return _to_class_map(*load(raster, None, layers), raster, [], None)


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    """The raster in a file of any format. Within the block, a decoder's error is a ``MapError``."""
    file_format = formats.of_content(path, options.image)
    if options.variable is not None and not file_format.has_variables:
        unused = f"{path} has no variables, so {keyword('variable')} does nothing"
        warnings.warn(unused, DataWarning, stacklevel=2)
    with (
        explained(file_format.libraries),
        file_format.module.opened(path.absolute(), options) as raster,
    ):
        yield raster


def load(
    raster: LazyRaster, window: Window | None, layers: str | None, limit: int | None = None
) -> tuple[np.ma.MaskedArray, Georeference]:
    """The values in the window, as (maps, *grid, colours) with the first and the last optional."""
    shape, roles = raster.shape, _settled_roles(raster.place, raster.shape, layers)
    kept = sorted(kept_axes(roles, shape), key=lambda axis: roles[axis] != MAPS)
    slices = _window_slices(window, kept, shape)
    sides = [slices[axis].stop - slices[axis].start for axis in kept]
    part = "part" if window is None else "smaller part"
    check_size(sides, f"read a {part} of it with {keyword('window')}", limit)
    if 0 in shape:
        raise MapError(f"its shape is {shape}, so it has no sites")
    channels = [axis for axis, role in enumerate(roles) if role == COLOURS]
    dropped = [axis for axis in range(len(shape)) if axis not in kept + channels]
    values = np.ma.asarray(raster.read(slices)).transpose(dropped + kept + channels)
    place = with_affine(replace(raster.place, roles=roles)).cut(slices, shape).along(kept)
    if (n_stacked := place.roles.count(MAPS)) > 1:  # Such as times and members: one batch.
        place, sides = place.for_samples(True), [-1, *sides[n_stacked:]]
    return values.reshape(sides + [shape[axis] for axis in channels]), place


# Which axes of a raster lie in space, and which part of them is wanted.


def kept_axes(roles: Sequence[str], shape: Sequence[int]) -> list[int]:
    """The axes that count. One of a single site goes, though 1 × n keeps its shape."""
    kept = [axis for axis, role in enumerate(roles) if role != COLOURS]
    kept = [axis for axis in kept if roles[axis] != MAPS or shape[axis] != 1]
    for axis in sorted(kept, key=lambda axis: roles[axis] in ("x", "y")):
        if shape[axis] == 1 and sum(roles[other] != MAPS for other in kept) > 2:
            kept.remove(axis)
    return kept


def _settled_roles(
    place: Georeference, shape: Sequence[int], layers: str | None
) -> tuple[str, ...]:
    """The role of every axis that counts, from the file, the user's answer, or its position."""
    # Of two axes that claim one direction, the last has it.
    roles = [
        UNKNOWN if role in SPACE and role in place.roles[axis + 1 :] else role
        for axis, role in enumerate(place.roles)
    ]
    if layers == "colours" and COLOURS not in roles:
        roles[_channel_axis(roles, shape)] = COLOURS
    kept = kept_axes(roles, shape)
    if layers in ("maps", "volume"):
        rank = {MAPS: 0, "z": 1, UNKNOWN: 2}
        stacked = sorted(kept, key=lambda axis: rank.get(roles[axis], 3))[:-2]
        for axis in stacked:
            roles[axis] = "z" if layers == "volume" and axis == stacked[-1] else MAPS

    as_maps, dims = keyword("layers", "maps"), [place.dims[axis] for axis in kept]
    if layers != "maps" and arrays.is_one_plane(dims) and any(roles[axis] == MAPS for axis in kept):
        if layers is None:
            sides = " by ".join(map(excerpt, dims))
            doubt = f"{sides} is read as one 2D map; for separate 1D maps pass {as_maps}"
            warnings.warn(doubt, DataWarning, stacklevel=2)
        roles = [UNKNOWN if a in kept and role == MAPS else role for a, role in enumerate(roles)]
    if kept and all(roles[axis] == MAPS for axis in kept):  # A series in time is a 1D map.
        roles[kept[-1]] = UNKNOWN

    grid = [axis for axis in kept if roles[axis] != MAPS]
    remedy = f"; pass {as_maps} or {keyword('layers', 'volume')}" if grid else ""
    if not 1 <= len(grid) <= 3:
        raise MapError(f"its shape is {tuple(shape)}, and a map has 1 to 3 axes in space{remedy}")
    taken = {roles[axis] for axis in grid}
    if len(grid) == 3 and "z" not in taken:
        doubt = f"the map is read as a volume, but its layers may be separate maps{remedy}"
        warnings.warn(doubt, DataWarning, stacklevel=2)
    for axis in reversed(grid):
        if roles[axis] == UNKNOWN:
            roles[axis] = next(role for role in SPACE if role not in taken)
            taken.add(roles[axis])
    # An axis that goes gives up a role that another has taken.
    return tuple(UNKNOWN if a not in kept and r in taken else r for a, r in enumerate(roles))


def _channel_axis(roles: Sequence[str], shape: Sequence[int]) -> int:
    axes = [axis for axis, role in enumerate(roles) if role not in SPACE and shape[axis] in (3, 4)]
    if not axes or len(shape) < 3:
        raise MapError(f"its shape is {tuple(shape)}, and colours need an axis of 3 or 4 layers")
    return axes[-1]


def _window_slices(
    window: Window | None, axes: Sequence[int], shape: Sequence[int]
) -> tuple[slice, ...]:
    """One slice per axis of the raster. The window's own go to the last of ``axes``."""
    slices = [slice(0, size) for size in shape]
    if window is None:
        return tuple(slices)
    ranges = _ranges(window)
    sides = " x ".join(str(shape[axis]) for axis in axes)
    if not min(len(axes), 2) <= len(ranges) <= len(axes):
        raise MapError(f"the window has {len(ranges)} of the ranges that a map of {sides} needs")
    for axis, (first, last) in zip(axes[-len(ranges) :], ranges, strict=True):
        size = shape[axis]
        start = 0 if first is None else first + size * (first < 0)
        stop = size if last is None else last + size * (last < 0)
        if not 0 <= start < stop <= size:
            raise MapError(
                f"the window's range {start}:{stop} is empty or leaves its {sides} sites"
            )
        slices[axis] = slice(start, stop)
    return tuple(slices)


def _ranges(window: Any) -> list[tuple[int | None, int | None]]:
    def whole(end: Any) -> int | None:
        if isinstance(end, float) and end.is_integer():  # As in rasterio's windows.
            return int(end)
        return None if end is None else operator.index(end)

    def ends(part: Any) -> tuple[int | None, int | None]:
        is_slice = isinstance(part, slice) and part.step in (None, 1)
        start, stop = (part.start, part.stop) if is_slice else part
        return whole(start), whole(stop)

    parts = window.toranges() if hasattr(window, "toranges") else window
    try:
        return [ends(part) for part in ([parts] if isinstance(parts, slice) else parts)]
    except (TypeError, ValueError):
        raise MapError(
            "window must be a (start, stop) or a slice without a step for each axis, such as "
            f"((0, 100), (50, 200)), not {window!r}"
        ) from None


# From values to class codes.


def _to_class_map(
    values: np.ma.MaskedArray,
    place: Georeference,
    raster: LazyRaster,
    user_markers: list[float],
    path: Path | None,
) -> ClassMap:
    rgb = False
    if values.ndim > len(place.dims):
        values, rgb = _colour_codes(values)
    # The file's markers are levels of one channel, and no codes of colours.
    markers = user_markers if rgb else [*raster.markers, *user_markers]
    if markers and values.dtype.kind in "biuf":
        values = np.ma.masked_array(values, cf.equals_any(values.data, markers))
    nodata = next((int(m) for m in markers if abs(m) < 2**31 and m == int(m)), None)
    names = {code: name for code, name in raster.names.items() if code not in markers}
    colours = {code: colour for code, colour in raster.colours.items() if code not in markers}
    try:
        class_map = ClassMap(
            values, names, batch=place.batch, nodata=nodata, rgb=rgb, path=path, place=place
        )
    except (TypeError, ValueError) as error:
        raise MapError(str(error)) from error
    if not rgb and not colours:
        return class_map
    classes = class_map.classes[: checks.MAX_CLASSES + 1].tolist()  # A photograph has millions.
    if rgb:
        return replace(class_map, colours={code: legend.colour_of_code(code) for code in classes})
    padding = {code for code, colour in colours.items() if colour == legend.BLACK} - set(classes)
    return replace(class_map, colours={c: colours[c] for c in colours if c not in padding})


def _colour_codes(pixels: np.ma.MaskedArray) -> tuple[np.ma.MaskedArray, bool]:
    """Grey levels and ``False`` if all pixels are grey, and else 0xRRGGBB and ``True``."""
    channels = pixels.data[..., :3]
    hidden = np.ma.getmaskarray(pixels)[..., :3].all(axis=-1)
    if pixels.shape[-1] == 4:  # Alpha.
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
            f"if the layers are separate maps, pass {keyword('layers', 'maps')}"
        )
    red, green, blue = np.moveaxis(channels, -1, 0).astype(np.int32)
    return np.ma.masked_array(red << 16 | green << 8 | blue, hidden), True


# Telling a class map from a photograph, or from a map whose borders were smoothed. The thresholds
# were set by judgement, and so that only a strong sign refuses a map.

#: Fewer values cannot hold two classes and the blends between them.
_FEWEST_VALUES_QUESTIONED = 5
#: Only a map with more values than most legends have may be a photograph.
_FEWEST_VALUES_OF_A_PHOTOGRAPH = 65
#: The checks look at this many sites, so that their cost does not grow with the map.
_SITES_SAMPLED = 2**21
#: A value is thin if less than this share of its sites have it on all four sides.
_THIN_INTERIOR = 0.05
#: A value within this share of the classes' range of one of them is ringing, and no blend.
_RINGING = 0.1
#: So many thin values, with this share of their sites between their neighbours, are smoothing.
_MANY_THIN_VALUES, _BLENDED_IF_MANY = 16, 0.7
#: Fewer may be real classes such as shores. They get a warning on this many sites and this share.
_FEWEST_BLENDED_SITES, _BLENDED_IF_FEW = 30, 0.9


def _check_plausible(class_map: ClassMap) -> None:
    """Refuse what is no class map, and warn of what may not be one."""
    classes = class_map.classes
    unnamed = set(classes.tolist()) - set(class_map.names)
    levels = None
    if unnamed and len(classes) >= _FEWEST_VALUES_QUESTIONED:
        levels = _sampled_levels(class_map, classes)
        _check_borders(levels, may_refuse=class_map.crs is None)
    if len(classes) > checks.MAX_CLASSES:
        raise MapError(
            f"it has {len(classes):,} distinct values, like a photograph or a smoothed map; "
            f"a class map has at most {checks.MAX_CLASSES}"
        )
    if levels is not None and len(classes) >= _FEWEST_VALUES_OF_A_PHOTOGRAPH and _shades(levels):
        raise MapError(f"its {len(classes)} values shade into each other, like a photograph's")
    for code in sorted(unnamed):
        # A 16-bit mask has just 0 and 65535.
        if code in USUAL_MARKERS and not class_map.rgb and (code < 0 or len(classes) > 2):
            remedy = f"if it means no data, pass {keyword('nodata', code)}"
            warnings.warn(f"{code} is read as a class; {remedy}", DataWarning, stacklevel=3)


def _sampled_levels(class_map: ClassMap, classes: np.ndarray) -> np.ndarray:
    """Strips of three rows from all over the map, as numbers that blend as the pixels do."""
    rows = class_map.codes.reshape(-1, class_map.codes.shape[-1])[:, : _SITES_SAMPLED // 3]
    starts = np.arange(0, max(len(rows) - 2, 1), math.ceil(3 * rows.size / _SITES_SAMPLED))
    strips = rows[np.minimum(starts[:, None] + np.arange(3), len(rows) - 1)]
    levels = strips.data.astype(np.float64)
    if not class_map.rgb and all(code in class_map.colours for code in classes.tolist()):
        colours = [legend.channels_of(class_map.colours[code]) for code in classes.tolist()]
        brightness = np.array([sum(colour) for colour in colours])
        ranks = np.searchsorted(classes, strips.data).clip(max=len(classes) - 1)
        levels = brightness[ranks] + ranks * 1e-9  # This keeps equally bright classes apart.
    return np.where(np.ma.getmaskarray(strips), np.nan, levels)


def _check_borders(levels: np.ndarray, may_refuse: bool) -> None:
    """Anti-aliasing adds values that fill no area, each between the values on its two sides.

    So do bands of height on a steep slope, which is why a map with a CRS is not refused.
    """
    site, left, right = levels[:, 1, 1:-1], levels[:, 1, :-2], levels[:, 1, 2:]
    above, below, valid = levels[:, 0, 1:-1], levels[:, 2, 1:-1], np.isfinite(site)
    interior = (site == left) & (site == right) & (site == above) & (site == below)
    between = ((left - site) * (right - site) < 0) | ((above - site) * (below - site) < 0)
    values, ranks = np.unique(site[valid], return_inverse=True)
    thin = np.bincount(ranks, interior[valid]) < _THIN_INTERIOR * np.bincount(ranks)
    solid, n_thin = values[~thin], thin.sum()
    # Blends outnumber the classes but cover little. A map that is mostly thin is merely noisy.
    if n_thin < max(3, len(solid)) or thin[ranks].mean() > 0.5:
        return
    nearest_solid = solid[np.searchsorted((solid[1:] + solid[:-1]) / 2, values)]
    distinct = abs(values - nearest_solid) > _RINGING * np.ptp(solid)
    blended = between[valid][(distinct if distinct.any() else thin)[ranks]]
    message = (
        f"{n_thin} of its {len(values)} values occur only along borders, as anti-aliasing or "
        "resampling leaves them; save it again without smoothing (nearest neighbour), or round "
        "each value to its class"
    )
    smoothed = n_thin >= _MANY_THIN_VALUES and blended.mean() > _BLENDED_IF_MANY
    if smoothed and may_refuse:
        raise MapError(message)
    if smoothed or (len(blended) >= _FEWEST_BLENDED_SITES and blended.mean() > _BLENDED_IF_FEW):
        warnings.warn(f"the map may have false classes: {message}", DataWarning, stacklevel=4)


def _shades(levels: np.ndarray) -> bool:
    """In a photograph many neighbours differ, but by little. Classes have patches and no order."""
    steps = np.abs(np.diff(levels))
    steps = steps[np.isfinite(steps)]
    changes = steps[steps > 0]
    return len(changes) > len(steps) / 4 and bool(np.median(changes) < np.nanstd(levels) / 4)
