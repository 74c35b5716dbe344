"""Writing class maps that are in memory."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import gumfield as gf
from gumfield._support import arrays, checks
from gumfield._support.atomic import atomic_path, check_outputs
from gumfield.errors import MapError
from gumfield.io import formats, legend
from gumfield.io.class_map import ClassMap, holes_of, spec_like
from gumfield.io.formats import sidecars
from gumfield.io.georeference import SPACE, Reorientation
from gumfield.io.raster import MAP_FORMAT_VERSION, FilePlan, MapSpec, Tile, free_code
from gumfield.io.read import as_class_map

# The files of a map: in the format that the name asks for, and whole or not at all.

_MOST_FILES = 100_000


@dataclass(frozen=True)
class MapWriter:
    """Files that can hold a layout, and that may be written."""

    format: formats.Format
    #: Of the codes to pass.
    spec: MapSpec
    turn: Reorientation
    #: The layout of each file.
    part: MapSpec
    plans: dict[Path, FilePlan]

    @property
    def files(self) -> list[Path]:
        return list(self.plans)

    def write(self, codes: np.ndarray, about: Mapping[str, Any]) -> None:
        """``about`` holds the parameters and the seed."""
        codes, about = self.turn.apply(codes), _stamped(about, self.spec)
        numbered = len(self.part.shape) < codes.ndim
        for index, (file, plan) in enumerate(self.plans.items()):
            own = self._one_of(codes, about, index) if numbered else (self.part, codes, about)
            stale = set(sidecars.belonging_to(file)) - set(plan.sidecars)
            with ExitStack() as files:
                self.format.module.write(files.enter_context(atomic_path(file)), *own)
                for sidecar, text in plan.sidecars.items():
                    files.enter_context(atomic_path(sidecar)).write_text(text, encoding="utf-8")
            for sidecar in stale:  # GDAL would apply it to the new map.
                sidecar.unlink(missing_ok=True)

    def write_tiles(self, tiles: Iterable[Tile], about: Mapping[str, Any]) -> None:
        """For NetCDF, holding one tile at a time."""
        order = self.turn.order
        turned = ((tuple(at[a] for a in order), self.turn.apply(codes)) for at, codes in tiles)
        with atomic_path(self.files[0]) as partial:
            self.format.module.write_tiles(partial, self.part, turned, _stamped(about, self.spec))

    def _one_of(
        self, batch: np.ndarray, about: Mapping[str, Any], index: int
    ) -> tuple[MapSpec, np.ndarray, Mapping[str, Any]]:
        """What one of the numbered files holds."""
        if not self.spec.quantity:
            return self.part, batch[index], {**about, "sample": index}
        code = self.spec.classes[index]
        return replace(self.part, classes=[code]), batch[index], {**about, "class": code}


def prepare(path: Path, layout: MapSpec, overwrite: bool) -> MapWriter:
    """Fail, or say what the format drops, before the work and not after it."""
    kind, suffix = formats.of_name(path, floats=bool(layout.quantity))
    ndim = len(layout.grid)
    if ndim == 3 and not kind.volumes:
        raise MapError(f"{path}: {kind.name} cannot hold a 3D map; use .nc, .tif or .npy")
    if kind.name == "PNG" and layout.nodata is not None and not 0 <= layout.nodata <= 255:
        # A PNG marks holes by transparency, so any free code will do.
        layout = replace(layout, nodata=free_code(layout.classes, layout.names))
    turn = kind.orientation(layout.place, layout.shape)
    part, files = replace(layout, shape=turn.shape, place=turn.place), [path]
    if layout.n_samples is not None and ndim not in kind.batches:
        numbers = layout.classes if layout.quantity else range(layout.n_samples)
        files = _numbered(path, suffix, numbers)
        part = replace(part, shape=part.grid, place=part.place.for_samples(False))
    try:
        plans = {file: kind.module.plan(file, part) for file in files}
    except MapError as error:
        raise MapError(f"{path}: {error}") from error
    check_outputs([*plans, *(each for p in plans.values() for each in p.sidecars)], overwrite)
    if lost := plans[files[0]].lost:
        dropped = f"{path}: {kind.name} cannot hold the map's {' and '.join(lost)}"
        better = ".tif" if "control" in layout.place.native else ".nc"
        warnings.warn(f"{dropped}; {better} can", stacklevel=3)
    return MapWriter(kind, layout, turn, part, plans)


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"plot {path}: the name must end in .png, .pdf or .svg")


def check_distinct(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """No output may take the place of another, or of an input."""
    sources, seen = {path.resolve() for path in inputs if path}, set()
    for path in outputs:
        if path.resolve() in sources:
            raise ValueError(f"{path} is an input, and would be overwritten; choose another name")
        if path.resolve() in seen:
            raise ValueError(f"{path} is named for two outputs; give each a name of its own")
        seen.add(path.resolve())


def _numbered(path: Path, suffix: str, numbers: Sequence[int]) -> list[Path]:
    if len(numbers) > _MOST_FILES:
        raise MapError(f"{path}: each sample is a file, and the limit is {_MOST_FILES:,}; use .nc")
    stem, ending = path.name[: -len(suffix)], path.name[-len(suffix) :]
    digits = len(str(numbers[-1]))
    return [path.with_name(f"{stem}_{number:0{digits}}{ending}") for number in numbers]


def _stamped(about: Mapping[str, Any], layout: MapSpec) -> dict[str, Any]:
    kind = layout.quantity.name if layout.quantity else "map"
    stamp = {"format_version": MAP_FORMAT_VERSION, "kind": kind}
    return {**stamp, "gumfield_version": gf.__version__, **about}


def write_map(
    path: str | Path,
    codes: Any,
    like: Any = None,
    *,
    names: Mapping[int, str] | None = None,
    colours: Mapping[int, Any] | None = None,
    nodata: int | None = None,
    ndim: int | None = None,
    holes: bool = True,
    overwrite: bool = False,
) -> list[Path]:
    """Write a class map in the format that the name asks for. Returns the files.

    Args:
        path: Ends in .tif, .nc, .png, .asc, .gslib, .nii, .nii.gz or .npy.
        codes: An array whose holes are masked, NaN or ``nodata``; a ``ClassMap``; or an xarray one.
        like: A map on the same grid, whose place, holes, names and colours the file takes.
        names: By class code. They add to those of ``like``, and so do ``colours``.
        nodata: The code that marks holes, in ``codes`` and in the file.
        ndim: How many axes lie in space. One more before them runs over separate maps.
        holes: ``False`` leaves out the holes of ``like``, as for a map whose gaps were filled.
        overwrite: Whether to replace a file that exists.
    """
    source = None if like is None else as_class_map(like)
    found = _own_map(codes, len(source.grid_shape) if source and ndim is None else ndim, nodata)
    if source is not None:
        found = _laid_on(found, source, holes)
    found = replace(
        found,
        names={**found.names, **legend.checked_names(names or {})},
        colours={**found.colours, **legend.checked_colours(colours or {})},
        rgb=found.rgb and not colours,
    )
    classes = found.classes.tolist()
    if source is not None and source.names:
        known = {*source.classes.tolist(), *found.names}
        if strangers := [code for code in classes if code not in known]:
            doubt = f"like has no class {strangers[0]}; fit.classes[labels] gives a map's own codes"
            warnings.warn(doubt, stacklevel=2)
    layout = spec_like(found, classes, found.codes.shape, found.place)
    output = prepare(Path(path), layout, overwrite)
    output.write(output.spec.filled(found.codes), {})
    return output.files


def _own_map(codes: Any, ndim: int | None, nodata: int | None) -> ClassMap:
    if ndim is not None:
        ndim = checks.whole_number("ndim", ndim, 1, 3)
    if nodata is not None:
        nodata = checks.whole_number("nodata", nodata, -(2**31))
    if isinstance(codes, ClassMap) or arrays.is_xarray(codes):
        layers = ndim and ("maps" if ndim < len(getattr(codes, "dims", ())) else "volume")
        found = as_class_map(codes, layers or None)
        return found if nodata is None else replace(found, nodata=nodata)
    extra = np.ndim(codes) - (ndim or min(np.ndim(codes), 3))
    if extra not in (0, 1):
        raise ValueError(f"codes has the shape {np.shape(codes)}, which is no {ndim or 3}D map")
    return ClassMap(codes, batch=bool(extra), nodata=nodata)


def _laid_on(own: ClassMap, like: ClassMap, holes: bool) -> ClassMap:
    if own.grid_shape != like.grid_shape:
        raise ValueError(f"codes has the grid {own.grid_shape}, but like has {like.grid_shape}")
    shared = [role for role in own.place.space if own.place.is_regular(role)]
    for role in filter(like.place.is_regular, shared):
        gap = abs(own.place.row(role) - like.place.row(role)).max()
        step = abs(like.place.row(role)[: len(SPACE)]).max()
        if own.place.space != like.place.space or gap > 0.01 * step:
            raise ValueError("codes has coordinates that differ from like's; leave out one of them")
    shape = own.codes.shape
    codes = np.ma.masked_array(own.codes, holes and holes_of(like, shape))
    marker = like.nodata if own.nodata is None else own.nodata
    return replace(
        like,
        codes=codes,
        names={**like.names, **own.names},
        colours={**like.colours, **own.colours},
        batch=own.batch,
        nodata=None if marker is None or (codes == marker).any() else marker,
        place=like.place if shape == like.codes.shape else like.place.for_samples(own.batch),
    )
