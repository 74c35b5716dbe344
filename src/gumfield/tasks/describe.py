"""Describing a map, and fitting it: the calls behind ``stats`` and ``fit``."""

from pathlib import Path
from typing import Any

import numpy as np

from gumfield import stats
from gumfield._support import checks, progress
from gumfield._support.atomic import check_outputs
from gumfield.io import model_file
from gumfield.io.class_map import ClassMap
from gumfield.io.read import as_class_map
from gumfield.io.write import check_picture_name
from gumfield.tasks.likeness import Texture, texture_of
from gumfield.tasks.look_alike import compare, fit_map, two_or_more_classes
from gumfield.tasks.reports import FitSummary, MapSummary

# The rings of offsets in a volume grow with the cube of the distance.
_DEFAULT_DISTANCES = {1: 49, 2: 49, 3: 10}


def describe(
    source: Any,
    max_distance: int | None = None,
    *,
    plot: str | Path | None = None,
    overwrite: bool = False,
    show_progress: bool = False,
) -> MapSummary:
    """The shares, run lengths, contacts and similarity of a map or a file's, drawn in ``plot``."""
    found = _checked_map(source, plot, overwrite)
    grid = found.grid_shape
    if max_distance is None:
        max_distance = min(_DEFAULT_DISTANCES[len(grid)], max(grid) - 1)

    def count() -> tuple[np.ndarray, Texture]:
        similarity = stats.pairwise_similarity(found, max_distance)
        return similarity, texture_of(found.codes, found.classes.tolist(), len(grid))

    similarity, texture = progress.timed("counting pairs", count, show_progress)
    summary = MapSummary(
        **_of_the_map(found, texture),
        distances=list(range(max_distance + 1)),
        similarity=_plain(similarity),
        shape=found.codes.shape,
        nodata_sites=int(found.codes.size - found.codes.count()),
    )
    if plot is not None:
        from gumfield.plots.charts import draw_stats

        draw_stats(Path(plot), summary, texture)
    return summary


def describe_fit(
    source: Any,
    *,
    model: str = "dgum",
    rule: Any = None,
    stretched: bool = False,
    save: str | Path | None = None,
    plot: str | Path | None = None,
    seed: int = 0,
    exact_proportions: bool = False,
    overwrite: bool = False,
    show_progress: bool = False,
) -> FitSummary:
    """The model fitted to a map or to a file's, as by ``sample_like``.

    ``save`` names a model file to write. ``plot`` names a picture of the map beside a look-alike,
    which is drawn with ``seed`` and ``exact_proportions``.
    """
    found = _checked_map(source, plot, overwrite)
    seed = checks.whole_number("seed", seed, 0, 2**63 - 1)
    if save is not None:
        model_file.check_model_name(Path(save), overwrite)
    fit = fit_map(found, model, rule, stretched, show_progress)
    saved, comparison = model_file.as_saved(fit, found), compare(found, fit.model)
    if save is not None:
        model_file.write_model(save, saved, overwrite=overwrite)
    matern = None if saved.rule else fit.model.covariance
    observed, expected = comparison.observed, comparison.expected
    summary = FitSummary(
        **_of_the_map(found, observed),
        distances=fit.distances.tolist(),
        similarity=fit.observed.tolist(),
        kappa=matern and _plain(matern.kappa),
        nu=matern and matern.nu,
        error=fit.error,
        fitted_similarity=fit.expected.tolist(),
        model=model,
        rule=saved.rule,
        covariances=list(map(model_file.terms_of, model_file.covariances_of(fit.model))),
        distance_axes=None if fit.directions is None else fit.directions.argmax(axis=1).tolist(),
        fitted_run_lengths=_plain(expected.run_lengths),
        fitted_contacts=_plain(expected.contacts),
        run_length_error=_plain(observed.run_error(expected)),
        contact_error=_plain(observed.contact_error(expected)),
    )
    if plot is not None:
        from gumfield.plots.fit_plot import draw_fit, side_by_side

        def draw() -> Any:
            return side_by_side(found, fit.model, seed, exact_proportions)

        draw_fit(Path(plot), summary, *progress.timed("sampling", draw, show_progress))
    return summary


def _checked_map(source: Any, plot: str | Path | None, overwrite: bool) -> ClassMap:
    found = as_class_map(source)
    if (count := len(two_or_more_classes(found))) > checks.MAX_CLASSES:
        raise ValueError(f"the map has {count} classes; the limit is {checks.MAX_CLASSES}")
    if plot is not None:
        check_picture_name(Path(plot))
        if found.path and Path(plot).resolve() == found.path.resolve():
            raise ValueError(f"plot {plot} would overwrite the map itself")
        check_outputs([Path(plot)], overwrite)
    return found


def _of_the_map(found: ClassMap, texture: Texture) -> dict[str, Any]:
    codes = found.classes.tolist()
    return {
        "classes": codes,
        "names": [found.names.get(code) for code in codes],
        "colours": [found.colours.get(code) for code in codes],
        "n_maps": len(found.codes) if found.batch else 1,
        "proportions": texture.shares.tolist(),
        "run_lengths": _plain(texture.run_lengths),
        "contacts": _plain(texture.contacts),
    }


def _plain(values: Any) -> Any:
    """As JSON can hold it: NaN is ``None``."""
    return np.where(np.isfinite(values), np.array(values, object), np.array(None)).tolist()
