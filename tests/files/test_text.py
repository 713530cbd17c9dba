import pytest

from jaxga.files.text import MAX_BYTES, read_text

TEXT = "größe = 1\nb = 2\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, mark, line_end):
    (path := tmp_path / "a.txt").write_bytes((mark + TEXT.replace("\n", line_end)).encode(encoding))
    assert read_text(path) == TEXT


def test_a_mark_outranks_the_named_encoding(tmp_path):
    (path := tmp_path / "a.txt").write_bytes(TEXT.encode("utf-32"))
    assert read_text(path, "cp1252") == TEXT


def test_a_code_page_is_not_guessed(tmp_path):
    (path := tmp_path / "a.txt").write_bytes(("a\r" + TEXT).encode("cp1252"))
    with pytest.raises(ValueError, match="line 2: byte 0xf6 is not valid UTF-8"):
        read_text(path)
    assert read_text(path, "cp1252") == "a\n" + TEXT
    with pytest.raises(ValueError, match="got 'ansi-ish'"):
        read_text(path, "ansi-ish")


def test_workbooks_and_huge_files_are_refused(tmp_path):
    (path := tmp_path / "a.xlsx").write_bytes(b"PK\x03\x04rest")
    with pytest.raises(ValueError, match="is a workbook"):
        read_text(path)
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 32 MiB"):
        read_text(path)
