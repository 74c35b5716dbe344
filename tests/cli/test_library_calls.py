"""What the command does, Python does too."""

import json

import numpy as np
import pytest

import gumfield as gf
from released_cases import stored


def test_each_command_is_one_library_call(gumfield):
    gumfield("sample --classes 4 --shape 30x50 --kappa 0.5 --seed 7 -o a.nc")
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
