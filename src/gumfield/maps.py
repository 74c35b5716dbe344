"""Class maps in files, and the tasks from files to files: sample, describe, fit, fill and segment.

The names below are public. Each loads on first use, so that reading a map waits for no task.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gumfield.errors import MapError as MapError
    from gumfield.io.class_map import ClassMap as ClassMap
    from gumfield.io.model_file import SavedModel as SavedModel
    from gumfield.io.model_file import read_model as read_model
    from gumfield.io.model_file import write_model as write_model
    from gumfield.io.point_table import PointTable as PointTable
    from gumfield.io.point_table import read_points as read_points
    from gumfield.io.read import read_map as read_map
    from gumfield.io.write import write_map as write_map
    from gumfield.tasks.describe import describe as describe
    from gumfield.tasks.fill.task import fill as fill
    from gumfield.tasks.fit import describe_fit as describe_fit
    from gumfield.tasks.reports import Filled as Filled
    from gumfield.tasks.reports import FitSummary as FitSummary
    from gumfield.tasks.reports import MapSummary as MapSummary
    from gumfield.tasks.reports import Scores as Scores
    from gumfield.tasks.reports import TableFitSummary as TableFitSummary
    from gumfield.tasks.reports import Validation as Validation
    from gumfield.tasks.reports import Written as Written
    from gumfield.tasks.sample import sample_like as sample_like
    from gumfield.tasks.sample import sample_to_file as sample_to_file
    from gumfield.tasks.segment.report import Segmented as Segmented
    from gumfield.tasks.segment.task import segment_to_file as segment_to_file

_NAMES_BY_MODULE = {
    "errors": "MapError",
    "io.class_map": "ClassMap",
    "io.model_file": "SavedModel read_model write_model",
    "io.point_table": "PointTable read_points",
    "io.read": "read_map",
    "io.write": "write_map",
    "tasks.describe": "describe",
    "tasks.fill.task": "fill",
    "tasks.fit": "describe_fit",
    "tasks.reports": "Filled FitSummary MapSummary Scores TableFitSummary Validation Written",
    "tasks.sample": "sample_like sample_to_file",
    "tasks.segment.report": "Segmented",
    "tasks.segment.task": "segment_to_file",
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}

if not TYPE_CHECKING:  # Else a type checker would accept any name.
    __all__ = sorted(_MODULE_OF)

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"gumfield.{_MODULE_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
