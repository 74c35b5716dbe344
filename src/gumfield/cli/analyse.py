"""``gumfield stats`` and ``gumfield fit``."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import gumfield as gf
from gumfield.cli import common, parsing
from gumfield.cli.common import (
    AsJson,
    FittedModel,
    Force,
    Layers,
    NoData,
    Plot,
    VariableName,
    Window,
    read_map,
)

if TYPE_CHECKING:
    from gumfield.tasks.reports import Summary

MapPath = Annotated[
    Path,
    Argument(
        metavar="MAP", help="A TIFF, PNG, NetCDF, ESRI ASCII, GSLIB, geone, NIfTI or .npy map."
    ),
]


def stats(
    path: MapPath,
    max_distance: Annotated[
        int | None, Option(min=0, max=1000, help="[default: 49, or 10 in 3D]")
    ] = None,
    as_json: AsJson = False,
    plot: Plot = None,
    nodata: NoData = None,
    variable: VariableName = None,
    window: Window = None,
    layers: Layers = None,
    force: Force = False,
) -> None:
    """Print a map's class shares, run lengths and contacts, and how often distant sites agree.

    \b
    Examples:
      gumfield stats field.png
      gumfield stats land-cover.tif --json --plot land-cover.pdf
      gumfield stats large-tile.tif --window 1000:3000,0:2000
    """
    found = read_map(path, nodata, variable, window, layers)
    summary = gf.maps.describe(found, max_distance, plot=plot, overwrite=force, show_progress=True)
    _print(summary, as_json)


def fit(
    path: MapPath,
    model: Annotated[FittedModel, Option(case_sensitive=False)] = FittedModel.dgum,
    rule: common.RuleText = None,
    stretched: common.Stretched = False,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the model in this .toml file.")
    ] = None,
    as_json: AsJson = False,
    plot: Annotated[
        Path | None, Option(help="Draw the map beside a look-alike, in a .png, .pdf or .svg file.")
    ] = None,
    seed: Annotated[
        int | None, Option(min=0, max=2**63 - 1, help="Of that look-alike.  [default: 0]")
    ] = None,
    exact_proportions: common.ExactProportions = False,
    nodata: NoData = None,
    variable: VariableName = None,
    window: Window = None,
    layers: Layers = None,
    force: Force = False,
) -> None:
    """Fit a model to a map, and compare the two. Several maps in a file are pooled.

    A DGUM has one patch size. A plurigaussian model has a rule for which classes touch, and a size
    and a direction for each group of classes.

    \b
    Examples:
      gumfield fit land-cover.tif
      gumfield fit facies.npy --nodata -1 --json --plot fit.png
      gumfield fit layers.tif --model plurigaussian --plot fit.png -o layers.toml
    """
    if plot is None:
        common.refuse(
            {"seed": seed, "exact_proportions": exact_proportions or None}, "needs --plot"
        )
    nested = parsing.rule(rule)
    found = read_map(path, nodata, variable, window, layers)
    summary = gf.maps.describe_fit(
        found,
        model=model.value,
        rule=nested,
        stretched=stretched,
        save=output,
        seed=seed or 0,
        exact_proportions=exact_proportions,
        plot=plot,
        overwrite=force,
        show_progress=True,
    )
    _print(summary, as_json)


def _print(summary: "Summary", as_json: bool) -> None:
    print(json.dumps(summary.as_dict()) if as_json else summary)
