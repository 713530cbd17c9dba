"""The frame that all papers share, around a made-up paper."""

import json

import jax.numpy as jnp
import pytest

from jaxga.cli import main
from jaxga.experiments.papers import PAPERS, study, tsoulos
from jaxga.experiments.papers.tables import Row, Table, claim, compare

CONFIG = """version = 1
title = "Über"
[settings]
runs = 100
limits = { low = 1, high = 2 }
[quick]
runs = 10
limits = { high = 3 }
[printed]
calls = 1000
"""


def made_up(study):
    study.save(study.figure(1, 1), "plot")
    rows = [
        compare(
            "near", study.printed["calls"], 1100.0, relative=0.1, more={"bits": jnp.zeros(()).itemsize * 8}
        ),
        compare("far", 2, 2.6, absolute=0.5),
        compare("lost", 2, float("nan"), relative=1),
        claim("said", "yes", "no", False),
        Row("aside", None, 0.123456),
    ]
    yield Table("Figures", rows, "A note.")


@pytest.fixture
def config(tmp_path, monkeypatch):
    path = tmp_path / "tsoulos.toml"
    path.write_text(CONFIG, encoding="utf-8")
    monkeypatch.setattr(study, "config_path", lambda paper: path)
    monkeypatch.setattr(tsoulos, "reproduce", made_up)
    monkeypatch.setattr("jaxga.cli.keep_compilations", lambda: None)
    monkeypatch.chdir(tmp_path)
    return path


def test_figures_and_verdicts_stand_side_by_side(config, capsys):
    assert main(["reproduce", "Tsoulos"]) == 0
    assert (
        "       printed    ours  verdict        bits\n"
        "near     1,000   1,100  agrees           64\n"
        "far          2     2.6  differs\n"
        "lost         2     nan  differs\n"
        "said       yes      no  does not hold\n"
        "aside           0.1235\n"
        "A note.\n"
    ) in capsys.readouterr().out
    assert (config.parent / "reproductions" / "tsoulos-plot.png").exists()
    assert jnp.zeros(()).itemsize == 4


def test_quick_json_from_a_config_saved_on_windows(config, capsys):
    config.write_bytes(CONFIG.replace("\n", "\r\n").encode("utf-16"))
    assert main(["reproduce", "tsoulos", "--quick", "--json", "--out", "a/b"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["version"], report["title"]) == (1, "Über")
    assert report["settings"] == {"runs": 10, "limits": {"low": 1, "high": 3}}
    assert report["tables"][0]["rows"][2] == {
        "label": "lost",
        "printed": 2,
        "ours": None,
        "verdict": "differs",
    }
    assert (config.parent / report["plots"][0]).exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version must be 1, got 2"),
        ("runs = 10\n", "rnus = 10\n", "sets 'rnus'"),
        ("[quick]", "[slow]", "lacks 'quick'"),
        ("[quick]", "[quick", "not valid TOML"),
    ],
)
def test_a_bad_config_is_named(config, capsys, old, new, message):
    config.write_text(CONFIG.replace(old, new), encoding="utf-8")
    assert main(["reproduce", "tsoulos", "--quick"]) != 0
    assert message in capsys.readouterr().err


def test_out_must_be_a_folder(config, capsys):
    assert main(["reproduce", "tsoulos", "--out", str(config)]) != 0
    assert "--out must name a folder" in capsys.readouterr().err


@pytest.mark.parametrize("paper", PAPERS)
def test_every_paper_has_a_config(paper, tmp_path):
    full, quick = (study.Study.load(paper, tmp_path, quick) for quick in (False, True))
    assert full.settings != quick.settings
