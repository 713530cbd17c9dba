import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import CMA, ES, GA
from jaxga.spaces import as_space

INF = np.inf
INPUTS = np.float32(np.random.default_rng(0).normal(size=(32, 3)))
TARGETS = np.tanh(INPUTS @ np.float32([1, -2, 0.5]))


def bowl(x, at=1.3):
    return sum(jnp.sum((leaf - at) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize("at", [1e-3, 7.0, -4e5])
def test_a_minimum_is_found_at_any_distance_from_x0(at):
    result = jaxga.minimize(bowl, x0=[1, 0, -2], args=(at,))
    assert result.success
    np.testing.assert_allclose(result.x, at, rtol=1e-4, atol=1e-5)


def test_the_far_ends_of_an_infinite_range_do_not_ask_for_float64():
    result = jaxga.minimize(lambda x: jnp.sum(x**4), x0=[1.0, 2.0], algorithm=GA(), max_evaluations=64)
    assert result.x.dtype == np.float32


def test_an_objective_without_a_minimum_is_no_success():
    result = jaxga.minimize(jnp.sum, x0=[1.0, 2.0], algorithm=CMA())
    assert (result.reason, result.success) == ("ran_away", False)


def test_genes_stay_within_half_infinite_bounds_and_reach_the_finite_ends():
    bounds = {"a": [(0, INF), (-INF, 2), (-1, 1), (-INF, INF), (3, 3)], "b": jaxga.Real(1e-3, INF, log=True)}
    x0 = {"a": [0.0, -5.0, 0.25, 1e-9, 3.0], "b": 2.0}
    space = as_space(bounds, x0)
    genomes = np.float32(np.linspace(0, 1, 101)[:, None] * np.ones(6))
    points = jax.vmap(lambda genome: space.flat(space.decode(genome)))(genomes)
    assert np.all(np.isfinite(points))
    assert np.all(np.diff(points, axis=0) >= 0)
    np.testing.assert_allclose(
        [points[0, 0], points[-1, 1], points[0, 2], points[0, 5]], [0, 2, -1, 1e-3], rtol=1e-6
    )
    assert min(points[-1, 0], -points[0, 1], points[-1, 5]) > 1e12
    np.testing.assert_array_equal(space.flat(space.decode(space.start)), np.float32([*x0["a"], 2]))


@pytest.mark.parametrize("on_host", [False, True])
def test_a_fit_with_infinite_bounds_has_scipys_values_and_errors(on_host):
    from scipy.optimize import curve_fit

    t = np.linspace(0, 4e-6, 30)
    y = 300 * np.exp(-6e5 * t) + np.random.default_rng(0).normal(size=30)

    def residuals(x):
        return x[0] * (np if on_host else jnp).exp(-x[1] * t) - y

    fun = jaxga.host(residuals) if on_host else residuals
    result = jaxga.least_squares(fun, [(-INF, INF), (0, INF)], x0=[100, 1e5])
    values, covariance = curve_fit(lambda t, a, b: a * np.exp(-b * t), t, y, [300, 6e5])
    assert result.success
    np.testing.assert_allclose(result.x, values, rtol=1e-4)
    np.testing.assert_allclose(result.fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-2)


def test_the_optimum_has_derivatives_without_bounds():
    def place(at):
        return jaxga.minimize(bowl, x0=jnp.ones(2), args=(2 * at,), algorithm=CMA()).x[0]

    assert jax.grad(place)(1.5) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("algorithm", [ES(), CMA(64), GA()], ids=["ES", "CMA", "GA"])
@pytest.mark.parametrize("box", [None, (-50, 50)])
def test_the_first_points_lie_at_scale_from_x0(algorithm, box):
    x0 = {"a": np.full(20, 3.0), "b": {"c": np.full(20, -1.0)}}
    bounds = box and jax.tree.map(lambda leaf: jaxga.Real(*box, shape=20), x0)
    search = jaxga.ask_tell(bounds, x0=x0, scale={"a": 0.01, "b": 0.5}, algorithm=algorithm)
    points = search.ask(search.init(0))[:]
    np.testing.assert_array_equal(points["a"][0], x0["a"])
    spreads = [np.std(points["a"] - 3), np.std(points["b"]["c"] + 1)]
    np.testing.assert_allclose(spreads, [0.01, 0.5], rtol=0.3)


def test_an_equinox_model_keeps_its_functions_and_settings():
    model = eqx.nn.Sequential(
        [eqx.nn.MLP(3, "scalar", 8, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.5, True)]
    )

    def loss(model):
        return jnp.mean((jax.vmap(model)(INPUTS) - TARGETS) ** 2)

    result = jaxga.minimize(loss, x0=model, algorithm=ES(), max_evaluations=6000, runs=2)
    best = result.best
    assert best.x.layers[1].p == 0.5
    assert loss(best.x) == pytest.approx(float(best.fun), rel=1e-4)
    assert best.fun < loss(model) / 10
    assert "Sequential" in repr(result)


def test_flax_weights_in_bfloat16_keep_their_type_in_a_search_and_its_checkpoint(tmp_path):
    model = nn.Sequential([nn.Dense(8, param_dtype=jnp.bfloat16), nn.tanh, nn.Dense(1)])
    x0 = {"weights": model.init(jax.random.key(0), INPUTS), "count": jnp.int32(7)}

    def loss(x):
        assert jax.tree.map(lambda leaf: leaf.dtype, x) == jax.tree.map(lambda leaf: leaf.dtype, x0)
        return jnp.mean((model.apply(x["weights"], INPUTS)[:, 0] - TARGETS) ** 2) + (x["count"] - 7)

    options = {"x0": x0, "algorithm": ES(), "checkpoint": tmp_path / "run.npz"}
    first = jaxga.minimize(loss, max_evaluations=640, **options)
    result = jaxga.minimize(loss, max_evaluations=6400, **options)
    assert loss(result.x) == pytest.approx(float(result.fun), rel=1e-4)
    assert result.fun < min(first.fun, loss(x0) / 10)


def test_each_of_many_guesses_is_decoded_exactly_without_meeting_the_others():
    guesses = np.float32(np.random.default_rng(0).uniform(-1, 1, (128, 200)))
    space = as_space(jaxga.Real(-100, 300, shape=200), guesses)
    np.testing.assert_array_equal(jax.vmap(space.decode)(space.starts), guesses)
    steps = jax.make_jaxpr(jax.vmap(space.decode))(space.starts[:16]).eqns
    assert max(output.aval.size for step in steps for output in step.outvars) <= guesses.size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give bounds, or an x0"),
        ({"bounds": [(0, INF)]}, "must be finite.*unless x0"),
        ({"bounds": [(INF, INF)], "x0": [1.0]}, "must be finite"),
        ({"bounds": [(0, INF)], "x0": [INF]}, "outside bounds"),
        ({"x0": [1.0, np.nan]}, "x0 must be finite"),
        ({"x0": {"name": "a"}}, "x0 must hold real numbers"),
        ({"x0": np.array([1j])}, "x0 must be real"),
        ({"x0": [1.0], "scale": 0}, "scale must be positive"),
        ({"x0": {"a": 1.0}, "scale": {"b": 1}}, "scale must be a number, or a pytree"),
        ({"x0": [1.0, 2.0], "scale": [1, 2, 3]}, "scale must be a number, or a pytree"),
        ({"bounds": [(0, 1)], "scale": 1}, "no x0"),
    ],
)
def test_bad_starts_and_scales_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxga.minimize(bowl, **options)
