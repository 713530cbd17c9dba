import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import CMA, DE, ES, GA, Auto


def sphere(x):
    return jnp.sum((x - 1.3) ** 2, axis=-1)


def ellipsoid(x):
    return jnp.sum(np.logspace(0, 4, x.shape[-1]) * (x - 1.3) ** 2, axis=-1)


def with_noise(fun, deviation, **options):
    return jaxga.noisy(lambda x, key: fun(x) + deviation * jax.random.normal(key), **options)


def name(algorithm):
    return type(algorithm).__name__


@pytest.mark.parametrize(("algorithm", "size"), [(Auto(), 2), (Auto(), 40), (CMA(), 6), (ES(), 6)], ids=name)
def test_a_claim_is_true_at_its_stated_resolution(algorithm, size):
    result = jaxga.minimize(with_noise(sphere, 2.0), [(-5, 5)] * size, algorithm=algorithm, runs=4)
    assert np.all(result.success)
    np.testing.assert_allclose(result.resolution, 1, rtol=0.3)
    assert np.all(sphere(result.x) < result.resolution / 2)
    assert "further effort would gain less than" in repr(result[0])


def test_noise_in_proportion_to_the_value_does_not_end_the_search():
    fun = jaxga.noisy(lambda x, key: ellipsoid(x) * jnp.exp(jax.random.normal(key)))
    result = jaxga.minimize(fun, [(-5, 5)] * 8, runs=4, max_evaluations=100_000)
    assert np.all(ellipsoid(result.x) < 1e-3)


@pytest.mark.parametrize(
    ("algorithm", "stop"),
    [(GA(), None), (DE(), None), (jaxga.algorithms.Restarts(GA(16)), None), (CMA(), jaxga.stop.Stall(30))],
    ids=["GA", "DE", "Restarts", "CMA with a stall"],
)
def test_a_stall_in_the_noise_of_many_variables_is_no_success(algorithm, stop):
    result = jaxga.minimize(with_noise(sphere, 10.0), [(-5, 5)] * 20, algorithm=algorithm, stop=stop)
    assert (result.reason, result.success) == ("noise", False)


def test_a_stall_stays_a_success_if_there_is_no_noise_after_all():
    assert jaxga.minimize(with_noise(sphere, 0.0), [(-5, 5)] * 5, algorithm=GA()).success


def test_pure_noise_is_flat():
    result = jaxga.minimize(with_noise(lambda x: 0, 1.0), [(-5, 5)] * 2, runs=8)
    assert set(result.reason) == {"flat"}


def test_the_running_best_is_a_measured_mean_and_not_the_luckiest_draw():
    search = jaxga.search(with_noise(sphere, 10.0), [(-5, 5)] * 50)
    state = search.advance(search.init(0), 150)
    assert sphere(state.x) < 20
    assert abs(state.fun - sphere(state.x)) < 5  # the luckiest of these draws would be over 30 too low


@pytest.mark.parametrize("algorithm", [ES(), GA()], ids=name)
def test_the_result_is_never_clearly_worse_than_x0(algorithm):
    fun = with_noise(lambda x: jnp.minimum(100 * sphere(x), 1), 0.5)
    result = jaxga.minimize(fun, x0=np.full(40, 1.3), algorithm=algorithm, max_evaluations=3000, runs=4)
    assert np.all(100 * sphere(result.x) < 0.3)


@pytest.mark.parametrize("algorithm", [Auto(), CMA(), ES(), GA(), DE()], ids=name)
def test_shared_noise_cancels_in_every_comparison_but_not_in_the_final_estimate(algorithm):
    result = jaxga.minimize(
        with_noise(sphere, 100.0, shared=True), [(-5, 5)] * 3, algorithm=algorithm, max_evaluations=8000
    )
    assert sphere(result.x) < 1e-2
    assert result.stderr == pytest.approx(100 / 8, rel=0.35)


def test_a_host_function_gets_equal_generators_within_a_generation_and_others_in_the_next():
    draws = []

    def fun(x, generator):
        draws.append(generator.random())
        return float(np.sum(x**2))

    stop = jaxga.stop.Generations(2)
    jaxga.minimize(jaxga.noisy(jaxga.host(fun), shared=True), [(-1, 1)] * 2, algorithm=ES(8), stop=stop)
    assert list(collections.Counter(draws[:24]).values()) == [8, 8, 8]
    assert len(set(draws[-64:])) == 64
