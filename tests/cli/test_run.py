import json
import sys

import jax
import numpy as np
import pytest

import jaxga
from jaxga.cli import main

SMALL = ["--algorithm", "ga(population=16)", "--stop", "generations(150)"]
OBJECTIVES = """
import jax, jax.numpy as jnp, numpy as np
bounds = [(-1, 3), (-1, 3)]
def bowl(x, centre=1.0):
    print("chatter")
    return float(np.sum((np.asarray(x) - centre) ** 2))
def block(x):
    return np.sum((x - 2) ** 2, axis=1)
def broken(x):
    return {}["missing"]
def void(x):
    return float("nan")
def limit(x):
    return x[0] - 0.5
def shaky(x, key):
    return 3 - jnp.sum(x**2) + 0.01 * jax.random.normal(key)
def mixed(x):
    wrong = (x["kind"] != "ReLU") + np.sum(x["bits"] != [1, 0]) + np.sum(x["order"] != [2, 0, 1])
    return wrong + abs(x["n"] - 4) + np.sum(np.log10(x["rate"] / 1e-3) ** 2)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "f.py").write_text(OBJECTIVES)
    (tmp_path / "bare.py").write_text("def f(x): return x[0]")
    (tmp_path / "typo.py").write_text("\ndef f(x) return x[0]")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", sys.path.copy())


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main(["run", *SMALL, "--json", *arguments]) == status
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def test_json_text_and_plot_give_the_runs_of_minimize(run, capsys, tmp_path):
    printed = run("Branin", "--runs", "4", "--seed", "5", "--plot", "p.svg")
    assert main(["run", "branin", *SMALL, "--runs", "4", "--seed", "5", "--plot", "p.png"]) == 0
    assert not jax.config.jax_enable_x64
    problem, ga = jaxga.problems.get("branin"), jaxga.algorithms.GA(population=16)
    with jax.enable_x64(True):
        options = {"key": 5, "algorithm": ga, "stop": jaxga.stop.Generations(150), "runs": 4, "history": True}
        result = jax.device_get(jaxga.minimize(**problem.arguments(), **options))
    assert (printed["x"], printed["fun"]) == (result.best.x.tolist(), result.fun.min())
    assert printed["each_run"]["fun"] == result.fun.tolist()
    assert (printed["nfev"], printed["reason"], printed["runs"]) == (151 * 16, "generations", 4)

    out, err = capsys.readouterr()
    assert repr(result) in out
    assert f"by {np.sum(result.fun - 0.39788735773 <= 1e-4)} of 4 runs" in out
    assert "4/4" in err
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    line = result.plot(title="$").axes[0].lines[0].get_xydata()
    assert line[0].tolist() == [16, np.sort(result.history.fun[:, 0])[1]]
    assert line[-1].tolist() == [151 * 16, np.sort(result.fun)[1]]


@pytest.mark.filterwarnings("ignore:JAX cannot trace")
@pytest.mark.parametrize(
    ("arguments", "x"),
    [
        (["f.py:bowl"], [1, 1]),
        (["f.py:bowl", "--host", "--set", "centre=2.5"], [2.5, 2.5]),
        (["f.py:bowl", "--bounds", "-4,-2", "--dim", "2"], [-2, -2]),
        (["f.py:bowl", "--maximize", "--bounds", "(0, 4), (-4, 2)"], [4, -4]),
        (["f.py:block", "--vectorized"], [2, 2]),
        (["f.py:bowl", "--constraints", "limit"], [0.5, 1]),
    ],
)
def test_numpy_functions_in_a_file(run, arguments, x):
    assert run(*arguments)["x"] == pytest.approx(x, abs=0.02)


def test_a_noisy_function_in_float32_from_a_start(run):
    printed = run("f.py:shaky", "--noisy", "--maximize", "--float32", "--x0", "0, 0")
    assert printed["fun"] == pytest.approx(3, abs=0.03)
    assert printed["fun"] == float(np.float32(printed["fun"]))
    assert printed["stderr"] == pytest.approx(0.01 / 8, rel=0.4)


def test_a_mixed_space(run):
    space = "rate=real(1e-5, 1, shape=1, log=true), n=integer(1, 9), kind=categorical([tanh, ReLU]), "
    x = run("f.py:mixed", "--host", "--bounds", space + "bits=binary(2), order=permutation(3)")["x"]
    assert x.pop("rate") == pytest.approx([1e-3], rel=0.1)
    assert x == {"n": 4, "kind": "ReLU", "bits": [1, 0], "order": [2, 0, 1]}


def test_no_finite_value_is_a_failure_in_strict_json(run):
    printed = run("f.py:void", "--host", status=1)
    assert (printed["fun"], printed["reason"]) == (None, "no_finite_value")


def test_a_checkpoint_goes_on_under_a_larger_budget(run, capsys):
    command = ["run", "f.py:bowl", "--host", *SMALL, "--checkpoint", "saved"]
    assert main([*command, "--max-evaluations", "1600"]) == 0
    assert capsys.readouterr().err.count("chatter") == 1600
    assert main([*command, "--json"]) == 0
    out, err = capsys.readouterr()
    assert err.count("chatter") == 151 * 16 - 1600
    assert json.loads(out) == run("f.py:bowl", "--host")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rnu branin", "did you mean 'run'"),
        ("run", "required: PROBLEM"),
        ("run brannin", "did you mean 'branin'"),
        ("run branin --rnus 3", "did you mean --runs"),
        ("run branin --runs 0", "--runs must be"),
        ("run branin --runs 2.5", "expected a whole number"),
        ("run branin --dim 3", "fixed size of 2"),
        ("run branin --bounds 0,1", "--bounds is for a function in a file"),
        ("run branin --stop generations", "--stop: generations needs its parameter limit"),
        ("run branin --algorithm ga(", "--algorithm: cannot read"),
        ("run branin --plot absent/p.png", "folder that does not exist"),
        ("run branin --set 3", "expected NAME=VALUE"),
        ("run branin --algorithm ga --x0 99,0", "x0 lies outside"),
        ("run own.py:f --host --distributed", "give --runs"),
        ("run branin --runs 2 --processes 2", "give --coordinator, --process-id"),
        ("run branin --runs 2 --coordinator localhost --processes 2 --process-id 0", "must be HOST:PORT"),
        (
            "run branin --runs 2 --coordinator localhost:1 --processes 2 --process-id 2",
            "--process-id must be at most 1",
        ),
        ("run f.py", "FILE.py:FUNCTION"),
        ("run absent.py:f", "absent.py: No such file"),
        ("run f.py:bowel", "did you mean 'bowl'"),
        ("run bare.py:f", "define `bounds` in bare.py"),
        ("run typo.py:f", "typo.py, line 2: SyntaxError"),
        ("run f.py:bowl --bounds a=integr(1,2)", "bounds: a: unknown variable 'integr'"),
        ("run f.py:broken --quiet --algorithm ga(16) --stop generations(9)", "f.py, line 10: KeyError"),
        ("list rulez", "did you mean 'rules'"),
        ("sweep absent.toml --out o", "absent.toml: No such file"),
        ("sweep absent.toml", "give --out"),
        ("report .", "has no sweep.json"),
    ],
)
def test_a_mistake_gets_one_line(capsys, monkeypatch, arguments, message):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    assert main(arguments.split()) in (1, 2)
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_traceback_lets_the_error_through():
    with pytest.raises(SyntaxError):
        main(["run", "typo.py:f", "--traceback"])


def test_list_shows_everything_with_its_defaults(capsys):
    assert main(["list"]) == 0
    out = capsys.readouterr().out
    assert all(f"\n  {name} " in out for name in jaxga.problems.names())
    for text in ("ga(population=64, ", "stall(patience=50, ", "tournament(size=2)", "permutation(length)"):
        assert f"\n  {text}" in out
    assert main(["list", "rules"]) == 0
    assert "branin" not in capsys.readouterr().out
