"""Sampling into a file: from a model, or as look-alikes of a map. A large map goes tile by tile."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gumfield._support import checks
from gumfield._support.memory import TooLarge
from gumfield._support.progress import counted, timed
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.errors import CovarianceWarning, DataWarning
from gumfield.io import formats
from gumfield.io.class_map import ClassMap, holes_of, spec_like
from gumfield.io.georeference import Georeference
from gumfield.io.model_file import SavedModel, is_rgb, model_on, with_legend
from gumfield.io.raster import MapSpec, Tile
from gumfield.io.read import MapSource, as_class_map
from gumfield.io.write import MapWriter
from gumfield.messages import keyword
from gumfield.plurigaussian import Plurigaussian
from gumfield.potts import DEFAULT_MAX_SWEEPS, Potts
from gumfield.samplers.gaussian.plans import DEFAULT_BANDS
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
#: By the number of axes. A tile has one or two million sites, so it takes little memory.
_TILE_SIDES = {1: 2**20, 2: 1024, 3: 128}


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
    """Write ``model.sample(seed, shape, n_samples=n_samples, **options)`` with its parameters.

    A free-border Gaussian model of over 8192² sites streams to NetCDF with the spectral method, in
    bounded memory, unless it has a ``padding`` or exact proportions.

    Args:
        output: The file, whose name tells the format.
        model: A model, or what ``read_model`` returns, which keeps its codes and legend.
        shape: The sides of one map.
        seed: By default one is chosen. The file records it.
        n_samples: How many maps to draw. By default there is one, without an axis of samples.
        overwrite: Whether the file may be replaced.
        progress: Whether to report on long work, on standard error.
        options: The model's ``method``, ``periodic``, ``padding``, ``n_bands``,
            ``exact_proportions``, ``n_sweeps`` or ``max_sweeps``.

    Returns:
        The files, the seed and the method.

    Raises:
        MapError: If the format cannot hold the maps.
        ValueError: If the options do not go together, or do not suit the model.
        FileExistsError: If a file exists and may not be replaced.
        MemoryError: If the maps neither fit in memory nor can stream.
    """
    sampling, seed = SamplingOptions(**options), recorded_seed(seed)
    sides, place = _plain_grid(checks.shape(shape), checks.n_samples(n_samples))
    if isinstance(model, SavedModel):
        spec = MapSpec(sides, place, model.classes, None, model.names, model.colours, is_rgb(model))
        model, holes = model.model, np.broadcast_to(False, sides)
    else:
        spec, holes = MapSpec(sides, place, range(model.n_classes)), None
    writer = Outputs(overwrite).map(output, spec)
    sampling = sampling.with_defaults(writer, is_potts=isinstance(model, Potts))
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

    A ``FitWarning`` says what the fit misses by much.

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
        options: As for ``sample_to_file``.

    Returns:
        The files, the seed and the method.

    Raises:
        MapError: If the map cannot be read or has only one class, or the format cannot hold it.
        ValueError: If the arguments do not go together, or do not suit the map.
        FileExistsError: If a file exists and may not be replaced.
        MemoryError: If the maps neither fit in memory nor can stream.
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
    writer = Outputs(overwrite).map(output, spec)
    sampling = sampling.with_defaults(writer, is_potts=False)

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
    return replace(spec, shape=sides, place=place, nodata=None), np.broadcast_to(False, sides)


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

    def may_stream(self, writer: MapWriter) -> bool:
        needs_whole_map = self.periodic or self.padding is not None or self.exact_proportions
        is_large = math.prod(writer.spec.grid) > STREAMED_SITES
        return is_large and writer.format == formats.NETCDF and not needs_whole_map

    def with_defaults(self, writer: MapWriter, is_potts: bool) -> "SamplingOptions":
        """With the model's defaults filled in, so that the file records them."""
        if is_potts:
            reason = "does not apply to a Potts model"
            self._refuse_padding(reason)
            refuse(reason, n_bands=self.n_bands, exact_proportions=self.exact_proportions or None)
            defaults = SamplingOptions("chromatic", max_sweeps=DEFAULT_MAX_SWEEPS)
            return replace(defaults, **self.keywords())
        refuse("applies only to a Potts model", n_sweeps=self.n_sweeps, max_sweeps=self.max_sweeps)
        if self.method == "spectral" or (self.method is None and self.may_stream(writer)):
            return replace(SamplingOptions("spectral", n_bands=DEFAULT_BANDS), **self.keywords())
        refuse(f"needs {keyword('method', 'spectral')}", n_bands=self.n_bands)
        return replace(SamplingOptions("fourier"), **self.keywords())

    def keywords(self) -> dict[str, Any]:
        """Those that are set, in Python's own types, which every format can record."""
        options = stated(**asdict(self) | {"exact_proportions": self.exact_proportions or None})
        return {name: np.asarray(value).tolist() for name, value in options.items()}

    def _refuse_padding(self, reason: str) -> None:
        if self.padding is not None:
            raise ValueError(f"{keyword('padding', self.padding)} {reason}")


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
        try:
            labels = model.sample(seed, spec.grid, n_samples=spec.n_samples, **keywords)
        except TooLarge as error:
            remedy = "Only a free-border spectral map without exact proportions streams, to .nc."
            raise TooLarge(error.need, remedy) from error
        return coded(np.asarray(labels))

    if options.may_stream(writer) and not isinstance(model, Potts) and options.n_bands is not None:
        tiles = _draw_tiles(model, spec, seed, options.n_bands, progress)
        writer.write_tiles(((window, coded(labels, window)) for window, labels in tiles), metadata)
    else:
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
