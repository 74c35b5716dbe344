"""A GPU's fields against the CPU's: on a card (``make test-gpu``), and on stand-ins."""

import itertools

import numpy as np
import pytest

from gumfield.paper import results, samplers
from gumfield.paper.experiments import cost, paired
from gumfield.paper.measure import agreement, compiled, devices, steady, timing
from project import default_plan

NAMES = ("fourier", "spectral", "gibbs")


def job(sampler, n_classes, side):
    return default_plan().cost_job("gpu", {"sampler": sampler, "K": n_classes, "side": side})


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore::gumfield.CovarianceWarning")
def test_the_card_draws_the_cpus_fields():
    devices.confirm("gpu")
    # cuFFT has other algorithms for other lengths.
    cells = [(7, 150), (3, 256), (2, 2048)]
    jobs = [job(name, *cell) for name, cell in itertools.product(NAMES, cells)]
    agreement.check(jobs, [samplers.load(each) for each in jobs])


def test_the_reference_is_the_field_of_the_same_seed():
    small = job("fourier", 3, 16) | {"kappa": 1.0}
    draw = samplers.load(small)
    agreement.check([small], [draw])


@pytest.mark.parametrize(
    ("changed", "sweeps", "fault"),
    [
        (0, 30, None),
        (10, 30, None),
        (1700, 30, "17.0% of the labels differ"),
        (100, 30, "1.0% of the labels differ"),
        (300, 31, None),
        (5000, 31, "50.0% of the labels differ"),
        (0, 40, "it stops after 40 sweeps, not 30"),
    ],
)
def test_rounding_passes_and_more_does_not(changed, sweeps, fault):
    labels = (np.arange(100**2) < changed).reshape(100, 100)
    assert agreement._difference((labels, sweeps), (np.zeros((100, 100)), 30)) == fault


@pytest.mark.parametrize("experiment", [cost, paired])
def test_a_job_on_a_faulty_gpu_times_nothing(experiment, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "confirm", lambda device: "stand-in")
    monkeypatch.setattr(samplers, "load", lambda job: lambda seed: (np.ones((16, 16)),))
    monkeypatch.setattr(agreement, "_on_the_cpu", lambda jobs: [[np.eye(16)]] * len(jobs))
    monkeypatch.setattr(steady, "settle", lambda device: None)
    monkeypatch.setattr(compiled, "reuse", lambda folder: None)
    for name in ("repeat", "turn"):
        monkeypatch.setattr(timing, name, lambda *arguments: pytest.fail("it was timed"))
    settings = job("fourier", 3, 16)
    if experiment is paired:
        settings = default_plan().paired_job("gpu", {"side": 16, "process": 0})
    with pytest.raises(results.ResultError, match=r"another field on the GPU.*93\.8%"):
        experiment.run(settings, [], [tmp_path / "results/a/b/c/job.nc"])
    assert not list(tmp_path.rglob("*.nc"))
