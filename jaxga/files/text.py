"""The one place that decodes users' text files."""

import codecs
import os

MAX_BYTES = 32 * 2**20

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old Office file",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF-": "a PDF",
}


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The text of a file of up to 32 MiB, without a byte-order mark and with every line ending in "\\n".

    A byte-order mark decides the encoding. Without one it is `encoding`, or else UTF-8 or UTF-16. A legacy
    code page is never guessed: undecodable bytes raise `UnicodeError`, which is a `ValueError`.
    """
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB")
    for start, kind in _BINARY_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}, not text; unpack it or save it as plain text, such as CSV")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding must be a name such as utf-8 or cp1252, got {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = _unix_lines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise UnicodeError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not valid {encoding.upper()}; "
            "save the file as UTF-8"
        ) from None
    # DOS tools end a file with Ctrl-Z, and loggers pad it with NULs.
    return _unix_lines(text.lstrip("\ufeff").rstrip("\x1a\0"))


def _unmarked_encoding(data: bytes) -> str:
    # In UTF-16 every digit, separator and line end has a zero byte, always on the same side.
    sample = data.rstrip(b"\0")[:4096]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _unix_lines(text: str) -> str:
    # Python's csv module writes "\r\r\n" on Windows unless told otherwise.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
