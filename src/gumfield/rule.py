"""A plurigaussian's rule: which field separates which classes.

Each tuple of the rule has a field, and a cut between each two of its members. A site starts in
the rule's first class. At each cut in turn, a site that is in the first class of the member before
the cut moves on to the first class of the member after it, if the field there is above the cut's
level. Outer tuples come first, so labelling needs one field at a time and one byte per site.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.typing import DTypeLike

from gumfield._support import checks, pytrees
from gumfield.messages import quoted

#: A rule as plain data: classes, in tuples of two or more members.
Nested = tuple["int | Nested", ...]
#: The same as a user may write it.
NestedLike = Sequence["int | NestedLike"] | np.ndarray
# This many cuts of a field are unrolled into one pass over it. A loop makes any further ones, so
# that a wide tuple does not take long to compile.
_FUSED_CUTS = 8


class Cut(NamedTuple):
    """A threshold in one field, between two members of its tuple."""

    field: int
    #: The classes of its tuple that lie before it, in the member just before it, and after it.
    before: tuple[int, ...]
    member: tuple[int, ...]
    after: tuple[int, ...]


@dataclass(frozen=True, init=False)
class Rule:
    """Checked nested tuples of classes. As a sampler's output, it labels the sites."""

    nested: Nested
    bytes_per_site = 1

    def __init__(self, nested: NestedLike) -> None:
        if not _is_group(nested):
            raise TypeError(f"rule must be nested tuples, as ((0, 1), 2), not {quoted(nested)}")
        object.__setattr__(self, "nested", _checked(_mapped(_label, nested)))
        classes = _classes(self.nested)
        if sorted(classes) != list(range(len(classes))):
            twice = sorted({label for label in classes if classes.count(label) > 1})
            missing = sorted(set(range(max(classes))) - set(classes))
            fault = f"repeats {quoted(twice)}" if twice else f"lacks {quoted(missing)}"
            raise ValueError(f"rule must hold each class from 0 on once, but it {fault}")

    @cached_property
    def groups(self) -> tuple[tuple[tuple[int, ...], ...], ...]:
        """For each field, in the order of the opening brackets: the classes of each member."""
        return tuple(tuple(map(_classes, group)) for group in _tuples(self.nested))

    @cached_property
    def cuts(self) -> tuple[Cut, ...]:
        """The K − 1 cuts, field by field and from low to high."""
        return tuple(
            Cut(field, sum(members[:place], ()), members[place - 1], sum(members[place:], ()))
            for field, members in enumerate(self.groups)
            for place in range(1, len(members))
        )

    @property
    def n_classes(self) -> int:
        return len(self.cuts) + 1

    @property
    def n_components(self) -> int:
        return len(self.groups)

    def levels(self, shares: Any) -> Any:
        """Each cut's level, for shares of shape (K, …).

        A member without a share lets every site pass, and a cut with no share after it none.
        """
        xp: ModuleType
        if pytrees.is_traced(shares):
            from jax.scipy.special import ndtri

            xp = jnp
        else:
            xp, ndtri = np, scipy.special.ndtri
        levels = []
        for cut in self.cuts:
            before, member, after = (shares[np.array(part)].sum(axis=0) for part in cut[1:])
            # From the smaller side, which keeps a rare class's digits.
            tail = ndtri(xp.minimum(before, after) / xp.maximum(before + after, 1e-300))
            level = xp.where(member > 0, xp.where(before < after, tail, -tail), -np.inf)
            levels.append(xp.where(after > 0, level, np.inf))
        return xp.stack(levels)

    def start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return jnp.full(shape, self.groups[0][0][0], jnp.uint8)

    def add(self, state: Array, z: Array, index: Array, level: Callable[[Array], Array]) -> Array:
        moves = jnp.asarray(self._moves)[index]

        def cut(place: Any, labels: Array) -> Array:
            row, source, target = moves[place]
            return jnp.where((labels == source) & (z > level(row)), target, labels)

        for place in range(min(len(moves), _FUSED_CUTS)):
            state = cut(place, state)
        if len(moves) > _FUSED_CUTS:
            count = (moves[:, 1] != moves[:, 2]).sum(dtype=np.int32)
            state = lax.fori_loop(np.int32(_FUSED_CUTS), count, cut, state)
        return state

    def finish(self, state: Array) -> Array:
        return state

    def in_core(self) -> tuple[str, list[tuple[int, int, int]]]:
        return "rule", [(cut.field, cut.member[0], cut.after[0]) for cut in self.cuts]

    @property
    def _moves(self) -> np.ndarray:
        """For each field and cut: its number, and the classes from and to. The rest do nothing."""
        moves = np.zeros((len(self.groups), max(map(len, self.groups)) - 1, 3), np.uint8)
        for field, cuts in itertools.groupby(enumerate(self.cuts), lambda pair: pair[1].field):
            rows = [(row, cut.member[0], cut.after[0]) for row, cut in cuts]
            moves[field, : len(rows)] = rows
        return moves


def rule_in_labels(rule: Any, classes: Sequence[Any]) -> Nested:
    """A user's rule of codes or names, checked, with each replaced by its index in ``classes``."""
    seen: list[object] = []

    def label_of(code: object) -> int:
        code = code.item() if isinstance(code, np.generic) else code
        if code not in classes:
            known = quoted(list(classes))
            raise ValueError(f"the rule has {quoted(code)}, but the classes are {known}")
        if code in seen:
            raise ValueError(f"the rule has the class {quoted(code)} twice")
        seen.append(code)
        return classes.index(code)

    if not _is_group(rule):
        raise TypeError(f"rule must be nested tuples, as ((1, 2), 3), not {quoted(rule)}")
    nested = _mapped(label_of, rule)
    if lacking := [code for code in classes if code not in seen]:
        raise ValueError(f"the rule must hold every class once, but it lacks {quoted(lacking)}")
    return Rule(nested).nested


def rule_in_codes(rule: Nested, classes: Sequence[Any]) -> Any:
    """The inverse of ``rule_in_labels``."""
    return _mapped(classes.__getitem__, rule)


def coded_rule(rule: Any, names: Mapping[int, str]) -> Any:
    """A user's rule, with each name of a class replaced by its code."""

    def code_of(member: object) -> object:
        codes = [code for code, name in names.items() if name == member]
        if isinstance(member, str) and len(codes) != 1:
            count = "several classes have" if codes else "no class has"
            raise ValueError(f"the rule has {quoted(member)}, but {count} that name; use the code")
        return codes[0] if codes else member

    return _mapped(code_of, rule)


def restricted(rule: Any, classes: Collection[int]) -> Any:
    """The rule with these classes only. A tuple that keeps one member gives way to it."""
    if not isinstance(rule, tuple):
        return rule
    kept = [restricted(member, classes) for member in rule if set(_classes(member)) & {*classes}]
    return kept[0] if len(kept) == 1 else tuple(kept)


def _mapped(convert: Callable[[Any], object], rule: object) -> Any:
    """Nested tuples of the same form, with each class converted.

    Every rule from a user passes here first, so that no other walk meets one of unbounded size.
    """
    n_classes = n_tuples = 0

    def walk(member: Any) -> Any:
        nonlocal n_classes, n_tuples
        is_group = _is_group(member)
        n_classes, n_tuples = n_classes + (not is_group), n_tuples + is_group
        if n_classes > checks.MAX_CLASSES or n_tuples >= checks.MAX_CLASSES:
            raise ValueError(
                f"the rule is too large: it may have up to {checks.MAX_CLASSES} classes, in up to "
                f"{checks.MAX_CLASSES - 1} pairs of brackets"
            )
        return tuple(map(walk, member)) if is_group else convert(member)

    return walk(rule)


def _is_group(member: Any) -> bool:
    return isinstance(member, tuple | list | range) or np.ndim(member) > 0


def _label(member: Any) -> int:
    return checks.whole_number("each class of the rule", member, 0, checks.MAX_CLASSES - 1)


def _checked(rule: Nested) -> Nested:
    for group in _tuples(rule):
        if len(group) < 2:
            raise ValueError(
                f"each tuple of the rule needs two or more members, not {quoted(group)}"
            )
    return rule


def _classes(member: "int | Nested") -> tuple[int, ...]:
    return sum(map(_classes, member), ()) if isinstance(member, tuple) else (member,)


def _tuples(member: "int | Nested") -> Iterator[Nested]:
    if not isinstance(member, int):
        yield member
        for inner in member:
            yield from _tuples(inner)
