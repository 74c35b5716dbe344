"""Text as people save it: UTF-8, UTF-16 or UTF-32, with or without a mark, or Windows-1252."""

import codecs
from pathlib import Path

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


def read_text(path: str | Path) -> str:
    """A file's text, without a byte-order mark and with every line ending in ``\\n``."""
    try:
        return decode(Path(path).read_bytes())
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path}: byte {error.start} is not {error.encoding} text; save the file as UTF-8"
        ) from error


def decode(data: bytes) -> str:
    """As ``read_text``, from bytes. Raises ``UnicodeDecodeError``."""
    text = data.decode(encoding_of(data)).lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(data: bytes, *, whole: bool = True) -> str:
    """The encoding of a file, from all of its bytes or from its start."""
    for marks, encoding in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # Text has no NUL, but in UTF-16 every other byte of a digit, space or Latin letter is one.
    # One such character in eight is enough, since the rest may be in another script.
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data, whole)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
