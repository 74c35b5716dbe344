"""Options that the commands share."""

from typing import Annotated

import typer

Force = Annotated[bool, typer.Option("--force", help="Overwrite files that exist.")]
NoData = Annotated[
    float | None, typer.Option(help="A code that means no data, beside what the map marks.")
]
VariableName = Annotated[str | None, typer.Option(help="The NetCDF variable that holds the map.")]
