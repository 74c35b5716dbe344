"""Writing maps: in the format that the name asks for, and whole or not at all.

``write_map`` writes a map that is in memory. The tasks call ``prepare`` before their work, so that
it fails early, and hand their result to the ``MapWriter`` that it returns.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import gumfield as gf
from gumfield._support import arrays, checks
from gumfield._support.atomic import atomic_path, atomic_paths, check_outputs
from gumfield.errors import DataWarning, MapError
from gumfield.io import formats, legend
from gumfield.io.class_map import ClassMap, holes_of, spec_like
from gumfield.io.formats import sidecars
from gumfield.io.georeference import Reorientation, cells_differ
from gumfield.io.raster import (
    MAP_FORMAT_VERSION,
    FilePlan,
    MapSpec,
    Metadata,
    Tile,
    errors_naming,
    free_code,
)
from gumfield.io.read import MapSource, as_class_map

#: More numbered files than this would swamp a folder, and are taken for a mistake.
_MOST_FILES = 100_000


def write_map(
    path: str | Path,
    codes: ClassMap | ArrayLike,
    like: MapSource | None = None,
    *,
    names: Mapping[int, str] | None = None,
    colours: Mapping[int, str | Sequence[float]] | None = None,
    nodata: int | None = None,
    ndim: int | None = None,
    holes: bool = True,
    overwrite: bool = False,
) -> list[Path]:
    """Write a class map in the format that the name asks for.

    A file appears whole or not at all, and missing folders are made. A ``DataWarning`` names
    whatever of the place, the names and the colours the format cannot hold. Several threads may
    write at once, each to a file of its own.

    Args:
        path: A name that ends in .tif, .nc, .png, .asc, .gslib, .sgems, .nii, .nii.gz, .vti
            or .npy.
        codes: An array of whole numbers, whose holes are masked, NaN or ``nodata``. It may also be
            a ``ClassMap`` or an xarray array, which brings its own place and legend.
        like: A map on the same grid, or its path. The file takes its place, holes, names and
            colours, and ``codes`` is in its order of rows and columns. If both have coordinates,
            their corners must agree to a tenth of a cell.
        names: The names of classes, by code. They add to those of ``like``.
        colours: The colours of classes, by code, in any form that Matplotlib knows. They add to
            those of ``like``.
        nodata: The code that marks holes, in ``codes`` and in the file.
        ndim: How many axes lie in space. One more before them runs over separate maps, so
            ``ndim=2`` makes a 3D array a stack of 2D maps, and no volume.
        holes: ``False`` leaves out the holes of ``like``, as for a map whose gaps were filled.
        overwrite: Whether to replace a file that exists. Its old sidecars are then removed.

    Returns:
        The files that were written, without their sidecars. They are numbered, as ``name_0.png``,
        ``name_1.png`` and so on, if the format holds only one map of a stack.

    Raises:
        MapError: If the ending is unknown, or its format cannot hold this map.
        ValueError: If ``codes`` is no class map, or does not lie on the grid of ``like``.
        TypeError: If ``codes`` holds no numbers, or ``names`` or ``colours`` is no dictionary.
        FileExistsError: If a file exists, and ``overwrite`` is false.
        OSError: If the file cannot be written, as on a full disk.

    Example:
        >>> codes = np.array([[1, 1, 2], [1, 2, 2]])
        >>> files = gf.write_map("fields.tif", codes, names={1: "wood", 2: "crop"})
        >>> files = gf.write_map("swapped.nc", 3 - codes, like="fields.tif")
        >>> gf.read_map(files[0]).names
        {1: 'wood', 2: 'crop'}
        >>> [file.name for file in gf.write_map("pair.png", [codes, 3 - codes], ndim=2)]
        ['pair_0.png', 'pair_1.png']
    """
    template = None if like is None else as_class_map(like)
    if template is not None and ndim is None:
        ndim = len(template.grid_shape)
    class_map = _checked_map(codes, ndim, nodata)
    if template is not None:
        class_map = _laid_on(class_map, template, holes)
    class_map = replace(
        class_map,
        names={**class_map.names, **legend.checked_names(names or {})},
        colours={**class_map.colours, **legend.checked_colours(colours or {})},
        rgb=class_map.rgb and not colours,
    )
    classes = class_map.classes.tolist()
    if template is not None and template.names:
        known = {*template.classes.tolist(), *class_map.names}
        if unknown := [code for code in classes if code not in known]:
            doubt = f"like has no class {unknown[0]}; fit.classes[labels] gives a map's own codes"
            warnings.warn(doubt, DataWarning, stacklevel=2)
    spec = spec_like(class_map, classes, class_map.codes.shape, class_map.place)
    writer = prepare(Path(path), spec, overwrite)
    writer.write(writer.spec.filled(class_map.codes), {})
    return writer.files


def _checked_map(codes: ClassMap | ArrayLike, ndim: int | None, nodata: int | None) -> ClassMap:
    if ndim is not None:
        ndim = checks.whole_number("ndim", ndim, 1, 3)
    if nodata is not None:
        nodata = checks.whole_number("nodata", nodata, -(2**31))
    if isinstance(codes, ClassMap) or arrays.is_xarray(codes):
        n_axes = len(getattr(codes, "dims", ()))
        layers = None if ndim is None else "maps" if ndim < n_axes else "volume"
        class_map = as_class_map(codes, layers)
        return class_map if nodata is None else replace(class_map, nodata=nodata)
    n_batch_axes = np.ndim(codes) - (ndim or min(np.ndim(codes), 3))
    if n_batch_axes not in (0, 1):
        raise ValueError(f"codes has the shape {np.shape(codes)}, which is no {ndim or 3}D map")
    return ClassMap(codes, batch=bool(n_batch_axes), nodata=nodata)  # type: ignore[arg-type]


def _laid_on(class_map: ClassMap, like: ClassMap, holes: bool) -> ClassMap:
    """The codes of one map, with the georeference and the legend of another."""
    grid, shape = class_map.grid_shape, class_map.codes.shape
    if grid != like.grid_shape:
        raise ValueError(f"codes has the grid {grid}, but like has {like.grid_shape}")
    if cells_differ(class_map.place, like.place, grid):
        raise ValueError("codes has coordinates that differ from like's; leave out one of them")
    codes = np.ma.masked_array(class_map.codes, holes and holes_of(like, shape))
    nodata = like.nodata if class_map.nodata is None else class_map.nodata
    return replace(
        like,
        codes=codes,
        names={**like.names, **class_map.names},
        colours={**like.colours, **class_map.colours},
        batch=class_map.batch,
        nodata=None if nodata is None or (codes == nodata).any() else nodata,
        place=like.place if shape == like.codes.shape else like.place.for_samples(class_map.batch),
    )


@dataclass(frozen=True)
class MapWriter:
    """The files of a map, which are known to be able to hold it and to be free to be written."""

    format: formats.Format
    #: Of the values to pass.
    spec: MapSpec
    #: From their order to the format's.
    reorientation: Reorientation
    #: Of each file: in the format's order, and without the batch if the files are numbered.
    file_spec: MapSpec
    plans: dict[Path, FilePlan]

    @property
    def files(self) -> list[Path]:
        return list(self.plans)

    def write(self, values: np.ndarray, metadata: Metadata) -> None:
        """Write values of the spec's shape and type, with its no-data code in their holes.

        TIFF, NetCDF and NIfTI take a slab at a time, so they need no copy of the values.
        """
        values, metadata = self.reorientation.apply(values), self._stamped(metadata)
        if len(self.file_spec.shape) == values.ndim:
            self._write_file(self.files[0], self.file_spec, values, metadata)
        elif self.spec.quantity:
            for file, code, layer in zip(self.files, self.spec.classes, values, strict=True):
                spec = replace(self.file_spec, classes=[code])
                self._write_file(file, spec, layer, {**metadata, "class": code})
        else:
            for index, file in enumerate(self.files):
                self._write_file(file, self.file_spec, values[index], {**metadata, "sample": index})

    def write_tiles(self, tiles: Iterable[Tile], metadata: Metadata) -> None:
        """Write a NetCDF file, holding one tile at a time."""
        turn = self.reorientation
        turned = ((tuple(at[axis] for axis in turn.order), turn.apply(tile)) for at, tile in tiles)
        with atomic_path(self.files[0]) as partial:
            self.format.module.write_tiles(partial, self.file_spec, turned, self._stamped(metadata))

    def _write_file(
        self, file: Path, spec: MapSpec, values: np.ndarray, metadata: Metadata
    ) -> None:
        beside = self.plans[file].sidecars
        names = {sidecar.name for sidecar in beside}
        # GDAL would apply an old sidecar to the new map.
        stale = [old for old in sidecars.belonging_to(file) if old.name not in names]
        with atomic_paths([file, *beside], stale) as (partial, *partial_sidecars):
            self.format.write(partial, spec, values, metadata)
            for sidecar, text in zip(partial_sidecars, beside.values(), strict=True):
                sidecar.write_bytes(text.encode())

    def _stamped(self, metadata: Metadata) -> Metadata:
        kind = self.spec.quantity.name if self.spec.quantity else "map"
        stamp = {"format_version": MAP_FORMAT_VERSION, "kind": kind}
        return {**stamp, "gumfield_version": gf.__version__, **metadata}


def prepare(path: Path, spec: MapSpec, overwrite: bool) -> MapWriter:
    """Check that such a map can be written there, and warn of what the format drops."""
    ndim = len(spec.grid)
    with errors_naming(path):
        file_format, suffix = formats.of_name(path, floats=bool(spec.quantity))
        if ndim == 3 and not file_format.volumes:
            raise MapError(f"{file_format.name} cannot hold a 3D map; use .nc, .tif or .npy")
        if file_format == formats.PNG and not 0 <= (spec.nodata or 0) <= 255:
            # A PNG marks holes by transparency, so any free code will do.
            spec = replace(spec, nodata=free_code(spec.classes, spec.names))
        turn = file_format.orientation(spec.place, spec.shape)
        file_spec, files = replace(spec, shape=turn.shape, place=turn.place), [path]
        if spec.n_samples is not None and ndim not in file_format.batches:
            numbers = spec.classes if spec.quantity else range(spec.n_samples)
            files = _numbered(path, suffix, numbers)
            file_spec = replace(spec, shape=file_spec.grid, place=turn.place.for_samples(False))
        plans = {file: file_format.module.plan(file, file_spec) for file in files}
    check_outputs([*files, *(file for plan in plans.values() for file in plan.sidecars)], overwrite)
    if lost := " and ".join(plans[files[0]].lost):
        better = ".tif" if "control" in spec.place.native else ".nc"
        loss = f"{path}: {file_format.name} cannot hold the map's {lost}; {better} can"
        warnings.warn(loss, DataWarning, stacklevel=3)
    return MapWriter(file_format, spec, turn, file_spec, plans)


def _numbered(path: Path, suffix: str, numbers: Sequence[int]) -> list[Path]:
    if len(numbers) > _MOST_FILES:
        raise MapError(f"each sample is a file, and the limit is {_MOST_FILES:,}; use .nc")
    stem, ending = path.name[: -len(suffix)], path.name[-len(suffix) :]
    digits = len(str(numbers[-1]))
    return [path.with_name(f"{stem}_{number:0{digits}}{ending}") for number in numbers]
