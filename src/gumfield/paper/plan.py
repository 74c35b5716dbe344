"""From the config to jobs: their files, their settings and their order."""

import bisect
import hashlib
import itertools
import json
from collections.abc import Callable, Mapping
from pathlib import Path

from gumfield.paper import Settings
from gumfield.paper.measure import devices

COST_FILE = "cost/{device}/{sampler}/K{K}_side{side}.nc"
PAIRED_FILE = "paired/{device}/side{side}_process{process}.nc"
PAIRED_ON_JAX_FILE = "paired_on_jax/{device}/side{side}_process{process}.nc"
STATISTICS_FILE = "statistics/{sampler}/K{K}.nc"
POTTS_STATISTICS_FILE = "statistics/{sampler}/K{K}_beta{beta}.nc"
SOFTNESS_FILE = "phase/softness_kappa{kappa}.nc"
PHASE_FILE = "phase/dgum_K{K}.nc"
ILLUSTRATION_FILE = "illustration/fields.nc"
#: Those of the cost jobs' sides at which JAX is timed too. Each program takes a second to compile,
#: so a small, a middle and a large side with the least and the greatest K stand for all.
JAX_SIDES = (64, 256, 1024)


def job_seed(master_seed: int, *identity: object) -> int:
    """A seed from the master seed and the job's own identity, with room to count up from it."""
    digest = hashlib.sha256(json.dumps([master_seed, *identity]).encode()).digest()
    return int.from_bytes(digest[:8]) >> 2


class JobPlan:
    """The jobs of a checked config. ``relocate`` is what Snakemake will do to their paths."""

    def __init__(self, config: Settings, relocate: Callable[[str], str] = str) -> None:
        self.config, self._relocate = config, relocate
        self.output_dir = Path(config["output_dir"])
        self.devices = config["devices"]
        if self.devices == ["auto"]:
            self.devices = ["cpu", "gpu"] if devices.gpu_is_usable() else ["cpu"]

    def path(self, relative: str) -> str:
        return (self.output_dir / relative).as_posix()

    def on_disk(self, path: str) -> Path:
        return Path(self._relocate(path))

    def log(self, relative: str) -> str:
        """The log of the job that writes this file."""
        return self.path(f"logs/{relative.rpartition('.')[0]}.log")

    def notes(self) -> list[str]:
        """What the user should know about the devices."""
        notes = []
        if self.config["devices"] == ["auto"] and "gpu" not in self.devices:
            notes.append("devices is auto and no usable GPU was found: running the CPU half only.")
        if copied := self._copied(self._cost_grid):
            notes.append(f"Using {len(copied)} cost files of another device as they are.")
            if not self._copied(self._paired_grid):
                notes.append("Copy paired/ too, or their errors will miss how processes vary.")
        return notes

    def cost_files(self) -> list[str]:
        return self._planned(self._cost_grid) + self._copied(self._cost_grid)

    def paired_files(self) -> list[str]:
        return self._planned(self._paired_grid) + self._copied(self._paired_grid)

    def backend_files(self) -> list[str]:
        """The CPU's paired files that are compared with JAX's, and those of JAX."""
        if "cpu" not in self.devices:
            return []
        patterns = [PAIRED_FILE] + [PAIRED_ON_JAX_FILE] * (self.config["backend"] != "jax")
        sides = [side for side in self.config["cost"]["sides"] if side in JAX_SIDES]
        return [path for pattern in patterns for path in self._processes(pattern, "cpu", sides)]

    def _planned(self, grid: Callable[[str], list[str]]) -> list[str]:
        return [path for device in self.devices for path in grid(device)]

    def _copied(self, grid: Callable[[str], list[str]]) -> list[str]:
        others = [device for device in ("cpu", "gpu") if device not in self.devices]
        return [path for other in others for path in grid(other) if self.on_disk(path).exists()]

    def _paired_grid(self, device: str) -> list[str]:
        return self._processes(PAIRED_FILE, device, self.config["cost"]["sides"])

    def _processes(self, pattern: str, device: str, sides: list[int]) -> list[str]:
        return [
            self.path(pattern.format(device=device, side=side, process=process))
            for side in sides
            for process in range(self.config["paired"]["processes"])
        ]

    def _cost_grid(self, device: str) -> list[str]:
        cost = self.config["cost"]
        return [
            self.path(COST_FILE.format(device=device, sampler=sampler, K=k, side=side))
            for sampler, k, side in itertools.product(
                cost["samplers"], cost["classes"], cost["sides"]
            )
        ]

    def balance_files(self) -> list[str]:
        beta = self.config["potts"]["beta"]
        return [
            self._statistics_file(sampler, k, beta)
            for sampler in ("fourier", "spectral", "gibbs")
            for k in self.config["statistics"]["classes"]
        ]

    def similarity_files(self) -> list[str]:
        cases = [
            self._statistics_file(sampler, case["classes"], case["beta"])
            for case in self.config["statistics"]["similarity_cases"]
            for sampler in ("fourier", "spectral", "gibbs", "synchronous")
        ]
        return sorted({*cases, *self.balance_files()})

    def _statistics_file(self, sampler: str, n_classes: int, beta: float) -> str:
        pattern = STATISTICS_FILE if sampler in ("fourier", "spectral") else POTTS_STATISTICS_FILE
        return self.path(pattern.format(sampler=sampler, K=n_classes, beta=beta))

    def phase_files(self) -> list[str]:
        phase = self.config["phase"]
        softness = [SOFTNESS_FILE.format(kappa=kappa) for kappa in phase["kappas"]]
        return [self.path(p) for p in softness + [PHASE_FILE.format(K=k) for k in phase["classes"]]]

    def cost_job(self, device: str, wildcards: Mapping[str, str]) -> Settings:
        cost, sampler = self.config["cost"], wildcards["sampler"]
        n_classes, side = int(wildcards["K"]), int(wildcards["side"])
        return {
            # The device is no part of the seed: both devices draw the same fields.
            **self._seeded("cost", sampler, n_classes, side),
            **self._model(sampler, n_classes, cost["n_bands"], self.config["potts"]["beta"]),
            **self._placed(device),
            "side": side,
            "n_fields": cost["gibbs_repetitions" if sampler == "gibbs" else "repetitions"],
            "kept_fields": self.config["kept_fields"],
            "most_attempts": cost["attempts"],
            **{f"energy_{name}": value for name, value in self.config["energy"].items()},
        }

    def paired_job(self, device: str, wildcards: Mapping[str, str]) -> Settings:
        """One process, in which every sampler and K takes its turns at one side."""
        cost, side, process = self.config["cost"], int(wildcards["side"]), int(wildcards["process"])
        cells = [
            {
                **self._model(sampler, n_classes, cost["n_bands"], self.config["potts"]["beta"]),
                "side": side,
                "seed": job_seed(self.config["seed"], "paired", sampler, n_classes, side, process),
            }
            for n_classes in cost["classes"]
            for sampler in cost["samplers"]
        ]
        return {
            "master_seed": self.config["seed"],
            **self._placed(device),
            "side": side,
            "process": process,
            **{name: self.config["paired"][name] for name in ("rounds", "turn_seconds")},
            "most_attempts": cost["attempts"],
            "cells": cells,
        }

    def paired_on_jax_job(self, device: str, wildcards: Mapping[str, str]) -> Settings:
        job, classes = self.paired_job(device, wildcards), self.config["cost"]["classes"]
        cells = [cell for cell in job["cells"] if cell["n_classes"] in (classes[0], classes[-1])]
        return {**job, "backend": "jax", "cells": cells}

    def priority(self, wildcards: Mapping[str, str]) -> int:
        """The higher, the sooner.

        The sides go up. A side's paired jobs follow its lone ones, whose compiled code they use,
        and are spread over the rest of the run, so that their errors see the machine drift.
        """
        sides, place = self.config["cost"]["sides"], dict(wildcards.items())
        slot: float = len(sides)  # Of the jobs that are not timed.
        if "side" in place:
            slot = bisect.bisect_left(sides, int(place["side"]))
        if "process" in place:
            progress = min(1, int(place["process"]) / (self.config["paired"]["processes"] - 1))
            slot += 0.5 + progress * (len(sides) - slot)
        return round(100 * (len(sides) + 1 - slot))

    def statistics_job(self, wildcards: Mapping[str, str]) -> Settings:
        statistics, sampler, n_classes = (
            self.config["statistics"],
            wildcards["sampler"],
            int(wildcards["K"]),
        )
        beta = float(wildcards.get("beta", 0))
        return {
            **self._seeded("statistics", sampler, n_classes, beta),
            **self._model(sampler, n_classes, statistics["n_bands"], beta),
            **{name: statistics[name] for name in ("side", "n_fields", "max_distance")},
            "kept_fields": self.config["kept_fields"],
        }

    def softness_job(self, wildcards: Mapping[str, str]) -> Settings:
        kappa = float(wildcards["kappa"])
        return {**self._phase_job(3), **self._seeded("softness", kappa), "kappa": kappa}

    def phase_job(self, wildcards: Mapping[str, str]) -> Settings:
        n_classes = int(wildcards["K"])
        return {**self._phase_job(n_classes), **self._seeded("phase", n_classes)}

    def _phase_job(self, n_classes: int) -> Settings:
        return {
            "sampler": "fourier",
            "n_classes": n_classes,
            **{name: self.config["covariance"][name] for name in ("nu", "sigma")},
            **{name: self.config["phase"][name] for name in ("side", "n_fields", "n_points")},
        }

    def illustration_job(self, wildcards: Mapping[str, str]) -> Settings:
        return {
            **self._seeded("illustration"),
            **self.config["covariance"],
            **self.config["potts"],
            **self.config["illustration"],
        }

    def similarity_settings(self, wildcards: Mapping[str, str]) -> Settings:
        """Which rows of the similarity table belong to Fig. 9, and which to Table 1's fields."""
        statistics = self.config["statistics"]
        return {
            "cases": statistics["similarity_cases"],
            "classes": statistics["classes"],
            "beta": self.config["potts"]["beta"],
        }

    def _seeded(self, *identity: object) -> Settings:
        master, backend = self.config["seed"], self.config["backend"]
        return {"master_seed": master, "seed": job_seed(master, *identity), "backend": backend}

    def _placed(self, device: str) -> Settings:
        """A GPU always runs JAX, so the config's back end must not rerun its jobs."""
        return {"device": device, "backend": self.config["backend"] if device == "cpu" else "jax"}

    def _model(self, sampler: str, n_classes: int, n_bands: int, beta: float) -> Settings:
        """Only what this sampler uses, so that other keys do not rerun it."""
        parameters = {
            "fourier": self.config["covariance"],
            "spectral": {**self.config["covariance"], "n_bands": n_bands},
        }.get(sampler, {**self.config["potts"], "beta": beta})
        return {
            "sampler": sampler,
            "n_classes": n_classes,
            "periodic": sampler != "spectral",
            **parameters,
        }
