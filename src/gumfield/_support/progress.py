"""Progress of long work, on standard error."""

import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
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
    """Show the time spent on one long call. A thread does the work, so that Ctrl-C is heard."""
    if not shown:
        return work()
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    # In the caller's context, which holds the spelling of keywords in messages.
    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    with tqdm(
        desc=what, bar_format="{desc}: {elapsed}", delay=2 * _QUIET_SECONDS, leave=False
    ) as bar:
        while wait([future], timeout=1).not_done:
            bar.update()
    return future.result()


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
