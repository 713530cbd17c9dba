import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import Tsoulos
from jaxga.algorithms.papers.tsoulos import Members, _remember
from jaxga.operators import Context
from jaxga.spaces import as_space
from jaxga.stop import Generations, Spread, Variance


def mutants(variant, mutation, memory, generation=1):
    """10,000 mutations of the value 2 in [−2, 6], where the line of descent remembers `memory`."""
    genomes, context = np.full((10_000, 1), 0.5, np.float32), Context(generation, as_space([(-2, 6)], None))
    algorithm = Tsoulos(variant, mutation, mutation_rate=0.5)
    genes = jax.jit(Tsoulos.mutate)(
        algorithm, jax.random.key(0), genomes, genomes * (memory + 2) / 4, context
    )
    return 8 * np.asarray(genes).ravel() - 2


@pytest.mark.parametrize(("mutation", "start"), [("additive", 2), ("literal", 0)])
def test_the_pso_step_starts_at_the_gene_or_at_the_origin(mutation, start):
    values = mutants("GEN_S_M", mutation, memory=2.5)
    steps = (values[values != 2] - start) / 0.5  # the sum of two uniform numbers
    assert len(steps) == pytest.approx(5000, abs=200)
    assert 0 <= steps.min() < steps.max() <= 2
    assert (steps.mean(), steps.var()) == pytest.approx((1, 1 / 6), abs=0.02)


def test_a_mutation_that_leaves_the_box_is_undone_not_clipped():
    values = mutants("GEN_S_M", "additive", memory=6.0)
    assert np.mean(values != 2) == pytest.approx(0.25, abs=0.02)
    assert np.mean(values == 6) < 0.001


def test_the_non_uniform_mutation_fades_out():
    assert np.abs(mutants("GEN", "additive", 2.0) - 2).mean() == pytest.approx(1, abs=0.05)
    assert np.all(mutants("GEN", "additive", 2.0, generation=201) == 2)


def test_survivors_and_memories():
    def members(*costs):
        return Members.newborn(np.array(costs, np.float32)[:, None], np.array(costs, np.float32))

    old, children = members(3, 1, 4, 2), members(9, 0)
    for elitist, expected in [(True, [0, 1, 2, 3]), (False, [0, 1, 2, 9])]:
        algorithm = Tsoulos(population=4, offspring=2, elitist=elitist)
        assert sorted(jax.jit(Tsoulos.survivors)(algorithm, old, children).costs) == expected
    heirs = jax.jit(_remember)(members(5, 5).replace(genomes=children.genomes, costs=children.costs))
    np.testing.assert_array_equal([heirs.memories[:, 0], heirs.memory_costs], [[5, 0], [5, 0]])


def test_each_variant_has_its_own_rule():
    spread, cap = Spread(1e-4, relative=True), Generations(200)
    assert Tsoulos("gen").default_stop() == spread | cap
    assert Tsoulos("GEN_S").default_stop() == spread | (Variance(1e-4) | cap)
    assert Tsoulos("GEN", spread="absolute").default_stop() == Spread(1e-4) | cap
    assert Tsoulos("GEN", spread="off").default_stop() == cap


def test_a_generation_costs_25_calls_and_every_fifth_has_a_local_search():
    search = jaxga.search(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 6, algorithm=Tsoulos())
    before = search.advance(search.init(0), 5)
    after = search.advance(before, 1)
    assert (before.nit, before.nfev, before.tally.gradients) == (4, 100 + 4 * 25, 0)
    assert after.fun < 1e-8 < 0.1 < before.fun
    assert after.algorithm.population.costs.min() == after.fun


def test_bad_settings_and_problems_are_refused():
    with pytest.raises(ValueError, match="variant must be one of"):
        Tsoulos("GEN_M")
    with pytest.raises(ValueError, match="offspring must be even and below population=20"):
        Tsoulos(population=20)
    with pytest.raises(ValueError, match="real variables only"):
        jaxga.minimize(jnp.sum, jaxga.Integer(0, 5), algorithm=Tsoulos())
    with pytest.raises(ValueError, match="needs a linear scale"):
        jaxga.minimize(jnp.sum, jaxga.Real(1, 5, log=True), algorithm=Tsoulos(mutation="literal"))
