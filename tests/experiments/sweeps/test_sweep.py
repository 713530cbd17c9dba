import csv
import errno
import gzip
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga.checkpoints import saver
from jaxga.cli import main
from jaxga.experiments.results.folder import Folder

CONFIG = {
    "problems": [{"name": "sphere", "dim": 2, "shift": [1, 2]}],
    "algorithms": ["ga(population=8)"],
    "stops": [{"name": "generations", "limit": [3, 60]}],
    "runs": 4,
    "seed": 3,
}
STORED = Path(__file__).parent / "stored-v1"
OBJECTIVES = """
import os
bounds = [(-1, 1)] * 2
def fine(x):
    return float(x @ x)
def fragile(x):
    return 1 / int(os.environ["DIVISOR"])
def void(x):
    return float("nan")
def mortal(x):
    with open(os.environ["CALLS"], "ab") as calls:
        if calls.tell() == int(os.environ.get("LAST_CALL", -1)):
            os.kill(os.getpid(), 9)
        calls.write(b".")
    return fine(x) + float(open(os.path.join(os.path.dirname(__file__), "offset.txt")).read())
"""


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return jaxga.sweep(CONFIG, tmp_path_factory.mktemp("sweep")).folder


@pytest.fixture
def copy(undisturbed, tmp_path):
    return shutil.copytree(undisturbed, tmp_path / "out")


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OBJECTIVES)

    def config(*functions, **more):
        problems = [{"name": f"{tmp_path}/own.py:{name}", "host": True, "label": name} for name in functions]
        return CONFIG | {"problems": problems, "stops": ["generations(3)"]} | more

    return config


def rows(folder):
    return (folder / "results.csv").read_bytes()


def test_rows_are_the_runs_of_minimize(undisturbed, x64):
    table = pd.read_csv(undisturbed / "results.csv")
    assert table.groupby(["problem", "algorithm", "stop"]).size().tolist() == [4] * 4
    cell = table[(table.problem == "sphere(dim=2, shift=2)") & (table.stop == "generations(limit=60)")]
    result = jaxga.minimize(
        **jaxga.problems.get("sphere", dim=2, shift=2).arguments(),
        key=3,
        algorithm=jaxga.algorithms.GA(population=8),
        stop=jaxga.stop.Generations(60),
        runs=4,
        history=128,
    )
    for name in ("fun", "nfev", "status", "nit", "success"):
        np.testing.assert_allclose(cell[name], getattr(result, name), rtol=1e-12)
    np.testing.assert_array_equal(list(map(json.loads, cell.x)), result.x)
    assert cell.run.tolist() == [0, 1, 2, 3]
    assert table.error.equals(table.fun)
    assert table.solved.equals(table.fun <= 1e-4)


def test_a_larger_config_runs_only_the_new_cells_and_compiles_nothing(copy, caplog):
    larger = CONFIG | {"stops": ["generations([3, 10, 60])"]}
    with jax.log_compiles():
        summary = jaxga.sweep(larger, copy)
    assert (summary.computed, summary.reused) == (2, 4)
    assert "Compiling" not in caplog.text
    assert len(pd.read_csv(copy / "results.csv")) == 24


def test_a_new_seed_replaces_every_row_and_keeps_the_old_table(copy, undisturbed):
    with pytest.warns(UserWarning, match="4 finished cells .* do not fit this config"):
        assert jaxga.sweep(CONFIG | {"seed": 4}, copy).reused == 0
    assert not set(rows(copy).splitlines()[1:]) & set(rows(undisturbed).splitlines())
    assert rows(copy / "superseded" / "1") == rows(undisturbed)


@pytest.mark.parametrize("writes", range(7))
def test_a_full_disk_at_any_write_loses_nothing(undisturbed, tmp_path, monkeypatch, writes):
    room = iter(range(writes))

    def fsync(descriptor):
        if next(room, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        patch.setattr(saver, "_PAUSE", 600)  # so that only the folder's own writes are counted
        with pytest.raises(OSError, match="No space left on device; finished cells are safe"):
            jaxga.sweep(CONFIG, tmp_path)
    assert jaxga.sweep(CONFIG, tmp_path).reused == np.clip(writes - 1, 0, 4)
    assert rows(tmp_path) == rows(undisturbed)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_sweep_keeps_others_out_and_survives_kill_9(undisturbed, tmp_path):
    # The process freezes in its n-th write, where it is killed.
    script = """
import itertools, json, os, signal, sys, jaxga
assert not {"jaxga.experiments", "tqdm", "matplotlib"} & set(sys.modules), "import jaxga must stay light"
writes, jaxga.checkpoints.saver._PAUSE = itertools.count(1), 600  # only the folder's own writes are counted
os.fsync = lambda descriptor: next(writes) == int(sys.argv[1]) and os.kill(os.getpid(), signal.SIGSTOP)
jaxga.sweep(json.loads(sys.argv[2]), sys.argv[3])
"""
    out = tmp_path / "out"
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for write, finished in ((3, 1), (4, 3)):
        command = [sys.executable, "-c", script, str(write), json.dumps(CONFIG), out]
        with subprocess.Popen(command, env=os.environ | cache) as process:
            try:
                assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])
                with pytest.raises(OSError, match="another sweep is using"):
                    jaxga.sweep(CONFIG, out)
            finally:
                process.kill()
        assert len(list(out.glob("cells/*"))) == finished
    assert main(["report", str(out)]) == 0
    assert "3 of 4 cells are finished" in (out / "report.html").read_text("utf-8")
    assert jaxga.sweep(CONFIG, out).computed == 1
    assert rows(out) == rows(undisturbed)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_the_running_cell_survives_kill_9_unless_its_data_or_its_file_has_changed(own, tmp_path, monkeypatch):
    config, calls, offset = own("mortal"), tmp_path / "calls", tmp_path / "offset.txt"
    monkeypatch.setenv("CALLS", str(calls))
    offset.write_text("0")
    script = """
import json, sys, jaxga
jaxga.checkpoints.saver._PAUSE = jaxga.checkpoints.saver._PAUSE_PER_SAVE = 0
jaxga.sweep(json.loads(sys.argv[1]), sys.argv[2])
"""
    command = [sys.executable, "-c", script, json.dumps(config), tmp_path / "killed"]
    assert subprocess.run(command, env=os.environ | {"LAST_CALL": "75"}, timeout=300).returncode == -9

    def calls_to_finish(name):
        calls.write_bytes(b"")
        assert jaxga.sweep(config, tmp_path / name).computed == 1
        assert not (tmp_path / name / "running").exists()
        return len(calls.read_bytes())

    for name in ("damaged", "changed"):
        shutil.copytree(tmp_path / "killed", tmp_path / name)
    next((tmp_path / "damaged" / "running").iterdir()).write_bytes(b"")
    assert list(map(calls_to_finish, ("fresh", "killed", "damaged"))) == [128, 128 - 75, 128]
    assert rows(tmp_path / "fresh") == rows(tmp_path / "killed") == rows(tmp_path / "damaged")
    offset.write_text("1")
    assert calls_to_finish("changed") == 128


def test_the_lock_holds_within_a_process(copy):
    with Folder(copy).locked(), pytest.raises(OSError, match="another sweep is using"):
        jaxga.sweep(CONFIG, copy)


def test_a_damaged_cell_is_run_again(copy, undisturbed):
    file = next(copy.glob("cells/*"))
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.warns(UserWarning, match="is damaged"):
        assert jaxga.sweep(CONFIG, copy).computed == 1
    assert rows(copy) == rows(undisturbed)


def test_cells_from_another_version_are_announced(copy):
    first, second, *_ = copy.glob("cells/*")
    record = json.loads(gzip.decompress(first.read_bytes()))
    record["environment"]["jax"] = "0.0.1"
    first.write_bytes(gzip.compress(json.dumps(record).encode()))
    second.unlink()
    with pytest.warns(UserWarning, match=r"has cells from .* JAX 0\.0\.1"):
        jaxga.sweep(CONFIG, copy)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("results.csv", "my measurements", "was not written by a sweep"),
        ("sweep.json", '{"format": "jaxga sweep", "version": 2}', "has format version 2"),
        ("sweep.json", '{"format": "jax', "is damaged"),
    ],
)
def test_a_folder_that_is_not_ours_is_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        jaxga.sweep(CONFIG, tmp_path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, text)]


def test_misfits_are_skipped_and_failures_recorded_and_tried_again(tmp_path, monkeypatch, capsys):
    (tmp_path / "own.py").write_text(OBJECTIVES)
    (tmp_path / "c.toml").write_text(
        'problems = ["own.py:fragile(host=true)", "own.py:fine(host=true)"]\nalgorithms = "ga(8)"\n'
        'stops = ["generations(3)", "agreement"]\nruns = 4'
    )
    command = ["sweep", str(tmp_path / "c.toml"), "--out", str(tmp_path / "out")]
    monkeypatch.setenv("DIVISOR", "0")
    assert main(command) == 1
    out, err = capsys.readouterr()
    assert "cells: 1 computed, 0 reused, 2 skipped, 1 failed" in out
    assert "skipped own.py:fine / ga(population=8) / agreement: " in out
    assert "2/2 cells" in err
    for text in (err, (tmp_path / "out" / "report.html").read_text("utf-8")):
        assert "own.py, line 7: ZeroDivisionError" in text

    assert main([*command, "--dry-run"]) == 0
    assert "cells: 1 to run, 1 finished, 2 skipped" in capsys.readouterr().out
    monkeypatch.setenv("DIVISOR", "4")
    assert main(command) == 0
    assert pd.read_csv(tmp_path / "out" / "results.csv").fun[:4].tolist() == [0.25] * 4


def test_a_changed_objective_is_never_mixed_with_the_old(own, tmp_path):
    jaxga.sweep(own("fine"), tmp_path / "out")
    before = pd.read_csv(tmp_path / "out" / "results.csv").fun
    (tmp_path / "own.py").write_text(OBJECTIVES.replace("x @ x", "2 * x @ x"))
    with pytest.warns(UserWarning, match="do not fit this config"):
        jaxga.sweep(own("fine"), tmp_path / "out")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "results.csv").fun, 2 * before)


def test_names_stay_text_and_runs_without_a_value_are_shown(own, tmp_path):
    name = '=1+1, "<script>é</script>"'
    jaxga.sweep(own("void", algorithms=[{"name": "ga(8)", "label": name}]), tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    assert (
        table[["problem", "algorithm", "reason"]].values.tolist()
        == [["void", f"'{name}", "no_finite_value"]] * 4
    )
    assert table.fun.isna().all()
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;é" in page
    assert "nan" not in page


@pytest.mark.parametrize("name", ["a;=1+1", 'a; "@b', "a\t-1", "a\n+1"])
def test_no_part_of_a_name_or_a_choice_becomes_a_formula_on_other_separators(tmp_path, name):
    (tmp_path / "own.py").write_text(f"import jaxga\nbounds = jaxga.Categorical([{name!r}])\nf = len")
    problem = {"name": f"{tmp_path}/own.py:f", "host": True, "label": name}
    jaxga.sweep(CONFIG | {"problems": [problem], "stops": "generations(3)"}, tmp_path / "out")
    lines = rows(tmp_path / "out").decode().splitlines()
    for separator in ",;\t":
        cells = [cell for line in lines for cell in next(csv.reader([line], delimiter=separator))]
        assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]
    assert json.loads(pd.read_csv(tmp_path / "out" / "results.csv").x[0]) == name


def test_a_noisy_problem_is_judged_without_its_noise(tmp_path):
    jaxga.sweep(CONFIG | {"problems": "gaglm-f7(dim=2)", "stops": "generations(3)"}, tmp_path)
    table = pd.read_csv(tmp_path / "results.csv")
    np.testing.assert_allclose(
        table.error, np.array(list(map(json.loads, table.x))) ** 4 @ [1, 2], atol=1e-15
    )
    assert (table.fun - table.error).tolist() == pytest.approx([0.5] * 4, abs=0.15)


def test_rules_watch_a_sweep(tmp_path):
    watch = ["generations(3)", "agreement", "generations(61)"]
    jaxga.sweep(CONFIG | {"stops": "generations(60)", "watch": watch}, tmp_path)
    rules, results = (pd.read_csv(tmp_path / name) for name in ("rules.csv", "results.csv"))
    soon, never = (rules[rules.rule == f"generations(limit={n})"].reset_index() for n in (3, 61))
    assert len(rules) == len(soon) + len(never) == 16
    assert (soon.fired & (soon.nfev == 32)).all()
    assert soon.early.equals(soon.fun - results.fun > 1e-4)
    assert never.fun.equals(results.fun)
    assert not never.fired.any()
    assert "cannot watch" in (tmp_path / "report.html").read_text("utf-8")


def test_a_folder_of_format_1_is_read_and_resumed(tmp_path):
    out = shutil.copytree(STORED, tmp_path / "out", ignore=shutil.ignore_patterns("*.csv"))
    assert main(["report", str(out)]) == 0
    for name in ("results.csv", "rules.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(out / name), pd.read_csv(STORED / name))
    summary = jaxga.sweep(out / "config.toml", out)
    assert (summary.computed, summary.reused) == (0, 2)


@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs Chromium")
def test_the_page_in_a_browser(tmp_path):
    out = shutil.copytree(STORED, tmp_path / "out")
    main(["report", str(out)])
    flags = (
        "headless disable-gpu no-first-run disable-background-networking disable-component-update dump-dom"
    )
    flags += " disable-sync disable-quic" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    command.append("--host-resolver-rules=MAP * ~NOTFOUND")
    page = subprocess.run([*command, (out / "report.html").as_uri()], capture_output=True, check=True).stdout
    assert page.count(b"</svg>") == 9
    assert b"&lt;b&gt;small&lt;/b&gt;</td>" in page
    assert b"src=" not in page


def test_a_fit_is_swept_with_its_standard_errors(tmp_path):
    (tmp_path / "line.py").write_text(
        "import jax.numpy as jnp\ndef misses(x): return x - jnp.array([1.0, 3.0])"
    )
    problem = {"name": f"{tmp_path / 'line.py'}:misses", "bounds": "(-5, 5)", "dim": 1, "residuals": True}
    config = CONFIG | {"problems": [problem], "stops": ["generations(60)"]}
    table = pd.read_csv(jaxga.sweep(config, tmp_path / "out").folder / "results.csv")
    np.testing.assert_allclose(table.fun, 2, atol=1e-3)
    np.testing.assert_allclose(list(map(json.loads, table.x_stderr)), 1, atol=1e-3)
