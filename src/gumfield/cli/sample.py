"""``gumfield sample``."""

import re
import sys
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gumfield as gf
from gumfield.cli.common import Force, NoData, VariableName


class Model(StrEnum):
    dgum = "dgum"
    potts = "potts"


def sample(
    output: Annotated[Path, Option("--output", "-o", help="A .nc, .png, .tif or .npy file.")],
    model: Annotated[Model, Option(case_sensitive=False)] = Model.dgum,
    classes: Annotated[int | None, Option(help="K, from 2 to 255.  [default: 2]")] = None,
    shape: Annotated[
        str | None, Option(help="Rows x columns, or 1 or 3 sides.  [default: 512x512]")
    ] = None,
    seed: Annotated[int | None, Option(min=0, max=2**63 - 1, help="[default: random]")] = None,
    n_samples: Annotated[int | None, Option(min=1, help="Draw this many maps.")] = None,
    periodic: Annotated[bool, Option("--periodic", help="Join opposite borders.")] = False,
    method: Annotated[
        str | None, Option(help="DGUM: fourier or spectral. Potts: chromatic or sequential.")
    ] = None,
    kappa: Annotated[
        str | None,
        Option(help="DGUM: inverse correlation length, or one per axis.  [default: 0.1]"),
    ] = None,
    nu: Annotated[float | None, Option(help="DGUM: smoothness.  [default: 1]")] = None,
    sigma: Annotated[float | None, Option(help="DGUM: latent deviation.  [default: 1]")] = None,
    angle: Annotated[float | None, Option(help="DGUM: anticlockwise turn, in radians.")] = None,
    proportions: Annotated[str | None, Option(help="DGUM: class shares, as 0.6,0.3,0.1.")] = None,
    mean: Annotated[str | None, Option(help="DGUM: the K - 1 latent means.")] = None,
    n_bands: Annotated[int | None, Option(help="DGUM: spectral waves.  [default: 1500]")] = None,
    beta: Annotated[float | None, Option(help="Potts: coupling.  [default: 1]")] = None,
    neighbors: Annotated[int | None, Option(help="Potts: 4 or 8.  [default: 8]")] = None,
    n_sweeps: Annotated[int | None, Option(help="Potts: a fixed number of sweeps.")] = None,
    max_sweeps: Annotated[int | None, Option(help="Potts: cap on sweeps.  [default: 1000]")] = None,
    like: Annotated[
        Path | None, Option(metavar="MAP", help="Fit this map; draw look-alikes.")
    ] = None,
    nodata: NoData = None,
    variable: VariableName = None,
    force: Force = False,
) -> None:
    """Draw class maps and write them to a file.

    A DGUM of over 8192x8192 sites streams to a .nc file tile by tile, with the spectral method.

    \b
    Examples:
      gumfield sample --classes 4 --shape 512x512 --kappa 0.1 --seed 0 -o field.png
      gumfield sample --proportions 0.6,0.3,0.1 --kappa 0.2,0.02 --angle 0.3 -o beds.tif
      gumfield sample --classes 3 --shape 64x64x64 --n-samples 10 -o volumes.nc
      gumfield sample --model potts --classes 3 --beta 1 -o potts.png
      gumfield sample --like land-cover.tif -o look-alike.tif
    """
    kappas = _numbers("--kappa", kappa)
    matern = {
        "kappa": kappas[0] if kappas and len(kappas) == 1 else kappas,
        "nu": nu,
        "sigma": sigma,
        "angle": angle,
    }
    shares, means = _numbers("--proportions", proportions), _numbers("--mean", mean)
    dgum = {**matern, "proportions": shares, "mean": means, "n_bands": n_bands, "like": like}
    potts = {"beta": beta, "neighbors": neighbors, "n_sweeps": n_sweeps, "max_sweeps": max_sweeps}
    _refuse(potts if model == Model.dgum else dgum, f"does not apply to --model {model}")
    if like is None:
        _refuse({"nodata": nodata, "variable": variable}, "needs --like")
    else:
        fitted = {"classes": classes, "proportions": proportions, "mean": mean}
        _refuse(fitted, "cannot go with --like, which takes the classes from the map")
    sides = _sides(shape)
    options = _given(
        seed=seed,
        n_samples=n_samples,
        method=method and method.lower(),
        periodic=periodic,
        n_bands=n_bands,
        n_sweeps=n_sweeps,
        max_sweeps=max_sweeps,
        overwrite=force,
        show_progress=True,
    )
    if like is not None:
        written = gf.maps.sample_like(
            output,
            like,
            sides,
            covariance=_given(**matern),
            nodata=nodata,
            variable=variable,
            **options,
        )
    else:
        implied = len(shares) if shares else len(means or [0]) + 1
        n_classes = implied if classes is None else classes
        chosen = (
            gf.Potts(n_classes, **_given(beta=beta, neighbors=neighbors))
            if model == Model.potts
            else gf.DGUM(n_classes, gf.Matern(**_given(**matern)), means, proportions=shares)
        )
        written = gf.maps.sample_to_file(output, chosen, sides or (512, 512), **options)
    first, last = written.files[0], written.files[-1]
    names = first if first == last else f"{first} to {last}"
    print(f"Wrote {names} ({written.method}, seed {written.seed}).", file=sys.stderr)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _refuse(options: Mapping[str, object], reason: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")


def _numbers(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        numbers = [float(part) for part in re.split(r"\s*,\s*|\s+", text.strip(" []()"))]
    except ValueError:
        raise ValueError(f"{option} needs numbers separated by commas, not {text!r}") from None
    if option != "--mean" and re.match(r"0,\d", text):
        raise ValueError(f"{option} {text} seems to have a decimal comma; write a decimal point")
    return numbers


def _sides(text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\d+(\s*[x×,]\s*\d+){0,2}", text.strip().lower()):
        raise ValueError(f"--shape needs 1 to 3 whole sides, such as 512x512, not {text!r}")
    return tuple(int(side) for side in re.findall(r"\d+", text))
