"""Well logs as people keep them. Every way to write two known wells must give those wells."""

from pathlib import Path

import numpy as np
import pytest

import gumfield as gf
from gumfield.maps import read_points
from map_files import STRICT

pytestmark = STRICT
#: The name, x, y and collar of each well; and its intervals as depths.
WELLS = {"007": (10, 20, 110), "B2": (50, 70, 104.5)}
BEDS = [
    ("007", 0, 4, "soil"),
    ("007", 4, 12, "sand"),
    ("007", 12, 30, "rock"),
    ("B2", 0, 3, "soil"),
    ("B2", 3, 20, "rock"),
]
ELEVATIONS = sorted(
    (*WELLS[well][:2], WELLS[well][2] - top, WELLS[well][2] - base, rock)
    for well, top, base, rock in BEDS
)
COLLARS = "Hole ID,Easting,Northing,RL,Depth\n007,10,20,110,30\nB2,50,70,104.5,20\nB3,1,1,1,1\n"


def text(header, row):
    """``row`` makes the cells from the well, x, y, collar, top, base and rock."""
    rows = (row(well, *WELLS[well], *bed) for well, *bed in BEDS)
    return "\n".join([header, *(",".join(map(str, cells)) for cells in rows)]) + "\n"


PLAIN = text("hole_id,x,y,elevation,from,to,lithology", lambda *cells: cells)
BARE = text("hole_id,from,to,lithology", lambda w, x, y, z, *bed: (w, *bed))


def read(logs, collars=None, **options):
    Path("t.csv").write_text(logs)
    if collars:
        Path("c.csv").write_text(collars)
    return read_points("t.csv", collars=collars and "c.csv", **options)


def beds_of(table):
    tops, bases, labels = table.intervals[:3]
    cells = np.column_stack([tops, bases[:, -1]]).round(6).tolist()
    return sorted((*row, label) for row, label in zip(cells, labels.tolist(), strict=True))


def headed(header):
    return header + PLAIN[PLAIN.index("\n") :]


KEPT = {
    "plain": (PLAIN, None, {}),
    "camel case": (
        headed("BoreID,Easting,Northing,RefElev,FromDepth,ToDepth,MajorLithCode"),
        None,
        {},
    ),
    "units": (headed("Well,X,Y,Ground Level (m),Depth From (m),Depth To (m),Soil"), None, {}),
    "a mine's": (headed("BHID,XCOLLAR,YCOLLAR,ZCOLLAR,mFrom,mTo,LITH_PRIM"), None, {}),
    "top and base": (headed("name,x,y,altitude,top,base,formation"), None, {}),
    "an end named as z": (PLAIN, None, {"coordinates": ["x", "y", "to"]}),
    "the collar named as z": (PLAIN, None, {"coordinates": ["x", "y", "elevation"]}),
    "German": (
        headed("Bohrung,RW,HW,GOK,von,bis,Gestein"),
        None,
        {
            "coordinates": ["RW", "HW", "GOK"],
            "interval_columns": ["von", "bis"],
            "class_column": "Gestein",
        },
    ),
    "unsorted": ("\n".join(np.array(PLAIN.split())[[0, 3, 5, 1, 4, 2]]), None, {}),
    "repeated rows": (PLAIN + PLAIN, None, {}),
    "elevations": (
        text("x,y,top,bottom,class", lambda w, x, y, z, a, b, c: (x, y, z - a, z - b, c)),
        None,
        {},
    ),
    "elevations beside a collar": (
        text("x,y,z,top,bot,class", lambda w, x, y, z, a, b, c: (x, y, z, z - a, z - b, c)),
        None,
        {},
    ),
    "elevations from the bottom": (
        text("x,y,from,to,class", lambda w, x, y, z, a, b, c: (x, y, z - b, z - a, c)),
        None,
        {"vertical": "elevation"},
    ),
    "negative depths": (
        text("x,y,surface,top,base,class", lambda w, x, y, z, a, b, c: (x, y, z, -a, -b, c)),
        None,
        {},
    ),
    "below the sea": (
        text(
            "x,y,KB,top_tvdss,base_tvdss,class",
            lambda w, x, y, z, a, b, c: (x, y, z, a - z, b - z, c),
        ),
        None,
        {"vertical": "depth"},
    ),
    "both kinds of ends": (
        text(
            "x,y,FromDepth,ToDepth,TopElev,BottomElev,class",
            lambda w, x, y, z, a, b, c: (x, y, a, b, z - a, z - b, c),
        ),
        None,
        {},
    ),
    "both kinds, interleaved": (
        text(
            "x,y,FromDepth,TopElev,BottomElev,ToDepth,class",
            lambda w, x, y, z, a, b, c: (x, y, a, z - a, z - b, b, c),
        ),
        None,
        {},
    ),
    "a z of the well's end": (
        text("x,y,z,altitude,base,class,top", lambda w, x, y, z, a, b, c: (x, y, -9, z, b, c, a)),
        None,
        {},
    ),
    "the well's end": (
        text(
            "nr,x,y,surface,end,top,bottom,lith",
            lambda w, x, y, z, *bed: (w, x, y, z, z - 30, *bed),
        ),
        None,
        {},
    ),
    "bases alone": (
        text("x,y,collar,depth_to,class", lambda w, x, y, z, a, b, c: (x, y, z, b, c)),
        None,
        {},
    ),
    "merged cells": (
        text(
            "hole,x,y,z,from,to,class",
            lambda *cells: cells if cells[4] == 0 else ("", "", "", "", *cells[4:]),
        ),
        None,
        {},
    ),
    "depths in feet": (
        text(
            "x,y,Elevation (m),From (ft),To (ft),class",
            lambda w, x, y, z, a, b, c: (x, y, z, a / 0.3048, b / 0.3048, c),
        ),
        None,
        {},
    ),
    **{
        f"depths as {top}": (
            text(
                f"x,y,GL_mAOD,{top},{base},class",
                lambda w, x, y, z, a, b, c, unit=unit: (x, y, z, a / unit, b / unit, c),
            ),
            None,
            {},
        )
        for top, base, unit in [
            ("FromFt", "ToFt", 0.3048),
            ("Top (in)", "Bottom (in)", 0.0254),
            ("top in cm", "bottom in cm", 0.01),
            ("TOPMM", "BOTTOMMM", 0.001),
            ("Depth to top", "Depth to base", 1),
        ]
    },
    "an RL in each interval": (
        text("hole,x,y,RL,from,to,class", lambda w, x, y, z, a, b, c: (w, x, y, z - a, a, b, c)),
        None,
        {},
    ),
    "a row of units": (
        text(
            "x,y,z,top,base,class\nm,m,m,cm,cm,",
            lambda w, x, y, z, a, b, c: (x, y, z, 100 * a, 100 * b, c),
        ),
        None,
        {},
    ),
    "collars apart": (BARE, COLLARS, {}),
    "a title above the logs": (f"Logs of 2024, site 3\n\n{BARE}", COLLARS, {}),
    "zeros lost in a spreadsheet": (BARE.replace("007", "7").replace("B2", "b-02"), COLLARS, {}),
    "collars with decimal commas": (BARE, COLLARS.replace(",", ";").replace(".", ","), {}),
    "collars with other headings": (
        BARE,
        COLLARS.replace("Hole ID,Easting,Northing,RL", "Name,RW,HW,GOK"),
        {"coordinates": ["RW", "HW", "GOK"]},
    ),
    "only elevations apart": (
        text("well,x,y,from,to,class", lambda w, x, y, z, *bed: (w, x, y, *bed)),
        "well,ground\n007,110\nB2,104.5\n",
        {},
    ),
    **{
        f"z at {share} of each interval": (
            text(
                "hole,from,to,x,y,z,class",
                lambda w, x, y, z, a, b, c, t=share: (w, a, b, x, y, z - a - t * (b - a), c),
            ),
            None,
            {},
        )
        for share in (0, 0.5, 1)
    },
}


@pytest.mark.parametrize("how", KEPT)
def test_each_way_to_keep_logs_gives_the_same_intervals(how):
    logs, collars, options = KEPT[how]
    table = read(logs, collars, **options)
    assert table.axes == ("x", "y", "elevation")
    assert beds_of(table) == ELEVATIONS


def test_the_points_of_logs_count_each_bed_by_its_thickness():
    table = read(PLAIN)
    for (x, y, z), label in zip(table.points, table.labels, strict=True):
        assert [bed[4] for bed in ELEVATIONS if bed[:2] == (x, y) and bed[3] < z < bed[2]] == [
            label
        ]
    shares = np.unique(table.labels, return_counts=True)[1] / len(table.labels)
    np.testing.assert_allclose(shares, np.array([35, 8, 7]) / 50)


def test_a_class_of_one_thin_bed_has_a_point():
    table = read(PLAIN.replace("12,30,rock", "12,12.01,coal\n007,10,20,110,12.01,30,rock"))
    assert table.points[table.labels == "coal"].tolist() == [[10, 20, 97.995]]


def test_without_collars_depths_stay_depths():
    table = read(text("x,y,z,from,to,class", lambda w, x, y, z, *bed: (x, y, 0, *bed)))
    assert table.axes[-1] == "depth" and beds_of(table)[0] == (10, 20, 0, 4, "soil")


def test_tops_alone_reach_to_the_next():
    tops = text("x,y,KB,Top MD,formation", lambda w, x, y, z, a, b, c: (x, y, z, a, c))
    with pytest.warns(gf.DataWarning, match="lacks an end in rows 4 and 6"):
        table = read(tops, vertical="depth")
    assert beds_of(table) == [bed for bed in ELEVATIONS if bed[4] != "rock"]


def test_a_slanting_well_is_followed():
    def row(well, x, y, z, top, base, rock):
        middle = (top + base) / 2
        return well, x + 0.6 * middle, y, z - 0.8 * middle, top, base, rock

    logs = text("hole,x,y,z,from,to,class", row)
    np.testing.assert_allclose(read(logs).intervals.bases[[2, 4]], [[28, 20, 86], [62, 70, 88.5]])
    assert read(logs, coordinates=["x", "y", "z"]).intervals is None


@pytest.mark.parametrize(
    ("logs", "collars"),
    [
        (
            "x,y,elevation,depth,c\n10,20,110,1,a\n10,20,110,3,b\n50,70,104.5,2,a\n50,70,,4,b\n",
            None,
        ),
        ("hole,depth,c\n007,-1,a\n007,-3,b\nB2,-2,a\nB2,-4,b\n", COLLARS),
        ("hole,depth,c\n007,1,a\n007,3,b\nB2,2,a\nB2,4,b\n", COLLARS),
    ],
)
def test_the_depths_of_points_count_from_their_own_collar(logs, collars):
    table = read(logs, collars)
    assert table.points.tolist() == [[10, 20, 109], [10, 20, 107], [50, 70, 102.5], [50, 70, 100.5]]


def test_pits_with_the_depths_of_their_one_sample_stay_a_map():
    assert read("x,y,top,bottom,class\n0,0,0,30,a\n1,5,0,25,b\n").axes == ("x", "y")


def test_the_soil_type_beside_the_horizons_of_a_profile_is_a_map():
    profiles = text("x,y,z,top,bottom,horizon,type", lambda w, *cells: (*cells, w))
    table = read(profiles, class_column="type")
    assert (table.points.tolist(), table.labels.tolist()) == ([[10, 20], [50, 70]], [*WELLS])
    assert read(profiles, class_column="type", vertical="depth").intervals


@pytest.mark.parametrize(
    ("old", "new", "doubt", "beds"),
    [
        ("4,12,sand", "4,15,sand", "rows 3 and 4 overlap", [(110, 106), (106, 95), (95, 80)]),
        ("4,12,sand", "5,12,sand", "a gap above row 3", [(110, 106), (105, 98), (98, 80)]),
        ("4,12,sand", "12,4,sand", "swapped in row 3", [(110, 106), (106, 98), (98, 80)]),
        ("12,30,rock", "12,,rock", "lacks an end in row 4", [(110, 106), (106, 98)]),
        ("12,30,rock", "12,12,rock", "no thickness in row 4", [(110, 106), (106, 98)]),
        ("4,12,sand", "4,12,None", "no lithology in row 3", [(110, 106), (98, 80)]),
        ("007,10,20,110", "007,10,20,None", "no collar's elevation in rows 2, 3 and 4", []),
        ("007,10,20,110", "007,10,20,-9999", "no collar's elevation in rows 2, 3 and 4", []),
        ("007,10,20,110", "007,,,110", r"an x and a y in rows 2, 3 and 4 \(007\)", []),
        (
            "12,30,rock",
            "12,30,rock\n007,10,20,110,20,21,coal",
            "rows 4 and 5 overlap",
            [(110, 106), (106, 98), (98, 90), (90, 89), (89, 80)],
        ),
    ],
)
def test_a_faulty_interval_gets_one_warning_with_its_row(old, new, doubt, beds):
    with pytest.warns(gf.DataWarning, match=doubt) as caught:
        table = read(PLAIN.replace(old, new))
    assert len(caught) == 1
    assert [bed[2:4] for bed in beds_of(table) if bed[0] == 10] == beds[::-1]


TWIN = "".join(f"C,10,20,110,{bed}\n" for bed in ("0,6,soil", "6,12,sand", "12,30,rock"))
DEPTHS = "well,x,y,{},c\n" + "".join(
    f"{w},{w},0,{z},{z % 2}\n" for w in range(3) for z in range(12)
)


@pytest.mark.parametrize(
    ("logs", "collars", "options", "doubt"),
    [
        (PLAIN + TWIN, None, {}, "rows 3 and 7 give two classes at one place"),
        ("well,x,y,z,c\nA,0,0,5,a\nB,0,0,5,b\nA,0,0,4,b\n", None, {}, "rows 2 and 3 give two"),
        (BARE, COLLARS.replace("B2", "B9"), {}, r"no collar .* rows 5 and 6 \(B2\)"),
        (
            BARE,
            COLLARS.replace("Depth", "Dip"),
            {},
            "c.csv: its Dip in rows 2, 3 and 4 is not read",
        ),
        (headed("hole,x,y,z,from_ft,to_ft,class"), None, {}, "z is taken to be in feet"),
        (
            PLAIN.replace("B2,50,70,104.5,3", "B2,55,70,104.5,3"),
            None,
            {},
            "another x or y in row 6",
        ),
        (BARE, COLLARS.replace("RL", "GOK"), {}, "c.csv: no elevations .* if they are in GOK"),
        (headed("hole,x,y,Maaiveld,from,to,class"), None, {}, "if they are in Maaiveld"),
        (PLAIN.replace("104.5", "0"), None, {}, "0 is read as the elevation of rows 5 and 6"),
        (headed("hole,x,y,elevation,depth,to,class"), None, {}, "if to bounds intervals"),
        (
            PLAIN.replace("110,4", "110.01,4").replace("104.5,3", "104.51,3"),
            None,
            {},
            "elevation is taken to follow the wells, .* collar_column='elevation'",
        ),
        (DEPTHS.format("z"), None, {}, "the wells start near 0, as depths do"),
        (
            DEPTHS.format("Teufe"),
            None,
            {"coordinates": [2, 3, 4]},
            "Teufe is taken as an elevation",
        ),
        (
            "x,y,z,depth,c\n0,0,9,1,a\n0,0,9,2,b\n1,1,8,1,a\n",
            None,
            {"coordinates": ["x", "y", "depth"]},
            "count from one level; .* collar_column='z'",
        ),
    ],
)
def test_doubts_about_wells_get_a_warning(logs, collars, options, doubt):
    with pytest.warns(gf.DataWarning, match=doubt):
        read(logs, collars, **options)


@pytest.mark.parametrize(
    ("logs", "collars", "message"),
    [
        (BARE, None, "no x and y; pass their table as collars="),
        (BARE, COLLARS + "B2,51,70,104.5,20\n", "c.csv: rows 3 and 5 give B2 two collars"),
        (BARE, "well,x,y\nP,0,0\nQ,1,1\n", "none of its wells, 007, B2, is among those of c.csv"),
        (BARE, "well,u,v\n007,0,0\n", "c.csv: name its coordinates"),
        (KEPT["elevations from the bottom"][0], None, "which way is up in from and to"),
        (text("x,y,from,to,c", lambda w, x, y, z, a, b, c: (x, y, b, a, c)), None, "which way"),
        (  # Elevations from the bottom up, on a coast.
            text("x,y,from,to,c", lambda w, x, y, z, a, b, c: (x, y, 15 - b, 15 - a, c)),
            None,
            "which way",
        ),
        (
            text("x,y,KB,GL,from,to,c", lambda w, x, y, z, *bed: (x, y, z + 3, z, *bed)),
            None,
            "may count from any of KB, GL; choose with collar_column=",
        ),
        (PLAIN.replace("4,12", "4,12 m"), None, "row 3 has '12 m' as its to"),
    ],
)
def test_what_logs_leave_open_gets_a_message(logs, collars, message):
    with pytest.raises(gf.MapError, match=f"^t.csv: .*{message}"):
        read(logs, collars)


def test_rare_classes_are_merged_by_thickness_on_request():
    thin = [f"0,0,{50 + i / 10},{50 + (i + 1) / 10},R{i % 12}" for i in range(24)]
    logs = "\n".join(["x,y,from,to,class", "0,0,0,30,clay", "0,0,30,50,sand", *thin])
    with pytest.warns(gf.DataWarning, match="12 of its 14 classes .* max_classes=3 merges"):
        assert len(set(read(logs).labels)) == 14
    assert read(logs, max_classes=3).intervals.labels.tolist() == ["clay", "sand", *["other"] * 24]
