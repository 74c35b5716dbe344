import codecs

import pytest

from gumfield._support.text import read_text

TEXT = "forêt: 1\n€ – 2\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_the_same_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


def test_text_that_breaks_its_own_mark_is_named(tmp_path):
    (tmp_path / "a").write_bytes(codecs.BOM_UTF8 + TEXT.encode("cp1252"))
    with pytest.raises(ValueError, match=r"a: byte .* save the file as UTF-8"):
        read_text(tmp_path / "a")
