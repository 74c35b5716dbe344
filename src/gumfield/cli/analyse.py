"""``gumfield stats`` and ``gumfield fit``."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import gumfield as gf
from gumfield.cli.common import Force, NoData, VariableName, check_outputs, with_progress

if TYPE_CHECKING:
    from gumfield.fitting import Fit
    from gumfield.io.class_map import ClassMap

MapPath = Annotated[Path, Argument(metavar="MAP", help="A PNG, TIFF, NetCDF or .npy class map.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON in place of a table.")]
Plot = Annotated[Path | None, Option(help="Also draw the result in this .png, .pdf or .svg file.")]
# The rings of offsets in a volume grow with the cube of the distance.
_DEFAULT_DISTANCES = {1: 49, 2: 49, 3: 10}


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
    import numpy as np

    found = _read(path, nodata, variable, plot, force)
    ndim = found.codes.ndim - found.batch
    if max_distance is None:
        max_distance = min(_DEFAULT_DISTANCES[ndim], max(found.codes.shape[-ndim:]) - 1)
    classes, counts = np.unique(found.codes.compressed(), return_counts=True)
    similarity = with_progress(
        "counting pairs", lambda: gf.stats.pairwise_similarity(found.codes, max_distance, ndim=ndim)
    )
    result = {
        "shape": found.codes.shape,
        "nodata_sites": int(np.ma.count_masked(found.codes)),
        "classes": classes.tolist(),
        "proportions": (counts / counts.sum()).tolist(),
        "distances": list(range(max_distance + 1)),
        "similarity": [None if math.isnan(value) else value for value in similarity.tolist()],
    }
    heading = (
        f"{' x '.join(map(str, found.codes.shape))} sites, {result['nodata_sites']} without data"
    )
    _present(result, heading, found.rgb, as_json, plot)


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
    found = _read(path, nodata, variable, plot, force)
    fitted = fit_map(path, found)
    matern = fitted_matern(fitted)
    result = {
        "kappa": matern.kappa,
        "nu": matern.nu,
        "error": fitted.error,
        "classes": fitted.classes.tolist(),
        "proportions": fitted.model.proportions.tolist(),
        "distances": fitted.distances.tolist(),
        "similarity": fitted.observed.tolist(),
        "fitted_similarity": fitted.model.similarity(fitted.distances).tolist(),
    }
    heading = (
        f"DGUM with {len(fitted.classes)} classes\n"
        f"kappa  {matern.kappa:.4g}\nnu     {matern.nu:.4g}\n"
        f"error  {fitted.error:.4f} (root mean square, in similarity)"
    )
    _present(result, heading, found.rgb, as_json, plot)


def fit_map(path: Path, found: "ClassMap") -> "Fit":
    if found.batch:
        raise ValueError(f"{path}: it holds {len(found.codes)} samples or bands; a fit takes one")
    return with_progress("fitting", lambda: gf.fit_dgum(found.codes))


def fitted_matern(fitted: "Fit") -> "gf.Matern":
    assert isinstance(fitted.model.covariance, gf.Matern)
    return fitted.model.covariance


def _read(
    path: Path, nodata: float | None, variable: str | None, plot: Path | None, force: bool
) -> "ClassMap":
    from gumfield.io.map_reading import read_map

    if plot is not None:
        if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--plot {plot}: the name must end in .png, .pdf or .svg")
        check_outputs([plot], force)
        if plot.resolve() == path.resolve():
            raise ValueError(f"--plot {plot} would overwrite the map itself")
    return read_map(path, nodata, variable)


def _present(
    result: dict[str, Any], heading: str, rgb: bool, as_json: bool, plot: Path | None
) -> None:
    names = [f"#{code:06x}" if rgb else str(code) for code in result["classes"]]
    if as_json:
        print(json.dumps(result))
    else:
        print(f"{heading}\n\n{'class':>8}  {'share':>10}")
        for name, share in zip(names, result["proportions"], strict=True):
            print(f"{name:>8}  {share:10.6f}")
        curves = [name for name in ("similarity", "fitted_similarity") if name in result]
        print("\ndistance  similarity" + "      fitted" * (len(curves) - 1))
        for distance, *values in zip(
            result["distances"], *(result[c] for c in curves), strict=True
        ):
            cells = ["no pairs" if value is None else f"{value:.4f}" for value in values]
            print(f"{distance:8.4g}" + "".join(f"{cell:>12}" for cell in cells))
    if plot is not None:
        from gumfield.cli.plot import draw

        draw(plot, result, names)
