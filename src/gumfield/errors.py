"""How reading and writing maps complain."""

import difflib
from collections.abc import Sequence

_MOST_LISTED = 8
_LONGEST = 32


class MapError(ValueError):
    """A map cannot be read or written. The message is one line."""


def choose_variable(names: Sequence[str], wanted: str | None = None) -> MapError:
    """Ask for one of these, in a line that stays short however many there are."""
    close = difflib.get_close_matches(wanted or "", names, _MOST_LISTED)
    ordered = close + [name for name in names if name not in close]
    absent = "" if wanted is None else f"it has no variable {wanted!r}; "
    return MapError(f"{absent}choose the map with --variable; it has {listing(ordered)}")


def listing(names: Sequence[str]) -> str:
    listed = ", ".join(excerpt(name) for name in names[:_MOST_LISTED]) or "none"
    return listed + f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)


def excerpt(text: str) -> str:
    return printable(text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…")


def printable(text: str) -> str:
    """Users' text on one line, without what a terminal or XML would take for control."""
    return "".join(each if each.isprintable() else " " for each in text)
