"""Clearing what a killed run left behind, and nothing else.

Runs and jobs sign what they leave with their machine and process id. A thing is cleared only if it
was signed on this machine by a process that has ended. File locks could not tell that: on some
network file systems each node has its own.
"""

import atexit
import hashlib
import json
import os
import platform
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from gumfield._support import atomic

_RECORDS = Path(".snakemake/gumfield-runs")


def signature() -> str:
    return f"{_machine()}-{os.getpid()}-"


def sign_partial_files() -> None:
    os.environ[atomic.WRITER_VARIABLE] = signature()


def sign_locks(locks: Iterable[str]) -> None:
    """Note that these lock files of Snakemake's are this run's. They do not say so themselves."""
    record = (_RECORDS / f"{signature()}locks.json").absolute()
    stamps = {os.path.relpath(lock): Path(lock).stat().st_mtime_ns for lock in locks}
    atomic.write_text(record, json.dumps(stamps))
    atexit.register(record.unlink, missing_ok=True)


def clear(output_dir: Path) -> None:
    """Remove the locks of this machine's dead runs, and the partial files of its dead jobs."""
    for record in _RECORDS.glob("*.json"):
        if _is_dead(record.name):
            with suppress(FileNotFoundError):  # Another new run was quicker.
                _unlock(json.loads(record.read_text(encoding="utf-8")))
                record.unlink()
    for partial in output_dir.rglob(atomic.PARTIAL_PATTERN):
        if _is_dead(partial.name.removeprefix(atomic.PARTIAL_PATTERN.partition("*")[0])):
            partial.unlink(missing_ok=True)


def _unlock(stamps: dict[str, int]) -> None:
    for name, written in stamps.items():
        # After --unlock, another run may hold a lock of the same name.
        if Path(name).exists() and Path(name).stat().st_mtime_ns == written:
            Path(name).unlink()


def _is_dead(signed: str) -> bool:
    import psutil

    machine, _, rest = signed.partition("-")
    pid = rest.partition("-")[0]
    if machine != _machine() or not pid.isdigit():
        return False
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return not psutil.pid_exists(int(pid))


def _machine() -> str:
    """Stands for the place in which a process id has its meaning: a host, or a container on it."""
    marks = [platform.node()]
    with suppress(OSError):
        marks.append(Path("/etc/machine-id").read_text())
    with suppress(OSError):
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(json.dumps(marks).encode()).hexdigest()[:12]
