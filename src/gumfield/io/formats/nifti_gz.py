"""NIfTI compressed with gzip, as most label volumes are."""

import gzip
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gumfield.io.formats.nifti import as_bytes, opened, plan
from gumfield.io.raster import MapSpec

__all__ = ["opened", "plan", "write"]


def write(path: Path, layout: MapSpec, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    path.write_bytes(gzip.compress(as_bytes(layout, codes, about), 3, mtime=0))
