"""The ways into the workflow: make's targets, Snakemake's module, and its options."""

import re
import subprocess
import sys

import pytest

from gumfield.paper import results
from project import ROOT, Project

pytestmark = pytest.mark.slow
SITE = "# Réglages\ncost: {sides: [32]}\ncluster: {account: science}\n"
IMPORTER = """
rule mine:
    input: "theirs/results/statistics/fourier/K3.nc"

module gumfield:
    snakefile: "gumfield/workflow/Snakefile"
    config: {"devices": "cpu", "statistics": {"side": 60, "n_fields": 2}}
    prefix: "theirs"

use rule * from gumfield as gumfield_*
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return Project(tmp_path_factory.mktemp("importer") / "gumfield")


def cost_jobs(plan):
    return set(re.findall(r"output: (\S+)/cost/cpu/gibbs/K(\d+)_side(\d+)", plan))


def test_make_quick_stays_quick_under_another_config_file(project):
    (project.folder / "site.yaml").write_text(SITE, encoding="utf-8")
    plan = project.run(project.make("quick", "ARGS=--dry-run --configfile site.yaml"))
    assert cost_jobs(plan) == {("results/quick", k, "32") for k in "247"}
    assert "replaces these quick settings: cost.sides." in plan


@pytest.mark.parametrize(
    ("target", "folder", "encoding"),
    [("quick", "results/quick", "utf-16"), ("paper", "results", "cp1252")],
)
def test_make_takes_a_target_a_config_and_options_over_it(project, target, folder, encoding):
    name = "l'été $x.yaml"
    (project.folder / name).write_text(SITE, encoding=encoding)
    arguments = f"ARGS={folder}/tables/cost.csv --dry-run --config 'cost={{classes: 5}}'"
    plan = project.run(project.make(target, f"CONFIG={name}", arguments))
    assert cost_jobs(plan) == {(folder, "5", "32")}
    assert "slurm_account=science" in plan and "rule page" not in plan


def test_another_workflow_uses_this_one_as_a_module(project):
    folder = project.folder.parent
    (folder / "Snakefile").write_text(IMPORTER)
    command = [sys.executable, "-m", "snakemake", "--cores=2", "-s", folder / "Snakefile"]
    project.run([*command, "--directory", folder])
    (made,) = folder.glob("theirs/**/*.nc")
    assert results.read(made)["labels"].shape == (2, 60, 60)
    targets = ["gumfield_all", "gumfield_beyond"]
    plan = project.run([*command, *targets, "--dry-run", "--sdm=conda", "-d", folder])
    assert "theirs/results/beyond/report.md" in plan
    assert len(cost_jobs(plan)) == 48 and "output: theirs/results/report.html" in plan


def test_conda_deployment_is_refused_with_the_reason(project):
    output = project.snakemake("--sdm", "conda", check=False)
    assert "--sdm conda is not supported: jobs run in Snakemake's own environment" in output
    assert "Building DAG" not in output


@pytest.mark.quick
def test_a_run_ends_with_the_reports_path():
    command = ["make", "--no-print-directory", "-o", "env", "quick", f'RUN="{sys.executable}" -m']
    output = subprocess.check_output([*command, "ARGS=", "CONFIG="], cwd=ROOT, text=True)
    assert output.splitlines()[-1] == f"Report: {ROOT / 'results/quick/report.html'}"
