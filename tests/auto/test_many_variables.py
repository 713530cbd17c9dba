import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga


def bowl(x):
    size = x.shape[-1]
    offset = x - np.float32(np.random.default_rng(0).uniform(-1, 1, size))
    return jnp.sum(np.logspace(0, 2, size) * offset**2, axis=-1)


@pytest.mark.parametrize("size", [100, 2500])
def test_a_gradient_is_used_early(size):
    result = jaxga.minimize(bowl, jaxga.Real(-2, 2, shape=size), max_evaluations=1500)
    assert result.fun < 1e-3


@pytest.mark.parametrize("bounds", [None, jaxga.Real(-0.9, 3, shape=300)], ids=["open", "boxed"])
def test_a_gradient_of_zero_is_dropped_for_parabolas(bounds):
    result = jaxga.minimize(
        lambda x: bowl(jax.lax.stop_gradient(x)), bounds, x0=np.zeros(300), max_evaluations=3000
    )
    optimum = np.random.default_rng(0).uniform(-1, 1, 300).clip(-1 if bounds is None else -0.9)
    assert result.njev < 5
    np.testing.assert_allclose(result.x, optimum, atol=1e-3)


def test_a_chaotic_gradient_is_dropped_for_long_steps():
    def rough(x):
        return bowl(x) + jnp.sum(jnp.sin(1e4 * x + 1e4 * jnp.roll(x, 1))) / 10

    result = jaxga.minimize(rough, x0=np.zeros(200), max_evaluations=10_000)
    assert result.njev <= 210
    assert bowl(result.x) < bowl(np.zeros(200)) / 30


def test_a_large_search_without_bounds_ends_by_itself():
    result = jaxga.minimize(bowl, x0=np.zeros(150))
    assert result.success
    assert result.fun < 1e-6


def test_a_front_of_2500_variables_is_reached():
    def objectives(x):
        return jnp.mean((x - 1) ** 2), jnp.mean((x + 0.5) ** 2)

    front = jaxga.pareto(objectives, jaxga.Real(-3, 2, shape=2500), max_evaluations=10_000)
    np.testing.assert_allclose(np.sqrt(front.fun).sum(axis=1), 1.5, atol=0.02)
    assert np.all(front.fun.min(axis=0) < 1e-3)
    assert len(front.fun) > 20
