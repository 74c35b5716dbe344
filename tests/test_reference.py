"""The reference is made from docstrings and from the commands' help, so those must be whole."""

import dataclasses
import doctest
import inspect
import re
import shutil

import numpy as np
import pytest
import typer

import gumfield as gf
from gumfield import cli
from project import ROOT

#: Every public class and function, under the shortest name that reaches it from ``gf``.
PUBLIC = {
    name: member
    for prefix, module in [("maps.", gf.maps), ("stats.", gf.stats), ("", gf)]
    for short in module.__all__
    if callable(member := getattr(module, short))
    for name in [short if short in gf.__all__ else prefix + short]
}
COMMANDS = typer.main.get_command(cli.app).commands
#: Written out, one array type takes several lines. ``from __future__ import annotations`` keeps
#: its short name.
LONGEST_ANNOTATION = 70


def section(documented, title):
    """The text under a heading of the docstring, or None."""
    found = re.search(rf"^{title}:\n((?:(?:    .*)?\n)+)", f"{inspect.getdoc(documented)}\n", re.M)
    return found and found[1]


def entries(documented, title):
    """The names that a section describes, also several on one line."""
    heads = re.findall(r"^    ([*\w][*\w, ]*):", section(documented, title) or "", re.M)
    return {name for head in heads for name in re.findall(r"\w+", head)}


def methods(public):
    return {
        name: member
        for name, member in inspect.getmembers(public, inspect.isroutine)
        if inspect.isclass(public)
        and not name.startswith("_")
        and str(getattr(member, "__module__", "")).startswith("gumfield")
        and ":meta private:" not in (inspect.getdoc(member) or "")
    }


def borrowed_from(call, owner, word):
    """The calls named in a sentence such as "It has the arguments and errors of ``sample``"."""
    sentences = re.split(r"\.\s", inspect.getdoc(call) or "")
    names = [
        name.removeprefix("gf.")
        for sentence in sentences
        if re.search(word, sentence)
        for name in re.findall(r"``([\w.]+)``", sentence)
    ]
    scopes = {**vars(gf.maps), **{name.split(".")[-1]: PUBLIC[name] for name in PUBLIC}}
    scopes |= methods(owner)
    scopes |= {f"{name}.{m}": f for name in PUBLIC for m, f in methods(PUBLIC[name]).items()}
    return [scopes[name] for name in names if name in scopes]


def faults_of_call(call, owner=None):
    signature = inspect.signature(call)
    parameters = [p for p in signature.parameters.values() if p.name != "self"]
    sources = [call, *borrowed_from(call, owner, "arguments|keywords")]
    described = set().union(*(entries(source, "Args") for source in sources))
    if missing := [p.name for p in parameters if p.name not in described]:
        yield f"Args lacks {', '.join(missing)}"
    is_open = any(p.kind == p.VAR_KEYWORD for p in parameters)
    if not is_open and (extra := entries(call, "Args") - set(signature.parameters)):
        yield f"Args has {', '.join(sorted(extra))}, which the call does not take"
    sources = [call, *borrowed_from(call, owner, "errors")]
    if parameters and not any(section(source, "Raises") for source in sources):
        yield "no Raises"
    returns_something = not (inspect.isclass(call) or signature.return_annotation in (None, "None"))
    if parameters and returns_something and not section(call, "Returns"):
        yield "no Returns"
    annotations = [inspect.formatannotation(p.annotation) for p in parameters]
    if max(map(len, annotations), default=0) > LONGEST_ANNOTATION:
        yield "an annotation is too long to read in help()"


def faults(public):
    if not public.__doc__:
        yield "no docstring"
    elif inspect.isclass(public) and not section(public, "Args"):  # A result, or an error.
        names = getattr(public, "_fields", ())
        if dataclasses.is_dataclass(public):
            names = [field.name for field in dataclasses.fields(public)]
        described = set().union(*(entries(base, "Attributes") for base in public.__mro__))
        if missing := [name for name in names if name[0] != "_" and name not in described]:
            yield f"Attributes lacks {', '.join(missing)}"
    else:
        yield from faults_of_call(public)
        if ">>>" not in (section(public, "Example") or ""):
            yield "no Example"
    for name, method in methods(public).items():
        yield from (f"{name}: {fault}" for fault in faults_of_call(method, public))
        if not inspect.getdoc(method):
            yield f"{name}: no docstring"
        # An example of the class will do, or of another class that has the same method.
        hosts = [method, *(host for host in PUBLIC.values() if method in methods(host).values())]
        is_shown = any(f".{name}(" in (section(host, "Example") or "") for host in hosts)
        if len(inspect.signature(method).parameters) > 1 and not is_shown:
            yield f"{name}: no Example calls it"


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments_result_and_errors(name):
    assert "; ".join(faults(PUBLIC[name])) == ""


def test_a_thin_docstring_is_found_out():
    def scale(values: np.typing.ArrayLike, factor: float) -> np.ndarray:
        """Multiply.

        Args:
            values: Numbers.
            offset: What to add.
        """

    assert len(list(faults(scale))) == 6


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_of_a_public_name_give_what_they_show(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples/data", tmp_path / "examples/data")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for documented in [PUBLIC[name], *methods(PUBLIC[name]).values()]:
        text, variables = inspect.getdoc(documented) or "", {"gf": gf, "np": np}
        runner.run(doctest.DocTestParser().get_doctest(text, variables, name, None, 0))
    assert runner.failures == 0


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_says_what_it_does(command):
    shown = [option for option in COMMANDS[command].params if not option.hidden]
    assert [option.name for option in shown if (option.help or "[").startswith("[")] == []


def test_the_reference_lists_every_name_and_command_once():
    library = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^help\(gf\.(.+)\)$", library, re.M)) == sorted(PUBLIC)
    commands = (ROOT / "docs/command-line.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^gumfield (\w+) --help$", commands, re.M)) == sorted(COMMANDS)
