import jax
import numpy as np
import pytest

from jaxga import problems

# At x[i] = (i + 1) / (dim + 1) of the box, as pymoo 0.6.2 computes them.
VALUES = {
    "zdt1": [0.0322580645, 5.21842721],
    "zdt2": [0.0322580645, 5.64497696],
    "zdt3": [0.0322580645, 5.19105159],
    "zdt4": [0.0909090909, 152.827315],
    "zdt6": [0.346243713, 8.72077292],
    "dtlz1": [8.19433594, 24.5830078, 229.441406],
    "dtlz2": [1.49142047, 0.36760213, 0.186510899],
    "dtlz3": [1032.0011, 254.365426, 129.057806],
    "dtlz4": [1.54733728, 1.24270831e-81, 9.80324e-112],
    "dtlz5": [1.27374748, 0.858506671, 0.186510899],
    "dtlz6": [9.87453791, 2.98952839, 1.25272996],
    "dtlz7": [0.0434782609, 0.0869565217, 20.4626055],
    "two-bar-truss": [0.0252553884, 17232.5274],
}


@pytest.mark.parametrize("name", VALUES)
def test_values(name, x64):
    problem = problems.get(name)
    x = problem.bounds[:, 0] + np.ptp(problem.bounds, axis=1) * np.arange(1, problem.dim + 1) / (
        problem.dim + 1
    )
    np.testing.assert_allclose(problem(x), VALUES[name], rtol=1e-7, atol=1e-12)


def test_zdt5_rewards_whole_groups_and_else_the_fewest_ones():
    problem = problems.get("zdt5")
    assert problem(np.zeros(80)).tolist() == [1, 20]
    np.testing.assert_allclose(problem.front(), [(n, 10 / n) for n in range(1, 32)], rtol=1e-6)


@pytest.mark.parametrize("name", sorted(set(problems.names("pareto")) - {"zdt5"}))
def test_no_point_lies_beyond_the_true_front(name, x64):
    problem, rng = problems.get(name), np.random.default_rng(0)
    truth, (low, high) = problem.front(900), problem.bounds.T
    near = problem.candidates(rng.random((300, problem.objectives - 1)), problem.dim)
    points = np.clip(
        near + (high - low) * rng.normal(size=near.shape) * rng.choice([0, 0.01], near.shape), low, high
    )
    if problem.constraints is not None:
        points = points[np.all(jax.vmap(problem.constraints)(points) <= 0, axis=1)]
    values = np.asarray(jax.vmap(problem)(points))
    assert np.max(np.min((truth[:, None] - values) / np.ptp(truth, axis=0), axis=2)) < 0.01


def test_they_are_apart_from_the_problems_with_one_objective():
    assert len(problems.names("pareto")) == 14
    assert not set(problems.names("pareto")) & set(problems.names())
    assert problems.get("DTLZ2", objectives=5)(np.full(14, 0.5)).shape == (5,)
    with pytest.raises(ValueError, match="cannot be moved"):
        problems.get("zdt1", shift=1)
    with pytest.raises(ValueError, match="dim must be"):
        problems.get("dtlz2", dim=2)
