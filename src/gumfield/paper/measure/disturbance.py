"""Noticing that other work took the cores during a measurement, and measuring again.

The system counts the time for which each core was busy, or was taken by a virtual machine's host.
What this process did not use itself went to other work. A neighbour that only shares a cache or
the memory bus is not seen: the paired jobs' turns and errors are there for that.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import psutil

from gumfield._support import machine

Result = TypeVar("Result")

#: Other work may take this share of the cores. On two cores of a virtual machine, the median job
#: lost 0.005. A busy host took up to 0.4, and one busy process about 0.5.
LIMIT = 0.1
# The system counts each core's time in steps of this length.
_TICK_SECONDS = 0.01
# Long enough for a passing burst of work to end.
_PAUSE_SECONDS = 0.5


def least_disturbed(
    measure: Callable[[], Result], most_attempts: int
) -> tuple[Result, dict[str, float]]:
    """Measure until other work stays within the limit, or the attempts run out.

    Returns:
        The least disturbed result, and the file attributes that say how it was got. The choice
        looks at the other work alone, never at the times that were measured.
    """
    attempts = [_watched(measure)]
    while attempts[-1][1] > LIMIT and len(attempts) < most_attempts:
        taken = f"other work took {attempts[-1][1]:.0%} of the cores"
        print(f"gumfield: {taken}, so this job measures again", file=sys.stderr)
        time.sleep(_PAUSE_SECONDS)
        attempts.append(_watched(measure))
    result, share = min(attempts, key=lambda attempt: attempt[1])
    return result, {"disturbance": share, "attempts": len(attempts)}


def _watched(measure: Callable[[], Result]) -> tuple[Result, float]:
    """The result, and the share of this process's cores that other work took meanwhile."""
    start, others_before = time.perf_counter(), _seconds_of_others()
    result = measure()
    seconds, others = time.perf_counter() - start, _seconds_of_others() - others_before
    allowed, usable = len(_allowed_cores()), machine.cores()
    # Under a quota the process may run on more cores than it can fill. Others may have the rest.
    harmless = (allowed - usable) * seconds + allowed * _TICK_SECONDS
    return result, min(1.0, max(0.0, others - harmless) / (usable * seconds))


def _seconds_of_others() -> float:
    """The busy time of this process's cores, less its own, since some moment in the past."""
    counters, busy = psutil.cpu_times(percpu=True), 0.0
    for core in _allowed_cores():
        states = counters[core]._asdict() if core < len(counters) else {}
        # A guest's time is counted in "user" and "nice" too.
        busy += sum(states.values()) - sum(
            states.get(name, 0.0) for name in ("idle", "iowait", "guest", "guest_nice")
        )
    return busy - time.process_time()


def _allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))
