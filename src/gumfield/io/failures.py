"""Why a file could not be read. It is called damaged only if nothing else explains the failure."""

import errno
import os
import re
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from gumfield.errors import MapError
from gumfield.messages import printable

# The libraries in C tell these two causes only in words.
_NO_MEMORY = re.compile(r"out of memory|cannot allocate|memory allocation", re.I)
_NO_DECODER = re.compile(
    r"missing codec|not configured|undefined filter|filter .*not (registered|available)"
    r"|requires the .* package|unsupported|not supported",
    re.I,
)
#: A wrong call raises these, and a parser that meets broken bytes seldom does.
_FAULTS_OF_CODE = (AttributeError, ImportError, NameError, TypeError)
#: A library's reason is cut to this, so that the message stays a line.
_LONGEST_REASON = 200


@contextmanager
def explained(libraries: Sequence[str]) -> Iterator[None]:
    """Turn whatever these libraries raise as they read into a ``MapError`` that names the cause."""
    try:
        yield
    except (MapError, Warning):
        raise
    except Exception as error:  # Each decoder has errors of its own.
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        words = printable(str(getattr(cause, "strerror", None) or cause)).split()
        reason = " ".join(words)[:_LONGEST_REASON]
        if isinstance(cause, MemoryError) or _NO_MEMORY.search(reason):
            raise MemoryError(f"there is not enough memory to read the file: {reason}") from error
        raise MapError(_explanation(cause, reason, libraries)) from error


def _explanation(cause: BaseException, reason: str, libraries: Sequence[str]) -> str:
    # A broken offset makes an invalid seek, and netCDF's own errors are negative.
    if isinstance(cause, OSError) and (cause.errno or 0) > 0 and cause.errno != errno.EINVAL:
        file = f": {printable(os.fsdecode(cause.filename))}" if cause.filename else ""
        return f"it cannot be read ({reason}{file})"
    if outdated := _outdated(libraries):
        return f"{outdated}; upgrade it ({reason})"
    frames = traceback.extract_tb(cause.__traceback__)
    if isinstance(cause, ImportError) or any(frame.name == "<module>" for frame in frames):
        return f"a library that it needs is missing or does not load; install that ({reason})"
    if isinstance(cause, NotImplementedError) or _NO_DECODER.search(reason):
        return f"it uses a codec or a feature that is not installed; save it without ({reason})"
    if isinstance(cause, _FAULTS_OF_CODE):
        return (
            f"its reader failed ({type(cause).__name__}: {reason}); if other programs open it, "
            f"upgrade {', '.join(libraries or ['gumfield'])}"
        )
    return f"the file is cut off or damaged ({reason})"


def _outdated(libraries: Sequence[str]) -> str | None:
    """The first that is older than gumfield's own list of dependencies allows."""
    from importlib import metadata

    def numbers(version: str) -> list[int]:
        return [*map(int, re.findall(r"\d+", version)), 0, 0]

    with suppress(metadata.PackageNotFoundError):
        for requirement in metadata.requires("gumfield") or ():
            name, _, lowest = requirement.partition(">=")
            if name.lower() in map(str.lower, libraries):
                installed = metadata.version(name)
                if numbers(installed)[:3] < numbers(lowest)[:3]:
                    return f"{name} {installed} is too old, since gumfield needs {lowest}"
    return None
