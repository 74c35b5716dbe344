"""Sampling into a file: from a model, or as look-alikes of a map. A large map goes tile by tile."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support import checks, memory
from gumfield._support.progress import counted, timed
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.errors import CovarianceWarning, DataWarning
from gumfield.io import formats
from gumfield.io.class_map import ClassMap, holes_of, spec_like
from gumfield.io.georeference import Georeference
from gumfield.io.model_file import SavedModel, is_rgb, model_on, with_legend
from gumfield.io.raster import MapSpec, Tile, errors_naming
from gumfield.io.read import MapSource, as_class_map
from gumfield.io.write import MapWriter
from gumfield.messages import keyword
from gumfield.plurigaussian import Plurigaussian
from gumfield.potts import DEFAULT_MAX_SWEEPS, Potts
from gumfield.samplers.gaussian import plans
from gumfield.simplex import NearestVertex
from gumfield.tasks.arguments import (
    File,
    PerAxis,
    RuleOfClasses,
    in_axis_order,
    refuse,
    stated,
    with_released_keywords,
)
from gumfield.tasks.describe import (
    Comparison,
    fit_map,
    two_or_more_classes,
    warn_of_proportions,
)
from gumfield.tasks.outputs import Outputs, recorded_seed
from gumfield.tasks.reports import Written, model_parameters

#: A Gaussian model of more sites streams to NetCDF, unless Fourier sampling is asked for. The
#: method changes here, so another limit would change the fields of released seeds.
STREAMED_SITES = 8192**2
# Nothing else bounds a streamed map or a Gibbs run, so a slip of the finger would run for weeks or
# fill the disk. These two limits were set by judgement, at hours of work on a few cores.
MAX_STREAMED_SITES = 10**12
MAX_SITE_UPDATES = 10**14
#: By the number of axes. A tile has one or two million sites, so it takes little memory.
_TILE_SIDES = {1: 2**20, 2: 1024, 3: 128}
_NO_HOLES = np.zeros((), bool)
_FEWER = "Ask for fewer sites or samples."
_WHAT_STREAMS = f"{_FEWER} Only a free-border spectral map without exact shares streams, to .nc."


@with_released_keywords
def sample_to_file(
    output: File,
    model: DGUM | Plurigaussian | Potts | SavedModel,
    shape: Sequence[int] | int,
    *,
    seed: int | None = None,
    n_samples: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Written:
    """Draw maps from a model, and write them to a file that records how they were drawn.

    This is ``gumfield sample``. The maps are those of ``model.sample(seed, shape, ...)``.

    A DGUM or plurigaussian map of over 8192 × 8192 sites is written to a NetCDF file tile by tile,
    so that its memory does not grow with its size. That takes the spectral method, and the file
    says so. A map is drawn whole if it is periodic, or has a ``padding``, exact proportions or
    ``method="fourier"``.

    Args:
        output: The file, whose name tells the format.
        model: A model, or what ``read_model`` returns, which keeps its codes and legend.
        shape: The sides of one map.
        seed: By default one is chosen. The file records it.
        n_samples: How many maps to draw. By default there is one, without an axis of samples.
        overwrite: Whether the file may be replaced.
        progress: Whether to report on long work, on standard error.
        **options: The keywords ``method``, ``periodic``, ``padding``, ``n_bands``,
            ``exact_proportions``, ``n_sweeps`` or ``max_sweeps`` of the model's ``sample``.

    Returns:
        The files, the seed and the method.

    Raises:
        MapError: If the format cannot hold the maps.
        ValueError: If the options do not go together or do not suit the model, or if the job has
            over 10¹² sites to stream or over 10¹⁴ Gibbs updates.
        FileExistsError: If a file exists and may not be replaced.
        MemoryError: If the maps neither fit in memory nor can stream.

    Example:
        >>> model = gf.DGUM(3, gf.Matern(kappa=0.2))
        >>> written = gf.maps.sample_to_file("three.nc", model, (40, 60), seed=7, n_samples=2)
        >>> written.method, written.seed
        ('fourier', 7)
        >>> gf.read_map("three.nc").codes.shape
        (2, 40, 60)
    """
    sampling, seed = SamplingOptions(**options), recorded_seed(seed)
    sides, place = _plain_grid(checks.shape(shape), checks.n_samples(n_samples))
    if isinstance(model, SavedModel):
        spec = MapSpec(sides, place, model.classes, None, model.names, model.colours, is_rgb(model))
        model, holes = model.model, _NO_HOLES
    else:
        spec, holes = MapSpec(sides, place, range(model.n_classes)), None
    sampling = sampling.planned(Path(output), spec, is_potts=isinstance(model, Potts))
    writer = Outputs(overwrite).map(output, spec)
    return _write_samples(writer, model, seed, sampling, holes, progress)


@with_released_keywords
def sample_like(
    output: File,
    source: MapSource,
    shape: Sequence[int] | int | None = None,
    *,
    model: str | SavedModel = "dgum",
    rule: RuleOfClasses | None = None,
    stretched: bool = False,
    covariance: Mapping[str, PerAxis] | None = None,
    seed: int | None = None,
    n_samples: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Written:
    """Fit a model to a map, and write look-alikes with that map's codes, holes, legend and place.

    A source of several maps, such as years, gives as many look-alikes, each with its own date and
    holes. With ``n_samples``, they get the holes that all the maps share.

    Args:
        output: The file, whose name tells the format.
        source: A file, a ``ClassMap`` or an array.
        shape: By default the map's. With another, the holes and the place are dropped.
        model: ``"dgum"`` or ``"plurigaussian"`` to fit, or what ``read_model`` returns.
        rule: For ``"plurigaussian"``, a rule of codes or names, in place of the one found.
        stretched: Whether a DGUM gets a κ per axis, and the angle of those axes.
        covariance: Keywords of ``Matern`` that override a fitted DGUM's, as in ``{"nu": 2}``.
        seed: By default one is chosen. The file records it.
        n_samples: By default, as many as the source has maps.
        overwrite: Whether the file may be replaced.
        progress: Whether to report on long work, on standard error.
        **options: The keywords of the model's ``sample``, as for ``sample_to_file``.

    Returns:
        The files, the seed and the method.

    Raises:
        MapError: If the map cannot be read or has only one class, or the format cannot hold it.
        ValueError: If the arguments do not go together, or do not suit the map.
        FileExistsError: If a file exists and may not be replaced.
        MemoryError: If the maps neither fit in memory nor can stream.

    Warns:
        FitWarning: If the look-alikes will differ much from the map, and in what.

    Example:
        >>> labels = np.asarray(gf.DGUM(2, gf.Matern(kappa=0.5)).sample(0, (80, 80)))
        >>> written = gf.maps.sample_like("alike.tif", np.where(labels, 10, 40), seed=1)
        >>> np.unique(gf.read_map("alike.tif").codes).tolist()
        [10, 40]
    """
    sampling, seed = SamplingOptions(**options), recorded_seed(seed)
    overrides: dict[str, Any] = dict(covariance or {})
    if model != "dgum":
        refuse("overrides only a fitted DGUM's; save the model, and edit the file", **overrides)
    like = as_class_map(source)
    if isinstance(model, SavedModel):
        refuse("cannot go with a saved model", rule=rule, stretched=stretched or None)
        like, classes = with_legend(like, model), list(model.classes)
    else:
        classes = two_or_more_classes(like)
    grid = like.grid_shape if shape is None else checks.shape(shape)
    spec, holes = _look_alike_spec(like, classes, grid, checks.n_samples(n_samples))
    if "kappa" in overrides:
        overrides["kappa"] = in_axis_order("kappa", overrides["kappa"], spec.place.space)
    sampling = sampling.planned(Path(output), spec, is_potts=False)
    writer = Outputs(overwrite).map(output, spec)

    if isinstance(model, SavedModel):
        imitator = model_on(model, spec.place)
    else:
        imitator = fit_map(like, model, rule, stretched, progress).model
        if overrides:
            assert isinstance(imitator.covariance, Matern)
            matern = replace(imitator.covariance, **overrides)
            imitator = DGUM(len(classes), matern, proportions=imitator.proportions)
        else:
            Comparison(like, imitator).warn()
    return _write_samples(writer, imitator, seed, sampling, holes, progress)


def _plain_grid(
    grid: tuple[int, ...], n_samples: int | None
) -> tuple[tuple[int, ...], Georeference]:
    """The shape and the georeference of maps that lie nowhere."""
    batch = () if n_samples is None else (n_samples,)
    return (*batch, *grid), Georeference.plain(len(grid), batch=bool(batch))


def _look_alike_spec(
    like: ClassMap, classes: list[int], grid: tuple[int, ...], n_samples: int | None
) -> tuple[MapSpec, np.ndarray]:
    """What the file holds, and where its holes are."""
    spec = spec_like(like, classes, like.codes.shape, like.place)
    if grid == like.grid_shape:
        if n_samples is not None:
            spec = replace(spec, shape=(n_samples, *grid), place=like.place.for_samples(True))
        return spec, holes_of(like, spec.shape)
    if np.ma.is_masked(like.codes) or spec.lost(coordinates=False, raster=True):
        lost = "another shape has no place for the map's mask and georeference"
        warnings.warn(lost, DataWarning, stacklevel=2)
    sides, place = _plain_grid(grid, n_samples)
    return replace(spec, shape=sides, place=place, nodata=None), _NO_HOLES


@dataclass(frozen=True)
class SamplingOptions:
    """The keywords of a model's ``sample`` that a file can record. ``None`` is the default."""

    method: str | None = None
    periodic: bool = False
    padding: Sequence[int] | int | None = None
    n_bands: int | None = None
    n_sweeps: int | None = None
    max_sweeps: int | None = None
    exact_proportions: bool | None = None

    def __post_init__(self) -> None:
        if self.periodic:
            self._refuse_padding(f"cannot go with {keyword('periodic', True)}; choose one")
        if self.method == "spectral" or self.n_bands is not None:
            spectral = f"{keyword('method', 'spectral')} or {keyword('n_bands')}"
            self._refuse_padding(f"needs Fourier sampling, so it cannot go with {spectral}")

    def planned(self, output: Path, spec: MapSpec, is_potts: bool) -> SamplingOptions:
        """With the defaults filled in, for the file to record. Refuses a job that is too large."""
        if is_potts:
            options = self._for_potts()
            options._check_gibbs_run(spec)
            return options
        with errors_naming(output):
            file_format = formats.of_name(output)[0]
        options = self._for_gaussian(self._may_stream(file_format, spec))
        options._check_gaussian_maps(spec, options.streams(file_format, spec))
        return options

    def streams(self, file_format: formats.Format, spec: MapSpec) -> bool:
        return self.method == "spectral" and self._may_stream(file_format, spec)

    def keywords(self) -> dict[str, Any]:
        """Those that are set, in Python's own types, which every format can record."""
        options = stated(**asdict(self) | {"exact_proportions": self.exact_proportions or None})
        return {name: np.asarray(value).tolist() for name, value in options.items()}

    def _may_stream(self, file_format: formats.Format, spec: MapSpec) -> bool:
        needs_whole_map = self.periodic or self.padding is not None or self.exact_proportions
        is_large = math.prod(spec.grid) > STREAMED_SITES
        return is_large and file_format == formats.NETCDF and not needs_whole_map

    def _for_potts(self) -> SamplingOptions:
        reason = "does not apply to a Potts model"
        self._refuse_padding(reason)
        refuse(reason, n_bands=self.n_bands, exact_proportions=self.exact_proportions or None)
        defaults = SamplingOptions("chromatic", max_sweeps=DEFAULT_MAX_SWEEPS)
        return replace(defaults, **self.keywords())

    def _for_gaussian(self, may_stream: bool) -> SamplingOptions:
        refuse("applies only to a Potts model", n_sweeps=self.n_sweeps, max_sweeps=self.max_sweeps)
        if self.method == "spectral" or (self.method is None and may_stream):
            defaults = SamplingOptions("spectral", n_bands=plans.DEFAULT_BANDS)
            return replace(defaults, **self.keywords())
        refuse(f"needs {keyword('method', 'spectral')}", n_bands=self.n_bands)
        return replace(SamplingOptions("fourier"), **self.keywords())

    def _check_gibbs_run(self, spec: MapSpec) -> None:
        n_sites = math.prod(spec.shape)
        memory.require(n_sites, 0, _described(spec), _FEWER)
        updates = n_sites * checks.whole_number("n_sweeps", self.n_sweeps or 0, 0)
        if updates > MAX_SITE_UPDATES:
            raise ValueError(
                f"{keyword('n_sweeps', self.n_sweeps)} on {_described(spec)} makes {updates:.1e} "
                f"updates of a site, and the limit is {MAX_SITE_UPDATES:.0e}; ask for fewer"
            )

    def _check_gaussian_maps(self, spec: MapSpec, streams: bool) -> None:
        """What needs no model is checked before one is fitted, and before any file is planned."""
        assert self.method is not None
        request = plans.request(
            spec.grid,
            self.method,
            self.periodic,
            self.padding,
            plans.DEFAULT_BANDS if self.n_bands is None else self.n_bands,
            spec.n_samples,
            NearestVertex(1),
        )
        if not streams:
            with memory.with_remedy(_WHAT_STREAMS):
                request.require_memory(max(math.prod(spec.grid), request.n_bands or 0))
        elif (n_sites := math.prod(spec.shape)) > MAX_STREAMED_SITES:
            raise ValueError(
                f"{_described(spec)} has {n_sites:.1e} sites, and the limit for a file is "
                f"{MAX_STREAMED_SITES:.0e}; in Python, a model's realize gives any part of any map"
            )
        elif len(spec.grid) > 1:  # The coordinates along each axis are written whole.
            memory.require(16 * sum(spec.grid), 0, _described(spec), "Ask for shorter sides.")

    def _refuse_padding(self, reason: str) -> None:
        if self.padding is not None:
            raise ValueError(f"{keyword('padding', self.padding)} {reason}")


def _described(spec: MapSpec) -> str:
    return memory.described(spec.grid, spec.n_samples)


def _write_samples(
    writer: MapWriter,
    model: DGUM | Plurigaussian | Potts,
    seed: int,
    options: SamplingOptions,
    holes: np.ndarray | None,
    progress: bool,
) -> Written:
    """Draw maps and write them.

    With ``holes``, they imitate a map and take the writer's codes. Without, they are bare labels.
    """
    spec, parameters = writer.spec, model_parameters(model)
    if np.any(parameters.get("angle", 0)) and np.ptp(parameters["kappa"]) == 0:
        warnings.warn(
            "an angle turns nothing while kappa is the same along both axes; give one for each, "
            f"such as {keyword('kappa', (0.2, 0.02))}",
            CovarianceWarning,
            stacklevel=2,
        )
    if holes is not None:
        parameters["class_codes"] = list(spec.classes)
    metadata = {"model": parameters["model"], "seed": seed, **parameters, **options.keywords()}

    def coded(labels: np.ndarray, window: tuple[slice, ...] = ()) -> np.ndarray:
        if holes is None:
            return labels
        codes = np.array(spec.classes, spec.dtype)[labels]
        if spec.nodata is not None:
            codes[holes[window]] = spec.nodata
        return codes

    def draw_whole() -> np.ndarray:
        keywords = options.keywords()
        if options.exact_proportions and holes is not None and holes.any():
            keywords["within"] = ~holes
        labels = model.sample(seed, spec.grid, n_samples=spec.n_samples, **keywords)
        return coded(np.asarray(labels))

    if options.streams(writer.format, spec) and not isinstance(model, Potts):
        assert options.n_bands is not None
        tiles = _draw_tiles(model, spec, seed, options.n_bands, progress)
        writer.write_tiles(((window, coded(labels, window)) for window, labels in tiles), metadata)
    else:
        with memory.with_remedy(_FEWER if isinstance(model, Potts) else _WHAT_STREAMS):
            codes = timed("sampling", draw_whole, progress)
        writer.write(codes, metadata)
        if holes is not None and not isinstance(model, Potts) and not options.exact_proportions:
            warn_of_proportions(codes.reshape(-1, *spec.grid), spec.classes, model, spec.nodata)
    return Written(writer.files, seed, metadata["method"])


def _draw_tiles(
    model: DGUM | Plurigaussian, spec: MapSpec, seed: int, n_bands: int, progress: bool
) -> Iterator[Tile]:
    ndim, samples = len(spec.grid), range(spec.n_samples or 1)
    # Every window has the same shape and is cut to fit, so that one compilation serves all.
    tile_shape = [min(side, _TILE_SIDES[ndim]) for side in spec.grid]
    starts = [range(0, side, step) for side, step in zip(spec.grid, tile_shape, strict=True)]
    n_tiles = len(samples) * math.prod(map(len, starts))
    for sample, *origin in counted(itertools.product(samples, *starts), n_tiles, "tile", progress):
        if not any(origin):
            realization = model.realize(seed, ndim, n_bands, sample=sample)
        ends = np.minimum(np.add(origin, tile_shape), spec.grid)
        labels = np.asarray(realization.window(origin, tile_shape))
        labels, window = labels[tuple(map(slice, ends - origin))], tuple(map(slice, origin, ends))
        if spec.n_samples is None:
            yield window, labels
        else:
            yield (slice(sample, sample + 1), *window), labels[None]
