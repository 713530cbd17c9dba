"""CSV that pandas and spreadsheets read as it is."""

import codecs
import csv
import re
from collections.abc import Iterable
from typing import IO, Any

# Where a spreadsheet may start a cell, as it splits on semicolons in much of Europe, if a formula follows.
_BEFORE_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@])')


def sheet_writer(file: IO[bytes], labels: Iterable[str]) -> Any:
    """A `csv.writer` for an empty file that is to hold these labels."""
    if not all(map(str.isascii, labels)):
        file.write(codecs.BOM_UTF8)  # Excel needs it for other letters, but it trips some programs
    return csv.writer(codecs.getwriter("utf-8")(file, "backslashreplace"))


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name, or a part of it, as a formula."""
    return _BEFORE_FORMULA.sub("'", name)
