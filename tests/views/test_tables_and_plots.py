from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga.algorithms import GA, NSGA2
from jaxga.stop import Generations

BOUNDS = {"size": jaxga.Real(0, 1, 2), "kind": jaxga.Categorical(["=steel", "wood"])}


class Design(NamedTuple):
    mass: float
    cost: float


@pytest.fixture(scope="module")
def result():
    fun = jaxga.host(lambda x: x["size"].sum() + (x["kind"] == "wood"))
    return jaxga.minimize(fun, BOUNDS, algorithm=GA(8), stop=Generations(5), runs=3, history=True)


def front_of(fun, **options):
    return jaxga.pareto(fun, [(0, 1)], algorithm=NSGA2(8), stop=Generations(3), **options)


def test_a_table_has_a_row_for_each_run_and_a_column_for_each_variable(result, tmp_path):
    table = pd.DataFrame(result.table())
    assert table.run.tolist() == [0, 1, 2]
    assert table.fun.tolist() == result.fun.tolist()
    assert table[["x.size[0]", "x.size[1]"]].values.tolist() == result.x["size"].tolist()
    assert pd.DataFrame(result[1].table()).iloc[0].tolist() == table.iloc[1].tolist()[1:]
    result.to_csv(tmp_path / "runs.csv")
    assert set(pd.read_csv(tmp_path / "runs.csv")["x.kind"]) == {"'=steel"}


def test_a_plot_shows_the_course_and_the_ends(result, tmp_path):
    (axes,) = result.plot(tmp_path / "runs.pdf", title="$", optimum=0).axes
    assert axes.lines[0].get_ydata()[-1] == np.median(result.fun)
    assert axes.collections[-1].get_offsets().tolist() == np.transpose([result.nfev, result.fun]).tolist()
    assert (tmp_path / "runs.pdf").read_bytes().startswith(b"%PDF")
    assert not result.changed(history=None).plot().axes[0].lines


@pytest.mark.parametrize("kind", [Design, dict])
@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxga.host], ids=["device", "host"])
def test_a_front_has_the_names_that_its_function_gives(kind, wrap):
    front = front_of(wrap(lambda x: kind(mass=x[0], cost=3 - x[0])))
    table = front.table()
    np.testing.assert_allclose([table["mass"], table["cost"]], [table["x[0]"], 3 - table["x[0]"]], rtol=1e-6)
    (axes,) = front.plot().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == front.names


def test_names_can_be_given_for_a_batch_of_fronts():
    fronts = front_of(lambda x: (x[0], 1 - x[0]), runs=2)
    assert list(fronts.table()) == ["run", "f1", "f2", "x[0]"]
    assert len(fronts.table(["a", "b"])["b"]) == fronts.mask.sum()
    assert fronts.plot(names=["a", "$b"]).axes[0].get_ylabel() == "$b"
    with pytest.raises(ValueError, match="2 different names"):
        fronts.table(["a"])
