"""Class names and colours as CF flags."""

import json
import re
import unicodedata
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from gumfield._support import cf
from gumfield.io import legend
from gumfield.io.layout import Layout


def read_legend(attrs: Mapping[str, Any]) -> tuple[dict[int, str], dict[int, str]]:
    values = np.array(cf.numbers(attrs, "flag_values"))
    # With flag_masks the flags are bits of a code, not codes.
    if not len(values) or "flag_masks" in attrs or not np.isfinite(values).all():
        return {}, {}
    codes, words = values.astype(int).tolist(), _words(attrs.get("flag_meanings", ""), len(values))
    if words and len(words) != len(codes):
        mismatch = f"{len(codes)} flag_values, but {len(words)} flag_meanings"
        warnings.warn(f"the map has {mismatch}, so its classes get no names", stacklevel=2)
    names = dict(zip(codes, words, strict=True)) if len(words) == len(codes) else {}
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        exact = {int(code): name for code, name in json.loads(attrs["class_names"]).items()}
        # Unless someone has edited the flags since.
        if words == [_word(code, exact.get(code, "")) for code in codes]:
            names = exact
    limits = {name: value for name, value in attrs.items() if name.startswith(("valid", "_Uns"))}
    valid = values[~cf.missing(values, limits)].astype(int).tolist()
    colours = re.findall(r"#[0-9a-fA-F]{6}\b", str(attrs.get("flag_colors", "")))
    # ESA's land cover gives no colour for its flag of no data.
    coloured = next((each for each in (codes, valid, codes[1:]) if len(each) == len(colours)), ())
    return (
        {code: name for code, name in names.items() if code in valid},
        dict(zip(coloured, colours, strict=False)),
    )


def attributes(layout: Layout, dtype: np.dtype) -> dict[str, Any]:
    if not layout.names and not layout.colours:
        return {"units": "1"}
    limits = np.iinfo(dtype)
    names = {c: name for c, name in layout.names.items() if limits.min <= c <= limits.max}
    codes = sorted({*layout.classes, *names} - {layout.nodata})
    words = [_word(code, names.get(code, "")) for code in codes]
    attrs = {"flag_values": np.array(codes, dtype), "flag_meanings": " ".join(words)}
    if words != [names.get(code) for code in codes]:
        attrs["class_names"] = json.dumps(names, ensure_ascii=False)
    if layout.colours:
        palette = legend.palette(codes, layout.colours)
        attrs["flag_colors"] = " ".join(palette[code] for code in codes)
    return attrs


def _words(meanings: Any, count: int) -> list[str]:
    if not isinstance(meanings, str):
        return [str(each) for each in np.ravel(meanings)]
    # Against the conventions, some products put commas between their names.
    listed = [each.strip() for each in meanings.split(",")]
    return listed if len(listed) == count > 1 else meanings.split()


def _word(code: int, name: str) -> str:
    """A name in the few characters that CF allows. ``class_names`` keeps it as it was."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^\w.+@-]+", "_", plain).strip("_") or f"class_{code}"
