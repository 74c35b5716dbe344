"""Rules in the user's codes and names."""

import pytest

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
