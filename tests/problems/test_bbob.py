import cocoex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems

NAMES = problems.names("bbob")


@jax.jit
def values(function, points):
    return jax.vmap(function)(points)


@pytest.mark.parametrize(("dim", "instance"), [(2, 1), (2, 80), (10, 1), (10, 7), (40, 3)])
def test_the_values_are_cocos(dim, instance):
    rng = np.random.default_rng([dim, instance])
    suite = cocoex.Suite("bbob", f"instances: {instance}", f"dimensions: {dim}")
    assert len(suite) == len(NAMES) == 24
    with jax.enable_x64():
        for name, theirs in zip(NAMES, suite, strict=True):
            ours = problems.get(name, dim, instance=instance)
            near = ours.solution + np.array([0, 1e-6, 1e-3, 0.1])[:, None] * rng.normal(size=(4, dim))
            points = np.concatenate([near, rng.uniform(-5, 5, (12, dim)), rng.uniform(-7, 7, (4, dim))])
            errors = np.array(list(map(theirs, points))) - ours.optimum
            found = values(ours.function, points) - ours.optimum
            np.testing.assert_allclose(found, errors, rtol=1e-8, atol=1e-9, err_msg=name)
            assert abs(errors[0]) < 1e-9, name


def test_the_whole_suite_runs_as_one_batch_in_float32():
    suite = [problems.get(name, 3) for name in NAMES]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(each.function for each in suite))
    options = {"algorithm": jaxga.algorithms.GA(), "stop": jaxga.stop.Generations(20), "in_axes": 0}
    result = jaxga.minimize(lambda x, function: function(x), suite[0].bounds, args=(stacked,), **options)
    again = [values(each.function, x[None])[0] for each, x in zip(suite, result.x, strict=True)]
    np.testing.assert_allclose(result.fun, again, rtol=1e-3)
    assert result.fun.dtype == np.float32


def test_gradients_are_finite_even_at_the_solution():
    gradient = jax.jit(lambda function, x: jax.grad(function)(x))
    for name in NAMES:
        problem = problems.get(name, 3)
        for x in (problem.solution, np.zeros(3)):
            assert np.isfinite(gradient(problem.function, x)).all(), name


@pytest.mark.parametrize(
    ("options", "words"), [({"dim": 1}, "dim"), ({"instance": 0}, "instance"), ({"shift": 2}, "instance=2")]
)
def test_bad_parameters_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        problems.get("bbob-f1", **options)
