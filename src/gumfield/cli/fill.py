"""``gumfield fill``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option
from typer.models import OptionInfo

from gumfield import maps
from gumfield.cli import options, parsing
from gumfield.tasks.arguments import refuse, stated


class Vertical(StrEnum):
    elevation = "elevation"
    depth = "depth"


class Decimal(StrEnum):
    point = "point"
    comma = "comma"


def _text(metavar: str, help: str) -> OptionInfo:
    return Option(metavar=metavar, help=help)


def fill(
    source: Annotated[
        Path, Argument(metavar="INPUT", help="A map with gaps, or a table of points.")
    ],
    output: Annotated[Path | None, options.OUTPUT] = None,
    n_samples: options.NSamples = None,
    seed: options.Seed = None,
    probabilities: options.Probabilities = None,
    most_likely: Annotated[Path | None, Option(help="Also write the most likely class.")] = None,
    entropy: options.Entropy = None,
    plot: options.Plot = None,
    n_draws: Annotated[
        int | None, Option(min=1, help="Draws behind the probabilities.  [default: 256]")
    ] = None,
    cross_validate: Annotated[
        bool, Option("--cross-validate", help="Score predictions of held-out data.")
    ] = False,
    folds: Annotated[int | None, Option(min=2, help="Parts to hold out.  [default: 5]")] = None,
    grid: Annotated[
        Path | None, _text("MAP", "Fill this raster's cells, but not its no-data.")
    ] = None,
    cell_size: Annotated[
        str | None, _text("SIZE", "Points: in their units. Also x=50,y=50,z=1 or 50,1.")
    ] = None,
    bounds: Annotated[
        str | None, _text("LIMITS", "Points: XMIN,YMIN,XMAX,YMAX; in 3D with ZMIN and ZMAX.")
    ] = None,
    crs: Annotated[str | None, _text("CODE", "Points: their CRS, such as EPSG:32632.")] = None,
    coordinates: Annotated[
        str | None, _text("X,Y[,Z]", "Points: the columns, by heading or number.")
    ] = None,
    class_column: Annotated[str | None, _text("COLUMN", "Points: the codes or names.")] = None,
    well_column: Annotated[str | None, _text("COLUMN", "Points: the name of each well.")] = None,
    vertical: Annotated[
        Vertical | None, Option(case_sensitive=False, help="Points: what z measures.")
    ] = None,
    decimal: Annotated[
        Decimal | None, Option(case_sensitive=False, help="Points: the decimal mark.")
    ] = None,
    gap: Annotated[
        list[float] | None, _text("CODE", "Map: fill only this code. May be repeated.")
    ] = None,
    enclosed: Annotated[
        bool, Option("--enclosed", help="Map: leave no-data that reaches the border.")
    ] = False,
    model: Annotated[
        options.FittedModel | None, Option(case_sensitive=False, help="[default: dgum]")
    ] = None,
    rule: options.RuleText = None,
    model_file: options.ModelFile = None,
    kappa: Annotated[
        str | None,
        Option(help="Inverse correlation length, or x=0.01,y=0.01,z=0.2.  [default: fitted]"),
    ] = None,
    nu: Annotated[float | None, Option(help="Smoothness.  [default: 1; fitted to a map]")] = None,
    angle: Annotated[
        str | None, Option(help="Anticlockwise turn of a kappa per axis: radians, or as 45deg.")
    ] = None,
    proportions: Annotated[
        str | None, Option(help="Class shares, in the order of the codes.  [default: the data's]")
    ] = None,
    # Only so that whoever knows it from the other commands learns why it does not apply.
    exact_proportions: Annotated[bool, Option("--exact-proportions", hidden=True)] = False,
    stretched: Annotated[
        bool | None,
        Option("--stretched/--isotropic", help="Fit a kappa per axis.  [default: if there is a z]"),
    ] = None,
    nugget: Annotated[
        float | None,
        Option(min=0, max=1, help="Uncorrelated variance.  [default: 0, or 0.001 if needed]"),
    ] = None,
    nodata: Annotated[
        list[str] | None, _text("CODE", "A code or name that means no data. May be repeated.")
    ] = None,
    variable: options.VariableName = None,
    window: options.WindowText = None,
    layers: options.Layers = None,
    as_json: options.AsJson = False,
    force: options.Force = False,
) -> None:
    """Draw maps that agree with every datum: fill a map's gaps, or a grid round labelled points.

    The model is fitted to the data, unless --kappa or --model-file gives it.

    \b
    Examples:
      gumfield fill cloudy.tif -o clear.tif --entropy doubt.tif
      gumfield fill coast.tif --gap 254 --n-samples 10 -o filled.nc
      gumfield fill survey.csv --cell-size 25 --crs EPSG:32632 -o soil.tif --plot soil.png
      gumfield fill survey.csv --grid heights.tif --probabilities p.tif --most-likely best.tif
      gumfield fill wells.csv --class-column facies --cell-size 10,1 -o facies.nc --cross-validate
    """
    refuse(
        "does not apply to fill: it moves the borders between the classes, and those must stay "
        "where the data put them. --proportions sets the shares to expect far from the data",
        exact_proportions=exact_proportions or None,
    )
    # A program may pass these unused, but typing them is a mistake.
    if not cross_validate:
        refuse("needs --cross-validate", folds=folds)
    if output is None:
        refuse("needs --output", n_samples=n_samples)
    if model_file is not None:
        refuse("cannot go with --model-file", model=model)
    filled = maps.fill(
        source,
        output,
        cell_size=parsing.per_axis("--cell-size", cell_size),
        bounds=parsing.numbers("--bounds", bounds),
        crs=crs,
        grid=grid,
        gap=gap or None,
        enclosed=enclosed,
        coordinates=parsing.columns(coordinates),
        class_column=class_column,
        well_column=well_column,
        vertical=vertical and vertical.value,
        decimal=decimal and decimal.value,
        nodata=nodata or None,
        variable=variable,
        window=parsing.window(window),
        layers=options.layers_of(layers),
        model=maps.read_model(model_file) if model_file else model and model.value,
        rule=parsing.rule(rule),
        kappa=parsing.per_axis("--kappa", kappa),
        nu=nu,
        angle=parsing.angle(angle),
        proportions=parsing.proportions(proportions),
        stretched=stretched,
        nugget=nugget,
        seed=seed,
        n_samples=n_samples,
        probabilities=probabilities,
        most_likely=most_likely,
        entropy=entropy,
        plot=plot,
        cross_validate=cross_validate,
        overwrite=force,
        progress=True,
        **stated(folds=folds, n_draws=n_draws),
    )
    options.print_report(filled, as_json)
    options.print_files(filled.files, f"seed {filled.seed}")
