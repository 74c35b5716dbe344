"""Any text gives a table or a one-line error, and what ``csv`` writes is read back."""

import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

import gumfield as gf
from gumfield.maps import read_points
from helpers import seeded

pytestmark = [
    pytest.mark.usefixtures("gumfield"),
    pytest.mark.filterwarnings("error", "ignore::gumfield.DataWarning"),
]
EXAMPLES = settings(deadline=None, database=None, suppress_health_check=list(HealthCheck))
TABLES = [
    "x,y,class\n0,0,a\n1,5,b\n2,2,a",
    "well,x,y,z,depth,lith\nA,0,0,9,1,a\nA,0,0,9,2,b\nB,1,1,8,1,a\nB,1,1,8,3,a",
    "hole,x,y,RL,from,to,class\nA,0,0,9,0,1,a\nA,0,0,9,1,5,b\nB,3,4,8,0,2,a\nB,3,4,8,2,3,1",
    "hole,x,y,z,from,to,class\nA,0,0,9,0,1,a\nA,1,0,6,1,5,b\nA,2,0,2,5,9,a\nB,3,4,8,0,3,1",
    "hole,from,to,class\nA,0,1,a\nA,1,5,b\nB,0,2,a",
    "x,y,base depth,class\n0,0,1,a\n0,0,5,b\n3,4,2,a",
    "title\n3\nx\ny\nrock\n0 0 1\n1 1 2",
    '{"features":[{"type":"Feature","properties":{"c":1},"geometry":{"type":"Point",'
    '"coordinates":[1,2]}}],"type":"FeatureCollection"}',
]
COLLARS = "hole,x,y,z\nA,0,0,9\nB,3,4,8"
HEADINGS = [
    "x",
    "y",
    "z",
    "lon",
    "lat",
    "depth",
    "md",
    "top",
    "to",
    "well",
    "class",
    "RL (ft)",
    "dip",
]
CELLS = [
    "",
    "0",
    "-1",
    "2",
    "1e99",
    "1e-300",
    "1e999",
    "-9999",
    "NA",
    "1,5",
    "1.234",
    "٣",
    "²",
    "#",
]
PIECES = st.sampled_from([*HEADINGS, *CELLS, '"', "\n", ";", "\t", " ", "\0"]) | st.text(max_size=3)
OPTIONS = {
    "coordinates": st.lists(st.sampled_from([*HEADINGS[:8], 1, 2, 3]), min_size=1, max_size=3),
    "interval_columns": st.sampled_from([["from", "to"], [2, 3], [1, 1]]),
    "class_column": st.sampled_from(["class", 1, "²"]),
    "well_column": st.sampled_from(["hole", 1]),
    "collar_column": st.sampled_from(["z", 2]),
    "vertical": st.sampled_from(["depth", "elevation"]),
    "nodata": st.sampled_from(["a", 1]),
    "max_classes": st.just(2),
}


@st.composite
def edited(draw, texts):
    rows = [line.split(",") for line in draw(st.sampled_from(texts)).split("\n")]
    for _ in range(draw(st.integers(0, 4))):
        row = draw(st.sampled_from(rows))
        at = draw(st.integers(0, len(row)))
        row[at : at + draw(st.sampled_from([1, 1, 1, 0, 2]))] = [draw(PIECES)]
    return "\n".join(map(",".join, rows[: draw(st.sampled_from([9, 9, 9, 3, 2]))]))


@seed(seeded(1))
@settings(EXAMPLES, max_examples=150)
@given(edited(TABLES), st.none() | edited([COLLARS]), st.data())
def test_any_text_gives_a_table_or_one_line(text, collars, data):
    names = data.draw(st.sets(st.sampled_from(sorted(OPTIONS)), max_size=2))
    options = {name: data.draw(OPTIONS[name]) for name in sorted(names)}
    Path("t.csv").write_bytes(text.encode())
    if collars is not None:
        Path("c.csv").write_bytes(collars.encode())
    try:
        table = read_points("t.csv", collars=None if collars is None else "c.csv", **options)
    except gf.MapError as error:
        assert len(str(error).splitlines()) == 1 and len(str(error)) < 600
        # Python's own errors would be wrapped too, and tell a user nothing.
        assert isinstance(error.__cause__ or error, gf.MapError)
    else:
        assert table.points.shape == (len(table.labels), len(table.axes)) and len(table.labels)
        assert np.isfinite(table.points).all() and len(str(table).splitlines()) == 1


NAME = st.text(st.characters(categories=["Lu", "Ll"], max_codepoint=0x24F), min_size=1, max_size=4)


@seed(seeded(2))
@settings(EXAMPLES, max_examples=40)
@given(
    st.dictionaries(st.tuples(*[st.integers(-(10**9), 10**9)] * 2), NAME, min_size=1, max_size=9),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_a_program_writes_is_read_back(data, separator, encoding, quoting):
    rows = [(x / 64, y / 64, f'{name}, "{name}"; 1') for (x, y), name in data.items()]
    with Path("t.csv").open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=separator, quoting=quoting).writerows([("x", "y", "c"), *rows])
    table = read_points("t.csv", decimal="point")
    assert [(*at, name) for at, name in zip(table.points, table.labels, strict=True)] == rows


@pytest.mark.parametrize("unit", ["1", "1'", "(", "top", '"', "0,0,0,1,a\n"])
def test_long_runs_of_text_get_a_short_answer(unit):
    """A pattern that backtracks would not end."""
    for start in ("", "x,y,from,to,class\n0,0,0,1,"):
        Path("t.csv").write_text(f"{start}{unit * 5000}\n{unit * 5000}!,x")
        try:
            answer = str(read_points("t.csv"))
        except gf.MapError as error:
            answer = str(error)
        assert len(answer) < 600
