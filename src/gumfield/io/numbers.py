"""Numbers as people and programs write them in text, and the ones that stand for no data.

Every reader takes a decimal comma, a typeset minus and Fortran's exponent. ``parse`` reads a cell
of a table, which may also set thousands apart. ``parse_row`` reads many numbers at once.
"""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gumfield._support.text import encoding_of
from gumfield.errors import MapError
from gumfield.messages import excerpt

#: No data in SGeMS, and in geone and DeeSse. Their files do not declare it.
GSLIB_MARKERS = (-9966699, -9999999)
#: Values that often mean no data. They are only ever a reason to warn.
USUAL_MARKERS = (
    *(-99, -999, -999.25, -9999, -99999, *GSLIB_MARKERS, -1e21, 1e21, -1e30, 1e30),
    *(-32767, -32768, 65535, -(2**31), 2**32 - 1),  # The ends of the integer types.
)
#: Words for no data, in lower case.
MISSING_WORDS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "."}
#: The decimal mark, and the one that may then group thousands.
DECIMAL_MARKS = {"point": (".", ","), "comma": (",", ".")}

_NUMBER = {
    name: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}'’ ]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?"
    )
    for name, (mark, group) in DECIMAL_MARKS.items()
}
_PLAIN_SPELLING = str.maketrans("−–dDE", "--eee")
# A grid is parsed in parts of at most this size, which bounds the memory of their words.
_LINES_AT_ONCE, _CHARACTERS_AT_ONCE = 2**12, 2**20

#: A line with its number.
Line = tuple[int, str]


def parse(text: str, decimal: str | None = None) -> float:
    """One number, or NaN. Without ``decimal``, a comma and a point are both decimal marks."""
    if decimal is None:
        text, decimal = text.replace(",", "."), "point"
    text, (mark, group) = text.translate(_PLAIN_SPELLING), DECIMAL_MARKS[decimal]
    if not _NUMBER[decimal].fullmatch(text):
        return math.nan
    return float(re.sub(f"[{group}'’ ]", "", text).replace(mark, "."))


def looks_numeric(text: str) -> bool:
    """Whether it seems meant as a number, in whichever notation, even if ``parse`` refuses it."""
    return bool(re.fullmatch(r"[-+−–]?[.,]?\d[\d.,'’ ]*([eEdD][-+−]?\d+)?", text))


def parse_row(text: str, decimal_commas: bool) -> np.ndarray:
    """All the numbers of a text, with NaN for ``nan`` and R's ``NA``. Raises ``ValueError``."""
    try:
        return np.array(_words(text, decimal_commas), np.float64)
    except ValueError:  # Respelling is slow, and seldom needed.
        plain = re.sub(r"\bNA\b", "nan", text).translate(_PLAIN_SPELLING)
        return np.array(_words(plain, decimal_commas), np.float64)


def leading_numbers(text: str) -> list[float]:
    """The numbers before the first word that is none."""
    values = map(parse, _words(text, has_decimal_commas(text)))
    return list(itertools.takewhile(lambda value: not math.isnan(value), values))


def has_decimal_commas(text: str) -> bool:
    """Whether something else separates the numbers of a row, so that a comma cannot."""
    return bool(re.search(r"[^,][\s;]", text))


def _words(text: str, decimal_commas: bool) -> list[str]:
    return text.replace(",", "." if decimal_commas else " ").replace(";", " ").split()


# Grids of numbers, read a part at a time.


def filled_lines(path: Path) -> Iterator[Line]:
    """The lines of a text file that are not empty, without the space around them."""
    return (line for line in lines_of(path) if line[1])


def lines_of(path: Path) -> Iterator[Line]:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(2**16), whole=False)
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(file, 1):
            # A spreadsheet pads rows with separators, and DOS ends a file with Ctrl-Z.
            yield number, line.strip(" \t\n\r\xa0\ufeff\x1a,;")


def parse_lines(lines: Iterable[Line], decimal_commas: bool) -> Iterator[np.ndarray]:
    """The numbers, in parts. Raises a ``MapError`` that names the first word that is none."""
    lines = iter(lines)
    # One line shows how many to take at once, since a line may be a whole row of a large grid.
    for first in lines:
        count = min(_LINES_AT_ONCE, _CHARACTERS_AT_ONCE // (len(first[1]) + 1))
        part = [first, *itertools.islice(lines, count)]
        try:
            yield parse_row(" ".join(text for _, text in part), decimal_commas)
        except ValueError:
            for number, text in part:
                _check_words(number, text, decimal_commas)
            raise


def check_count(count: int, expected: int) -> None:
    if count != expected:
        cause = "the file is cut off" if count < expected else "its header is wrong"
        raise MapError(f"{cause}: it has {count:,} values, and its grid needs {expected:,}")


def _check_words(line_number: int, text: str, decimal_commas: bool) -> None:
    for word in text.split():
        try:
            parse_row(word, decimal_commas)
        except ValueError:
            raise MapError(
                f"line {line_number} has {excerpt(word)!r} where a number should be; "
                "correct it, or write nan for no data"
            ) from None
