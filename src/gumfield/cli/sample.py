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
    model: Annotated[ModelKind | None, Option(case_sensitive=False, help="[default: dgum]")] = None,
    model_file: options.ModelFile = None,
    classes: Annotated[int | None, Option(help="K, from 2 to 255.  [default: 2]")] = None,
    shape: Annotated[
        str | None, Option(help="Rows x columns, or 1 or 3 sides.  [default: 512x512]")
    ] = None,
    seed: options.Seed = None,
    n_samples: options.NSamples = None,
    periodic: Annotated[bool, Option("--periodic", help="Join opposite borders.")] = False,
    tileable: Annotated[
        bool, Option("--tileable", help="DGUM: a seamless tile, as smooth as its covariance.")
    ] = False,
    method: Annotated[
        str | None, Option(help="DGUM: fourier or spectral. Potts: chromatic or sequential.")
    ] = None,
    kappa: Annotated[
        str | None,
        Option(help="DGUM: inverse correlation length, or x=0.2,y=0.02.  [default: 0.1]"),
    ] = None,
    nu: Annotated[float | None, Option(help="DGUM: smoothness.  [default: 1]")] = None,
    sigma: Annotated[float | None, Option(help="DGUM: latent deviation.  [default: 1]")] = None,
    angle: Annotated[
        str | None,
        Option(help="DGUM: anticlockwise turn of a kappa per axis: radians, or as 45deg."),
    ] = None,
    proportions: Annotated[
        str | None, Option(help="DGUM: class shares, as 0.6,0.3,0.1, 60,30,10 or 6:3:1.")
    ] = None,
    mean: Annotated[str | None, Option(help="DGUM: the K - 1 latent means.")] = None,
    n_bands: Annotated[int | None, Option(help="DGUM: spectral waves.  [default: 1500]")] = None,
    beta: Annotated[float | None, Option(help="Potts: coupling.  [default: 1]")] = None,
    neighbors: Annotated[int | None, Option(help="Potts: 4 or 8.  [default: 8]")] = None,
    n_sweeps: Annotated[int | None, Option(help="Potts: a fixed number of sweeps.")] = None,
    max_sweeps: Annotated[int | None, Option(help="Potts: cap on sweeps.  [default: 1000]")] = None,
    like: Annotated[
        Path | None, Option(metavar="MAP", help="Fit this map; draw look-alikes.")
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

    Options marked DGUM serve a plurigaussian model too, but for --sigma and --mean. Both models
    stream to a .nc file tile by tile, with the spectral method, once a map is over 8192x8192 sites.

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
        model = Plurigaussian(rule, Matern(**matern), **shares)
        if n_classes not in (None, model.n_classes):
            raise ValueError(f"--classes is {n_classes}, but the rule has {model.n_classes}")
        return model
    if n_classes is None:
        n_classes = len(shares.get("proportions", ())) or len(shares.get("mean", [0])) + 1
    if kind == ModelKind.potts:
        return Potts(n_classes, **potts)
    return DGUM(n_classes, Matern(**matern), **shares)
