"""Refusal of requests that cannot fit, before anything is allocated."""

from functools import cache
from pathlib import Path

import jax
import psutil

# Kernels index their arrays with 32-bit integers.
_MOST_SITES = 2**31 - 1
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(MemoryError):
    """A request cannot fit. A caller that knows a better remedy can raise it with that one."""

    def __init__(self, need: str, remedy: str) -> None:
        super().__init__(need, remedy)
        self.need, self.remedy = need, remedy

    def __str__(self) -> str:
        return f"{self.need}. {self.remedy}"


@cache
def capacity() -> int:
    """Bytes on the default device, or in this machine or container."""
    device_limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    limits = [device_limit or psutil.virtual_memory().total]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require(n_bytes: int, largest_array: int, request: str, remedy: str) -> None:
    """Raise ``TooLarge`` if ``request`` cannot be met."""
    need = f"{request} needs about {n_bytes / 1e9:,.1f} GB of memory"
    if n_bytes > capacity():
        raise TooLarge(f"{need}, and there is {capacity() / 1e9:,.1f} GB", remedy)
    if largest_array > _MOST_SITES:
        entries = f"{largest_array:,} entries in one array; the limit is {_MOST_SITES:,}"
        raise TooLarge(f"{need}, with {entries}", remedy)
