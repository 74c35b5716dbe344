"""What result files and map files share."""

from collections.abc import Mapping
from typing import Any


def storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """NetCDF has no booleans and no ``None``: the first become 0 or 1, the second is left out."""
    return {
        name: int(value) if isinstance(value, bool) else value
        for name, value in attributes.items()
        if value is not None
    }
