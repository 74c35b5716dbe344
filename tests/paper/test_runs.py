"""Real Snakemake runs, in a folder with a space and an accent in its name."""

import os
import shutil
import signal
import subprocess
import sys
import time

import netCDF4
import numpy as np
import pandas as pd
import pytest

import gumfield as gf
from gumfield.paper import results
from gumfield.paper.running import recovery
from project import COST_TABLE, Project

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("runs")]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs util-linux")
STATISTICS = "results/statistics/spectral/K3.nc"
FIGURE = "results/figures/fig06_time.png"
TARGETS = [FIGURE, STATISTICS]
PAIRED = {f"paired/cpu/side16_process{process}" for process in range(2)}


def cost(sampler, side=16, device="cpu"):
    return f"cost/{device}/{sampler}/K3_side{side}"


def read(project, name):
    return results.read(project.folder / "results" / f"{name}.nc")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("runs") / "été d'essai")
    project.output = project.snakemake(*TARGETS)
    return project


@pytest.fixture
def project(finished, tmp_path):
    return Project(tmp_path / "déjà vu", finished.folder)


def test_a_cost_file_holds_its_fields_logs_and_origin(finished):
    data = read(finished, cost("gibbs"))
    assert data["time"].dims == data["n_sweeps"].dims == ("repetition",)
    assert data["labels"].sizes == {"sample": 2, "y": 16, "x": 16}
    assert data["time"].max() > 0 and data["setup_time"] >= 0
    assert data.backend == gf.backend() and (data["compile_time"] > 0) == (data.backend == "jax")
    assert data["energy"].energy_source == data.energy_source
    assert all({"units", "long_name"} <= set(variable.attrs) for variable in data.values())
    assert {"hardware", "git_commit", "jax_version", "beta", "neighbors"} <= set(data.attrs)
    for repetition in range(2):
        again = gf.Potts(3, data.beta).run(int(data.seed) + repetition, (16, 16), periodic=True)
        np.testing.assert_array_equal(data["labels"][repetition], again.labels)
        assert data["n_sweeps"][repetition] == int(again.n_sweeps)


def test_each_process_times_every_sampler(finished):
    first, second = (read(finished, name) for name in sorted(PAIRED))
    turns = set(zip(first["sampler"].values, first["round"].values, strict=True))
    assert {(s, 0) for s in ("fourier", "spectral", "gibbs")} <= turns
    assert set(first["units"].values[first["sampler"] != "gibbs"]) == {2}
    assert first["units"].values[first["sampler"] == "gibbs"].min() >= 10
    assert (first.process, second.process) == (0, 1)
    assert set(pd.read_csv(finished.folder / COST_TABLE)["se_covers"]) == {"between processes"}
    assert " left." in finished.output


def test_the_config_selects_jax_which_draws_the_same_fields(finished, project):
    project.configure(backend="jax")
    project.snakemake(f"results/{cost('gibbs')}.nc")
    before, after = (read(each, cost("gibbs")) for each in (finished, project))
    assert after.backend == "jax" and after["compile_time"] > 0
    np.testing.assert_array_equal(after["labels"], before["labels"])


def test_a_moved_folder_runs_nothing_again(project):
    assert "Nothing to be done" in project.pending(*TARGETS)[1]


@linux_only
def test_one_core_and_another_directory_give_the_same_results(finished, project, tmp_path):
    other, core = tmp_path / "ailleurs là", min(os.sched_getaffinity(0))
    names = [cost("fourier"), cost("gibbs"), "statistics/spectral/K3"]
    project.snakemake(
        *[f"results/{name}.nc" for name in names],
        *["--cores", "1", "--directory", other],
        launcher=["taskset", "-c", str(core)],
    )
    for name in names:
        first, second = read(finished, name), results.read(other / "results" / f"{name}.nc")
        for variable in {"labels", "n_sweeps", "frequency", "similarity"} & set(first):
            np.testing.assert_array_equal(first[variable], second[variable])


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {"cost": {"sides": [8, 16]}},
            {cost(s, 8) for s in ("fourier", "spectral", "gibbs")}
            | {name.replace("16", "8") for name in PAIRED},
        ),
        (
            {"cost": {"classes": [3, 4], "samplers": ["gibbs"]}},
            {"cost/cpu/gibbs/K4_side16", *PAIRED},
        ),
        (
            {"potts": {"beta": 0.9}, "cost": {"n_bands": 9}},
            {cost("gibbs"), cost("spectral"), *PAIRED},
        ),
        ({"paired": {"processes": 3}}, {"paired/cpu/side16_process2"}),
        (
            {"covariance": {"nu": 2}},
            {cost("fourier"), cost("spectral"), "statistics/spectral/K3", *PAIRED},
        ),
    ],
)
def test_a_config_change_runs_only_its_jobs(project, changes, expected):
    project.configure(**changes)
    assert project.pending(*TARGETS)[0] == expected


@pytest.mark.parametrize(
    ("module", "expected"),
    [
        ("samplers/gaussian/fourier.py", {cost("fourier"), *PAIRED}),
        ("samplers/gaussian/nufft.py", {cost("spectral"), *PAIRED, "statistics/spectral/K3"}),
        ("../native/gaussian/fourier.cpp", {cost("fourier"), *PAIRED}),
        ("samplers/potts/conditional.py", {cost("gibbs"), *PAIRED}),
        ("paper/figures/style.py", set()),
    ],
)
def test_a_code_change_runs_only_its_jobs(project, module, expected):
    project.edit(module)
    sampled, plan = project.pending(*TARGETS)
    assert sampled == expected
    assert FIGURE in plan


@pytest.mark.skipif(gf.backend() == "jax", reason="the core is not in use")
def test_no_job_runs_on_a_core_that_is_older_than_its_source(project):
    project.edit("../native/potts/gibbs.cpp")
    assert "Run make paper or make core" in project.snakemake(COST_TABLE, check=False)


def test_a_killed_run_goes_on_with_the_same_command(project):
    shutil.rmtree(project.folder / "results")
    targets = [f"results/{cost(name)}.nc" for name in ("fourier", "spectral")]
    command = project.make("paper", f"ARGS={' '.join(targets)}", "CONFIG=tiny.yaml")
    options = {"cwd": project.folder, "env": project.environment}
    run = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL, **options)
    try:
        deadline = time.monotonic() + 120
        while len(list(project.folder.glob("results/logs/cost/cpu/*/*.log"))) < 2:
            assert run.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        # A second run must not take the living one for dead.
        os.killpg(run.pid, signal.SIGSTOP)
        assert "cannot be locked" in project.snakemake(COST_TABLE, "--ri", check=False)
    finally:
        os.killpg(run.pid, signal.SIGKILL)
        run.wait()
    (done,) = project.folder.glob("results/cost/cpu/*/*.nc")
    written, locks = done.stat().st_mtime_ns, set(project.folder.glob(".snakemake/locks/*"))
    machine = recovery.signature().partition("-")[0]
    own, foreign = (done.with_name(f".gumfield-{m}-{run.pid}-0.partial") for m in (machine, "far"))
    own.touch()
    foreign.touch()

    project.pending(*targets, "--ri")
    assert locks and all(path.exists() for path in [own, *locks])
    project.run(command)
    assert done.stat().st_mtime_ns == written
    assert foreign.exists() and not own.exists()
    assert all((project.folder / target).exists() for target in targets)


@linux_only
def test_a_full_disk_leaves_no_result_and_the_run_goes_on(project):
    """A limit on file size fails the write part-way, as a full disk does."""
    path = project.folder / "results" / f"{cost('fourier')}.nc"
    limit = path.stat().st_size // 2
    path.unlink()
    output = project.snakemake(
        f"results/{cost('fourier')}.nc",
        check=False,
        launcher=["prlimit", f"--fsize={limit}"],
    )
    assert f"could not write results/{cost('fourier')}.nc" in output
    assert list(path.parent.glob("*")) == []
    project.snakemake(f"results/{cost('fourier')}.nc")
    assert results.read(path).sampler == "fourier"


def test_a_damaged_file_is_named(project):
    path = project.folder / "results" / f"{cost('gibbs')}.nc"
    path.write_bytes(path.read_bytes()[:2000])
    output = project.snakemake(COST_TABLE, "--forcerun", "cost_table", check=False)
    assert f"results/{cost('gibbs')}.nc is damaged" in output
    assert "Traceback" not in output


def test_gpu_jobs_are_planned_without_a_gpu_and_fail_clearly(project):
    project.configure(devices=["cpu", "gpu"])
    project.environment["CUDA_VISIBLE_DEVICES"] = ""
    sampled, plan = project.pending(COST_TABLE)
    lone = {cost(s, device="gpu") for s in ("fourier", "spectral", "gibbs")}
    assert sampled == lone | {name.replace("cpu", "gpu") for name in PAIRED}
    assert plan.count("gpu=1") == plan.count("threads: 2") == 5
    target = f"results/{cost('fourier', device='gpu')}.nc"
    assert "needs a GPU and found none" in project.snakemake(target, check=False)
    assert not (project.folder / target).exists()


def test_copied_gpu_results_are_drawn_and_not_sampled(project):
    project.configure(devices="auto")
    project.environment["CUDA_VISIBLE_DEVICES"] = ""
    shutil.copytree(project.folder / "results/cost/cpu", project.folder / "results/cost/gpu")
    for path in project.folder.glob("results/cost/gpu/*/*.nc"):
        with netCDF4.Dataset(path, "a") as file:
            file.setncatts({"device": "gpu", "hardware": "stand-in GPU"})
        os.utime(path, (1e9, 1e9))
    output = project.snakemake(FIGURE)
    assert "running the CPU half only" in output
    assert "rule cost_cpu" not in output and "rule cost_gpu" not in output
    drawn = pd.read_csv(project.folder / FIGURE.replace(".png", ".csv"))
    assert drawn["device"].value_counts().to_dict() == {"cpu": 3, "gpu": 3}
    assert "3 GPU jobs have no paired files" in output
    assert set(drawn.loc[drawn["device"] == "gpu", "se_covers"]) == {"within one process only"}


def test_a_config_as_people_write_it_gives_the_same_jobs(project):
    text = """
devices: CPU
cost: {classes: 3, sides: [16, "16"], repetitions: 3.0, samplers: [Gibbs, FOURIER, spectral]}
covariance: {kappa: "0.8"}
paired: {processes: 2, rounds: 2, turn_seconds: 5e-3}
energy: {windows: 1, min_seconds: 1e-2}
"""
    (project.folder / "tiny.yaml").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    overrides = "cost={gibbs_repetitions: 2, attempts: 1}"
    plan = project.pending(COST_TABLE, "--config", overrides, "seed=0")[1]
    assert "Nothing to be done" in plan


def test_a_bad_config_stops_before_any_job(project):
    output = project.snakemake("--config", "sed=1", check=False)
    assert "sed: unknown key. Did you mean seed?" in output
    assert len(output.splitlines()) <= 3
