"""Proportions as users request them: one set for a model, or a set for each site."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import checks, memory, pytrees
from gumfield.messages import keyword
from gumfield.samplers import threads

#: Class shares that vary in space: one entry per class, each of which broadcasts to the grid.
ShareField = ArrayLike | Sequence[ArrayLike]
#: Takes points of shape (N, ndim) to the class shares there, of shape (K, N).
ShareFunction = Callable[[np.ndarray], ShareField]
#: Takes shares of shape (K, sites) to what a model needs for them, of shape (K − 1, sites).
Conversion = Callable[[np.ndarray], np.ndarray]

# How far shares may be from a sum of 1: a model's own, and those per site, which are often float32.
_SUM_TOLERANCE, _SITE_SUM_TOLERANCE = 1e-6, 1e-5
# A thread converts this many shares at a time, which keeps each of its temporaries to 8 MB.
_PART_ENTRIES = 2**20
# The last conversion is kept, up to this size, since a loop over seeds asks for the same one again.
_KEPT_BYTES = 2**28
_last: list[tuple[Any, np.ndarray] | None] = [None]


def constant(proportions: ArrayLike, n_classes: int) -> np.ndarray:
    """A model's own shares, checked."""
    parts = proportions if isinstance(proportions, list | tuple) else np.atleast_1d(proportions)
    if len(parts) == n_classes and any(np.ndim(part) for part in parts):
        raise ValueError(
            f"a model's proportions must hold {n_classes} numbers; give those that vary in "
            f"space to sample({keyword('proportions')})"
        )
    shares = np.array(checks.vector("proportions", proportions, n_classes, "class"))
    if (shares <= 0).any():
        raise ValueError(f"proportions must all be above 0, not {shares.tolist()}")
    if abs(shares.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError(f"proportions must sum to 1, but their sum is {shares.sum():.7g}")
    return shares


def per_site(proportions: ShareField, n_classes: int, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Each class's shares, with the axes of ``shape`` and length 1 where they do not vary.

    Their values are checked by ``converted``.
    """
    pytrees.require_numbers(proportions, "proportions")
    parts = proportions if isinstance(proportions, list | tuple) else np.asanyarray(proportions)
    if isinstance(parts, np.ndarray) and parts.ndim == 0:
        raise TypeError(f"proportions must be a list or an array, not {parts.item()!r}")
    if len(parts) != n_classes:
        last = isinstance(parts, np.ndarray) and parts.shape[-1] == n_classes
        raise ValueError(
            f"proportions must have {n_classes} entries, one per class, not {len(parts)}"
            + "; if the classes are on its last axis, use np.moveaxis(p, -1, 0)" * last
        )
    return [_on_grid(f"proportions[{k}]", part, shape) for k, part in enumerate(parts)]


def at_points(function: ShareFunction, n_classes: int, points: np.ndarray) -> list[np.ndarray]:
    """Each class's shares at the points, from a user's function."""
    count = len(points)
    return [
        np.broadcast_to(part, count) for part in per_site(function(points), n_classes, (count,))
    ]


def converted(shares: Sequence[np.ndarray], convert: Conversion) -> np.ndarray:
    """``convert`` at the distinct sites of ``per_site``, in parts. The result is read-only."""
    key, last = (convert, [_digest(part) for part in shares]), _last[0]
    if last is not None and last[0] == key:
        return last[1]
    sides = np.broadcast_shapes(*(part.shape for part in shares))
    size, n_rows = math.prod(sides), len(shares) - 1
    remedy = "Let them vary along fewer axes, or ask for fewer sites."
    memory.require(8 * len(shares) * size, n_rows * size, f"proportions of shape {sides}", remedy)
    _check_values(shares, sides)
    spread = [np.broadcast_to(part, sides) for part in shares]
    rows: list[Any] = [part.reshape(-1) if part.flags.c_contiguous else part for part in spread]
    n_parts = -(-len(shares) * size // _PART_ENTRIES)
    result = np.empty((n_rows, size), np.float64 if size == 1 else np.float32)

    def work(index: int) -> None:
        sites = slice(index * size // n_parts, (index + 1) * size // n_parts)
        block = np.array([(row if row.ndim == 1 else row.flat)[sites] for row in rows], np.float64)
        np.maximum(block, 0, out=block)
        result[:, sites] = convert(np.divide(block, block.sum(axis=0), out=block))

    work(0)  # Alone, so that only one thread compiles.
    if n_parts > 1:
        threads.each(lambda index: work(index + 1), n_parts - 1, threads.cores())
    result = result.reshape(n_rows, *sides)
    result.flags.writeable = False
    _last[0] = (key, result) if result.nbytes <= _KEPT_BYTES else None
    return result


def first_site(mask: np.ndarray) -> tuple[int, ...]:
    """The first site at which a mask is true, for a message."""
    return tuple(map(int, np.unravel_index(mask.argmax(), mask.shape)))


def _on_grid(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """One class's checked shares, cut down to length 1 along each axis where they are constant."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be a regular array of numbers") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be numeric, not of type {array.dtype}")
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked sites; fill them with any shares that sum to 1")
    sides = (1,) * (len(shape) - array.ndim) + array.shape
    if len(sides) > len(shape) or any(n not in (1, m) for n, m in zip(sides, shape, strict=True)):
        index = ", ".join([":", *["None"] * (len(shape) - 1)])
        first = array.shape == shape[:1]
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to {shape}"
            + f"; for a curve along the first axis, use curve[{index}]" * first
        )
    array = array.reshape(sides)
    for axis, side in enumerate(sides):
        start, middle = (array[(*[slice(None)] * axis, slice(i, i + 1))] for i in (0, side // 2))
        # The first comparison is cheap, and settles most cases.
        if (start == middle).all() and (start == array).all():
            array = start
    return array


def _digest(part: np.ndarray) -> tuple[Any, ...]:
    return part.shape, part.dtype, hashlib.sha256(np.ascontiguousarray(part).data).digest()


def _check_values(shares: Sequence[np.ndarray], sides: tuple[int, ...]) -> None:
    def first(wrong: np.ndarray, values: np.ndarray) -> str:
        site = first_site(wrong)
        return f"{values[site]:.7g}" + f" at site {site}" * (values.size > 1)

    total = np.zeros(sides)
    for label, part in enumerate(shares):
        # The last share is often 1 minus the others, which rounding can take just below 0.
        if not part.min() >= -_SITE_SUM_TOLERANCE:
            wrong = ~(part >= -_SITE_SUM_TOLERANCE)
            raise ValueError(f"proportions[{label}] must be 0 or more, not {first(wrong, part)}")
        total += part
    if max(total.max() - 1, 1 - total.min()) > _SITE_SUM_TOLERANCE:
        wrong = abs(total - 1) > _SITE_SUM_TOLERANCE
        raise ValueError(
            f"proportions must sum to 1 at every site, but their sum is {first(wrong, total)}"
        )
