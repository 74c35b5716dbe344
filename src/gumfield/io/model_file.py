"""Saving a model as a file that people can read and edit."""

import warnings
from pathlib import Path
from typing import Any

from gumfield._support import atomic, text
from gumfield.errors import MapError, excerpt, printable
from gumfield.io import model_text
from gumfield.io.class_map import ClassMap, layout_like
from gumfield.io.saved_model import SavedModel, grid_of

_LARGEST_FILE = 2**22


def read_model(path: str | Path) -> SavedModel:
    """Read a model file. The result's ``model`` samples labels, which index its ``classes``."""
    try:
        if Path(path).stat().st_size > _LARGEST_FILE:
            raise ValueError("it is far too large for a model file")
        data = Path(path).read_bytes()
        saved = model_text.from_text(text.decode(data))
    except UnicodeDecodeError:
        raise MapError(f"{path}: it is not text, so it is no model file") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise MapError(f"{path}: {printable(str(error))}") from error
    accented = [name for name in saved.names.values() if not name.isascii()]
    if accented and text.encoding_of(data) == "cp1252":
        warnings.warn(
            f"{path} is not UTF-8, so it is read as Windows-1252; if the name "
            f"{excerpt(accented[0])!r} is wrong, save the file as UTF-8",
            stacklevel=2,
        )
    return saved


def write_model(
    path: str | Path, model: Any, *, like: ClassMap | None = None, overwrite: bool = False
) -> None:
    """Write a fit, a model or a ``SavedModel`` to a ``.toml`` file.

    ``like`` is the map that was fitted. The file then keeps its names, colours and cell size.
    """
    check_model_name(Path(path), overwrite)
    atomic.write_text(Path(path), model_text.to_text(as_saved(model, like)))


def check_model_name(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".toml":
        raise ValueError(f"{path}: the name of a model file must end in .toml")
    atomic.check_outputs([path], overwrite)


def as_saved(model: Any, like: ClassMap | None = None) -> SavedModel:
    if isinstance(model, SavedModel):
        return model
    names: dict[int, str] = {}
    if hasattr(model, "classes"):
        model, codes = model.model, model.classes.tolist()
        if isinstance(codes[0], str):
            names = dict(enumerate(codes))
            codes = list(names)
    else:
        codes = list(range(getattr(model, "n_classes", 0)))
    if like is None:
        return SavedModel(model, codes, names)
    if codes != like.classes.tolist():
        raise ValueError(f"the model has the classes {codes}, but like has {like.classes.tolist()}")
    layout = layout_like(like, codes, like.codes.shape, like.place)
    legend = ({c: each[c] for c in codes if c in each} for each in (layout.names, layout.colours))
    return SavedModel(model, codes, next(legend), next(legend), *grid_of(like.place))
