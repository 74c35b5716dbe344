"""Fitting a model to a map or to a table of points, and saving it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Unpack, cast

import numpy as np

from gumfield._support.progress import timed
from gumfield.io import model_file
from gumfield.io.point_table import TableOptions
from gumfield.io.read import MapSource, read_map
from gumfield.tasks.arguments import File, RuleOfClasses, refuse, stated, with_released_keywords
from gumfield.tasks.describe import describe_map_fit
from gumfield.tasks.fill.data import (
    ReadingOptions,
    ScatteredPoints,
    Source,
    holds_points,
    numeric_codes,
    path_of,
    read_scattered,
)
from gumfield.tasks.fill.model import ModelChoice
from gumfield.tasks.fill.projection import AnyCRS
from gumfield.tasks.outputs import Outputs
from gumfield.tasks.reports import FitSummary, TableFitSummary, field_terms, main_term


@with_released_keywords
def describe_fit(
    source: Source,
    *,
    model: str = "dgum",
    rule: RuleOfClasses | None = None,
    stretched: bool = False,
    nu: float | None = None,
    crs: AnyCRS | None = None,
    ground: File | None = None,
    covariates: File | Sequence[File] | None = None,
    output: File | None = None,
    plot: File | None = None,
    seed: int = 0,
    exact_proportions: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **reading: Unpack[ReadingOptions],
) -> FitSummary | TableFitSummary:
    """Fit a model to a map or to a table of points, and compare the two.

    A table gets the very model that ``fill`` would fit to it.

    Args:
        source: A map, as a file, a ``ClassMap`` or an array; several maps in it are pooled. Or a
            table of points or logs, as a file, a data frame or a ``PointTable``.
        model: ``"dgum"`` or ``"plurigaussian"``.
        rule: For the latter, a rule of codes or names, in place of the one that would be found.
        stretched: Whether a DGUM gets a κ per axis, and for a map the angle of those axes. Points
            with a z always get a κ per axis.
        nu: For a table: a smoothness at which to fit one scale, with no nugget.
        crs: For a table: that of the points, or one to project them to.
        ground: For wells: a raster of the ground's elevation, or ``"collars"``, as in ``fill``.
        covariates: For a table: rasters whose effect is to be left out of the covariance.
        output: A ``.toml`` file in which to save the model.
        plot: For a map: a ``.png``, ``.pdf`` or ``.svg`` file for it beside a look-alike.
        seed: That of the look-alike.
        exact_proportions: Whether the look-alike has exactly the map's proportions.
        overwrite: Whether those files may be replaced.
        progress: Whether to report on long work, on standard error.
        **reading: For a table, any keyword of ``read_points``. For the file of a map, any of
            ``read_map``.

    Returns:
        The model's parameters, and its statistics beside those of the data.

    Raises:
        MapError: If the data cannot be read, or have only one class.
        ValueError: If the arguments do not go together, or do not suit the data.
        FileExistsError: If an output exists and may not be replaced.

    Warns:
        FitWarning: If the model misses a map by much, or points leave it open.

    Example:
        >>> gf.maps.describe_fit("examples/data/survey.csv", output="soils.toml").names
        ['clay', 'loam', 'peat', 'sand']
    """
    if unknown := reading.keys() - ReadingOptions.__optional_keys__:
        raise TypeError(f"describe_fit() got an unexpected keyword argument {min(unknown)!r}")
    of_raster, of_place = stated(**reading), stated(crs=crs, ground=ground, covariates=covariates)
    of_table = {key: of_raster.pop(key) for key in TableOptions.__optional_keys__ & {*of_raster}}
    if not holds_points(source, of_table):
        if "nodata" in of_table:
            of_raster["nodata"] = numeric_codes("nodata", of_table.pop("nodata"))
        refuse("applies only to a table of points", nu=nu, **of_place, **of_table)
        if isinstance(source, File):
            source = read_map(source, **of_raster)
        else:
            refuse("applies to a file, and the source is already in memory", **of_raster)
        return describe_map_fit(
            cast(MapSource, source),
            model,
            rule,
            stretched,
            output,
            plot,
            seed,
            exact_proportions,
            overwrite,
            progress,
        )

    refuse("applies only to a map", **of_raster)
    refuse("applies only to a map; filling the points shows their model", plot=plot)
    choice = ModelChoice.of(model, rule, stated(nu=nu), None, stretched or None)
    if output is not None:
        outputs = Outputs(overwrite, [path_of(source)])
        model_file.check_model_name(outputs.file(output), overwrite)
    data = read_scattered(source, **of_place, **of_table)
    saved, summary = timed("fitting", partial(_fit_table, data, choice), progress)
    if output is not None:
        model_file.write_model(output, saved, overwrite=overwrite)
    return summary


def _fit_table(
    data: ScatteredPoints, choice: ModelChoice
) -> tuple[model_file.SavedModel, TableFitSummary]:
    chosen = choice.choose(data, choice.classes_for(data))
    fit, classes = chosen.fit, chosen.classes.tolist()
    assert fit
    saved = model_file.SavedModel(
        chosen.model,
        classes,
        data.names,
        data.colours,
        # In the model's frame, the top and north come first.
        axes=[axis if axis == "x" else f"-{axis}" for axis in data.axes],
        cell_size=[1.0] * len(data.axes),
        nugget=chosen.nugget,
        covariates=chosen.covariates,
    )
    term = main_term(chosen.model)
    return saved, TableFitSummary(
        data=data.description,
        model=choice.kind,
        rule=saved.rule,
        classes=classes,
        names=[data.names.get(code) for code in classes],
        proportions=np.asarray(chosen.model.proportions).tolist(),
        kappa=np.asarray(term.get("kappa")).tolist(),
        nu=term.get("nu"),
        covariances=field_terms(chosen.model),
        nugget=float(chosen.nugget),
        covariates=list(chosen.covariates),
        axes=data.axes,
        unit=data.unit,
        distances=fit.distances.tolist(),
        similarity=fit.observed.tolist(),
        fitted_similarity=fit.expected.tolist(),
        error=fit.error,
    )
