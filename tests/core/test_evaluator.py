"""The whole outcome of an evaluation, for algorithms that ask for more than the costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA, Algorithm
from jaxga.objectives.constraints import SPARE, fill_slots
from jaxga.objectives.on_device import JaxFunction
from jaxga.operators import Population
from jaxga.stop import Generations
from jaxga.tracing.trace import Trace

BOX = [(0, 2), (0, 4)]
GENOMES = np.array([[0.5, 0.25], [0.75, 0.5]])  # the points (1, 1) and (1.5, 2), which is infeasible


def fun(x):
    return x[0] * x[1] ** 2


def limits(x):
    return [x[0] ** 2 - 2, x[0] - 3 * x[1]]


class Inquisitive(Algorithm):
    """Reports the outcome at `GENOMES`, and the derivatives at the second."""

    derives: bool = jaxga.static(default=True)

    def init(self, key, space):
        blank = jnp.zeros(2, space.dtype)
        found = {"values": blank, "constraints": jnp.diag(blank), "slope": blank, "jacobian": jnp.diag(blank)}
        return Population.unevaluated(jnp.asarray(GENOMES, space.dtype)), found

    def step(self, state, tally, key, evaluator):
        genomes = state[0].genomes
        outcome, tally = evaluator.outcome(tally, genomes)
        found = state[1] | {"values": outcome.values, "constraints": outcome.constraints[:, :2]}
        if self.derives:
            slopes, tally = evaluator.derivatives(tally, genomes[1])
            found |= {"slope": slopes.value, "jacobian": slopes.constraints[:2]}
        return (Population(genomes, outcome.costs), found), tally

    def members(self, state):
        return state[0]

    def report(self, state, evaluator):
        return state[1]

    def default_stop(self):
        return Generations(0)

    def block_size(self, space):
        return 2


def assert_outcome(result):
    np.testing.assert_allclose(result.details["values"], [1, 6])
    np.testing.assert_allclose(result.details["constraints"], [[-1, -2], [0.25, -4.5]])


@pytest.mark.parametrize("hosted", [(), ("constraints",), ("fun", "constraints")], ids=str)
def test_values_constraints_and_derivatives_are_in_the_users_terms_also_where_infeasible(hosted, x64):
    functions = {"fun": fun, "constraints": limits}
    functions |= {name: jaxga.host(functions[name]) for name in hosted}
    result = jaxga.maximize(**functions, bounds=BOX, algorithm=Inquisitive())
    assert_outcome(result)
    np.testing.assert_allclose(result.details["slope"], [4 * 2, 6 * 4], rtol=1e-7)
    np.testing.assert_allclose(result.details["jacobian"], [[3 * 2, 0], [2, -3 * 4]], rtol=1e-7)
    assert (result.fun, result.nfev, result.njev) == (1, 6 if hosted else 2, 1)


def test_told_constraints_reach_the_algorithm_one_by_one():
    search = jaxga.ask_tell(BOX, algorithm=Inquisitive(derives=False), constrained=True)
    trials = search.ask(state := search.init(0))
    assert_outcome(search.result(search.tell(state, [fun(x) for x in trials], [limits(x) for x in trials])))


def test_a_checkpoint_keeps_each_constraints_answer(tmp_path):
    calls = []

    def failing_once(x):
        calls.append(x)
        if len(calls) == 4:
            raise ConnectionError
        return limits(x)

    options = {"constraints": failing_once, "algorithm": Inquisitive(), "checkpoint": tmp_path / "search.npz"}
    with pytest.raises(ConnectionError):
        jaxga.minimize(jaxga.host(fun), BOX, **options)
    assert_outcome(jaxga.minimize(jaxga.host(fun), BOX, **options))
    assert len(calls) == 6 + 1


@pytest.mark.parametrize(
    ("role", "values", "slope"), [("residuals", [5, 45], [120, 288]), ("objectives", [3, 9], [12, 24])]
)
def test_residuals_and_several_objectives_are_terms_of_the_value(role, values, slope):
    evaluator = jaxga.search(fun, BOX, algorithm=GA()).evaluator
    traced = Trace.of(lambda x: jnp.stack([fun(x), 2 * x[0]]), (), evaluator.space, False, ())
    evaluator = evaluator.replace(objective=JaxFunction.of(traced, role))
    outcome, tally = evaluator.outcome(evaluator.init(np.zeros(2, np.uint32)), jnp.asarray(GENOMES))
    slopes, _ = evaluator.derivatives(tally, jnp.asarray(GENOMES[1]))
    np.testing.assert_allclose(outcome.costs, values)
    np.testing.assert_allclose(outcome.terms, [[1, 2], [6, 3]])
    np.testing.assert_allclose(slopes.terms, [[8, 24], [4, 0]])
    np.testing.assert_allclose(slopes.value, slope)


def test_constraints_that_exceed_their_slots_still_decide_feasibility():
    assert fill_slots(np.array([-3.0, 2]), 3).tolist() == [-3, 2, SPARE]
    assert fill_slots(np.array([-3.0, -2, -1, 4, -5]), 3).tolist() == [-3, -2, 4]


def test_an_algorithm_that_wants_only_costs_gets_one_number_from_the_objective():
    search = jaxga.search(jaxga.host(fun), BOX, algorithm=GA(8))
    program = str(jax.make_jaxpr(search.step)(search.init(0)))
    assert program.count("result_avals=(ShapedArray(uint32[8,2]),)") == 1
