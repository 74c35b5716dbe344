"""The limits on memory and cores, on stand-in control groups and devices."""

from types import SimpleNamespace

import psutil
import pytest

from gumfield._support import machine, memory

GB = 10**9
SLURM = "system.slice/slurmstepd.scope/job_7"
NO_LIMIT_V1 = 2**63 - 4096


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    def install(groups, limits):
        for name, value in limits.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{value}\n")
        if groups:
            (tmp_path / "own").write_text(f"{groups}\n")
        monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
        monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)

    return install


@pytest.fixture
def capacity(control_groups, monkeypatch):
    def on(groups, limits, device=None):
        control_groups(groups, limits)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=16 * GB))
        devices = [SimpleNamespace(memory_stats=lambda: device)]
        monkeypatch.setattr(memory.jax, "local_devices", lambda: devices)
        return memory.capacity.__wrapped__()

    return on


@pytest.mark.parametrize(
    ("groups", "limits", "expected"),
    [
        pytest.param(None, {}, 16, id="no control groups"),
        pytest.param("0::/", {"memory.max": 3 * GB}, 3, id="container"),
        pytest.param("0::/a:b.scope", {"a:b.scope/memory.max": 2 * GB}, 2, id="systemd"),
        pytest.param(
            f"0::/{SLURM}/step_0/task_0",
            {f"{SLURM}/memory.max": 4 * GB, f"{SLURM}/step_0/task_0/memory.max": "max"},
            4,
            id="Slurm",
        ),
        pytest.param(
            "5:cpu:/other\n4:memory,hugetlb:/slurm/job_7/step_0\n0::/",
            {
                "memory/slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT_V1,
                "memory/slurm/job_7/memory.limit_in_bytes": 5 * GB,
                "memory/other/memory.limit_in_bytes": GB,
            },
            5,
            id="Slurm on version 1",
        ),
        pytest.param(
            "4:memory:/docker/abc",
            {"memory/memory.limit_in_bytes": 6 * GB},
            6,
            id="container on version 1",
        ),
        pytest.param("0::/mine", {"mine/memory.max": 99 * GB}, 16, id="more than the machine"),
    ],
)
def test_the_tightest_limit_above_the_process_counts(capacity, groups, limits, expected):
    assert capacity(groups, limits) == expected * GB


def test_a_gpu_is_not_capped_by_its_host(capacity):
    assert capacity("0::/", {"memory.max": 3 * GB}, {"bytes_limit": 80 * GB}) == 80 * GB


@pytest.mark.parametrize(
    ("groups", "limits", "expected"),
    [
        (None, {}, 8),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "6400000 100000"}, 8),
        ("0::/a/b", {"a/cpu.max": "10000 100000", "a/b/cpu.max": "400000 100000"}, 1),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": 2000, "cpu/a/cpu.cfs_period_us": 1000}, 2),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": -1, "cpu/a/cpu.cfs_period_us": 1000}, 8),
    ],
)
def test_a_quota_of_cpu_time_limits_the_cores(
    control_groups, monkeypatch, groups, limits, expected
):
    control_groups(groups, limits)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(machine, "_quota_in_cores", machine._quota_in_cores.__wrapped__)
    assert machine.cores() == expected
