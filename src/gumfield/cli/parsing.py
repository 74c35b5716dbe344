"""From the text of an option to its value."""

import csv
import math
import re
import warnings
from typing import Any

from gumfield.errors import DataWarning
from gumfield.messages import excerpt, quoted
from gumfield.tasks.arguments import PerAxis, RuleOfClasses

# No longer number fits in 64 bits, and Python refuses to convert a much longer one.
_WHOLE = r"\d{1,19}"


def numbers(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        values = [float(part) for part in re.split(r"\s*,\s*|\s+", text.strip(" []()"))]
    except ValueError:
        raise _wrong(option, "numbers separated by commas", text) from None
    if option not in ("--mean", "--means", "--bounds") and re.match(r"0,\d", text):
        raise ValueError(f"{option} {excerpt(text)} seems to have a decimal comma; write a point")
    return values


def per_axis(option: str, text: str | None) -> PerAxis | None:
    """One number, one for each axis in order, or one for each by name, as ``x=0.01,y=0.2``."""
    if text is None or "=" not in text:
        values = numbers(option, text)
        return values[0] if values and len(values) == 1 else values
    try:
        pairs = [part.split("=") for part in text.lower().split(",")]
        by_axis = {axis.strip(): float(value) for axis, value in pairs}
    except ValueError:
        raise _wrong(option, "an axis for each number, as in x=0.01,y=0.2", text) from None
    if len(by_axis) < len(pairs):
        raise ValueError(f"{option} {excerpt(text)} names an axis twice")
    return by_axis


def columns(text: str | None) -> list[str] | None:
    """Headings separated by commas. One that holds a comma goes in quotes."""
    try:
        return None if text is None else next(csv.reader([text], skipinitialspace=True), [])
    except csv.Error:
        raise ValueError(f"{quoted(text)} is no list of headings separated by commas") from None


def proportions(text: str | None) -> list[float] | None:
    """Shares or percentages, either of them rounded, or a ratio such as 3:2:1."""
    values = numbers("--proportions", text and text.replace("%", "").replace(":", ","))
    if text is None or values is None:
        return None
    try:
        total = math.fsum(values)
    except (OverflowError, ValueError):
        raise _wrong("--proportions", "shares with a finite sum", text) from None
    # Rounding to two digits moves each share by up to half a percent.
    slack = min(0.005 * len(values), 0.05) + 1e-9
    if abs(total - 1) <= 1e-6 or not 0 < total < math.inf:
        return values
    if ":" in text or any(abs(total / whole - 1) <= slack for whole in (1, 100)):
        return [value / total for value in values]
    raise ValueError(
        f"--proportions must sum to 1 or 100, but their sum is {total:.7g}; "
        "write a ratio with colons, as in 3:2:1"
    )


def angle(text: str | None) -> float | None:
    """In radians."""
    if text is None:
        return None
    number, in_degrees = re.subn(r"(°|deg(rees?)?)$", "", text.strip().lower())
    try:
        value = float(number)
    except ValueError:
        raise _wrong("--angle", "radians, or degrees as in 45deg", text) from None
    # More than a full turn, or a whole number over a half turn, was hardly meant as radians.
    if not in_degrees and (2 * math.pi < abs(value) < math.inf or abs(value) in (4, 5, 6)):
        hint = f"--angle {text} is taken as radians; for degrees write --angle {text}deg"
        warnings.warn(hint, DataWarning, stacklevel=2)
    return math.radians(value) if in_degrees else value


def rule(text: str | None) -> RuleOfClasses | None:
    """Nested brackets of codes or names, as ``((1,2),3)``. A name may go in quotes."""
    if text is None:
        return None
    wrong = _wrong("--rule", 'classes in brackets, such as "((1,2),3)"', text)
    stack: list[list[Any]] = [[]]
    for token in re.findall(r"""'[^']*'|"[^"]*"|[][(),]|[^][(),\s][^][(),]*""", text):
        if token in ("(", "["):
            stack.append([])
        elif token in (")", "]"):
            if len(stack) == 1:
                raise wrong
            closed = tuple(stack.pop())
            stack[-1].append(closed)
        elif all(re.fullmatch(f"-?{_WHOLE}", word) for word in token.split()):
            stack[-1] += map(int, token.split())
        elif token != ",":
            is_quoted = len(token) > 1 and token[0] in "'\"" and token[-1] == token[0]
            stack[-1].append(token[1:-1] if is_quoted else token.strip())
    if len(stack) > 1 or not stack[0]:
        raise wrong
    top = tuple(stack[0])
    return top[0] if len(top) == 1 and isinstance(top[0], tuple) else top


def shape(text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    sides = [side.strip() for side in re.split("[xX×,]", text)]
    if len(sides) > 3 or not all(re.fullmatch(_WHOLE, side) for side in sides):
        raise _wrong("--shape", "1 to 3 whole sides, such as 512x512", text)
    return tuple(map(int, sides))


def window(text: str | None) -> list[slice] | None:
    if text is None:
        return None
    ranges = []
    for part in text.strip("[]").split(","):
        ends = [end.strip() for end in part.split(":")]
        if len(ends) != 2 or not all(re.fullmatch(f"(-?{_WHOLE})?", end) for end in ends):
            raise _wrong("--window", "START:STOP for rows and columns, as in 0:500,200:900", text)
        ranges.append(slice(*(int(end) if end else None for end in ends)))
    return ranges


def _wrong(option: str, needed: str, text: str) -> ValueError:
    return ValueError(f"{option} needs {needed}, not {quoted(text)}")
