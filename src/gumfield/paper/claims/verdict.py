"""One row of the claims table, and how a verdict follows from values and their errors."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

REPRODUCED, DIFFERS = "reproduced", "differs"
UNDECIDED, NOT_MEASURED = "undecided", "not measured here"
#: A value decides nothing while its limit lies within this many standard errors.
MARGIN = 2


class Finding(NamedTuple):
    """What this run found."""

    ours: str
    verdict: str = NOT_MEASURED
    value: float = math.nan
    standard_error: float = math.nan


class Claim(NamedTuple):
    name: str
    statement: str
    paper: str
    criterion: str
    finding: Finding

    def row(self) -> dict[str, object]:
        return {
            "id": self.name,
            "claim": self.statement,
            "paper": self.paper,
            "ours": self.finding.ours,
            "value": self.finding.value,
            "standard_error": self.finding.standard_error,
            "criterion": self.criterion,
            "verdict": self.finding.verdict,
        }


def all_within(
    values: ArrayLike, errors: ArrayLike, low: float = -math.inf, high: float = math.inf
) -> str:
    """The verdict on the claim that every value lies between the limits."""
    inside, outside = _clear_of_limits(values, errors, low, high)
    return DIFFERS if outside.any() else REPRODUCED if inside.all() else UNDECIDED


def enough_above(values: ArrayLike, errors: ArrayLike, low: float, count: int) -> str:
    """The verdict on the claim that at least ``count`` of the values lie above the limit."""
    above, below = _clear_of_limits(values, errors, low, math.inf)
    return REPRODUCED if above.sum() >= count else DIFFERS if (~below).sum() < count else UNDECIDED


def _clear_of_limits(
    values: ArrayLike, errors: ArrayLike, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which values are clearly inside the limits, and which clearly outside."""
    centre, reach = np.asarray(values, float), MARGIN * np.nan_to_num(np.asarray(errors, float))
    least, most = centre - reach, centre + reach
    return (low <= least) & (most <= high), (most < low) | (high < least)
