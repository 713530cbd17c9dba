"""Splitting delimited text into rows of cells."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxga.files.numerals import is_measurement

# A comment or a Markdown fence. "#N/A" and "#DIV/0!" are spreadsheet errors and "#12" is a label: all data.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|\d+[,;\t])|```)")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_SAMPLE_LINES = 200


class Row(NamedTuple):
    """The cells of a line, without the empty ones at its end."""

    line: int
    cells: list[str]
    is_comment: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def find_separator(lines: list[str]) -> str:
    """The separator that the file declares, or else the one that splits it into numbers."""
    for line in lines[:_SAMPLE_LINES]:
        if declared := _SEPARATOR_LINE.fullmatch(line):
            return declared[1]
    content = (line for line in lines if line.strip() and not _COMMENT.match(line))
    sample = list(itertools.islice(content, _SAMPLE_LINES))
    rows, share = {}, {}
    for separator in "\t;| ,":
        # In "1, 2" the comma is the separator, not the end of the number "1,".
        split = [
            [is_measurement(cell) and not cell.endswith(",") for cell in _split_line(line, separator) if cell]
            for line in sample
        ]
        numeric = [flags for flags in split if len(flags) > 1 and any(flags)]
        rows[separator] = len(numeric)
        share[separator] = sum(map(sum, numeric)) / max(sum(map(len, numeric)), 1)
    plausible = [separator for separator, count in rows.items() if count > max(rows.values()) / 2]
    if not plausible:
        return next((separator for separator in "\t;|" if sample and separator in sample[0]), ",")
    # Spaces and commas also occur inside numbers and texts, so they come last, and compete.
    return plausible[0] if plausible[0] in "\t;|" else max(plausible, key=share.__getitem__)


def split_rows(lines: list[str], separator: str) -> Iterator[Row]:
    """The rows that hold anything. A comment is split too, since NumPy writes its header as one."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if not line.strip(separator + " \t") or _SEPARATOR_LINE.fullmatch(line):
            continue
        if _COMMENT.match(line):
            yield Row(number, _split_line(line.lstrip().removeprefix("#"), separator), is_comment=True)
            continue
        # The reader takes further lines only while a quote is open.
        record = itertools.chain([line], (following for _, following in numbered))
        try:
            cells = _split(record, separator, strict=True)
        except csv.Error as error:
            raise ValueError(
                f"line {number}: cannot split {line[:40]!r} into cells ({error}); check its quotes, "
                f"or pass over a title with --skip {number}"
            ) from None
        if cells:
            yield Row(number, cells)


def _split_line(line: str, separator: str) -> list[str]:
    return _split([line[: csv.field_size_limit() - 1]], separator, strict=False)


def _split(lines: Iterable[str], separator: str, strict: bool) -> list[str]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    else:  # spaces after a closing quote
        lines = (re.sub(rf'" +(?={re.escape(separator)}|$)', '"', line) for line in lines)
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=strict
    )
    cells = [cell.replace("\0", "").strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells
