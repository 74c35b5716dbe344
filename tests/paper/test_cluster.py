"""Both profiles on a real Slurm: ``make test-cluster``."""

import re
import subprocess

import numpy as np
import pytest

import slurm
from gumfield.paper import results
from project import COST_TABLE, Project

pytestmark = pytest.mark.cluster
TARGETS = [COST_TABLE, "results/statistics/spectral/K3.nc"]
CHANGES = {
    "cost": {"samplers": ["fourier", "gibbs"]},
    "cluster": {"account": "science", "cpu_partition": "plain", "gpu_partition": "graphics"},
}
# This Slurm keeps no accounts, and its jobs are short.
OPTIONS = {
    "slurm": ["--slurm-status-command=squeue", "--slurm-init-seconds-before-status-checks=2"],
    "generic": [],
}


@pytest.fixture(scope="module")
def environment():
    with slurm.one_node() as running:
        yield running


@pytest.fixture(scope="module")
def local_results(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("local"))
    project.configure(**CHANGES)
    project.snakemake(*TARGETS)
    return project.folder / "results"


def submit(project, environment, profile, *arguments, check=True):
    """Snakemake's output, and what Slurm knows of the jobs that it submitted."""
    project.environment = environment | {"PYTHONPATH": project.environment["PYTHONPATH"]}
    output = project.snakemake(
        *arguments,
        *["--profile", f"workflow/profiles/{profile}", "--seconds-between-status-checks=2"],
        *OPTIONS[profile],
        check=check,
        launcher=["timeout", "-k", "5", "300"],
    )
    listing = subprocess.check_output(["scontrol", "-o", "show", "job"], env=environment, text=True)
    own = [line for line in listing.splitlines() if f"WorkDir={project.workdir} " in line]
    return output, [dict(re.findall(r"(\S+?)=(\S*)", line)) for line in own]


@pytest.mark.parametrize("profile", OPTIONS)
def test_fields_equal_a_local_runs(profile, environment, local_results, tmp_path):
    project = Project(tmp_path / "déjà vu")
    project.configure(**CHANGES)
    project.workdir = tmp_path / "ailleurs là"
    _, jobs = submit(project, environment, profile, *TARGETS, "--directory", project.workdir)

    assert [(job["Partition"], job["Account"]) for job in jobs] == [("plain", "science")] * 5
    assert sorted(job["OverSubscribe"] for job in jobs) == ["NO"] * 4 + ["OK"]
    assert not any("gpu" in job.get("TresPerJob", "") for job in jobs)
    files = [path for path in local_results.rglob("*.nc") if "paired" not in path.parts]
    assert len(files) == 3
    for path in files:
        remote = results.read(project.workdir / "results" / path.relative_to(local_results))
        np.testing.assert_array_equal(remote["labels"], results.read(path)["labels"])


@pytest.mark.parametrize("profile", OPTIONS)
def test_a_gpu_job_gets_a_stand_in_fails_on_it_and_is_retried_with_more(
    profile, environment, tmp_path
):
    project, target = Project(tmp_path), "cost/gpu/fourier/K3_side16"
    project.configure(**CHANGES, devices=["cpu", "gpu"])
    _, jobs = submit(
        project, environment, profile, f"results/{target}.nc", "--retries=1", check=False
    )

    assert [job["Partition"] for job in jobs] == ["graphics"] * 2
    assert all(job["TresPerJob"].endswith("gpu:1") for job in jobs)
    assert jobs[0]["TimeLimit"] < jobs[1]["TimeLimit"]
    first, second = (int(job["MinMemoryNode"].removesuffix("M")) for job in jobs)
    assert second == 2 * first
    assert "needs a GPU and found none" in (tmp_path / f"results/logs/{target}.log").read_text()
    assert not (tmp_path / f"results/{target}.nc").exists()
