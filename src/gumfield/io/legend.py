"""The codes, names and colours of classes. A colour is written ``"#rrggbb"``."""

import colorsys
import re
from collections.abc import Iterable, Mapping
from typing import Any

from gumfield._support import checks
from gumfield._support.colours import CLASS_COLOURS

#: Up to here a float64, as text files and GDAL use, holds every whole number.
LARGEST_CODE = 2**53
#: What palettes are padded with.
BLACK = "#000000"
#: XML 1.0 has no way to write these, and UTF-8 has none for the surrogates among them.
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def hex_colour(channels: Iterable[float]) -> str:
    return "#" + bytes(min(max(round(level), 0), 255) for level in channels).hex()


def channels_of(colour: str) -> bytes:
    return bytes.fromhex(colour[1:])


def colour_of_code(code: int) -> str:
    """For a map whose codes are colours, 0xRRGGBB."""
    return f"#{code:06x}"


def as_xml_text(text: str) -> str:
    """With a space for each character that XML forbids."""
    return _NOT_IN_XML.sub(" ", text)


def palette(codes: Iterable[int], colours: Mapping[int, str]) -> dict[int, str]:
    """All of ``colours``, and a spare one for each code that they lack."""
    return {code: _spare_colour(rank) for rank, code in enumerate(sorted(codes))} | dict(colours)


def checked_code(name: str, code: object) -> int:
    return checks.whole_number(name, code, -LARGEST_CODE, LARGEST_CODE)


def checked_names(names: Mapping[int, object]) -> dict[int, str]:
    return {code: str(name) for code, name in _by_code("names", names) if str(name)}


def checked_colours(colours: Mapping[int, object]) -> dict[int, str]:
    return {code: _as_hex(colour) for code, colour in _by_code("colours", colours)}


def _by_code(name: str, table: Mapping[int, object]) -> list[tuple[int, object]]:
    if not isinstance(table, Mapping):
        raise TypeError(f"{name} must be a dictionary by class code, not {table!r}")
    return [(checked_code(f"each key of {name}", code), value) for code, value in table.items()]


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
    # Steps of the golden ratio keep successive hues far apart. Saturation and value cycle too.
    i = rank - len(CLASS_COLOURS)
    rgb = colorsys.hsv_to_rgb(i * 0.618034 % 1, 0.45 + i % 3 / 6, 0.95 - i % 4 / 9)
    return hex_colour(int(255 * level) for level in rgb)
