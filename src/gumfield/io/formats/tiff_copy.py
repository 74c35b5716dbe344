"""A plain copy of a TIFF that GDAL cannot decode, but tifffile can."""

from pathlib import Path
from typing import Any

import tifffile

from gumfield.errors import MapError
from gumfield.io.stored import check_size

# tifffile's names for those that GDAL can decode. The lossy ones are refused later.
_COMPRESSIONS = (
    *("NONE", "LZW", "DEFLATE", "ADOBE_DEFLATE", "PACKBITS", "LZMA", "ZSTD", "LERC", "PIXARLOG"),
    *("CCITTRLE", "CCITTFAX3", "CCITTFAX4", "CCITT_T4", "CCITT_T6", "JPEG", "OJPEG", "WEBP"),
)
# Those of GeoTIFF, GDAL's metadata and no-data value, and rational polynomial coefficients.
_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844)


def is_needed(tiff: Any) -> bool:
    """For a codec that GDAL lacks, or for slices that have no page, as in ImageJ's large stacks."""
    first = tiff.pages.first
    return _method(first) not in _COMPRESSIONS or first.imagedepth > 1 or _is_one_page(tiff)


def write(tiff: Any, pages: list[Any], copy: Path) -> None:
    """Without compression, and with a page for each slice."""
    first = pages[0]
    if first.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise MapError(f"its {_method(first)} compression cannot be read; save it with deflate")
    pages = [page for page in pages if page is first or not page.is_reduced]
    parts = [tiff.series[0]] if _is_one_page(tiff) else [p for p in pages if not p.is_mask]
    check_size(
        [sum(part.size for part in parts) // first.samplesperpixel],
        "a TIFF of this kind is read whole, so save it as a plain one with deflate",
    )
    with tifffile.TiffWriter(copy, bigtiff=True) as writer:
        for page in pages:
            values = (tiff.series[0] if _is_one_page(tiff) else page).asarray()
            planes, _, rows, columns, samples = page.shaped
            slices = values.reshape(-1, *page.shaped).transpose(0, 2, 3, 4, 1, 5)
            bands = [planes * samples] if planes * samples > 1 else []
            for each in slices.reshape(-1, rows, columns, *bands):
                writer.write(each, metadata=None, **_description(page))


def _method(page: Any) -> str:
    return getattr(page.compression, "name", "unknown")


def _is_one_page(tiff: Any) -> bool:
    return len(tiff.pages) == 1 and tiff.series[0].is_truncated


def _description(page: Any) -> dict[str, Any]:
    tags = [page.tags[code] for code in _TAGS if code in page.tags]
    # The decoders give red, green and blue.
    coloured = page.photometric == tifffile.PHOTOMETRIC.YCBCR
    return {
        "photometric": "rgb" if coloured else page.photometric,
        "planarconfig": "contig" if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap,
        "subfiletype": page.subfiletype,
        "extratags": [(t.code, t.dtype, t.count, _as_stored(t.value), False) for t in tags],
    }


def _as_stored(value: Any) -> Any:
    return value.encode() if isinstance(value, str) else value
