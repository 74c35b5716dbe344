"""Taking the system's whims out of a timing process, in the same way for every sampler."""

import ctypes
import itertools
import os
import platform
import sys
import threading
from contextlib import suppress
from pathlib import Path

import jax

# Options of glibc's mallopt.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def settle(device: str) -> None:
    """Call this before JAX's first use. It holds for the rest of the process."""
    _keep_freed_memory()
    if device == "cpu":
        # Each call is waited for anyway. Passing it to a further thread only adds a wake-up.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        _spread_threads()


def _keep_freed_memory() -> None:
    """Otherwise a process's past decides whether each call must fault its pages in again."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in [(_M_TRIM_THRESHOLD, -1), (_M_MMAP_MAX, 0), (_M_ARENA_MAX, 1)]:
            ctypes.CDLL(None).mallopt(option, value)


def _spread_threads() -> None:
    """Give each worker a core. A kernel may leave two on one core for seconds, at half speed."""
    if not hasattr(os, "sched_setaffinity"):
        return
    cores = sorted(os.sched_getaffinity(0))
    jax.devices()  # Starts XLA's workers.
    for core, worker in zip(itertools.cycle(cores), _xla_workers()):
        _bind(worker, core)
    # The first core is left to the calling thread. It stays unbound: samplers count its cores.
    later = itertools.cycle(cores[1:] or cores)

    def bind_once(*event: object) -> None:
        sys.setprofile(None)
        _bind(threading.get_native_id(), next(later))

    threading.setprofile(bind_once)  # Runs first in each Python thread that a sampler starts.


def _xla_workers() -> list[int]:
    workers = []
    for thread in Path("/proc/self/task").glob("*"):
        with suppress(OSError):  # It has ended.
            if "XLAEigen" in (thread / "comm").read_text():
                workers.append(int(thread.name))
    return sorted(workers)


def _bind(thread: int, core: int) -> None:
    with suppress(OSError):  # A sandbox may forbid it. The error bars then show the price.
        os.sched_setaffinity(thread, {core})
