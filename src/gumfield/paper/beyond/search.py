"""A rival's best parameter, found with the truth."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

from gumfield.paper.beyond.tasks import Setting

#: The grid's values are a start times 2^(n/8), which is 9% apart, up to 32 times either way.
_PER_DOUBLING, _REACH = 8, 40
#: These are always tried. The error can have several minima, and is flat where a strong prior
#: leaves a single class.
_SCANNED = range(-16, 13, 4)
#: A minimum of the scan is refined if its error is within this factor of its form's least.
_CLOSE = 1.05

Error = Callable[[Setting], float]


class Search(NamedTuple):
    #: The parameter's name, and where each form of the method starts.
    parameter: str
    starts: Mapping[str, float]
    #: Whether the probabilities are only scores, which get their best power too.
    sharpen: bool = False


class Best(NamedTuple):
    setting: Setting
    #: Whether the grid's value on each side of it was tried, and was no better.
    inside: bool


def best(starts: Mapping[str, float], error: Error) -> Best:
    """Scan, then walk downhill in smaller steps from each minimum that may be the lowest."""

    def setting(variant: str, place: int) -> Setting:
        return Setting(variant, starts[variant] * 2 ** (place / _PER_DOUBLING))

    @cache
    def at(variant: str, place: int) -> float:
        return error(setting(variant, place))

    def descend(variant: str, place: int, step: int) -> tuple[str, int]:
        while True:
            # On a plateau, a tie leads to the weaker prior.
            near = [p for p in (place - step, place, place + step) if abs(p) <= _REACH]
            if (lowest := min(near, key=lambda p: at(variant, p))) == place:
                return variant, place
            place = lowest

    def refined(variant: str) -> list[tuple[str, int]]:
        minima = sorted({descend(variant, place, _SCANNED.step) for place in _SCANNED})
        limit = _CLOSE * min(at(*point) for point in minima)
        return [descend(*descend(*point, 2), 1) for point in minima if at(*point) <= limit]

    finalists = [point for variant in starts for point in refined(variant)]
    variant, place = min(finalists, key=lambda point: at(*point))
    return Best(setting(variant, place), abs(place) < _REACH)
