import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga.algorithms import RankGA
from jaxga.operators import Context, Gaussian, Uniform
from jaxga.spaces import as_space
from jaxga.stop import Generations, Markov

RIPPLES = problems.get("generalized-rastrigin", dim=5)


@jax.jit
def search(bounds, algorithm):
    stop = Markov() | Generations(2000)
    return jaxga.minimize(RIPPLES, bounds, algorithm=algorithm, stop=stop, runs=20)


def test_the_rule_fires_in_the_deepest_hole_in_five_dimensions():
    result = search(RIPPLES.bounds, RankGA(mutation_rate=0.5, crossover_rate=0.5))
    assert np.all(result.details["copy_threshold"] == 130)
    assert np.sum((result.reason == "markov") & (result.fun < 0.15)) >= 16
    # A quarter of the members escape both operators, and are not evaluated again.
    assert np.all(result.nfev < 100 + 76 * result.nit)


def test_fixed_genes_do_not_keep_it_from_firing():
    result = search(np.array([(-5.12, 5.12)] * 2 + [(0, 0)] * 3), RankGA())
    assert np.sum((result.reason == "markov") & (result.fun < 0.15)) >= 18


def test_fires_on_the_optimum_of_a_discrete_space():
    def misses(x):
        return jnp.sum(x[0] != jnp.arange(6)) + jnp.sum((x[1] - 13) ** 2)

    result = jaxga.minimize(misses, [jaxga.Permutation(6), jaxga.Integer(0, 20, shape=3)], algorithm=RankGA())
    assert (result.reason, result.fun) == ("markov", 0)


def test_each_mutation_changes_one_free_variable_even_if_the_operator_does_nothing():
    bounds = [jaxga.Real(0, 1), jaxga.Real(2, 2), jaxga.Integer(0, 2), jaxga.Binary()]
    space = as_space(bounds, None)
    algorithm = RankGA(population=4000, mutation_rate=0.6, mutation=Gaussian(rate=0))

    @jax.jit
    def changes(key):
        before = algorithm.init(key, space).population.genomes
        after = algorithm._mutate(jax.random.fold_in(key, 1), before, Context(1, space))
        old, new = (jnp.stack(jax.vmap(space.decode)(genomes), axis=1) for genomes in (before, after))
        return old != new

    changed = np.asarray(changes(jax.random.key(0)))
    assert changed.sum(axis=1).max() == 1
    np.testing.assert_allclose(changed.mean(axis=0), [0.2, 0, 0.2, 0.2], atol=0.025)


def test_crossover_reaches_each_member_of_an_odd_population_at_its_rate():
    space, algorithm = as_space([(0, 1)] * 30, None), RankGA(5, crossover_rate=0.3, crossover=Uniform())
    parents = np.repeat(np.linspace(0, 1, 5, dtype=np.float32)[:, None], 30, axis=1)
    cross = jax.jit(jax.vmap(lambda key: algorithm._cross(key, parents, Context(1, space))))
    children = np.asarray(cross(jax.random.split(jax.random.key(0), 4000)))
    np.testing.assert_allclose(np.any(children != parents, axis=2).mean(axis=0), 0.3, atol=0.03)
    assert np.all(children[:, 1] + children[:, 3] == parents[1] + parents[3])  # siblings share the genes out


@pytest.mark.parametrize("setting", [{"population": 1}, {"mutation_rate": 1.5}, {"crossover": Gaussian()}])
def test_names_a_bad_setting(setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        RankGA(**setting)
