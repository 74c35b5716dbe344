"""The ``gumfield`` command. JAX loads only once a command needs it, so that help is quick."""

import io
import sys
import warnings
from typing import Annotated, Any

import typer

import gumfield
from gumfield import messages
from gumfield.cli import analyse, fill, sample, segment

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command()(sample.sample)
app.command()(analyse.stats)
app.command()(analyse.fit)
app.command()(fill.fill)
app.command()(segment.segment)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gumfield {gumfield.__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Sample, describe and fit spatially correlated class maps.

    \b
    Examples:
      gumfield sample --classes 4 --shape 512x512 --kappa 0.1 --seed 0 -o field.png
      gumfield stats field.png
      gumfield fit land-cover.tif
      gumfield sample --like land-cover.tif -o look-alike.tif
      gumfield fill survey.csv --cell-size 25 -o soil.tif
      gumfield segment noisy.tif --classes 3 -o labels.tif
    """


def _as_flag(name: str, value: object) -> str:
    flag = f"--{name.replace('_', '-')}"
    return flag if value is None or value is True else f"{flag} {value}"


def _show_warning(message: Warning | str, *where: Any) -> None:
    print(f"gumfield: warning: {message}", file=sys.stderr)


def main() -> None:
    if isinstance(
        sys.stdout, io.TextIOWrapper
    ):  # A name may have letters that a pipe's code lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), messages.spelled_as(_as_flag):
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            app(prog_name="gumfield")
        except FileExistsError as error:
            sys.exit(f"gumfield: error: {error.filename} exists; pass --force to overwrite it")
        except (ValueError, MemoryError, OSError) as error:
            sys.exit(f"gumfield: error: {str(error) or 'out of memory'}")
