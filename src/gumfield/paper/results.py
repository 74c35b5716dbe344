"""The workflow's NetCDF files. ``docs/formats.md`` describes them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import netCDF4
import numpy as np

from gumfield._support.atomic import atomic_path
from gumfield._support.cf import storable

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
#: The variables that each kind of file always has.
KINDS = {
    "cost": ("labels", "time", "compile_time", "setup_time"),
    "paired": ("unit_time", "units", "turn_fields", "model"),
    "statistics": ("labels", "frequency", "similarity"),
    "illustration": ("latent", "probability", "soft_labels", "labels", "gaussian", "potts"),
    "softness": ("labels", "agreement"),
    "phase": ("labels", "agreement", "covariance_error", "torus_correlation"),
    "truth": ("labels",),
    "segmentation": ("labels", "error", "brier", "bin_sites", "bin_claimed", "bin_right", "warned"),
    "segmentation_time": ("method", "noise", "time", "n_steps", "floor_time"),
    "segmentation_memory": ("peak_memory",),
}
_MODEL = ("kappa", "nu", "sigma", "n_bands", "beta", "neighbors")


class ResultError(ValueError):
    """A result file cannot be used."""


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: Any
    long_name: str
    units: str = "1"
    attributes: Mapping[str, Any] = {}


def write(
    path: Path, kind: str, variables: Mapping[str, Variable], attributes: Mapping[str, Any]
) -> None:
    """Write one job's results. This uses netCDF4 alone: xarray would add to every job's start."""
    with atomic_path(path) as partial, netCDF4.Dataset(partial, "w") as file:
        file.setncatts(storable({"format_version": FORMAT_VERSION, "kind": kind, **attributes}))
        for name, variable in variables.items():
            values = np.asarray(variable.values)
            values = values.astype(np.int8) if values.dtype == bool else values
            for dimension, size in zip(variable.dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            numeric = values.ndim > 0 and values.dtype.kind != "U"
            stored = file.createVariable(
                name, values.dtype, variable.dimensions, zlib=numeric, fletcher32=numeric
            )
            described = {"long_name": variable.long_name, "units": variable.units}
            stored.setncatts({**described, **variable.attributes})
            stored[...] = values


def model_text(settings: Mapping[str, Any]) -> str:
    """The parameters that a sampler's cost depends on, in a form to compare."""
    return json.dumps({name: float(settings[name]) for name in _MODEL if name in settings})


def backend_of(data: "xarray.Dataset") -> str:
    """What sampled. Files without the attribute are from before there was a native core."""
    return data.attrs.get("backend", "jax")


def read(path: Path) -> "xarray.Dataset":
    """Load a whole file, or raise ``ResultError`` with its name."""
    import xarray

    remedy = "Delete it and run the workflow again, or copy it again."
    try:
        dataset = xarray.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ResultError(f"{path} is damaged ({cause}). {remedy}") from error
    version = dataset.attrs.get("format_version")
    if not isinstance(version, int | np.integer):
        raise ResultError(f"{path} has no format_version: it is no gumfield result. {remedy}")
    if version > FORMAT_VERSION:
        raise ResultError(
            f"{path} has format_version {version}, and this gumfield reads up to "
            f"{FORMAT_VERSION}. Upgrade gumfield."
        )
    required = KINDS.get(dataset.attrs.get("kind", ""), ("a known kind",))
    if missing := [name for name in required if name not in dataset]:
        raise ResultError(f"{path} is damaged (it lacks {', '.join(missing)}). {remedy}")
    return dataset
