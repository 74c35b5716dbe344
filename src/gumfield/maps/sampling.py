"""``gumfield sample``: from checked options to a file."""

import itertools
import math
import secrets
import sys
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import gumfield as gf
from gumfield import _checks
from gumfield.cli import analyse, common
from gumfield.io import map_writing
from gumfield.io.class_map import MAP_FORMAT_VERSION, ClassMap
from gumfield.io.map_reading import read_map, smallest_type
from gumfield.io.map_writing import Layout, Tile

Options = dict[str, Any]
#: A DGUM with more sites than this streams to NetCDF, unless Fourier sampling is asked for.
STREAMED_SITES = 2**26
_TILE_SIDES = {1: 2**20, 2: 1024, 3: 128}


def draw_to_file(output: Path, force: bool, options: Options) -> None:
    kind = map_writing.format_of(output)
    options = {"seed": secrets.randbelow(2**32), **options}
    model, layout = _prepare(options, kind)
    files = map_writing.targets(output, layout)
    common.check_outputs(files, force)

    large = math.prod(layout.grid) > STREAMED_SITES
    can_stream = kind == "netcdf" and options["model"] == "dgum" and not options["periodic"]
    stream = large and can_stream and options.get("method", "spectral") == "spectral"
    how = _sampling_options(options, stream)
    about = _about(model, layout, options["seed"], how)
    if stream:
        assert isinstance(model, gf.DGUM)
        tiles = _tiles(model, layout, options["seed"], how["n_bands"])
        map_writing.write_tiles(
            output, layout, ((p, _coded(t, layout, p)) for p, t in tiles), about
        )
    else:

        def draw() -> np.ndarray:
            labels = model.sample(options["seed"], layout.grid, n_samples=layout.n_samples, **how)
            return _coded(np.asarray(labels), layout)

        try:
            codes = common.with_progress("sampling", draw)
        except MemoryError as error:
            need = str(error).split(". ")[0]
            advice = "Only a free-border spectral DGUM streams, to a .nc file."
            raise MemoryError(f"{need}. {advice}") from error
        map_writing.write(output, layout, codes, about)
    names = str(files[0]) if len(files) == 1 else f"{files[0]} to {files[-1]}"
    print(f"Wrote {names} ({how['method']}, seed {options['seed']}).", file=sys.stderr)


def _pick(options: Options, *names: str) -> Options:
    return {name: options[name] for name in names if name in options}


def _prepare(options: Options, kind: str) -> tuple["gf.DGUM | gf.Potts", Layout]:
    matern = _pick(options, "kappa", "nu", "sigma", "angle")
    if len(matern.get("kappa", ())) == 1:
        matern["kappa"] = matern["kappa"][0]
    if "like" in options:
        like = read_map(options["like"], options.get("nodata"), options.get("variable"))
        fit = analyse.fit_map(options["like"], like)
        covariance = gf.Matern(**{**asdict(analyse.fitted_matern(fit)), **matern})
        fitted = gf.DGUM(len(fit.classes), covariance, proportions=fit.model.proportions)
        return fitted, _layout_like(like, fit.classes, options, kind)

    implied = len(options.get("proportions", ())) or len(options.get("mean", [0])) + 1
    n_classes = options.get("classes", implied)
    model: gf.DGUM | gf.Potts
    if options["model"] == "potts":
        model = gf.Potts(n_classes, **_pick(options, "beta", "neighbors"))
    else:
        model = gf.DGUM(n_classes, gf.Matern(**matern), **_pick(options, "mean", "proportions"))
    grid = _checks.shape(options.get("shape", (512, 512)))
    return model, Layout(grid, options.get("n_samples"), np.arange(n_classes, dtype=np.uint8))


def _layout_like(like: ClassMap, classes: np.ndarray, options: Options, kind: str) -> Layout:
    grid = _checks.shape(options.get("shape", like.codes.shape))
    codes, nodata = classes.tolist(), like.nodata
    if kind == "png" and nodata is not None and not 0 <= nodata <= 255:
        nodata = None  # A PNG marks holes by transparency, so any free code will do.
    if grid != like.codes.shape:
        print("Another shape has no place for the map's mask and georeference.", file=sys.stderr)
        like, nodata = replace(like, codes=np.ma.asarray(classes), georeference=()), None
    elif nodata is None and np.ma.is_masked(like.codes):
        nodata = next(code for code in itertools.count(255) if code not in codes)
    codes += [] if nodata is None else [nodata]
    typed = np.array(codes, smallest_type(min(codes), max(codes)))
    return Layout(grid, options.get("n_samples"), typed, nodata, like)


def _sampling_options(options: Options, stream: bool) -> Options:
    """The keywords of ``sample``, with the defaults spelled out so that the file records them."""
    if options["model"] == "potts":
        from gumfield.potts import DEFAULT_MAX_SWEEPS

        defaults = {"method": "chromatic", "max_sweeps": DEFAULT_MAX_SWEEPS}
    elif options.get("method", "spectral" if stream else "fourier") == "spectral":
        from gumfield._plans import DEFAULT_BANDS

        defaults = {"method": "spectral", "n_bands": DEFAULT_BANDS}
    elif "n_bands" in options:
        raise ValueError("--n-bands needs --method spectral")
    else:
        defaults = {"method": "fourier"}
    return defaults | _pick(options, "method", "periodic", "n_bands", "n_sweeps", "max_sweeps")


def _about(model: "gf.DGUM | gf.Potts", layout: Layout, seed: int, how: Options) -> Options:
    parameters = asdict(model)
    parameters |= parameters.pop("covariance", {})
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
        **how,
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


def _tiles(model: "gf.DGUM", layout: Layout, seed: int, n_bands: int) -> Iterator[Tile]:
    from gumfield.realization import Realization

    ndim = len(layout.grid)
    # Every window has the same shape and is cut to fit, so that one compilation serves all.
    tile = [min(side, _TILE_SIDES[ndim]) for side in layout.grid]
    starts = [range(0, side, step) for side, step in zip(layout.grid, tile, strict=True)]
    total = math.prod(map(len, starts)) * (layout.n_samples or 1)
    with tqdm(total=total, unit="tile", delay=common.QUIET_SECONDS, mininterval=1) as bar:
        for sample in range(layout.n_samples or 1):
            field = Realization.draw(seed, model._covariances, model.mean, ndim, n_bands, sample)
            for origin in itertools.product(*starts):
                ends = np.minimum(np.add(origin, tile), layout.grid)
                labels = np.asarray(field.window(origin, tile))[tuple(map(slice, ends - origin))]
                place = tuple(map(slice, origin, ends))
                yield (place if layout.n_samples is None else (sample, *place)), labels
                bar.update()
