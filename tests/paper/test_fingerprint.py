"""Which code a job depends on."""

import sys
from pathlib import Path

import pytest

import gumfield as gf
from gumfield.paper import fingerprint
from gumfield.paper.experiments import statistics

SAMPLERS = ("fourier", "spectral", "gibbs", "synchronous")
STEP = "experiments.statistics:run"
PACKAGE = Path(gf.__file__).parent


@pytest.mark.parametrize(
    ("pattern", "users"),
    [
        ("samplers/philox.py", set(SAMPLERS)),
        ("covariance.py", {"fourier", "spectral"}),
        ("simplex.py", {"fourier", "spectral"}),
        ("samplers/gaussian/components.py", {"fourier", "spectral"}),
        ("samplers/gaussian/embedding.py", {"fourier"}),
        ("samplers/gaussian/spectral.py", {"spectral"}),
        ("samplers/potts/[!e]*.py", {"gibbs", "synchronous"}),
        ("samplers/potts/external.py", set()),
        ("paper/samplers/synchronous.py", {"synchronous"}),
        ("paper/figures/*.py", set()),
        ("posterior/**/*.py", set()),
        ("io/*.py", set()),
        ("tasks/*.py", set()),
        ("cli/*.py", set()),
    ],
)
def test_which_samplers_depend_on_a_module(pattern, users):
    names = [module_name(path) for path in PACKAGE.glob(pattern)]
    assert names
    for name in names:
        assert {s for s in SAMPLERS if name in fingerprint.modules(STEP, [s])} == users, name


@pytest.mark.parametrize(
    ("pattern", "users"),
    [
        ("CMakeLists.txt", set(SAMPLERS)),
        ("philox.hpp", set(SAMPLERS)),
        ("threads.cpp", set(SAMPLERS)),
        ("gaussian/fft.*", {"fourier", "spectral"}),
        ("gaussian/fourier.*", {"fourier"}),
        ("gaussian/spectral.*", {"spectral"}),
        ("gaussian/waves.*", {"spectral"}),
        ("potts/*", {"gibbs", "synchronous"}),
    ],
)
def test_which_samplers_depend_on_a_file_of_the_core(pattern, users):
    paths = list((PACKAGE.parent / "native").glob(pattern))
    assert paths
    for path in paths:
        assert {s for s in SAMPLERS if path in fingerprint.native_files(STEP, [s])} == users, path


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_function_that_a_job_calls_is_in_its_fingerprint(sampler, tmp_path):
    model = {"kappa": 2, "nu": 1, "sigma": 1, "n_bands": 9, "beta": 1, "neighbors": 8}
    sizes = {"side": 11, "n_classes": 2, "n_fields": 2, "kept_fields": 1, "max_distance": 3}
    job = {"sampler": sampler, "seed": 0, "periodic": False, "max_sweeps": 10, **model, **sizes}
    files = set()

    def note(frame, event, argument):
        if frame.f_code.co_flags & 1:  # A function, not the body of a module or a class.
            files.add(frame.f_code.co_filename)

    sys.settrace(note)
    try:
        statistics.run(job, [], [tmp_path / "job.nc"])
    finally:
        sys.settrace(None)
    called = {module_name(Path(file)) for file in files if file.startswith(str(PACKAGE))}
    assert "samplers.philox" in called
    assert called <= fingerprint.modules(STEP, [sampler])


def test_every_form_of_import_counts(monkeypatch):
    text = "import gumfield as g, gumfield.stats\nfrom gumfield import Matern\ng.Potts"
    monkeypatch.setattr(fingerprint, "_source", lambda name: text)
    assert fingerprint._imports.__wrapped__("paper.new") == {
        "stats",
        "covariance",
        "potts",
        "paper",
    }
