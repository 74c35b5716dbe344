"""The words of errors and warnings: how they name an argument, and how they quote users' text.

The library names its keywords. A front end that has other names for them, as the command has its
flags, says so with ``spelled_as``, and the same messages are then written in its terms.
"""

import difflib
import reprlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

#: Takes a keyword and its value, which is ``None`` for any value, to the text that names them.
Spelling = Callable[[str, object], str]
# With these limits a list of names fits on a few lines of a terminal.
_MOST_LISTED = 8
_LONGEST_EXCERPT, _LONGEST_QUOTE = 32, 100


def as_python(name: str, value: object = None) -> str:
    return f"{name}=" if value is None else f"{name}={value!r}"


_spelling: ContextVar[Spelling] = ContextVar("spelling", default=as_python)


def keyword(name: str, value: object = None) -> str:
    """An argument as the user would write it, such as ``variable=`` or ``padding=0``."""
    return _spelling.get()(name, value)


@contextmanager
def spelled_as(spelling: Spelling) -> Iterator[None]:
    """Within this context, messages name their arguments by ``spelling``."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


def choose_variable(names: Sequence[str], wanted: str | None = None) -> str:
    """Ask for one of these, in a line that stays short however many there are."""
    close = difflib.get_close_matches(wanted or "", names, _MOST_LISTED)
    ordered = close + [name for name in names if name not in close]
    absent = "" if wanted is None else f"it has no variable {wanted!r}; "
    return f"{absent}choose the map with {keyword('variable')}; it has {listing(ordered)}"


def listing(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    listed = ", ".join(excerpt(name) for name in names[:_MOST_LISTED]) or "none"
    return listed + f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)


def excerpt(text: str) -> str:
    """The printable start of a user's text."""
    is_short = len(text) <= _LONGEST_EXCERPT
    return printable(text if is_short else f"{text[: _LONGEST_EXCERPT - 1]}…")


def quoted(value: object) -> str:
    """A value as Python writes it, on one short line however long or deep it is."""
    shortened = reprlib.Repr()
    shortened.maxstring = shortened.maxother = _LONGEST_QUOTE
    shortened.maxlist = shortened.maxtuple = _MOST_LISTED
    shortened.maxlevel = 4
    text = " ".join(line.strip() for line in shortened.repr(value).splitlines())
    return text if len(text) <= _LONGEST_QUOTE else f"{text[: _LONGEST_QUOTE - 3]}..."


def printable(text: str) -> str:
    """Users' text on one line, without what a terminal or XML would take for control."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
