"""Measuring again after other work, on made-up counters and beside a real busy process."""

import os
import subprocess
import sys
import time
from collections import namedtuple

import psutil
import pytest

from gumfield._support import machine
from gumfield.paper.measure import disturbance

Counters = namedtuple("Counters", "user steal idle guest")


@pytest.fixture
def measured(monkeypatch):
    """Attempts of 10 s on four cores, in which this process works 12 s and others as given."""

    def run(others, most_attempts=3, usable=4):
        clock = {"wall": 0.0, "process": 0.0, "others": 0.0}
        script = enumerate(others)

        def counters(percpu):
            user = (clock["process"] + clock["others"] / 2) / 4
            steal = clock["others"] / 8
            return [Counters(user, steal, clock["wall"] - user - steal, user / 3)] * 4

        def measure():
            number, seconds = next(script)
            for name, step in [("wall", 10), ("process", 12), ("others", seconds)]:
                clock[name] += step
            return number

        monkeypatch.setattr(psutil, "cpu_times", counters)
        monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2, 3}, raising=False)
        monkeypatch.setattr(machine, "cores", lambda: usable)
        monkeypatch.setattr(time, "perf_counter", lambda: clock["wall"])
        monkeypatch.setattr(time, "process_time", lambda: clock["process"])
        monkeypatch.setattr(time, "sleep", lambda seconds: None)
        kept, conditions = disturbance.least_disturbed(measure, most_attempts)
        return kept, conditions["attempts"], round(conditions["disturbance"], 2)

    return run


def test_a_quiet_job_measures_once(measured):
    assert measured([2]) == (0, 1, 0.05)


def test_a_disturbed_job_measures_until_it_is_quiet(measured, capsys):
    assert measured([10, 0]) == (1, 2, 0)
    assert "other work took 25% of the cores" in capsys.readouterr().err


def test_the_least_disturbed_attempt_is_kept_when_none_is_quiet(measured):
    assert measured([20, 8, 12]) == (1, 3, 0.2)


def test_work_on_cores_beyond_a_quota_does_no_harm(measured):
    assert measured([20], usable=2) == (0, 1, 0)


@pytest.mark.skipif(sys.platform != "linux", reason="binds processes to a core")
def test_a_real_process_on_the_same_core_is_noticed():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        work = [sys.executable, "-c", "import time\nwhile time.process_time() < 0.3: pass"]
        _, conditions = disturbance.least_disturbed(lambda: subprocess.run(work, check=True), 1)
    finally:
        os.sched_setaffinity(0, allowed)
    assert conditions["disturbance"] > 0.5
