"""The names and colours of classes."""

import colorsys
import re
from collections.abc import Iterable, Mapping
from typing import Any

from gumfield._support import checks
from gumfield._support.colours import CLASS_COLOURS


def hex_colour(channels: Iterable[float]) -> str:
    return "#" + bytes(min(max(round(each), 0), 255) for each in channels).hex()


def channels_of(colour: str) -> bytes:
    return bytes.fromhex(colour[1:])


def palette(codes: Iterable[int], own: Mapping[int, str]) -> dict[int, str]:
    """A colour for each of the codes, and all of the map's own."""
    return {code: _spare_colour(rank) for rank, code in enumerate(sorted(codes))} | dict(own)


def checked_names(names: Any) -> dict[int, str]:
    return {code: str(name) for code, name in _by_code("names", names) if str(name)}


def checked_colours(colours: Any) -> dict[int, str]:
    return {code: _as_hex(colour) for code, colour in _by_code("colours", colours)}


def _by_code(what: str, values: Any) -> list[tuple[int, Any]]:
    if not isinstance(values, Mapping):
        raise TypeError(f"{what} must be a dictionary by class code, not {values!r}")
    key = f"each key of {what}"
    return [(checks.whole_number(key, k, -(2**53), 2**53), v) for k, v in values.items()]


def _as_hex(colour: Any) -> str:
    if isinstance(colour, str) and re.fullmatch("#[0-9a-fA-F]{6}", colour):
        return colour.lower()
    from matplotlib.colors import is_color_like, to_hex

    if not is_color_like(colour):
        raise ValueError(f"colours must be such as '#228833' or 'green', not {colour!r}")
    return to_hex(colour)


def _spare_colour(rank: int) -> str:
    if rank < len(CLASS_COLOURS):
        return CLASS_COLOURS[rank].lower()
    # Steps of the golden ratio keep the hues of successive classes far apart.
    i = rank - len(CLASS_COLOURS)
    rgb = colorsys.hsv_to_rgb(i * 0.618034 % 1, 0.45 + i % 3 / 6, 0.95 - i % 4 / 9)
    return hex_colour(int(255 * each) for each in rgb)
