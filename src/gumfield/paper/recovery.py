"""Clearing what a killed run left behind."""

import shutil
from pathlib import Path
from typing import IO

from gumfield._support.atomic import PARTIAL_PATTERN


def claim_directory(output_dir: Path) -> IO[str] | None:
    """Mark this run as alive for as long as the returned file stays open.

    Snakemake's own lock is a file that outlives a killed run. The system drops this one when its
    process ends, so if nobody holds it, Snakemake's is stale and is removed.
    """
    state = Path(".snakemake")
    try:
        import fcntl

        state.mkdir(exist_ok=True)
        alive = (state / "gumfield.alive").open("a+")
        try:
            fcntl.flock(alive, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            pass
        else:
            shutil.rmtree(state / "locks", ignore_errors=True)
            for leftover in output_dir.rglob(PARTIAL_PATTERN):
                leftover.unlink(missing_ok=True)
        fcntl.flock(alive, fcntl.LOCK_SH)
    except (ImportError, OSError):
        return None  # No file locks here: Snakemake's lock stands, and --unlock clears it.
    return alive
