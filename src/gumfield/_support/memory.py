"""Refusal of requests that cannot fit, before anything is allocated."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax

from gumfield._support import machine
from gumfield.messages import keyword

# Kernels index their arrays with 32-bit integers.
_MOST_SITES = 2**31 - 1
# Importing JAX takes more than this, so there is no need to ask whether it fits.
_SURELY_FITS = 2**27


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
    return device_limit or machine.memory_bytes()


def require(n_bytes: int, largest_array: int, request: str, remedy: str) -> None:
    """Raise ``TooLarge`` if ``request`` cannot be met."""
    gigabytes = f"{n_bytes / 1e9:,.1f}" if n_bytes < 1e15 else f"{n_bytes / 1e9:.1e}"
    need = f"{request} needs about {gigabytes} GB of memory"
    if n_bytes > _SURELY_FITS and n_bytes > capacity():
        raise TooLarge(f"{need}, and there is {capacity() / 1e9:,.1f} GB", remedy)
    if largest_array > _MOST_SITES:
        entries = f"{largest_array:,} entries in one array; the limit is {_MOST_SITES:,}"
        raise TooLarge(f"{need}, with {entries}", remedy)


@contextmanager
def with_remedy(remedy: str) -> Iterator[None]:
    """Give this remedy to a ``TooLarge`` from the block."""
    try:
        yield
    except TooLarge as error:
        raise TooLarge(error.need, remedy) from error


def described(shape: tuple[int, ...], n_samples: int | None) -> str:
    """A request for maps, as its refusal names it."""
    return f"shape {shape}" + (f" with {keyword('n_samples', n_samples)}" if n_samples else "")
