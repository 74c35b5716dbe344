"""The text of a model file, which is TOML. docs/formats.md describes it."""

import json
import math
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

import gumfield as gf
from gumfield._support import checks
from gumfield.io.saved_model import SavedModel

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
    from gumfield.fitting.plurigaussian import rule_in_labels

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
