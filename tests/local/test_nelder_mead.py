import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxga
from jaxga.local import NelderMead

pytestmark = pytest.mark.usefixtures("x64")

START = np.array([0.4, 0.5, 0.45, 0.55])


def valley(x, centre, slope):
    shifted = x - centre
    return slope * (jnp.sum(shifted**2) + 20 * jnp.sum((shifted[1:] - shifted[:-1] ** 2) ** 2))


@jax.jit
def refine(method, evaluator, start):
    costs, tally = evaluator(evaluator.init(jnp.zeros(2, np.uint32)), start[None])
    genome, cost, tally = method(start, costs[0], tally, evaluator)
    return genome, cost, tally.evaluations


def run(iterations, centre=(0.6, 0.4, 0.5, 0.35), slope=1.0, high=(1, 1, 1, 1), start=START, cap=10_000):
    bounds, args = np.stack([np.zeros(4), high], axis=1), (np.array(centre), slope)
    search = jaxga.search(valley, bounds, args=args, algorithm=jaxga.algorithms.GA(), max_evaluations=cap)
    return refine(NelderMead(iterations, 0.05), search.evaluator, start)


@pytest.mark.parametrize("iterations", [1, 10, 60])
def test_it_takes_the_steps_of_scipys_adaptive_method(iterations):
    simplex = START + 0.05 * np.eye(5, 4, -1)
    options = {"adaptive": True, "initial_simplex": simplex, "maxiter": iterations + 1, "xatol": 0}
    args = np.array([0.6, 0.4, 0.5, 0.35]), 1.0
    expected = scipy.optimize.minimize(jax.jit(valley), START, args, "Nelder-Mead", options=options)
    genome, cost, calls = run(iterations)
    np.testing.assert_allclose(genome, expected.x, rtol=1e-9)
    np.testing.assert_allclose(cost, expected.fun, rtol=1e-7)
    assert calls == expected.nfev


def test_it_converges_from_a_corner_and_ends_when_the_simplex_collapses():
    genome, _, calls = run(100_000, start=np.ones(4))
    np.testing.assert_allclose(genome, [0.6, 0.4, 0.5, 0.35], atol=1e-12)
    assert calls < 5_000


def test_it_stays_in_the_box():
    genome = run(400, centre=(0.5, 0.5, 0.5, 1.5))[0]
    assert genome[3] == 1


def test_fixed_genes_do_not_move_and_cost_nothing():
    fixed = {"high": (1, 0, 0, 1), "centre": (0, 0, 0, 0.3)}
    assert run(1, **fixed)[2] <= 1 + 2 + 2
    genome = run(400, **fixed)[0]
    np.testing.assert_array_equal(genome[1:3], START[1:3])
    np.testing.assert_allclose(genome[::3], [0, 0.3], atol=1e-8)


def test_on_a_plateau_every_iteration_shrinks():
    genome, _, calls = run(7, slope=0.0)
    np.testing.assert_array_equal(genome, START)
    assert calls == 1 + 7 * (4 + 2)


def test_it_respects_the_cap_and_does_not_start_in_vain():
    assert run(400, cap=23)[2] == 23
    assert run(0)[2] == 1
    assert run(400, slope=np.nan)[2] == 1


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="size must be"):
        NelderMead(size=0)
    with pytest.raises(ValueError, match="iterations must be"):
        NelderMead(iterations=-1)
    with pytest.raises(ValueError, match="up to 4,096 variables"):
        NelderMead().init(np.zeros(5000), 0.0)
