"""What the arguments of all tasks share. This loads nothing heavy, as the command uses it too."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from gumfield.messages import keyword, listing

File = str | Path
#: Nested tuples of the codes or the names of classes.
RuleOfClasses = Sequence["int | str | RuleOfClasses"]
#: One value for all axes, one for each in order, or one for each by name: ``{"x": 1, "y": 2}``.
PerAxis = float | Sequence[float] | Mapping[str, float]

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# Released keywords that no signature shows: for each task, what they are called now. ``None``
# stands for a dictionary whose entries have become keywords themselves.
_RELEASED_KEYWORDS: dict[str, dict[str, str | None]] = {
    "sample_to_file": {"path": "output"},
    "sample_like": {"path": "output"},
    "describe": {},
    "describe_fit": {"save": "output"},
    "fill": {"reading": None, "covariance": None},
    "segment_to_file": {"path": "output"},
}


def with_released_keywords(task: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Let a task take the keywords that it was released with."""
    aliases = {"show_progress": "progress", **_RELEASED_KEYWORDS[task.__name__]}

    @functools.wraps(task)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        for old, new in aliases.items():
            if old in kwargs:
                value: Any = kwargs.pop(old)
                renamed = {new: value} if new else dict(value or {})
                if repeated := renamed.keys() & kwargs.keys():
                    raise TypeError(f"{task.__name__}() got {min(repeated)} twice, once as {old}")
                kwargs.update(renamed)
        return task(*args, **kwargs)

    return call


def stated(**options: Any) -> dict[str, Any]:
    """The options that are not ``None``."""
    return {name: value for name, value in options.items() if value is not None}


def refuse(reason: str, **options: object) -> None:
    """Raise a ``ValueError`` that names the first of these options that is stated."""
    for name, value in stated(**options).items():
        raise ValueError(f"{keyword(name, value if isinstance(value, bool) else None)} {reason}")


def in_axis_order(name: str, values: PerAxis, axes: Sequence[str]) -> float | Sequence[float]:
    """Values that name their axes, in the order of ``axes``. Others stay as they are."""
    if not isinstance(values, Mapping):
        return values
    if set(values) != set(axes):
        raise ValueError(
            f"{keyword(name)} names {listing([*map(str, values)])}, but needs a value for each of "
            f"{', '.join(sorted(axes))}"
        )
    return [values[axis] for axis in axes]
