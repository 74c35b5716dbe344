"""Reading images, whose values are measurements and not class codes."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support import cf
from gumfield.errors import MapError
from gumfield.io import legend, read
from gumfield.io.georeference import Georeference
from gumfield.io.raster import COLOURS, LazyRaster, ReadOptions
from gumfield.io.read import USUAL_MARKERS, load, opened

#: An unnamed first or last axis of this length or less holds bands.
_SURELY_BANDS = 4
_BAND_NAMES = r"(class(es)?|categor(y|ies)|labels?|wavelengths?|components?|features?|variable|rgb)"
#: Between the neighbouring entries of a palette that only tints an intensity.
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

    @property
    def grid(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @property
    def holes(self) -> np.ndarray:
        """Where no band has data."""
        return np.asarray(np.ma.getmaskarray(self.values).all(axis=0))


def read_image(
    path: Path, nodata: Sequence[float], variables: Sequence[str], window: Any, layers: str | None
) -> Image:
    """Each of several variables adds its bands. With ``layers="maps"``, layers are bands."""
    try:
        parts = [_read(path, nodata, name, window, layers) for name in [*variables] or (None,)]
        if len({(part.grid, part.place.dims) for part in parts}) > 1:
            raise MapError("those variables lie on different grids")
        image = parts[0]
        if len(parts) > 1:
            values = np.ma.concatenate([part.values for part in parts])
            image = Image(values, image.place, variables if len(values) == len(parts) else ())
        _check(image)
    except MapError as error:
        raise MapError(f"{path}: {error}") from error
    return image


def _read(
    path: Path, nodata: Sequence[float], variable: str | None, window: Any, layers: str | None
) -> Image:
    with opened(path, ReadOptions(variable, layers, image=True)) as stored:
        stored, layers = _with_bands(stored, layers)
        values, place = load(stored, window, layers)
    if values.dtype.kind not in "biuf":
        raise MapError(f"it must hold real numbers, not {values.dtype}")
    data = values.data
    hidden = np.ma.getmaskarray(values) | cf.equals_any(data, [*stored.markers, *nodata])
    hidden |= np.isnan(data)
    if (infinite := np.isinf(data) & ~hidden).any():
        warnings.warn(f"{infinite.sum():,} infinite values are taken as no data", stacklevel=2)
        hidden |= infinite
    if coloured := data.ndim > len(place.dims):
        if data.shape[-1] == 4:
            data, hidden = data[..., :3], hidden[..., :3] | (data[..., 3:] == 0)
        # One channel of a colour may well have the no-data value.
        hidden = np.broadcast_to(hidden.all(axis=-1, keepdims=True), data.shape)
    elif coloured := (palette := _palette(stored, data, hidden)) is not None:
        data, hidden = palette, hidden[..., None].repeat(3, axis=-1)
    if coloured:
        channels = 1 if (hidden | (data == data[..., :1])).all() else 3
        data, hidden = (np.moveaxis(each[..., :channels], -1, 0) for each in (data, hidden))
    shape = (-1, *data.shape[-len(place.space) :])
    bands = np.ma.masked_array(data.reshape(shape), hidden.reshape(shape), copy=True)
    names, codes = _titles(place) if place.batch and not coloured else ([], [])
    return Image(bands, place.for_samples(False), names, codes, COLOURS in stored.place.roles)


def _with_bands(stored: LazyRaster, layers: str | None) -> tuple[LazyRaster, str | None]:
    """Find the bands of a file that does not say where they are: on its shorter end axis."""
    shape, roles = stored.shape, list(stored.place.roles)
    kept = read.kept_axes(roles, shape)
    if layers == "colours" or len(kept) < 3 or COLOURS in roles:
        return stored, layers
    ends = [axis for axis in (kept[0], kept[-1]) if roles[axis] == cf.UNKNOWN]
    if not ends or any(roles[axis] == cf.MAPS for axis in kept):
        return stored, layers
    named = [axis for axis in ends if re.fullmatch(_BAND_NAMES, stored.place.dims[axis].lower())]
    axis = min(named or ends, key=shape.__getitem__)
    evident = bool(named) or shape[axis] <= _SURELY_BANDS
    if len(kept) == 4 and (evident or layers):
        layers = "maps" if layers == "maps" and not evident else "volume"
    elif len(kept) > 3 or not (layers == "maps" or (evident and layers is None)):
        return stored, layers
    roles[axis] = cf.MAPS
    return replace(stored, place=replace(stored.place, roles=tuple(roles))), layers


def _palette(stored: LazyRaster, indices: np.ndarray, hidden: np.ndarray) -> np.ndarray | None:
    """The pixels' colours on a last axis, unless the indices are the measurements themselves."""
    if not stored.colours or indices.dtype.kind != "u":
        return None
    used = np.unique(indices[~hidden]).tolist()
    if len(used) < 2 or not set(used) <= set(stored.colours):
        return None
    table = np.array([list(legend.channels_of(stored.colours[index])) for index in used])
    if (abs(np.diff(table, axis=0)).max(axis=1) <= _LARGEST_RAMP_STEP * np.diff(used)).all():
        return None
    return table.astype(np.uint8)[np.searchsorted(used, indices).clip(max=len(used) - 1)]


def _titles(place: Georeference) -> tuple[list[str], list[int]]:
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
    for value in {image.values.min().item(), image.values.max().item()}:
        far = abs(value) >= 1e30 or (value in USUAL_MARKERS and value < -99)
        if far:
            doubt = f"{value:g} is read as a value; if it means no data, pass --nodata {value!r}"
            warnings.warn(doubt, stacklevel=2)
