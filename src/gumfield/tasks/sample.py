"""Sampling a model into a file, tile by tile if the map is large."""

import itertools
import json
import math
import secrets
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import gumfield as gf
from gumfield._support import checks, progress
from gumfield.io import formats, model_file
from gumfield.io.georeference import Georeference
from gumfield.io.model_file import SavedModel, is_rgb
from gumfield.io.raster import MapSpec, Tile
from gumfield.io.write import MapWriter, prepare
from gumfield.tasks import likeness

if TYPE_CHECKING:
    Model = gf.DGUM | gf.Plurigaussian | gf.Potts

#: A Gaussian model of more sites streams to NetCDF, unless Fourier sampling is asked for.
STREAMED_SITES = 2**26
_TILE_SIDES = {1: 2**20, 2: 1024, 3: 128}


class Written(NamedTuple):
    """The files that were written, and how to draw their maps again."""

    files: list[Path]
    seed: int
    method: str


@dataclass(frozen=True)
class Options:
    """The keywords of a model's ``sample``. ``None`` is the default."""

    method: str | None = None
    periodic: bool = False
    padding: Sequence[int] | int | None = None
    n_bands: int | None = None
    n_sweeps: int | None = None
    max_sweeps: int | None = None
    exact_proportions: bool | None = None

    def spelled_out(self, model: "Model", may_stream: bool) -> "Options":
        """With the defaults filled in, so that the file records them."""
        from gumfield.potts import DEFAULT_MAX_SWEEPS
        from gumfield.samplers.gaussian.plans import DEFAULT_BANDS

        if self.padding is not None and isinstance(model, gf.Potts):
            raise ValueError("padding does not apply to a Potts model")
        if self.exact_proportions and isinstance(model, gf.Potts):
            raise ValueError("exact_proportions does not apply to a Potts model")
        if self.padding is not None and (self.periodic or self.method == "spectral"):
            raise ValueError("padding cannot go with periodic=True or the spectral method")
        if isinstance(model, gf.Potts):
            defaults = Options("chromatic", max_sweeps=DEFAULT_MAX_SWEEPS)
        elif self.method == "spectral" or (may_stream and self.method is None):
            defaults = Options("spectral", n_bands=DEFAULT_BANDS)
        elif self.n_bands is not None:
            raise ValueError("n_bands (--n-bands) needs the spectral method")
        else:
            defaults = Options("fourier")
        return replace(defaults, **self.keywords())

    def keywords(self) -> dict[str, Any]:
        """In Python's own types, which every format can record."""
        given = asdict(replace(self, exact_proportions=self.exact_proportions or None)).items()
        return {name: np.asarray(value).tolist() for name, value in given if value is not None}


def sample_to_file(
    path: str | Path,
    model: "Model | SavedModel",
    shape: Sequence[int] | int,
    *,
    seed: int | None = None,
    n_samples: int | None = None,
    overwrite: bool = False,
    show_progress: bool = False,
    **options: Any,
) -> Written:
    """Write ``model.sample(seed, shape, n_samples=n_samples, **options)`` with its parameters.

    The format follows from the name. Without a seed, one is chosen. A free-border Gaussian model
    of over 8192² sites streams to NetCDF with the spectral method, in bounded memory, unless it has
    a ``padding`` or exact proportions. What ``read_model`` returns keeps its codes and legend.
    """
    grid, count = checks.shape(shape), checks.n_samples(n_samples)
    place = Georeference.plain(len(grid), batch=count is not None)
    sides, how = grid if count is None else (count, *grid), Options(**options)
    if not isinstance(model, SavedModel):
        output = prepare(Path(path), MapSpec(sides, place, range(model.n_classes)), overwrite)
        return write_sample(output, model, seed, how, show_progress)
    layout = MapSpec(sides, place, model.classes, None, model.names, model.colours, is_rgb(model))
    output, holes = prepare(Path(path), layout, overwrite), np.broadcast_to(False, sides)
    return write_sample(output, model.model, seed, how, show_progress, holes)


def write_sample(
    output: MapWriter,
    model: "Model",
    seed: int | None,
    options: Options,
    show_progress: bool,
    holes: np.ndarray | None = None,
) -> Written:
    """Draw maps and write them. A look-alike has ``holes``, and the codes of the output."""
    from gumfield._support.memory import TooLarge

    seed, layout = checked_seed(seed), output.spec
    large = math.prod(layout.grid) > STREAMED_SITES
    whole = options.periodic or options.padding is not None or options.exact_proportions
    may_stream = large and output.format == formats.NETCDF and not whole
    options = options.spelled_out(model, may_stream)
    about = _about(model, None if holes is None else layout.classes, seed, options)
    if np.any(about.get("angle")) and np.ptp(about["kappa"]) == 0:
        idle = "an angle turns nothing while kappa is the same along both axes"
        warnings.warn(f"{idle}; give one for each, such as --kappa 0.2,0.02", stacklevel=3)

    def coded(labels: np.ndarray, place: tuple[slice, ...] = ()) -> np.ndarray:
        if holes is None:
            return labels
        codes = np.array(layout.classes, layout.dtype)[labels]
        if layout.nodata is not None:
            codes[holes[place]] = layout.nodata
        return codes

    def draw() -> np.ndarray:
        keywords = options.keywords()
        if options.exact_proportions and holes is not None and holes.any():
            keywords["within"] = ~holes
        labels = model.sample(seed, layout.grid, n_samples=layout.n_samples, **keywords)
        return coded(np.asarray(labels))

    if may_stream and not isinstance(model, gf.Potts) and options.n_bands is not None:
        tiles = _tiles(model, layout, seed, options.n_bands, show_progress)
        output.write_tiles(((place, coded(labels, place)) for place, labels in tiles), about)
    else:
        try:
            codes = progress.timed("sampling", draw, show_progress)
        except TooLarge as error:
            remedy = "Only a free-border spectral map without exact proportions streams, to .nc."
            raise TooLarge(error.need, remedy) from error
        output.write(codes, about)
        if holes is not None and not isinstance(model, gf.Potts) and not options.exact_proportions:
            maps, shares = codes.reshape(-1, *layout.grid), np.array(model.proportions)
            if notice := likeness.share_notice(maps, layout.classes, shares, layout.nodata):
                warnings.warn(notice, stacklevel=3)
    return Written(output.files, seed, about["method"])


def checked_seed(seed: int | None) -> int:
    """A random one, if none is given."""
    seed = secrets.randbelow(2**32) if seed is None else seed
    return checks.whole_number("seed", seed, 0, 2**63 - 1)


def parameters_of(model: "Model") -> dict[str, Any]:
    """The model, as the attributes of a file."""
    parameters = {"n_classes": model.n_classes, **asdict(model)}
    if not isinstance(model, gf.Potts):
        covariance = parameters.pop("covariance")
        # Only one Matérn covariance fits the flat attributes of a file.
        if isinstance(model.covariance, gf.Matern):
            parameters |= covariance
        else:
            terms = map(model_file.terms_of, model_file.covariances_of(model))
            parameters["covariance"] = json.dumps([t if len(t) > 1 else t[0] for t in terms])
        if isinstance(model, gf.Plurigaussian):
            parameters["rule"] = json.dumps(model.rule)
        if isinstance(model, gf.Plurigaussian) or any(model.mean):
            parameters["proportions"] = np.round(model.proportions, 10).tolist()
    return {"model": type(model).__name__.lower(), **parameters}


def _about(
    model: "Model", codes: Sequence[int] | None, seed: int, options: Options
) -> dict[str, Any]:
    parameters = parameters_of(model)
    if codes is not None:
        parameters["class_codes"] = list(codes)
    return {"model": parameters["model"], "seed": seed, **parameters, **options.keywords()}


def _tiles(
    model: "gf.DGUM | gf.Plurigaussian",
    layout: MapSpec,
    seed: int,
    n_bands: int,
    show_progress: bool,
) -> Iterator[Tile]:
    ndim, samples = len(layout.grid), range(layout.n_samples or 1)
    # Every window has the same shape and is cut to fit, so that one compilation serves all.
    tile = [min(side, _TILE_SIDES[ndim]) for side in layout.grid]
    starts = [range(0, side, step) for side, step in zip(layout.grid, tile, strict=True)]
    steps, total = itertools.product(samples, *starts), math.prod(map(len, [samples, *starts]))
    for sample, *origin in progress.counted(steps, total, "tile", show_progress):
        if not any(origin):
            field = model.realize(seed, ndim, n_bands, sample=sample)
        ends = np.minimum(np.add(origin, tile), layout.grid)
        labels = np.asarray(field.window(origin, tile))[tuple(map(slice, ends - origin))]
        window = tuple(map(slice, origin, ends))
        if layout.n_samples is None:
            yield window, labels
        else:
            yield (slice(sample, sample + 1), *window), labels[None]
