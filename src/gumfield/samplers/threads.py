"""Running independent calls on a CPU's cores.

XLA spreads one kernel over the cores, but seldom an FFT or a loop of small kernels. Calls from
different threads do run side by side. So outside any trace, independent pieces of work, such as
chains or the gaps of a map, go to one thread per core.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context

import jax

from gumfield._support.machine import cores as cores


def each(work: Callable[[int], None], count: int, n_threads: int) -> None:
    """Call ``work`` on 0 to ``count`` − 1. The calling thread is one of those that work.

    The others last for this call only. A pool of Python's would refuse work once the main thread
    has ended, and have no threads in a forked child.
    """
    pending, lock = iter(range(count)), threading.Lock()
    failures: list[BaseException] = []

    def serve() -> None:
        while not failures:
            with lock:
                index = next(pending, None)
            if index is None:
                return
            work(index)

    # JAX's settings belong to a thread, and so does the spelling of keywords in messages.
    device, wide = jax.config.values["jax_default_device"], jax.config.values["jax_enable_x64"]

    def assist() -> None:
        try:
            with jax.default_device(device), jax.enable_x64(wide):
                serve()
        except BaseException as failure:
            failures.append(failure)

    helpers = []
    try:
        with suppress(RuntimeError):  # No further thread may start, so the others do its share.
            for _ in range(min(n_threads, count) - 1):
                helper = threading.Thread(target=copy_context().run, args=[assist], name="gumfield")
                helper.start()
                helpers.append(helper)
        serve()
    except BaseException as failure:  # Ctrl-C too: the other threads must not go on.
        failures.append(failure)
        raise
    finally:
        for helper in helpers:
            helper.join()
    if failures:
        raise failures[0]
