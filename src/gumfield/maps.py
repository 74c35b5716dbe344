"""Class maps in files: reading, describing, imitating and writing them.

The names below are public, and are all that the command line calls.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gumfield.io.class_map import ClassMap
from gumfield.io.model_file import SavedModel, read_model, write_model
from gumfield.io.point_table import PointTable, read_points
from gumfield.io.read import read_map
from gumfield.io.write import write_map
from gumfield.tasks.describe import describe, describe_fit
from gumfield.tasks.look_alike import sample_like
from gumfield.tasks.sample import sample_to_file

__all__ = [
    "ClassMap",
    "PointTable",
    "SavedModel",
    "describe",
    "describe_fit",
    "fill",
    "read_map",
    "read_model",
    "read_points",
    "sample_like",
    "sample_to_file",
    "segment_to_file",
    "write_map",
    "write_model",
]

# Loaded on first use, so that reading a map waits for neither SciPy nor PROJ.
_LATE = {"fill": "tasks.fill", "segment_to_file": "tasks.segment"}

if TYPE_CHECKING:
    from gumfield.tasks.fill import fill
    from gumfield.tasks.segment import segment_to_file
else:

    def __getattr__(name: str) -> Any:
        if name not in _LATE:
            raise AttributeError(f"module 'gumfield.maps' has no attribute {name!r}")
        return getattr(importlib.import_module(f"gumfield.{_LATE[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
