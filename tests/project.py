"""A copy of the project in which tests can run Snakemake and edit code."""

import copy
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml
from snakemake.utils import update_config

from gumfield.paper import config, plan

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures" / "v1"
RELEASED = FIXTURES / "released"
SCHEMA = ROOT / "workflow/schemas/config.schema.yaml"
DEFAULT = config.read(ROOT / "config/config.yaml")
TINY = {
    "devices": ["cpu"],
    "cost": {
        "classes": [3],
        "sides": [16],
        "repetitions": 3,
        "gibbs_repetitions": 2,
        "attempts": 1,
    },
    "covariance": {"kappa": 0.8},
    "paired": {"processes": 2, "rounds": 2, "turn_seconds": 0.005},
    "energy": {"windows": 1, "min_seconds": 0.01},
    "statistics": {"classes": [3], "side": 24, "n_fields": 3, "max_distance": 5},
    "cluster": {"timing_cores": 2},
}
COST_TABLE = "results/tables/cost.csv"


def default_plan():
    return plan.JobPlan(config.load([DEFAULT, {"devices": "cpu"}], SCHEMA))


def merged(base, changes):
    result = copy.deepcopy(base)
    update_config(result, changes)
    return result


class Project:
    def __init__(self, folder, source=ROOT):
        self.folder = self.workdir = folder
        if source == ROOT:
            for name in ("src", "workflow", "config", "envs"):
                shutil.copytree(ROOT / name, folder / name)
            for name in ("Snakefile", "Makefile"):
                shutil.copy(ROOT / name, folder)
        else:
            shutil.copytree(source, folder)
        self.environment = os.environ | {"PYTHONPATH": str(folder / "src"), "MAKEFLAGS": ""}
        self.configure()

    def configure(self, **changes):
        (self.folder / "tiny.yaml").write_text(yaml.safe_dump(merged(TINY, changes)))

    def snakemake(self, *arguments, check=True, launcher=()):
        command = [*launcher, sys.executable, "-m", "snakemake", *map(str, arguments)]
        if "--profile" not in command and "--cores" not in command:
            command += ["--cores", "2"]
        return self.run([*command, "--configfile", self.folder / "tiny.yaml"], check)

    def make(self, target, *settings):
        """The command for a make target, in the tests' own environment."""
        old = ["--assume-old=env", "--assume-old=env-beyond"]
        return ["make", *old, target, f'RUN="{sys.executable}" -m', *settings]

    def run(self, command, check=True):
        done = subprocess.run(
            command,
            cwd=self.folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=400,
        )
        assert (done.returncode == 0) == check, done.stdout
        return done.stdout

    def pending(self, *arguments):
        """The NetCDF files that a run would write, and its whole plan."""
        plan = self.snakemake(*arguments, "--dry-run")
        return set(re.findall(r"output: results/(\S+)\.nc", plan)), plan

    def edit(self, module):
        with (self.folder / "src" / "gumfield" / module).open("a") as file:
            file.write("\nEDITED = True\n" if module.endswith(".py") else "// Edited.\n")
