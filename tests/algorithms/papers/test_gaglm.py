import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga.algorithms import GAGLM
from jaxga.algorithms.papers.gaglm import cross, mutate
from jaxga.experiments.one_program import switch
from jaxga.local import NelderMead
from jaxga.matrices.genes import Cells

KEYS = jax.random.split(jax.random.key(0), 400)
NAMES = ["f1", "f3", "f8"]


def test_crossover_swaps_segments_of_the_pairs_in_the_pool():
    parents = np.random.default_rng(0).random((50, 6), np.float32)
    children, valid = jax.device_get(jax.jit(jax.vmap(lambda key: cross(key, parents, 0.6)))(KEYS))
    pairs = np.sort(children.reshape(-1, 2, 25, 6), axis=1)
    assert np.all(pairs == np.sort(parents.reshape(2, 25, 6), axis=0))
    assert np.all(valid[:, :25] == valid[:, 25:])
    assert valid.sum(axis=1).mean() == pytest.approx(50 * 0.6 - 0.5, abs=0.6)
    # There are 1 to 5 cuts with equal chance, and the child changes parent at each by a fair coin.
    swapped = children[:, :25] != parents[:25]
    changes = np.bincount(np.diff(swapped).sum(axis=2).ravel()) / swapped[..., 0].size
    expected = [np.mean([math.comb(cuts, k) / 2**cuts for cuts in range(1, 6)]) for k in range(6)]
    np.testing.assert_allclose(changes, expected, atol=0.015)
    np.testing.assert_allclose(swapped.mean(axis=(0, 1)), 0.5, atol=0.02)


def test_mutation_puts_one_flagged_gene_in_each_of_as_many_open_cells():
    parents, each = np.zeros((50, 4), np.float32), jax.jit(jax.vmap(mutate, (0, None, None, None)))
    counts = np.tile(np.arange(200) < 100, (4, 1)).astype(np.int16)  # only the upper halves are open
    mutants, changed = jax.device_get(each(KEYS, parents, Cells(counts, np.int16(1)), 0.02))
    assert np.all(changed == mutants.any(axis=2))
    assert np.all((mutants == 0) | (mutants >= 0.5))
    assert 0.8 * 4 < np.count_nonzero(mutants) / len(KEYS) < 4  # of 200 × 0.02 flags, a few collide
    for run in mutants:
        places = (np.floor(200 * run) + 200 * np.arange(4))[run > 0]
        assert len(set(places)) == len(places)
    for counts_now, rate in [(np.ones_like(counts), 1.0), (counts, 0.0)]:
        assert not each(KEYS, parents, Cells(counts_now, np.int16(1)), rate)[1].any()


@pytest.fixture(scope="module")
def paper():
    """Searches at n = 10 in float64, which share their programs."""
    suite = [problems.get(f"gaglm-{name}", 10) for name in NAMES]
    function = switch(suite)

    def objective(x, index):
        return function(index, x)

    def search(name, iterations=0, **settings):
        index, algorithm = NAMES.index(name), GAGLM(local_search=NelderMead(iterations), **settings)
        return jaxga.search(objective, suite[index].bounds, args=(index,), algorithm=algorithm)

    return search


@pytest.mark.usefixtures("x64")
class TestThePaper:
    @pytest.mark.parametrize("name", NAMES)
    def test_the_stop_is_blind_and_the_final_stage_brings_the_accuracy(self, paper, name):
        search, optimum = paper(name), problems.get(f"gaglm-{name}", 10).optimum
        states = [search.advance(search.init(0, run)) for run in range(5)]
        results = [search.result(state) for state in states]
        assert all(85 <= state.nit - 10 <= 105 and 5500 <= state.nfev <= 6400 for state in states)
        assert all(result.reason == "gene_matrix" and result.success for result in results)
        assert np.median([state.fun for state in states]) - optimum > 2
        assert name != "f1" or np.median([state.fun for state in states]) < 100
        assert np.median([result.fun for result in results]) - optimum < 1e-6

    def test_the_advanced_matrix_takes_three_times_as_long(self, paper):
        search = paper("f1", visits=3)
        assert 260 <= search.advance(search.init(0)).nit - 10 <= 295

    def test_local_search_in_the_loop_solves_the_sphere(self, paper):
        search = paper("f1", iterations=None)
        assert search.algorithm.local_search.iterations == 50
        assert np.median([search.advance(search.init(0, run)).fun for run in range(5)]) < 1e-6

    def test_what_holds_in_every_generation(self, paper):
        search = paper("f8")
        state, states = search.init(1), []
        while state.running:
            state = search.advance(state, 1)
            states.append(jax.device_get(state.algorithm))
        counts = np.array([state.cells.counts for state in states])
        genomes = np.array([state.population.genomes for state in states])
        assert np.all(np.diff(counts, axis=0) >= 0)
        assert np.all(np.diff([state.population.costs.min() for state in states]) <= 0)
        assert np.all((genomes >= 0) & (genomes <= 1))
        trigger = np.argmax(counts.min(axis=(1, 2)))
        assert len(states) - 1 == trigger + 10
        for gene in range(10):
            assert np.isin(genomes[trigger:, :, gene], genomes[trigger, :, gene]).all()
        # Each member's cost is its own, also after mutagenesis.
        values = jax.vmap(problems.get("gaglm-f8", 10))(1000 * genomes[20] - 500)
        np.testing.assert_allclose(states[20].population.costs, values, rtol=1e-9)


def test_landmarks_on_the_host_with_x0_a_fixed_gene_nan_a_constraint_and_a_cap():
    seen = []

    def objective(x):
        seen.append(x.copy())
        return np.nan if x[0] < -0.5 else (x[0] - 1) ** 2 + (x[2] - 1) ** 2

    def constraint(x):
        return x[0] + x[2] - 1

    def run(cap):
        seen.clear()
        return jaxga.minimize(
            jaxga.host(objective),
            [(-1, 2), (3, 3), (-1, 2)],
            x0=[0.1, 3, 0.2],
            algorithm=GAGLM("landmarks", radius=0.001),
            constraints=constraint,
            max_evaluations=cap,
        )

    result = run(100_000)
    assert (result.reason, result.nfev) == ("landmarks", len(seen))
    assert result.details["landmark_coverage"] == 1
    assert 70 <= result.nit - 3 <= 150 / 2  # hardly any landmark is met but the two of each mutagenesis
    np.testing.assert_array_equal(seen[0], [0.1, 3, 0.2])
    assert np.all((np.min(seen, axis=0) >= [-1, 3, -1]) & (np.max(seen, axis=0) <= [2, 3, 2]))
    np.testing.assert_allclose(result.x, [0.5, 3, 0.5], atol=1e-3)
    assert result.violation == 0
    capped = run(333)
    assert (capped.reason, capped.nfev, len(seen)) == ("max_evaluations", 333, 333)


def test_float32_with_one_variable_and_vmap_over_settings():
    def solve(rate):
        algorithm = GAGLM(population=21, mutation_rate=rate, mutagenesis=0, inspirations=0)
        return jaxga.maximize(lambda x: -jnp.abs(x[0] - 0.3), [(-2, 1)], algorithm=algorithm)

    results = jax.vmap(solve)(jnp.array([0.1, 1.0, 0.0]))
    assert results.fun.dtype == np.float32
    np.testing.assert_allclose(results.x, 0.3, atol=1e-5)
    assert results.nit[1] < results.nit[0] < results.nit[2] == 100  # without mutation, patience ends it


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mode": "GM"}, "mode must be one of 'genes', 'landmarks'"),
        ({"population": 4}, "population must exceed"),
        ({"visits": 0}, "visits must be"),
        ({"mutation_rate": 1.5}, "mutation_rate must be"),
        ({"radius": 0.1}, "set mode='landmarks'"),
        ({"local_search": True}, r"such as local.NelderMead\(\)"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GAGLM(**settings)


def test_problems_that_it_cannot_serve_are_refused():
    with pytest.raises(ValueError, match="GAGLM searches real variables only"):
        jaxga.minimize(jnp.sum, jaxga.Integer(0, 5, shape=3), algorithm=GAGLM())
    with pytest.raises(ValueError, match="set cells to at most"):
        jaxga.minimize(jnp.sum, jaxga.Real(0, 1, shape=600), algorithm=GAGLM())
