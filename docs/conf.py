"""The manual as a site: ``make docs``.

The pages are plain Markdown, to be read in the repository too. So what only the site needs is added
here as each page is read: the contents, the reference, and the gallery's code. Nothing is fetched,
either to build the site or to read it.
"""

import inspect
import re
import shutil
from operator import attrgetter
from pathlib import Path

import typer

import gumfield
from gumfield import cli

project = "gumfield"
release = gumfield.__version__

# The source folder is the repository's root, so that the pages' relative links hold.
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "examples/**.md", "config/README.md", "results/README.md"]
exclude_patterns = [".*", "build", "src", "tests", "results/*/"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",  # Copies MathJax and its fonts into the site.
]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only, since a quoted value may be pasted into a shell.

autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # The docstrings say in words what an argument may be.
autosummary_generate = False
maximum_signature_line_length = 80
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_title = f"gumfield {release}"
html_copy_source = html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def setup(app):
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-skip-member", skip_undocumented_field)
    app.connect("build-finished", write_index)


def complete_page(app, name, source):
    text = source[0]
    if name == "README":
        text += contents(text)
    elif name == "docs/api":
        text = re.sub(r"```python\n((?:help\(gf\..+\)\n)+)```", library_reference, text)
    elif name == "docs/command-line":
        text = re.sub(r"```sh\ngumfield (\w+) --help\n```", command_reference, text)
    elif name == "examples/README":
        text = re.sub(
            r"^Code: \[.+\]\((.+\.py)\)$", r"```{literalinclude} \1\n```", text, flags=re.M
        )
    source[0] = text


def contents(readme):
    """The side bar, from the rows of the README's table of pages."""
    trees = []
    for caption, cell in re.findall(
        r"^\| (.+?) \| (\[.+) \|$", readme.split("## The manual")[1], re.M
    ):
        entries = [
            f"{title} <{page}>" for title, page in re.findall(r"\[(.+?)\]\((.+?)\.md\)", cell)
        ]
        trees.append(
            "\n".join(["```{toctree}", f":caption: {caption}", ":hidden:", *entries, "```"])
        )
    return "\n" + "\n\n".join(trees)


def library_reference(block):
    """In place of some calls of ``help``, a table of those names and then their docstrings."""
    names = re.findall(r"help\(gf\.(.+)\)", block[1])
    lines = [".. currentmodule:: gumfield", "", ".. autosummary::", "   :signatures: none", ""]
    lines += [f"   {name}" for name in names]
    for name in names:
        documented = attrgetter(name)(gumfield)
        if not inspect.isclass(documented):
            lines += ["", f".. autofunction:: gumfield.{name}"]
            continue
        lines += ["", f".. autoclass:: gumfield.{name}", "   :members:"]
        if "__call__" in vars(documented):
            lines.append("   :special-members: __call__")
        if any(base.__name__ in gumfield.__all__ for base in documented.__bases__):
            lines.append("   :show-inheritance:")
        else:  # No other entry shows what it inherits.
            lines.append("   :inherited-members: BaseException, tuple")
    return "\n".join(["```{eval-rst}", *lines, "```"])


def command_reference(block):
    """In place of a call of ``--help``, what it prints: the summary, examples and options."""
    command = typer.main.get_command(cli.app).commands[block[1]]
    context = typer.Context(command, info_name=f"gumfield {block[1]}")
    parts = [f"```text\n{command.get_usage(context)}\n```"]
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        if paragraph.startswith("\b"):  # Click's mark for lines that must stay as they are.
            _, heading, lines = paragraph.split("\n", 2)
            parts.append(f"{heading}\n\n```sh\n{inspect.cleandoc(chr(10) + lines)}\n```")
        else:
            parts.append(as_markdown(paragraph))
    for record in filter(None, (option.get_help_record(context) for option in command.params)):
        parts.append(f"`{record[0]}`\n: {as_markdown(record[1])}")
    return "\n\n".join(parts)


def as_markdown(text):
    """Plain help text, with its options as code."""
    escaped = re.sub(r"([][*_<>$\\`])", r"\\\1", text)
    return re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", escaped)


def hide_constructor(app, kind, name, documented, options, signature, result):
    """Users get a result from a call, and never build one."""
    if signature and kind == "class" and "Args:" not in (documented.__doc__ or ""):
        return "", None


def skip_undocumented_field(app, kind, name, member, skip, options):
    """A named tuple's fields stand in its docstring, and have only Python's stock text."""
    return (inspect.getdoc(member) or "").startswith("Alias for field") or None


def write_index(app, error):
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))
