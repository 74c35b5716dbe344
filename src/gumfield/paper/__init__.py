"""The paper's experiments, tables, figures and claims, as the workflow runs them."""

from typing import Any

#: What a job is told: plain values, as they pass through JSON.
Settings = dict[str, Any]
