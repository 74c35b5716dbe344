"""The package outside the checkout, without the ``paper`` extra."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from project import ROOT

pytestmark = pytest.mark.install
A_MAP = "import gumfield as gf; print(gf.DGUM(3, gf.Matern(0.5)).sample(0, (9, 9)))"


def test_a_wheel_with_the_core_and_a_git_url_with_no_compiler(tmp_path):
    def run(*command, **variables):
        inherited = {
            k: v for k, v in os.environ.items() if k not in ("GUMFIELD_BACKEND", "PYTHONPATH")
        }
        return subprocess.check_output(command, cwd=tmp_path, text=True, env=inherited | variables)

    source, scripts = tmp_path / "source", tmp_path / "venv" / "bin"
    shutil.copytree(
        ROOT / "src", source / "src", ignore=shutil.ignore_patterns("__pycache__", "*.so")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    run(*git, "init", "-q"), run(*git, "add", "."), run(*git, "commit", "-qm", "test")
    run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "--no-build-isolation", source)
    run(sys.executable, "-m", "venv", "venv")

    (wheel,), maps = tmp_path.glob("*.whl"), []
    for origin, backend in [(wheel, "native"), (f"git+{source.as_uri()}", "jax")]:
        install = scripts / "pip", "install", "-q", "-c", ROOT / "envs/cpu.txt", origin
        run(*install, CXX=str(tmp_path / "no-compiler"))
        assert run(
            scripts / "python", "-c", "import gumfield; print(gumfield.backend())"
        ).startswith(backend)
        maps.append(run(scripts / "python", "-c", A_MAP))
        assert not {"snakemake", "zeus", "seaborn"} & set(run(scripts / "pip", "list").split())
        location = run(
            scripts / "python", "-c", "import gumfield as gf; print(gf.DGUM and gf.__file__)"
        )
        assert location.startswith(str(tmp_path / "venv"))
        run(
            scripts / "gumfield", "sample", "--classes=3", "--shape=64x96", "--force", "-o", "a.tif"
        )
        run(scripts / "gumfield", "sample", "--like=a.tif", "--force", "-o", "b.nc")
        shown = run(scripts / "gumfield", "stats", "b.nc", "--json", "--plot=b.png", "--force")
        assert json.loads(shown)["shape"] == [64, 96]
        run(scripts / "pip", "uninstall", "-qy", "gumfield")
    assert maps[0] == maps[1]
