"""Ratios and their errors, from made-up turns whose true values are known."""

import shutil
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest

from gumfield.paper import compare, results
from gumfield.paper.tables import cost, formats, paired, ratios
from helpers import N_ERRORS, seeded
from made_up import costs, lone_costs, turns
from project import FIXTURES


def timed(rng=None, sides=(256, 512, 2048), **noise):
    lone = lone_costs(devices=["cpu"], sides=sides, classes=range(2, 8))
    taken = turns(lone, rng, **noise)
    table = cost.with_turns(lone, taken)
    return table, ratios.of_time(table, taken)


def test_the_ratio_is_gibbs_over_the_best_dgum_and_the_product_of_its_factors():
    _, found = timed()
    assert len(found) == 18 and set(found["dgum"]) == {"fourier"}
    np.testing.assert_allclose(found[["ratio", "lone_ratio"]], 40)
    np.testing.assert_allclose(found["sweeps_per_component"], 25)
    np.testing.assert_allclose(found["sweep_over_component"], 1.6)
    (sentence,) = ratios.explanations(found)
    assert "25 to 25 sweeps" in sentence and "needs a sweep to cost 1.4" in sentence


def test_what_slows_a_whole_process_cancels_in_the_ratio_but_not_in_the_times():
    table, found = timed(np.random.default_rng(seeded(0)), range(100, 220), machine=0.2)
    np.testing.assert_allclose(found["ratio"], 40)
    np.testing.assert_allclose(found["ratio_se"], 0, atol=1e-6)
    # A deviation from four processes is 8% too small on average, and its mean over 120 sides
    # varies by 0.007. Without the variation between processes the errors would be 0.01.
    for quantity, error in cost.ERROR.items():
        assert (table[error] / table[cost.VALUE[quantity]]).mean() == pytest.approx(
            0.184, abs=N_ERRORS * 0.007
        )


def test_errors_are_those_of_a_second_run_neither_less_nor_more():
    rng, sides = np.random.default_rng(seeded(1)), range(100, 280)
    first, second = (timed(rng, sides, process=0.1, turn=0.1)[1] for _ in range(2))
    errors = np.hypot(first["ratio_se"], second["ratio_se"])
    scores = (first["ratio"] - second["ratio"]) / errors
    # Over these 1,080 cells the share is 0.94 ± 0.008, and the deviation 1.05 ± 0.03.
    assert 0.9 < np.mean(abs(scores) <= 2) < 0.98
    assert 0.9 < scores.std() < 1.2


def test_without_two_processes_a_ratio_says_what_its_error_lacks():
    lone = lone_costs(devices=["gpu"])
    single = paired.turns([results.read(FIXTURES.parent / "paired/cpu/side8_process0.nc")])
    assert single.empty
    table = cost.with_turns(lone, single)
    found = ratios.of_time(table, single)
    np.testing.assert_allclose(found["ratio"], 40)
    np.testing.assert_allclose(found["ratio_se"], 40 * 0.01 * 2**0.5)
    assert set(found["se_covers"]) == {paired.WITHIN}
    assert "cannot include the variation between processes" in cost.mixture_warnings(table)[0]


def test_the_best_device_of_each_side_makes_the_overall_ratio():
    _, found = costs()
    found.loc[found["device"] == "gpu", "gibbs_time_s"] *= 100
    np.testing.assert_allclose(ratios.best_in_time(found)["ratio"], 400)


def test_each_back_end_has_its_own_ratio_in_the_cells_that_both_timed():
    core = turns(lone_costs(gibbs=12, devices=["cpu"]))
    plain = turns(lone_costs(gibbs=30, devices=["cpu"], classes=[2, 7], sides=[256]))
    table = ratios.by_backend({"native (AVX2)": core, "jax": plain})
    assert table[["backend", "K"]].to_numpy().tolist() == [
        [name, k] for k in (2, 7) for name in ("native (AVX2)", "jax")
    ]
    np.testing.assert_allclose(table["ratio"], [12, 30, 12, 30])
    np.testing.assert_allclose(table["gibbs_time_s"] / table["dgum_time_s"], table["ratio"])
    assert ratios.by_backend({}).empty


def test_files_of_two_back_ends_are_flagged():
    lone = lone_costs(devices=["cpu"])
    (warning,) = cost.mixture_warnings(cost.with_turns(lone, turns(lone).assign(backend="native")))
    assert "the CPU curves mix back ends (jax; native)" in warning


def test_paired_times_that_contradict_the_lone_ones_are_flagged():
    lone = lone_costs(devices=["cpu"])
    taken = turns(lone)
    assert cost.mixture_warnings(cost.with_turns(lone, taken)) == []
    taken.loc[(taken["sampler"] == "fourier") & (taken["side"] == 512), "unit_time"] *= 2
    (warning,) = cost.mixture_warnings(cost.with_turns(lone, taken))
    assert "disagree for fourier at 512² on the CPU (2.00×)." in warning
    with pytest.raises(results.ResultError, match="Copy both folders from one run"):
        cost.with_turns(lone, taken.assign(model="{}"))


@pytest.fixture
def folders(tmp_path):
    for name in "ab":
        shutil.copytree(FIXTURES / "cost", tmp_path / name / "cost")
        formats.write_csv(tmp_path / name / "tables/ratios.csv", costs()[1].assign(ratio_se=1.0))
    return tmp_path / "a", tmp_path / "b"


def compared(folders, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["compare", *map(str, folders)])
    with pytest.raises(SystemExit) as ended:
        compare.main()
    return ended.value.code, "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("factors", "error", "missed"),
    [
        ([1.05] * 18, 1, None),
        ([1.12] * 18, 9, "median change 12.0%"),
        ([1 / 1.4] + [1] * 17, 1, "worst change 40.0%"),
        ([1.09] * 5 + [1] * 13, 1, "13 agree"),
    ],
)
def test_each_target_of_the_comparison(folders, monkeypatch, capsys, factors, error, missed):
    path = folders[1] / "tables/ratios.csv"
    table = pd.read_csv(path)
    formats.write_csv(path, table.assign(ratio=table["ratio"] * factors, ratio_se=error))
    status, output = compared(folders, monkeypatch, capsys)
    assert status == output.count("MISSED") == bool(missed)
    assert f"MISSED: {missed}" in output or not missed


def test_one_changed_label_is_found_and_a_changed_time_is_not(folders, monkeypatch, capsys):
    path = folders[1] / "cost/cpu/gibbs/K3_side8.nc"
    for name, expected in [("time", "equal in 1 of 1"), ("labels", "labels differs in 1 of")]:
        with netCDF4.Dataset(path, "a") as file:
            first = (0,) * file[name].ndim
            file[name][first] = file[name][first] + 1
        status, output = compared(folders, monkeypatch, capsys)
        assert expected in output and status == (name == "labels")


@pytest.mark.parametrize("other", ["a", "absent", "b/tables"])
def test_nothing_to_compare_is_an_error(folders, monkeypatch, capsys, other):
    assert compared([folders[0], folders[0].parent / other], monkeypatch, capsys)[0] == 2
