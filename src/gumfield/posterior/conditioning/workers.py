"""Running the steps of conditioning side by side, and ending them all when one is interrupted."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache

from threadpoolctl import ThreadpoolController

from gumfield.samplers import threads

#: Calls a function on 0 to a count less 1.
ForEach = Callable[[Callable[[int], None], int], None]
#: Is told how much more of the work is done, for a progress bar.
Advance = Callable[[float], None]
# All threads together fill at most this many sites at a time, which bounds their memory.
_SITES_AT_ONCE = 2**23
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


class _AbandonedError(Exception):
    """Ends a step whose result nobody waits for."""


def side_by_side(step: Callable[[int], None], count: int, n_sites: int = 1) -> None:
    """Run independent steps, each of up to ``n_sites`` sites, on several threads."""
    abandoned = threading.Event()

    def run(index: int) -> None:
        try:
            checkpoint()
            step(index)
        except _AbandonedError:
            pass
        except BaseException:
            abandoned.set()
            raise

    token = _abandoned.set(abandoned)
    try:
        threads.each(run, count, max(1, min(threads.cores(), _SITES_AT_ONCE // n_sites)))
    finally:
        abandoned.set()
        _abandoned.reset(token)


def one_by_one(step: Callable[[int], None], count: int) -> None:
    """For steps within a step of ``side_by_side``, which must not be nested."""
    for index in range(count):
        checkpoint()
        step(index)


def checkpoint() -> None:
    """Long steps call this often. Ctrl-C reaches only the main thread, and the others end here."""
    if (abandoned := _abandoned.get()) and abandoned.is_set():
        raise _AbandonedError


class _BlasLimit:
    """BLAS's own threads would spin against ours, and change the rounding with their number.

    The limit holds for the whole process, from the first call that begins to the last that ends.
    Only the thread that has set it can restore it, so a thread of its own does both.
    """

    def __init__(self) -> None:
        self._lock, self._n_users = threading.Lock(), 0
        self._keeper: threading.Thread | None = None
        self._is_set, self._may_end = threading.Event(), threading.Event()

    @contextmanager
    def on_one_thread(self) -> Iterator[None]:
        with self._lock:
            self._n_users += 1
        try:
            with self._lock, suppress(RuntimeError):  # No thread may start, and there is no limit.
                if self._keeper is None:
                    self._is_set, self._may_end = threading.Event(), threading.Event()
                    keeper = threading.Thread(target=self._keep, name="gumfield", daemon=True)
                    keeper.start()
                    self._keeper = keeper
                    self._is_set.wait()
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users and (last := self._keeper):
                    self._keeper = None
                    self._may_end.set()
                    last.join()

    def _keep(self) -> None:
        try:
            with _thread_pools().limit(limits=1, user_api="blas"):
                self._is_set.set()
                self._may_end.wait()
        finally:
            self._is_set.set()


_thread_pools = cache(ThreadpoolController)
#: Goes round all the work of a public call, so that a seed's result is the same for any threads.
one_blas_thread = _BlasLimit().on_one_thread
