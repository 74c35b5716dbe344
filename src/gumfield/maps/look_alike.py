"""Look-alikes: samples of a model fitted to a map, with that map's codes, holes and place."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import gumfield as gf
from gumfield._support import checks, progress
from gumfield.maps import writing
from gumfield.maps.class_map import ClassMap
from gumfield.maps.reading import read_map, smallest_type
from gumfield.maps.sampling import Options, Written, write_sample
from gumfield.maps.writing import Layout

if TYPE_CHECKING:
    from gumfield.fitting import Fit


def sample_like(
    path: str | Path,
    source: str | Path,
    shape: Sequence[int] | int | None = None,
    *,
    covariance: Mapping[str, Any] | None = None,
    nodata: float | None = None,
    variable: str | None = None,
    seed: int | None = None,
    n_samples: int | None = None,
    overwrite: bool = False,
    show_progress: bool = False,
    **options: Any,
) -> Written:
    """Fit a DGUM to the map in ``source``, and write look-alikes as ``sample_to_file`` does.

    ``covariance`` overrides fitted parameters, as in ``{"nu": 2}``.
    """
    path, how = Path(path), Options(**options)
    kind = writing.format_of(path)
    like = read_map(Path(source), nodata, variable)
    fit = fit_map(Path(source), like, show_progress)
    matern = replace(fitted_matern(fit), **(covariance or {}))
    model = gf.DGUM(len(fit.classes), matern, proportions=fit.model.proportions)
    grid = checks.shape(like.codes.shape if shape is None else shape)
    layout = _layout_like(like, fit.classes, grid, checks.n_samples(n_samples), kind)
    return write_sample(path, model, layout, seed, how, overwrite, show_progress)


def fit_map(path: Path, found: ClassMap, show_progress: bool) -> "Fit":
    if found.batch:
        raise ValueError(f"{path}: it holds {len(found.codes)} samples or bands; a fit takes one")
    return progress.timed("fitting", lambda: gf.fit_dgum(found.codes), show_progress)


def fitted_matern(fit: "Fit") -> "gf.Matern":
    assert isinstance(fit.model.covariance, gf.Matern)
    return fit.model.covariance


def _layout_like(
    like: ClassMap, classes: np.ndarray, grid: tuple[int, ...], n_samples: int | None, kind: str
) -> Layout:
    codes, nodata = classes.tolist(), like.nodata
    if kind == "png" and nodata is not None and not 0 <= nodata <= 255:
        nodata = None  # A PNG marks holes by transparency, so any free code will do.
    if grid != like.codes.shape:
        dropped = "Another shape has no place for the map's mask and georeference."
        warnings.warn(dropped, stacklevel=3)
        like, nodata = replace(like, codes=np.ma.asarray(classes), georeference=()), None
    elif nodata is None and np.ma.is_masked(like.codes):
        nodata = next(code for code in itertools.count(255) if code not in codes)
    codes += [] if nodata is None else [nodata]
    typed = np.array(codes, smallest_type(min(codes), max(codes)))
    return Layout(grid, n_samples, typed, nodata, like)
