"""Rules in the user's codes and names."""

import functools

import numpy as np
import pytest

import gumfield as gf
from gumfield.rule import coded_rule, restricted, rule_in_codes, rule_in_labels

CODES = [10, 20, 30, 40]


def test_names_codes_and_labels_convert():
    coded = coded_rule([["sand", 10, 40], "clay"], {20: "clay", 30: "sand"})
    assert coded == ((30, 10, 40), 20)
    assert rule_in_labels(coded, CODES) == ((2, 0, 3), 1)
    assert rule_in_codes(((2, 0, 3), 1), CODES) == coded


@pytest.mark.parametrize(
    ("classes", "expected"),
    [([0, 1, 2], ((0, 1), 2)), ([0, 3, 4], (0, (3, 4))), ([3, 4], (3, 4)), ([1], 1)],
)
def test_a_tuple_that_keeps_one_member_gives_way_to_it(classes, expected):
    assert restricted(((0, 1), 2, (3, 4)), classes) == expected


@pytest.mark.parametrize(
    ("rule", "message"),
    [((10, 20, 30, 50), "has 50"), ((10, 20, 30, 10), "10 twice"), ((10, 20), r"lacks \[30, 40")],
)
def test_a_rule_must_hold_each_class_once(rule, message):
    with pytest.raises(ValueError, match=message):
        rule_in_labels(rule, CODES)


def nested(wrap, depth):
    return functools.reduce(wrap, range(1, depth + 1), 0)


def holding_itself():
    rule = [0]
    rule.append(rule)
    return rule


@pytest.mark.parametrize(
    "make",
    [
        lambda: nested(lambda inner, label: (inner, label), 50_000),
        lambda: nested(lambda inner, label: [inner], 50_000),
        lambda: nested(lambda inner, label: (inner, inner), 200),
        holding_itself,
        lambda: range(10**15),
        lambda: np.broadcast_to(0, (10**6, 10**6)),
    ],
)
def test_a_rule_of_any_size_is_refused_in_one_line(make):
    for take in (
        lambda rule: gf.Plurigaussian(rule, gf.Matern()),
        lambda rule: rule_in_labels(rule, CODES),
        lambda rule: coded_rule(rule, {}),
    ):
        with pytest.raises(ValueError, match=r"^(each class of )?the rule .{1,100}$"):
            take(make())


def test_the_deepest_rule_is_taken():
    rule = nested(lambda inner, label: (inner, label), 254)
    assert rule_in_labels(coded_rule(rule, {}), range(255)) == restricted(rule, range(255)) == rule
    assert gf.Plurigaussian(rule, gf.Matern()).n_fields == 254
