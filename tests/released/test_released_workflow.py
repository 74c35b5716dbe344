"""The released config keys, workflow targets, CSV columns and result variables."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from project import RELEASED, ROOT, Project

WORKFLOW = json.loads((RELEASED / "workflow.json").read_text())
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


def test_make_targets():
    targets = re.findall(r"^([\w -]+):(?!=)", (ROOT / "Makefile").read_text(), re.M)
    assert set(WORKFLOW["names"]["make"]) <= set(" ".join(targets).split())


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


@after_quick
def test_the_quick_run_judges_the_released_claims():
    assert set(WORKFLOW["names"]["claims"]) <= set(pd.read_csv(QUICK / "tables/claims.csv")["id"])
