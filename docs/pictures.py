"""Draw the manual's pictures again: ``python docs/pictures.py [PAGE ...]``.

A page's pictures are made by the code that it shows. So this runs that code in a scratch folder,
and keeps each PNG file that has the name of a picture on the page. The tests run the pages through
``run_page`` too. The figures of the paper and of the experiment are copies of the workflow's.
"""

import contextlib
import re
import runpy
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from PIL import Image

from gumfield import cli

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("", "config", "docs", "examples", "examples/data", "results")
PAGES = sorted(page for folder in FOLDERS for page in (ROOT / folder).glob("*.md"))


def refresh_pictures(page):
    shown = re.findall(r"images/([\w-]+\.png)\)", page.read_text(encoding="utf-8"))
    with scratch_folder():
        run_page(page)
        for picture in filter(Path.exists, map(Path, shown)):
            # A palette keeps the files small, and the plots have few colours.
            colours = Image.open(picture).convert("RGB")
            small = colours.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
            small.save(ROOT / "docs/images" / picture, optimize=True)
            print(f"Drew docs/images/{picture}")


@contextlib.contextmanager
def scratch_folder():
    """Work in a new folder that, like the repository's root, has ``examples/data``."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples/data", "examples/data")
        yield
        plt.close("all")


def run_page(page):
    """Run a page's Python blocks, ``gumfield`` commands and scripts in order, in this process."""
    variables = {}
    for kind, code in code_of(page):
        if kind == "python":
            exec(compile(code, str(page), "exec"), variables)
        elif kind == "script":
            runpy.run_path(str(page.parent / code))
        elif code[0] == "gumfield":
            run_command(code)


def code_of(page):
    """Pairs of a kind and its code: Python's text, a script's name, or a shell command's words."""
    pattern = r"^ *```(python|sh)\n(.*?)^ *```|^Code: \[[^]]+\]\(([^)]+)\)"
    for kind, code, script in re.findall(pattern, page.read_text(encoding="utf-8"), re.M | re.S):
        if kind == "sh":
            lines = code.replace("\\\n", " ").splitlines()
            yield from ((kind, words) for line in lines if (words := shlex.split(line, True)))
        else:
            yield kind or "script", code or script


def run_command(words):
    with mock.patch.object(sys, "argv", words):
        try:
            cli.main()
        except SystemExit as ended:
            if ended.code:
                raise RuntimeError(f"{shlex.join(words)} failed: {ended.code}") from None


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh_pictures(page)
