"""The generic profile's reading of a scheduler's answers."""

import os
import subprocess

import pytest

from project import ROOT

FORGOTTEN = "echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1"
LIVE = "PENDING RUNNING STAGE_OUT SIGNALING STOPPED RESIZING RESV_DEL_HOLD SPECIAL_EXIT NEW_STATE"


@pytest.mark.parametrize(
    ("squeue", "sacct", "expected"),
    [
        *[(f"echo {state}", "exit 1", "running") for state in LIVE.split()],
        *[(f"echo {state}", "exit 1", "failed") for state in ("FAILED", "TIMEOUT", "NODE_FAIL")],
        ("echo 'squeue: error: old key' >&2; echo COMPLETED", "exit 1", "success"),
        ("echo 'Unable to contact slurm controller' >&2; exit 1", "exit 1", "running"),
        ("true", "exit 1", "running"),
        (FORGOTTEN, "echo CANCELLED by 1000", "failed"),
        (FORGOTTEN, "echo COMPLETED", "success"),
        (FORGOTTEN, "echo 'accounting storage is disabled' >&2; exit 1", "success"),
    ],
)
def test_status(tmp_path, squeue, sacct, expected):
    for name, body in {"squeue": squeue, "sacct": sacct}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    answer = subprocess.check_output(
        ["sh", ROOT / "workflow/profiles/generic/status.sh", "7"],
        env={"PATH": f"{tmp_path}:{os.environ['PATH']}"},
        text=True,
    )
    assert answer == f"{expected}\n"
