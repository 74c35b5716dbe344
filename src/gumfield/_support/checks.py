"""Argument checks. Each returns a plain Python value, or raises an error that names the cause."""

import math
import operator
from collections.abc import Collection
from typing import Any

import numpy as np

from gumfield.messages import quoted

MAX_CLASSES = 255


def whole_number(name: str, value: Any, lowest: int, highest: int = 2**31 - 1) -> int:
    if type(value) is int and lowest <= value <= highest:  # The usual case, and a small map's time.
        return value
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or not lowest <= number <= highest:
        allowed = f"{name} must be a whole number from {lowest} to {highest}, not {quoted(value)}"
        raise (TypeError if number is None else ValueError)(allowed)
    return number


def n_classes(value: Any) -> int:
    return whole_number("n_classes", value, 2, MAX_CLASSES)


def n_samples(value: Any) -> int | None:
    return None if value is None else whole_number("n_samples", value, 1)


def finite_array(name: str, values: Any) -> np.ndarray:
    """Finite real numbers of any shape, as float64."""
    try:
        array = np.asarray(values)
    except ValueError:
        irregular = f"{name} must be a regular array of numbers, not {quoted(values)}"
        raise ValueError(irregular) from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be numeric, not {quoted(values)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {quoted(values)}")
    return array.astype(np.float64)


def number(name: str, value: Any) -> float:
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    array = finite_array(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be a single number, not {quoted(value)}")
    return float(array)


def positive(name: str, value: Any) -> float:
    try:
        result = number(name, value)
    except ValueError:
        result = math.nan
    if not result > 0:
        raise ValueError(f"{name} must be a finite number above 0, not {quoted(value)}")
    return result


def vector(name: str, values: Any, length: int, unit: str) -> tuple[float, ...]:
    array = np.atleast_1d(finite_array(name, values))
    if array.shape != (length,):
        raise ValueError(f"{name} must hold {length} numbers, one per {unit}, not {quoted(values)}")
    return tuple(array.tolist())


def per_axis(name: str, value: Any, ndim: int) -> np.ndarray:
    """One number for all axes, or one for each."""
    return np.array(vector(name, [value] * ndim if np.ndim(value) == 0 else value, ndim, "axis"))


def spacing(value: Any, ndim: int) -> np.ndarray:
    steps = per_axis("spacing", value, ndim)
    if (steps <= 0).any():
        raise ValueError(f"spacing must be above 0, not {quoted(value)}")
    return steps


def choice(name: str, value: Any, allowed: Collection[Any]) -> Any:
    if not isinstance(value, str | int | np.integer) or value not in allowed:
        raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}, not {quoted(value)}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {quoted(value)}")
    return bool(value)


def shape(value: Any, ndims: tuple[int, ...] = (1, 2, 3)) -> tuple[int, ...]:
    sides = value if isinstance(value, tuple | list) else np.atleast_1d(value).tolist()
    if len(sides) not in ndims:
        raise ValueError(
            f"shape must have {' or '.join(map(str, ndims))} sides, not {quoted(value)}"
        )
    return tuple(whole_number("each side of shape", side, 1, 2**62) for side in sides)


def padding(value: Any, ndim: int) -> tuple[int, ...] | None:
    if value is None:
        return None
    sides = value if isinstance(value, tuple | list) else np.asarray(value).tolist()
    sides = sides if isinstance(sides, tuple | list) else [sides] * ndim
    if len(sides) != ndim:
        raise ValueError(
            f"padding must be one number, or {ndim} (one per axis), not {quoted(value)}"
        )
    return tuple(whole_number("padding", side, 0) for side in sides)
