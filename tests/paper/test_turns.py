"""The timing of turns and of the first call, on a clock that only the stand-in samplers move."""

import itertools
import os
import subprocess
import sys
from collections import Counter

import pytest

from gumfield.paper import samplers
from gumfield.paper.experiments import paired
from gumfield.paper.measure import timing
from project import default_plan

SWEEPS = 30


@pytest.fixture
def schedule(monkeypatch):
    """The turns of K = 2 and 3, if a sweep and a component take these times once they are warm."""
    now, calls = [0.0], []
    monkeypatch.setattr(timing.time, "perf_counter", lambda: now[0])

    def turns(sweep, component):
        def load(cell):
            name, gibbs = (cell["sampler"], cell["n_classes"]), cell["sampler"] == "gibbs"
            units = min(SWEEPS, cell["max_sweeps"]) if gibbs else cell["n_classes"] - 1

            def draw(seed):
                cold = not calls or calls[-1][0] != name
                now[0] += units * (sweep if gibbs else component) * (3 if cold else 1)
                calls.append((name, seed))
                return (0, units, True) if gibbs else (0,)

            return draw

        monkeypatch.setattr(samplers, "load", load)
        cells = default_plan().paired_job("cpu", {"side": 16, "process": 0})["cells"][:6]
        taken = list(paired.take_turns([paired.Contender(cell) for cell in cells], 4, 0.03))
        for turn in taken:
            assert turn["unit_time"] == pytest.approx(sweep if turn["units"] == 30 else component)
        return taken

    return turns


def test_short_fields_take_every_round_in_changing_order(schedule):
    order = [(turn["K"], turn["sampler"][0]) for turn in schedule(1e-4, 1e-3)]
    there, back = (list(itertools.product((2, 3), names)) for names in ("fgs", "sgf"))
    assert order == 2 * (there + back)


def test_a_long_field_is_drawn_once_between_two_turns_of_the_others(schedule):
    counts = Counter(turn["sampler"] for turn in schedule(0.1, 0.05) if turn["K"] == 2)
    assert counts == {"gibbs": 1, "fourier": 2, "spectral": 2}


def test_set_up_is_what_the_first_call_takes_beyond_the_second(monkeypatch):
    monkeypatch.setattr(timing.time, "perf_counter", iter([0, 5, 5, 6]).__next__)
    assert timing.warm_up(lambda seed: 0, 0) == (4, 0)


def test_a_sides_processes_are_spread_over_the_run_after_its_lone_jobs():
    priority = default_plan().priority
    first, *_, last = (priority({"side": "16", "process": process}) for process in range(3))
    assert priority({"side": "16"}) > first > priority({"side": "32"})
    assert priority({"side": "2048"}) > priority({}) > last > 0


@pytest.mark.skipif(sys.platform != "linux", reason="binds threads on Linux only")
def test_workers_get_a_core_each_and_the_caller_keeps_them_all():
    script = """
import os
from gumfield.paper.measure import steady
steady.settle("cpu")
print(sorted(core for worker in steady._xla_workers() for core in os.sched_getaffinity(worker)))
print(sorted(os.sched_getaffinity(0)))
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.splitlines() == [str(sorted(os.sched_getaffinity(0)))] * 2
