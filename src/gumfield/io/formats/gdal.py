"""Rasters as GDAL reads them, with one fixed driver and only the sidecars that we have checked."""

import html
import json
import os
import threading
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NodataShadowWarning, NotGeoreferencedWarning
from rasterio.io import DatasetReader
from rasterio.windows import Window

from gumfield._support import cf, text
from gumfield._support.silence import silenced
from gumfield.errors import DataWarning, MapError
from gumfield.io import legend, numbers
from gumfield.io.formats import TIFF_SIGNATURES, cf_metadata, sidecars
from gumfield.io.georeference import Coordinate, Georeference
from gumfield.io.raster import COLOURS, LazyRaster, ReadOptions
from gumfield.messages import keyword

_SETTINGS = {
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # That path reads a file that is cut off.
    "GDAL_PAM_ENABLED": "YES",
    "GDAL_DISABLE_READDIR_ON_OPEN": "NO",
}
#: For a larger read than this, GDAL's cache is held to as many bytes.
_CACHE_BYTES = 2**25
_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
#: A mask has two levels, or a few more along a soft edge. This limit was set by judgement.
_MOST_LEVELS_OF_A_MASK = 8
_REGION = (
    '<SubfileRegion><Filename relative="0">{}</Filename><SourceOffset>{}</SourceOffset>'
    "<DestinationOffset>{}</DestinationOffset><RegionLength>{}</RegionLength></SubfileRegion>"
)

#: Positions in a file, each with the bytes to put there.
Patches = Sequence[tuple[int, bytes]]


@contextmanager
def quiet(**settings: object) -> Iterator[None]:
    # We apply both the no-data value and alpha.
    with rasterio.Env(**settings), silenced(NotGeoreferencedWarning, NodataShadowWarning):
        yield


@contextmanager
def isolated(path: Path, content: Path | None = None) -> Iterator[str]:
    """A name under which GDAL sees the raster, with only the sidecars that are safe to read.

    GDAL opens a mask or an overview beside a raster with any driver, so one could be a VRT.
    ``content`` is a file to read in the raster's place.
    """
    suffix = path.suffix if path.suffix[1:].isalnum() and path.suffix.isascii() else ""
    alias = Path(f"map{suffix}")
    with quiet(**_SETTINGS), _VirtualFolder() as folder:
        texts = [[sidecars.auxiliary(file), *sidecars.placing(file)] for file in (alias, path)]
        for name, sidecar in dict(zip(*texts, strict=False)).items():
            if source := sidecars.existing(sidecar):
                folder.add(name.name, _checked_text(source).encode())
        if source := sidecars.existing(sidecars.mask(path)):
            with source.open("rb") as file:
                if not file.read(4).startswith(TIFF_SIGNATURES):
                    raise MapError(f"its mask {source.name} is not a TIFF, so it is not opened")
            with dataset(folder.add(sidecars.mask(alias).name, source), "GTiff") as mask:
                mask.read(1, window=Window(0, mask.height - 1, 1, 1))  # GDAL would skip a bad one.
        for unread in (path.with_suffix(".aux"), Path(f"{path}.aux"), Path(f"{path}.vat.dbf")):
            if unread.is_file():
                remedy = "gdal_translate puts what it holds into an .aux.xml"
                warnings.warn(f"{unread.name} is not read; {remedy}", DataWarning, stacklevel=2)
        yield folder.add(alias.name, content or path)


@contextmanager
def patched(path: Path, patches: Patches) -> Iterator[DatasetReader]:
    """A TIFF without its sidecars, as it would be with these changes to its bytes."""
    with _VirtualFolder() as folder, dataset(folder.add("page", path, patches), "GTiff") as raster:
        yield raster


class _VirtualFolder(ExitStack):
    """A folder in GDAL's memory, which shows files that lie elsewhere without copying them.

    Links would do that too, but Windows lets few users make one. So each entry describes a "sparse
    file" of GDAL's, which is made of regions of other files.
    """

    def __init__(self) -> None:
        super().__init__()
        self._name = uuid.uuid4().hex

    def add(self, name: str, content: Path | bytes, patches: Patches = ()) -> str:
        """Returns the name by which GDAL opens it."""
        (source, size), regions, done = self._source(content), [], 0
        for start, patch in sorted(patches):
            regions.append(_REGION.format(source, done, done, start - done))
            regions.append(_REGION.format(self._source(patch)[0], 0, start, len(patch)))
            done = start + len(patch)
        regions.append(_REGION.format(source, done, done, size - done))
        description = os.fsencode(f"<VSISparseFile>{''.join(regions)}</VSISparseFile>")
        entry = self.enter_context(rasterio.MemoryFile(description, self._name, name))
        return f"/vsisparse/{entry.name}"

    def _source(self, content: Path | bytes) -> tuple[str, int]:
        """Its name in XML, and its size."""
        if isinstance(content, Path):
            return html.escape(str(content), quote=False), content.stat().st_size
        return self.enter_context(rasterio.MemoryFile(content)).name, len(content)


class _SmallCache:
    """By default GDAL keeps what it has read, up to a twentieth of the machine's memory.

    All threads share that limit. The first to enter lowers it, and the last to leave restores it.
    """

    def __init__(self) -> None:
        self._lock, self._n_inside, self._usual = threading.Lock(), 0, 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_inside:
                self._usual = get_gdal_config("GDAL_CACHEMAX")
                set_gdal_config("GDAL_CACHEMAX", min(self._usual, _CACHE_BYTES))
            self._n_inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                set_gdal_config("GDAL_CACHEMAX", self._usual)


_small_cache = _SmallCache()


@contextmanager
def dataset(name: str, driver: str, **options: str) -> Iterator[DatasetReader]:
    with rasterio.open(name, driver=driver, **options) as raster:
        # GDAL opens that file as soon as it is asked for a mask.
        if raster.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
            raise MapError(
                "its metadata names another file (OVERVIEW_FILE), and files that a map names are "
                "never opened; remove that item"
            )
        yield raster


def lazy_raster(raster: DatasetReader, options: ReadOptions) -> LazyRaster:
    """As (bands, rows, columns). The bands are colours or separate maps, and alpha is a mask."""
    layers = options.layers
    alpha = alpha_band(raster, layers)
    if alpha and options.image and layers is None:
        _warn_of_graded_alpha(raster, alpha)
    bands = [band for band in raster.indexes if band != alpha]
    coloured = raster.colorinterp[:3] == _RGB and layers in (None, "colours")
    markers = [raster.nodata] if len({*map(str, raster.nodatavals)}) == 1 else []
    with rasterio.MemoryFile(ext=".vrt") as memory:
        # rasterio has no call for category names or attribute tables, but a VRT lists them.
        rasterio.shutil.copy(raster, memory.name, driver="VRT")
        band = _parsed_xml(text.decode(memory.read())).find("VRTRasterBand")
    assert band is not None
    names, colours = ({}, {}) if coloured else sidecars.read_legend(band)
    if raster.driver == "PNG":  # GDAL masks one transparent entry of a palette, but not several.
        entries = enumerate(band.iterfind("ColorTable/Entry"))
        markers += [code for code, entry in entries if entry.get("c4") == "0"]
    # GDAL makes up a palette of black and white for a TIFF of one bit.
    if raster.tags(1, ns="IMAGE_STRUCTURE").get("NBITS") == "1" and raster.driver != "PNG":
        colours = {} if {*colours.values()} <= {"#000000", "#ffffff"} else colours
    flag_names, flag_colours = cf_metadata.read_legend(raster.tags(1))
    return LazyRaster(
        (len(bands), *raster.shape),
        _place(raster, bands, COLOURS if coloured else cf.MAPS),
        lambda window: read(raster, bands[window[0]], window[1:], alpha),
        [marker for marker in markers if marker is not None],
        names or flag_names,
        colours or flag_colours,
        _is_by_gumfield(raster.tags()),
    )


def alpha_band(raster: DatasetReader, layers: str | None) -> int | None:
    # GDAL calls the last of any four bands of bytes alpha, unless it is told otherwise.
    overruled = layers in ("maps", "volume") and raster.colorinterp[:3] == _RGB
    return raster.count if raster.colorinterp[-1] == ColorInterp.alpha and not overruled else None


def read(
    raster: DatasetReader, bands: Sequence[int], window: Sequence[slice], alpha: int | None
) -> np.ma.MaskedArray:
    part, mask_flags = Window.from_slices(*window), raster.mask_flag_enums[bands[0] - 1]
    n_bytes = part.width * part.height * raster.count * np.dtype(raster.dtypes[0]).itemsize
    with _small_cache if n_bytes > _CACHE_BYTES else nullcontext():
        values = raster.read(bands, window=part)
        hidden = np.zeros(values.shape, bool)
        if MaskFlags.alpha not in mask_flags:
            masks = raster.read_masks(bands, window=part, out=hidden.view(np.uint8))
            np.equal(masks, 0, out=hidden)
        if alpha:
            hidden |= raster.read(alpha, window=part) == 0
    overridden = MaskFlags.nodata not in mask_flags and raster.nodata is not None
    if overridden and len(bands) == 1 and (cf.equals_any(values, [raster.nodata]) & ~hidden).any():
        warnings.warn(
            f"the map's mask shows sites that have its no-data value {raster.nodata:g}; "
            "they are left out, though GDAL follows the mask alone",
            DataWarning,
            stacklevel=2,
        )
    return np.ma.masked_array(values, hidden)


def _warn_of_graded_alpha(raster: DatasetReader, alpha: int) -> None:
    """A scene's fourth band, such as near infrared, is often tagged as alpha by default."""
    middle = raster.read(alpha, window=Window(0, raster.height // 2, raster.width, 1))
    if len(np.unique(middle)) > _MOST_LEVELS_OF_A_MASK:
        warnings.warn(
            "the last band is tagged as transparency, so it is only a mask; if it is a "
            f"measurement, pass {keyword('layers', 'bands')}",
            DataWarning,
            stacklevel=2,
        )


def _place(raster: DatasetReader, bands: Sequence[int], role: str) -> Georeference:
    affine, (points, points_crs) = np.full((3, 4), np.nan), raster.gcps
    if not raster.transform.is_identity:
        affine[:2] = np.insert(np.reshape(raster.transform[:6], (2, 3)), 2, 0, axis=1)
    native: dict[str, Any] = {"picture": True}
    if points or raster.rpcs:
        native["control"] = {"gcps": points, "rpcs": raster.rpcs}
    crs, coordinates = raster.crs or points_crs, {}
    if len(bands) > 1 and role == cf.MAPS and any(raster.descriptions):
        titles = np.array([raster.descriptions[band - 1] or "" for band in bands])
        coordinates["band_name"] = Coordinate(("band",), titles, {"long_name": "name of the band"})
    wkt = crs.to_wkt() if crs else None
    return Georeference(("band", "y", "x"), (role, "y", "x"), affine, wkt, coordinates, native)


def _is_by_gumfield(tags: Mapping[str, str]) -> bool:
    with suppress(ValueError, TypeError):
        metadata = json.loads(tags.get("gumfield") or tags.get("TIFFTAG_IMAGEDESCRIPTION", ""))
        return "gumfield_version" in metadata
    return False


def _parsed_xml(xml: str) -> ElementTree.Element:
    """GDAL writes and reads characters that XML forbids."""
    return ElementTree.fromstring(legend.as_xml_text(xml))


def _checked_text(sidecar: Path) -> str:
    """GDAL passes over a sidecar that it cannot parse, and so over the no-data value in it."""
    try:
        content = text.read_text(sidecar).strip()
        if sidecar.suffix.lower() == ".xml" and content:
            return ElementTree.tostring(_parsed_xml(content), "unicode")
        if sidecar.suffix.lower() not in (".xml", ".prj", ".tab"):
            terms = " ".join(content.split()[:6])  # Of a world file. Fewer fail to unpack.
            a, d, b, e, c, f = numbers.parse_row(terms, decimal_commas=True).tolist()
            content = "\n".join(map(repr, (a, d, b, e, c, f)))
    except (ValueError, ElementTree.ParseError) as error:
        raise MapError(
            f"{sidecar.name} beside it is damaged ({error}); fix or remove it"
        ) from error
    return content + "\n"
