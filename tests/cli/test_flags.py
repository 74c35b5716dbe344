"""The library's messages name keywords, and each command shows them as its own flags."""

import ast
import inspect
import re
import shlex

import pytest

import gumfield as gf
from gumfield import cli, errors
from gumfield.cli import parsing
from gumfield.cli.flags import as_flag, flags_of
from project import ROOT

PACKAGE = ROOT / "src" / "gumfield"


def nodes(kind, without=("cli", "paper")):
    """The syntax nodes of a kind in the package's source, each with its place."""
    for path in sorted(PACKAGE.rglob("*.py")):
        if path.relative_to(PACKAGE).parts[0] not in without:
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, kind):
                    yield f"{path.relative_to(PACKAGE)}:{node.lineno}", node


def calls_of(name, **options):
    calls = [
        (place, call)
        for place, call in nodes(ast.Call, **options)
        if ast.unparse(call.func).rpartition(".")[2] == name
    ]
    assert calls
    return calls


def public_keywords():
    """The parameters of every public function, class and method."""
    public = [getattr(module, name) for module in (gf, gf.maps, gf.stats) for name in dir(module)]
    classes = [member for member in public if inspect.isclass(member)]
    public += [
        method
        for owner in classes
        for name, method in inspect.getmembers(owner)
        if name in ("__init__", "__call__") or not name.startswith("_")
    ]
    functions = filter(inspect.isfunction, public)
    return {name for function in functions for name in inspect.signature(function).parameters}


def test_the_library_names_no_flag():
    commands = [
        flags_of(cli.app, command.callback.__name__) for command in cli.app.registered_commands
    ]
    flags = {flag for command in commands for spellings in command.values() for flag in spellings}
    flag = re.compile(rf"(?<![\w-])({'|'.join([*flags, '--exact', '-o'])})(?![\w-])")
    texts = [(place, node.value) for place, node in nodes(ast.Constant)]
    assert [place for place, text in texts if isinstance(text, str) and flag.search(text)] == []


def test_every_warning_has_a_category_of_gumfields():
    def category(call):
        named = [argument.value for argument in call.keywords if argument.arg == "category"]
        return ast.unparse([*named, *call.args[1:], ast.Constant(None)][0]).split(".")[-1]

    calls = calls_of("warn", without=["paper"])
    warnings = [(place, call) for place, call in calls if ast.unparse(call.func) == "warnings.warn"]
    # A segmentation collects its faults as such warnings, and then issues each by its own type.
    categories = {name for name in dir(errors) if name.endswith("Warning")} | {"type(fault)"}
    assert [place for place, call in warnings if category(call) not in categories] == []


def test_every_keyword_in_a_message_exists():
    named = {
        (place, call.args[0].value)
        for place, call in calls_of("keyword")
        if isinstance(call.args[0], ast.Constant)
    }
    named |= {(place, word.arg) for place, call in calls_of("refuse") for word in call.keywords}
    known = public_keywords() | {None}
    assert [(place, name) for place, name in named if name not in known] == []


@pytest.mark.parametrize(
    ("command", "name", "value", "text"),
    [
        ("sample", "padding", 0, "--tileable"),
        ("sample", "padding", 13, "padding=13 (in Python)"),
        ("fit", "padding", 0, "padding=0 (in Python)"),
        ("sample", "n_samples", 3, "--n-samples 3"),
        ("sample", "shape", (3, 4), "--shape 3x4"),
        ("sample", "overwrite", True, "--force"),
        ("stats", "layers", "maps", "--layers maps"),
        ("stats", "nodata", -9999.0, "--nodata -9999"),
        ("stats", "stretched", True, "stretched=True (in Python)"),
        ("fill", "kappa", (3.0, 0.25), "--kappa 3,0.25"),
        ("fill", "stretched", False, "--isotropic"),
        ("fill", "output", None, "--output"),
        ("fill", "exact_proportions", True, "exact_proportions=True (in Python)"),
        ("fill", "source", None, "source= (in Python)"),
        ("segment", "n_classes", None, "--classes"),
        ("segment", "exact", True, "--metropolis"),
        ("segment", "fast", False, "no --fast"),
    ],
)
def test_a_keyword_is_shown_as_the_commands_flag_if_it_has_one(command, name, value, text):
    assert as_flag(flags_of(cli.app, command), name, value) == text


@pytest.mark.parametrize(
    ("name", "value", "parse", "parsed"),
    [
        ("coordinates", ("Easting (m)", "y, up"), parsing.columns, ["Easting (m)", "y, up"]),
        ("window", ((0, 1), (None, None)), parsing.window, [slice(0, 1), slice(None)]),
        ("rule", ((1, 2), "open water"), parsing.rule, ((1, 2), "open water")),
    ],
)
def test_advice_can_be_typed_as_it_is(name, value, parse, parsed):
    flag, text = shlex.split(as_flag(flags_of(cli.app, "fill"), name, value))
    assert (flag, parse(text)) == (f"--{name}", parsed)


def test_the_same_message_speaks_to_a_program_and_to_a_shell(gumfield):
    gumfield("sample --shape 9x9 --kappa 2 -o a.npy")
    assert "--rule needs --model plurigaussian" in gumfield("fit a.npy --rule 0,1", fails=True)
    with pytest.raises(ValueError, match="rule= needs model='plurigaussian'"):
        gf.maps.describe_fit("a.npy", rule=(0, 1))
