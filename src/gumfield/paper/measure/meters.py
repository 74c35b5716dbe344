"""Energy counters, read through Zeus: RAPL for the CPU and NVML for the GPU."""

import logging
import os
import warnings
from time import sleep
from typing import Any

# Zeus notices a RAPL wrap-around late. The window before then reads far below zero and the one
# after far too high, so a reading past this power per chip is a fault too.
_MOST_WATTS = 2000.0
_WINDOW = "gumfield"
_PROBE_SECONDS = 0.3
# Zeus starts one polling process per RAPL zone, and each burns CPU while it imports.
WARM_UP_SECONDS = 3.0


class Meters:
    """The counters that work here. ``parts`` holds "cpu", "gpu", both or neither."""

    def __init__(self, device: str) -> None:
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
            self._monitor.begin_window(_WINDOW, sync_execution=False)

    def end(self) -> dict[str, float]:
        """Joules per part since ``begin``, without any part whose reading is not credible.

        The caller must have waited for JAX: Zeus does not do so on a CPU.
        """
        if self._monitor is None:
            return {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Zeus's advice to approximate a zero reading.
            reading = self._monitor.end_window(_WINDOW, sync_execution=False)
        return {
            part: sum(chips.values())
            for part, chips in [("cpu", reading.cpu_energy), ("gpu", reading.gpu_energy)]
            if chips and all(0 < joules < _MOST_WATTS * reading.time for joules in chips.values())
        }


def _open_monitor(device: str) -> Any:
    from zeus.device.cpu import rapl

    if device == "cpu" and not rapl.rapl_is_available():
        return None  # Spares the slow imports below.
    from zeus.monitor import ZeusMonitor

    logging.getLogger("zeus").setLevel(logging.WARNING)
    cpus, gpus = _cpu_packages(), _job_gpu() if device == "gpu" else []
    return ZeusMonitor(gpu_indices=gpus, cpu_indices=cpus) if cpus or gpus else None


def _cpu_packages() -> list[int]:
    """The RAPL zones that are processors. A "psys" zone contains them, and would count twice."""
    from zeus.device import get_cpus
    from zeus.exception import ZeusBaseError

    try:
        zones = get_cpus().cpus
    except (ZeusBaseError, OSError):
        return []
    names = [zone.rapl_file.name if hasattr(zone, "rapl_file") else "" for zone in zones]
    return [index for index, name in enumerate(names) if name != "psys"]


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
        return [0] if get_gpus().supports_get_total_energy_consumption(0) else []
    except (ZeusBaseError, pynvml.NVMLError):
        return []
    finally:
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        if visible is not None:
            os.environ["CUDA_VISIBLE_DEVICES"] = visible
