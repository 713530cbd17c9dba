import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import operators as op
from jaxga.algorithms import GA
from jaxga.stop import Generations

BOX = np.float32([(1, 30), (1, 20), (1e-4, 4), (1e-5, 4)])


class AnyOf(op.Selection, op.Crossover, op.Mutation):
    """Acts as the operator with number `chosen`, so that one program can try them all."""

    chosen: int
    operators: tuple

    def __call__(self, key, *arguments):
        outputs = [operator(key, *arguments) for operator in self.operators]
        return jnp.stack(outputs)[self.chosen % len(outputs)]


EVERY = {
    "selection": (op.Tournament(), op.LinearRank(), op.Roulette()),
    "crossover": (op.Line(), op.Blend(), op.SBX(), op.Uniform(), op.MultiPoint()),
    "mutation": (op.Multiscale(), op.Gaussian(), op.Polynomial(), op.NonUniform()),
}


def guarded_sum(x):
    return jnp.where(jnp.all((BOX[:, 0] <= x) & (x <= BOX[:, 1])), jnp.sum(x), jnp.inf)


def test_every_mix_of_operators_reaches_the_corner_and_never_leaves_the_box():
    def solve(number):  # 3, 5 and 4 have no common factor, so 60 numbers give every mix
        parts = {role: AnyOf(number, operators) for role, operators in EVERY.items()}
        algorithm = GA(32, replacement=op.Elitist(), **parts)
        return jaxga.maximize(guarded_sum, BOX, number, algorithm=algorithm, stop=Generations(200))

    result = jax.jit(jax.vmap(solve))(np.arange(60))
    assert set(result.reason) == {"generations"}
    np.testing.assert_allclose(result.x, np.broadcast_to(BOX[:, 1], (60, 4)), rtol=1e-3)


class Fittest(op.Selection):
    def __call__(self, key, costs, count):
        return jnp.full(count, jnp.argmin(costs))


class Midpoint(op.Crossover):
    def __call__(self, key, first, second, context):
        return (first + second) / 2


class Drift(op.Mutation):
    step: float

    def __call__(self, key, genomes, context):
        return genomes + self.step * context.generation


class Children(op.Replacement):
    paired = True

    def __call__(self, parents, children):
        return children


def total(x):
    return jnp.sum(x)


@jax.jit
def first_generations(step, crossover_rate):
    algorithm = GA(400, Fittest(), Midpoint(), Drift(step), Children(), crossover_rate)
    search = jaxga.search(total, [(0, 1)] * 2, algorithm=algorithm)
    _, states = jax.lax.scan(lambda state, _: (search.step(state),) * 2, search.init(0), length=3)
    return states.algorithm.population.genomes


def test_a_users_operators_are_applied_in_order_and_held_to_the_box():
    genomes = np.asarray(first_generations(0.3, 1.0))
    for generation in (1, 2):
        parents = genomes[generation - 1]
        expected = (parents + parents[parents.sum(axis=1).argmin()]) / 2 + 0.3 * generation
        np.testing.assert_allclose(genomes[generation], np.minimum(expected, 1), rtol=1e-6)
    assert genomes.max() == 1


@pytest.mark.parametrize("rate", [0.0, 0.3])
def test_children_not_made_by_crossover_copy_their_parent(rate):
    parents, children, _ = np.asarray(first_generations(0.0, rate))
    assert np.any(parents != children, axis=1).mean() == pytest.approx(rate, abs=rate / 3)


def test_an_operator_that_returns_the_wrong_shape_is_not_broadcast():
    class OneChild(op.Mutation):
        def __call__(self, key, genomes, context):
            return genomes[0]

    with pytest.raises(ValueError, match=r"OneChild must return .* \(8, 2\), got \(2,\)"):
        jax.eval_shape(lambda: jaxga.minimize(total, [(0, 1)] * 2, algorithm=GA(8, mutation=OneChild())))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": 1}, "population .* at least 2, got 1"),
        ({"population": 8.0}, "population must be an integer"),
        ({"selection": op.Tournament}, r"selection .* write Tournament\(...\)"),
        ({"crossover": op.Gaussian()}, "crossover must be an instance of Crossover"),
        ({"mutation": 0.1}, "mutation must be an instance of Mutation"),
        ({"crossover_rate": 90}, "crossover_rate .* between 0 and 1, got 90"),
        ({"polish": True}, r"polish .* local.LBFGS\(\)"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GA(**options)
