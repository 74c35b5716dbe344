"""What the command does, Python does too, and all tasks have one habit."""

import inspect
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

import gumfield as gf
from map_files import MAP
from released_cases import stored


def test_each_command_is_one_library_call(gumfield):
    told = gumfield("sample --classes 4 --shape 30x50 --kappa 0.5 --seed 7 -o a.nc --json")
    assert json.loads(told) == {"files": ["a.nc"], "seed": 7, "method": "fourier"}
    written = gf.maps.sample_to_file("b.nc", gf.DGUM(4, gf.Matern(0.5)), (30, 50), seed=7)
    assert (written.files[0].name, written.seed, written.method) == ("b.nc", 7, "fourier")
    np.testing.assert_equal(stored("a.nc"), stored("b.nc"))

    gumfield("sample --like a.nc --nu 2 --seed 1 -o a.png")
    gf.maps.sample_like("b.png", "a.nc", covariance={"nu": 2}, seed=1)
    np.testing.assert_equal(stored("a.png"), stored("b.png"))

    for command, summary in [("stats", gf.maps.describe), ("fit", gf.maps.describe_fit)]:
        assert gumfield(f"{command} a.nc") == f"{summary('a.nc')}\n"
        assert gumfield(f"{command} a.nc --json") == f"{json.dumps(summary('a.nc').as_dict())}\n"
    with pytest.raises(FileExistsError, match="overwrite=True"):
        gf.maps.sample_like("b.png", "a.nc")


def test_a_covariance_per_component_is_written_too(tmp_path):
    model = gf.DGUM(3, [gf.Matern(1), gf.Matern(2)])
    gf.maps.sample_to_file(tmp_path / "a.nc", model, (9, 10), seed=0)
    codes, about = stored(str(tmp_path / "a.nc"))
    np.testing.assert_array_equal(codes, model.sample(0, (9, 10)))
    assert [each["kappa"] for each in json.loads(about["covariance"])] == [1, 2]


@pytest.mark.parametrize(
    ("task", "keywords", "result"),
    [
        ("sample_to_file", "output seed", "Written"),
        ("sample_like", "source output seed", "Written"),
        ("describe", "source", "MapSummary"),
        ("describe_fit", "source output seed", "FitSummary TableFitSummary"),
        ("fill", "source output seed", "Filled"),
        ("segment_to_file", "source output seed", "Segmented"),
    ],
)
def test_tasks_show_the_same_keywords_and_export_their_results(task, keywords, result):
    signature = inspect.signature(getattr(gf.maps, task))
    assert {*keywords.split(), "overwrite", "progress"} <= set(signature.parameters)
    named = {name for name, part in signature.parameters.items() if part.kind != part.VAR_KEYWORD}
    assert not {"path", "save", "show_progress", "reading"} & named
    assert signature.return_annotation.split(" | ") == result.split()
    assert all(getattr(gf, name) is getattr(gf.maps, name) for name in result.split())


def test_released_keywords_mean_what_they_did(gumfield):
    np.save("a.npy", MAP.filled(9))
    old = {"reading": {"nodata": 9}, "covariance": {"kappa": 0.3, "sigma": 2}, "show_progress": 1}
    filled = gf.maps.fill("a.npy", "b.npy", seed=0, **old)
    assert filled.classes == [1, 2, 3] and filled.model.covariance == gf.Matern(0.3, sigma=2)
    gf.maps.describe_fit(MAP, save="a.toml")
    assert Path("a.toml").exists()
    with pytest.raises(TypeError, match="got output twice, once as path"):
        gf.maps.sample_to_file(path="c.npy", output="d.npy", model=filled.model, shape=9)
    with pytest.raises(TypeError, match="got kappa twice, once as covariance"):
        gf.maps.fill("a.npy", "c.npy", kappa=1, **old)


@pytest.mark.filterwarnings("default::gumfield.GumfieldWarning")  # The chains are cut short.
@pytest.mark.parametrize(
    "command",
    [
        "fill",
        "sample --like",
        pytest.param("segment --classes 2 --fast --effort 0.1", marks=pytest.mark.slow),
    ],
)
def test_a_value_that_names_its_axes_follows_the_order_of_the_file(gumfield, command):
    # NIfTI keeps x first, unlike a bare array.
    nibabel.save(nibabel.Nifti1Image(MAP.filled(9), np.diag([2.0, 2, 2, 1])), "a.nii")
    np.save("a.npy", MAP.filled(9))
    rest = "--nodata 9 --kappa Y=0.5,x=0.25 --seed 0 --force -o b.nc"
    for name, kappa in [("a.nii", [0.25, 0.5]), ("a.npy", [0.5, 0.25])]:
        gumfield(f"{command} {name} {rest}")
        assert list(stored("b.nc")[1]["kappa"]) == kappa, name


@pytest.mark.filterwarnings("default::gumfield.GumfieldWarning")
def test_new_grids_take_values_by_axis(gumfield):
    gumfield("sample --shape 3x4x5 --kappa x=1,z=3,y=2 -o c.nc")
    assert list(stored("c.nc")[1]["kappa"]) == [3, 2, 1]
    nibabel.save(nibabel.Nifti1Image(MAP.data, np.eye(4)), "a.nii")
    gumfield("sample --like a.nii --shape 9x9 --kappa x=1,y=2 -o b.nc")
    assert list(stored("b.nc")[1]["kappa"]) == [2, 1]
    Path("t.csv").write_text("x,y,class\n1,1,0\n50,20,1\n")
    assert "cells of 2 x 5 (y, x)" in gumfield("fill t.csv --cell-size y=2,x=5 --kappa 1 -o d.nc")
