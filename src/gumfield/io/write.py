"""Writing class maps that are in memory."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support import arrays, checks
from gumfield.io import legend
from gumfield.io.class_map import ClassMap, holes_of, layout_like
from gumfield.io.georeference import SPACE
from gumfield.io.output import prepare
from gumfield.io.read import as_class_map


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
    layout = layout_like(found, classes, found.codes.shape, found.place)
    output = prepare(Path(path), layout, overwrite)
    output.write(output.layout.filled(found.codes), {})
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
