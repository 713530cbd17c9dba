import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA
from jaxga.engine.derivative import with_derivatives
from jaxga.engine.result import Result
from jaxga.stop import Generations

CURVATURE = np.array([[2.0, 0.6], [0.6, 1.0]], np.float32)
INVERSE = np.linalg.inv(CURVATURE)
PULL = np.array([1.0, -0.5], np.float32)
BOX = [(-3, 3), (-3, 3)]
QUICK = {"algorithm": GA(16), "stop": Generations(300)}


def bowl(x, pull):
    """Lowest at INVERSE @ pull."""
    return x @ CURVATURE @ x / 2 - pull @ x


def solved(pull, bounds=BOX, **options):
    return jaxga.minimize(bowl, bounds, args=(pull,), **QUICK | options)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


def at(x, fun, bounds, *args, **options):
    """The derivative rule at a given point, which saves compiling a search."""
    evaluator = jaxga.search(fun, bounds, args=args, **QUICK | options).evaluator
    blank = dict.fromkeys(Result.__annotations__)
    return with_derivatives(evaluator, Result(**blank | {"x": x, "fun": jnp.float32(0)}))


def test_the_value_and_the_point_follow_the_closed_form():
    value, slope = jax.value_and_grad(lambda pull: solved(pull).fun)(PULL)
    close(value, -PULL @ INVERSE @ PULL / 2)
    close(slope, -INVERSE @ PULL)
    close(jax.jacrev(lambda pull: solved(pull).x)(PULL), INVERSE)
    close(jax.jacfwd(lambda pull: solved(pull).x)(PULL), INVERSE)


def test_the_second_derivative_sees_the_point_move():
    close(jax.hessian(lambda pull: solved(pull).fun)(PULL), -INVERSE)


def test_an_active_bound_holds_its_variable_and_has_a_derivative_of_its_own():
    def outcome(pull, high):
        result = solved(pull, jaxga.Real(np.full(2, -3), high))
        return result.x, result.fun

    (by_pull, by_high), (value_by_pull, value_by_high) = jax.jacrev(outcome, (0, 1))(
        PULL, jnp.array([0.25, 3])
    )
    x = np.array([0.25, -0.5 - 0.6 * 0.25])
    close(by_pull, [[0, 0], [0, 1]])
    close(by_high, [[1, 0], [-0.6, 0]])
    close(value_by_pull, -x)
    close(value_by_high, [(CURVATURE @ x - PULL)[0], 0])


def test_maximising_over_a_closure_under_jit_vmap_and_runs():
    def outcome(rate):
        def profit(x):
            return jnp.log(x["stock"]) - rate * x["stock"] - (x["price"] - rate**2) ** 2

        bounds = {"stock": jaxga.Real(0.01, 100, log=True), "price": jaxga.Real(-9, 9)}
        best = jaxga.maximize(profit, bounds, runs=2, **QUICK).best
        return jnp.stack([best.fun, best.x["stock"], best.x["price"]])

    rates = jnp.array([0.5, 2.0])
    close(jax.jit(jax.vmap(jax.jacrev(outcome)))(rates), np.stack([-1 / rates, -1 / rates**2, 2 * rates], 1))


def test_a_loop_of_ones_own_has_the_same_derivative():
    def value(pull):
        search = jaxga.search(bowl, BOX, args=(pull,), **QUICK)
        state, _ = jax.lax.scan(lambda state, _: (search.step(state), None), search.init(0), length=301)
        return search.result(state).fun

    close(jax.grad(value)(PULL), -INVERSE @ PULL)


def test_nothing_is_added_to_a_search_that_is_not_differentiated():
    plain = jax.jit(solved).lower(PULL).as_text()
    differentiated = jax.jit(jax.jacrev(lambda pull: solved(pull).x)).trace(PULL)
    assert "custom_call" not in plain
    assert "callback" not in differentiated.lower(lowering_platforms=("cuda",)).as_text()
    assert "lapack" in differentiated.lower().as_text()


def test_a_point_just_off_its_bound_and_a_fixed_variable_are_held():
    near = jax.jacfwd(lambda pull: at(jnp.array([0.2499, -0.65]), bowl, [(-3, 0.25), (-3, 3)], pull).x)
    close(near(PULL), [[0, 0], [0, 1]])
    fixed = jax.jacfwd(lambda end: at(jnp.array([2.0, -1.7]), bowl, [(end, end), (-3, 3)], PULL).x)
    close(fixed(2.0), [1, -0.6])


def test_an_optimum_close_to_a_bound_is_still_free():
    x = jnp.asarray(INVERSE @ PULL)
    close(jax.jacfwd(lambda pull: at(x, bowl, [(-3, x[0] + 1e-3), (-3, 3)], pull).x)(PULL), INVERSE)


@pytest.mark.filterwarnings("ignore:bounds .* too close together")
def test_rounding_in_a_narrow_box_far_from_zero_is_not_taken_for_a_kink():
    def point(a):
        return at(jnp.array([1000.0]), lambda x, a: (x[0] - 1000 - a) ** 2, [(999.99, 1000.02)], a).x[0]

    close(jax.grad(point)(2e-5), 1)


@pytest.mark.parametrize(
    ("fun", "x"),
    [
        (lambda x, a: (x[0] * x[1] - a) ** 2 + a, [2.0, 0.4995]),  # a curved valley, near its floor
        (lambda x, a: (x[0] - a) ** 2 + a, [1.0, 0.3]),  # a variable without effect
    ],
)
def test_a_singular_hessian_gives_nan_and_a_warning_for_the_point_alone(fun, x):
    with pytest.warns(UserWarning, match="Hessian is singular"):
        assert np.isnan(jax.grad(lambda a: at(jnp.array(x), fun, BOX, a).x[0])(1.0))
    close(jax.grad(lambda a: at(jnp.array(x), fun, BOX, a).fun)(1.0), 1 - 2 * (x[0] * x[1] - 1) * (x[0] == 2))


def test_a_kink_spoils_only_its_own_lane():
    def point(a, kink):
        def fun(x):
            return kink * jnp.abs(x[0] - a) + (x[0] - a * (1 - kink)) ** 2 / 4 + x[1] ** 2

        return at(jnp.array([1.0001, 0]), fun, BOX).x[0]

    close(jax.vmap(jax.grad(point), (None, 0))(1.0, jnp.array([0.0, 1.0])), [1, np.nan])


def looped(x, pull):
    return bowl(jax.lax.while_loop(lambda x: x[0] > 9, lambda x: x / 2, x), pull)


@pytest.mark.parametrize(
    ("fun", "bounds", "options", "complaint"),
    [
        (jaxga.host(bowl), BOX, {}, "fun runs on the host"),
        (bowl, jaxga.Integer(-3, 3, shape=2), {}, "bounds has discrete variables"),
        (jaxga.noisy(lambda x, key, pull: bowl(x, pull)), BOX, {}, "fun is noisy"),
        (bowl, BOX, {"constraints": looped}, "jax.grad cannot differentiate the constraints"),
        (looped, BOX, {}, "jax.grad cannot differentiate fun itself"),
    ],
)
def test_what_has_no_derivative_is_refused(fun, bounds, options, complaint):
    def value(pull):
        return jaxga.minimize(fun, bounds, args=(pull,), **QUICK | options).fun

    with pytest.raises(TypeError, match=f"the optimum cannot be differentiated: {complaint}"):
        jax.eval_shape(jax.grad(value), PULL)
    jax.eval_shape(jax.grad(lambda pull: pull[0] * value(jax.lax.stop_gradient(pull))), PULL)


def test_an_infeasible_result_has_no_derivative():
    assert jnp.isnan(jax.grad(lambda most: solved(PULL, constraints=lambda x, pull: x - most).fun)(-99.0))
