"""Reading images, whose values are measurements and not class codes."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gumfield._support import cf
from gumfield.errors import DataWarning, MapError
from gumfield.io import legend
from gumfield.io.georeference import Georeference
from gumfield.io.numbers import USUAL_MARKERS
from gumfield.io.raster import COLOURS, LazyRaster, ReadOptions, errors_naming, slabs
from gumfield.io.read import Window, kept_axes, load, opened
from gumfield.messages import keyword

#: The most values that are read, over all bands. Four bands of a Sentinel-2 tile lie just below it.
MAX_VALUES = 500_000_000
_BAND_NAMES = r"(class(es)?|categor(y|ies)|labels?|wavelengths?|components?|features?|variable|rgb)"
#: A palette that only tints an intensity changes by no more than this from one entry to the next.
#: It is a tenth of a channel's range, set by judgement; a palette of chosen colours jumps further.
_LARGEST_RAMP_STEP = 24


@dataclass(frozen=True)
class Image:
    #: (bands, *grid), masked where a band has no data.
    values: np.ma.MaskedArray
    #: Of the grid.
    place: Georeference
    #: What the file calls its bands, if anything.
    band_names: Sequence[str] = ()
    #: The whole numbers of a ``class`` coordinate, if the bands have one.
    band_codes: Sequence[int] = ()
    #: Whether the bands were read as red, green and blue.
    coloured: bool = False
    #: Whether they are the colours that a palette gives to the file's one band.
    paletted: bool = False

    @property
    def grid(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @cached_property
    def holes(self) -> np.ndarray:
        """Where no band has data."""
        hidden = np.ma.getmaskarray(self.values)
        return hidden[0] if _is_shared(hidden) else np.asarray(hidden.all(axis=0))

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The lowest and the highest value."""
        parts = (self.values[window].compressed() for window in slabs(self.values.shape))
        ends = [end.item() for part in parts if part.size for end in (part.min(), part.max())]
        return min(ends), max(ends)

    def without(self, outside: np.ndarray) -> "Image":
        """With no data at these sites."""
        hidden = np.ma.getmaskarray(self.values)
        hidden = outside | (hidden[0] if _is_shared(hidden) else hidden)
        masked = np.ma.masked_array(self.values.data, np.broadcast_to(hidden, self.values.shape))
        return replace(self, values=masked)


def _is_shared(hidden: np.ndarray) -> bool:
    """Whether one mask in memory serves all the bands."""
    return len(hidden) == 1 or hidden.strides[0] == 0


def read_image(
    path: Path,
    nodata: Sequence[float],
    variables: Sequence[str],
    window: Window | None,
    layers: str | None,
) -> Image:
    """Each of several variables adds its bands. With ``layers="maps"``, layers are bands."""
    with errors_naming(path):
        parts = [_read(path, nodata, name, window, layers) for name in [*variables] or (None,)]
        if len({(part.grid, part.place.dims) for part in parts}) > 1:
            raise MapError("those variables lie on different grids")
        image = parts[0]
        if len(parts) > 1:
            values = np.ma.concatenate([part.values for part in parts])
            image = Image(values, image.place, variables if len(values) == len(parts) else ())
        _check(image)
    return image


def _read(
    path: Path,
    nodata: Sequence[float],
    variable: str | None,
    window: Window | None,
    layers: str | None,
) -> Image:
    with opened(path, ReadOptions(variable, layers, image=True)) as raster:
        raster, layers = _with_band_axis(raster, layers)
        values, place = load(raster, window, layers, MAX_VALUES)
    if values.dtype.kind not in "biuf":
        raise MapError(f"it must hold real numbers, not {values.dtype}")
    data, hidden = _without_mask(values), _hidden(values, [*raster.markers, *nodata])
    del values
    if coloured := data.ndim > len(place.dims):
        if data.shape[-1] == 4:  # Alpha.
            data, hidden = data[..., :3], hidden[..., :3] | (data[..., 3:] == 0)
        # One channel of a colour may well have the no-data value.
        hidden = np.broadcast_to(hidden.all(axis=-1, keepdims=True), data.shape)
    elif coloured := (pixels := _palette_colours(raster, data, hidden)) is not None:
        data, hidden = pixels, hidden[..., None].repeat(3, axis=-1)
    if coloured:
        n_channels = 1 if (hidden | (data == data[..., :1])).all() else 3
        data, hidden = (np.moveaxis(array[..., :n_channels], -1, 0) for array in (data, hidden))
    shape = (-1, *data.shape[-len(place.space) :])
    data, hidden = np.require(data.reshape(shape), requirements="W"), hidden.reshape(shape)
    if all(np.array_equal(band, hidden[0]) for band in hidden[1:]):
        hidden = np.broadcast_to(hidden[0].copy(), hidden.shape)
    bands = np.ma.masked_array(data, hidden)
    names, codes = _band_labels(place) if place.batch and not coloured else ([], [])
    has_channels = COLOURS in raster.place.roles
    paletted = coloured and not has_channels and layers != "colours"
    return Image(bands, place.for_samples(False), names, codes, has_channels, paletted)


def _without_mask(values: np.ma.MaskedArray) -> np.ndarray:
    """Not a copy. ``values.data`` would keep the mask alive, which in a scene is 0.5 GB."""
    data = owner = values.data
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if owner.dtype != data.dtype or owner.ctypes.data != data.ctypes.data:
        return data
    return as_strided(owner, data.shape, data.strides, writeable=data.flags.writeable)


def _hidden(values: np.ma.MaskedArray, markers: Sequence[float]) -> np.ndarray:
    """Where there are no data."""
    hidden, n_infinite = np.empty(values.shape, bool), 0
    for window in slabs(values.shape):
        part = values[window]
        marked = np.ma.getmask(part) | cf.equals_any(part.data, markers)
        if values.dtype.kind == "f":
            n_infinite += int(np.count_nonzero(np.isinf(part.data) & ~marked))
            marked |= ~np.isfinite(part.data)
        hidden[window] = marked
    if n_infinite:
        doubt = f"{n_infinite:,} infinite values are taken as no data"
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return hidden


def _with_band_axis(raster: LazyRaster, layers: str | None) -> tuple[LazyRaster, str | None]:
    """Find the bands of a file that does not say where they are: on its shorter end axis.

    Also returns ``layers`` as it applies to the other axes.
    """
    shape, roles = raster.shape, list(raster.place.roles)
    kept = kept_axes(roles, shape)
    if layers == "colours" or len(kept) < 3 or COLOURS in roles:
        return raster, layers
    ends = [axis for axis in (kept[0], kept[-1]) if roles[axis] == cf.UNKNOWN]
    if not ends or any(roles[axis] == cf.MAPS for axis in kept):
        return raster, layers
    named = [axis for axis in ends if re.fullmatch(_BAND_NAMES, raster.place.dims[axis].lower())]
    axis = min(named or ends, key=shape.__getitem__)
    evident = bool(named) or shape[axis] <= cf.SURELY_BANDS
    if len(kept) == 4 and (evident or layers):
        layers = "maps" if layers == "maps" and not evident else "volume"
    elif len(kept) > 3 or not (layers == "maps" or (evident and layers is None)):
        return raster, layers
    roles[axis] = cf.MAPS
    return replace(raster, place=replace(raster.place, roles=tuple(roles))), layers


def _palette_colours(
    raster: LazyRaster, indices: np.ndarray, hidden: np.ndarray
) -> np.ndarray | None:
    """The pixels' colours on a last axis, unless the indices are the measurements themselves."""
    if not raster.colours or indices.dtype.kind != "u":
        return None
    used = np.unique(indices[~hidden]).tolist()
    if len(used) < 2 or not set(used) <= set(raster.colours):
        return None
    table = np.array([list(legend.channels_of(raster.colours[index])) for index in used])
    if (abs(np.diff(table, axis=0)).max(axis=1) <= _LARGEST_RAMP_STEP * np.diff(used)).all():
        return None
    return table.astype(np.uint8)[np.searchsorted(used, indices).clip(max=len(used) - 1)]


def _band_labels(place: Georeference) -> tuple[list[str], list[int]]:
    """The names of the bands, and their class codes."""
    names, codes, dim = [], [], place.dims[0]
    for name, (dims, values, _) in place.coordinates.items():
        if dims == (dim,) and values.dtype.kind in "OSU":
            names = values.astype(str).tolist()
        elif name == dim != "band" and values.dtype.kind in "iu":
            codes = values.tolist()
    return names, codes


def _check(image: Image) -> None:
    if len(image.grid) < 2:
        raise MapError(f"it is a line of {image.grid[0]} sites, and an image is 2D or 3D")
    if image.holes.all():
        raise MapError("it has no site with data")
    for value in set(image.extremes):
        # −99 is a plausible measurement, and a positive marker may be saturation.
        if abs(value) >= 1e30 or (value in USUAL_MARKERS and value < -99):
            remedy = f"if it means no data, pass {keyword('nodata', value)}"
            warnings.warn(f"{value:g} is read as a value; {remedy}", DataWarning, stacklevel=2)
