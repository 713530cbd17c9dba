"""The stages that refine a start point to a local minimum, and those that open a restart."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.algorithms import CMA, DE
from jaxga.auto.converge import Converge
from jaxga.auto.descend import Descend
from jaxga.auto.explore import Explore
from jaxga.local import LBFGS, NelderMead
from jaxga.stop import Converged
from tests.auto.alone import arriving, is_due, problem, run, side_search

DEEP, SHALLOW = np.array([0.2, 0.3, 0.25]), np.array([0.8, 0.7, 0.9])
REFINERS = {
    "L-BFGS": Descend(LBFGS()),
    "simplex": Descend(NelderMead()),
    "CMA": Converge(CMA(), Converged()),
}


def two_wells(x):
    return jnp.minimum(jnp.sum((x - DEEP) ** 2), 0.05 + jnp.sum((x - SHALLOW) ** 2))


@pytest.fixture(scope="module")
def evaluator():
    return problem(two_wells, [(0, 1)] * 3)


@pytest.mark.parametrize("stage", REFINERS.values(), ids=REFINERS)
class TestRefining:
    def test_it_refines_a_start_point_once_to_its_own_local_minimum(self, stage, evaluator):
        assert not is_due(stage, evaluator, arriving(evaluator, SHALLOW + 0.03)[0])
        state, findings, _ = run(stage, evaluator, *arriving(evaluator, SHALLOW + 0.03, spans=0.01))
        np.testing.assert_allclose(findings.optimum, SHALLOW, atol=1e-3)
        assert not is_due(stage, evaluator, findings, state)

    def test_a_side_search_to_a_deeper_basin_becomes_the_outcome(self, stage, evaluator):
        findings, tally = side_search(evaluator, *arriving(evaluator, SHALLOW), DEEP - 0.15, 0.02)
        assert findings.is_side_search
        assert run(stage, evaluator, findings, tally)[1].cost < 1e-6

    def test_a_side_search_to_a_worse_basin_is_closed_and_changes_nothing(self, stage, evaluator):
        before, tally = side_search(evaluator, *arriving(evaluator, DEEP), SHALLOW + 0.03, 0.01)
        after = run(stage, evaluator, before, tally)[1]
        assert not after.start_point.pending
        assert (after.cost, after.resolution) == (before.cost, before.resolution)


@pytest.mark.parametrize(
    "stage", [Explore(DE(), Converged(), 12), Converge(CMA(), Converged(), 12)], ids=["DE", "CMA"]
)
def test_an_opening_stage_hands_its_best_point_on_within_its_allowance(stage, evaluator):
    findings, tally = arriving(evaluator, [1, 0, 0])
    _, findings, tally = run(stage, evaluator, findings, tally, opens=True)
    assert 1 < tally.evaluations <= 1 + 12 * findings.members.size
    assert findings.start_point.pending
    assert findings.start_point.cost == findings.cost == tally.best.cost
