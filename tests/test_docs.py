"""The manual's links lead somewhere, and its commands, its Python blocks and the gallery run."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from PIL import Image

import gumfield as gf
from project import ROOT

manual = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/pictures.py")))
each_page = pytest.mark.parametrize(
    "page", manual.PAGES, ids=lambda page: page.relative_to(ROOT).as_posix()
)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


def links(page):
    """The file and the anchor of each link within the repository."""
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / file).resolve() if file else page, anchor


def anchors(page):
    """As GitHub and the site make them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.is_file() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_every_page_picture_and_example_can_be_reached():
    assert set(manual.PAGES) - {file for file, _ in links(ROOT / "README.md")} == {
        ROOT / "README.md"
    }
    linked = {file for page in manual.PAGES for file, _ in links(page)}
    assert {*ROOT.glob("docs/images/*"), *ROOT.glob("examples/*.py")} - linked == set()


@each_page
def test_the_make_targets_that_a_page_names_exist(page):
    rules = re.findall(r"^(\w[\w -]*):(?!=)", (ROOT / "Makefile").read_text("utf-8"), re.M)
    named = re.findall(
        r"(?:^|`)make ([a-z][a-z\d-]*)(?=`| +[A-Z#]|$)", page.read_text("utf-8"), re.M
    )
    assert set(named) <= set(" ".join(rules).split())


def test_the_guides_can_be_followed_one_after_the_other():
    """A command refuses to overwrite a file, so no two may write the same one."""
    flags = {"-o", "--output", "--plot", "--probabilities", "--entropy", "--most-likely"}
    outputs = [
        words[place + 1]
        for page in manual.PAGES
        for kind, words in manual.code_of(page)
        if kind == "sh" and words[0] == "gumfield"
        for place, word in enumerate(words)
        if word in flags
    ]
    assert len(outputs) > 10
    assert {name for name in outputs if outputs.count(name) > 1} == set()


@pytest.mark.slow
@each_page
def test_a_page_runs_and_draws_no_blank_picture(page):
    with manual.scratch_folder():
        manual.run_page(page)
        for kind, script in manual.code_of(page):
            assert kind != "script" or Path(script).with_suffix(".png").exists()
        for picture in Path().glob("*.png"):
            assert np.asarray(Image.open(picture).convert("L")).std() > 10, picture


def test_a_command_that_fails_stops_its_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```sh\n# A comment\ngumfield stats \\\n    absent.tif\n```\n")
    with manual.scratch_folder(), pytest.raises(RuntimeError, match=r"stats absent\.tif failed"):
        manual.run_page(page)


@pytest.mark.slow
def test_the_example_data_are_what_their_script_makes(tmp_path):
    folder = ROOT / "examples/data"
    runpy.run_path(str(folder / "make.py"))["main"](tmp_path)
    supplied = {path.name for path in folder.iterdir() if path.is_file()} - {"make.py", "README.md"}
    assert {path.name for path in tmp_path.iterdir()} == supplied
    for name in supplied:
        assert content(tmp_path / name) == content(folder / name), name


def content(path):
    """What a file says, whichever version of a library wrote it."""
    if path.suffix == ".tif":
        return tifffile.imread(path).tobytes()
    if path.name.endswith(".aux.xml"):
        return gf.read_map(str(path).removesuffix(".aux.xml")).names
    return path.read_text(encoding="utf-8")
