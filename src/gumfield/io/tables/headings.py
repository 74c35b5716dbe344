"""What the headings of a table mean, and which unit they state."""

import functools
import re
import unicodedata

#: The axis that each kind of coordinate measures.
ROLES = {
    **dict.fromkeys(("x", "longitude"), "x"),
    **dict.fromkeys(("y", "latitude"), "y"),
    **dict.fromkeys(("z", "elevation", "depth"), "z"),
}
FOOT, INCH = 0.3048, 0.0254

_AFFIX = "(coord(inate)?s?|loc(ation)?|pos(ition)?|point|utm|gps|decimal|wgs84|centroid)?"
#: Beside a coordinate, these say that it is a well's or an interval's, and not the row's own.
OF_A_PART = "collar|bh|mid"
_COORDINATE_WORDS = {
    "x": f"({OF_A_PART})?(x|east(ing)?s?)|utme|xcollar",
    "y": f"({OF_A_PART})?(y|north(ing)?s?)|utmn|ycollar",
    "longitude": "lon|long|lng|longitude",
    "latitude": "lat|latitude",
    "z": "(bh|mid)?z",
    "elevation": "elev(ation)?|alt(itude)?|height",
    "depth": "depth|tvd(ss)?",
}
_DOWN, _UP = "depth(to)?|dep|md|tvd|bg[ls]", "elev(ation)?|alt(itude)?|level|rl|z"
#: What may follow the heading of a height: its unit, and the level from which it counts.
_SCALE = "(in)?([cm]?m|met(er|re)s|ft|feet|inch(es)?)?(a?msl|asl|a?od|ahd|nap|navd(88)?|bg[ls])?"
_OF_AN_END = (
    f"({_DOWN}|{_UP}|ss|m|ft|feet|of|samp(le)?|interval|layer|horizon|boundary|unit|strat(um|a)?"
    "|lith|geol){0,3}"
)
_OF_A_COLLAR = (
    "collar|ground|surface|groundsurface|landsurface|ref(erence)?|kb|gl|gs|site"
    "|well(head)?|(bore|drill)?hole|bore"
)
_NUMBERED = "(id|name|no|nr|num(ber)?|code)"
# The first that matches counts.
_HEADINGS = {
    **{name: f"{_AFFIX}({words}){_AFFIX}" for name, words in _COORDINATE_WORDS.items()},
    "collar": (
        f"(({_OF_A_COLLAR})({_UP}|height)|(elev(ation)?|rl|z)({_OF_A_COLLAR})?"
        f"|collar|ground|surface|kb|(loca)?gl|lse){_SCALE}"
    ),
    "measured depth": "md|measureddepth",
    "well": "(well|(bore|drill)?hole|boring)(id|name|no|nr|number)?|bhid|dhid|uwi",
    "bore": f"(well|bore|(bore|drill)?hole|boring|bh|dh|core|profile|pedon|pit){_NUMBERED}?|locaid",
    "class": "(class|label|category|facies|litho(logy)?)(name|code|id)?",
    "rock": (
        "(major|main|primary|dominant|geo|geological|hydro|litho)?"
        "(lith|litho(logy)?|facies|formation|strat(igraphy)?|geology|rock|soil|material|unit)"
        "(type|class|name|code|id|unit|prim(ary)?|1)?"
    ),
    "id": "|unnamed:?\\d*|(f|o|object|point|sample|site|row)?id|index|no|nr|sample|site|station",
    "from": f"{_OF_AN_END}(from|top|start|upper){_OF_AN_END}{_SCALE}|depth1",
    "to": f"{_OF_AN_END}(to|bottom|bot|btm|base|end|lower){_OF_AN_END}{_SCALE}|depth2",
    "dip": "dip|incl(ination)?",
}
_UNITS = r"[ck]?m|met(er|re)s?|ft|feet|deg(rees?)?|dd|°|masl|mbgl"
#: A unit, or a piece of the ruled line under a header.
UNIT_CELL = re.compile(rf"[(\[]?({_UNITS}|mm|in|:?-+:?)[)\]]?", re.IGNORECASE)
_METRES = {
    "ft|feet|foot": FOOT,
    "inch(es)?|in$": INCH,
    "mm": 1e-3,
    "cm|centimet(er|re)s?": 1e-2,
    "km": 1e3,
    "m|met(er|re)s?|m(asl|bgl|ahd|a?od)": 1.0,
}
_ELEVATION = "elev|altitude|asl|ahd|aod|(?<![a-z])rl(?![a-z])"
#: No heading is longer. A longer cell is not searched, which bounds the time of the patterns.
_LONGEST_HEADING = 200


@functools.lru_cache(2**15)
def meaning(heading: str) -> str | None:
    """The key of ``_HEADINGS`` that matches, whatever the case, the punctuation and the unit."""
    if len(heading) > _LONGEST_HEADING:
        return None
    word = _bare_word(heading)
    return next((name for name, pattern in _HEADINGS.items() if re.fullmatch(pattern, word)), None)


def role(heading: str) -> str | None:
    """``"x"``, ``"y"`` or ``"z"``, if it is the heading of a coordinate."""
    return ROLES.get(meaning(heading) or "")


def measure(heading: str) -> str | None:
    """Whether it speaks of a ``"depth"``, an ``"elevation"``, or a depth below the ``"sea"``."""
    text = folded(heading[:_LONGEST_HEADING])
    if re.search(r"tvd[\s_]?ss|subsea", text):
        return "sea"
    if re.search("depth|tvd|bg[ls]|(?<![a-z])md(?![a-z])", text):
        return "depth"
    return "elevation" if re.search(_ELEVATION, text) else None


def names_a_top(heading: str) -> bool:
    """Whether an interval's end is surely its upper one, which ``from`` need not be."""
    return bool(re.search("top|upper", folded(heading)))


def unit(heading: str) -> float | None:
    """The length that it states, in metres."""
    # A unit may be joined to the name, as in FromFt.
    names = r"bottom|from|top?|base|depth|elev(ation)?|[\W_]"
    words = " ".join(re.sub(names, " ", folded(heading[:_LONGEST_HEADING])).split())
    stated = (size for name, size in _METRES.items() if re.search(rf"\b({name})\b", words))
    return next(stated, None)


def folded(text: str) -> str:
    """Without the differences of case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _bare_word(heading: str) -> str:
    bare = re.sub(rf"[(\[].*[)\]]|(?<=[\s_./,-])({_UNITS})\.?$", "", folded(heading))
    return re.sub(r"[\s_.#-]", "", bare).rstrip("/,")
