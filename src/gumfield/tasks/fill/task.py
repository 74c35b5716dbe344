"""The steps of a fill: read the data, plan the files, choose the model, condition it, and write."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import checks, memory
from gumfield._support.progress import timed
from gumfield.io import formats
from gumfield.io.model_file import SavedModel
from gumfield.io.raster import MapSpec, Metadata
from gumfield.io.read import MapSource
from gumfield.io.tables.sources import TableSource
from gumfield.messages import keyword
from gumfield.posterior.conditioning import observations
from gumfield.posterior.conditioning.conditioned import Conditioned
from gumfield.tasks.arguments import (
    File,
    PerAxis,
    RuleOfClasses,
    stated,
    with_released_keywords,
)
from gumfield.tasks.fill import cross_validation
from gumfield.tasks.fill.data import (
    GappyMap,
    Model,
    Observations,
    ReadingOptions,
    Source,
    path_of,
    read_observations,
)
from gumfield.tasks.fill.model import ModelChoice
from gumfield.tasks.fill.projection import AnyCRS
from gumfield.tasks.fill.terrain import files_in
from gumfield.tasks.outputs import Outputs, entropy_of, recorded_seed, write_with_uncertainty
from gumfield.tasks.reports import Filled, fill_parameters


@with_released_keywords
def fill(
    source: Source,
    output: File | None = None,
    *,
    cell_size: PerAxis | None = None,
    bounds: Sequence[float] | None = None,
    crs: AnyCRS | None = None,
    grid: MapSource | None = None,
    area: TableSource | None = None,
    ground: File | None = None,
    covariates: File | Sequence[File] | None = None,
    gap: float | Sequence[float] | None = None,
    enclosed: bool = False,
    model: str | SavedModel | Model | None = None,
    rule: RuleOfClasses | None = None,
    kappa: PerAxis | None = None,
    nu: float | None = None,
    sigma: float | None = None,
    angle: float | Sequence[float] | None = None,
    proportions: Sequence[float] | None = None,
    stretched: bool | None = None,
    nugget: float | None = None,
    seed: int | None = None,
    n_samples: int | None = None,
    probabilities: File | None = None,
    most_likely: File | None = None,
    entropy: File | None = None,
    plot: File | None = None,
    n_draws: int = 256,
    cross_validate: bool = False,
    folds: int = 5,
    overwrite: bool = False,
    progress: bool = False,
    **reading: Unpack[ReadingOptions],
) -> Filled:
    """Write maps that agree with a map's known sites, or with labelled points or well logs.

    Args:
        source: A map with gaps, as a file, a ``ClassMap`` or a masked array. Or a table, as a file,
            a data frame or a ``PointTable``.
        output: The file for the realisations. Like the other files, it may be left out. A ``.vti``
            file also gets the most likely class, the probabilities and the entropy.
        cell_size: For points: one size, one for each of x, y and z, or horizontal and vertical.
        bounds: What those cells cover: the least x, y and z, and then the greatest.
        crs: That of the points. If they have their own, or are in degrees, one to project them to.
        grid: A raster whose cells the points fill, and whose no-data is never filled.
        area: Polygons outside which nothing is filled: a vector file, a GeoDataFrame, or a geometry
            of Shapely's.
        ground: For wells: a raster of the ground's elevation, or ``"collars"`` for a surface
            through those. The air stays empty, depths without a collar count from it, and the
            class shares may follow the depth below it.
        covariates: For points: one or more rasters, whose bands may move the class shares.
        gap: For a map: the codes to fill. By default all its no-data is filled.
        enclosed: For a map: whether to leave the no-data that reaches its border.
        model: ``"dgum"`` or ``"plurigaussian"``, to fit; what ``read_model`` returns; or a model
            to use as it is, whose axes are the map's, or (z, y, x) with north in row 0.
        rule: For ``"plurigaussian"``, a rule of codes or names, in place of the one found.
        kappa: The inverse length of a ``Matern`` covariance. It may name its axes. With it, nothing
            is fitted.
        nu, sigma, angle: As in ``Matern``, in place of the fitted values. With ν, points get one
            scale, no nugget and no trend with depth.
        proportions: In the order of the codes, in place of those of the data.
        stretched: Whether to fit a κ for each axis. By default only data with a z get that.
        nugget: Noise at the data, as a share of the latent variance. By default it is fitted to
            points, or is the saved model's. Otherwise it is 0, or 0.001 with a warning if the data
            are too rough without one.
        seed: By default one is chosen. The files record it.
        n_samples: How many realisations to write. By default one, without an axis of samples.
        probabilities: A file for the probability of each class.
        most_likely: A file for the class with the highest.
        entropy: A file for their entropy, in bits.
        plot: A file for a picture of all those, with the data on top.
        n_draws: The draws behind the probabilities. Fewer are quicker, and noisier.
        cross_validate: Whether to score predictions of held-out data.
        folds: The number of parts that are held out in turn.
        overwrite: Whether the files may be replaced.
        progress: Whether to report on long work, on standard error.
        **reading: For a table, the keywords of ``read_points``: ``coordinates``, ``class_column``,
            ``well_column``, ``interval_columns``, ``collars``, ``collar_column``, ``sheet``,
            ``vertical``, ``nodata``, ``max_classes`` and ``decimal``. For the file of a map, those
            of ``read_map``: ``nodata``, ``variable``, ``window`` and ``layers``. Beside a table,
            the last three apply to the ``grid``.

    Returns:
        The files, the model that was used, and the scores of the cross-validation.

    Raises:
        MapError: If the data cannot be read, placed on the grid or matched with the model.
        ValueError: If the arguments do not go together, or do not suit the data.
        RoughDataError: If the data are too rough for the model, even with the nugget.
        FileExistsError: If an output exists and may not be replaced.
        MemoryError: If the realisations or the probabilities cannot fit in memory.

    Example:
        >>> survey = "examples/data/survey.csv"
        >>> filled = gf.maps.fill(survey, "soils.tif", cell_size=40, kappa=0.01, seed=0)
        >>> filled.names
        ['clay', 'loam', 'peat', 'sand']
    """
    seed, n_samples = recorded_seed(seed), checks.n_samples(n_samples)
    folds = checks.whole_number("folds", folds, 2)
    n_draws = observations.checked_draws(n_draws)
    paths = stated(
        output=output,
        most_likely=most_likely,
        probabilities=probabilities,
        entropy=entropy,
        plot=plot,
    )
    if not paths and not cross_validate:
        remedy = f"name an {keyword('output')}, or pass {keyword('cross_validate', True)}"
        raise ValueError(f"there is nothing to do; {remedy}")
    matern = stated(kappa=kappa, nu=nu, sigma=sigma, angle=angle)
    choice = ModelChoice.of(model, rule, matern, proportions, stretched, nugget)

    data = read_observations(
        source,
        grid,
        area,
        reading=stated(**reading),
        gap_options=stated(gap=gap, enclosed=enclosed or None),
        point_options=stated(
            cell_size=cell_size, bounds=bounds, crs=crs, ground=ground, covariates=covariates
        ),
    )
    if isinstance(model, SavedModel):
        data = data.with_legend_of(model)
    choice = choice.in_frame_of(data)
    classes = choice.classes_for(data)

    # Whatever can be refused is refused here, before the fit.
    inputs = [source, grid, area, ground, reading.get("collars"), *files_in(covariates)]
    outputs = Outputs(overwrite, map(path_of, inputs))
    writer = FillWriter(outputs, data.spec(classes.tolist()), n_samples, **paths) if paths else None
    if writer and not isinstance(data, GappyMap):  # A map is filled gap by gap, in less memory.
        observations.check_request(data.holes.shape, len(classes))
    split = cross_validation.split(data, folds, seed) if cross_validate else None

    chosen = timed("fitting", partial(choice.choose, data, classes), progress)

    def condition_and_write(nugget: float) -> None:
        if writer:
            conditioned = timed("conditioning", partial(chosen.given, data, nugget), progress)
            recorded = {"seed": seed, "nugget": float(nugget), "class_codes": classes.tolist()}
            metadata = fill_parameters(chosen.model) | recorded
            writer.write(data, conditioned, seed, n_draws, metadata, progress)

    _, used_nugget = choice.with_nugget(condition_and_write, chosen.nugget)
    validation = split and cross_validation.validate(
        split, choice, classes, seed, n_draws, progress
    )
    return Filled(
        files=outputs.files,
        seed=seed,
        data=data.description,
        model=chosen.model,
        fitted=choice.is_fitted,
        nugget=used_nugget,
        axes=data.axes,
        unit=data.unit,
        classes=classes.tolist(),
        names=[data.names.get(code) for code in classes.tolist()],
        validation=validation,
        covariates=list(chosen.covariates),
    )


class FillWriter:
    """Plans the files of a fill, and then draws only what they need. ``spec`` is of one map."""

    def __init__(
        self,
        outputs: Outputs,
        spec: MapSpec,
        n_samples: int | None,
        output: File | None = None,
        most_likely: File | None = None,
        probabilities: File | None = None,
        entropy: File | None = None,
        plot: File | None = None,
    ) -> None:
        batch = spec
        if n_samples is not None:
            with memory.with_remedy(f"Draw fewer with {keyword('n_samples')}."):
                # The labels, their codes with a mask, and the codes as they are stored.
                bytes_per_site = 3 + 2 * spec.dtype.itemsize
                observations.require_memory((n_samples, *spec.shape), bytes_per_site, "a batch")
            batch = replace(
                spec, shape=(n_samples, *spec.shape), place=spec.place.for_samples(True)
            )
        self._spec, self._n_samples = spec, n_samples
        self._samples = None if output is None else outputs.map(output, batch)
        self._most_likely = None if most_likely is None else outputs.map(most_likely, spec)
        self._uncertainty = outputs.uncertainty(probabilities, entropy, spec)
        self._picture = outputs.picture(plot)
        #: A viewer wants all its arrays in one file.
        self._is_bundle = self._samples is not None and self._samples.format == formats.VTK
        self._needs_probabilities = any(
            [most_likely, probabilities, entropy, plot, self._is_bundle]
        )
        if self._needs_probabilities:
            stack = (len(spec.classes), *spec.shape)
            observations.require_memory(stack, 16, "an array of probabilities")

    def write(
        self,
        data: Observations,
        conditioned: Conditioned,
        seed: int,
        n_draws: int,
        metadata: Metadata,
        progress: bool,
    ) -> None:
        """The realisations come first, so that they are safe before the slower part starts."""
        if self._samples or self._picture:
            maps = self._coded(
                conditioned.sample(seed, self._n_samples, progress=progress), data.holes
            )
        if self._samples and not self._is_bundle:
            self._samples.write(self._samples.spec.filled(maps), metadata)
        if not self._needs_probabilities:
            return
        probabilities = np.asarray(
            conditioned.probabilities(seed, n_draws=n_draws, progress=progress)
        )
        most_likely = self._coded(probabilities.argmax(axis=0), data.holes)
        if self._samples and self._is_bundle:
            write_with_uncertainty(self._samples, maps, most_likely, probabilities, metadata)
        if self._most_likely:
            codes = self._most_likely.spec.filled(most_likely)
            self._most_likely.write(codes, {**metadata, "content": "the most likely class"})
        self._uncertainty.write(probabilities, data.holes, metadata)
        if self._picture:
            first = maps.reshape(-1, *self._spec.grid)[0]
            _draw(self._picture, self._spec, data, first, most_likely, probabilities)

    def _coded(self, labels: ArrayLike, holes: np.ndarray) -> np.ma.MaskedArray:
        # The holes may hold any label up to 255, so the table of codes is made that long.
        codes = np.resize(np.array(self._spec.classes, self._spec.dtype), 256)[np.asarray(labels)]
        return np.ma.masked_array(codes, np.broadcast_to(holes, codes.shape))


def _draw(
    path: Path,
    spec: MapSpec,
    data: Observations,
    realisation: np.ma.MaskedArray,
    most_likely: np.ma.MaskedArray,
    probabilities: np.ndarray,
) -> None:
    from gumfield.plots import maps, sections

    entropy = entropy_of(probabilities)
    panels, shares = maps.fill_panels(spec, realisation, most_likely, probabilities, entropy)
    if isinstance(data, GappyMap):
        return maps.draw_panels(path, spec, panels + shares, data.gaps)
    shown = data.honoured
    marks = maps.Marks(
        shown.points / data.spacing, shown.codes, shown.wells, data.spacing, data.z_unit
    )
    if fences := sections.fences_through(marks, spec.grid):
        return sections.draw_sections(path, spec, panels, shares, marks, fences)
    return maps.draw_panels(path, spec, panels + shares, marks)
