"""What needs processes of its own. The pair mostly sleeps, so the sharded searches run meanwhile."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="module", autouse=True)
def pair():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        command = [sys.executable, HERE / "uneven_pair.py", f"127.0.0.1:{probe.getsockname()[1]}"]
    processes = [subprocess.Popen([*command, number], stdout=subprocess.PIPE, text=True) for number in "01"]
    yield processes
    for process in processes:
        with process:
            process.kill()


@pytest.fixture(scope="module")
def batches(pair):
    """For each process, the outcomes of its batches, of which it made the first alone."""
    outputs = [process.communicate(timeout=300)[0] for process in pair]
    return [[json.loads(line) for line in text.splitlines() if line.startswith("{")] for text in outputs]


def test_sharded_searches():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", HERE / "sharded_searches.py"]
    done = subprocess.run(
        command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_processes_that_end_a_minute_apart_both_get_every_result(batches):
    for alone, shared, *_ in batches:
        assert shared == alone


def test_if_one_raises_the_other_keeps_its_share(batches):
    (alone, _, first, _), (_, _, second) = batches
    assert first["fun"] == alone["fun"][:2]
    assert "failed or was interrupted on process 1" in first["error"]
    assert second["error"] == "division by zero"


def test_if_one_dies_the_other_keeps_its_share(batches):
    alone, *_, last = batches[0]
    assert last["fun"] == alone["fun"][:2]
    assert "could not exchange their results" in last["error"]
