import json
import sys

import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga.cli import main

SMALL = ["--algorithm", "nsga2(population=16)", "--stop", "generations(30)", "--quiet"]
MODEL = """
import jaxga
bounds = {"t": jaxga.Real(0, 1), "kind": jaxga.Categorical(["=1+1", "größer"])}
def loss(x):
    return x["t"] + (x["kind"] == "größer"), 1 - x["t"] - (x["kind"] == "größer"), 0
def never(x):
    return 1
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "f.py").write_text(MODEL, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", sys.path.copy())


def test_json_csv_and_plot_give_the_same_fronts(capsys, tmp_path):
    assert main(["run", "dtlz2", *SMALL, "--runs", "2", "--json", "--csv", "a.csv", "--plot", "a.svg"]) == 0
    printed, table = json.loads(capsys.readouterr().out), pd.read_csv("a.csv")
    assert list(table)[:5] == ["run", "f1", "f2", "f3", "x[0]"]
    assert (printed["runs"], printed["fun"], printed["x"]) == (
        2,
        *(printed["each_run"][key][0] for key in ("fun", "x")),
    )
    for run, rows in table.groupby("run"):
        both = np.hstack([printed["each_run"][key][run] for key in ("fun", "x")])
        np.testing.assert_allclose(rows.iloc[:, 1:], both, rtol=1e-12)
    np.testing.assert_allclose(jaxga.problems.get("dtlz2")(printed["x"][3]), printed["fun"][3], atol=1e-5)
    assert (tmp_path / "a.svg").read_text().count('id="axes_') == 3


def test_a_files_front_is_printed_and_its_labels_stay_text(capsys):
    assert main(["run", "f.py:loss", "--pareto", "--host", *SMALL, "--csv", "a.csv", "--plot", "a.png"]) == 0
    out = capsys.readouterr().out
    assert "16 points in 3 objectives" in out
    assert ["f1", "f2", "f3", "x.kind", "x.t"] in map(str.split, out.splitlines())
    assert set(pd.read_csv("a.csv")["x.kind"]) == {"'=1+1", "größer"}


def test_an_infeasible_search_fails_and_its_file_says_so():
    assert (
        main(["run", "f.py:loss", "--pareto", "--host", "--constraints", "never", *SMALL, "--csv", "a.csv"])
        == 1
    )
    assert pd.read_csv("a.csv").violation.tolist() == [1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["branin", "--csv", "a.csv"], "--csv writes a front"),
        (["zdt1", "--csv", "missing/a.csv"], "a folder that exists"),
        (["zdt1", "--algorithm", "nsga2", "--stop", "stall"], "single best value"),
        (["f.py:loss", "--pareto", "--maximize"], "cannot go with pareto"),
    ],
)
def test_mistakes(arguments, message, capsys):
    assert main(["run", *arguments, "--quiet"]) == 2
    assert message in capsys.readouterr().err
