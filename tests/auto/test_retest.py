import jax
import jax.numpy as jnp
import pytest

import jaxga
from jaxga.auto.retest import Retest
from jaxga.spaces.space import hashes
from tests.auto.alone import arriving, is_due, problem, run


@pytest.mark.parametrize("deviation", [0, 0.3])
def test_after_a_stall_it_measures_the_noise_once(deviation):
    fun = jaxga.noisy(lambda x, key: jnp.sum(x) + deviation * jax.random.normal(key))
    evaluator = problem(fun, [(0, 1)] * 5)
    assert not is_due(Retest(), evaluator, arriving(evaluator, [0.5] * 5)[0])
    state, findings, _ = run(Retest(), evaluator, *arriving(evaluator, [0.5] * 5, stalled=True))
    assert findings.noisy == (deviation > 0)
    assert findings.cost == pytest.approx(2.5, abs=deviation)
    assert findings.resolution == pytest.approx(deviation / 1.5, rel=0.6, abs=1e-5)
    assert not is_due(Retest(), evaluator, findings, state)


@pytest.mark.usefixtures("x64")
def test_a_jax_objective_with_a_solvers_error_ends_by_agreement():
    def rough(x):
        return jnp.sum((x - 1.3) ** 2) + 1e-4 * (hashes(x) / 2**32)

    result = jaxga.minimize(rough, [(-5, 5)] * 2, runs=8, max_evaluations=20_000)
    assert result.success.all()
    assert result.fun.max() < 2e-4
