"""A sweep's cells are reused only while the data behind the objective is the same."""

import contextlib
import shutil
import sqlite3
from pathlib import Path

import pandas as pd
import pytest

import jaxga
from jaxga.cli import main

CONFIG = (
    'problems = "model.py:miss(host=true)"\nalgorithms = "ga(8)"\nstops = "generations([1, 2])"\nruns = 4'
)
HEAD = """
import ctypes, functools, pathlib, sqlite3, tempfile, time
import numpy as np
HERE, bounds = pathlib.Path(__file__).parent, [(0, 0), (0, 1)]
def query(store):
    return store.execute("select level from readings").fetchone()[0]
"""
MODELS = {
    "on import, under a computed name": """
level = query(sqlite3.connect(next(HERE.glob("*/*.db"))))
def miss(x): return level
""",
    "into a class": """
class Data:
    level = query(sqlite3.connect(next(HERE.glob("*/*.db"))))
class Model:
    def __call__(self, x): return self.level()
    def level(self): return Data.level
miss = Model()
""",
    "by a neighbour": """
import neighbour
def miss(x): return neighbour.level
""",
    "at the first call": """
@functools.cache
def level(): return query(sqlite3.connect(HERE / "data" / "store.db"))
def miss(x): return level()
""",
    "through an open connection": """
store = sqlite3.connect(f"{HERE}/data/store.db")
def miss(x): return query(store)
""",
}
NEIGHBOUR = HEAD + 'level = query(sqlite3.connect(HERE / "data/store.db"))'


@pytest.fixture(autouse=True)
def closed_connections(monkeypatch):
    """The models leave theirs open, as users do. Python 3.13 would warn of that within some later test."""
    connect = sqlite3.connect
    with contextlib.ExitStack() as stack:

        def remembered(path):
            return stack.enter_context(contextlib.closing(connect(path, check_same_thread=False)))

        monkeypatch.setattr(sqlite3, "connect", remembered)
        yield


def write_level(folder, level):
    with contextlib.closing(sqlite3.connect(folder / "data" / "store.db")) as store:
        store.executescript(f"drop table if exists readings; create table readings as select {level} level")


def project(folder, model):
    (folder / "data").mkdir(parents=True)
    for name, text in {"model.py": HEAD + model, "neighbour.py": NEIGHBOUR, "sweep.toml": CONFIG}.items():
        (folder / name).write_text(text)
    write_level(folder, 1)
    return folder


def sweep(folder):
    summary = jaxga.sweep(folder / "sweep.toml", folder / "out")
    return summary.computed, set(pd.read_csv(folder / "out" / "results.csv").fun)


@pytest.mark.parametrize("read", MODELS)
def test_changed_data_is_noticed_and_the_old_results_are_set_aside(read, tmp_path, capsys):
    folder = project(tmp_path, MODELS[read])
    assert sweep(folder) == (2, {1})
    (folder / "data" / "notes.txt").write_text("nothing reads this")
    assert sweep(folder) == (0, {1})
    write_level(folder, 3)
    assert main(["sweep", str(folder / "sweep.toml"), "--out", str(folder / "out"), "--dry-run"]) == 0
    assert "2 to run, 0 finished" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="2 finished cells .* its data"):
        assert sweep(folder) == (2, {3})
    aside = folder / "out" / "superseded" / "1"
    assert (set(pd.read_csv(aside / "results.csv").fun), len(list(aside.glob("cells/*")))) == ({1}, 2)


def test_logs_scratch_folders_and_a_move_are_no_change(tmp_path):
    model = """
started, scratch, rng = time.time(), tempfile.mkdtemp(dir=HERE), np.random.default_rng()
def miss(x):
    with open(HERE / "calls.log", "a") as log:
        print(scratch, rng.random(), file=log)
    return query(sqlite3.connect(HERE / "data/store.db"))
"""
    folder = project(tmp_path / "here", model)
    (folder / "calls.log").write_text("an earlier day")
    assert sweep(folder) == (2, {1})
    assert sweep(shutil.move(folder, tmp_path / "there")) == (0, {1})


def test_cells_without_a_note_of_their_data_are_reused_until_it_changes(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "stored-v1-own", tmp_path / "project")
    (folder / "data").mkdir()
    write_level(folder, 1)
    assert sweep(folder) == (0, {1})
    write_level(folder, 3)
    with pytest.warns(UserWarning, match="its data"):
        assert sweep(folder) == (2, {3})
