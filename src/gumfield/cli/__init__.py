"""The ``gumfield`` command: it samples, describes and fits class maps, fills them, and segments.

Each subcommand turns its options into one call of ``gumfield.maps``, and prints what that returns.
The library loads only then, so that help is quick.
"""

import io
import sys
import warnings
from functools import partial
from typing import Annotated

import typer

import gumfield
from gumfield import messages
from gumfield.cli import describe, fill, sample, segment
from gumfield.cli.flags import as_flag, flags_of

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command()(sample.sample)
app.command()(describe.stats)
app.command()(describe.fit)
app.command()(fill.fill)
app.command()(segment.segment)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gumfield {gumfield.__version__}")
        raise typer.Exit


@app.callback()
def start(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Sample, describe, fit and fill spatially correlated class maps, and segment images.

    \b
    Examples:
      gumfield sample --classes 4 --shape 512x512 --kappa 0.1 --seed 0 -o field.png
      gumfield stats field.png
      gumfield fit land-cover.tif
      gumfield sample --like land-cover.tif -o look-alike.tif
      gumfield fill survey.csv --cell-size 25 -o soil.tif
      gumfield segment noisy.tif --classes 3 -o labels.tif
    """
    flags = flags_of(app, str(context.invoked_subcommand))
    context.with_resource(messages.spelled_as(partial(as_flag, flags)))


def _show_warning(message: Warning | str, *origin: object) -> None:
    print(f"gumfield: warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the command on ``sys.argv``. ``gumfield.__main__`` adds what happens at Ctrl-C."""
    # A class's name may have letters that the encoding of a pipe lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            app(prog_name="gumfield")
        except FileExistsError as error:
            sys.exit(f"gumfield: error: {error.filename} exists; pass --force to overwrite it")
        except (ValueError, FloatingPointError, MemoryError, OSError, ImportError) as error:
            sys.exit(f"gumfield: error: {messages.printable(str(error)) or 'out of memory'}")
