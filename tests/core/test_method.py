"""Algorithms propose and update, and only the loop evaluates."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import CMA, DE, GA, NSGA2, Auto, Restarts
from jaxga.core.method import proposes
from jaxga.engine.search import has_little_arithmetic
from jaxga.local import NelderMead
from jaxga.stop import Generations
from jaxga.tracing.reading import equations

BOX = [(-5, 4)] * 10


def marked(x):
    """No algorithm uses an arc tangent, so each one in a program is a copy of this."""
    return jnp.arctan(x - 1)


PROBLEMS = {
    "plain": lambda: jaxga.search(lambda x: jnp.sum(marked(x) ** 2), BOX),
    "constrained": lambda: jaxga.search(lambda x: jnp.sum(marked(x) ** 2), BOX, constraints=lambda x: x[0]),
    "mixed": lambda: jaxga.search(
        lambda x: jnp.sum(marked(x[0]) ** 2) + x[1], (jaxga.Real(-5, 4, 4), jaxga.Integer(0, 9))
    ),
    "fit": lambda: jaxga.search(marked, BOX, residuals=True),
    "front": lambda: jaxga.search(lambda x: marked(x)[:2], BOX, objectives=2),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_defaults_step_has_at_most_three_copies_of_the_objective(name):
    search = PROBLEMS[name]()
    step = jax.make_jaxpr(search.step)(jax.eval_shape(search.init, 0))
    assert 1 <= sum(each.primitive.name == "atan" for each in equations(step.jaxpr)) <= 3


def test_the_default_carries_few_arrays():
    assert len(jax.tree.leaves(jax.eval_shape(PROBLEMS["plain"]().init, 0))) <= 110


@pytest.mark.parametrize("algorithm", [Auto(), Auto(workers=8), GA(), CMA(), DE(), Restarts(GA())], ids=repr)
def test_the_built_in_algorithms_propose(algorithm):
    assert proposes(jaxga.search(jaxga.host(np.sum), BOX, algorithm=algorithm).algorithm)


@pytest.mark.parametrize("algorithm", [Auto(), NSGA2()], ids=repr)
def test_so_do_those_for_fronts(algorithm):
    assert proposes(jaxga.ask_tell(BOX, algorithm=algorithm, objectives=2).search.algorithm)


class Doubled(GA):
    """Written against `step`, which it wraps."""

    def step(self, state, tally, key, evaluator):
        state, tally = super().step(state, tally, key, evaluator)
        return super().step(state, tally, jax.random.fold_in(key, 1), evaluator)


@pytest.mark.parametrize("wrap", [lambda own: own, Restarts], ids=["alone", "restarts"])
def test_a_subclass_with_its_own_step_is_not_bypassed_on_the_host(wrap):
    result = jaxga.minimize(jaxga.host(np.sum), BOX, algorithm=wrap(Doubled(4)), stop=Generations(2))
    assert result.nfev == 3 * 2 * 4


def test_a_polish_within_restarts_still_runs_on_the_host():
    algorithm = Restarts(GA(4, polish=NelderMead()), until=Generations(1))
    result = jaxga.minimize(jaxga.host(lambda x: (x[0] - 1) ** 2), BOX[:1], algorithm=algorithm)
    assert result.success
    assert result.fun < 1e-20


def test_the_python_loop_takes_the_steps_of_the_compiled_one():
    def rugged(x):
        threads.add(threading.get_ident())
        return float(((x - 11) ** 2 + 40 * (x % 4)).sum())

    threads, box, options = set(), jaxga.Integer(0, 30, 4), {"max_evaluations": 3000, "history": 16}
    in_python = jaxga.minimize(jaxga.host(rugged), box, 5, **options)
    assert threads == {threading.get_ident()}
    with jax.enable_x64(True):
        search = jaxga.search(jaxga.host(rugged), box, **options)
        compiled = jax.device_get(search.result(search.advance(search.init(5))))
    assert in_python.evidence.epochs > 0
    jax.tree.map(np.testing.assert_array_equal, in_python, compiled)


@pytest.mark.parametrize(
    ("fun", "box", "algorithm", "expected"),
    [
        (jnp.sum, BOX, None, True),
        (jaxga.host(np.sum), BOX, None, True),
        (jnp.sum, 5 * BOX, None, False),
        (jnp.sum, BOX, GA(), False),
        (lambda x: jnp.sum(jnp.ones((1000, 10)) @ x), BOX, None, False),
        (lambda x: jax.lax.fori_loop(0, 1000, lambda _, y: jnp.sin(y), x).sum(), BOX, None, False),
        (lambda x: jax.lax.while_loop(lambda y: y > 0, lambda y: y - 1, x[0]), BOX, None, False),
    ],
)
def test_only_small_cheap_searches_of_many_stages_go_unoptimised(fun, box, algorithm, expected):
    assert has_little_arithmetic(jaxga.search(fun, box, algorithm=algorithm)) == expected
