"""A map's statistics and its fit, as numbers, as a table and as a picture."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gumfield import stats
from gumfield._support import progress
from gumfield._support.atomic import check_outputs
from gumfield.maps.class_map import ClassMap
from gumfield.maps.look_alike import fit_map, fitted_matern
from gumfield.maps.reading import read_map

# The rings of offsets in a volume grow with the cube of the distance.
_DEFAULT_DISTANCES = {1: 49, 2: 49, 3: 10}


@dataclass(frozen=True)
class Summary:
    """Class shares and a similarity curve. ``str`` gives them as a table."""

    classes: list[int]
    #: How each class is shown.
    names: list[str]
    proportions: list[float]
    distances: list[float]
    #: ``None`` where the map has no pair of sites.
    similarity: list[float | None]

    def as_dict(self) -> dict[str, Any]:
        """Plain values, as ``--json`` prints them."""
        return asdict(self)

    def _table(self, heading: str, **curves: list[Any]) -> str:
        lines = [heading, "", f"{'class':>8}  {'share':>10}"]
        for name, share in zip(self.names, self.proportions, strict=True):
            lines.append(f"{name:>8}  {share:10.6f}")
        lines += ["", "distance" + "".join(f"{title:>12}" for title in curves)]
        for distance, *values in zip(self.distances, *curves.values(), strict=True):
            cells = ["no pairs" if value is None else f"{value:.4f}" for value in values]
            lines.append(f"{distance:8.4g}" + "".join(f"{cell:>12}" for cell in cells))
        return "\n".join(lines)


@dataclass(frozen=True)
class MapSummary(Summary):
    shape: tuple[int, ...]
    nodata_sites: int

    def __str__(self) -> str:
        heading = f"{' x '.join(map(str, self.shape))} sites, {self.nodata_sites} without data"
        return self._table(heading, similarity=self.similarity)


@dataclass(frozen=True)
class FitSummary(Summary):
    kappa: float
    nu: float
    error: float
    fitted_similarity: list[float]

    def __str__(self) -> str:
        heading = (
            f"DGUM with {len(self.classes)} classes\n"
            f"kappa  {self.kappa:.4g}\nnu     {self.nu:.4g}\n"
            f"error  {self.error:.4f} (root mean square, in similarity)"
        )
        return self._table(heading, similarity=self.similarity, fitted=self.fitted_similarity)


def describe(
    path: str | Path,
    max_distance: int | None = None,
    *,
    nodata: float | None = None,
    variable: str | None = None,
    plot: str | Path | None = None,
    overwrite: bool = False,
    show_progress: bool = False,
) -> MapSummary:
    """The class shares and similarity curve of the map in a file, drawn in ``plot`` if given."""
    _check_plot(plot, path, overwrite)
    found = read_map(Path(path), nodata, variable)
    codes, ndim = found.codes, found.codes.ndim - found.batch
    if max_distance is None:
        max_distance = min(_DEFAULT_DISTANCES[ndim], max(codes.shape[-ndim:]) - 1)
    classes, counts = np.unique(codes.compressed(), return_counts=True)
    similarity = progress.timed(
        "counting pairs",
        lambda: stats.pairwise_similarity(codes, max_distance, ndim=ndim),
        show_progress,
    )
    summary = MapSummary(
        classes=classes.tolist(),
        names=_names(found, classes),
        proportions=(counts / counts.sum()).tolist(),
        distances=list(range(max_distance + 1)),
        similarity=[None if math.isnan(value) else value for value in similarity.tolist()],
        shape=codes.shape,
        nodata_sites=int(np.ma.count_masked(codes)),
    )
    if plot is not None:
        from gumfield.maps.plot import draw

        draw(Path(plot), summary.names, summary.proportions, summary.distances, similarity)
    return summary


def describe_fit(
    path: str | Path,
    *,
    nodata: float | None = None,
    variable: str | None = None,
    plot: str | Path | None = None,
    overwrite: bool = False,
    show_progress: bool = False,
) -> FitSummary:
    """The DGUM fitted to the map in a file, drawn in ``plot`` if given."""
    _check_plot(plot, path, overwrite)
    found = read_map(Path(path), nodata, variable)
    fit = fit_map(Path(path), found, show_progress)
    matern = fitted_matern(fit)
    summary = FitSummary(
        classes=fit.classes.tolist(),
        names=_names(found, fit.classes),
        proportions=fit.model.proportions.tolist(),
        distances=fit.distances.tolist(),
        similarity=fit.observed.tolist(),
        kappa=float(np.max(matern.kappa)),
        nu=matern.nu,
        error=fit.error,
        fitted_similarity=fit.model.similarity(fit.distances).tolist(),
    )
    if plot is not None:
        from gumfield.maps.plot import draw

        curve = f"DGUM, κ = {summary.kappa:.3g}, ν = {summary.nu:.3g}", summary.fitted_similarity
        draw(Path(plot), summary.names, summary.proportions, summary.distances, fit.observed, curve)
    return summary


def _check_plot(plot: str | Path | None, path: str | Path, overwrite: bool) -> None:
    if plot is None:
        return
    if Path(plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"plot {plot}: the name must end in .png, .pdf or .svg")
    check_outputs([Path(plot)], overwrite)
    if Path(plot).resolve() == Path(path).resolve():
        raise ValueError(f"plot {plot} would overwrite the map itself")


def _names(found: ClassMap, classes: np.ndarray) -> list[str]:
    return [f"#{code:06x}" if found.rgb else str(code) for code in classes.tolist()]
