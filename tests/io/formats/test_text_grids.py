"""Properties of the two parsers of grids: any text gives a map or one line, and ours comes back."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, seed, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import gumfield as gf
from helpers import seeded
from map_files import STRICT, assert_same

pytestmark = STRICT
EXAMPLES = settings(deadline=None, database=None, suppress_health_check=list(HealthCheck))
ROWS = "1\n2\n2\n1\n3\n1\n"
GRIDS = [
    f"3 2 1 2 2 1 10 20 0\n1\nfacies\n{ROWS}",
    f"Model (3x2x1)\n1\nfacies\n{ROWS}",
    f"SISIM\n1 3 1 1 0.5 0.5 0.5 1 1 1\nvalue\n{ROWS}",
    f"# NX 3\n# NY 2\n# SX 2\n# OX 5\n# SORTING +X-Y\nfacies\n{ROWS}",
    "2 2 1\n3\nX\nY\nrock\n7 1 1\n9 1 2\n7 4 2\n9 4 2\n",
    "ncols 3\nnrows 2\nxllcorner 0\nyllcenter 5\ncellsize 1\nNODATA_value 3\n1 2 2\n1 3 1\n",
]
NUMBERS = ["0", "-1", "1.5", "2,5", "1e9", "1e999", "-1e308", "1e-320", "nan", "inf", "9" * 30]
OTHERS = ["", "\n", "\0", "#", "x", "dx", "NZ", "\n\n1 1\n"]
WORDS = st.sampled_from(NUMBERS + OTHERS) | st.text("0123456789+-.,;eEx# \té\x1b", max_size=4)


@st.composite
def edited_grids(draw):
    parts = re.split(r"(\s+)", draw(st.sampled_from(GRIDS)))
    for index, word in draw(st.lists(st.tuples(st.integers(0, len(parts) - 1), WORDS), max_size=3)):
        parts[index] = word
    text = "".join(parts).encode(draw(st.sampled_from(["utf-8", "utf-16"])))
    return text[: draw(st.none() | st.integers(0, len(text)))]


def assert_map_or_one_line(content):
    Path("a.txt").write_bytes(content)
    try:
        with warnings.catch_warnings(action="error"):
            assert gf.read_map("a.txt").codes.count() > 0
    except (gf.MapError, gf.DataWarning) as error:
        # Either of these would be an exception that the parser let through.
        assert not re.search("reader failed|cut off or damaged", str(error))
        assert str(error).isprintable() and len(str(error)) < 400


@seed(seeded(1))
@settings(EXAMPLES, max_examples=250)
@given(edited_grids())
@example(GRIDS[-1].replace("\n1 2 2", "\ninf 2 2").encode())
def test_any_text_gives_a_map_or_one_line(content):
    assert_map_or_one_line(content)


@pytest.mark.parametrize("filler", ["1", " ", "1 ", "1x", "#", ",", "1'000"])
def test_a_very_long_word_anywhere(filler):
    """A pattern that backtracks would take many minutes here."""
    long = f"a{filler * 50_000}b"
    for text in (f"{long}\n1\nv\n1", f"1 1 1\n2\nv{long * 9}\nw\n1 1", f"1 1 1\n1\nv\n{long}"):
        assert_map_or_one_line(text.encode())


@pytest.mark.parametrize("suffix", ["gslib", "asc"])
@seed(seeded(2))
@settings(EXAMPLES, max_examples=40)
@given(data=st.data())
def test_what_we_write_we_read_back(suffix, data):
    shape = data.draw(arrays.array_shapes(min_dims=2, max_dims=2 + (suffix == "gslib"), max_side=4))
    classes = st.lists(st.integers(1 - 2**53, 2**53 - 1), min_size=1, max_size=4)
    values = data.draw(arrays.arrays(np.int64, shape, elements=st.sampled_from(data.draw(classes))))
    holes = data.draw(arrays.arrays(bool, shape).filter(lambda holes: not holes.all()))
    codes = np.ma.masked_array(values, holes)
    try:
        gf.write_map(f"a.{suffix}", codes, overwrite=True)
    except gf.MapError as error:
        assert "for no data" in str(error) and np.isin(values, (-9966699, -9999999)).any()
        return
    with warnings.catch_warnings(action="ignore", category=gf.DataWarning):  # Of −9999 as a class.
        found = gf.read_map(f"a.{suffix}").codes
    # GSLIB has south first.
    assert_same(found.reshape(shape), codes[..., ::-1, :] if suffix == "gslib" else codes)


def test_a_class_that_gslib_takes_for_no_data_is_refused():
    with pytest.raises(gf.MapError, match="-9999999 for no data"):
        gf.write_map("a.gslib", [[1, -9999999]])
