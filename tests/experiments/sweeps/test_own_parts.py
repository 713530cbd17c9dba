"""Sweeps of users' own algorithms, operators, rules and functions."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga.cli import main

METHOD = Path(__file__).parents[3] / "configs" / "methods" / "cross_entropy.py"
PARTS = """
import jax.numpy as jnp
import jaxga
from evosax.algorithms import SNES

class After(jaxga.stop.Rule):
    limit: int = 3
    reasons = (jaxga.stop.Reason("after", "Enough.", False),)
    def init(self, seen):
        return ()
    def update(self, state, seen):
        return state, seen.generation >= self.limit

class Still(jaxga.operators.Mutation):
    def __call__(self, key, genomes, *others):
        return genomes

def x0(width):
    return {"weights": jnp.ones((width, 2))}

def network(x, width, pull=1.0):
    return jnp.sum((x["weights"] - pull * jnp.arange(2 * width).reshape(width, 2)) ** 2)
"""
SMALL = {"problems": ["sphere(2, shift=1)"], "algorithms": ["ga(8)"], "stops": ["generations(3)"], "runs": 2}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(METHOD, "mine.py")
    Path("parts.py").write_text(PARTS)


def sweep(**config):
    summary = jaxga.sweep(SMALL | config, "out")
    assert summary.failed == summary.skipped == {}
    return (summary.computed, summary.reused), pd.read_csv("out/results.csv")


def test_parts_in_files_are_swept_and_run_again_when_their_code_changes():
    config = {
        "algorithms": ["mine.py:CrossEntropy(population=[16, 24])", "ga(8)"],
        "stops": "parts.py:After(4)",
    }
    counts, table = sweep(**config)
    assert counts == (3, 0)
    assert table.algorithm[0] == "mine.py:CrossEntropy(population=16)"
    assert (table.nfev[::2].tolist(), set(table.reason)) == ([80, 120, 40], {"after"})
    assert sweep(**config)[0] == (0, 3)
    Path("mine.py").write_text(METHOD.read_text().replace("0.3, space", "0.2, space"))
    with pytest.warns(UserWarning, match="2 finished cells"):
        counts, changed = sweep(**config)
    assert counts == (2, 1)
    assert (changed.fun != table.fun).tolist() == [True] * 4 + [False] * 2


def test_the_command_line_takes_an_operator_and_a_class_of_evosax(capsys):
    def run(algorithm, generations):
        options = ["--algorithm", algorithm, "--stop", f"parts.py:After({generations})", "--json", "--quiet"]
        assert main(["run", "sphere", "--shift", "1", *options]) == 0
        return json.loads(capsys.readouterr().out)

    idle = "ga(8, mutation=parts.py:Still, crossover_rate=0)"
    assert run(idle, 1)["fun"] == run(idle, 30)["fun"]
    assert run("parts.py:SNES(population=10, std_init=0.5)", 2)["nfev"] == 30


def test_a_dict_takes_objects_and_notices_their_changes():
    def config(centre, rate=0.5):
        problem = {"name": lambda x: jnp.sum((x - centre) ** 2), "bounds": [(-2, 3)] * 2, "label": "bowl"}
        algorithm = jaxga.algorithms.GA(8, crossover_rate=rate)
        problems = [problem, jaxga.problems.get("branin")]
        return {"problems": problems, "algorithms": [algorithm], "stops": [jaxga.stop.Generations(3)]}

    counts, table = sweep(**config(1.0))
    assert (counts, table.problem[::2].tolist()) == ((2, 0), ["bowl", "branin"])
    assert table.algorithm[0] == "ga(population=8, crossover_rate=0.5)"
    assert table.fun[0] == pytest.approx(np.sum((np.array(json.loads(table.x[0])) - 1) ** 2))
    assert sweep(**config(1.0))[0] == (0, 2)
    with pytest.warns(UserWarning, match="finished cells"):
        assert [sweep(**config(2.0))[0], sweep(**config(2.0, 0.6))[0]] == [(1, 1), (2, 0)]


@pytest.mark.filterwarnings("error:JAX cannot trace")
def test_a_parameter_sets_a_shape_on_the_device_in_a_search_without_bounds():
    problem = {"name": "parts.py:network", "parameters": {"width": [1, 3], "pull": 0.5}}
    _, table = sweep(problems=[problem], algorithms=["es(8)"])
    assert [np.shape(json.loads(x)["weights"]) for x in table.x[::2]] == [(1, 2), (3, 2)]


def test_gradients_can_be_withheld():
    config = {"problems": "sphere(4, shift=1)", "algorithms": "ga(8, polish=lbfgs)", "stops": "stall(2)"}
    exact = sweep(**config)[1]
    with pytest.warns(UserWarning, match="finished cells"):
        table = sweep(**config, gradients=False)[1]
    assert (table.nfev == exact.nfev + 2 * 4 * table.njev).all()  # by central differences
    assert (table.solved & (table.njev > 0)).all()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"algorithms": "mine.py:CrossEntropie"}, "did you mean 'CrossEntropy'"),
        ({"algorithms": "mine.py:CrossEntropy(rat=1)"}, "did you mean 'rate'"),
        ({"algorithms": "parts.py:After"}, "must be an algorithm"),
        ({"algorithms": "mine.py"}, "as FILE.py:NAME"),
        ({"stops": [jaxga.algorithms.GA()]}, "must be a rule"),
        ({"problems": [jnp.sum]}, "bounds: none are given"),
        ({"problems": [{"name": "bbob", "label": "all"}]}, "leave label out"),
        ({"problems": [{"name": "branin", "reference": [1, 1]}]}, "reference is for a front"),
        ({"problems": [{"name": "zdt1", "names": ["a", "a"]}]}, "names must be a list of different names"),
        ({"gradients": "no"}, "gradients must be true or false"),
    ],
)
def test_a_bad_part_is_refused_before_anything_runs(config, message):
    with pytest.raises(ValueError, match=message):
        jaxga.sweep(SMALL | config, "out")
    assert not Path("out").exists()
