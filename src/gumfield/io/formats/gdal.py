"""Rasters as GDAL reads them, with one fixed driver and only the sidecars that we have checked."""

import json
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NodataShadowWarning, NotGeoreferencedWarning
from rasterio.windows import Window

from gumfield._support import cf, text
from gumfield.errors import MapError
from gumfield.io.formats import TIFF_SIGNATURES, cf_metadata, sidecars
from gumfield.io.georeference import Coordinate, Georeference
from gumfield.io.raster import COLOURS, LazyRaster, ReadOptions

_SETTINGS = {
    "GDAL_CACHEMAX": 2**25,  # By default a twentieth of the machine's memory.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # That path reads a file that is cut off.
    "GDAL_PAM_ENABLED": "YES",
    "GDAL_DISABLE_READDIR_ON_OPEN": "NO",
}
_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


@contextmanager
def quiet(**settings: Any) -> Iterator[None]:
    with rasterio.Env(**settings), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        warnings.simplefilter("ignore", NodataShadowWarning)  # We apply alpha as well.
        yield


@contextmanager
def isolated(path: Path) -> Iterator[Path]:
    """A link to the raster, in a folder of its own with the sidecars that are safe to read.

    GDAL opens a mask or an overview beside a raster with any driver, so one could be a VRT.
    """
    with tempfile.TemporaryDirectory(prefix="gumfield-") as folder, quiet(**_SETTINGS):
        suffix = path.suffix if path.suffix[1:].isalnum() and path.suffix.isascii() else ""
        link = Path(folder, f"map{suffix}")
        link.symlink_to(path)
        texts = [[sidecars.auxiliary(each), *sidecars.placing(each)] for each in (path, link)]
        for name, copy in zip(*texts, strict=False):
            if (source := _beside(name)) and not copy.exists():
                copy.write_text(_checked_text(source), encoding="utf-8")
        if source := _beside(sidecars.mask(path)):
            with source.open("rb") as file:
                if not file.read(4).startswith(TIFF_SIGNATURES):
                    raise MapError(f"its mask {source.name} is not a TIFF, so it is not opened")
            sidecars.mask(link).symlink_to(source)
            with dataset(sidecars.mask(link), "GTiff") as mask:
                mask.read(1, window=Window(0, mask.height - 1, 1, 1))  # GDAL would skip a bad one.
        for unread in (path.with_suffix(".aux"), Path(f"{path}.aux"), Path(f"{path}.vat.dbf")):
            if unread.is_file():
                remedy = "gdal_translate puts what it holds into an .aux.xml"
                warnings.warn(f"{unread.name} is not read; {remedy}", stacklevel=2)
        yield link


@contextmanager
def dataset(name: str | Path, driver: str, **options: str) -> Iterator[Any]:
    with rasterio.open(name, driver=driver, **options) as raster:
        # GDAL opens that file as soon as it is asked for a mask.
        if raster.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
            raise MapError(
                "its metadata names another file (OVERVIEW_FILE), and files that a map names are "
                "never opened; remove that item"
            )
        yield raster


def stored(raster: Any, choices: ReadOptions) -> LazyRaster:
    """As (bands, rows, columns). The bands are colours or separate maps, and alpha is a mask."""
    layers = choices.layers
    alpha = alpha_band(raster, layers)
    if alpha and choices.image and layers is None:
        _warn_of_graded_alpha(raster, alpha)
    bands = [band for band in raster.indexes if band != alpha]
    coloured = raster.colorinterp[:3] == _RGB and layers in (None, "colours")
    markers = [raster.nodata] if len({*map(str, raster.nodatavals)}) == 1 else []
    with rasterio.MemoryFile(ext=".vrt") as memory:
        # rasterio has no call for category names or attribute tables, but a VRT lists them.
        rasterio.shutil.copy(raster, memory.name, driver="VRT")
        band = ElementTree.fromstring(text.decode(memory.read())).find("VRTRasterBand")
    assert band is not None
    names, colours = ({}, {}) if coloured else sidecars.read_legend(band)
    if raster.driver == "PNG":  # GDAL masks one transparent entry of a palette, but not several.
        entries = enumerate(band.iterfind("ColorTable/Entry"))
        markers += [code for code, entry in entries if entry.get("c4") == "0"]
    if raster.tags(1, ns="IMAGE_STRUCTURE").get("NBITS") == "1" and raster.driver != "PNG":
        colours = {} if {*colours.values()} <= {"#000000", "#ffffff"} else colours
    flagged = cf_metadata.read_legend(raster.tags(1))
    return LazyRaster(
        (len(bands), *raster.shape),
        _place(raster, bands, COLOURS if coloured else cf.MAPS),
        lambda window: read(raster, bands[window[0]], window[1:], alpha),
        [marker for marker in markers if marker is not None],
        names or flagged[0],
        colours or flagged[1],
        _is_own(raster.tags()),
    )


def alpha_band(raster: Any, layers: str | None) -> int | None:
    # GDAL calls the last of any four bands of bytes alpha, unless it is told otherwise.
    overruled = layers in ("maps", "volume") and raster.colorinterp[:3] == _RGB
    return raster.count if raster.colorinterp[-1] == ColorInterp.alpha and not overruled else None


def read(
    raster: Any, bands: Sequence[int], window: Sequence[slice], alpha: int | None
) -> np.ma.MaskedArray:
    part, kinds = Window.from_slices(*window), raster.mask_flag_enums[bands[0] - 1]
    values = raster.read(bands, window=part)
    hidden = np.zeros(values.shape, bool)
    if MaskFlags.alpha not in kinds:
        hidden |= raster.read_masks(bands, window=part) == 0
    if alpha:
        hidden |= raster.read(alpha, window=part) == 0
    overridden = MaskFlags.nodata not in kinds and raster.nodata is not None and len(bands) == 1
    if overridden and (cf.equals_any(values, [raster.nodata]) & ~hidden).any():
        warnings.warn(
            f"the map's mask shows sites that have its no-data value {raster.nodata:g}; "
            "they are left out, though GDAL follows the mask alone",
            stacklevel=2,
        )
    return np.ma.masked_array(values, hidden)


def _warn_of_graded_alpha(raster: Any, alpha: int) -> None:
    """A scene's fourth band, such as near infrared, is often tagged as alpha by default."""
    middle = raster.read(alpha, window=Window(0, raster.height // 2, raster.width, 1))
    if len(np.unique(middle)) > 8:
        warnings.warn(
            "the last band is tagged as transparency, so it is only a mask; if it is a "
            "measurement, pass --layers bands",
            stacklevel=2,
        )


def _place(raster: Any, bands: Sequence[int], role: str) -> Georeference:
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


def _is_own(tags: Mapping[str, str]) -> bool:
    with suppress(ValueError, TypeError):
        about = json.loads(tags.get("gumfield") or tags.get("TIFFTAG_IMAGEDESCRIPTION", ""))
        return "gumfield_version" in about
    return False


def _beside(path: Path) -> Path | None:
    """The sidecar, also with its ending in capitals."""
    return next((p for p in (path, path.with_suffix(path.suffix.upper())) if p.is_file()), None)


def _checked_text(sidecar: Path) -> str:
    """GDAL passes over a sidecar that it cannot parse, and so over the no-data value in it."""
    try:
        content = text.read_text(sidecar).strip()
        if sidecar.suffix.lower() == ".xml" and content:
            return ElementTree.tostring(ElementTree.fromstring(content), "unicode")
        if sidecar.suffix.lower() not in (".xml", ".prj", ".tab"):
            a, d, b, e, c, f = (float(each.replace(",", ".")) for each in content.split()[:6])
            content = "\n".join(map(repr, (a, d, b, e, c, f)))
    except (ValueError, ElementTree.ParseError) as error:
        raise MapError(
            f"{sidecar.name} beside it is damaged ({error}); fix or remove it"
        ) from error
    return content + "\n"
