"""Any text gives a model or a one-line error, and what we write is read back."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

import gumfield as gf
from helpers import seeded

pytestmark = [
    pytest.mark.usefixtures("gumfield"),
    pytest.mark.filterwarnings("error", "ignore::gumfield.DataWarning"),
]
EXAMPLES = settings(deadline=None, database=None, suppress_health_check=list(HealthCheck))
PLURIGAUSSIAN = (Path(__file__).parents[1] / "fixtures" / "model-version-1.toml").read_text("utf-8")
DGUM = """format_version = 2
model = "dgum"
axes = ["-z", "x"]
cell_size = 1
nugget = 0.5
nugget_axis = 0
covariates = ["depth"]
classes = [{ code = 1, proportion = 60 }, { code = 2, proportion = 30 }, {code=3,proportion=9}]
[[field]]
covariance = [{ kind = "matern", kappa = [0.5, 0.01], nu = 1.5, sigma = 2, angle = 0.1 }]
"""
VALUES = [
    *("0", "-1", "3", "0.5", "1e308", "1e-320", "inf", "nan", "9" * 400, "true", "1979-05-27"),
    *('""', '"x"', '"\\u0000\\n"', f'"{"long" * 999}"', "[]", "[[]]", "[1, 2, 3, 4]", '[1, "a"]'),
    *("{}", "[{}]", "{ a = 1 }", str([1] * 999)),
]
A_VALUE = re.compile(r'-?\d[\d.]*|"[^"]*"|\[[^\[\]]*\]|\{[^{}]*\}')


@st.composite
def edited_files(draw):
    text = draw(st.sampled_from([DGUM, PLURIGAUSSIAN]))
    for _ in range(draw(st.integers(1, 2))):
        starts = [match.end() for match in re.finditer(r"= |\[|, |\n +", text)]
        values = [value for start in starts if (value := A_VALUE.match(text, start))]
        start, end = draw(st.sampled_from(values)).span()
        text = text[:start] + draw(st.sampled_from(VALUES) | st.text(max_size=3)) + text[end:]
    return text.encode()


@seed(seeded(0))
@settings(EXAMPLES, max_examples=100)
@given(st.one_of(edited_files(), edited_files(), edited_files(), st.binary()))
def test_any_input_gives_a_model_or_one_line(content):
    Path("a.toml").write_bytes(content)
    try:
        saved = gf.maps.read_model("a.toml")
    except gf.MapError as error:
        assert str(error).startswith("a.toml: ") and str(error).isprintable()
        assert len(str(error)) < 400
    else:
        assert np.sum(saved.model.proportions) == pytest.approx(1)
        assert 0 <= saved.nugget < np.inf


#: Numbers that seven digits hold.
POSITIVE = st.builds("{}e{}".format, st.integers(1, 9_999_999), st.integers(-9, 2)).map(float)


@st.composite
def saved_models(draw):
    ndim, n_classes = draw(st.integers(1, 3)), draw(st.integers(2, 4))
    scale = POSITIVE | st.tuples(*[POSITIVE] * ndim)
    term = st.builds(gf.Matern, scale, POSITIVE, POSITIVE) | st.builds(gf.SquaredExponential, scale)
    covariance = st.lists(term, min_size=1, max_size=3).map(sum)
    weights = np.array(draw(st.tuples(*[st.integers(1, 999)] * n_classes)))
    order, shares = draw(st.permutations(range(n_classes))), weights / weights.sum()
    if draw(st.booleans()):
        model = gf.DGUM(n_classes, draw(covariance), proportions=shares)
    elif n_classes == 2:
        model = gf.Plurigaussian(order, draw(covariance), shares)
    else:
        model = gf.Plurigaussian((order[0], order[1:]), [draw(covariance) for _ in "ab"], shares)
    codes = st.sets(st.integers(-(2**40), 2**40), min_size=n_classes, max_size=n_classes)
    codes, name = sorted(draw(codes)), st.text(min_size=1).map(lambda text: f"a{text}z")
    axes = draw(st.permutations(["x", "-y", "z"]))[:ndim]
    nugget = st.builds(gf.Microscale, POSITIVE, st.none() | st.integers(0, ndim - 1))
    return gf.maps.SavedModel(
        model,
        codes,
        draw(st.dictionaries(st.sampled_from(codes), name)),
        axes=axes,
        cell_size=draw(st.none() | st.tuples(*[POSITIVE] * ndim)),
        nugget=draw(st.just(0.0) | nugget),
        covariates=draw(st.lists(name, max_size=2)),
    )


@seed(seeded(0))
@settings(EXAMPLES, max_examples=25)
@given(saved_models())
def test_what_is_written_is_read_back(saved):
    gf.maps.write_model("a.toml", saved, overwrite=True)
    again = gf.maps.read_model("a.toml")
    for name in ("classes", "rule", "axes", "cell_size", "nugget", "covariates"):
        assert repr(getattr(again, name)) == repr(getattr(saved, name))
    assert (again.names, again.model.covariance) == (saved.names, saved.model.covariance)
    np.testing.assert_allclose(again.model.proportions, saved.model.proportions, rtol=2e-6)
