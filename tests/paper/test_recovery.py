"""A run clears only what it knows to be its own and dead."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from gumfield._support import atomic
from gumfield.paper.running import recovery

LOCK = Path(".snakemake/locks/0.output.lock")


@pytest.fixture(scope="module")
def dead_pid():
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as process:
        return process.pid


@pytest.fixture
def leave(tmp_path, monkeypatch):
    """Leaves a lock and a partial file, as a process with this id on this host would."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(atomic.WRITER_VARIABLE, "")
    LOCK.parent.mkdir(parents=True)

    def as_process(pid, host=None, signed=True):
        LOCK.write_text("results/a.nc\n")
        with monkeypatch.context() as patch:
            patch.setattr(recovery.os, "getpid", lambda: pid)
            if host:
                patch.setattr(recovery.platform, "node", lambda: host)
            if signed:
                recovery.sign_locks([str(LOCK.absolute())])
                recovery.sign_partial_files()
        with atomic.atomic_path(Path("results/a.nc")) as partial:
            partial.touch()
        partial.touch()
        return partial

    return as_process


def test_a_dead_runs_files_are_cleared(leave, dead_pid):
    partial = leave(dead_pid)
    recovery.clear(Path("results"))
    assert not partial.exists() and not LOCK.exists()
    assert Path("results/a.nc").exists()


@pytest.mark.parametrize("owner", ["alive", "another host", "another program"])
def test_all_other_files_stay(leave, dead_pid, owner):
    partial = leave(
        os.getpid() if owner == "alive" else dead_pid,
        host="login2" if owner == "another host" else None,
        signed=owner != "another program",
    )
    recovery.clear(Path("results"))
    assert partial.exists() and LOCK.exists()


def test_a_newer_lock_with_a_dead_ones_name_stays(leave, dead_pid):
    leave(dead_pid)
    os.utime(LOCK, (2e9, 2e9))
    recovery.clear(Path("results"))
    assert LOCK.exists()
