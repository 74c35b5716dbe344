"""What the machine offers this process. No JAX is imported, so that light jobs can ask too."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def cores() -> int:
    """The cores that this process may run on, or as many as its quota of CPU time can keep busy."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _quota_in_cores())


def memory_bytes() -> int:
    """The memory that the system lets this process have."""
    import psutil  # Imported here: that takes longer than a small map.

    limits = [psutil.virtual_memory().total]
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # No such file, or "max".
                limits.append(int((folder / name).read_text()))
    return min(limits)


@cache
def _quota_in_cores() -> int:
    limits = [2**31 - 1]
    for folder in _cgroups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # No such file, or "max".
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:  # Version 1 has −1 for no limit.
                    limits.append(math.ceil(quota / period))
    return min(limits)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of the control groups that may limit this resource.

    Slurm and systemd limit the process's own group or one above it, and containers the root.
    """
    try:
        lines = os.fsdecode(_OWN_CGROUPS.read_bytes()).splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:  # Version 2.
            root = _CGROUP_ROOT
        elif controller in controllers.split(","):
            root = _CGROUP_ROOT / controller
        else:
            continue
        innermost = PurePosixPath(group.lstrip("/"))
        yield from (root / folder for folder in (innermost, *innermost.parents))
