"""A model in a TOML file that people can read and edit. docs/formats.md describes the file.

The models load JAX, so this module reaches them only inside its functions.
"""

from __future__ import annotations

import json
import math
import re
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import gumfield as gf
from gumfield._support import atomic, checks
from gumfield._support.text import decode, encoding_of
from gumfield.errors import DataWarning, MapError
from gumfield.io import legend
from gumfield.io.class_map import ClassMap, spec_like
from gumfield.io.georeference import Georeference, direction
from gumfield.messages import excerpt, printable, quoted

if TYPE_CHECKING:
    from gumfield.rule import Nested

    Model = gf.DGUM | gf.Plurigaussian

#: The newest version. A model is written in the oldest one that has its keys.
FORMAT_VERSION = 2
_KEYS_OF_VERSION_2 = "nugget nugget_axis covariates"
_HEADING = "# A gumfield model. Lengths are in sites, one per array axis; angles are in radians."
#: The class of each kind of term in a covariance.
_TERM_CLASSES = {"matern": "Matern", "squared_exponential": "SquaredExponential"}
#: In bytes. No model comes near it, and a map given by mistake is then not read whole.
_LARGEST_FILE = 2**22
#: The most terms in one field's covariance, and in all of them together. Each costs a sampler time.
MAX_TERMS, MAX_TERMS_IN_ALL = 64, 2048
#: No model within those limits has so many keys, and parsing more would take seconds.
_MOST_KEYS = 40_000
#: Nor has it a key of many dotted parts, which take the parser quadratic time.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){32}""")
_LIMITS = f"a model has up to {checks.MAX_CLASSES} classes, and {MAX_TERMS} terms in a field"

TomlTable = dict[str, Any]


@dataclass(frozen=True, eq=False)
class SavedModel:
    """A model with its classes and the grid that it was made for. ``read_model`` makes one.

    Attributes:
        model: A ``DGUM`` or a ``Plurigaussian``.
        classes: The code of each of its labels, in ascending order.
        names: The name of each code that has one.
        colours: The colour of each code that has one, as ``"#rrggbb"``.
        axes: The coordinate that grows along each of the model's axes, as ``("-y", "x")``, or
            ``None`` if that is unknown.
        cell_size: The size on the ground of the model's unit of length, along each axis, or
            ``None`` if that is unknown.
        nugget: That of a fit to points, to pass to ``condition``.
        covariates: The names of those whose effect the covariance leaves out. ``fill`` fits that
            effect again to its data.

    Raises:
        TypeError: The model is of another kind.
        ValueError: The classes, the axes or the cell size do not fit it, or each other.

    Example:
        >>> saved = gf.maps.SavedModel(gf.DGUM(2, gf.Matern(0.1)), [1, 5], {1: "clay", 5: "sand"})
        >>> saved.names[5]
        'sand'
    """

    model: Model
    classes: Sequence[int]
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)
    axes: Sequence[str] | None = None
    cell_size: Sequence[float] | None = None
    nugget: float = 0.0
    covariates: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.model, gf.DGUM | gf.Plurigaussian):
            raise TypeError(f"model must be a DGUM or a Plurigaussian, not {quoted(self.model)}")
        codes = [legend.checked_code("code", code) for code in self.classes]
        if len(codes) != (count := self.model.n_classes) or codes != sorted(set(codes)):
            raise ValueError(
                f"classes must be {count} codes in ascending order, not {quoted(codes)}"
            )
        axes, sizes = _checked_axes(self.axes) if self.axes else None, None
        if self.cell_size is not None:
            if axes is None:
                raise ValueError('cell_size needs axes, such as ["-y", "x"]')
            per_axis = checks.per_axis("cell_size", self.cell_size, len(axes)).tolist()
            sizes = tuple(checks.positive("cell_size", size) for size in per_axis)
        if checks.number("nugget", self.nugget) < 0:
            raise ValueError(f"nugget must be 0 or more, not {quoted(self.nugget)}")
        if (along := getattr(self.nugget, "along", None)) is not None:
            checks.whole_number("nugget_axis", along, 0, len(axes or "zyx") - 1)
        covariates = self.covariates
        if not isinstance(covariates, list | tuple) or {*map(type, covariates)} - {str}:
            raise ValueError(f"covariates must be a list of names, not {quoted(covariates)}")
        checked = {
            "covariates": tuple(covariates),
            "classes": codes,
            "names": legend.checked_names(self.names),
            "colours": legend.checked_colours(self.colours),
            "axes": axes,
            "cell_size": sizes,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def rule(self) -> Nested | None:
        """The model's rule in codes, if it has one."""
        from gumfield.rule import rule_in_codes

        rule = getattr(self.model, "rule", None)
        return rule and rule_in_codes(rule, self.classes)


def read_model(path: str | Path) -> SavedModel:
    """Read a model file.

    Args:
        path: A file that ``write_model`` wrote, or one of that form.

    Returns:
        The model with its classes. Its ``model`` samples labels, which index its ``classes``.

    Raises:
        MapError: The file is no model file, is of a newer version, or has a faulty entry.
        OSError: The file cannot be opened.

    Example:
        >>> gf.maps.write_model("two.toml", gf.DGUM(2, gf.Matern(0.1)))
        >>> gf.maps.read_model("two.toml").model.covariance.kappa
        0.1
    """
    try:
        if Path(path).stat().st_size > _LARGEST_FILE:
            raise ValueError(f"it is far too large for a model file: {_LIMITS}")
        data = Path(path).read_bytes()
        saved = _from_toml(decode(data))
    except UnicodeDecodeError:
        raise MapError(f"{path}: it is not text, so it is no model file") from None
    except RecursionError:
        raise MapError(f"{path}: its brackets are nested too deeply for a model file") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise MapError(f"{path}: {printable(str(error))}") from error
    accented = [name for name in saved.names.values() if not name.isascii()]
    if accented and encoding_of(data) == "cp1252":
        remedy = f"if the name {excerpt(accented[0])!r} is wrong, save the file as UTF-8"
        doubt = f"{path} is not UTF-8, so it is read as Windows-1252; {remedy}"
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return saved


def write_model(
    path: str | Path,
    model: gf.Fit | Model | SavedModel,
    *,
    like: ClassMap | None = None,
    overwrite: bool = False,
) -> None:
    """Write a model file.

    Args:
        path: A name that ends in .toml.
        model: A ``Fit``, a ``DGUM``, a ``Plurigaussian`` or a ``SavedModel``. A fit to points
            keeps its nugget, its ``axes`` and the points' own unit of length.
        like: The map that was fitted. The file then keeps its names, colours and cell size.
        overwrite: Whether to replace a file that exists.

    Raises:
        ValueError: The ending is another, ``like`` has other classes, or the model is a DGUM whose
            components differ in sigma.
        TypeError: The model is of another kind.
        FileExistsError: The file exists, and ``overwrite`` is false.

    Warns:
        DataWarning: If a fit to points depends on a direction whose axis can only be guessed.

    Example:
        >>> gf.maps.write_model("three.toml", gf.DGUM(3, gf.Matern(0.1)))
    """
    check_model_name(Path(path), overwrite)
    atomic.write_text(Path(path), _to_toml(as_saved(model, like)))


def check_model_name(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".toml":
        raise ValueError(f"{path}: the name of a model file must end in .toml")
    atomic.check_outputs([path], overwrite)


def as_saved(source: gf.Fit | Model | SavedModel, like: ClassMap | None = None) -> SavedModel:
    if isinstance(source, SavedModel):
        return source
    model: Any = source
    names: dict[int, str] = {}
    codes: list[Any] = list(range(getattr(model, "n_classes", 0)))
    if hasattr(model, "classes"):  # A fit, told without loading the fitting package.
        model, codes = model.model, model.classes.tolist()
        if isinstance(codes[0], str):
            codes, names = list(range(len(codes))), dict(enumerate(codes))
    nugget, axes = getattr(source, "nugget", 0.0), getattr(source, "axes", None)
    if like is None:
        if axes and not _is_alike_along(model, [a != "z" or len(axes) < 3 for a in axes]):
            warnings.warn(
                f"the points' columns are saved as the axes {', '.join(axes)}; if they were "
                "others, edit axes in the model file",
                DataWarning,
                stacklevel=3,
            )
        return SavedModel(model, codes, names, {}, axes, axes and [1.0] * len(axes), nugget)
    if codes != like.classes.tolist():
        raise ValueError(f"the model has the classes {codes}, but like has {like.classes.tolist()}")
    spec = spec_like(like, codes, like.codes.shape, like.place)
    names = {code: spec.names[code] for code in codes if code in spec.names}
    colours = {code: spec.colours[code] for code in codes if code in spec.colours}
    return SavedModel(model, codes, names, colours, *_axes_and_cell_size(like.place), nugget)


def covariances_of(model: Model) -> list[gf.Covariance]:
    """One for each field, or one for all."""
    return list(model.covariance) if isinstance(model.covariance, tuple) else [model.covariance]


def _is_alike_along(model: Model, axes: Sequence[bool]) -> bool:
    """Whether the model has no angle, and one length along the axes that are marked."""
    terms = [term for covariance in covariances_of(model) for term in covariance.materns]
    return not any(
        np.any(term.angle)
        or (np.size(term.kappa) == len(axes) and np.ptp(np.compress(axes, term.kappa)))
        for term in terms
    )


def terms_of(covariance: gf.Covariance) -> list[TomlTable]:
    """A covariance as plain values."""
    kinds = {name: kind for kind, name in _TERM_CLASSES.items()}
    return [{"kind": kinds[type(term).__name__], **asdict(term)} for term in covariance.terms]


# A saved model on another map.


def model_on(saved: SavedModel, place: Georeference) -> Model:
    """The model in the sites of another grid, so that it looks the same on the ground."""
    axes, sizes = _axes_and_cell_size(place)
    if saved.axes is None or axes is None:
        return saved.model
    if saved.cell_size is None or sizes is None:
        return in_frame(saved, axes, None)
    saved_sizes = dict(zip((axis[-1] for axis in saved.axes), saved.cell_size, strict=True))
    # A file keeps seven digits of them.
    if np.allclose([saved_sizes.get(axis[-1], 0) for axis in axes], sizes, rtol=1e-5, atol=0):
        return in_frame(saved, axes, None)
    model = in_frame(saved, axes, sizes)
    was, now = (" x ".join(f"{size:.6g}" for size in cell) for cell in (saved.cell_size, sizes))
    warnings.warn(
        f"the model is for cells of {was}, and the grid has cells of {now}. Patches keep their "
        "size on the ground; if the units differ, edit cell_size in the model file",
        DataWarning,
        stacklevel=3,
    )
    return model


def in_frame(saved: SavedModel, axes: Sequence[str], sizes: Sequence[float] | None) -> Model:
    """The model along these axes. With ``sizes``, also in cells of that size on the ground."""
    from gumfield.covariance import transformed

    old_axes, model = saved.axes or axes, saved.model
    is_even = len(old_axes) == len(axes) and len({*(saved.cell_size or [1])}) == 1
    if is_even and _is_alike_along(model, [True] * len(axes)):
        old_axes = axes  # Then it does not matter what they are called.
    if sorted(axis[-1] for axis in old_axes) != sorted(axis[-1] for axis in axes):
        raise ValueError(
            f"the model has the axes {', '.join(old_axes)}, but the data have {', '.join(axes)}; "
            "edit axes and cell_size in the model file, or remove them"
        )
    # From an offset in the new frame to one in the model's.
    matrix = np.array(
        [[(old[-1] == new[-1]) * (1.0 if old == new else -1.0) for new in axes] for old in old_axes]
    )
    if sizes is not None:
        matrix = matrix * sizes / np.reshape(saved.cell_size or 1.0, (-1, 1))
    if np.array_equal(matrix, np.eye(len(axes))):
        return model
    moved = tuple(transformed(covariance, matrix) for covariance in covariances_of(model))
    return replace(model, covariance=moved if isinstance(model.covariance, tuple) else moved[0])


def with_legend(like: ClassMap, saved: SavedModel) -> ClassMap:
    """The map gives the grid and the holes, and the model its classes."""
    nodata = None if like.nodata in saved.classes else like.nodata
    names, colours = {**like.names, **saved.names}, {**like.colours, **saved.colours}
    rgb = like.rgb and is_rgb(replace(saved, colours=colours))
    return replace(like, names=names, colours=colours, nodata=nodata, rgb=rgb)


def is_rgb(saved: SavedModel) -> bool:
    """Whether each code is its own colour, as in a model of an RGB image."""
    return all(saved.colours.get(code) == legend.colour_of_code(code) for code in saved.classes)


def _axes_and_cell_size(place: Georeference) -> tuple[list[str] | None, list[float] | None]:
    """Those of a map, as far as it has coordinates."""
    signs = {role: direction(place, role) for role in place.space}
    if not any(signs.values()):
        return None, None
    # Where there is no coordinate, row 0 is the top.
    falling = {role: sign < 0 if sign else role != "x" for role, sign in signs.items()}
    axes = [f"-{role}" if falling[role] else role for role in place.space]
    if place.in_degrees or not all(map(place.is_regular, place.space)):
        return axes, None  # A degree has no one length.
    return axes, np.linalg.norm(place.grid_affine[:, :-1], axis=0).tolist()


def _checked_axes(axes: object) -> tuple[str, ...]:
    names = tuple(str(axis).lower() for axis in axes) if isinstance(axes, list | tuple) else ("",)
    known = all(re.fullmatch("-?[xyz]", name) for name in names)
    if not known or len({name[-1] for name in names}) < len(names):
        raise ValueError(
            f'axes must name x, y or z once each, as in ["-y", "x"], not {quoted(axes)}'
        )
    return names


# From text to a model. Each fault is a ValueError or a TypeError.


def _from_toml(text: str) -> SavedModel:
    from gumfield.rule import rule_in_labels

    top = _parsed(text)
    optional = "rule axes cell_size " + _KEYS_OF_VERSION_2 * (top["format_version"] > 1)
    if newer := [key for key in _KEYS_OF_VERSION_2.split() if key in top and key not in optional]:
        raise ValueError(f"{newer[0]} needs format_version = 2")
    _check_keys("the file", top, "format_version model classes field", optional)
    is_dgum = checks.choice("model", str(top["model"]).lower(), ("dgum", "plurigaussian")) == "dgum"
    classes = _checked_tables("classes", top["classes"], "code proportion", "name colour")
    if len(classes) > checks.MAX_CLASSES:
        raise ValueError(f"it has {len(classes):,} classes; the limit is {checks.MAX_CLASSES}")
    classes.sort(key=lambda entry: legend.checked_code("code", entry["code"]))
    codes = [entry["code"] for entry in classes]
    if repeated := {code for code in codes if codes.count(code) > 1}:
        raise ValueError(f"two classes have the code {min(repeated)}")
    proportions = _proportions(classes)
    tables = _checked_tables("field", top["field"], "covariance", "" if is_dgum else "classes")
    _check_terms([len(t["covariance"]) if isinstance(t["covariance"], list) else 1 for t in tables])
    covariances = [_covariance(number, table) for number, table in enumerate(tables, 1)]
    if ("rule" in top) == is_dgum:
        raise ValueError("a plurigaussian model needs a rule, and a dgum has none")
    shared = len(tables) == 1 and "classes" not in tables[0]
    model: Model
    if is_dgum:
        covariance = covariances[0] if shared else covariances
        model = gf.DGUM(len(codes), covariance, proportions=proportions)
    else:
        rule = rule_in_labels(top["rule"], codes)
        order = [] if shared else _order_of_fields(tables, _classes_by_field(rule, codes))
        covariance = covariances[0] if shared else [covariances[index] for index in order]
        model = gf.Plurigaussian(rule, covariance, proportions)
    names = {entry["code"]: entry["name"] for entry in classes if "name" in entry}
    colours = {entry["code"]: entry["colour"] for entry in classes if "colour" in entry}
    frame, covariates = (top.get("axes"), top.get("cell_size")), top.get("covariates", ())
    return SavedModel(model, codes, names, colours, *frame, _nugget(top), covariates)


def _nugget(top: TomlTable) -> float:
    share, axis = checks.number("nugget", top.get("nugget", 0.0)), top.get("nugget_axis")
    axis = None if axis is None else checks.whole_number("nugget_axis", axis, 0, 2)
    return gf.Microscale(share, axis) if share > 0 else share


def _check_terms(counts: Sequence[int]) -> None:
    """``counts`` holds the number of terms of each field."""
    if max(counts) > MAX_TERMS:
        raise ValueError(f"a field has {max(counts):,} terms; the limit is {MAX_TERMS}")
    if sum(counts) > MAX_TERMS_IN_ALL:
        raise ValueError(
            f"the fields have {sum(counts):,} terms; the limit is {MAX_TERMS_IN_ALL:,}"
        )


def _parsed(text: str) -> TomlTable:
    if text.count("=") > _MOST_KEYS or _DEEP_KEY.search(text):
        raise ValueError(f"it has far too many keys for a model file: {_LIMITS}")
    try:
        top = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        advice = "write numbers with a decimal point, and text in straight quotes"
        raise ValueError(f"it is not a model file in TOML: {error}; {advice}") from None
    if "format_version" not in top:
        raise ValueError("it has no format_version, so it is no model file; saving a fit makes one")
    version = checks.whole_number("format_version", top["format_version"], 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"it has format_version {version}, and this gumfield reads up to {FORMAT_VERSION}; "
            "upgrade gumfield"
        )
    return top


def _proportions(classes: list[TomlTable]) -> list[float]:
    weights = [checks.positive("proportion", entry["proportion"]) for entry in classes]
    total = math.fsum(weights)
    # Shares or percentages, which may be rounded as 0.3333 is.
    if min(abs(total - 1), abs(total / 100 - 1)) > 1e-3:
        doubt = f"the proportions sum to {total:.4g}, and were scaled to 1"
        warnings.warn(doubt, DataWarning, stacklevel=4)
    return [weight / total for weight in weights]


def _covariance(field_number: int, table: TomlTable) -> gf.Covariance:
    terms, parameters = [], "length kappa nu sigma angle"
    try:
        for term in _checked_tables("covariance", table["covariance"], "kind", parameters):
            kind = checks.choice("kind", str(term.pop("kind")).lower(), _TERM_CLASSES)
            term_class = getattr(gf, _TERM_CLASSES[kind])
            scale, *others = (parameter.name for parameter in fields(term_class))
            _check_keys(f"a {kind} term", term, scale, " ".join(others))
            terms.append(term_class(**term))
        return gf.Sum(terms) if terms[1:] else terms[0]
    except (ValueError, TypeError) as error:
        raise ValueError(f"field {field_number}: {error}") from None


def _order_of_fields(tables: list[TomlTable], needed: list[list[int]]) -> list[int]:
    """Fields are matched by their classes, so that an edited rule cannot swap them unseen."""
    listed = [sorted(checks.finite_array("classes", t.get("classes", [])).flat) for t in tables]
    if sorted(listed) != sorted(needed):
        raise ValueError(
            f"the rule needs one [[field]] with each of these lists of classes: {needed}; "
            "or give a single [[field]] without classes"
        )
    return [listed.index(classes) for classes in needed]


def _classes_by_field(rule: Nested, codes: Sequence[int]) -> list[list[int]]:
    from gumfield.rule import Rule

    return [sorted(codes[k] for member in group for k in member) for group in Rule(rule).groups]


def _checked_tables(name: str, value: object, required: str, optional: str) -> list[TomlTable]:
    tables = [value] if isinstance(value, dict) else value
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise ValueError(f"{name} must be a list of tables, each with {required.split()[0]} = …")
    for number, table in enumerate(tables, 1):
        _check_keys(f"entry {number} of {name}", table, required, optional)
    return tables


def _check_keys(where: str, table: TomlTable, required: str, optional: str) -> None:
    allowed = [*required.split(), *optional.split()]
    if unknown := [key for key in table if key not in allowed]:
        raise ValueError(
            f"{where} has the key {quoted(unknown[0])}; it may have {', '.join(allowed)}"
        )
    if lacking := [key for key in required.split() if key not in table]:
        raise ValueError(f"{where} lacks {lacking[0]}")


# From a model to text, with one line for each class and each term.


def _to_toml(saved: SavedModel) -> str:
    model, codes, covariances = saved.model, saved.classes, covariances_of(saved.model)
    is_dgum = isinstance(model, gf.DGUM)
    if is_dgum and len({round(covariance.sigma, 12) for covariance in covariances}) > 1:
        raise ValueError("a model file cannot hold a DGUM whose components differ in sigma")
    _check_terms([len(covariance.terms) for covariance in covariances])
    newer = {
        "nugget": float(saved.nugget) or None,
        "nugget_axis": getattr(saved.nugget, "along", None) if saved.nugget else None,
        "covariates": saved.covariates or None,
    }
    top = {
        "format_version": 2 if any(newer.values()) else 1,
        "model": "dgum" if is_dgum else "plurigaussian",
        "rule": saved.rule,
        "axes": saved.axes,
        "cell_size": saved.cell_size,
        **newer,
    }
    lines = [_HEADING, *_entries(top), "", "classes = ["]
    for code, proportion in zip(codes, model.proportions, strict=True):
        entry = {"code": code, "proportion": float(proportion), "name": saved.names.get(code)}
        lines.append(f"  {_value(entry | {'colour': saved.colours.get(code)})},")
    lines.append("]")
    for index, covariance in enumerate(covariances):
        lines += ["", "[[field]]"]
        if isinstance(model, gf.Plurigaussian) and len(covariances) > 1:
            lines += _entries({"classes": _classes_by_field(model.rule, codes)[index]})
        lines += ["covariance = [", *(f"  {_value(term)}," for term in terms_of(covariance)), "]"]
    return "\n".join(lines) + "\n"


def _entries(table: Mapping[str, object]) -> list[str]:
    return [f"{key} = {_value(value)}" for key, value in table.items() if value is not None]


def _value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_entries(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str):
        # JSON's escapes are TOML's, but for this one character.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    # Seven digits are all that a float32 field can show.
    return repr(float(f"{value:.7g}")) if isinstance(value, float | np.floating) else str(value)
