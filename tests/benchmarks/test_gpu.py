"""What XLA's CUDA compiler makes of the searches. A change that adds launches or syncs fails here."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jaxga import algorithms

ROOT = Path(__file__).parents[2]
COLUMNS = ("Launches", "Syncs", "MB", "Fullest: launches", "Copies in program")
# Launches and bytes are about 3% above the counts in docs/gpu-counts.md.
if jax.__version_info__ < (0, 11):
    LIMITS = {"GA": (18, 1, 27, 18, 2), "Auto": (100, 1, 87, 180, 60)}
else:
    LIMITS = {"GA": (26, 1, 28, 26, 6), "Auto": (81, 1, 82, 176, 46)}

needs_compiler = pytest.mark.skipif(
    not importlib.util.find_spec("jax_cuda13_plugin"), reason="needs the gpu-compiler extra"
)


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """A function that runs the benchmark, and gives each table as a list of rows by column."""
    command = [sys.executable, ROOT / "benchmarks/gpu.py", "--keep", tmp_path_factory.mktemp("programs")]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1", "XLA_FLAGS": ""}

    def read(table):
        header, _, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
        return [dict(zip(header, row, strict=True)) for row in rows]

    def run(*options):
        done = subprocess.run([*command, *options], env=environment, capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stderr
        return [read(part) for part in done.stdout.split("\n\n") if part.startswith("|")]

    return run


def number(cell):
    return float(cell.replace(",", ""))


@needs_compiler
@pytest.mark.parametrize("name", LIMITS)
def test_the_counts_stay_within_their_limits(tables, name):
    ((row,),) = tables("--only", name)
    for column, limit in zip(COLUMNS, LIMITS[name], strict=True):
        assert number(row[column]) <= limit, f"{column}; see `benchmarks/gpu.py --only {name} --breakdown`"
        assert number(row[column]) >= 0.8 * limit, f"{column} has fallen; if that is real, lower its limit"


@needs_compiler
def test_the_breakdowns_add_up_to_the_common_pass(tables):
    (row,), branches, functions = tables("--only", "Auto", "--breakdown")
    common = [branch for branch in branches if branch["Common"]]
    for column in ("Kernels", "Copies", "Syncs"):
        assert sum(number(branch[column]) for branch in common) == number(row[column])
        assert sum(number(function[column]) for function in functions) == number(row[column])
    assert "de.py:DE.propose" in [function["Function"] for function in functions]


def test_every_algorithm_has_a_row():
    from benchmarks.gpu_cases import CASES

    assert set(algorithms.__all__) - set(CASES) == {"Algorithm", "Generational"}
