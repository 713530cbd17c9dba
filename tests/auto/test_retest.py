import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.auto.retest import Retest
from jaxga.spaces.space import hashes
from jaxga.stop.risk import DEFAULT_RISK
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


@pytest.mark.usefixtures("x64")
def test_a_little_noise_does_not_end_the_search_for_other_basins():
    def pair(x, centres):
        """The narrower funnel has the optimum."""
        funnels = 3 * jnp.sum((x - centres[0]) ** 2), 0.5 + jnp.sum((x - centres[1]) ** 2)
        return jnp.minimum(*funnels) + 1e-4 * (hashes(x) / 2**32)

    centres = np.random.default_rng(0).uniform(-4.5, 4.5, (64, 2, 2))
    result = jaxga.minimize(pair, [(-5, 5)] * 2, args=(centres,), in_axes=0, max_evaluations=30_000)
    assert result.success.mean() > 0.8
    assert np.mean(result.fun[result.success] > 0.1) <= 2 * DEFAULT_RISK
