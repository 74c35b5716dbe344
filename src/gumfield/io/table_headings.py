"""What the heading of a column says of its meaning."""

import re
import unicodedata

_AFFIX = "(coord(inate)?s?|loc(ation)?|pos(ition)?|point|utm|gps|decimal|wgs84|centroid)?"
_COORDINATES = {
    "x": "x|east(ing)?s?|utme",
    "y": "y|north(ing)?s?|utmn",
    "longitude": "lon|long|lng|longitude",
    "latitude": "lat|latitude",
    "z": "z",
    "elevation": "elev(ation)?|alt(itude)?|height",
    "depth": "depth|tvd(ss)?",
}
_MEANINGS = {name: f"{_AFFIX}({words}){_AFFIX}" for name, words in _COORDINATES.items()} | {
    "well": "(well|(bore|drill)?hole|boring)(id|name|no|nr|number)?|bhid|dhid|uwi",
    "class": "(class|label|category|facies|litho(logy)?)(name|code|id)?",
    "id": "|unnamed\\d*|(f|o|object|point|sample|site|row)?id|index|no|nr|sample|site|station",
    "from": "(depth)?(from|top)(depth)?",
    "to": "(depth)?(to|bottom|base)(depth)?",
}
#: The axis that each kind of coordinate measures.
ROLES = {"x": "x", "longitude": "x", "y": "y", "latitude": "y"} | dict.fromkeys(
    ("z", "elevation", "depth"), "z"
)
UNITS = r"[ck]?m|met(er|re)s?|ft|feet|deg(rees?)?|dd|°|masl|mbgl"


def meaning(heading: str) -> str | None:
    """A key of ``ROLES``; ``"well"``, ``"class"``, ``"id"``, ``"from"``, ``"to"``; or nothing."""
    plain = re.sub(rf"[(\[].*[)\]]|(?<=[\s_./,-])({UNITS})\.?$", "", folded(heading))
    word = re.sub(r"[\s_.#-]", "", plain).rstrip("/,")
    return next((name for name, words in _MEANINGS.items() if re.fullmatch(words, word)), None)


def folded(text: str) -> str:
    """Without the differences of case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
