"""Where a result came from."""

import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path

import gumfield
from gumfield._support import machine


def cpu_name() -> str:
    """The processor's model and the number of usable cores."""
    info = Path("/proc/cpuinfo")
    match = re.search(r"^model name\s*:\s*(.+)$", info.read_text(), re.M) if info.exists() else None
    model = match[1].strip() if match else platform.processor() or platform.machine()
    return f"{model}, {machine.cores()} cores"


def git_commit() -> str:
    """The checkout's commit, marked if it has changes, or "unknown" outside a checkout."""
    root = Path(gumfield.__file__).parents[2]
    if not (root / ".git").exists():
        return "unknown"
    command = ["git", "--no-optional-locks", "describe", "--always", "--dirty", "--abbrev=40"]
    try:
        return subprocess.check_output(
            command, cwd=root, text=True, stderr=subprocess.DEVNULL
        ).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def hardware(gpu_name: str | None = None) -> str:
    return f"{gpu_name} on {cpu_name()}" if gpu_name else cpu_name()


def describe() -> dict[str, str]:
    """The attributes that every result file carries."""
    packages = ("jax", "jaxlib", "numpy", "scipy", "netCDF4", "zeus")
    return {
        "hardware": hardware(),
        "hostname": platform.node(),
        "git_commit": git_commit(),
        "gumfield_version": gumfield.__version__,
        "python_version": platform.python_version(),
        **{f"{name.lower()}_version": metadata.version(name) for name in packages},
    }
