"""Tables of numbers as people save them. What is ambiguous is named, with the option that settles it."""

import dataclasses
import itertools
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxga.checks import check_choice
from jaxga.files.numerals import DECIMAL_MARKS, is_measurement, readings
from jaxga.files.rows import Row, find_separator, split_rows
from jaxga.files.text import read_text

MAX_COLUMNS = 200

_MAX_TITLE_ROWS = 200
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_ROW_NUMBER_NAMES = re.compile(r"|#|id|index|row|no\.?|nr\.?|unnamed: 0")
_SUMMARY = re.compile(r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(r"-|%|[(\[].*[)\]]|°\w?|[kcmµμn]?(?:m|g|s|Pa|Hz|mol)(?:/\w+)?|K|bar|min")


@dataclasses.dataclass(frozen=True)
class Table:
    """The data rows of a file, as text. Columns count from 0 here, and from 1 for users."""

    path: str
    header: list[str]  # one entry a column, empty where it has no name
    rows: list[Row]
    separator: str

    def name(self, column: int) -> str:
        """What to call a column."""
        return self.header[column] or f"column {column + 1}"

    def find(self, name: str) -> int:
        """The column with this name, in any letter case, or else with this number."""
        columns = range(len(self.header))
        matches = [c for c in columns if self.name(c) == name]
        matches = matches or [c for c in columns if _folded(self.name(c)) == _folded(name)]
        if len(matches) > 1:
            numbers = " or ".join(str(column + 1) for column in matches)
            raise ValueError(f"{self.path} has several columns named {name!r}; give its number, {numbers}")
        if matches:
            return matches[0]
        if name.isdecimal() and int(name) - 1 in columns:
            return int(name) - 1
        known = ", ".join(repr(self.name(column)) for column in columns)
        raise ValueError(
            f"{self.path} has no column {name!r}; give a number from 1 to {len(columns)} or one of {known}"
        )

    def filled_columns(self) -> list[int]:
        """The columns that have a name or a value."""
        return [c for c, name in enumerate(self.header) if name or any(row.cell(c) for row in self.rows)]

    def measured_columns(self) -> list[int]:
        """The columns that hold numbers, apart from one that merely numbers the rows."""
        columns = [c for c in self.filled_columns() if any(is_measurement(row.cell(c)) for row in self.rows)]
        return columns[1:] if len(columns) > 2 and self._numbers_the_rows(columns[0]) else columns

    def numbers(
        self, columns: Sequence[int], decimal: str | None = None, drop_incomplete: bool = False
    ) -> tuple[np.ndarray, list[int]]:
        """The values of some columns, of shape (rows, columns), and the lines that were dropped.

        Args:
            columns: Which columns to read.
            decimal: "point" or "comma". By default the cells that can be read in one way only decide.
            drop_incomplete: Drop a row of totals or one that lacks a number, instead of refusing it.
        """
        if decimal is not None:
            check_choice("decimal", decimal, DECIMAL_MARKS)
        kept, dropped = [], []
        for row in self.rows:
            cells = [readings(row.cell(column)) for column in columns]
            problem = self._problem(row, columns, cells)
            if problem is None:
                kept.append((row, cells))
            elif drop_incomplete:
                dropped.append(row.line)
            else:
                raise ValueError(f"{self.path}, line {row.line}: {problem}")
        shown = {mark for _, cells in kept for cell in cells if len(cell) == 1 for mark in cell}
        values = [
            [
                self._value(row, column, cell, decimal, shown)
                for column, cell in zip(columns, cells, strict=True)
            ]
            for row, cells in kept
        ]
        return np.array(values, float).reshape(len(kept), len(columns)), dropped

    def _problem(self, row: Row, columns: Sequence[int], cells: list[dict[str, float]]) -> str | None:
        remedy = "leave out such rows with --drop-incomplete"
        if row is self.rows[-1] and _SUMMARY.fullmatch(label := next(filter(None, row.cells))):
            return f"{label!r} looks like a summary, not a measurement; delete the row or {remedy}"
        for column, cell in zip(columns, cells, strict=True):
            if not cell:
                if row is self.rows[0] and not any(self.header):
                    remedy += f"; if the line names the columns, pass --header {row.line}"
                what = (
                    f"is {row.cell(column)[:40]!r}, not a finite number" if row.cell(column) else "is empty"
                )
                return (
                    f"{self.name(column)!r} {what}; correct it, choose columns with --x and --y, or {remedy}"
                )
        return None

    def _value(
        self, row: Row, column: int, cell: dict[str, float], decimal: str | None, shown: set[str]
    ) -> float:
        text = row.cell(column)
        if decimal is not None:
            if decimal in cell:
                return cell[decimal]
            raise ValueError(
                f"{self.path}, line {row.line}: {text!r} is not a number with --decimal {decimal}"
            )
        if len(set(cell.values())) == 1:
            return next(iter(cell.values()))
        if len(shown) == 1:
            return cell[next(iter(shown))]
        # Where the decimal mark is a comma, spreadsheets separate cells by semicolons or tabs.
        if not shown and "." in text and self.separator not in ";\t":
            return cell["point"]
        raise ValueError(
            f"{self.path}, line {row.line}: {text!r} in {self.name(column)!r} is ambiguous; pass "
            f"--decimal point if it means {cell['point']:g}, or --decimal comma if it means {cell['comma']:g}"
        )

    def _numbers_the_rows(self, column: int) -> bool:
        cells = [row.cell(column) for row in self.rows]
        named_so = any(self.header) and _ROW_NUMBER_NAMES.fullmatch(_folded(self.header[column]))
        return bool(named_so) and all(cell.isdecimal() or not is_measurement(cell) for cell in cells)


def read_table(
    path: str | os.PathLike[str],
    *,
    max_rows: int,
    encoding: str | None = None,
    separator: str | None = None,
    skip: int = 0,
    header: int | None = None,
) -> Table:
    """Read delimited text, finding by itself whatever is not given.

    Args:
        path: The file.
        max_rows: The most data rows to accept.
        encoding: See `read_text`.
        separator: One character, or "tab", "space", "comma" or "semicolon".
        skip: How many lines at the top to pass over.
        header: The line that names the columns, counted from 1, or 0 if there is none.
    """
    separator = _SEPARATOR_NAMES.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"--separator must be one character, tab or space, got {separator!r}")
    for option, value in (("--skip", skip), ("--header", header or 0)):
        if value < 0:
            raise ValueError(f"{option} must be at least 0, got {value}")
    try:
        lines = read_text(path, encoding).split("\n")
    except UnicodeError as error:
        raise ValueError(f"{error}, or name its encoding, as in --encoding cp1252") from None
    passed = header - 1 if header else skip
    lines[:passed] = [""] * len(lines[:passed])
    try:
        separator = separator or find_separator(lines)
        rows = _take_rows(lines, separator, max_rows, header)
        names, data = _split_header(rows, header, skip)
        if len(data) > max_rows:
            raise ValueError(_too_long(max_rows))
        return Table(os.fspath(path), _column_names(names, data), data, separator)
    except ValueError as error:
        raise ValueError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None


def _take_rows(lines: list[str], separator: str, max_rows: int, header: int | None) -> list[Row]:
    rows, count = [], 0
    for row in split_rows(lines, separator):
        if row.line == header:
            row = row._replace(is_comment=False)
        count += not row.is_comment
        if count > max_rows + _MAX_TITLE_ROWS:
            raise ValueError(_too_long(max_rows))
        if len(row.cells) > MAX_COLUMNS and not row.is_comment:
            raise ValueError(
                f"line {row.line}: {len(row.cells):,} columns are more than the limit of {MAX_COLUMNS}"
            )
        rows.append(row)
    return rows


def _too_long(max_rows: int) -> str:
    return f"there are more rows than the limit of {max_rows:,}; keep a sample of them"


def _split_header(rows: list[Row], header: int | None, skip: int) -> tuple[Row | None, list[Row]]:
    """The row of column names, if there is one, and the data rows."""
    content = [row for row in rows if not row.is_comment]
    if header:
        if not content or content[0].line != header:
            raise ValueError(f"line {header} is empty, so it cannot be the --header")
        return content[0], [row for row in content[1:] if row.line > skip]
    if header == 0:
        return None, content
    columns, start = _find_data(content)
    data = content[start:]
    above = [row for row in rows if row.line < data[0].line]
    names = _find_names(above, columns, data)
    if names is None and data[0].cells[columns[0] :] in _default_names(len(data[0].cells) - columns[0]):
        raise ValueError(
            f"line {data[0].line}: {' '.join(data[0].cells)!r} could be column names or data; pass "
            f"--header {data[0].line} for names, or --header 0 for data"
        )
    return names, data


def _default_names(count: int) -> list[list[str]]:
    """The headers that pandas writes for unnamed columns, without and with an index."""
    names = [str(number) for number in range(count)]
    return [names, ["", *names[:-1]]]


def _find_data(rows: list[Row]) -> tuple[list[int], int]:
    """The columns that are mostly numbers, and the index of the first data row."""
    numeric = [{c for c, cell in enumerate(row.cells) if is_measurement(cell)} for row in rows]
    counts = Counter(itertools.chain.from_iterable(numeric))
    if not counts:
        raise ValueError("found no rows of numbers; if there are some, name what parts them with --separator")
    columns = {column for column, count in counts.items() if count > max(counts.values()) / 2}
    start = max(range(len(rows)), key=lambda index: len(numeric[index] & columns))
    # A row with gaps is data too, so that it is reported rather than taken for a title.
    while start and numeric[start - 1] & columns:
        start -= 1
    # A name such as "2theta" looks like a number with a unit, but the names beside it do not.
    top = [cell for cell in map(rows[0].cell, columns) if cell]
    if start == 0 and not any(map(readings, top)) and not all(map(is_measurement, top)) and len(rows) > 1:
        start = 1
    return sorted(columns), start


def _find_names(above: list[Row], columns: list[int], data: list[Row]) -> Row | None:
    """The header among the rows above the data, which may also be titles, comments or units."""
    plain = [row for row in above if not row.is_comment]
    width = _usual_width(data)
    candidates = [row for row in plain if len(row.cells) > columns[-1]]
    if len(plain) > 1 and plain[-2] in candidates and _is_units(plain[-1], plain[-2], columns):
        return plain[-2]
    if candidates and candidates[-1] is plain[-1]:
        names = plain[-1]
        for row in plain[:-1]:
            if len(columns) > 1 and all(readings(row.cell(column)) for column in columns):
                raise ValueError(
                    f"line {row.line}: there are numbers above the column names on line {names.line}; "
                    f"pass --header {names.line} to leave them out"
                )
        return names
    if above and above[-1].is_comment and len(above[-1].cells) == width:
        return above[-1]
    if plain and (candidates or len(plain[-1].cells) > 1 or plain[-1].line + 1 == data[0].line):
        options = (f"--header {candidates[-1].line} " if candidates else "") + f"--skip {plain[-1].line}"
        raise ValueError(
            f"line {plain[-1].line}: {' '.join(plain[-1].cells)[:40]!r} does not name the {width} columns "
            f"below it; if it is a title, pass {options}; "
            "if commas are decimal marks, quote the numbers or pass --separator"
        )
    return None


def _is_units(row: Row, names: Row, columns: list[int]) -> bool:
    if any(is_measurement(cell) for cell in names.cells) or not all(map(names.cell, columns[1:])):
        return False
    return row.line == names.line + 1 and any(_UNIT.fullmatch(row.cell(column)) for column in columns)


def _usual_width(data: list[Row]) -> int:
    return Counter(len(row.cells) for row in data).most_common(1)[0][0]


def _column_names(names: Row | None, data: list[Row]) -> list[str]:
    """One name for each column, after making sure that no row spills over them."""
    if not data:
        raise ValueError("found no rows of numbers")
    width = len(names.cells) if names else _usual_width(data)
    for row in data:
        if len(row.cells) > width:
            raise ValueError(
                f"line {row.line}: {row.cells[width][:40]!r} lies beyond the table's {width} columns; "
                "name every column, put quotes around numbers that contain the separator, or pass --separator"
            )
    return [_printable(name) for name in names.cells] if names else [""] * width


def _printable(name: str) -> str:
    """A name on one line, without the control characters that a terminal would obey."""
    name = re.sub(r"\x1b\[[\d;]*m", "", unicodedata.normalize("NFC", name))
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", name).split())


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
