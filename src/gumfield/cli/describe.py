"""``gumfield stats`` and ``gumfield fit``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gumfield import maps
from gumfield.cli import options, parsing, tables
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
        int | None,
        Option(
            min=0, max=1000, help="Compare sites up to this far apart.  [default: 49, or 10 in 3D]"
        ),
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
    source: Annotated[
        Path, Argument(metavar="INPUT", help="A class map, or a table of points or of logs.")
    ],
    model: Annotated[
        FittedModel, Option(case_sensitive=False, help="The kind of model to fit.")
    ] = FittedModel.dgum,
    rule: options.RuleText = None,
    stretched: options.Stretched = False,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the model in this .toml file.")
    ] = None,
    as_json: options.AsJson = False,
    plot: Annotated[
        Path | None, Option(help="Map: draw it beside a look-alike, in a .png, .pdf or .svg file.")
    ] = None,
    seed: Annotated[
        int | None, Option(min=0, max=2**63 - 1, help="The seed of that look-alike.  [default: 0]")
    ] = None,
    exact_proportions: options.ExactProportions = False,
    nu: Annotated[
        float | None, Option(help="Table: fit one scale of this smoothness, with no nugget.")
    ] = None,
    crs: tables.Crs = None,
    ground: Annotated[
        str | None,
        Option(metavar="RASTER", help="Logs: the ground's heights. Or give the word collars."),
    ] = None,
    covariates: Annotated[
        list[Path] | None,
        Option(
            "--covariate",
            metavar="RASTER",
            help="Table: fit what this raster's bands leave unexplained. May be repeated.",
        ),
    ] = None,
    coordinates: tables.Coordinates = None,
    class_column: tables.ClassColumn = None,
    well_column: tables.WellColumn = None,
    interval_columns: tables.IntervalColumns = None,
    collars: tables.Collars = None,
    collar_column: tables.CollarColumn = None,
    sheet: tables.SheetName = None,
    vertical: tables.Vertical = None,
    decimal: tables.Decimal = None,
    max_classes: tables.MaxClasses = None,
    nodata: Annotated[
        list[str] | None,
        Option(metavar="CODE", help="A code or name that means no data. May be repeated."),
    ] = None,
    variable: options.VariableName = None,
    window: options.WindowText = None,
    layers: options.Layers = None,
    force: options.Force = False,
) -> None:
    """Fit a model to a map or to a table of points, and compare the two.

    A DGUM has one patch size. A plurigaussian model has a rule for which classes touch, and a size
    and a direction for each group of classes. Several maps in a file are pooled. A table gets the
    model that fill would fit to it.

    \b
    Examples:
      gumfield fit land-cover.tif
      gumfield fit facies.npy --nodata -1 --json --plot fit.png
      gumfield fit layers.tif --model plurigaussian --plot fit.png -o layers.toml
      gumfield fit wells.csv -o wells.toml
    """
    if plot is None:  # A program may pass these unused, but typing them is a mistake.
        refuse("needs --plot", seed=seed, exact_proportions=exact_proportions or None)
    summary = maps.describe_fit(
        source,
        rule=parsing.rule(rule),
        model=model.value,
        stretched=stretched,
        nu=nu,
        crs=crs,
        ground=ground,
        covariates=covariates or None,
        **tables.reading(locals()),
        nodata=nodata or None,
        variable=variable,
        window=parsing.window(window),
        layers=options.layers_of(layers),
        output=output,
        plot=plot,
        seed=seed or 0,
        exact_proportions=exact_proportions,
        overwrite=force,
        progress=True,
    )
    options.print_report(summary, as_json)
