"""From the config to the jobs of ``make beyond``."""

import importlib.util
import sys
from collections.abc import Iterable, Mapping, Sequence

from gumfield.paper import Settings
from gumfield.paper.beyond import names
from gumfield.paper.plan import JobPlan, job_seed

TRUTH_FILE = "beyond/truths/{truth}.nc"
ACCURACY_FILE = "beyond/accuracy/{truth}/noise{noise}/{method}.nc"
IMAGE_FILE = "beyond/images/{truth}/{flaws}/{method}.nc"
TIME_FILE = "beyond/time/{truth}.nc"
MEMORY_FILE = "beyond/memory/process{process}.nc"
PINES_FILE = "beyond/pines/{method}.nc"
_PACKAGES = ("maxflow", "pyfftw", "skimage", "tensorly")

Wildcards = Mapping[str, str]


def require_packages(wildcards: Wildcards) -> list[str]:
    """An input function that adds no file. The paper's own jobs need none of these."""
    if missing := [name for name in _PACKAGES if importlib.util.find_spec(name) is None]:
        sys.exit(
            f"The segmentation experiment needs {', '.join(missing)}. "
            "Run make beyond, or pip install '.[paper,beyond]' in gumfield's folder."
        )
    return []


class Beyond:
    def __init__(self, plan: JobPlan) -> None:
        self._path, self._master = plan.path, plan.config["seed"]
        self._config, self._backend = plan.config["beyond"], {"backend": plan.config["backend"]}
        self.truths, self.noise = self._config["truths"], self._config["noise"]
        self.image_truths = self._config["image_truths"]

    def truth_files(self, truths: Iterable[str]) -> list[str]:
        return [self._path(TRUTH_FILE.format(truth=truth)) for truth in truths]

    def image_files(self) -> list[str]:
        return [
            self._path(IMAGE_FILE.format(truth=truth, flaws=flaws, method=method))
            for truth in self.image_truths
            for flaws in self._config["flaws"]
            for method in names.IMAGE_METHODS
        ]

    def _accuracy_files(self, truths: Iterable[str], levels: Sequence[float]) -> list[str]:
        return [
            self._path(ACCURACY_FILE.format(truth=truth, noise=noise, method=method))
            for truth in truths
            for noise in levels
            for method in names.METHODS
        ]

    def middle_files(self, truths: Iterable[str]) -> list[str]:
        """Those of the middle noise level, which is the one that is timed and shown."""
        return self._accuracy_files(truths, [self.noise[len(self.noise) // 2]])

    def result_files(self) -> list[str]:
        processes = self._config["memory_processes"]
        others = [
            *(TIME_FILE.format(truth=truth) for truth in self.truths),
            *(MEMORY_FILE.format(process=process) for process in range(processes)),
            *(PINES_FILE.format(method=method) for method in names.PINES_METHODS),
        ]
        scored = self._accuracy_files(self.truths, self.noise) + self.image_files()
        return scored + [self._path(file) for file in others]

    def truth_job(self, wildcards: Wildcards) -> Settings:
        return {
            **self._seeded("truth", wildcards["truth"]),
            **self._backend,
            **names.truth(wildcards["truth"]),
            **{name: self._config[name] for name in ("side", "replicates")},
        }

    def noise_job(self, method: str, wildcards: Wildcards) -> Settings:
        return self._accuracy_job(method, wildcards, "noise", float(wildcards["noise"]))

    def image_job(self, method: str, wildcards: Wildcards) -> Settings:
        return self._accuracy_job(method, wildcards, "flaws", wildcards["flaws"])

    def _accuracy_job(
        self, method: str, wildcards: Wildcards, kind: str, level: float | str
    ) -> Settings:
        # The method is no part of the seed: all of them get the same images.
        seeded = self._seeded(kind, wildcards["truth"], level)
        job = {**self.truth_job(wildcards), **seeded, kind: level, "method": method}
        if (names.METHODS | names.IMAGE_METHODS)[method].module != "sampled":
            del job["backend"]  # These rivals do not load the library.
        return job

    def time_job(self, wildcards: Wildcards) -> Settings:
        return {**self.truth_job(wildcards), "method": "all", "device": "cpu"}

    def memory_job(self, wildcards: Wildcards) -> Settings:
        process, side = int(wildcards["process"]), self._config["memory_side"]
        sizes = {"side": side, "n_classes": 3, "replicates": 1, **self._backend}
        return {**self._seeded("memory", process), **sizes, "process": process, "method": "gum"}

    def pines_job(self, wildcards: Wildcards) -> Settings:
        step = self._config["pines_step"]
        return {
            **self._seeded("pines"),
            **self._backend,
            "truth": "indian-pines",
            "method": wildcards["method"],
            "n_classes": 4,
            "side": -(-145 // step),
            "step": step,
            "training_share": self._config["pines_training"],
            "replicates": self._config["pines_splits"],
        }

    def _seeded(self, *identity: object) -> Settings:
        return {"master_seed": self._master, "seed": job_seed(self._master, "beyond", *identity)}
