"""Grids of numbers in text files, read a part at a time."""

import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gumfield._support.text import encoding_of
from gumfield.errors import MapError
from gumfield.messages import excerpt

#: A line with its number.
Line = tuple[int, str]
_LINES_AT_ONCE = 2**12


def lines_of(path: Path) -> Iterator[Line]:
    """The lines of a text file, however it was saved, without the space around them."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(2**16), whole=False)
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(file, 1):
            # A spreadsheet pads rows with separators, and DOS ends a file with Ctrl-Z.
            yield number, line.strip(" \t\n\r\xa0\ufeff\x1a,;")


def numbers_in(lines: Iterable[Line], *, decimal_commas: bool) -> Iterator[np.ndarray]:
    """The numbers, in parts. A comma is either a decimal mark or a separator."""
    lines = iter(lines)
    # One line shows how many to take at once, since a line may be a whole row of a large grid.
    while part := list(itertools.islice(lines, 1)):
        part += itertools.islice(lines, min(_LINES_AT_ONCE, 2**20 // (len(part[0][1]) + 1)))
        try:
            yield _parsed(" ".join(text for _, text in part), decimal_commas)
        except ValueError:
            for number, text in part:
                for word in text.split():
                    try:
                        _parsed(word, decimal_commas)
                    except ValueError:
                        raise MapError(
                            f"line {number} has {excerpt(word)!r} where a number should be; "
                            "correct it, or write nan for no data"
                        ) from None


def check_count(found: int, expected: int) -> None:
    if found != expected:
        cause = "the file is cut off" if found < expected else "its header is wrong"
        raise MapError(f"{cause}: it has {found:,} values, and its grid needs {expected:,}")


def _parsed(text: str, decimal_commas: bool) -> np.ndarray:
    text = text.replace(",", "." if decimal_commas else " ").replace(";", " ")
    try:
        return np.array(text.split(), np.float64)
    except ValueError:
        # R's word for no data, Fortran's exponent and a typeset minus.
        text = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", re.sub(r"\bNA\b", "nan", text))
        return np.array(text.replace("−", "-").split(), np.float64)
