"""``gumfield sample``."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from gumfield import maps
from gumfield.cli import options, parsing
from gumfield.tasks.arguments import RuleOfClasses, in_axis_order, refuse, stated

if TYPE_CHECKING:
    from gumfield import DGUM, Plurigaussian, Potts


class ModelKind(StrEnum):
    dgum = "dgum"
    plurigaussian = "plurigaussian"
    potts = "potts"


def sample(
    output: Annotated[Path, options.OUTPUT],
    model: Annotated[
        ModelKind | None, Option(case_sensitive=False, help="The kind of model.  [default: dgum]")
    ] = None,
    model_file: options.ModelFile = None,
    classes: Annotated[
        int | None, Option(help="The number of classes, from 2 to 255.  [default: 2]")
    ] = None,
    shape: Annotated[
        str | None,
        Option(help="Rows x columns. One side gives a line, three a volume.  [default: 512x512]"),
    ] = None,
    seed: options.Seed = None,
    n_samples: options.NSamples = None,
    periodic: Annotated[
        bool, Option("--periodic", help="Join opposite borders, as on the paper's torus.")
    ] = False,
    tileable: Annotated[
        bool,
        Option("--tileable", help="DGUM: draw a seamless tile. --periodic can be much rougher."),
    ] = False,
    method: Annotated[
        str | None,
        Option(
            help="The sampler. DGUM: fourier or spectral. Potts: chromatic or sequential.  "
            "[default: the first]"
        ),
    ] = None,
    kappa: Annotated[
        str | None,
        Option(
            help="DGUM: the inverse correlation length in sites, so a smaller one gives larger "
            "patches. One per axis is written as x=0.2,y=0.02.  [default: 0.1]"
        ),
    ] = None,
    nu: Annotated[
        float | None, Option(help="DGUM: the smoothness of the borders.  [default: 1]")
    ] = None,
    sigma: Annotated[
        float | None,
        Option(help="DGUM: the standard deviation of the latent fields.  [default: 1]"),
    ] = None,
    angle: Annotated[
        str | None,
        Option(help="DGUM: turn the axes of --kappa anticlockwise, by radians or as in 45deg."),
    ] = None,
    proportions: Annotated[
        str | None,
        Option(
            help="DGUM: the classes' shares, as 0.6,0.3,0.1 or 60,30,10 or 6:3:1. Rounded shares "
            "are scaled to sum to 1.  [default: equal]"
        ),
    ] = None,
    mean: Annotated[
        str | None,
        Option(help="DGUM: the latent fields' means, one fewer than the classes.  [default: 0]"),
    ] = None,
    n_bands: Annotated[
        int | None,
        Option(help="DGUM: the number of waves that the spectral method sums.  [default: 1500]"),
    ] = None,
    beta: Annotated[
        float | None, Option(help="Potts: how strongly neighbours tend to agree.  [default: 1]")
    ] = None,
    neighbors: Annotated[
        int | None, Option(help="Potts: whether a site has 4 or 8 neighbours.  [default: 8]")
    ] = None,
    n_sweeps: Annotated[
        int | None,
        Option(help="Potts: make this many sweeps.  [default: as the paper's stopping rule says]"),
    ] = None,
    max_sweeps: Annotated[
        int | None, Option(help="Potts: the cap on sweeps under that rule.  [default: 1000]")
    ] = None,
    like: Annotated[
        Path | None, Option(metavar="MAP", help="Fit a model to this map, and draw look-alikes.")
    ] = None,
    rule: options.RuleText = None,
    stretched: options.Stretched = False,
    exact_proportions: options.ExactProportions = False,
    nodata: options.NoData = None,
    variable: options.VariableName = None,
    window: options.WindowText = None,
    layers: options.Layers = None,
    as_json: options.AsJson = False,
    force: options.Force = False,
) -> None:
    """Draw class maps and write them to a file.

    The model comes from the options, from a --model-file, or from a fit to the map that --like
    names. A seed gives the same map as it does in Python. With --json, the command prints the keys
    files, seed and method.

    Options marked DGUM serve a plurigaussian model too, but for --sigma and --mean. Without --like,
    that model needs a --rule of the classes from 0 on, and --kappa serves all its fields.

    Look-alikes lie on the map, with its codes, holes, names and colours. With another --shape they
    lose the holes and the place. --kappa, --nu and --angle override a fitted DGUM's.

    A DGUM or plurigaussian map of over 8192x8192 sites streams to a .nc file tile by tile, with the
    spectral method, so that its memory does not grow with its size. It is drawn whole with
    --method fourier, --periodic, --tileable or --exact-proportions.

    \b
    Examples:
      gumfield sample --classes 4 --shape 512x512 --kappa 0.1 --seed 0 -o field.png
      gumfield sample --proportions 0.6,0.3,0.1 --kappa x=0.02,y=0.2 --angle 0.3 -o beds.tif
      gumfield sample --classes 3 --shape 64x64x64 --n-samples 10 -o volumes.nc
      gumfield sample --classes 3 --shape 256x256 --tileable -o texture.png
      gumfield sample --model potts --classes 3 --beta 1 -o potts.png
      gumfield sample --like land-cover.tif -o look-alike.tif
      gumfield sample --like layers.tif --model plurigaussian --exact-proportions -o new.tif
      gumfield sample --model-file layers.toml --shape 200x800 -o wide.png
    """
    kind, sides, nested = model or ModelKind.dgum, parsing.shape(shape), parsing.rule(rule)
    matern = stated(
        kappa=parsing.per_axis("--kappa", kappa), nu=nu, sigma=sigma, angle=parsing.angle(angle)
    )
    shares = stated(
        proportions=parsing.proportions(proportions), mean=parsing.numbers("--mean", mean)
    )
    potts, fitting = stated(beta=beta, neighbors=neighbors), stated(stretched=stretched or None)

    # The library takes a model whole, so it is here that its parts must go together.
    if model_file is not None:
        parts = {**matern, **shares, **potts, **fitting}
        refuse("cannot go with --model-file", model=model, classes=classes, rule=rule, **parts)
    foreign: dict[ModelKind, dict[str, Any]] = {
        ModelKind.dgum: {**potts, "rule": rule},
        ModelKind.plurigaussian: {**potts, "mean": mean, "sigma": sigma},
        ModelKind.potts: {**matern, **shares, **fitting, "rule": rule, "like": like},
    }
    refuse(f"does not apply to --model {kind}", **foreign[kind])
    if like is None:
        reading = stated(nodata=nodata or None, variable=variable, window=window, layers=layers)
        refuse("needs --like", **reading, **fitting)
    else:
        refuse("cannot go with --like, whose map gives the classes", classes=classes, **shares)

    sampling = stated(
        seed=seed,
        n_samples=n_samples,
        method=method and method.lower(),
        periodic=periodic,
        padding=0 if tileable else None,
        n_bands=n_bands,
        n_sweeps=n_sweeps,
        max_sweeps=max_sweeps,
        exact_proportions=exact_proportions,
        overwrite=force,
        progress=True,
    )
    saved = None if model_file is None else maps.read_model(model_file)
    if like is None:
        sides = sides or (512, 512)
        whole = saved or _model(kind, len(sides), classes, nested, matern, shares, potts)
        written = maps.sample_to_file(output, whole, sides, **sampling)
    else:
        written = maps.sample_like(
            output,
            options.read_map(like, nodata, variable, window, layers),
            sides,
            model=saved or kind.value,
            rule=nested,
            stretched=stretched,
            covariance=matern,
            **sampling,
        )
    if as_json:
        options.print_report(written, as_json)
    options.print_files(written.files, f"{written.method}, seed {written.seed}")


def _model(
    kind: ModelKind,
    ndim: int,
    n_classes: int | None,
    rule: RuleOfClasses | None,
    matern: dict[str, Any],
    shares: dict[str, Any],
    potts: dict[str, Any],
) -> "DGUM | Plurigaussian | Potts":
    """The model that the options spell out. ``shares`` holds its proportions or its mean."""
    from gumfield import DGUM, Matern, Plurigaussian, Potts

    if "kappa" in matern:
        matern = matern | {"kappa": in_axis_order("kappa", matern["kappa"], "zyx"[-ndim:])}
    if kind == ModelKind.plurigaussian:
        if rule is None:
            raise ValueError(
                '--model plurigaussian needs --like MAP, or a --rule such as "((0,1),2)"'
            )
        try:
            model = Plurigaussian(rule, Matern(**matern), **shares)
        except TypeError as error:  # Only a map or a table gives names to the classes.
            raise ValueError(f"without --like, {error}") from None
        if n_classes not in (None, model.n_classes):
            raise ValueError(f"--classes is {n_classes}, but the rule has {model.n_classes}")
        return model
    if n_classes is None:
        n_classes = len(shares.get("proportions", ())) or len(shares.get("mean", [0])) + 1
    if kind == ModelKind.potts:
        return Potts(n_classes, **potts)
    return DGUM(n_classes, Matern(**matern), **shares)
