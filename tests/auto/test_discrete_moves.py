"""The stages that change the discrete genes of a restart's best point."""

import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga.auto.anneal import Anneal
from jaxga.auto.neighbour import Neighbour
from tests.auto.alone import arriving, is_due, problem, run


def two_basins(levels):
    """Each of six integers has a worse local minimum at 1, and a better one at 7."""
    return jnp.sum(jnp.minimum(jnp.abs(levels - 1) + 1, jnp.abs(levels - 7))) + jnp.std(levels)


def test_a_local_search_ends_at_its_local_minimum_and_a_walk_leaves_it():
    evaluator = problem(two_basins, jaxga.Integer(0, 9, 6))
    start = arriving(evaluator, evaluator.space.encode(np.array([0, 2, 1, 0, 2, 1])))
    state, findings, tally = run(Anneal(0, 20, 32), evaluator, *start)
    assert tally.best.x.tolist() == [1] * 6
    assert not is_due(Anneal(0, 20, 32), evaluator, findings, state)
    assert run(Anneal(2000, 20, 32), evaluator, *start)[1].cost == 0


def test_neighbours_are_offered_once_each_and_the_nearest_first():
    space = {"count": jaxga.Integer(0, 5), "size": jaxga.Real(0, 1)}
    evaluator = problem(lambda x: (x["count"] - 2) ** 2 + x["size"], space)
    findings, tally = arriving(evaluator, evaluator.space.encode({"count": 2, "size": 0.25}))
    state, offered = None, []
    while is_due(Neighbour(), evaluator, findings, state):
        state, findings, tally = run(Neighbour(), evaluator, findings, tally, state, key=len(offered))
        offered.append(evaluator.space.decode(findings.start_point.genome))
    counts = [int(x["count"]) for x in offered[:-1]]  # the last has found none left
    assert sorted(counts[:2]) == [1, 3]
    assert len(set(counts)) == len(counts)
    assert all(x["size"] == 0.25 for x in offered)
