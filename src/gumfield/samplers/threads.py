"""Running independent calls on a CPU's cores.

XLA spreads one kernel over the cores, but seldom an FFT or a loop of small kernels. Calls from
different threads do run side by side. So outside any trace, independent pieces of work, such as
chains or the gaps of a map, go to one thread per core.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache
from typing import Any

import jax
from jax import Array

from gumfield._support.machine import cores
from gumfield._support.pytrees import is_traced


def usable(keys: Array, *others: Any) -> bool:
    """Whether these arguments are plain values, with the keys on one CPU device."""
    return not is_traced((keys, others)) and [d.platform for d in keys.devices()] == ["cpu"]


def is_crowded(n_calls: int) -> bool:
    """Whether this many calls at once leave too few cores for XLA's own threads to help."""
    return 3 * n_calls > 2 * cores()


def jit(function: Callable[..., Any], one_core: bool, **options: Any) -> Any:
    """``jax.jit``. With ``one_core``, for calls that run side by side, a core each."""
    if one_core:
        options["compiler_options"] = {
            "xla_cpu_multi_thread_eigen": False,
            "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        }
    return jax.jit(function, **options)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "gumfield")


if hasattr(os, "register_at_fork"):  # A forked child has none of the pool's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def each(work: Callable[[int], None], count: int, n_threads: int) -> None:
    """Call ``work`` on 0 to ``count`` − 1. The calling thread is one of those that work."""
    if min(n_threads, count) == 1:
        for index in range(count):
            work(index)
        return
    pending, lock, failed = iter(range(count)), threading.Lock(), threading.Event()

    def serve() -> None:
        try:
            while not failed.is_set():
                with lock:
                    index = next(pending, None)
                if index is None:
                    return
                work(index)
        except BaseException:  # Ctrl-C too: the other threads must not go on.
            failed.set()
            raise

    # JAX's settings belong to a thread, and so does the spelling of keywords in messages.
    device, wide = jax.config.values["jax_default_device"], jax.config.values["jax_enable_x64"]

    def assist() -> None:
        with jax.default_device(device), jax.enable_x64(wide):
            serve()

    others = [_pool().submit(copy_context().run, assist) for _ in range(min(n_threads, count) - 1)]
    try:
        serve()
    finally:
        started = [other for other in others if not other.cancel()]
        wait(started)
    for other in started:
        other.result()
