"""A run's result depends on its number alone, however the batch is laid out."""

import functools
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxga
from jaxga.drivers import batch, lanes, progress
from jaxga.drivers.device_plan import CPU
from tests.drivers.staircase import RUNS, outcome, solve, staircase


@pytest.fixture(scope="module")
def expected():
    """From the plain vmapped loop."""
    return outcome(jax.jit(solve)())


@pytest.fixture
def widths(monkeypatch):
    """Limits the lanes to 16 on one core, and records the width of every slice."""
    seen, advance = [], lanes.Lanes._advance

    def recording(self, *rest):
        seen.append(len(self.occupants))
        advance(self, *rest)

    monkeypatch.setattr(lanes.Lanes, "_advance", recording)
    monkeypatch.setattr(batch, "_lane_bytes", lambda search, words: CPU.lane_bytes // 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0}, raising=False)
    return seen


def test_the_runs_differ_and_end_at_different_times(expected):
    assert len(set(expected["nit"])) > 10
    assert len(set(map(tuple, expected["x"]))) == RUNS


@pytest.mark.bit_for_bit
def test_refilled_lanes_give_the_results_of_the_plain_loop(expected, widths):
    assert outcome(solve()) == expected
    assert max(widths) == 16 < RUNS


@pytest.mark.bit_for_bit
def test_the_last_runs_move_to_fewer_lanes(expected, widths, monkeypatch):
    monkeypatch.setattr(lanes, "_BYTES_PER_COMPILATION", 0)
    assert outcome(solve()) == expected
    assert set(widths) == {16, 2}


@pytest.mark.parametrize("runs", [2, 13])
@pytest.mark.bit_for_bit
def test_fewer_runs_are_the_first_of_more(expected, widths, runs):
    assert outcome(solve(runs)) == {name: rows[:runs] for name, rows in expected.items()}


@pytest.mark.bit_for_bit
def test_cores_share_a_count_that_does_not_divide(expected, widths, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2})
    assert outcome(solve()) == expected


def test_lanes_are_as_many_as_the_compiled_program_has_room_for(expected, widths, monkeypatch):
    needs, measure = {}, lanes._step_lanes.memory

    def measuring(search, state, *rest):
        found = measure(search, state, *rest)
        needs[len(state.status)] = found
        return found

    monkeypatch.setattr(lanes._step_lanes, "memory", measuring)
    solve()
    monkeypatch.setattr(batch, "_CPU_MEMORY", needs[16] // 3)
    widths.clear()
    assert outcome(solve()) == expected
    assert 1 < max(widths) < 16
    assert needs[max(widths)] <= needs[16] // 3


@pytest.mark.parametrize(("name", "calls"), [("_step_lanes", 3), ("_admit_runs", 0), ("_finish_lanes", 1)])
def test_lanes_narrow_when_memory_runs_out_and_no_run_is_lost(expected, widths, monkeypatch, name, calls):
    program, count = getattr(lanes, name), itertools.count()

    def scarce(*args):
        state = next(arg for arg in args if isinstance(arg, jaxga.State))
        if len(state.status) > 2 and next(count) >= calls:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return program(*args)

    scarce.memory = program.memory
    monkeypatch.setattr(lanes, name, scarce)
    assert outcome(solve()) == expected
    assert widths[-1] == 2


def test_the_progress_bar_counts_runs(expected, widths, capfd):
    solve(progress=True)
    last = capfd.readouterr().err.splitlines()[-1]
    assert f"{RUNS}/{RUNS}" in last
    assert f"best {min(expected['fun']):g}, {sum(expected['nfev']):,} evaluations" in last


def test_sigint_leaves_a_result_for_every_run(widths, monkeypatch):
    sent = []

    def interrupt_once_under_way(self, snapshot):
        if snapshot.evaluations and not sent:
            sent.append(snapshot)
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(progress.Progress, "show", interrupt_once_under_way)
    with pytest.raises(jaxga.Interrupted) as caught:
        solve(target=-1, max_evaluations=10**9)
    result = jax.device_get(caught.value.result)
    assert result.reason.tolist() == ["interrupted"] * RUNS
    assert (result.nfev > 0).tolist() == [True] * 16 + [False] * (RUNS - 16)
    assert result.best.fun == staircase(result.best.x) <= sent[0].best[1]


def test_two_processes_with_two_devices_each_all_get_every_result(expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, str(Path(__file__).with_name("staircase.py")), f"127.0.0.1:{port}"]
    start = functools.partial(subprocess.Popen, stdout=subprocess.PIPE, text=True)
    with start([*command, "0"]) as first, start([*command, "1"]) as second:
        try:
            outputs = [process.communicate(timeout=600)[0] for process in (first, second)]
        finally:
            first.kill()
            second.kill()
    for output in outputs:
        report = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
        assert report["outcome"] == expected
        assert report["devices"] == 2
        assert 0 < report["runs"] < RUNS
    assert (first.returncode, second.returncode) == (0, 0)
