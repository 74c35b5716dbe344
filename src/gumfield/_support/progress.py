"""Progress of long work, on standard error."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from tqdm import tqdm

Result = TypeVar("Result")
#: Work that ends sooner than this shows no progress.
_QUIET_SECONDS = 2.0


def counted(steps: Iterable[Result], total: int, unit: str, shown: bool) -> Iterable[Result]:
    """Show how many of the steps are done."""
    return tqdm(
        steps, total=total, unit=unit, delay=_QUIET_SECONDS, mininterval=1, disable=not shown
    )


def timed(what: str, work: Callable[[], Result], shown: bool) -> Result:
    """Show the time spent on one long call. The caller's thread does the work, in its settings."""
    if not shown:
        return work()
    done = threading.Event()
    form = "{desc}: {elapsed}"
    with tqdm(desc=what, bar_format=form, delay=2 * _QUIET_SECONDS, leave=False) as bar:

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
    with tqdm(desc=what, total=total, bar_format=form, disable=not shown, **options) as bar:

        def advance(amount: float) -> None:
            with lock:
                bar.update(min(amount, total - bar.n))

        yield advance
