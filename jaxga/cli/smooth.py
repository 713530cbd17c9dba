"""Fit a smooth surface to a table of measurements, and print its lambda, Adf and ANDI."""

import argparse
import json
import re
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxga.files.table import Table

_JSON_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a CSV file or other delimited text, with up to 5,000 rows")
    parser.add_argument(
        "--x",
        action="append",
        metavar="COLUMNS",
        help="the inputs, by name or number from 1, parted by commas (default: the other numeric columns)",
    )
    parser.add_argument("--y", metavar="COLUMN", help="the measured value (default: the last numeric column)")
    parser.add_argument(
        "--correlation",
        choices=("linear", "cubic"),
        default="linear",
        help="from Adf to ANDI (default: linear)",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the fit and the cross-validation curve (PNG, SVG or PDF)",
    )
    reading = parser.add_argument_group("reading the file", "needed only where a message asks for them")
    reading.add_argument("--encoding", help="a code page such as cp1252 (default: UTF-8 or UTF-16)")
    reading.add_argument("--separator", metavar="CHARACTER", help="what parts the cells; also tab or space")
    reading.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    reading.add_argument("--header", type=int, metavar="LINE", help="the line of column names, or 0 for none")
    reading.add_argument(
        "--skip", type=int, default=0, metavar="N", help="take no data from the first N lines"
    )
    reading.add_argument(
        "--drop-incomplete",
        action="store_true",
        help="leave out rows that lack a number, and a row of totals",
    )


def run(options: argparse.Namespace) -> int:
    import jax
    import numpy as np

    from jaxga import smoother
    from jaxga.cli.outputs import check_plot
    from jaxga.cli.streams import show_warning

    if options.plot is not None:
        check_plot(options.plot)
    x, y, columns = read_measurements(options)
    # Float64 answers, so that squared errors in the user's units neither overflow nor vanish.
    with jax.enable_x64(True):
        fitted = smoother.fit(x, y)
        if not np.isfinite(float(fitted.cv)):
            raise ValueError(f"{options.file}: the values are too large to square; give them in larger units")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            length = int(smoother.andi(fitted.adf, options.correlation))
        result = {
            "version": _JSON_VERSION,
            "lambda": float(fitted.lam),
            "adf": float(fitted.adf),
            "andi": length,
            "correlation": options.correlation,
            "cv": float(fitted.cv),
            "points": len(y),
            **columns,
        }
        print(json.dumps(result, indent=2) if options.json else _describe(result))
        for warning in caught:
            show_warning(warning.message)
        if options.plot is not None:
            from jaxga.smoother.plot import draw_fit

            draw_fit(fitted, x, y, columns["x"], columns["y"]).savefig(options.plot, dpi=150)
    return 0


def read_measurements(options: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """The inputs, the values, and an account of which columns and lines they come from."""
    from jaxga.files.table import read_table
    from jaxga.smoother.inputs import MAX_POINTS, MIN_POINTS

    table = read_table(
        options.file,
        max_rows=MAX_POINTS,
        encoding=options.encoding,
        separator=options.separator,
        skip=options.skip,
        header=options.header,
    )
    inputs, output = _choose_columns(table, options.x, options.y)
    values, dropped = table.numbers([*inputs, output], options.decimal, options.drop_incomplete)
    if len(values) < MIN_POINTS:
        raise ValueError(
            f"{table.path}: a fit needs at least {MIN_POINTS} rows of numbers, found {len(values)}"
        )
    varying = [index for index in range(len(inputs)) if (values[:, index] != values[0, index]).any()]
    if not varying:
        names = ", ".join(repr(table.name(column)) for column in inputs)
        raise ValueError(f"{table.path}: no input varies among {names}; choose other columns with --x")
    inputs = [inputs[index] for index in varying]
    columns = {
        "x": [table.name(column) for column in inputs],
        "y": table.name(output),
        "unused_columns": [table.name(c) for c in table.filled_columns() if c not in (*inputs, output)],
        "dropped_lines": dropped,
    }
    return values[:, varying], values[:, -1], columns


def _choose_columns(table: "Table", x: list[str] | None, y: str | None) -> tuple[list[int], int]:
    inputs = []
    for entry in x or ():
        names = [entry] if entry in table.header else entry.split(",")  # a name may contain a comma
        inputs += [table.find(name.strip()) for name in names]
    others = [column for column in table.measured_columns() if column not in inputs]
    output = table.find(y) if y is not None else _default_output(table, others)
    inputs = list(dict.fromkeys(inputs)) or [column for column in others if column != output]
    if output is None or not inputs:
        found = ", ".join(repr(table.name(column)) for column in table.measured_columns()) or "none"
        raise ValueError(
            f"{table.path}: a fit needs a column of inputs and another of values, but the numeric "
            f"columns are {found}; check --x, --y and --separator"
        )
    if output in inputs:
        raise ValueError(f"{table.name(output)!r} is given to both --x and --y; leave it out of --x")
    return inputs, output


def _default_output(table: "Table", columns: list[int]) -> int | None:
    # Among x1, x2 and y the order does not matter. Beside any other name, y may be a coordinate.
    rest = [column for column in columns if not re.fullmatch(r"[xX][_ ]?\d*", table.name(column))]
    if len(rest) == 1 and table.name(rest[0]).lower() == "y":
        return rest[0]
    return columns[-1] if columns else None


def _describe(result: dict[str, Any]) -> str:
    lines = {
        "data": f"{result['y']} against {', '.join(result['x'])} ({result['points']:,} points)",
        "unused": ", ".join(result["unused_columns"]),
        "dropped": ", ".join(f"line {line}" for line in result["dropped_lines"]),
        "lambda": f"{result['lambda']:.4g}",
        "Adf": f"{result['adf']:.2f}",
        "ANDI": f"{result['andi']} generations ({result['correlation']} correlation)",
        "error": f"{result['cv'] ** 0.5:.4g} (root mean square, leaving one out)",
    }
    text = "\n".join(f"{label:<8} {value}" for label, value in lines.items() if value)
    encoding = sys.stdout.encoding or "utf-8"  # a Windows pipe may lack the letters of a column's name
    return text.encode(encoding, "backslashreplace").decode(encoding)
