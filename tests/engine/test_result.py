import pickle

import jax
import numpy as np
import pytest

from jaxga import Interrupted, Result
from jaxga.engine.status import all_reasons
from jaxga.stop import Generations, Stall

BATCH = Result(
    x={"rate": np.array([[0.5, 1], [2, 3], [4, 5], [6, 7]]), "act": np.array(list("abcd"), object)},
    fun=np.array([2.0, 1.25, -7, 3]),
    success=np.array([False, True, False, True]),
    status=np.array([10, 13, 3, 13]),
    nfev=np.array([100, 12_000, 300, 400]),
    njev=np.zeros(4, int),
    nit=np.array([9, 1199, 29, 39]),
    violation=np.array([0, 0, 0.5, 0]),
    stderr=None,
    history=None,
    details={},
    reasons=all_reasons(Stall() | Generations(9)),
    maximize=False,
)


def test_one_run_prints_its_point_and_why_it_ended():
    assert repr(BATCH[1]).splitlines() == [
        "        x: {'act': b, 'rate': [2. 3.]}",
        "      fun: 1.25",
        "  success: True",
        "  message: The best value stopped improving (stall).",
        "     nfev: 12,000",
        "     njev: 0",
        "      nit: 1,199",
    ]


def test_a_violation_and_a_standard_error_are_printed():
    text = repr(BATCH[2].replace(stderr=np.float64(0.0123)))
    assert "fun: -7 ± 0.012\nviolation: 0.5\n" in text


def test_a_batch_prints_a_summary():
    assert repr(BATCH).splitlines()[:7] == [
        "     runs: 4",
        "   best x: {'act': b, 'rate': [2. 3.]}",
        " best fun: 1.25",
        "      fun: median 1.625, from -7 to 3",
        "     nfev: median 350, from 100 to 12,000",
        "  success: 2 of 4",
        "  message: 2 of 4 runs: The best value stopped improving (stall).",
    ]


def test_a_long_point_is_abridged():
    assert len(repr(BATCH[1].replace(x=np.ones(10_000)))) < 300


def test_the_reason_names_the_rule():
    assert BATCH.reason.tolist() == ["generations", "stall", "infeasible", "stall"]
    assert BATCH[0].reason == "generations"


def test_the_best_run_is_feasible_first_and_in_the_users_direction():
    assert (BATCH.best.fun, BATCH.replace(maximize=True).best.fun) == (1.25, 3)
    assert jax.tree.map(lambda rows: rows.reshape(2, 2, *rows.shape[1:]), BATCH).best.fun == 1.25


def test_runs_can_be_picked_and_iterated():
    assert BATCH[BATCH.success].fun.tolist() == [1.25, 3]
    assert [run.nit for run in BATCH] == [9, 1199, 29, 39]
    with pytest.raises(TypeError, match="holds one run"):
        BATCH[0][0]


@pytest.mark.parametrize("index", [4, -5, np.int64(4)])
def test_an_index_out_of_range_is_not_clamped(index):
    with pytest.raises(IndexError, match="batch of 4"):
        jax.device_put(BATCH.replace(x=None))[index]


def test_a_traced_result_has_a_best_run_but_no_message():
    def inside(result):
        assert repr(result).startswith("Result(")
        with pytest.raises(TypeError, match="return the Result from jit"):
            _ = result.message
        return result.best.fun

    assert jax.jit(inside)(BATCH.replace(x=None)) == 1.25


def test_results_and_interruptions_can_be_pickled():
    assert repr(pickle.loads(pickle.dumps(Interrupted(BATCH))).result) == repr(BATCH)
