import pytest

from jaxorpd.support.errors import InputError, Notice
from jaxorpd.support.text import one_line, plain_punctuation, read_text

TEXT = "bus,name\n\n1,Zürich – Süd\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_every_unicode_form_and_line_end_reads_the_same(tmp_path, encoding, end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


def test_a_code_page_is_read_with_a_notice(tmp_path):
    (tmp_path / "a").write_bytes(TEXT.encode("cp1252") + b"\x1a")
    with pytest.warns(Notice, match="Windows-1252"):
        assert read_text(tmp_path / "a") == TEXT


def test_one_stray_letter_leaves_the_rest_as_utf_8(tmp_path):
    (tmp_path / "a").write_bytes(TEXT.encode("utf-8-sig") + "é".encode("cp1252"))
    with pytest.warns(Notice, match="Windows-1252"):
        assert read_text(tmp_path / "a") == TEXT + "é"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04\x00\x00\x08\x00\xff\xfe", "binary"),
        (TEXT.encode("utf-16")[:-1], "damaged UTF-16"),
        (b"x" * 101, "larger than the limit"),
    ],
)
def test_unreadable_contents_are_named(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a", limit=100)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "a")
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)


def test_text_is_made_plain():
    assert plain_punctuation("\u22125\u00a0“a”") == '-5 "a"'
    assert one_line("a\nb\x1b[0m\u2028c") == "a b [0m c"
