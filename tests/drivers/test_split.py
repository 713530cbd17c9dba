"""One run on several devices and machines, and a batch's checkpoint on several machines."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from jaxga.engine import status

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        command = [sys.executable, HERE / "sharing_pair.py", f"127.0.0.1:{probe.getsockname()[1]}"]
    options = {
        "env": os.environ | {"PYTHONPATH": str(HERE.parents[1])},
        "stdout": subprocess.PIPE,
        "text": True,
    }
    processes = [
        subprocess.Popen([*command, each], cwd=tmp_path_factory.mktemp(each), **options) for each in "01"
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [json.loads(next(line for line in text.splitlines() if line.startswith("{"))) for text in outputs]


def test_on_three_devices():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", HERE / "split_searches.py"]
    done = subprocess.run(
        command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("name", ["shared", "resumed", "stored"])
def test_both_processes_get_the_run_of_one_device(pair, name):
    assert pair[0][name] == pair[1][name] == pair[0]["alone"]
    assert pair[0][name]["nfev"] == 403


@pytest.mark.parametrize(("name", "code"), [("late", status.TIMED_OUT), ("called off", status.CALLED_OFF)])
def test_the_clock_or_the_callback_of_one_stops_both(pair, name, code):
    assert pair[0][name] == pair[1][name]
    assert pair[0][name]["status"] == code


def test_ctrl_c_on_one_leaves_both_the_run_so_far(pair):
    first, second = (dict(reports["interrupted"]) for reports in pair)
    assert "interrupted on process 1" in first.pop("error")
    assert "jaxga.Interrupted" in second.pop("error")
    assert first == second
    assert first["nit"] == pair[0]["called off"]["nit"] + 1


def test_what_one_refuses_the_other_does_not_wait_for(pair):
    assert "belongs to another search" in pair[0]["refused"]["error"]
    assert "could not start on process 0" in pair[1]["refused"]["error"]
    assert all("different arguments" in reports["unequal"]["error"] for reports in pair)


def test_each_process_saves_its_share_of_a_batch(pair):
    for reports in pair:
        assert status.TIMED_OUT in reports["batch stopped"]["status"]
        assert reports["batch resumed"] == reports["batch"]
        assert "delete batch.1 and the like" in reports["batch deleted"]["error"]
    assert "the number of processes is 2 there and 1 here" in pair[0]["batch alone"]["error"]
    assert [reports["files"] for reports in pair] == [["run.npz"], ["batch.1"]]
