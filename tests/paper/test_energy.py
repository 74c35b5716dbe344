"""The real Zeus code, on a stand-in RAPL tree and a stand-in NVML."""

import os
import time
from types import SimpleNamespace

import numpy as np
import pynvml
import pytest
import zeus.device.cpu
import zeus.device.gpu
from zeus.device.cpu import rapl
from zeus.device.gpu import nvidia
from zeus.utils.zeusd import CpuEnergyResult

from gumfield.paper.measure import energy, timing

RANGE_UJ = 262_143_000_000


class Machine:
    """Counters that move only when a field is drawn, so that the right answer is exact."""

    def __init__(self, folder):
        self.folder, self.zones, self.gpu_mj = folder, [], [5e6, 7e6]
        self.cpu_joules, self.n_drawn = 0.02, 0

    def add_zones(self, *names, start_uj=10**9):
        for index, name in enumerate(names):
            zone = self.folder / f"intel-rapl:{index}"
            zone.mkdir(parents=True)
            (zone / "name").write_text(name)
            (zone / "max_energy_range_uj").write_text(str(RANGE_UJ))
            (zone / "energy_uj").write_text(str(start_uj))
            self.zones.append(zone / "energy_uj")

    def draw(self, seed=0):
        for counter in self.zones:
            value = (int(counter.read_text()) + round(self.cpu_joules * 1e6)) % RANGE_UJ
            counter.with_name("next").write_text(str(value))
            counter.with_name("next").replace(counter)
        self.gpu_mj = [self.gpu_mj[0] + 30, self.gpu_mj[1] + 70]
        self.n_drawn += 1
        time.sleep(0.002)

    def measure(self, device, monkeypatch):
        with monkeypatch.context() as patch:  # The counters also move while the meters warm up.
            patch.setattr(energy, "sleep", self.draw)
            opened = energy.Meters(device)
        self.n_drawn = 0
        seconds, windows = timing.repeat(self.draw, 0, 5, lambda *_: None, opened, 2, 0.1)
        assert len(seconds) == 5
        assert min(window.seconds for window in windows) >= (0.1 if opened.parts else 0)
        assert sum(window.n_fields for window in windows) == self.n_drawn
        return energy.summarise(windows, device, watts_per_core=7)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(rapl, "RAPL_DIR", str(tmp_path / "rapl"))
    monkeypatch.setattr(zeus.device.cpu, "_cpus", None)
    monkeypatch.setattr(zeus.device.gpu, "_gpus", None)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    for cached in (rapl.rapl_is_available, nvidia.nvml_is_available):
        cached.cache_clear()
    yield Machine(tmp_path / "rapl")
    for zone in getattr(zeus.device.cpu._cpus, "cpus", ()):
        if hasattr(zone, "rapl_file") and zone.rapl_file._wraparound_tracker:
            zone.rapl_file._wraparound_tracker._stop()


@pytest.fixture
def nvml(machine, monkeypatch):
    def not_supported(handle):
        raise pynvml.NVMLError(pynvml.NVML_ERROR_NOT_SUPPORTED)

    for name, function in {
        "Init": lambda: None,
        "Shutdown": lambda: None,
        "DeviceGetCount": lambda: 2,
        "DeviceGetHandleByIndex": lambda index: index,
        "DeviceGetHandleByUUID": {"GPU-aaaa": 0, "GPU-bbbb": 1}.get,
        "DeviceGetIndex": lambda handle: handle,
        "DeviceGetName": lambda handle: "stand-in",
        "DeviceGetC2cModeInfoV": not_supported,
        "DeviceGetArchitecture": lambda handle: pynvml.NVML_DEVICE_ARCH_VOLTA,
        "DeviceGetTotalEnergyConsumption": lambda handle: machine.gpu_mj[handle],
    }.items():
        monkeypatch.setattr(pynvml, f"nvml{name}", function)


def test_packages_are_summed_and_psys_is_not(machine, monkeypatch):
    machine.add_zones("package-0", "psys", "package-1")
    variables, about = machine.measure("cpu", monkeypatch)
    assert about["energy_source"] == variables["energy"].attributes["energy_source"] == "measured"
    np.testing.assert_allclose(variables["energy"].values, [0.04, 0.04])
    assert "gpu_energy" not in variables


def test_psys_is_left_out_through_zeusd_too(machine, monkeypatch):
    machine.add_zones("psys", "package-0")

    class Client:
        cpu_ids, dram_available, auth_error, can_read_cpu = (0, 1), (False, False), None, True

        def get_cpu_energy(self, indices, **options):
            return {i: CpuEnergyResult(int(machine.zones[i].read_text()), None) for i in indices}

    monkeypatch.setattr(rapl, "ZeusdConfig", SimpleNamespace(from_env=lambda: "stand-in"))
    monkeypatch.setattr(rapl, "ZeusdClient", lambda config: Client())
    variables, about = machine.measure("cpu", monkeypatch)
    assert isinstance(zeus.device.cpu._cpus.cpus[0], rapl.ZeusdRAPLCPU)
    assert about["energy_source"] == "measured"
    np.testing.assert_allclose(variables["energy"].values, 0.02)


def test_a_wrap_around_is_never_stored(machine, monkeypatch):
    machine.add_zones("package-0", start_uj=RANGE_UJ - 100_000)
    variables, about = machine.measure("cpu", monkeypatch)
    assert about["energy_source"] == "measured"
    np.testing.assert_allclose(variables["energy"].values, [0.02, 0.02])


@pytest.mark.parametrize("fault", ["no counter", "stuck", "no permission"])
def test_without_a_meter_energy_is_a_labelled_estimate(machine, monkeypatch, fault):
    if fault != "no counter":
        machine.add_zones("package-0")
    if fault == "stuck":
        machine.cpu_joules = 0
    if fault == "no permission":  # Root may read any file, so the refusal is staged.

        def guarded(path, *arguments):
            if path.endswith("energy_uj"):
                raise PermissionError(path)
            return open(path, *arguments)  # noqa: PTH123

        monkeypatch.setattr(rapl, "open", guarded, raising=False)
    variables, about = machine.measure("cpu", monkeypatch)
    assert about == {
        "energy_source": "estimated",
        "energy_method": "process CPU time × 7 W per core",
    }
    expected = 7 * variables["window_cpu_time"].values / variables["window_fields"].values
    np.testing.assert_allclose(variables["energy"].values, expected)


@pytest.mark.parametrize(("visible", "joules"), [("0", 0.03), ("1,0", 0.07), ("GPU-bbbb", 0.07)])
def test_the_jobs_own_gpu_is_read(machine, nvml, monkeypatch, visible, joules):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    variables, about = machine.measure("gpu", monkeypatch)
    assert about == {"energy_source": "measured", "energy_method": "NVML"}
    # The CPU's share is only an estimate here, and stays out of the total.
    np.testing.assert_allclose(variables["energy"].values, joules)
    assert variables["cpu_energy"].attributes["energy_source"] == "estimated"
    assert os.environ["CUDA_VISIBLE_DEVICES"] == visible


def test_cpu_and_gpu_are_recorded_apart(machine, nvml, monkeypatch):
    machine.add_zones("package-0")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1")
    variables, _ = machine.measure("gpu", monkeypatch)
    for name, joules in [("cpu_energy", 0.02), ("gpu_energy", 0.07), ("energy", 0.09)]:
        np.testing.assert_allclose(variables[name].values, joules)


@pytest.mark.parametrize("card", ["a MIG slice", "virtual", "lost in the job"])
def test_a_gpu_without_a_counter_keeps_its_times_only(machine, nvml, monkeypatch, card):
    def read(handle):
        if card == "virtual" or machine.n_drawn > 2:
            raise pynvml.NVMLError(pynvml.NVML_ERROR_NOT_SUPPORTED)
        return machine.gpu_mj[handle]

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "MIG-cccc" if card == "a MIG slice" else "0")
    monkeypatch.setattr(pynvml, "nvmlDeviceGetTotalEnergyConsumption", read)
    variables, about = machine.measure("gpu", monkeypatch)
    assert about["energy_source"] == "unavailable"
    assert not {"energy", "gpu_energy"} & set(variables)
