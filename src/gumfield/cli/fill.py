"""``gumfield fill``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option
from typer.models import OptionInfo

from gumfield import maps
from gumfield.cli import options, parsing, tables
from gumfield.tasks.arguments import refuse, stated


def _text(metavar: str, help: str) -> OptionInfo:
    return Option(metavar=metavar, help=help)


def fill(
    source: Annotated[
        Path, Argument(metavar="INPUT", help="A map with gaps, or a table of points or of logs.")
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
        str | None,
        _text("SIZE", "Table: the size of the cells, in its units. Also x=50,y=50,z=1 or 50,1."),
    ] = None,
    bounds: Annotated[
        str | None,
        _text("LIMITS", "Table: cover XMIN,YMIN,XMAX,YMAX, or XMIN,YMIN,ZMIN,XMAX,YMAX,ZMAX."),
    ] = None,
    crs: tables.Crs = None,
    area: Annotated[
        Path | None, _text("POLYGON", "Fill only within this GeoPackage, shapefile or GeoJSON.")
    ] = None,
    ground: Annotated[
        str | None,
        _text("RASTER", "Logs: the ground's heights, or the word collars. The air stays empty."),
    ] = None,
    covariates: Annotated[
        list[Path] | None,
        Option(
            "--covariate",
            metavar="RASTER",
            help="Table: let the class shares follow this raster's bands. May be repeated.",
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
    gap: Annotated[
        list[float] | None, _text("CODE", "Map: fill only this code. May be repeated.")
    ] = None,
    enclosed: Annotated[
        bool, Option("--enclosed", help="Map: leave no-data that reaches the border.")
    ] = False,
    model: Annotated[
        options.FittedModel | None,
        Option(case_sensitive=False, help="The kind of model to fit.  [default: dgum]"),
    ] = None,
    rule: options.RuleText = None,
    model_file: options.ModelFile = None,
    kappa: Annotated[
        str | None,
        Option(help="Inverse correlation length, or x=0.01,y=0.01,z=0.2.  [default: fitted]"),
    ] = None,
    nu: Annotated[
        float | None,
        Option(help="Smoothness. With it, points get one scale and no nugget.  [default: fitted]"),
    ] = None,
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
        Option(
            min=0,
            max=9,
            help="Noise at the data, per latent variance.  [default: fitted to points]",
        ),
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
      gumfield fill pits.gpkg --grid heights.tif --area farm.gpkg --covariate bands.tif -o soil.tif
      gumfield fill logs.csv --collars collars.csv --ground heights.tif --cell-size 50,1 -o rock.vti
      gumfield fill wells.xlsx --class-column facies --cross-validate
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
        area=area,
        ground=ground,
        covariates=covariates or None,
        **tables.reading(locals()),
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
