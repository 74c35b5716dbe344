"""Joules per field, from windows of many fields. Zeus reads RAPL for a CPU and NVML for a GPU."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import sleep
from typing import Any, NamedTuple

import numpy as np

from gumfield.paper.results import Variable


class EnergyWindow(NamedTuple):
    n_fields: int
    seconds: float
    cpu_seconds: float
    #: Credible meter readings, by "cpu" and "gpu".
    joules: dict[str, float]


def summarise(
    windows: Sequence[EnergyWindow], device: str, watts_per_core: float
) -> tuple[dict[str, Variable], dict[str, str]]:
    """The energy variables and attributes of a cost file.

    ``energy`` is the sum of the measured parts if the job's own device was measured. Otherwise it
    is an estimate for a CPU job, and absent for a GPU job. It never adds a reading to an estimate.
    """
    kept = [window for window in windows if device in window.joules] or list(windows)
    metered = [part for part in ("cpu", "gpu") if all(part in window.joules for window in kept)]
    n_fields = np.array([window.n_fields for window in kept])
    cpu_seconds = np.array([window.cpu_seconds for window in kept])
    measured = {part: np.array([w.joules[part] for w in kept]) / n_fields for part in metered}
    estimate = cpu_seconds * watts_per_core / n_fields

    def joules(values: np.ndarray, what: str, source: str) -> Variable:
        return Variable(("window",), values, f"{what} per field", "J", {"energy_source": source})

    variables = {
        "window_fields": Variable(("window",), n_fields, "fields drawn in the window"),
        "window_time": Variable(
            ("window",), [w.seconds for w in kept], "length of the window", "s"
        ),
        "window_cpu_time": Variable(("window",), cpu_seconds, "process CPU time", "s"),
        "cpu_energy": joules(estimate, "CPU energy", ESTIMATED),
    }
    for part, values in measured.items():
        variables[f"{part}_energy"] = joules(values, f"{part.upper()} energy", MEASURED)
    if device in measured:
        source, method = MEASURED, " + ".join({"cpu": "RAPL", "gpu": "NVML"}[p] for p in metered)
        variables["energy"] = joules(np.sum(list(measured.values()), axis=0), "energy", source)
    elif device == "cpu":
        source, method = ESTIMATED, f"process CPU time × {watts_per_core:g} W per core"
        variables["energy"] = joules(estimate, "energy", source)
    else:
        source, method = UNAVAILABLE, "no GPU energy counter"
    return variables, {"energy_source": source, "energy_method": method}


MEASURED, ESTIMATED, UNAVAILABLE = "measured", "estimated", "unavailable"
# Zeus notices a RAPL wrap-around late. The window before then reads far below zero and the one
# after far too high, so a reading past this power per chip is a fault too.
_MOST_WATTS = 2000.0
# Where Zeus looks, on a host and in a container.
_RAPL_FOLDERS = ("/sys/class/powercap/intel-rapl", "/zeus_sys/class/powercap/intel-rapl")
_WINDOW = "gumfield"
# NVML's counter moves about every 100 ms, so a working one moves within this time.
_PROBE_SECONDS = 0.3
# Zeus starts one polling process per RAPL zone, and each burns CPU while it imports.
WARM_UP_SECONDS = 3.0


class Meters:
    """The counters that work here. ``parts`` holds "cpu", "gpu", both or neither."""

    def __init__(self, device: str) -> None:
        self._monitor = None
        with _tolerated_fault():
            self._monitor = _open_monitor(device)
        self.parts: set[str] = set()
        if self._monitor is not None:
            # Some virtual machines have counters that never move.
            for seconds in (WARM_UP_SECONDS, _PROBE_SECONDS):
                self.begin()
                sleep(seconds)
                self.parts |= set(self.end())

    def begin(self) -> None:
        if self._monitor is not None:
            with _tolerated_fault():
                self._monitor.begin_window(_WINDOW, sync_execution=False, restart=True)

    def end(self) -> dict[str, float]:
        """Joules per part since ``begin``, without any part whose reading is not credible.

        The caller must have waited for JAX: Zeus does not do so on a CPU.
        """
        reading = None
        if self._monitor is not None:
            with _tolerated_fault(), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Zeus's advice to approximate a zero reading.
                reading = self._monitor.end_window(_WINDOW, sync_execution=False)
        if reading is None:
            return {}
        return {
            part: sum(chips.values())
            for part, chips in [("cpu", reading.cpu_energy), ("gpu", reading.gpu_energy)]
            if chips and all(0 < joules < _MOST_WATTS * reading.time for joules in chips.values())
        }


@contextmanager
def _tolerated_fault() -> Iterator[None]:
    """A counter that fails costs its reading, and never the job's timings."""
    try:
        yield
    except Exception as error:  # Zeus lets through those of NVML, of files and of zeusd's client.
        print(f"gumfield: an energy counter could not be read ({error!r})", file=sys.stderr)


def _open_monitor(device: str) -> Any:
    # Zeus is slow to import. If that has been done, it may have been told to look elsewhere.
    has_rapl = "zeus.device" in sys.modules or any(
        Path(folder).exists() for folder in _RAPL_FOLDERS
    )
    if device == "cpu" and not has_rapl:
        return None
    from zeus.monitor import ZeusMonitor

    logging.getLogger("zeus").setLevel(logging.WARNING)
    cpus, gpus = _cpu_packages(), _job_gpu() if device == "gpu" else []
    return ZeusMonitor(gpu_indices=gpus, cpu_indices=cpus) if cpus or gpus else None


def _cpu_packages() -> list[int]:
    """The RAPL zones that are processors. A "psys" zone contains them, and would count twice."""
    from zeus.device import get_cpus
    from zeus.exception import ZeusBaseError

    try:
        zones: Any = get_cpus()
        # zeusd does not pass a zone's name on, but any user may read it.
        files = [Path(zones.rapl_dir, f"intel-rapl:{z.cpu_index}", "name") for z in zones.cpus]
        return [index for index, file in enumerate(files) if file.read_text().startswith("package")]
    except (ZeusBaseError, OSError):
        return []


def _job_gpu() -> list[int]:
    """Zeus's index for the first visible GPU, which is JAX's, if it has an energy counter."""
    import pynvml
    from zeus.device import get_gpus
    from zeus.exception import ZeusBaseError

    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    first = (visible or "0").split(",")[0].strip()
    if first.startswith("MIG"):
        return []  # The counter covers the whole card, with other people's slices.
    try:
        if not first.isdigit():
            pynvml.nvmlInit()
            first = str(pynvml.nvmlDeviceGetIndex(pynvml.nvmlDeviceGetHandleByUUID(first)))
        os.environ["CUDA_VISIBLE_DEVICES"] = first  # Zeus takes indices only, and reads them once.
        # Zeus goes by the architecture, but many virtual GPUs have no counter: only a read tells.
        get_gpus().get_total_energy_consumption(0)
        return [0] if get_gpus().supports_get_total_energy_consumption(0) else []
    except (ZeusBaseError, pynvml.NVMLError):
        return []
    finally:
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        if visible is not None:
            os.environ["CUDA_VISIBLE_DEVICES"] = visible
