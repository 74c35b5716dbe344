"""Filling a map's gaps, or a grid round labelled points, from files to files.

``sources`` makes observations of either: ``gaps`` or ``scattered``. ``models`` chooses the model,
``results`` writes what it gives, and ``validation`` scores it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support import checks, progress
from gumfield.io.model_file import SavedModel
from gumfield.io.write import check_distinct
from gumfield.tasks.fill import cross_validation, sources
from gumfield.tasks.fill.models import Choice, with_nugget
from gumfield.tasks.fill.report import Filled
from gumfield.tasks.fill.results import Paths, Results
from gumfield.tasks.sample import checked_seed, parameters_of


def fill(
    source: Any,
    output: str | Path | None = None,
    *,
    reading: Mapping[str, Any] | None = None,
    cell_size: float | Sequence[float] | None = None,
    bounds: Sequence[float] | None = None,
    crs: Any = None,
    grid: Any = None,
    gap: float | Sequence[float] | None = None,
    enclosed: bool = False,
    model: Any = None,
    rule: Any = None,
    covariance: Mapping[str, Any] | None = None,
    proportions: Sequence[float] | None = None,
    stretched: bool | None = None,
    nugget: float | None = None,
    seed: int | None = None,
    n_samples: int | None = None,
    probabilities: str | Path | None = None,
    most_likely: str | Path | None = None,
    entropy: str | Path | None = None,
    plot: str | Path | None = None,
    n_draws: int = 256,
    cross_validate: bool = False,
    folds: int = 5,
    overwrite: bool = False,
    show_progress: bool = False,
) -> Filled:
    """Write maps that agree with a map's known sites, or with labelled points.

    Args:
        source: A file of either kind, a ``PointTable``, a ``ClassMap`` or a masked array.
        output: The file for the realisations. Like the other files, it may be left out.
        reading: Keywords of ``read_points`` or ``read_map``, if the source is a file.
        cell_size: For points: one size, one for each of x, y and z, or horizontal and vertical.
        bounds: What those cells cover: the least x, y and z, and then the greatest.
        crs: That of the points. For longitudes and latitudes, also one to project them to.
        grid: A raster whose cells the points fill, and whose no-data is never filled.
        gap: For a map: the codes to fill. By default all its no-data is filled.
        enclosed: For a map: whether to leave the no-data that reaches its border.
        model: "dgum" or "plurigaussian", to fit; what ``read_model`` returns; or a model to use as
            it is, whose axes are the map's, or (z, y, x) with north in row 0.
        rule: For "plurigaussian", a rule of codes or names, in place of the one found.
        covariance: Keywords of ``Matern``, in place of fitted ones. With κ, nothing is fitted.
        proportions: In the order of the codes, in place of those of the data.
        stretched: Whether to fit a κ for each axis. By default only data with a z get that.
        nugget: By default 0, or 0.001 with a warning if the data are too rough without one.
        probabilities: A file for the probability of each class.
        most_likely: A file for the class with the highest.
        entropy: A file for their entropy, in bits.
        plot: A picture of all those, with the data on top.
        n_draws: The draws behind the probabilities. Fewer are quicker, and noisier.
        cross_validate: Whether to score predictions of held-out data, in ``folds`` parts.
    """
    seed, count = checked_seed(seed), checks.n_samples(n_samples)
    folds = checks.whole_number("folds", folds, 2)
    drawing: dict[str, Any] = {"key": seed, "n_draws": checks.whole_number("n_draws", n_draws, 1)}
    named = (output, most_likely, probabilities, entropy, plot)
    paths = Paths(*(None if each is None else Path(each) for each in named))
    if not any(paths) and not cross_validate:
        raise ValueError("there is nothing to do; name an --output, or pass --cross-validate")
    inputs = [sources.path_of(source), sources.path_of(grid)]
    check_distinct(filter(None, paths), inputs)
    choice = Choice.of(
        model, rule=rule, covariance=covariance or {}, proportions=proportions, stretched=stretched
    )
    request = sources.Request(cell_size, bounds, crs, grid, gap, enclosed, reading or {})
    data = sources.observations(source, request)
    if isinstance(model, SavedModel):
        data, framed = data.adopt(model)
        choice = replace(choice, model=framed)
    classes, results, plan = choice.classes(data), None, None
    if any(paths):
        results = Results.prepare(paths, data.layout(classes.tolist()), count, overwrite)
        check_distinct(results.files, inputs)
    if cross_validate:
        plan = cross_validation.Plan(*data.folds(folds, np.random.default_rng(seed)), folds)

    chosen = progress.timed("fitting", lambda: choice.model_for(data, classes), show_progress)

    def write(nugget: float) -> None:
        if results is None:
            return
        given = progress.timed(
            "conditioning", lambda: data.condition(chosen.model, classes, nugget), show_progress
        )
        told = {"seed": seed, "nugget": nugget, "class_codes": classes.tolist()}
        results.write(
            data,
            lambda: given.sample(seed, count, progress=show_progress),
            lambda: given.probabilities(**drawing, progress=show_progress),
            parameters_of(chosen.model) | told,
        )

    _, used = with_nugget(write, nugget, choice)
    scores = None
    if plan:
        scores = cross_validation.validate(
            plan, choice, classes, used or nugget, drawing, show_progress
        )
    return Filled(
        files=results.files if results else [],
        seed=seed,
        data=str(data),
        model=chosen.model,
        fitted=chosen.fitted,
        nugget=used,
        axes=data.axes,
        unit=data.unit,
        classes=classes.tolist(),
        names=[data.names.get(code) for code in classes.tolist()],
        validation=scores,
    )
