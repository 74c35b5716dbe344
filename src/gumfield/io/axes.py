"""Which axes of a stored array lie in space, and which part of them is wanted."""

import operator
import warnings
from collections.abc import Sequence
from typing import Any

from gumfield._support.cf import MAPS, UNKNOWN
from gumfield._support.pairs import is_one_plane
from gumfield.errors import MapError, excerpt
from gumfield.io.place import SPACE, Place
from gumfield.io.stored import COLOURS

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


def settled_roles(place: Place, shape: Sequence[int], layers: str | None) -> tuple[str, ...]:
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
