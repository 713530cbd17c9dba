"""The command as real processes: signals, the compilation cache, and several machines on loopback."""

import csv
import json
import os
import re
import signal
import socket
import subprocess
import sys

import jax
import pytest

import jaxga
from jaxga.cli.cache import keep_compilations

SMALL = ["--algorithm", "ga(population=8)", "--stop", "generations(20)", "--json", "--quiet"]
CONFIG = 'problems = "branin"\nalgorithms = "ga(8)"\nstops = "generations([5, 20])"\nruns = 7'

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and Gloo")


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def start(cache, tmp_path):
    def is_foreign(name):
        return name.lower().endswith("_proxy") or name.startswith(("JAX_", "SLURM_"))

    def start(*arguments, **variables):
        inherited = {name: value for name, value in os.environ.items() if not is_foreign(name)}
        started.append(
            subprocess.Popen(
                [sys.executable, "-m", "jaxga", *arguments],
                env=inherited | {"XDG_CACHE_HOME": str(cache), "JAX_PLATFORMS": "cpu"} | variables,
                cwd=tmp_path,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        )
        return started[-1]

    started = []
    yield start
    for process in started:
        with process:
            process.kill()


def output(process, status=0):
    out, err = process.communicate(timeout=600)
    assert process.returncode == status, err
    return out


def pair(start, first, second):
    """Process 0 is told its place by options, and process 1 by Slurm's variables."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--cpu-devices", "2"]
    slurm = {"JOB_ID": "1", "STEP_NODELIST": "127.0.0.1", "NTASKS": "2", "PROCID": "1", "LOCALID": "0"}
    return (
        start(*first, *address, "--processes", "2", "--process-id", "0"),
        start(*second, *address, "--distributed", **{f"SLURM_{k}": value for k, value in slurm.items()}),
    )


def test_a_second_fit_of_another_numpy_function_traces_no_search(start, tmp_path):
    arguments = [
        "--bounds=-5,5",
        "--dim",
        "2",
        "--host",
        "--residuals",
        "--json",
        "--quiet",
        "--algorithm",
        "ga(8)",
    ]
    (tmp_path / "fit.py").write_text(
        "def one(x): return [*x, x[0] - 1]\ndef other(x): return [*x, x[0] - 3, 0]"
    )
    first = json.loads(output(start("run", "fit.py:one", *arguments)))
    out, err = start("run", "fit.py:other", *arguments, JAX_LOG_COMPILES="1").communicate(timeout=600)
    assert "Persistent compilation cache hit for 'jaxga-" in err
    assert not re.search(r"Compiling \S*(_init|_step|blanks|follow_up|result)", err)
    assert (first["x"][0], json.loads(out)["x"][0]) == pytest.approx((0.5, 1.5), abs=0.05)
    assert first["fit"]["stderr"] == pytest.approx([0.5, 0.5**0.5], rel=0.02)


def test_a_second_run_compiles_nothing_and_a_truncated_entry_is_written_again(start, cache):
    older = set(cache.glob("jaxga/*"))
    first = output(start("run", "branin", *SMALL))
    entries = set(cache.glob("jaxga/*"))
    assert entries
    second = start("run", "branin", *SMALL, JAX_EXPLAIN_CACHE_MISSES="1", JAX_LOG_COMPILES="1")
    out, err = second.communicate(timeout=600)
    assert out == first
    assert "Persistent compilation cache hit" in err
    assert "PERSISTENT COMPILATION CACHE MISS" not in err
    assert set(cache.glob("jaxga/*")) == entries

    largest = max(entries - older, key=lambda entry: entry.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:100])
    third = start("run", "branin", *SMALL)
    assert third.communicate(timeout=600) == (first, "")
    assert largest.stat().st_size > 100
    assert set(cache.glob("jaxga/*")) == entries


@pytest.fixture
def settings(monkeypatch):
    class Settings:
        jax_compilation_cache_dir = None

        def update(self, name, value):
            setattr(self, name, value)

    monkeypatch.setattr(jax, "config", settings := Settings())
    return settings


def test_the_cache_drops_what_was_used_longest_ago(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("jaxga.tracing.disk_cache.LIMIT", 250)
    (folder := tmp_path / "jaxga").mkdir()
    for name, read_and_written in {"old": (2, 2), "old but used": (9, 1), "new": (5, 5)}.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, read_and_written)
    keep_compilations()
    assert {entry.name for entry in folder.iterdir()} == {"old but used", "new"}


def test_the_users_cache_is_respected_and_an_unusable_one_is_harmless(settings, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    keep_compilations()
    assert settings.jax_compilation_cache_dir is None
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    settings.jax_compilation_cache_dir = "mine"
    keep_compilations()
    assert settings.jax_compilation_cache_dir == "mine"


def test_ctrl_c_prints_the_best_so_far(start, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import os, signal, time\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a background job ignores it
        "values = iter([5.0, 2.0, 3.0])\n"
        "def f(x):\n"
        "    return next(values, None) or os.write(1, b'waiting\\n') and time.sleep(600)\n"
    )
    process = start("run", "slow.py:f", "--bounds", "0,1", "--host", *SMALL)
    assert "waiting\n" in process.stderr
    process.send_signal(signal.SIGINT)
    printed = json.loads(output(process, status=130))
    assert (printed["fun"], printed["nfev"], printed["interrupted"]) == (2, 3, True)


def test_two_processes_share_runs_and_sweeps_and_only_the_first_writes(start, tmp_path):
    run = ["run", "branin", *SMALL, "--runs", "7"]
    first, second = pair(start, run, run)
    assert output(second) == ""
    shared = json.loads(output(first))["each_run"]["fun"]

    first, second = pair(start, run[:-2], run[:-2])
    assert output(second) == ""
    assert json.loads(output(first))["fun"] == pytest.approx(shared[0], rel=1e-9)

    (tmp_path / "c.toml").write_text(CONFIG)
    first, second = pair(start, *(["sweep", "c.toml", "--out", out] for out in "ab"))
    assert output(second) == ""
    assert "cells: 2 computed" in output(first)
    assert not (tmp_path / "b").exists()
    made = json.loads((tmp_path / "a" / "sweep.json").read_text())["environment"]
    assert (made["processes"], made["devices"]) == (2, 4)
    rows = list(csv.DictReader((tmp_path / "a" / "results.csv").read_text().splitlines()))

    with jax.enable_x64(True):
        options = {
            "algorithm": jaxga.algorithms.GA(population=8),
            "stop": jaxga.stop.Generations(20),
            "runs": 7,
        }
        alone = jaxga.minimize(**jaxga.problems.get("branin").arguments(), **options).fun.tolist()
    assert shared == pytest.approx(alone, rel=1e-9)
    assert [float(row["fun"]) for row in rows[7:]] == pytest.approx(alone, rel=1e-9)
