"""Runs one job of the workflow: ``python -m gumfield.paper MODULE:FUNCTION SETTINGS ...``."""

import argparse
import gc
import importlib
import json
import os
import sys
from pathlib import Path

from gumfield.paper.measure import devices
from gumfield.paper.running import recovery


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step")
    parser.add_argument("settings", type=json.loads)
    parser.add_argument("--inputs", nargs="*", type=Path, default=[])
    parser.add_argument("--outputs", nargs="+", type=Path, required=True)
    job = parser.parse_args()
    # Files appear by renaming, so they need no locks, and HDF5's fail on some NFS mounts.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    recovery.sign_partial_files()
    devices.restrict_to(job.settings.get("device", "cpu"))
    if job.settings.get("backend", "auto") != "auto":
        os.environ["GUMFIELD_BACKEND"] = job.settings["backend"]
    # Imports leave no garbage, and searching them for it is a tenth of a short job.
    gc.disable()
    from gumfield.paper.results import ResultError

    module, function = job.step.split(":")
    step = getattr(importlib.import_module(f"gumfield.paper.{module}"), function)
    gc.freeze()
    gc.enable()
    try:
        step(job.settings, job.inputs, job.outputs)
    except (OSError, MemoryError, ResultError) as error:
        sys.exit(f"gumfield: {error}")
    gc.freeze()  # Nor need the exit search.


# Zeus's polling processes import this module again.
if __name__ == "__main__":
    main()
