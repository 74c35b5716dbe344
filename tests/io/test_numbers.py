"""Every reader spells numbers alike, and questions the same markers of no data."""

from pathlib import Path

import numpy as np
import pytest

import gumfield as gf
from gumfield.io import numbers
from map_files import MAP, STRICT

pytestmark = STRICT


@pytest.mark.parametrize(
    "text", ["-12.5", "-12,5", "−12.50", "–12,5", "-1.25E+01", "-1,25D1", "-.125d+2", "-125e−1"]
)
def test_a_cell_a_row_and_a_header_spell_numbers_alike(text):
    assert numbers.parse(text) == -12.5
    assert numbers.parse_row(f"3; {text}", decimal_commas=True).tolist() == [3, -12.5]
    assert numbers.leading_numbers(f"3 {text} cells of 4") == [3, -12.5]


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("1,234", 1234, 1.234),
        ("1.234,5", np.nan, 1234.5),
        ("1'234'567.5", 1234567.5, np.nan),
        ("1,5", np.nan, 1.5),
        ("0,125", np.nan, 0.125),
        ("1,23,4", np.nan, np.nan),
        ("12 m", np.nan, np.nan),
    ],
)
def test_thousands_come_in_groups_of_three(text, point, comma):
    values = numbers.parse(text, "point"), numbers.parse(text, "comma")
    np.testing.assert_array_equal(values, (point, comma))


@pytest.mark.parametrize("marker", [-99, -9999, -32768, 65535, -99999])
def test_maps_and_tables_question_the_same_markers(marker):
    np.save("a.npy", MAP.astype(int).filled(marker))
    Path("a.csv").write_text(f"x,y,class\n0,0,1\n1,0,2\n2,0,{marker}\n")
    for read, path in [(gf.read_map, "a.npy"), (gf.maps.read_points, "a.csv")]:
        with pytest.warns(gf.DataWarning, match=f"{marker} is read as a class"):
            read(path)
        read(path, nodata=marker)


def test_a_marker_of_gslib_is_questioned_in_another_format():
    np.save("a.npy", MAP.astype(int).filled(-9966699))
    with pytest.warns(gf.DataWarning, match="pass nodata=-9966699"):
        gf.read_map("a.npy")
