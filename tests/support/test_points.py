import numpy as np
import pandas as pd
import pytest

from gumfield._support import points
from gumfield.errors import DataWarning

PLACES = [[0, 0], [1, 0], [0, 2]]


def test_repeats_are_merged_in_order():
    places = [[5, 0.3], [1, 0], [5, 0.1 + 0.2], [0, 2], [1, -0.0]]
    found = points.labelled(places, list("babca"), rows=np.arange(2, 7))
    assert found.points.tolist() == [[5, 0.3], [1, 0], [0, 2]]
    assert (found.labels.tolist(), found.rows.tolist()) == (["b", "a", "c"], [2, 3, 5])


def test_a_millimetre_counts_far_from_the_origin():
    assert points.labelled([5e6, 5e6 + 0.001], [0, 1]).points.shape == (2, 1)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([3.0, -1.0, 3.0], [3, -1, 3]),
        (np.array([True, False, True]), [1, 0, 1]),
        (pd.Series(["clay", "01", "clay"]), ["clay", "01", "clay"]),
        (pd.Series(["a", "b", "a"], dtype="category"), ["a", "b", "a"]),
        (np.array([b"a", b"b", b"a"]), ["a", "b", "a"]),
    ],
)
def test_labels_are_codes_or_names(labels, expected):
    found = points.labelled(pd.DataFrame(PLACES), labels).labels
    assert found.tolist() == expected
    assert found.dtype.kind in "iU"


@pytest.mark.parametrize(
    ("places", "labels", "message"),
    [
        ([[0, 0], [np.nan, 0], [0, np.inf]], [0, 1, 0], "coordinate in rows 11 and 12"),
        (np.ma.masked_equal(PLACES, 2), [0, 1, 0], "coordinate in row 12"),
        (PLACES, ["a", np.nan, " "], "no label in rows 11 and 12"),
        (PLACES, [0, None, 1], "no label in row 11"),
        (PLACES, pd.Series(["a", "b", pd.NA], dtype="string"), "no label in row 12"),
        (PLACES, np.ma.masked_equal([0, 9, 1], 9), "no label in row 11"),
        (PLACES, [0, 1.5, 1], "not 1.5: see row 11"),
        (PLACES, [0, 1], "each of the 3 points"),
        (np.zeros((2, 9)), [0] * 9, "transpose"),
        ([], [], "empty"),
    ],
)
def test_a_message_names_the_fault(places, labels, message):
    with pytest.raises(ValueError, match=message):
        points.labelled(places, labels, rows=[10, 11, 12])


def test_many_rows_are_counted():
    assert points.name_rows(range(2000)) == "rows 0, 1, 2, 3, 4, 5 and 1,994 more"
    assert points.name_rows([4, 4, 2, 4]) == "rows 4 and 2"


def test_of_two_labels_at_one_place_the_first_is_kept():
    with pytest.warns(DataWarning, match="rows 10 and 12 give two labels, 'a' and 'c'"):
        found = points.labelled([[0, 0], [1, 0], [0, 0]], list("abc"), rows=[10, 11, 12])
    assert found.labels.tolist() == ["a", "b"]
