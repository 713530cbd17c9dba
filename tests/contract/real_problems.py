"""Mixed spaces, constraints and noise, with the algorithm's own rule, under `jit`, `vmap` and `runs=`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from tests.contract.on_device import assert_lowers_for_cuda

SPACE = {
    "rate": jaxga.Real(1e-4, 1, log=True),
    "depth": jaxga.Integer(1, 6),
    "width": jaxga.Categorical([64, 16, 32]),
    "flags": jaxga.Binary(2),
    "order": jaxga.Permutation(4),
}
BEST = {"depth": 6, "width": 16, "flags": [1, 0], "order": [2, 0, 3, 1]}
# The lowest rate allowed: it leaves the optimum free, binds it, and cannot be met.
FLOORS = np.float32([1e-3, 0.1, 3])
NOISE = 0.02


def score(x, floor):
    """1 at `BEST` with a rate of 0.01. A point outside the space is infinitely good."""
    assert {name for name in x if x[name].dtype == np.int32} == set(BEST)
    misses = sum(jnp.sum(x[name] != jnp.array(value)) for name, value in BEST.items())
    inside = (x["rate"] >= 1e-4) & (x["rate"] <= 1) & (x["depth"] >= 1) & (x["depth"] <= 6)
    inside &= jnp.all((x["flags"] == 0) | (x["flags"] == 1)) & (jnp.sum(1 << x["order"]) == 15)
    return jnp.where(inside, 1 + misses + (jnp.log10(x["rate"]) + 2) ** 2, -jnp.inf)


def limits(x, floor):
    return jnp.array([floor - x["rate"], x["depth"] - 7])


@jaxga.noisy
def noisy_score(x, key, floor):
    return score(x, floor) + NOISE * jax.random.normal(key)


def solve(fun, algorithm, floor, runs):
    return jaxga.minimize(fun, SPACE, args=(floor,), algorithm=algorithm, constraints=limits, runs=runs)


def assert_best_choices(result):
    for name, value in BEST.items():
        assert np.all(result.x[name] == value), name


class RealProblems:
    """Subclass it, in a module with a fixture `algorithm`."""

    @pytest.fixture(scope="class")
    @staticmethod
    def program(algorithm):
        return jax.jit(jax.vmap(functools.partial(solve, score, algorithm, runs=4)))

    @pytest.fixture(scope="class")
    @staticmethod
    def exact(program):
        return jax.device_get(program(FLOORS))

    @pytest.mark.parametrize(("lane", "rate", "value"), [(0, 0.01, 1), (1, 0.1, 2)])
    def test_it_finds_the_feasible_optimum_of_a_mixed_space(self, exact, lane, rate, value):
        result = exact[lane]
        assert_best_choices(result)
        np.testing.assert_allclose(result.x["rate"], rate, rtol=1e-2)
        np.testing.assert_allclose(result.fun, value, rtol=1e-4)
        assert np.all(result.success & (result.violation == 0) & (result.x["rate"] >= FLOORS[lane]))

    def test_an_infeasible_problem_fails_at_its_least_violation(self, exact):
        result = exact[2]
        assert {(run.reason, run.success) for run in result} == {("infeasible", False)}
        np.testing.assert_allclose(result.violation, 3 - result.x["rate"], rtol=1e-6)
        np.testing.assert_allclose(result.violation, 2, rtol=1e-3)

    def test_it_lowers_for_cuda_without_a_host_call(self, program):
        assert_lowers_for_cuda(program, FLOORS)

    @pytest.fixture(scope="class")
    @staticmethod
    def noisy(algorithm):
        return jax.device_get(solve(noisy_score, algorithm, FLOORS[0], runs=16))

    def test_under_noise_it_stops_by_itself_near_the_noise_floor(self, noisy):
        assert noisy.success.all()
        assert_best_choices(noisy)
        assert np.median((np.log10(noisy.x["rate"]) + 2) ** 2) < NOISE / 2

    def test_under_noise_the_value_is_a_fresh_estimate_and_not_the_luckiest_draw(self, noisy):
        np.testing.assert_allclose(noisy.stderr, NOISE / 8, rtol=0.4)
        errors = (noisy.fun - 1 - (np.log10(noisy.x["rate"]) + 2) ** 2) / noisy.stderr
        assert abs(errors.mean()) < 1  # four standard errors of 16 runs
        assert 0.4 < errors.std() < 1.8

    def test_a_noisy_search_lowers_for_cuda_under_jit_and_vmap(self, algorithm):
        program = jax.jit(jax.vmap(functools.partial(solve, noisy_score, algorithm, runs=None)))
        assert_lowers_for_cuda(program, FLOORS)
