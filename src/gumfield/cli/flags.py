"""How the library's messages name their arguments here: by the flags of the command that runs."""

import shlex
from collections.abc import Mapping, Sequence

import typer

from gumfield.messages import as_python

#: The options that are not called as the library's keywords are.
_OPTION_OF_KEYWORD = {"n_classes": "classes", "overwrite": "force", "exact": "metropolis"}


def flags_of(app: typer.Typer, command: str) -> dict[str, list[str]]:
    """For each option that the command's help shows, its flag and then any that turns it off."""
    parameters = typer.main.get_command(app).commands[command].params  # type: ignore[attr-defined]
    return {
        parameter.name: [parameter.opts[0], *parameter.secondary_opts]
        for parameter in parameters
        if parameter.opts[0].startswith("--") and not parameter.hidden
    }


def as_flag(flags: Mapping[str, Sequence[str]], name: str, value: object = None) -> str:
    """A keyword and its value as one would type them, or as Python if the command has no way."""
    if name == "padding" and isinstance(value, int) and value == 0 and "tileable" in flags:
        name, value = "tileable", True
    option = _OPTION_OF_KEYWORD.get(name, name)
    if option not in flags:
        return f"{as_python(name, value)} (in Python)"
    flag, *opposites = flags[option]
    if value is None or value is True:
        return flag
    if value is False:
        return opposites[0] if opposites else f"no {flag}"
    return f"{flag} {shlex.quote(_as_text(name, value))}"


def _as_text(name: str, value: object) -> str:
    """What ``parsing`` would read as this value."""
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    if not isinstance(value, tuple | list):
        return str(value)
    if name == "window":
        return ",".join(":".join("" if end is None else str(end) for end in ends) for ends in value)
    parts = [_as_text(name, part) for part in value]
    if name == "rule":
        return f"({','.join(parts)})"
    if name == "shape":
        return "x".join(parts)
    return ",".join(f'"{part}"' if "," in part else part for part in parts)
