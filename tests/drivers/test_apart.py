import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("program", ["factorisations", "forks", "no_cpu_backend"])
def test_it_ends_well(program, tmp_path):
    line = [sys.executable, Path(__file__).with_name("apart.py"), program]
    ended = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert ended.returncode == 0, ended.stderr
