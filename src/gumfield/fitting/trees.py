"""Rules as trees, and the moves between them."""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

#: A class, or a tuple of trees.
Tree = Any


@lru_cache(maxsize=2**16)
def classes_of(tree: Tree) -> tuple[int, ...]:
    if not isinstance(tree, tuple):
        return (tree,)
    return tuple(sorted(itertools.chain.from_iterable(map(classes_of, tree))))


def moves(tree: Tree, branch: Tree) -> list[Tree]:
    """The trees in which this branch lies elsewhere, or has given up its own field."""
    others = [] if isinstance(branch, tuple) else classes_of(tree)
    swaps = [_swapped(tree, branch, other) for other in others if other != branch]
    return [*placed(_without(tree, branch), branch), *_opened(tree, branch), *swaps]


def _swapped(tree: Tree, one: int, other: int) -> Tree:
    if isinstance(tree, tuple):
        return tuple(_swapped(member, one, other) for member in tree)
    return {one: other, other: one}.get(tree, tree)


def branches(tree: Tree) -> list[Tree]:
    """Every class and tuple but the whole."""
    members = tree if isinstance(tree, tuple) else ()
    return [each for member in members for each in (member, *branches(member))]


def _without(tree: Tree, branch: Tree) -> Tree:
    if not isinstance(tree, tuple):
        return tree
    rest = tuple(_without(member, branch) for member in tree if member != branch)
    return rest if len(rest) > 1 else rest[0]


def placed(tree: Tree, branch: Tree) -> Iterator[Tree]:
    """Every way to add a branch: on a field of its own, or as one more member of a tuple."""
    yield (tree, branch)
    if isinstance(tree, tuple):
        for index in range(len(tree) + 1):
            yield (*tree[:index], branch, *tree[index:])
        for index, member in enumerate(tree):
            for grown in placed(member, branch):
                yield (*tree[:index], grown, *tree[index + 1 :])


def _opened(tree: Tree, branch: Tree) -> Iterator[Tree]:
    """With the members of a tuple, in either order, among those of the tuple round it."""
    for index, member in enumerate(tree if isinstance(tree, tuple) else ()):
        if member == branch and isinstance(branch, tuple):
            options = [branch, branch[::-1]]
        else:
            options = [(each,) for each in _opened(member, branch)]
        for option in options:
            yield (*tree[:index], *option, *tree[index + 1 :])


def standard(tree: Tree) -> Tree:
    """A tuple and its reverse have one law. The one that starts lower is taken."""
    if not isinstance(tree, tuple):
        return tree
    members = tuple(map(standard, tree))
    return members if classes_of(members[0]) < classes_of(members[-1]) else members[::-1]
