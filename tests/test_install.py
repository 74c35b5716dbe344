"""The package outside the checkout, without the ``paper`` extra."""

import json
import shutil
import subprocess
import sys

import pytest

from project import ROOT

pytestmark = pytest.mark.install


def test_wheel_and_git_url(tmp_path):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    source, scripts = tmp_path / "source", tmp_path / "venv" / "bin"
    shutil.copytree(ROOT / "src", source / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    run(*git, "init", "-q"), run(*git, "add", "."), run(*git, "commit", "-qm", "test")
    run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "--no-build-isolation", source)
    run(sys.executable, "-m", "venv", "venv")

    for origin in (*tmp_path.glob("*.whl"), f"git+{source.as_uri()}"):
        run(scripts / "pip", "install", "-q", "-c", ROOT / "envs/cpu.txt", origin)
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
