"""Models as JAX pytrees: their parameters are leaves, and may be traced."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from gumfield._support import checks

Model = TypeVar("Model")


def model(*static: str) -> Callable[[type[Model]], type[Model]]:
    """Register a frozen dataclass. The ``static`` fields fix its structure; the rest are leaves."""

    def register(cls: Any) -> Any:
        names = [field.name for field in dataclasses.fields(cls) if field.name not in static]

        def flatten(self: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
            return leaves, tuple(getattr(self, name) for name in static)

        def unflatten(fixed: tuple[Any, ...], leaves: Iterable[Any]) -> Any:
            # No checks: the leaves may be gradients, stacked values or JAX's placeholders.
            self = object.__new__(cls)
            vars(self).update(zip([*static, *names], [*fixed, *leaves], strict=True))
            return self

        hash_fields = cls.__hash__

        def hash_values(self: Any) -> int:
            try:
                return hash_fields(self)
            except TypeError:  # An optimiser leaves arrays where the numbers were.
                return hash_fields(jax.tree.map(float, self))

        def state(self: Any) -> dict[str, Any]:
            """For a pickle: the fields, without what is cached beside them."""
            return {name: getattr(self, name) for name in (*static, *names)}

        cls.__hash__, cls.__getstate__ = hash_values, state
        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a value that ``jit``, ``vmap`` or ``grad`` is tracing."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def parameter(name: str, value: Any, check: Callable[[str, Any], float] = checks.number) -> Any:
    """A checked float, or a traced scalar, whose value cannot be checked."""
    if not isinstance(value, jax.core.Tracer):
        return check(name, value)
    if value.ndim:
        raise TypeError(f"{name} must be a single number, not of shape {value.shape}; use jax.vmap")
    return value


def entries(values: Any) -> list[Any]:
    """The entries of a list or an array, traced or not. A single number is one entry."""
    if isinstance(values, list | tuple):
        return list(values)
    return list(values) if np.ndim(values) else [values]


def require_numbers(tree: Any, what: str) -> None:
    """Refuse traced parameters in work that is done on the host."""
    if is_traced(tree):
        raise TypeError(f"{what} needs plain numbers, so it does not work under jit, vmap or grad")
