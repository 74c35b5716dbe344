"""The gallery and the code in the docs run."""

import re
import runpy

import numpy as np
import pytest
from PIL import Image

from project import ROOT

pytestmark = pytest.mark.slow
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("[cer]*/README.md")]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example_draws_its_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    assert np.asarray(Image.open(f"{script.stem}.png").convert("L")).std() > 20


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: str(path.relative_to(ROOT)))
def test_links_resolve_and_code_runs(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})
