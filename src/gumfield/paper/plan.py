"""From the config to jobs: their files, their settings and their resources."""

import hashlib
import itertools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gumfield.paper import Settings
from gumfield.paper.measure import devices

COST_FILE = "cost/{device}/{sampler}/K{K}_side{side}.nc"
STATISTICS_FILE = "statistics/{sampler}/K{K}.nc"
POTTS_STATISTICS_FILE = "statistics/{sampler}/K{K}_beta{beta}.nc"
SOFTNESS_FILE = "phase/softness_kappa{kappa}.nc"
PHASE_FILE = "phase/dgum_K{K}.nc"
ILLUSTRATION_FILE = "illustration/fields.nc"

# Bytes per site, and seconds per site and class for one field. They are several times what two
# cores need, because a scheduler kills a job that exceeds them.
_BYTES_PER_SITE = {"fourier": 60, "spectral": 70, "gibbs": 40, "synchronous": 40}
_SECONDS_PER_SITE = {"fourier": 5e-8, "spectral": 8e-8, "gibbs": 4e-7, "synchronous": 4e-7}


def job_seed(master_seed: int, *identity: object) -> int:
    """A seed from the master seed and the job's own identity, with room to count up from it."""
    digest = hashlib.sha256(json.dumps([master_seed, *identity]).encode()).digest()
    return int.from_bytes(digest[:8]) >> 2


class Plan:
    """The jobs of a checked config."""

    def __init__(self, config: Settings) -> None:
        self.config = config
        self.output_dir = Path(config["output_dir"])
        self.devices = config["devices"]
        if self.devices == ["auto"]:
            self.devices = ["cpu", "gpu"] if devices.gpu_is_usable() else ["cpu"]

    def path(self, relative: str) -> str:
        return (self.output_dir / relative).as_posix()

    def log(self, relative: str) -> str:
        """The log of the job that writes this file."""
        return self.path(f"logs/{relative.rpartition('.')[0]}.log")

    def notes(self) -> list[str]:
        """What the user should know about the devices."""
        notes = []
        if self.config["devices"] == ["auto"] and "gpu" not in self.devices:
            notes.append("devices is auto and no usable GPU was found: running the CPU half only.")
        if copied := self._copied_cost_files():
            notes.append(f"Using {len(copied)} cost files of another device as they are.")
        return notes

    def cost_files(self) -> list[str]:
        planned = [path for device in self.devices for path in self._cost_grid(device)]
        return planned + self._copied_cost_files()

    def _copied_cost_files(self) -> list[str]:
        others = [device for device in ("cpu", "gpu") if device not in self.devices]
        return [path for other in others for path in self._cost_grid(other) if Path(path).exists()]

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
            "device": device,
            "side": side,
            "n_fields": cost["gibbs_repetitions" if sampler == "gibbs" else "repetitions"],
            "kept_fields": self.config["kept_fields"],
            **{f"energy_{name}": value for name, value in self.config["energy"].items()},
        }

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
        master = self.config["seed"]
        return {"master_seed": master, "seed": job_seed(master, *identity)}

    def _model(self, sampler: str, n_classes: int, n_bands: int, beta: float) -> Settings:
        """Only what this sampler uses, so that other keys do not rerun it."""
        own = {
            "fourier": self.config["covariance"],
            "spectral": {**self.config["covariance"], "n_bands": n_bands},
        }.get(sampler, {**self.config["potts"], "beta": beta})
        return {
            "sampler": sampler,
            "n_classes": n_classes,
            "periodic": sampler != "spectral",
            **own,
        }

    def cluster_resources(self, device: str) -> dict[str, Any]:
        """The partition and the account, where they are set."""
        cluster = self.config["cluster"]
        named = {
            "slurm_partition": cluster[f"{device}_partition"],
            "slurm_account": cluster["account"],
        }
        return {name: value for name, value in named.items() if value}


def memory_mb(job: Settings, attempt: int) -> int:
    """The memory to ask a scheduler for. It doubles at each retry."""
    held = job.get("kept_fields", 0) if "device" in job else 16 * job.get("n_fields", 8)
    per_site = _BYTES_PER_SITE[job.get("sampler", "fourier")] + job.get("n_classes", 3) + 2 * held
    libraries = 3000 if job.get("device") == "gpu" else 900
    return math.ceil(libraries + per_site * job["side"] ** 2 / 1e6) * 2 ** (attempt - 1)


def runtime_minutes(job: Settings, attempt: int) -> int:
    """The run time to ask a scheduler for. It doubles at each retry."""
    n_fields = job.get("n_fields", 8) * job.get("n_points", 1)
    per_site = _SECONDS_PER_SITE[job.get("sampler", "gibbs")] * job.get("n_classes", 3)
    windows = job.get("energy_windows", 0) * job.get("energy_min_seconds", 0)
    seconds = 240 + 2 * windows + n_fields * per_site * job["side"] ** 2
    return math.ceil(seconds / 60) * 2 ** (attempt - 1)
