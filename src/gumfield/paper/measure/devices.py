"""Finding a GPU, and holding a job to its device."""

import os
import subprocess
from importlib import metadata


def gpu_is_usable() -> bool:
    """Whether there is an NVIDIA GPU and a JAX that can use it. This does not start CUDA."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    try:
        listing = subprocess.check_output(["nvidia-smi", "-L"], text=True, timeout=30)
    except (OSError, subprocess.SubprocessError):
        return False
    plugins = metadata.entry_points(group="jax_plugins")
    return "GPU" in listing and any("cuda" in plugin.name for plugin in plugins)


def restrict_to(device: str) -> None:
    """Leave JAX no other device to fall back on. Call this before JAX is imported."""
    os.environ["JAX_PLATFORMS"] = "cuda" if device == "gpu" else "cpu"
    if device == "gpu":
        os.environ["CUDA_DEVICE_ORDER"] = "PCI_BUS_ID"  # The order in which NVML counts.
    else:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def confirm(device: str) -> str | None:
    """Raise unless JAX runs on ``device``. Returns the GPU's name, if it is one."""
    import jax

    try:
        first = jax.devices()[0]
        problem = None if first.platform == device else f"JAX runs on the {first.platform}"
    except (RuntimeError, AssertionError) as error:
        problem = str(error) or "JAX has no CUDA plugin, or sees no GPU"
    if problem:
        raise OSError(
            f"this job needs a {device.upper()} and found none ({problem.splitlines()[0]}). "
            "Install the CUDA pins (make paper CUDA=1) on a machine with an NVIDIA GPU, or set "
            "devices: [cpu]."
        )
    return first.device_kind if device == "gpu" else None
