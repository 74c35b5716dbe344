"""What the pages of a TIFF are. GDAL leaves that open; tifffile knows ImageJ's and OME's rules."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from gumfield._support.cf import MAPS, UNKNOWN
from gumfield.errors import MapError
from gumfield.io.formats import tiff_copy

# tifffile's letters. Q and I stand for an axis that the file does not name.
_AXES = {"Z": ("z", "z"), "T": ("time", MAPS), "C": ("channel", MAPS), "S": ("sample", MAPS)}
# tifffile calls the slices of a volume channels, for ImageJ and OME, unless it is told otherwise.
_MOST_CHANNELS_UNQUESTIONED = 4


@dataclass
class Page:
    offset: int
    mask_offset: int | None = None


class Pages(NamedTuple):
    #: Of ``Page``, with one axis for each of ``dims``.
    directories: np.ndarray
    dims: tuple[str, ...]
    roles: tuple[str, ...]
    #: Whether its one row stands for a 1D array.
    is_line: bool


def pages_of(link: Path) -> Pages:
    """If GDAL cannot decode the file, a copy that it can takes the place of the link."""
    # These options keep tifffile from opening the other files of a microscope's data set.
    options = ("_multifile", "is_mmstack", "is_ndtiff", "is_lsm", "is_scanimage")
    alone: dict[str, Any] = dict.fromkeys(options, False)
    with _damage_raised(), link.open("rb") as file, tifffile.TiffFile(file, **alone) as tiff:
        # Before the series is read, which turns pages into frames without tags.
        pages: list[Any] = list(tiff.pages)
        first, size = pages[0], link.stat().st_size
        for page in pages:
            if np.add(page.dataoffsets, page.databytecounts).max() > size:
                raise MapError("the file is cut off")
        series = tiff.series[0]
        n_slices = series.size * first.imagedepth // first.size
        stacked = int(np.searchsorted(np.cumprod((1, *series.shape)), n_slices))
        sides, letters = series.shape[:stacked], series.axes[:stacked]
        if tiff_copy.is_needed(tiff):
            tiff_copy.write(tiff, pages, copy := link.with_name("plain"))
            with tifffile.TiffFile(copy) as plain:
                found = _full_pages(list(plain.pages))
        else:
            copy, found = link, _full_pages(pages)
    copy.replace(link)
    if math.prod(sides) > len(found):
        raise MapError("not all of its slices are pages of this file; save it as a plain stack")
    if math.prod(sides) < len(found):  # As when a program appends one page at a time.
        sides, letters = (len(found),), "I"
    axes = [_AXES.get(each, (f"page_{i}", UNKNOWN)) for i, each in enumerate(letters)]
    if letters == "C" and sides[0] > _MOST_CHANNELS_UNQUESTIONED:
        axes = [("channel", UNKNOWN)]
    dims, roles = tuple(dim for dim, _ in axes), tuple(role for _, role in axes)
    return Pages(np.array(found, object).reshape(sides), dims, roles, series.ndim == 1)


def _full_pages(pages: list[Any]) -> list[Page]:
    """The pages that are no overview or thumbnail, each with the mask that follows it."""
    found: list[Page] = []
    first, others = pages[0], 0
    for page in pages:
        if page.is_reduced and found:
            continue
        if page.is_mask and found:
            found[-1].mask_offset = page.offset
        elif (page.shape, page.dtype) == (first.shape, first.dtype):
            found.append(Page(page.offset))
        else:
            others += 1
    if others:
        left_out = f"{others} of the TIFF's pages differ from the first in size or type"
        warnings.warn(f"{left_out}, and are left out", stacklevel=2)
    return found


@contextmanager
def _damage_raised() -> Iterator[None]:
    """GDAL and tifffile both pass over a page or a tag that is cut off. tifffile logs it."""
    faults = []

    def note(record: logging.LogRecord) -> bool:
        faults.extend([record.getMessage()] * (record.levelno >= logging.ERROR))
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if any("offset" in fault or "corrupted" in fault for fault in faults):
        raise MapError("the file is cut off or damaged (a page or a tag lies past its end)")
