import sys

import pytest

import helpers
from gumfield import cli


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="Run the random tests with other seeds.")


def pytest_configure(config):
    helpers.SEED = config.getoption("seed")


@pytest.fixture(params=["core", "jax"])
def backend(request):
    """Runs a test on the core's widest instruction set, and again on JAX."""
    from gumfield.samplers import native

    name = "jax" if request.param == "jax" else native.backends()[-1]
    if request.param == "core" and name == "jax":
        pytest.skip("the core was not built")
    with native.using(name):
        yield request.param


@pytest.fixture
def gumfield(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder. Returns its output, or its one-line error.

    ``gumfield.stderr`` then holds its warnings.
    """
    monkeypatch.chdir(tmp_path)

    def run(line, fails=False):
        monkeypatch.setattr(sys, "argv", ["gumfield", *line.split()])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        output = capsys.readouterr()
        run.stderr = output.err
        assert bool(ended.value.code) == fails, (ended.value.code, output.err)
        if fails:
            assert len(ended.value.code.splitlines()) == 1
        return ended.value.code if fails else output.out

    return run
