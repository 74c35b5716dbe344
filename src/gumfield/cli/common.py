"""Options and behaviour that the commands share."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Annotated, TypeVar

import typer

Result = TypeVar("Result")
#: Work that ends sooner than this shows no progress.
QUIET_SECONDS = 2.0

Force = Annotated[bool, typer.Option("--force", help="Overwrite files that exist.")]
NoData = Annotated[
    float | None, typer.Option(help="A code that means no data, beside what the map marks.")
]
VariableName = Annotated[str | None, typer.Option(help="The NetCDF variable that holds the map.")]


def check_outputs(paths: Iterable[Path], force: bool) -> None:
    """Fail before the work, not after it."""
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder")
        if path.exists() and not force:
            raise ValueError(f"{path} exists; pass --force to overwrite it")
        if not next(parent for parent in path.parents if parent.exists()).is_dir():
            raise ValueError(f"{path} lies inside a file, not a folder")


def with_progress(what: str, work: Callable[[], Result]) -> Result:
    """Show the time spent on one long call. A thread does the work, so that Ctrl-C is heard."""
    from tqdm import tqdm

    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    with tqdm(
        desc=what, bar_format="{desc}: {elapsed}", delay=2 * QUIET_SECONDS, leave=False
    ) as bar:
        while wait([future], timeout=1).not_done:
            bar.update()
    return future.result()
