"""Sampling a model into a file, tile by tile if the map is large."""

import itertools
import json
import math
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gumfield as gf
from gumfield._support import checks, progress
from gumfield._support.atomic import check_outputs
from gumfield.maps import writing
from gumfield.maps.class_map import MAP_FORMAT_VERSION
from gumfield.maps.writing import Layout, Tile

#: A DGUM with more sites than this streams to NetCDF, unless Fourier sampling is asked for.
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
    n_bands: int | None = None
    n_sweeps: int | None = None
    max_sweeps: int | None = None

    def spelled_out(self, model: "gf.DGUM | gf.Potts", may_stream: bool) -> "Options":
        """With the defaults filled in, so that the file records them."""
        from gumfield.potts import DEFAULT_MAX_SWEEPS
        from gumfield.samplers.gaussian.plans import DEFAULT_BANDS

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
        return {name: value for name, value in asdict(self).items() if value is not None}


def sample_to_file(
    path: str | Path,
    model: "gf.DGUM | gf.Potts",
    shape: Sequence[int] | int,
    *,
    seed: int | None = None,
    n_samples: int | None = None,
    overwrite: bool = False,
    show_progress: bool = False,
    **options: Any,
) -> Written:
    """Write ``model.sample(seed, shape, n_samples=n_samples, **options)`` with its parameters.

    The format follows from the name. Without a seed, one is chosen. A free-border DGUM of over
    8192² sites streams to NetCDF with the spectral method, in bounded memory.
    """
    labels = np.arange(model.n_classes, dtype=np.uint8)
    layout = Layout(checks.shape(shape), checks.n_samples(n_samples), labels)
    return write_sample(
        Path(path), model, layout, seed, Options(**options), overwrite, show_progress
    )


def write_sample(
    path: Path,
    model: "gf.DGUM | gf.Potts",
    layout: Layout,
    seed: int | None,
    options: Options,
    overwrite: bool,
    show_progress: bool,
) -> Written:
    """Draw maps, and write them with the codes and the holes of ``layout``."""
    from gumfield._support.memory import TooLarge

    seed = secrets.randbelow(2**32) if seed is None else seed
    seed = checks.whole_number("seed", seed, 0, 2**63 - 1)
    files = writing.targets(path, layout)
    check_outputs(files, overwrite)
    large = math.prod(layout.grid) > STREAMED_SITES
    may_stream = large and writing.format_of(path) == "netcdf" and not options.periodic
    options = options.spelled_out(model, may_stream)
    about = _about(model, layout, seed, options)

    def draw() -> np.ndarray:
        labels = model.sample(seed, layout.grid, n_samples=layout.n_samples, **options.keywords())
        return _coded(np.asarray(labels), layout)

    if may_stream and isinstance(model, gf.DGUM) and options.n_bands is not None:
        tiles = _tiles(model, layout, seed, options.n_bands, show_progress)
        writing.write_tiles(path, layout, tiles, about)
    else:
        try:
            codes = progress.timed("sampling", draw, show_progress)
        except TooLarge as error:
            remedy = "Only a free-border spectral DGUM streams, to a .nc file."
            raise TooLarge(error.need, remedy) from error
        writing.write(path, layout, codes, about)
    return Written(files, seed, about["method"])


def _about(
    model: "gf.DGUM | gf.Potts", layout: Layout, seed: int, options: Options
) -> dict[str, Any]:
    parameters = asdict(model)
    covariance = parameters.pop("covariance", {})
    # A covariance per component does not fit the flat attributes of a file.
    shared = isinstance(covariance, dict)
    parameters |= covariance if shared else {"covariance": json.dumps(covariance)}
    if isinstance(model, gf.DGUM) and any(model.mean):
        parameters["proportions"] = model.proportions.round(10).tolist()
    if layout.like is not None:
        parameters["class_codes"] = layout.codes[: model.n_classes].tolist()
    return {
        "format_version": MAP_FORMAT_VERSION,
        "kind": "map",
        "gumfield_version": gf.__version__,
        "model": type(model).__name__.lower(),
        "seed": seed,
        **parameters,
        **options.keywords(),
    }


def _coded(labels: np.ndarray, layout: Layout, place: tuple[int | slice, ...] = ()) -> np.ndarray:
    """The source map's own codes in place of labels, and its holes."""
    if layout.like is None:
        return labels
    codes = layout.codes[labels]
    if layout.nodata is not None:
        holes = np.broadcast_to(np.ma.getmaskarray(layout.like.codes), layout.shape)
        codes[holes[place]] = layout.nodata
    return codes


def _tiles(
    model: "gf.DGUM", layout: Layout, seed: int, n_bands: int, show_progress: bool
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
        place: tuple[int | slice, ...] = window if layout.n_samples is None else (sample, *window)
        yield place, _coded(labels, layout, place)
