"""The released config keys, workflow targets, CSV columns and result variables."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cases_5388235 import FIXTURES as LATER
from project import RELEASED, ROOT, Project

WORKFLOW = json.loads((RELEASED / "workflow.json").read_text())
LATER_NAMES = json.loads((LATER / "workflow.json").read_text())["names"]
QUICK = ROOT / "results" / "quick"
after_quick = pytest.mark.quick


@pytest.mark.slow
def test_every_rule_and_file_is_a_target_under_every_config_key(tmp_path):
    project = Project(tmp_path)
    shutil.copy(RELEASED / "config.yaml", tmp_path / "tiny.yaml")
    assert set(WORKFLOW["names"]["rules"]) <= set(project.snakemake("--list-rules").split())
    targets = [f"results/{name}" for name in WORKFLOW["files"]]
    plan = project.pending(*targets)[1]
    assert all(target in plan for target in targets)


@pytest.mark.slow
def test_so_are_those_of_the_paired_timing_and_of_beyond(tmp_path):
    project = Project(tmp_path)
    shutil.copy(LATER / "config.yaml", tmp_path / "tiny.yaml")
    assert set(LATER_NAMES["rules"]) <= set(project.snakemake("--list-rules").split())
    project.pending("all", "beyond")

    shutil.copy(ROOT / "config/quick.yaml", tmp_path / "tiny.yaml")
    plan = project.pending("all", "beyond")[1]
    assert all(f"results/quick/{name}" in plan for name in LATER_NAMES["files"])


def test_make_targets():
    targets = re.findall(r"^([\w -]+):(?!=)", (ROOT / "Makefile").read_text(), re.M)
    assert {*WORKFLOW["names"]["make"], *LATER_NAMES["make"]} <= set(" ".join(targets).split())


@after_quick
@pytest.mark.parametrize("name", WORKFLOW["files"])
def test_the_quick_run_writes_the_released_files(name):
    assert (QUICK / name).stat().st_size
    if name.endswith(".csv"):
        assert set(WORKFLOW["files"][name]) <= set(pd.read_csv(QUICK / name))
    if name.endswith(".nc"):
        data, group = xr.load_dataset(QUICK / name, decode_timedelta=False), name.rpartition("/")[0]
        group = name if group == "phase" else group
        assert set(WORKFLOW["variables"][group]) <= set(data.variables)
        assert set(WORKFLOW["attributes"][group]) <= set(data.attrs)
        with np.load(RELEASED / "quick_fields.npz") as corners:
            # Rounding may move one site at a class border, in a few thousand.
            assert np.sum(data["labels"].to_numpy()[..., :40, :40] != corners[name]) <= 1


@pytest.mark.parametrize(
    ("name", "released"),
    [
        pytest.param(name, released, marks=pytest.mark.beyond if "beyond" in name else after_quick)
        for name, released in {
            "paired/cpu/side64_process0.nc": "paired/cpu/side8_process0.nc",
            "beyond/truths/terrain.nc": "beyond/truth.nc",
            "beyond/accuracy/terrain/noise0.3/potts.nc": "beyond/potts.nc",
            "beyond/time/terrain.nc": "beyond/time.nc",
            "beyond/memory/process0.nc": "beyond/memory.nc",
        }.items()
    ],
)
def test_later_kinds_of_file_keep_their_variables(name, released):
    now, old = (
        xr.load_dataset(path, decode_timedelta=False)
        for path in (QUICK / name, LATER.parent / released)
    )
    assert now.attrs["kind"] == old.attrs["kind"]
    assert set(old.variables) <= set(now.variables)


@after_quick
def test_the_documented_columns_of_the_ratios():
    columns = """device K side n_sites ratio dgum sweeps_per_component sweep_over_component
        cpu_time_ratio gibbs_time_s dgum_time_s ratio_se processes se_covers lone_ratio"""
    assert set(columns.split()) <= set(pd.read_csv(QUICK / "tables/ratios.csv"))


@pytest.mark.beyond
def test_the_documented_columns_of_the_tasks():
    columns = """truth K noise method error brier calibration claimed_error error_over_gum
        brier_over_gum error_se time_s warned parameter variant value inside_grid prior_kappa
        prior_beta"""
    assert set(columns.split()) <= set(pd.read_csv(QUICK / "beyond/tasks.csv"))


@after_quick
def test_the_quick_run_judges_the_released_claims():
    assert set(WORKFLOW["names"]["claims"]) <= set(pd.read_csv(QUICK / "tables/claims.csv")["id"])
