"""Plurigaussian fits, notices, exact shares and model files, through the command."""

import json
from pathlib import Path

import numpy as np
import pytest
from affine import Affine

import gumfield as gf
from gumfield.cli import parsing
from gumfield.tasks import describe, sample
from helpers import seeded
from map_files import COLOURS, NAMES, UTM, raster
from released_cases import stored

SHAPE = (120, 160)
BEDS = gf.Plurigaussian((0, 1, 2), gf.SquaredExponential((3, 15), angle=0.2), [0.3, 0.3, 0.4])
HOLES = np.hypot(*np.indices(SHAPE)) < 40


@pytest.fixture
def beds(gumfield):
    codes = np.ma.masked_array(1 + np.asarray(BEDS.sample(seeded(0), SHAPE)), HOLES)
    placed = gf.read_map(raster("bare.tif", codes.filled(9), nodata=9, **UTM))
    gf.write_map("beds.tif", gf.ClassMap(codes, NAMES, COLOURS, place=placed.place))
    return gf.read_map("beds.tif")


def test_the_plain_fit_says_what_it_misses(gumfield, beds):
    for line in ("fit beds.tif", f"sample --like beds.tif --seed {seeded(0)} -o plain.tif"):
        gumfield(line)
        for words in ("as long in one direction", "never touch", "Try --model plurigaussian"):
            assert words in gumfield.stderr
    expected = gf.fit_dgum(beds).model.sample(seeded(0), SHAPE) + 1
    np.testing.assert_array_equal(gf.read_map("plain.tif").codes[~HOLES], expected[~HOLES])
    np.save("two.npy", beds.codes.data[40:] == 3)
    gumfield("fit two.npy")
    assert "Try --stretched" in gumfield.stderr
    assert len(json.loads(gumfield("fit two.npy --stretched --json"))["kappa"]) == 2
    assert not gumfield.stderr


@pytest.mark.slow
def test_a_map_that_is_a_dgum_gets_no_notice(gumfield):
    for x in gf.DGUM(3, gf.Matern(0.15), proportions=[0.7, 0.2, 0.1]).sample(
        seeded(0), SHAPE, n_samples=6
    ):
        np.save("map.npy", x)
        gumfield("fit map.npy")
        assert not gumfield.stderr


def test_a_look_alike_has_the_maps_runs_contacts_and_shares(gumfield, beds):
    options = f"--model plurigaussian --exact-proportions --n-samples 8 --seed {seeded(1)}"
    gumfield(f"sample --like beds.tif {options} -o new.nc")
    assert "warning" not in gumfield.stderr
    old, new = (json.loads(gumfield(f"stats {name} --json")) for name in ("beds.tif", "new.nc"))
    np.testing.assert_allclose(new["proportions"], old["proportions"], atol=1e-3)
    # Eight maps come within about a tenth, and half a percent. Round patches would be off by a
    # factor of two, and without the rule a third of the borders would be forbidden.
    np.testing.assert_allclose(new["run_lengths"], old["run_lengths"], rtol=0.3)
    assert new["contacts"][0][2] < 0.03
    np.testing.assert_allclose(old["run_lengths"], gf.stats.run_lengths(beds))
    np.testing.assert_allclose(old["contacts"], gf.stats.contacts(beds))
    about = stored("new.nc")[1]
    assert (json.loads(about["rule"]), about["exact_proportions"]) == ([0, 1, 2], 1)


def test_shares_that_drift_are_told(gumfield, beds):
    # A map this smooth has a few patches, so it is seldom within a tenth of all three shares.
    gumfield(
        f"sample --like beds.tif --kappa 0.03 --nu 3 --n-samples 8 --seed {seeded(0)} -o drift.tif"
    )
    assert "--exact-proportions" in gumfield.stderr


def test_a_saved_model_draws_what_the_fit_draws(gumfield, beds):
    report = json.loads(gumfield("fit beds.tif --model plurigaussian -o beds.toml --json"))
    assert report["rule"] == [1, 2, 3]
    assert report["run_length_error"] < 1.15
    assert report["contact_error"] < 0.1
    gumfield(f"sample --like beds.tif --model plurigaussian --seed {seeded(1)} -o fitted.tif")
    gumfield(f"sample --like beds.tif --model-file beds.toml --seed {seeded(1)} -o saved.tif")
    gumfield(f"sample --model-file beds.toml --shape 120x160 --seed {seeded(1)} -o alone.tif")
    fitted, saved, alone = (gf.read_map(f"{name}.tif") for name in ("fitted", "saved", "alone"))
    for each in (saved, alone):
        assert np.mean(each.codes != fitted.codes) < 1e-3
        assert each.names == NAMES
    assert saved.transform == beds.transform

    # Cells of half the size, with south in row 0.
    raster("fine.tif", beds.codes.data, crs=UTM["crs"], transform=Affine(15, 0, 0, 0, 15, 0))
    gumfield(f"sample --like fine.tif --model-file beds.toml --seed {seeded(1)} -o fine.nc")
    assert "cells of 15 x 15" in gumfield.stderr
    old, new = report["covariances"][0][0], json.loads(stored("fine.nc")[1]["covariance"])[0]
    assert new["length"] == pytest.approx(2 * np.array(old["length"]), rel=1e-5)
    assert new["angle"] == pytest.approx(-old["angle"], rel=1e-5)


@pytest.mark.slow
def test_a_rule_on_the_command_line(gumfield, beds, monkeypatch):
    printed = gumfield("fit beds.tif --model plurigaussian --rule ((水田,1),2)")
    assert "rule   ((3, 1), 2)" in printed
    assert parsing.rule(" [open water, ('a, (b)', -4 5)] ") == ("open water", ("a, (b)", -4, 5))
    assert parsing.rule("(1,2),3") == ((1, 2), 3)
    monkeypatch.setattr(sample, "STREAMED_SITES", 100)
    gumfield("sample --model plurigaussian --rule 0,1,2 --kappa 0.5 --shape 30x50 --seed 7 -o s.nc")
    whole = gf.Plurigaussian((0, 1, 2), gf.Matern(0.5)).sample(7, (30, 50), method="spectral")
    assert np.mean(stored("s.nc")[0] != whole) < 2e-3


@pytest.mark.slow
def test_the_picture_shows_a_window_of_a_large_map(gumfield, beds, monkeypatch):
    monkeypatch.setattr(describe, "MOST_PICTURED_SITES", 5000)
    gumfield("fit beds.tif --model plurigaussian --exact-proportions --seed 3 --plot fit.svg")
    picture = Path("fit.svg").read_text(encoding="utf-8")
    for words in ("a part of the map", "a look-alike, seed 3", "run length", "borders", "$co$"):
        assert words in picture


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit beds.tif --rule 1,2,3", "--rule needs --model plurigaussian"),
        ("fit beds.tif --model plurigaussian --rule (1,2", "classes in brackets"),
        ("fit beds.tif --model plurigaussian --rule 1,2,sand", "no class has that name"),
        ("fit beds.tif -o model.json", "must end in .toml"),
        ("fit beds.tif --seed 1", "--seed needs --plot"),
        ("sample --model plurigaussian -o a.png", "needs --like MAP, or a --rule"),
        ("sample --like beds.tif --model plurigaussian --nu 2 -o a.png", "edit the file"),
        ("sample --model-file m.toml --kappa 2 -o a.png", "--kappa cannot go with --model-file"),
        ("sample --model-file beds.tif -o a.png", "model file"),
        ("sample --model potts --exact-proportions -o a.png", "does not apply to a Potts model"),
        ("sample --stretched -o a.png", "--stretched needs --like"),
    ],
)
def test_bad_requests(gumfield, beds, line, message):
    assert message in gumfield(line, fails=True)
