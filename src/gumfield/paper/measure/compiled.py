"""Compiled code, handed from the lone jobs to the paired ones, which need not compile it again."""

import hashlib
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax

from gumfield._support.atomic import atomic_path


def store(output_dir: Path, hardware: str) -> Path:
    """Code is built for one kind of machine, so each has its own folder."""
    return output_dir / ".compiled" / hashlib.sha256(hardware.encode()).hexdigest()[:12]


def reuse(folder: Path) -> None:
    """Call this before anything is compiled."""
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")  # Their path is in the key.
    # An entry that cannot be read or written only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


@contextmanager
def contribute(folder: Path) -> Iterator[None]:
    """Start from an empty cache, so that compilation takes its true time, and share the result."""
    with tempfile.TemporaryDirectory() as scratch:
        reuse(Path(scratch))
        yield
        for entry in Path(scratch).iterdir():
            with suppress(OSError), atomic_path(folder / entry.name) as partial:
                partial.write_bytes(entry.read_bytes())
