"""Numbers as people write them, with a decimal point or a decimal comma."""

import math
import re

DECIMAL_MARKS = ("point", "comma")

# Not Unicode's compatibility form, which would turn 10² into 102.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"\u2019": "'"}
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width ASCII
)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    decimal = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:{decimal}\d*)?|{decimal}\d+)(?:[eEdD][-+]?\d+)?")


_GRAMMARS = {"point": _grammar(".", ","), "comma": _grammar(",", ".")}
_TO_PYTHON = {"point": str.maketrans("dD", "ee", ", '"), "comma": str.maketrans("dD,", "ee.", ". '")}
_QUANTITY = re.compile(
    r"[-+]?[$€£¥<>~]? ?[-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)? ?(?:[^\d\s.,' -][^\d]{0,8}[23]?)?"
)
_MISSING = re.compile(r"[-+]?(?:nan|inf|infinity)|n/?a|null|none|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_LONGEST = 400  # characters; the largest float64 has 309 digits


def readings(cell: str) -> dict[str, float]:
    """The finite value of a cell under each decimal mark that can read it: 1,234 has two, 1,5 has one."""
    if len(cell) > _LONGEST:
        return {}
    cell = cell.translate(_PLAIN)
    if cell.startswith("(") and cell.endswith(")"):  # accountants' negatives
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    values = {
        mark: float(cell.translate(_TO_PYTHON[mark]))
        for mark in DECIMAL_MARKS
        if _GRAMMARS[mark].fullmatch(cell)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def is_measurement(cell: str) -> bool:
    """Whether a cell is meant as a number, though it may have a unit or stand for a missing one."""
    if len(cell) > _LONGEST:
        return False
    return bool(_QUANTITY.fullmatch(cell.translate(_PLAIN)) or _MISSING.fullmatch(cell) or readings(cell))
