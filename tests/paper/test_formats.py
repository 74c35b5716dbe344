"""Files of format version 1 must open in every later release. Never regenerate the fixtures."""

import re
import shutil

import netCDF4
import numpy as np
import pytest

from gumfield.io.read import read_map
from gumfield.paper import results
from gumfield.paper.figures import model
from gumfield.paper.tables import balance, cost, curves, formats
from project import FIXTURES

COST = FIXTURES / "cost/cpu/gibbs/K3_side8.nc"
# This kind is younger than the others.
PAIRED = sorted(FIXTURES.parent.glob("paired/cpu/*.nc"))


def test_there_is_a_fixture_of_every_kind():
    files = [path for path in FIXTURES.rglob("*.nc") if path.stem != "map"] + PAIRED
    files += FIXTURES.parent.glob("beyond/*.nc")
    assert {results.read(path).kind for path in files} == set(results.KINDS)


@pytest.mark.parametrize(
    ("step", "files", "n_rows"),
    [
        (cost.build, [COST], 1),
        (balance.build, [FIXTURES / "statistics.nc"], 1),
        (curves.similarity, [FIXTURES / "statistics.nc"], 4),
        (curves.phase, [FIXTURES / "softness.nc", FIXTURES / "phase.nc"], 4),
        (model.probability_simplex, [FIXTURES / "illustration.nc"], None),
    ],
)
def test_version_1_files_still_make_their_tables(tmp_path, step, files, n_rows):
    names = ["t.csv", "t.tex", "t.md"] if step is balance.build else ["t.csv"]
    step({}, files, [tmp_path / name for name in names])
    table = formats.read_csv(tmp_path / "t.csv")
    if n_rows:
        assert len(table) == n_rows
    else:
        np.testing.assert_allclose(table.groupby("c")["share"].sum(), 1)


def test_paired_files_give_a_time_with_its_error():
    (row,) = cost.table([COST, *PAIRED]).itertuples()
    fields = [(data["unit_time"] * data["units"]).mean() for data in map(results.read, PAIRED)]
    assert row.paired_time_s == pytest.approx(np.sqrt(np.prod(fields)), rel=0.1)
    assert row.se_covers == "between processes" and row.paired_time_se_s > 0


def test_table_1_from_the_stored_frequencies(tmp_path):
    balance.build({}, [FIXTURES / "statistics.nc"], [tmp_path / name for name in "abc"])
    row, data = formats.read_csv(tmp_path / "a").iloc[0], results.read(FIXTURES / "statistics.nc")
    shares = (data["labels"] == 0).mean(["y", "x"]).to_numpy()  # This file keeps all its fields.
    assert row["bias"] == pytest.approx(abs(shares.mean() - 1 / 3))
    assert row["std"] == pytest.approx(shares.std(ddof=1))


@pytest.mark.parametrize("suffix", ["nc", "png", "tif"])
def test_version_1_maps_still_open(suffix):
    found = read_map(FIXTURES / f"map.{suffix}")
    np.testing.assert_array_equal(found.codes, np.load(FIXTURES / "map.npy"))


@pytest.mark.parametrize("damage", ["cut", "empty", "text", "newer", "foreign", "incomplete"])
def test_unusable_files_are_named(tmp_path, damage):
    path = shutil.copy(COST, tmp_path / "job.nc")
    if damage in ("cut", "empty", "text"):
        path.write_bytes({"cut": COST.read_bytes()[:-500], "empty": b"", "text": b"oops"}[damage])
    else:
        with netCDF4.Dataset(path, "a") as file:
            if damage == "newer":
                file.format_version = results.FORMAT_VERSION + 1
            elif damage == "foreign":
                file.delncattr("format_version")
            else:
                file.renameVariable("time", "other")
    with pytest.raises(results.ResultError, match=re.escape(str(path))):
        results.read(path)


def test_a_cpu_file_in_the_gpu_folder_is_refused(tmp_path):
    shutil.copytree(FIXTURES / "cost/cpu", tmp_path / "gpu")
    with pytest.raises(results.ResultError, match="holds a cpu run"):
        cost.build({}, [tmp_path / "gpu/gibbs/K3_side8.nc"], [tmp_path / "cost.csv"])
