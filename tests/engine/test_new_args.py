import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import CMA, DE, ES, GA, NSGA2, Auto, Restarts

BOX = [(-5, 5)] * 3
ALGORITHMS = [Auto(), GA(), DE(), CMA(), ES(), Restarts(GA(16))]


def loss(x, data, floor):
    return ((x - data["at"]) ** 2).sum() + floor


def args(at, floor):
    return {"at": at * jnp.ones(3)}, floor


def until_the_end(search, state, new):
    return jax.lax.while_loop(lambda state: state.running, lambda state: search.step(state, args=new), state)


@pytest.mark.parametrize("algorithm", ALGORITHMS, ids=lambda each: type(each).__name__)
def test_it_follows_an_optimum_that_moves_and_rises_in_every_step_and_ends_once_that_rests(algorithm):
    search = jaxga.search(loss, BOX, args=args(-2.0, 0.0), algorithm=algorithm)

    def step(carry):
        state, number = carry
        time = jnp.minimum(number / 300, 1.0)
        return search.step(state, args=args(4 * time - 2, 50 * time)), number + 1

    going = jax.jit(
        lambda state, number, end: jax.lax.while_loop(
            lambda carry: (carry[1] < end) & (carry[0].running | (carry[1] <= 300)), step, (state, number)
        )
    )
    state, number = going(search.init(0), 0, 226)
    np.testing.assert_allclose(state.x, 1, atol=0.7)
    assert state.fun == pytest.approx(float(loss(state.x, *args(1.0, 37.5))), rel=1e-5)
    result = search.result(going(state, number, 10**6)[0], args=args(2.0, 50.0))
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=2e-2)


@pytest.mark.parametrize("algorithm", [CMA(), GA()], ids=["CMA", "GA"])
def test_a_converged_run_goes_on_when_the_args_change_also_after_a_checkpoint(algorithm, tmp_path):
    search = jaxga.search(loss, BOX, args=args(-2.0, 0.0), algorithm=algorithm)
    state = search.step(search.advance(search.init(0)), args=args(3.0, 9.0))
    assert state.running
    jaxga.save(tmp_path / "run.npz", search, state)
    state = until_the_end(search, jaxga.load(tmp_path / "run.npz", search), args(3.0, 9.0))
    np.testing.assert_allclose(state.x, 3, atol=1e-2)


def test_the_same_args_cost_no_evaluation():
    search = jaxga.search(loss, BOX, args=args(1.0, 0.0), algorithm=GA(16))
    state = search.step(search.init(0))
    assert search.step(state, args=args(1.0, 0.0)).nfev == 32
    assert search.step(state, args=args(1.0, 1e-3)).nfev == 32 + 1 + 16


def test_a_host_function_and_a_noisy_one_see_new_args():
    noisy = jaxga.noisy(lambda x, key, *args: loss(x, *args) + 0.01 * jax.random.normal(key))
    for fun, algorithm in [(jaxga.host(loss), GA()), (noisy, Auto())]:
        search = jaxga.search(fun, BOX, args=args(-2.0, 0.0), algorithm=algorithm)
        state = search.init(0)
        for number in range(200):
            state = search.step(state, args=args(min(number / 25 - 2, 2.0), min(number, 100) * 1.0))
        assert state.fun == pytest.approx(100, abs=0.1)
        np.testing.assert_allclose(state.x, 2, atol=0.3)


@pytest.mark.parametrize(
    ("made", "given", "message"),
    [
        ((), (1.0,), "made without args"),
        ((np.ones(2),), (np.ones(3),), r"shape \(3,\) for .* shape \(2,\)"),
        ((1.0, "easy"), (1.0, "hard"), "'hard' for .*'easy'"),
        ((1,), (1.5,), "float32 where the search was made with int32"),
    ],
)
def test_args_of_another_kind_are_refused(made, given, message):
    search = jaxga.search(lambda x, *args: x.sum(), BOX, args=made, algorithm=GA())
    with pytest.raises((TypeError, ValueError), match=message):
        search.step(search.init(0), args=given)


def test_a_front_refuses_new_args():
    search = jaxga.search(lambda x, at: x[:2] * at, BOX, args=(1.0,), objectives=2, algorithm=NSGA2())
    with pytest.raises(ValueError, match="cannot be given new args"):
        search.step(search.init(0), args=(2.0,))
