"""``gumfield stats`` and ``gumfield fit``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gumfield import maps
from gumfield.cli import options, parsing
from gumfield.cli.options import FittedModel
from gumfield.tasks.arguments import refuse

MapPath = Annotated[
    Path,
    Argument(
        metavar="MAP", help="A TIFF, PNG, NetCDF, ESRI ASCII, GSLIB, geone, NIfTI or .npy map."
    ),
]


def stats(
    source: MapPath,
    max_distance: Annotated[
        int | None, Option(min=0, max=1000, help="[default: 49, or 10 in 3D]")
    ] = None,
    as_json: options.AsJson = False,
    plot: options.Plot = None,
    nodata: options.NoData = None,
    variable: options.VariableName = None,
    window: options.WindowText = None,
    layers: options.Layers = None,
    force: options.Force = False,
) -> None:
    """Print a map's class shares, run lengths and contacts, and how often distant sites agree.

    \b
    Examples:
      gumfield stats field.png
      gumfield stats land-cover.tif --json --plot land-cover.pdf
      gumfield stats large-tile.tif --window 1000:3000,0:2000
    """
    class_map = options.read_map(source, nodata, variable, window, layers)
    summary = maps.describe(class_map, max_distance, plot=plot, overwrite=force, progress=True)
    options.print_report(summary, as_json)


def fit(
    source: MapPath,
    model: Annotated[FittedModel, Option(case_sensitive=False)] = FittedModel.dgum,
    rule: options.RuleText = None,
    stretched: options.Stretched = False,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the model in this .toml file.")
    ] = None,
    as_json: options.AsJson = False,
    plot: Annotated[
        Path | None, Option(help="Draw the map beside a look-alike, in a .png, .pdf or .svg file.")
    ] = None,
    seed: Annotated[
        int | None, Option(min=0, max=2**63 - 1, help="Of that look-alike.  [default: 0]")
    ] = None,
    exact_proportions: options.ExactProportions = False,
    nodata: options.NoData = None,
    variable: options.VariableName = None,
    window: options.WindowText = None,
    layers: options.Layers = None,
    force: options.Force = False,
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
    if plot is None:  # A program may pass these unused, but typing them is a mistake.
        refuse("needs --plot", seed=seed, exact_proportions=exact_proportions or None)
    summary = maps.describe_fit(
        rule=parsing.rule(rule),
        source=options.read_map(source, nodata, variable, window, layers),
        model=model.value,
        stretched=stretched,
        output=output,
        plot=plot,
        seed=seed or 0,
        exact_proportions=exact_proportions,
        overwrite=force,
        progress=True,
    )
    options.print_report(summary, as_json)
