"""Writing a file whole or not at all."""

import errno
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from gumfield._support.interrupts import removed_if_interrupted
from gumfield.messages import keyword

#: Matches what a killed writer leaves behind.
PARTIAL_PATTERN = ".gumfield-*.partial"
#: If this environment variable is set, its value starts the * above, to say whose file it is.
WRITER_VARIABLE = "GUMFIELD_WRITER"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A temporary path beside ``path``, which takes its place if the block succeeds.

    Close it within the block, since Windows renames no file that is open.
    """
    with atomic_paths([path]) as (partial,):
        yield partial


@contextmanager
def atomic_paths(paths: Sequence[Path], obsolete: Iterable[Path] = ()) -> Iterator[list[Path]]:
    """As ``atomic_path``, for a file and then its sidecars. ``obsolete`` sidecars are removed.

    If the first file cannot be replaced, all stay as they were.
    """
    writer, path = os.environ.get(WRITER_VARIABLE, ""), paths[0]
    names = (PARTIAL_PATTERN.replace("*", writer + uuid.uuid4().hex[:12]) for _ in paths)
    partials = list(map(path.with_name, names))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as cleanup:
            for partial in partials:
                cleanup.enter_context(removed_if_interrupted(partial))
                cleanup.callback(_discard, partial)
            yield partials
            for partial in partials:
                with partial.open("rb+") as written:
                    os.fsync(written.fileno())  # A full network disk may only say so now.
            partials[0].replace(path)
            # Before the new ones come, which may be the same files where case does not count.
            for sidecar in obsolete:
                sidecar.unlink(missing_ok=True)
            for partial, sidecar in zip(partials[1:], paths[1:], strict=True):
                partial.replace(sidecar)
    except (OSError, RuntimeError) as error:
        # netCDF4 reports a failed write as a RuntimeError that names no cause.
        if isinstance(error, RuntimeError) and not str(error).startswith("NetCDF"):
            raise
        cause = getattr(error, "strerror", None) or f"{error}; is the disk full?"
        if isinstance(error, PermissionError) and path.exists():
            cause += "; is it open in another program?"
        raise OSError(f"could not write {path}: {cause}") from error


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private folder that goes with the block, also if a signal ends the command."""
    temporary = tempfile.TemporaryDirectory(prefix="gumfield-", ignore_cleanup_errors=True)
    with removed_if_interrupted(Path(temporary.name)), temporary as name:
        yield Path(name)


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
        # On Windows even the last parent, a drive, may be absent.
        folder = next((parent for parent in path.parents if parent.exists()), None)
        if folder is not None and not folder.is_dir():
            raise ValueError(f"{path} lies inside a file, not a folder")
        if folder is None or not os.access(folder, os.W_OK):
            raise PermissionError(f"could not write {path}: its folder cannot be written to")


def _discard(partial: Path) -> None:
    with suppress(OSError):  # It is gone after a success, and a failure has an error of its own.
        partial.unlink()
