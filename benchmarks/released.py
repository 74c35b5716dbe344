"""The released commit, as a package of another name that can race in the same process."""

import importlib
import io
import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import Any

COMMIT = "5388235"
NAME = "gumfield_released"
_FOLDER = tempfile.TemporaryDirectory(prefix="gumfield-")


@cache
def folder() -> Path:
    """Where it can be imported from. It comes from this checkout's history."""
    command = ["git", "archive", f"{COMMIT}:src/gumfield"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True)
    if done.returncode:
        raise ImportError(name=f"commit {COMMIT}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        for member in archive:
            if member.name.endswith(".py") and (source := archive.extractfile(member)):
                path = Path(_FOLDER.name, NAME, member.name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(re.sub(rb"\bgumfield\b", NAME.encode(), source.read()))
    return Path(_FOLDER.name)


@cache
def package() -> Any:
    sys.path.append(str(folder()))
    module = importlib.import_module(NAME)
    warnings.simplefilter("ignore", module.CovarianceWarning)
    return module
