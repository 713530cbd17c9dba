import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import CMA, ES, GA, NSGA2

BOX, SHORT = [(-5, 5)] * 2, {"algorithm": GA(16), "stop": jaxga.stop.Generations(5)}


def with_aux(x, at):
    return ((x - at) ** 2).sum(), {"twice": 2 * x, "at": at}


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxga.host], ids=["device", "host"])
def test_aux_belongs_to_x_in_each_run_of_each_data_set(wrap):
    places = np.float32([1, -2, 3])
    result = jaxga.minimize(wrap(with_aux), BOX, args=(places,), in_axes=(0,), runs=2, has_aux=True, **SHORT)
    np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)
    np.testing.assert_array_equal(result.aux["at"], np.tile(places[:, None], 2))
    np.testing.assert_array_equal(result.best.aux["twice"], 2 * result.best.x)


def test_a_host_functions_aux_may_be_any_object_and_its_call_counts_within_the_cap():
    calls = []

    def fun(x):
        calls.append(x)
        return np.sum(x**2), f"at {x}"

    result = jaxga.minimize(jaxga.host(fun), BOX, algorithm=GA(16), max_evaluations=50, has_aux=True)
    assert result.aux == f"at {result.x}"
    assert result.nfev == len(calls) == 50


def test_aux_leaves_the_gradient_and_a_checkpoint_whole(tmp_path):
    options = {"args": (1.0,), "has_aux": True, "checkpoint": tmp_path / "run.npz", "max_evaluations": 500}
    first, again = (jaxga.minimize(with_aux, [(-5, 5)] * 3, **options) for _ in range(2))
    assert first.njev > 0
    np.testing.assert_array_equal(again.aux["twice"], 2 * first.x)


def test_a_fit_and_a_front_have_aux():
    fit = jaxga.least_squares(lambda x: (x - 1, x.sum()), BOX, has_aux=True, **SHORT)
    assert fit.aux == pytest.approx(float(fit.x.sum()))
    stop = jaxga.stop.Generations(5)
    front = jaxga.pareto(lambda x: (x**2 - x[::-1], -x), BOX, has_aux=True, algorithm=NSGA2(), stop=stop)
    np.testing.assert_array_equal(front.aux, -front.x)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxga.host], ids=["device", "host"])
def test_has_aux_without_a_pair_is_refused(wrap):
    with pytest.raises(TypeError, match="must return a pair"):
        jaxga.minimize(wrap(lambda x: x.sum()), BOX, has_aux=True, **SHORT)


@pytest.mark.parametrize(("algorithm", "rows"), [(GA(24), 24), (ES(10), 10), (CMA(12), 12)])
def test_a_vectorized_function_gets_whole_generations_and_gives_the_same_search(algorithm, rows):
    sizes = []

    def losses(points, at):
        jax.debug.callback(lambda block: sizes.append(len(block)), points["x"])
        return jnp.sum((points["x"] - at) ** 2, axis=1)

    options = {"args": (1.5,), "algorithm": algorithm, "stop": jaxga.stop.Generations(3)}
    result = jaxga.minimize(jaxga.vectorized(losses), {"x": BOX}, **options)
    assert sizes == [rows] * 4
    plain = jaxga.minimize(lambda point, at: jnp.sum((point["x"] - at) ** 2), {"x": BOX}, **options)
    np.testing.assert_allclose(result.x["x"], plain.x["x"], rtol=1e-5)


def test_a_vectorized_function_serves_the_default_with_its_gradient():
    result = jaxga.minimize(jaxga.vectorized(lambda xs: jnp.sum((xs - 1) ** 2, axis=1)), [(-5, 5)] * 3)
    assert result.success
    assert result.njev > 0


def test_a_vectorized_function_with_shared_noise_still_gets_an_honest_estimate():
    def losses(xs, key):
        return jnp.sum(xs**2, axis=1) + 8 * jax.random.normal(key)

    fun = jaxga.noisy(jaxga.vectorized(losses), shared=True)
    result = jaxga.minimize(fun, BOX, algorithm=ES(), max_evaluations=6000)
    assert np.sum(result.x**2) < 1e-2
    assert result.stderr == pytest.approx(1, rel=0.35)


def test_a_vectorized_function_must_keep_its_rows():
    with pytest.raises(ValueError, match="a row for each"):
        jaxga.minimize(jaxga.vectorized(jnp.sum), BOX)
