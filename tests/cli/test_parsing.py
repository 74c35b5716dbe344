"""The command's small parsers: any text gives a value or one short line, and values read back."""

import math
from functools import partial

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

import gumfield as gf
from gumfield.cli import parsing
from gumfield.rule import coded_rule, rule_in_labels
from helpers import seeded

pytestmark = pytest.mark.filterwarnings("ignore::gumfield.DataWarning")


def rule_of_a_map(text):
    """The whole way of ``--rule``, for a map of three classes."""
    return rule_in_labels(coded_rule(parsing.rule(text), {0: "sand", 1: "e"}), [0, 1, 9])


PARSERS = [
    partial(parsing.numbers, "--mean"),
    partial(parsing.per_axis, "--kappa"),
    parsing.columns,
    parsing.proportions,
    parsing.angle,
    parsing.shape,
    parsing.window,
    rule_of_a_map,
]
WORDS = [*"0019,,:=xX×()[]'\" \t\n\0-+._%°e٣²", "nan", "inf", "1e308", "deg", "sand", "9" * 5000]


def for_all(*strategies):
    options = settings(deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow])
    return lambda test: seed(seeded(0))(options(given(*strategies)(test)))


def assert_value_or_one_line(text):
    for parse in PARSERS:
        try:
            parse(text)
        except ValueError as error:
            message = str(error)
            assert message.isprintable() and len(message) < 200
            # It is ours, and not what a conversion of Python's said.
            assert any(word in message for word in ("--", "rule", "headings")), message


@for_all(
    st.lists(st.lists(st.sampled_from(WORDS), max_size=9).map("".join) | st.text(), max_size=9)
)
def test_any_text_gives_a_value_or_one_line(texts):
    for text in texts:
        assert_value_or_one_line(text)


@pytest.mark.parametrize("unit", ["1", "1 ", " ", "(", "(0,", "'", "1,", "x=1,", ":"])
def test_a_long_text_does_not_make_a_pattern_backtrack(unit):
    """A pattern that did would not end within hours."""
    assert_value_or_one_line(f"1{unit * 20_000}?")
    assert_value_or_one_line(f"({unit * 60}?,2)")


NAMES = st.text(st.characters(exclude_characters='"'), max_size=5)
RULES = st.recursive(
    st.integers(-(2**53), 2**53) | NAMES, lambda members: st.tuples(members, members), max_leaves=9
)


@for_all(st.lists(RULES, min_size=2, max_size=4), st.sampled_from(["()", "[]"]), st.booleans())
def test_a_rule_reads_back(members, brackets, spaced):
    def typed(member):
        if isinstance(member, tuple):
            return (", " if spaced else ",").join(map(typed, member)).join(brackets)
        return f'"{member}"' if isinstance(member, str) else str(member)

    assert parsing.rule(typed(tuple(members))) == tuple(members)


def test_names_that_look_like_numbers_or_quotes_stay_whole():
    assert parsing.rule("(0-10, 10-20, 's Gravenzande)") == ("0-10", "10-20", "'s Gravenzande")


@for_all(st.integers(2, 12).flatmap(lambda count: st.permutations(range(count))), st.randoms())
def test_a_typed_rule_gives_the_model_of_that_rule(labels, random):
    members = list(labels)
    while len(members) > 2 and random.random() < 0.8:
        start = random.randrange(len(members) - 1)
        members[start : start + 2] = [tuple(members[start : start + 2])]
    model = gf.Plurigaussian(parsing.rule(str(tuple(members))), gf.Matern())
    assert (model.rule, model.n_classes) == (tuple(members), len(labels))


ENDS = st.none() | st.integers(-(2**62), 2**62)


@for_all(
    st.lists(st.integers(0, 2**62), min_size=1, max_size=3),
    st.lists(st.tuples(ENDS, ENDS), min_size=1, max_size=3),
    st.dictionaries(st.sampled_from("xyz"), st.floats(allow_nan=False), min_size=1),
    st.sampled_from(["", " "]),
)
def test_shapes_windows_and_values_per_axis_read_back(sides, ranges, by_axis, space):
    for times in "xX×,":
        assert parsing.shape(f"{space}{times}{space}".join(map(str, sides))) == tuple(sides)
    comma = f",{space}"
    window = comma.join(f"{start}:{stop}".replace("None", space) for start, stop in ranges)
    assert parsing.window(window) == [slice(*ends) for ends in ranges]
    named = comma.join(f"{axis}{space}={value!r}" for axis, value in by_axis.items())
    assert parsing.per_axis("--kappa", named) == by_axis
    values = list(by_axis.values())
    in_order = parsing.per_axis("--kappa", comma.join(map(repr, values)))
    assert in_order == (values if len(values) > 1 else values[0])


@for_all(st.lists(st.floats(1e-300, 1e300), min_size=2, max_size=5))
def test_a_ratio_gives_shares_in_that_ratio(parts):
    shares = parsing.proportions(":".join(map(repr, parts)))
    assert math.isclose(sum(shares), 1, abs_tol=2e-6)
    largest = parts.index(max(parts))
    expected = [part / parts[largest] for part in parts]
    assert [share / shares[largest] for share in shares] == pytest.approx(expected)
