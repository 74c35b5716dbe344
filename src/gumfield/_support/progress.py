"""Progress of long work, on standard error."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from tqdm.std import TqdmDefaultWriteLock, tqdm

Result = TypeVar("Result")
#: Work that ends sooner than this shows no progress.
_QUIET_SECONDS = 2.0


class _Bar(tqdm):
    """A bar that leaves the process as it found it.

    tqdm's own starts a lasting thread, and makes a lock between processes. That lock fixes the
    start method of ``multiprocessing``, and on macOS is reported as leaked after Ctrl-C.
    """

    monitor_interval = 0
    _lock = TqdmDefaultWriteLock.th_lock

    def __init__(self, *steps: Iterable[Any], **options: Any) -> None:
        # Without that thread, the clock must be read at every step.
        super().__init__(*steps, miniters=0, **options)


def counted(steps: Iterable[Result], total: int, unit: str, shown: bool) -> Iterable[Result]:
    """Show how many of the steps are done."""
    return _Bar(
        steps, total=total, unit=unit, delay=_QUIET_SECONDS, mininterval=1, disable=not shown
    )


def timed(what: str, work: Callable[[], Result], shown: bool) -> Result:
    """Show the time spent on one long call. The caller's thread does the work, in its settings."""
    if not shown:
        return work()
    done = threading.Event()
    form = "{desc}: {elapsed}"
    with _Bar(desc=what, bar_format=form, delay=2 * _QUIET_SECONDS, leave=False) as bar:

        def tick() -> None:
            while not done.wait(1):
                bar.update()

        clock = threading.Thread(target=tick, daemon=True)
        try:
            with suppress(RuntimeError):  # Python may start no thread after the main one's end.
                clock.start()
            return work()
        finally:
            done.set()
            if clock.is_alive():
                clock.join()


@contextmanager
def shares(what: str, total: float, shown: bool) -> Iterator[Callable[[float], None]]:
    """Show which share of the work is done. Any thread may report an amount of it."""
    form, lock = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}", threading.Lock()
    options = {"delay": _QUIET_SECONDS, "mininterval": 1, "smoothing": 0, "leave": False}
    with _Bar(desc=what, total=total, bar_format=form, disable=not shown, **options) as bar:

        def advance(amount: float) -> None:
            with lock:
                bar.update(min(amount, total - bar.n))

        yield advance
