"""``gumfield stats`` and ``gumfield fit``."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import gumfield as gf
from gumfield.cli.common import Force, NoData, VariableName

if TYPE_CHECKING:
    from gumfield.maps.summary import Summary

MapPath = Annotated[Path, Argument(metavar="MAP", help="A PNG, TIFF, NetCDF or .npy class map.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON in place of a table.")]
Plot = Annotated[Path | None, Option(help="Also draw the result in this .png, .pdf or .svg file.")]


def stats(
    path: MapPath,
    max_distance: Annotated[
        int | None, Option(min=0, max=1000, help="[default: 49, or 10 in 3D]")
    ] = None,
    as_json: AsJson = False,
    plot: Plot = None,
    nodata: NoData = None,
    variable: VariableName = None,
    force: Force = False,
) -> None:
    """Print a map's class proportions, and how often two sites at each distance agree.

    \b
    Examples:
      gumfield stats field.png
      gumfield stats land-cover.tif --json --plot land-cover.pdf
    """
    summary = gf.maps.describe(
        path,
        max_distance,
        nodata=nodata,
        variable=variable,
        plot=plot,
        overwrite=force,
        show_progress=True,
    )
    _print(summary, as_json)


def fit(
    path: MapPath,
    as_json: AsJson = False,
    plot: Plot = None,
    nodata: NoData = None,
    variable: VariableName = None,
    force: Force = False,
) -> None:
    """Fit a DGUM to a map: its proportions, kappa and nu.

    \b
    Examples:
      gumfield fit land-cover.tif
      gumfield fit facies.npy --nodata -1 --json --plot fit.png
    """
    summary = gf.maps.describe_fit(
        path, nodata=nodata, variable=variable, plot=plot, overwrite=force, show_progress=True
    )
    _print(summary, as_json)


def _print(summary: "Summary", as_json: bool) -> None:
    print(json.dumps(summary.as_dict()) if as_json else summary)
