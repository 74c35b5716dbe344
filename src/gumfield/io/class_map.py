"""A class map in memory, whatever file it came from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gumfield._support import arrays, checks
from gumfield.io import legend
from gumfield.io.georeference import Georeference
from gumfield.io.raster import MapSpec, free_code, smallest_type
from gumfield.messages import keyword

if TYPE_CHECKING:
    import xarray
    from affine import Affine


@dataclass(frozen=True, eq=False, repr=False)
class ClassMap:
    """Class codes with their holes, names, colours and place on the ground.

    ``read_map`` makes one from a file, and ``ClassMap(codes, names, colours)`` from an array. The
    statistics, the fits, ``write_map`` and every ``like=`` take one in place of an array.

    Attributes:
        codes: Whole numbers, masked where there is no data. The rows are in the file's order, so
            south comes first in GSLIB and in most NetCDF files.
        names: The name of each code that has one.
        colours: The colour of each code that has one, as ``"#rrggbb"``. It may be given in any
            form that Matplotlib knows.
        batch: Whether the first axis runs over separate maps: times, bands or samples.
        nodata: The code that marks no data, if there is one.
        rgb: Whether each code is a colour, 0xRRGGBB.
        path: The file that it came from, if any.
        place: Its georeference, for gumfield's own use. ``crs``, ``transform`` and ``to_xarray``
            show it.

    Raises:
        ValueError: If the codes are not whole, no site has data, or a colour is unknown.
        TypeError: If the codes are no numbers, or the names or colours are no dictionary by code.

    Example:
        >>> rocks = gf.ClassMap([[4, 4, 7], [0, 7, 7]], {4: "clay"}, {7: "gold"}, nodata=0)
        >>> rocks
        <ClassMap: 2 x 3 sites, classes [4, 7]>
        >>> rocks.colours
        {7: '#ffd700'}
        >>> rocks.to_xarray().values.tolist()
        [[4.0, 4.0, 7.0], [nan, 7.0, 7.0]]
    """

    codes: np.ma.MaskedArray
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)
    _: KW_ONLY
    batch: bool = False
    nodata: int | None = None
    rgb: bool = False
    path: Path | None = None
    place: Georeference = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        codes = _whole_codes(self.codes, self.nodata)
        ndim = len(checks.shape(codes.shape[self.batch :]))
        checked = {
            "codes": codes,
            "names": legend.checked_names(self.names),
            "colours": legend.checked_colours(self.colours),
            "place": self.place or Georeference.plain(ndim, self.batch),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        maps = f"{len(self.codes)} maps of " if self.batch else ""
        sides = " x ".join(map(str, self.grid_shape))
        return f"<ClassMap: {maps}{sides} sites, classes {self.classes.tolist()}>"

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The shape of one map."""
        return self.codes.shape[self.batch :]

    @property
    def classes(self) -> np.ndarray:
        """The codes that occur, in order."""
        return arrays.count_classes(*arrays.sites_of(self.codes)[:2])[0]

    @property
    def crs(self) -> str | None:
        """The coordinate reference system, as WKT. ``None`` if the map has none."""
        return self.place.crs

    @property
    def transform(self) -> Affine | None:
        """From (column, row) to (x, y), as in rasterio. ``None`` if the map has no even grid."""
        return self.place.transform

    def to_xarray(self) -> xarray.DataArray:
        """The map as xarray would read it from a NetCDF file.

        Returns:
            The codes with their coordinates, CRS and CF flags. Holes are NaN.
        """
        from gumfield.io.formats import cf_metadata

        spec = spec_like(self, self.classes.tolist(), self.codes.shape, self.place)
        return cf_metadata.to_xarray(spec, spec.filled(self.codes))


def spec_like(
    like: ClassMap, classes: Sequence[int], shape: tuple[int, ...], place: Georeference
) -> MapSpec:
    """For a file with the legend of ``like``, and its code for holes."""
    nodata = like.nodata
    if nodata is None and np.ma.is_masked(like.codes):
        nodata = free_code(classes, like.names)
    rgb = like.rgb and 0 <= min(classes) <= max(classes) <= 0xFFFFFF
    colours = {code: legend.colour_of_code(code) for code in classes} if rgb else like.colours
    return MapSpec(shape, place, classes, nodata, like.names, colours, rgb)


def holes_of(like: ClassMap, shape: tuple[int, ...]) -> np.ndarray:
    """Each map's own holes if there are as many maps, and else those that all maps share."""
    holes = np.ma.getmaskarray(like.codes)
    return np.broadcast_to(holes.all(0) if like.batch and holes.shape != shape else holes, shape)


def _whole_codes(codes: np.ma.MaskedArray, nodata: int | None) -> np.ma.MaskedArray:
    """In the smallest integer type."""
    values, valid, _ = arrays.sites_of(codes, nodata)
    whole = values if valid is None else np.where(valid, values, values.dtype.type(0))
    lowest, highest = whole.min().item(), whole.max().item()
    if abs(extreme := max(lowest, highest, key=abs)) >= legend.LARGEST_CODE:
        raise ValueError(
            "it has values too large for class codes; if they mean no data, use "
            + keyword("nodata", extreme)
        )
    typed = whole.astype(smallest_type(lowest, highest), copy=False)
    return np.ma.masked_array(typed, np.ma.nomask if valid is None else ~valid)
