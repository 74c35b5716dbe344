"""Refusal of requests that cannot fit, before anything is allocated."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import jax
import psutil

# Kernels index their arrays with 32-bit integers.
_MOST_SITES = 2**31 - 1
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


class TooLarge(MemoryError):
    """A request cannot fit. A caller that knows a better remedy can raise it with that one."""

    def __init__(self, need: str, remedy: str) -> None:
        super().__init__(need, remedy)
        self.need, self.remedy = need, remedy

    def __str__(self) -> str:
        return f"{self.need}. {self.remedy}"


@cache
def capacity() -> int:
    """Bytes on the default device: a GPU's own, or what the system lets this process have."""
    device_limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return device_limit or min([psutil.virtual_memory().total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Slurm and systemd limit the process's own group or one above it, and containers the root."""
    try:
        groups = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in groups:
        if not controllers:  # Version 2.
            root, name = _CGROUP_ROOT, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUP_ROOT / "memory", "memory.limit_in_bytes"
        else:
            continue
        innermost = PurePosixPath(group.lstrip("/"))
        for folder in (innermost, *innermost.parents):
            with suppress(OSError, ValueError):  # No such file, or "max".
                yield int((root / folder / name).read_text())


def require(n_bytes: int, largest_array: int, request: str, remedy: str) -> None:
    """Raise ``TooLarge`` if ``request`` cannot be met."""
    need = f"{request} needs about {n_bytes / 1e9:,.1f} GB of memory"
    if n_bytes > capacity():
        raise TooLarge(f"{need}, and there is {capacity() / 1e9:,.1f} GB", remedy)
    if largest_array > _MOST_SITES:
        entries = f"{largest_array:,} entries in one array; the limit is {_MOST_SITES:,}"
        raise TooLarge(f"{need}, with {entries}", remedy)
