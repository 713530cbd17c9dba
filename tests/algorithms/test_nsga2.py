import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga.algorithms import NSGA2
from tests.fronts.plain import distances, front_of


def test_it_reaches_the_front_of_zdt1_in_the_papers_budget():
    problem = jaxga.problems.get("zdt1")
    result = jaxga.pareto(**problem.arguments(), algorithm=NSGA2(), stop=jaxga.stop.Generations(249))
    assert (result.nfev, result.reason, len(result.fun)) == (25_000, "generations", 100)
    behind, missed = distances(result.fun, problem.front())
    assert (behind < 0.01, missed < 0.04) == (True, True)


def test_it_serves_a_mixed_space_with_a_constraint():
    def loss(x):
        wrong = jnp.sum(x["order"] != jnp.array([2, 0, 3, 1])) + x["t"]
        return x["n"] + wrong, (x["n"] - 6) ** 2 + wrong

    space = {"n": jaxga.Integer(0, 9), "order": jaxga.Permutation(4), "t": jaxga.Real(0, 1)}
    result = jaxga.pareto(loss, space, algorithm=NSGA2(40), constraints=lambda x: 2 - x["n"])
    assert result.reason == "stall"
    np.testing.assert_allclose(result.fun, front_of([(n, (n - 6) ** 2) for n in range(2, 10)]), atol=0.01)
