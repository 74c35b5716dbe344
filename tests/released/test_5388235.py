"""Today's code against what commit 5388235 gave: fields, results, commands, pickles, interface."""

import importlib
import json
import pickle
import shutil

import numpy as np
import pytest

import cases_5388235 as cases
import gumfield as gf
import released_cases
from released_cases import ROUNDING, for_each

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
with np.load(cases.FIXTURES / "fields.npz") as archive:
    FIELDS = dict(archive)
RESULTS = json.loads((cases.FIXTURES / "results.json").read_text())
INTERFACE = json.loads((cases.FIXTURES / "interface.json").read_text())

#: Cases left to ``make test-slow``. They compile much, and only combine what quicker ones hold.
SLOW = {
    *("squared exponential, spectral", "squared exponential, 1D", "sum, tile"),
    *("turned in 3D, tile", "dgum, mixed covariances, spectral", "dgum, varying, latent"),
    *("dgum, varying, spectral", "plurigaussian, varying, spectral", "plurigaussian, tile"),
    *("plurigaussian, large", "plurigaussian, window", "traced covariance", "segment"),
    *("sample like, stretched", "sample like, by a rule", "sample like a stack", "fit a rule"),
    *("fill a map", "segment under a GUM", "segment under a DGUM", "segment probabilities"),
}

#: Sentences, which may be reworded, and what a chain says of itself. Only their presence is held.
FREE = {"data", "warnings", "trusted", "monte_carlo_error", "residual_correlation"}
FREE |= {"acceptance", "n_steps", "torus"}
#: A learned prior is free too: the test's image is so clear that many priors explain it equally.
LEARNED = {"kappa", "nu", "angle", "c", "specks", "beta", "weight", "mean", "covariance"}
LEARN_THEIR_PRIOR = {"segment", "segment under a GUM", "segment probabilities"}
#: Gaps amid dense data, whose draws differ between processors: the map, and the code of the gap.
UNSTABLE_GAPS = {"fill a map": ("cloudy.tif", 255), "fill one code": ("years.nc", 254)}


@pytest.fixture
def among_the_files(tmp_path, monkeypatch):
    shutil.copytree(cases.FIXTURES / "files", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def assert_same_field(field, released, rounding=ROUNDING):
    """Equal but for rounding, which may move one site of a small map across a class border."""
    field = np.asarray(field)
    assert (field.shape, field.dtype) == (released.shape, released.dtype)
    if released.dtype.kind == "f":
        np.testing.assert_allclose(field, released, 0, rounding)
    else:
        assert np.sum(field != released) <= 1


def assert_kept(now, released, where, free=frozenset(), **tolerance):
    """All that was released is still there, with its value. Keys may have been added."""
    if isinstance(released, str) and released.startswith("[{"):  # JSON inside an attribute
        now, released = json.loads(now), json.loads(released)
    if isinstance(released, dict):
        assert released.keys() <= now.keys(), where
        for key in released.keys() - free:
            assert_kept(now[key], released[key], f"{where} / {key}", free, **tolerance)
    elif isinstance(released, list):
        assert isinstance(now, list) and len(now) == len(released), where
        for index, (new, old) in enumerate(zip(now, released, strict=True)):
            assert_kept(new, old, f"{where} / {index}", free, **tolerance)
    elif isinstance(released, float):
        assert now == pytest.approx(released, nan_ok=True, **tolerance), where
    else:
        assert now == released and isinstance(now, bool) == isinstance(released, bool), where


def assert_same_results(name, now, released):
    free = FREE | LEARNED if name in LEARN_THEIR_PRIOR else FREE
    if name == "segment":  # These are the prior's, and follow from its mean.
        free |= {"proportions"}
    # The classes of the image lie eight noise levels apart, so any sound chain finds them.
    chained = name.startswith("segment") or name == "fill, cross-validated"
    assert_kept(cases.plain(now), released, name, free, rel=1e-3, abs=0.02 if chained else 1e-5)


@for_each(cases.FIELDS, SLOW)
def test_a_seed_keeps_its_field(name):
    # Most of a squared exponential's spectrum is zero but for rounding. A tile takes the root of
    # that, which is √ε σ = 7e-4 in float32 at σ = 2.
    rounding = 2e-3 if name.endswith("squared exponential, tile") else ROUNDING
    assert_same_field(cases.FIELDS[name](), FIELDS[f"field: {name}"], rounding)


@for_each(cases.CONDITIONED, SLOW)
def test_a_seed_keeps_its_draw_given_a_few_data(name):
    assert_same_field(cases.CONDITIONED[name](), FIELDS[f"conditioned: {name}"])


@for_each(cases.RESULTS, SLOW)
def test_results_keep_their_members_and_values(name, among_the_files):
    assert_same_results(name, cases.RESULTS[name](), RESULTS["library"][name])


@for_each(cases.COMMANDS, SLOW)
def test_commands_keep_their_files_and_json(name, gumfield, among_the_files):
    line = cases.COMMANDS[name]
    results, codes = cases.outcome(line, gumfield(line))
    assert_same_results(name, results, RESULTS["commands"][name])
    if codes is None:
        return
    released = FIELDS[f"command: {name}"]
    if name in UNSTABLE_GAPS:
        path, gap = UNSTABLE_GAPS[name]
        data = gf.read_map(path).codes.filled(255).reshape(-1, *codes.shape)[0]
        np.testing.assert_array_equal(codes == -1, released == -1)
        np.testing.assert_array_equal(codes[data != gap], released[data != gap])
    else:
        assert_same_field(codes, released)


def unpickled(name):
    return pickle.loads((cases.FIXTURES / "pickles" / f"{name}.pickle").read_bytes())


@for_each(RESULTS["pickles"])
def test_pickles_open_with_their_values(name):
    old = unpickled(name)
    for opened in (old, pickle.loads(pickle.dumps(old))):
        now = cases.plain(cases.use(opened))
        assert_kept(now, RESULTS["pickles"][name], name, rel=1e-5, abs=1e-6)
    assert repr(old)


@pytest.mark.parametrize(
    ("name", "model", "case"),
    [
        ("squared-exponential", cases.BEDS, "turned squared exponential, free"),
        ("sum", cases.SUM, "sum, free"),
        ("dgum", cases.MIXED_DGUM, "dgum, mixed covariances"),
        ("gum", cases.GUM, "gum"),
        ("plurigaussian", cases.PLURIGAUSSIAN, "plurigaussian, free"),
    ],
)
def test_pickled_models_equal_new_ones_and_draw_the_released_field(name, model, case):
    old = unpickled(name)
    assert type(old) is type(model) and {model: name}[old] == name
    sampled = old if hasattr(old, "sample") else gf.GaussianField(old)
    assert_same_field(sampled.sample(7, cases.MAP), FIELDS[f"field: {case}"])


def test_names_are_still_exported():
    for module, names in INTERFACE["names"].items():
        module = importlib.import_module(module)
        assert set(names) <= set(module.__all__)
        assert all(getattr(module, name) for name in names)


def test_errors_and_warnings_are_caught_as_before():
    for name, base in INTERFACE["bases"].items():
        assert base in [parent.__name__ for parent in getattr(gf, name).__mro__]


#: Arguments of the calls on files that may give their place to a new spelling. The recorded
#: calls pass them by their released names.
RESPELLED = {"path", "save", "show_progress", "reading", "covariance"}


@pytest.fixture(scope="module")
def signatures():
    return cases.signatures()


@for_each(INTERFACE["signatures"])
def test_arguments_keep_their_names_places_and_defaults(name, signatures):
    now = signatures[name]
    on_files = name.startswith("gf.maps.") or name.endswith("_map")
    respelled = RESPELLED if on_files else set()
    kinds = {argument: kind for argument, kind, _ in now}
    defaults = {argument: default for argument, _, default in now}
    for place, (argument, kind, default) in enumerate(INTERFACE["signatures"][name]):
        if kind == "POSITIONAL_OR_KEYWORD":
            assert now[place][1] == kind, argument
            assert now[place][0] == argument or argument in respelled
            defaults.pop(now[place][0])
            assert default is None or now[place][2] == default, argument
        elif kind == "KEYWORD_ONLY" and argument not in respelled and argument != "place":
            # ClassMap's `place` took a private type, and was never documented.
            assert kinds.get(argument) in (kind, "POSITIONAL_OR_KEYWORD"), argument
            assert defaults.pop(argument) == default or default is None, argument
    required = [new for new in defaults if defaults[new] is None and "VAR" not in kinds[new]]
    assert not required


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_every_flag_is_still_parsed(command, gumfield):
    """An unknown flag, or one that now takes another number of values, keeps the help away."""
    for flag, takes in INTERFACE["flags"][command].items():
        value = {"switch": "", "value": "=1" if flag.startswith("--") else "1"}[takes]
        assert gumfield(f"{command} {flag}{value} --help").startswith("Usage"), flag


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_every_flag_has_a_recorded_use(command):
    lines = [*cases.COMMANDS.values(), *released_cases.COMMANDS]
    used = {word for line in lines if line.startswith(command) for word in line.split()}
    # `fill` has this flag only to say why it cannot be done.
    assert set(INTERFACE["flags"][command]) - used <= {"--exact-proportions"}
