"""The manual's table of limits says what the code enforces."""

import pkgutil
import re

from project import ROOT

#: The start of each row, and the constant behind the last number of its limit.
CONSTANTS = {
    "Classes of a model": "_support.checks:MAX_CLASSES",
    "κ, σ": "covariance:_LARGEST_SCALE",
    "Size of a model file": "io.model_file:_LARGEST_FILE",
    "Terms in one field": "io.model_file:MAX_TERMS",
    "Terms in all fields": "io.model_file:MAX_TERMS_IN_ALL",
    "Entries of one array": "_support.memory:_MOST_SITES",
    "Sites that stream": "tasks.sample:MAX_STREAMED_SITES",
    "Distance of a window": "realization:MAX_COORDINATE",
    "Potts sweeps": "tasks.sample:MAX_SITE_UPDATES",
    "Sites of a map": "io.raster:MAX_SITES",
    "Magnitude of a class code": "io.legend:LARGEST_CODE",
    "Class codes in a PNG": "io.formats.png:_LARGEST_CODE",
    "Maps in one TIFF": "io.formats.tiff:_MOST_BANDS",
    "Numbered files": "io.write:_MOST_FILES",
    "Unpacked size": "io.tables.sources:MAX_WORKBOOK_BYTES",
    "Draws behind": "posterior.conditioning.observations:MAX_DRAWS",
    "Cells that the wells": "tasks.fill.grid:MAX_LOGGED_CELLS",
    "Bands of all covariates": "tasks.fill.terrain:MAX_BANDS",
    "Values of an image": "io.image:MAX_VALUES",
    "`effort`": "posterior.segmentation.chains:MOST_EFFORT",
}
UNITS = {"": 1, " MiB": 2**20, " GB": 10**9}


def last_number(text):
    digits, power, unit = re.findall(r"(\d[\d,e]*)(?:\^(\d+))?( MiB| GB)?", text)[-1]
    return float(digits.replace(",", "")) ** int(power or 1) * UNITS[unit]


def test_each_number_in_the_table_is_the_codes():
    page = (ROOT / "docs/limits.md").read_text(encoding="utf-8")
    stated = {
        next((start for start in CONSTANTS if what.startswith(start)), what): last_number(limit)
        for what, limit in re.findall(r"^\| (.+?) \| ([^|]*\d[^|]*) \|", page, re.M)
    }
    enforced = {start: pkgutil.resolve_name(f"gumfield.{at}") for start, at in CONSTANTS.items()}
    assert stated == enforced
