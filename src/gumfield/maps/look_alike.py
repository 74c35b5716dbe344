"""Look-alikes: samples of a model fitted to a map, with that map's codes, holes and place."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import gumfield as gf
from gumfield._support import checks, progress
from gumfield.maps.class_map import ClassMap, holes_of, layout_like
from gumfield.maps.errors import MapError, printable
from gumfield.maps.layout import Layout
from gumfield.maps.output import prepare
from gumfield.maps.place import Place
from gumfield.maps.reading import as_class_map
from gumfield.maps.sampling import Options, Written, write_sample

if TYPE_CHECKING:
    from gumfield.fitting import Fit


def sample_like(
    path: str | Path,
    source: Any,
    shape: Sequence[int] | int | None = None,
    *,
    covariance: Mapping[str, Any] | None = None,
    seed: int | None = None,
    n_samples: int | None = None,
    overwrite: bool = False,
    show_progress: bool = False,
    **options: Any,
) -> Written:
    """Fit a DGUM to a map or to a file's, and write look-alikes as ``sample_to_file`` does.

    By default there are as many as the source has maps. ``covariance`` overrides fitted
    parameters, as in ``{"nu": 2}``.
    """
    like, how = as_class_map(source), Options(**options)
    classes, count = two_or_more_classes(like), checks.n_samples(n_samples)
    grid = like.grid_shape if shape is None else checks.shape(shape)
    if grid == like.grid_shape:
        sides = like.codes.shape if count is None else (count, *grid)
        place = like.place if count is None else like.place.for_samples(True)
        layout, holes = layout_like(like, classes, sides, place), holes_of(like, sides)
    else:
        layout = _elsewhere(like, classes, grid, count)
        holes = np.broadcast_to(False, layout.shape)
    output = prepare(Path(path), layout, overwrite)
    fit = fit_map(like, show_progress)
    matern = replace(fitted_matern(fit), **(covariance or {}))
    model = gf.DGUM(len(classes), matern, proportions=fit.model.proportions)
    return write_sample(output, model, seed, how, show_progress, holes)


def two_or_more_classes(found: ClassMap) -> list[int]:
    classes = found.classes.tolist()
    if len(classes) == 1:
        name = f" ({printable(found.names[classes[0]])})" if classes[0] in found.names else ""
        raise MapError(
            f"{found.path or 'the map'}: it has only one class, {classes[0]}{name}; "
            "two or more are needed"
        )
    return classes


def fit_map(found: ClassMap, show_progress: bool) -> "Fit":
    return progress.timed("fitting", lambda: gf.fit_dgum(found), show_progress)


def fitted_matern(fit: "Fit") -> "gf.Matern":
    assert isinstance(fit.model.covariance, gf.Matern)
    return fit.model.covariance


def _elsewhere(
    like: ClassMap, classes: list[int], grid: tuple[int, ...], count: int | None
) -> Layout:
    """On another grid, where only the legend still applies."""
    original = layout_like(like, classes, like.codes.shape, like.place)
    if np.ma.is_masked(like.codes) or original.extras("class names", "colours"):
        warnings.warn(
            "another shape has no place for the map's mask and georeference", stacklevel=3
        )
    shape, place = grid if count is None else (count, *grid), Place.plain(len(grid), bool(count))
    return replace(original, shape=shape, place=place, nodata=None)
