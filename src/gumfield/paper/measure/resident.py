"""The most memory that this process has held."""

import resource
import sys
from pathlib import Path


def peak_bytes() -> int:
    if sys.platform == "linux":
        # There, getrusage would give a child its parent's peak.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
