"""Silencing the warnings of one thread.

``warnings.catch_warnings`` swaps the filters of the whole process. It hides other threads' warnings
too, and two threads that overlap in it can leave warnings off for good. Here one filter stays in
place instead, and it matches nothing outside a ``silenced`` block.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Categories = tuple[type[Warning], ...]
#: For each open block, the innermost first: what it silences, and what it has silenced so far.
_blocks: ContextVar[tuple[tuple[Categories, list[type[Warning]]], ...]] = ContextVar(
    "silenced", default=()
)
_filters_lock = threading.Lock()


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[list[type[Warning]]]:
    """Drop the warnings of these categories, or of all, that the work in this block gives.

    Yields a list that receives the category of each warning that is dropped.
    """
    with _filters_lock:
        if not warnings.filters or warnings.filters[0][2] is not _SilencedHere:
            warnings.simplefilter("ignore", _SilencedHere)
    dropped: list[type[Warning]] = []
    token = _blocks.set(((categories or (Warning,), dropped), *_blocks.get()))
    try:
        yield dropped
    finally:
        _blocks.reset(token)


class _AsksTheContext(type):
    def __subclasscheck__(cls, category: type) -> bool:
        """Python asks this of a filter's category, in the thread that warns."""
        for categories, dropped in _blocks.get():
            if issubclass(category, categories):
                dropped.append(category)
                return True
        return False


class _SilencedHere(Warning, metaclass=_AsksTheContext):
    """Counts as the base of whatever the current thread has silenced."""
