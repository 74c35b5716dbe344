"""Saving a model as a file that people can read and edit."""

import json
import math
import re
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

import gumfield as gf
from gumfield._support import atomic, checks, text
from gumfield.errors import MapError
from gumfield.io import legend
from gumfield.io.class_map import ClassMap, spec_like
from gumfield.io.georeference import SPACE, Georeference, direction
from gumfield.messages import excerpt, printable

# A model with what a file keeps beside it: its classes, and the grid that it was made for.


@dataclass(frozen=True, eq=False)
class SavedModel:
    """What ``read_model`` returns."""

    #: A ``DGUM`` or a ``Plurigaussian``.
    model: Any
    #: The code of each of its labels, in ascending order.
    classes: Sequence[int]
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)
    #: The coordinate that grows along each of the model's axes, as ``("-y", "x")``, if known.
    axes: Sequence[str] | None = None
    #: The size on the ground of the model's unit of length, along each axis, if known.
    cell_size: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, gf.DGUM | gf.Plurigaussian):
            raise TypeError(f"model must be a DGUM or a Plurigaussian, not {self.model!r}")
        codes = [checks.whole_number("code", code, -(2**53), 2**53) for code in self.classes]
        if len(codes) != self.model.n_classes or codes != sorted(set(codes)):
            count = self.model.n_classes
            raise ValueError(f"classes must be {count} codes in ascending order, not {codes}")
        axes, sizes = self.axes and _checked_axes(self.axes), self.cell_size
        if sizes is not None:
            if not axes:
                raise ValueError('cell_size needs axes, such as ["-y", "x"]')
            each = sizes if np.ndim(sizes) else [sizes] * len(axes)
            sizes = checks.vector("cell_size", each, len(axes), "axis")
            sizes = tuple(checks.positive("cell_size", size) for size in sizes)
        checked = {
            "classes": codes,
            "names": legend.checked_names(self.names),
            "colours": legend.checked_colours(self.colours),
            "axes": axes or None,
            "cell_size": sizes,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def rule(self) -> Any:
        """The model's rule in codes, if it has one."""
        from gumfield.rule import rule_in_codes

        rule = getattr(self.model, "rule", None)
        return rule and rule_in_codes(rule, self.classes)


def grid_of(place: Georeference) -> tuple[tuple[str, ...] | None, tuple[float, ...] | None]:
    """The ``axes`` and ``cell_size`` of a map, as far as it has coordinates."""
    signs = [direction(place, role) for role in place.space]
    if not any(signs):
        return None, None
    # Where there is no coordinate, row 0 is the top.
    falling = [
        sign < 0 if sign else role != "x" for sign, role in zip(signs, place.space, strict=True)
    ]
    axes = tuple(
        f"-{role}" if down else role for down, role in zip(falling, place.space, strict=True)
    )
    # A degree has no one length.
    if place.in_degrees or not all(map(place.is_regular, place.space)):
        return axes, None
    used = [SPACE.index(role) for role in place.space]
    return axes, tuple(np.linalg.norm(place.affine[np.ix_(used, used)], axis=0).tolist())


def model_on(saved: SavedModel, place: Georeference) -> Any:
    """The model in the sites of another grid, so that it looks the same on the ground."""
    axes, sizes = grid_of(place)
    if saved.axes is None or axes is None:
        return saved.model
    if not (saved.cell_size and sizes):
        return in_frame(saved, axes, None)
    own = dict(zip((axis[-1] for axis in saved.axes), saved.cell_size, strict=True))
    if np.allclose([own.get(axis[-1], 0) for axis in axes], sizes, rtol=1e-5, atol=0):
        return in_frame(saved, axes, None)
    model = in_frame(saved, axes, sizes)
    was, now = (" x ".join(f"{size:.6g}" for size in each) for each in (saved.cell_size, sizes))
    warnings.warn(
        f"the model is for cells of {was}, and the grid has cells of {now}. Patches keep their "
        "size on the ground; if the units differ, edit cell_size in the model file",
        stacklevel=3,
    )
    return model


def in_frame(saved: SavedModel, axes: Sequence[str], sizes: Sequence[float] | None) -> Any:
    """The model along these axes. With ``sizes``, also in cells of that size on the ground."""
    from gumfield.covariance import transformed

    own = saved.axes or axes
    if sorted(axis[-1] for axis in own) != sorted(axis[-1] for axis in axes):
        raise ValueError(
            f"the model has the axes {', '.join(own)}, but the data have {', '.join(axes)}; "
            "edit axes and cell_size in the model file, or remove them"
        )
    # From an offset in the new frame to one in the model's.
    matrix = np.array([[(a[-1] == b[-1]) * (1.0 if a == b else -1.0) for b in axes] for a in own])
    if sizes is not None:
        matrix = matrix * sizes / np.reshape(saved.cell_size or 1.0, (-1, 1))
    if np.array_equal(matrix, np.eye(len(axes))):
        return saved.model
    given = saved.model.covariance
    if isinstance(given, tuple):
        return replace(saved.model, covariance=[transformed(each, matrix) for each in given])
    return replace(saved.model, covariance=transformed(given, matrix))


def _checked_axes(axes: Any) -> tuple[str, ...]:
    names = tuple(str(axis).lower() for axis in axes) if isinstance(axes, list | tuple) else ("",)
    known = all(re.fullmatch("-?[xyz]", name) for name in names)
    if not known or len({name[-1] for name in names}) < len(names):
        raise ValueError(f'axes must name x, y or z once each, as in ["-y", "x"], not {axes!r}')
    return names


def with_legend(like: ClassMap, saved: SavedModel) -> ClassMap:
    """The map gives the grid and the holes, and the model its classes."""
    nodata = None if like.nodata in saved.classes else like.nodata
    names, colours = {**like.names, **saved.names}, {**like.colours, **saved.colours}
    rgb = like.rgb and all(colours.get(code) == f"#{code:06x}" for code in saved.classes)
    return replace(like, names=names, colours=colours, nodata=nodata, rgb=rgb)


def is_rgb(saved: SavedModel) -> bool:
    """Whether each code is its own colour, as in a model of an RGB image."""
    return all(saved.colours.get(code) == f"#{code:06x}" for code in saved.classes)


# The text of a model file, which is TOML. docs/formats.md describes it.

FORMAT_VERSION = 1
_KINDS = {"matern": "Matern", "squared_exponential": "SquaredExponential"}
_HEADING = "# A gumfield model. Lengths are in sites, one per array axis; angles are in radians."


def terms_of(covariance: Any) -> list[dict[str, Any]]:
    """A covariance as plain values."""
    kinds = {name: kind for kind, name in _KINDS.items()}
    return [{"kind": kinds[type(term).__name__], **asdict(term)} for term in covariance.terms]


def covariances_of(model: Any) -> list[Any]:
    return list(model.covariance) if isinstance(model.covariance, tuple) else [model.covariance]


def to_text(saved: SavedModel) -> str:
    model, codes, covariances = saved.model, saved.classes, covariances_of(saved.model)
    ruled = isinstance(model, gf.Plurigaussian)
    if not ruled and len({round(each.sigma, 12) for each in covariances}) > 1:
        raise ValueError("a model file cannot hold a DGUM whose components differ in sigma")
    top = {
        "format_version": FORMAT_VERSION,
        "model": "plurigaussian" if ruled else "dgum",
        "rule": saved.rule,
        "axes": saved.axes,
        "cell_size": saved.cell_size,
    }
    lines = [_HEADING, *_entries(top), "", "classes = ["]
    for code, share in zip(codes, model.proportions, strict=True):
        legend = {"name": saved.names.get(code), "colour": saved.colours.get(code)}
        lines.append(f"  {_value({'code': code, 'proportion': float(share), **legend})},")
    lines.append("]")
    within = _field_classes(model.rule, codes) if ruled and len(covariances) > 1 else None
    for index, covariance in enumerate(covariances):
        lines += ["", "[[field]]", *_entries({"classes": within and within[index]})]
        lines += ["covariance = [", *(f"  {_value(term)}," for term in terms_of(covariance)), "]"]
    return "\n".join(lines) + "\n"


def from_text(text: str) -> SavedModel:
    """Raises ``ValueError`` or ``TypeError``."""
    from gumfield.rule import rule_in_labels

    top = _parsed(text)
    _check_keys("the file", top, "format_version model classes field", "rule axes cell_size")
    kind = checks.choice("model", str(top["model"]).lower(), ("dgum", "plurigaussian"))
    classes = _tables("classes", top["classes"], "code proportion", "name colour")
    classes.sort(key=lambda each: checks.whole_number("code", each["code"], -(2**53), 2**53))
    codes = [each["code"] for each in classes]
    if repeated := {code for code in codes if codes.count(code) > 1}:
        raise ValueError(f"two classes have the code {min(repeated)}")
    shares = _shares([checks.positive("proportion", each["proportion"]) for each in classes])
    tables = _tables("field", top["field"], "covariance", "" if kind == "dgum" else "classes")
    covariances = [_covariance(number, table) for number, table in enumerate(tables, 1)]
    if ("rule" in top) != (kind == "plurigaussian"):
        raise ValueError("a plurigaussian model needs a rule, and a dgum has none")
    model: Any
    if kind == "dgum":
        shared = covariances[0] if len(covariances) == 1 else covariances
        model = gf.DGUM(len(codes), shared, proportions=shares)
    else:
        rule = rule_in_labels(top["rule"], codes)
        model = gf.Plurigaussian(rule, _by_field(tables, covariances, rule, codes), shares)
    names, colours = (
        {c["code"]: c[key] for c in classes if key in c} for key in ("name", "colour")
    )
    return SavedModel(model, codes, names, colours, top.get("axes"), top.get("cell_size"))


def _parsed(text: str) -> dict[str, Any]:
    try:
        top = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        advice = "write numbers with a decimal point, and text in straight quotes"
        raise ValueError(f"it is not a model file in TOML: {error}; {advice}") from None
    if "format_version" not in top:
        raise ValueError(
            "it has no format_version, so it is no model file; gumfield fit -o writes one"
        )
    version = checks.whole_number("format_version", top["format_version"], 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"it has format_version {version}, and this gumfield reads up to {FORMAT_VERSION}; "
            "upgrade gumfield"
        )
    return top


def _shares(given: list[float]) -> list[float]:
    total = math.fsum(given)
    if min(abs(total - 1), abs(total / 100 - 1)) > 1e-3:
        warnings.warn(f"the proportions sum to {total:.4g}, and were scaled to 1", stacklevel=4)
    return [share / total for share in given]


def _covariance(number: int, table: Mapping[str, Any]) -> Any:
    terms = []
    try:
        for term in _tables(
            "covariance", table["covariance"], "kind", "length kappa nu sigma angle"
        ):
            kind = checks.choice("kind", str(term.pop("kind")).lower(), _KINDS)
            make = getattr(gf, _KINDS[kind])
            scale, *others = (each.name for each in fields(make))
            _check_keys(f"a {kind} term", term, scale, " ".join(others))
            terms.append(make(**term))
        return sum(terms[1:], terms[0])
    except (ValueError, TypeError) as error:
        raise ValueError(f"field {number}: {error}") from None


def _by_field(tables: list[dict], covariances: list[Any], rule: Any, codes: list[int]) -> Any:
    """Fields are matched by their classes, so that an edited rule cannot swap them unseen."""
    if len(tables) == 1 and "classes" not in tables[0]:
        return covariances[0]
    given = [sorted(checks.finite_array("classes", t.get("classes", [])).flat) for t in tables]
    needed = _field_classes(rule, codes)
    if sorted(given) != sorted(needed):
        raise ValueError(
            f"the rule needs one [[field]] with each of these lists of classes: {needed}; "
            "or give a single [[field]] without classes"
        )
    return [covariances[given.index(classes)] for classes in needed]


def _field_classes(rule: Any, codes: Sequence[int]) -> list[list[int]]:
    from gumfield.rule import Rule

    return [sorted(codes[k] for member in field for k in member) for field in Rule(rule).groups]


def _tables(name: str, values: Any, required: str, optional: str) -> list[dict[str, Any]]:
    values = [values] if isinstance(values, dict) else values
    if not isinstance(values, list) or not values or not all(isinstance(v, dict) for v in values):
        raise ValueError(f"{name} must be a list of tables, each with {required.split()[0]} = …")
    for number, table in enumerate(values, 1):
        _check_keys(f"entry {number} of {name}", table, required, optional)
    return values


def _check_keys(where: str, table: Mapping[str, Any], required: str, optional: str) -> None:
    allowed = [*required.split(), *optional.split()]
    if unknown := [key for key in table if key not in allowed]:
        raise ValueError(f"{where} has the key {unknown[0]!r}; it may have {', '.join(allowed)}")
    if lacking := [key for key in required.split() if key not in table]:
        raise ValueError(f"{where} lacks {lacking[0]}")


def _entries(table: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {_value(value)}" for key, value in table.items() if value is not None]


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_entries(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str):
        # JSON's escapes are TOML's, but for this one character.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    # Seven digits are all that a float32 field can show.
    return repr(float(f"{value:.7g}")) if isinstance(value, float | np.floating) else str(value)


_LARGEST_FILE = 2**22


def read_model(path: str | Path) -> SavedModel:
    """Read a model file. The result's ``model`` samples labels, which index its ``classes``."""
    try:
        if Path(path).stat().st_size > _LARGEST_FILE:
            raise ValueError("it is far too large for a model file")
        data = Path(path).read_bytes()
        saved = from_text(text.decode(data))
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
    atomic.write_text(Path(path), to_text(as_saved(model, like)))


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
    layout = spec_like(like, codes, like.codes.shape, like.place)
    legend = ({c: each[c] for c in codes if c in each} for each in (layout.names, layout.colours))
    return SavedModel(model, codes, next(legend), next(legend), *grid_of(like.place))
