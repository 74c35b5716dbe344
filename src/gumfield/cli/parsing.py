"""From the text of an option to its value."""

import csv
import math
import re
import warnings
from typing import Any

from gumfield.errors import DataWarning
from gumfield.tasks.arguments import PerAxis, RuleOfClasses


def numbers(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        values = [float(part) for part in re.split(r"\s*,\s*|\s+", text.strip(" []()"))]
    except ValueError:
        raise ValueError(f"{option} needs numbers separated by commas, not {text!r}") from None
    if option not in ("--mean", "--bounds") and re.match(r"0,\d", text):
        raise ValueError(f"{option} {text} seems to have a decimal comma; write a decimal point")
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
        raise ValueError(
            f"{option} needs an axis for each number, as in x=0.01,y=0.2, not {text!r}"
        ) from None
    if len(by_axis) < len(pairs):
        raise ValueError(f"{option} {text} names an axis twice")
    return by_axis


def columns(text: str | None) -> list[str] | None:
    """Headings separated by commas. One that holds a comma goes in quotes."""
    return None if text is None else next(csv.reader([text], skipinitialspace=True), [])


def proportions(text: str | None) -> list[float] | None:
    """Shares or percentages, either of them rounded, or a ratio such as 3:2:1."""
    values = numbers("--proportions", text and re.sub(r"\s*%", "", text).replace(":", ","))
    if text is None or values is None:
        return None
    total = math.fsum(values)
    # Rounding to two digits moves each share by up to half a percent.
    slack = min(0.005 * len(values), 0.05) + 1e-9
    if abs(total - 1) <= 1e-6 or not total > 0:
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
    number, in_degrees = re.subn(r"\s*(°|deg(rees?)?)$", "", text.strip().lower())
    try:
        value = float(number)
    except ValueError:
        raise ValueError(f"--angle needs radians, or degrees as in 45deg, not {text!r}") from None
    # More than a full turn, or a whole number over a half turn, was hardly meant as radians.
    if not in_degrees and (abs(value) > 2 * math.pi or abs(value) in (4, 5, 6)):
        hint = f"--angle {text} is taken as radians; for degrees write --angle {text}deg"
        warnings.warn(hint, DataWarning, stacklevel=2)
    return math.radians(value) if in_degrees else value


def rule(text: str | None) -> RuleOfClasses | None:
    """Nested brackets of codes or names, as ``((1,2),3)``. A name may go in quotes."""
    if text is None:
        return None
    wrong = ValueError(f'--rule needs classes in brackets, such as "((1,2),3)", not {text!r}')
    stack: list[list[Any]] = [[]]
    for token in re.findall(r"""'[^']*'|"[^"]*"|[][(),]|[^][(),\s][^][(),]*""", text):
        if token in ("(", "["):
            stack.append([])
        elif token in (")", "]"):
            if len(stack) == 1:
                raise wrong
            closed = tuple(stack.pop())
            stack[-1].append(closed)
        elif re.fullmatch(r"(-?\d+\s*)+", token):
            stack[-1] += map(int, token.split())
        elif token != ",":
            stack[-1].append(token[1:-1] if token[0] in "'\"" else token.strip())
    if len(stack) > 1 or not stack[0]:
        raise wrong
    top = tuple(stack[0])
    return top[0] if len(top) == 1 and isinstance(top[0], tuple) else top


def shape(text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\d+(\s*[x×,]\s*\d+){0,2}", text.strip().lower()):
        raise ValueError(f"--shape needs 1 to 3 whole sides, such as 512x512, not {text!r}")
    return tuple(int(side) for side in re.findall(r"\d+", text))


def window(text: str | None) -> list[slice] | None:
    if text is None:
        return None
    ranges = [
        re.fullmatch(r"\s*(-?\d+)?\s*:\s*(-?\d+)?\s*", r) for r in text.strip("[]").split(",")
    ]
    if not all(ranges):
        raise ValueError(
            f"--window needs START:STOP for rows and columns, such as 0:500,200:900, not {text!r}"
        )
    return [slice(*(end and int(end) for end in match.groups())) for match in ranges if match]
