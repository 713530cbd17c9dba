"""Strict rank and dtype promotion hold for the user's code, and do not trip ours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import stop
from jaxga.algorithms import GA

BOX, QUICK = [(-5, 5)] * 3, {"algorithm": GA(16), "stop": stop.Generations(80)}

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def test_a_search_works_and_its_objective_sees_the_users_settings():
    seen = set()

    def watched(x, centre):
        seen.add((jax.config.jax_numpy_rank_promotion, jax.config.jax_numpy_dtype_promotion))
        return bowl(x, centre)

    for fun in (watched, jaxga.host(watched)):
        assert jaxga.minimize(fun, BOX, args=(1.0,), **QUICK).fun < 1e-3
    assert seen == {("raise", "strict")}


@pytest.mark.parametrize("options", [{}, {"algorithm": GA(8), "stop": stop.Andi()}], ids=["Auto", "Andi"])
def test_a_search_can_be_mapped_differentiated_and_lowered(options):
    solve = jax.jit(lambda centre: jaxga.minimize(bowl, BOX, args=(centre,), **options).x.sum())
    assert jax.jit(jax.vmap(jax.grad(solve))).lower(np.ones((2, 3), np.float32)).out_info.shape == (2, 3)


def test_every_built_in_problem_is_traced():
    for name in jaxga.problems.names():
        problem = jaxga.problems.get(name).translated(0.1)
        assert jaxga.search(**problem.arguments(), algorithm=GA(4)).evaluator.objective.role == "fun"


def test_ask_and_tell_take_jax_arrays():
    search = jaxga.ask_tell(BOX, constrained=True, **QUICK)
    assert search.tell(search.init(0), jnp.ones(16), jnp.ones((16, 2), int)).nfev == 16


def test_a_rule_watches_another_loop():
    watch = stop.watch(stop.GeneMatrix(), BOX, 5)
    assert watch.update(jnp.ones((5, 3)), jnp.arange(2, 7)).fun == 2


def test_the_smoother_fits_and_predicts():
    x = np.random.default_rng(0).random((12, 2))
    np.testing.assert_allclose(jaxga.smoother.fit(x, x.sum(axis=1)).predict(x), x.sum(axis=1), atol=0.05)
