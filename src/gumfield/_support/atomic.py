"""Writing a file whole or not at all."""

import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gumfield.messages import keyword

#: Matches what a killed writer leaves behind.
PARTIAL_PATTERN = ".gumfield-*.partial"
#: If this environment variable is set, its value starts the * above, to say whose file it is.
WRITER_VARIABLE = "GUMFIELD_WRITER"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A temporary path beside ``path``, which takes its place if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    name = f"{os.environ.get(WRITER_VARIABLE, '')}{uuid.uuid4().hex[:12]}"
    partial = path.with_name(PARTIAL_PATTERN.replace("*", name))
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())  # A full network disk may only say so now.
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        # netCDF4 reports a failed write as a RuntimeError that names no cause.
        if isinstance(error, RuntimeError) and not str(error).startswith("NetCDF"):
            raise
        cause = getattr(error, "strerror", None) or f"{error}; is the disk full?"
        raise OSError(f"could not write {path}: {cause}") from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def check_outputs(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse paths that cannot be written, so that a task fails before its work and not after."""
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder")
        if path.exists() and not overwrite:
            remedy = f"pass {keyword('overwrite', True)} to replace it"
            raise FileExistsError(errno.EEXIST, remedy, str(path))
        if not next(parent for parent in path.parents if parent.exists()).is_dir():
            raise ValueError(f"{path} lies inside a file, not a folder")
