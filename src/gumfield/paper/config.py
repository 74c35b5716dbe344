"""Reading the config as people write it, and checking it before any job starts."""

import difflib
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jsonschema
import yaml
from snakemake.utils import update_config

from gumfield._support.text import encoding_of, read_text
from gumfield.paper.beyond import names

_KINDS = {"integer": "a whole number", "number": "a number", "string": "text"}


class ConfigError(ValueError):
    """The message names the key and the cause."""


def read(path: Path) -> dict[str, Any]:
    """The keys of one YAML or JSON file, in any encoding that an editor gives it."""
    try:
        text = read_text(path)
    except (OSError, ValueError) as error:
        raise ConfigError(f"{path}: {getattr(error, 'strerror', None) or error}") from error
    # Text pasted from a page is indented with no-break spaces, and JSON often with tabs.
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    text = text.replace("\t", " ") if text.lstrip().startswith("{") else text
    try:
        tree, keys = yaml.compose(text), yaml.safe_load(text)
    except (yaml.YAMLError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        where = f", line {mark.line + 1}" if mark else ""
        advice = " Use spaces, not tabs." * ("\\t" in str(problem))
        raise ConfigError(f"{path}{where}: {' '.join(str(problem).split())}.{advice}") from error
    if not isinstance(keys, dict | None):
        raise ConfigError(f"{path}: needs lines of the form key: value")
    _refuse_repeated_keys(tree, "", path)
    accented = [
        word for word in yaml.safe_dump(keys, allow_unicode=True).split() if not word.isascii()
    ]
    if accented and encoding_of(path.read_bytes()) == "cp1252":
        # No file says that it is in this code page, so it was a guess.
        read_as = f"{path} is not UTF-8. As Windows-1252, it holds {', '.join(accented)}."
        print(f"gumfield: {read_as} If that is wrong, save it as UTF-8.", file=sys.stderr)
    return keys or {}


def load(layers: Iterable[Mapping[str, Any]], schema_path: Path) -> dict[str, Any]:
    """The config in its one clean form. Each layer changes the keys that it names."""
    raw: dict[str, Any] = {}
    for layer in layers:
        update_config(raw, layer)
    schema = yaml.safe_load(schema_path.read_text(encoding="utf-8"))
    config = _clean(raw, schema, "")
    for error in jsonschema.Draft202012Validator(schema).iter_errors(config):
        key = ".".join(part for part in error.path if isinstance(part, str))
        raise ConfigError(f"{key or 'config'}: {error.message}")
    if "auto" in config["devices"] and len(config["devices"]) > 1:
        raise ConfigError("devices: give either auto or a list of cpu and gpu")
    statistics = config["statistics"]
    if statistics["max_distance"] >= statistics["side"]:
        raise ConfigError("statistics.max_distance: must be less than statistics.side")
    _clean_truths(config["beyond"], "truths", names.MOST_CLASSES)
    _clean_truths(config["beyond"], "image_truths", names.MOST_IMAGE_CLASSES)
    return config


def _clean_truths(beyond: dict[str, Any], key: str, most_classes: int) -> None:
    beyond[key] = sorted({truth.lower() for truth in beyond[key]})
    try:
        for truth in beyond[key]:
            names.truth(truth, most_classes)
    except ValueError as error:
        raise ConfigError(f"beyond.{key}: {error}") from error


def overridden(lower: Mapping[str, Any], upper: Mapping[str, Any]) -> Iterator[str]:
    """The keys to which two layers give different values."""
    for name in (name for name in lower if name in upper):
        if isinstance(lower[name], Mapping) and isinstance(upper[name], Mapping):
            yield from (f"{name}.{key}" for key in overridden(lower[name], upper[name]))
        elif lower[name] != upper[name]:
            yield name


def _clean(value: Any, schema: Mapping[str, Any], key: str) -> Any:
    kind = schema["type"]
    if kind == "object":
        return _clean_section(value, schema, key)
    if kind == "array":
        entries = value if isinstance(value, list | tuple) else [value]
        cleaned = [_clean(entry, schema["items"], key) for entry in entries]
        if not cleaned:
            raise ConfigError(f"{key}: the list is empty")
        # Order and repeats must not change the jobs.
        unique = {json.dumps(entry, sort_keys=True): entry for entry in cleaned}.values()
        return sorted(unique, key=lambda e: sorted(e.items()) if isinstance(e, dict) else e)
    if value is None:
        if schema.get("default") == "":
            return ""
        raise ConfigError(f"{key}: has no value, and needs {_KINDS[kind]}")
    if isinstance(value, bool | list | dict):
        raise ConfigError(f"{key}: needs {_KINDS[kind]}, not {value!r}")
    if kind != "string":
        return _clean_number(value, schema, key)
    text = str(value).strip()
    if "enum" not in schema:
        return text
    if text.lower() not in schema["enum"]:
        raise ConfigError(f"{key}: {text!r} is not one of {', '.join(schema['enum'])}")
    return text.lower()


def _clean_section(value: Any, schema: Mapping[str, Any], key: str) -> dict[str, Any]:
    known, prefix = schema["properties"], f"{key}." if key else ""
    if not isinstance(value, Mapping):
        raise ConfigError(f"{key}: needs the keys {', '.join(known)}, not {value!r}")
    for name in value:
        if name not in known:
            raise ConfigError(f"{prefix}{name}: unknown key. {_advice(name, schema, prefix)}")
    if missing := [name for name in known if name not in value]:
        raise ConfigError(f"{prefix}{missing[0]}: is missing")
    return {name: _clean(value[name], part, prefix + name) for name, part in known.items()}


def _advice(name: Any, schema: Mapping[str, Any], prefix: str) -> str:
    if str(name).isdigit():
        return "Is there a decimal comma before it? Write 0.1, not 0,1."
    known = schema["properties"]
    inner = {
        child: f"{section}.{child}"
        for section, part in reversed(known.items())
        for child in part.get("properties", ())
    }
    candidates = inner | {child: child for child in known}
    nearest = difflib.get_close_matches(str(name).lower(), candidates, n=1)
    if nearest:
        return f"Did you mean {prefix}{candidates[nearest[0]]}?"
    return f"The keys are {', '.join(known)}."


def _clean_number(value: Any, schema: Mapping[str, Any], key: str) -> int | float:
    text, wanted = str(value).strip(), _KINDS[schema["type"]]
    if re.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?", text):
        raise ConfigError(
            f"{key}: {text!r} has a comma. Write a decimal point (0.1), no thousands separator, "
            "and a list in brackets ([8, 16])"
        )
    try:
        number = int(text) if re.fullmatch(r"[-+]?\d{1,30}", text) else float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (schema["type"] == "integer" and number != int(number)):
        raise ConfigError(f"{key}: needs {wanted}, not {value!r}")
    return int(number) if schema["type"] == "integer" else float(number)


def _refuse_repeated_keys(node: yaml.Node | None, prefix: str, path: Path) -> None:
    """YAML readers keep the last of two equal keys, and say nothing."""
    seen = set()
    for entry in node.value if isinstance(node, yaml.SequenceNode) else ():
        _refuse_repeated_keys(entry, prefix, path)
    for name, child in node.value if isinstance(node, yaml.MappingNode) else ():
        if str(name.value) in seen:
            line = name.start_mark.line + 1
            raise ConfigError(f"{prefix}{name.value}: given twice in {path} (line {line})")
        seen.add(str(name.value))
        _refuse_repeated_keys(child, f"{prefix}{name.value}.", path)
