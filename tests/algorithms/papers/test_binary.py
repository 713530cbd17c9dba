import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga.algorithms import PreciseGA, StandardGA
from jaxga.algorithms.papers.binary.base import roulette
from jaxga.algorithms.papers.binary.encoding import Encoding
from jaxga.algorithms.papers.binary.precise import best_of_families
from jaxga.core.population import Population
from jaxga.spaces import as_space
from jaxga.stop import Generations

KEY = jax.random.key(0)
F1 = problems.get("pga-f1")
build = jax.jit(Encoding.build)


@jax.jit
def points(encoding, words):
    return jax.vmap(encoding.space.decode)(encoding.decode(words.astype(np.uint32)))


def unpack(masks, bits):
    """Each chromosome as a row of bits, the most significant first."""
    masks = np.asarray(masks)
    assert np.all(masks >> np.array(bits) == 0)
    return np.hstack([masks[:, [j]] >> np.arange(m)[::-1] & 1 for j, m in enumerate(bits)])


@pytest.mark.parametrize(
    ("bounds", "precision", "bits"),
    [
        (F1.bounds, 1e-4, [16, 15]),
        ([(-3, 12.1), (4.1, 5.8)], 1e-4, [18, 15]),
        ([(0, 1.024), (0, 1.025)], 1e-3, [10, 11]),
        ([(0, 1e-9), (7, 7)], 1e-4, [1, 0]),
        ([(0, 1e-9), (0, 1e9)], None, [10, 24]),
    ],
)
def test_bits_follow_from_the_precision_also_when_traced(bounds, precision, bits):
    assert build(as_space(bounds, None), precision).bits.tolist() == bits


def test_decodes_the_ends_and_the_string_of_the_paper():
    words = np.array([[0, 0], [2**16 - 1, 2**15 - 1], [0b1111011001101011, 2**15 - 1]])
    decoded = points(build(as_space(F1.bounds, None), 1e-4), words)
    assert decoded[:2].tolist() == [[-1, -1], [3, 2]]
    np.testing.assert_allclose(decoded[2], [2.8503395, 2], rtol=2e-7)


def test_a_whole_word_decodes_in_float64(x64):
    encoding = build(as_space([(0, 2**32 - 1)], None), 1.0)
    assert encoding.bits.tolist() == [32]
    words = np.array([[0], [2**31 + 1], [2**32 - 1]])
    np.testing.assert_allclose(points(encoding, words), words, rtol=1e-15)


def test_discrete_variables_reach_every_value():
    encoding = build(as_space([jaxga.Integer(3, 7), jaxga.Binary()], None), None)
    assert encoding.bits.tolist() == [3, 1]
    whole, binary = points(encoding, np.stack([np.arange(8), np.arange(8) % 2], axis=1))
    assert set(whole.tolist()) == {3, 4, 5, 6, 7}
    assert binary.tolist() == [0, 1] * 4


def test_x0_is_a_chromosome_although_it_is_off_the_grid():
    encoding = build(as_space(F1.bounds, [0.123, 1.789]), 0.5)
    first = points(encoding, jax.jit(Encoding.sample, static_argnums=2)(encoding, KEY, 2))[0]
    np.testing.assert_array_equal(first, np.float32([0.123, 1.789]))


@pytest.mark.parametrize("rate", [0.0, 0.001, 0.1, 0.7, 1.0])
def test_each_bit_flips_at_the_rate_and_independently(rate):
    flips = jax.jit(Encoding.flips, static_argnums=2)(
        build(as_space(F1.bounds, None), 1e-4), KEY, 40_000, rate
    )
    bits = unpack(flips, [16, 15])
    np.testing.assert_allclose(bits.mean(axis=0), rate, atol=4 * np.sqrt(rate * (1 - rate) / 40_000))
    assert bits.sum(axis=1).var() == pytest.approx(31 * rate * (1 - rate), rel=0.12)


def test_crossover_takes_every_stretch_of_the_chromosome_equally_often():
    encoding = build(as_space([(0, 8), (0, 4)], None), 1.0)
    bits = unpack(jax.jit(Encoding.segments, static_argnums=2)(encoding, KEY, 15_000), [3, 2])
    found, counts = np.unique(bits, axis=0, return_counts=True)
    stretches = [[int(a <= i < b) for i in range(5)] for a, b in itertools.combinations(range(6), 2)]
    assert found.tolist() == sorted(stretches)
    np.testing.assert_allclose(counts, 1000, rtol=0.13)


@pytest.mark.parametrize(
    ("costs", "feasible", "chances"),
    [
        ([-1, -3, -4, np.inf], [1, 1, 1, 0], [1 / 8, 3 / 8, 4 / 8, 0]),
        ([2, 1, -1, 1e30], [1, 1, 1, 0], [0, 1 / 4, 3 / 4, 0]),
        ([5, 5, np.inf, 1e30], [1, 1, 0, 0], [1 / 2, 1 / 2, 0, 0]),
        ([1e30, 2e30, 4e30, np.inf], [0, 0, 0, 0], [3 / 5, 2 / 5, 0, 0]),
        ([np.inf] * 4, [0, 0, 0, 0], [1 / 4] * 4),
    ],
)
def test_roulette_is_proportional_to_fitness(costs, feasible, chances):
    spins = jax.jit(jax.vmap(roulette, (0, None, None)))
    drawn = spins(jax.random.split(KEY, 5000), np.float32(costs), np.array(feasible, bool))
    np.testing.assert_allclose(np.bincount(np.ravel(drawn), minlength=4) / drawn.size, chances, atol=0.015)


def test_the_best_two_of_every_family_survive_and_ties_go_to_the_parents():
    costs = np.array(list(itertools.product(range(4), repeat=4)), np.float32)
    members = np.tile(np.arange(4)[:, None], (len(costs), 1, 1))
    parents, children = (Population(members[:, part], costs[:, part]) for part in (slice(2), slice(2, 4)))
    kept = jax.jit(jax.vmap(best_of_families))(parents, children)
    expected = np.argsort(costs, axis=1, kind="stable")[:, :2]
    np.testing.assert_array_equal(np.sort(kept.costs), np.take_along_axis(costs, expected, axis=1))
    np.testing.assert_array_equal(np.sum(kept.genomes[..., 0] < 2, axis=1), np.sum(expected < 2, axis=1))


@jax.jit
def on_f1(algorithm):
    return jaxga.maximize(F1, F1.bounds, algorithm=algorithm, stop=Generations(100), runs=100)


def test_the_precise_ga_beats_the_standard_one_at_the_settings_of_the_paper():
    precise, standard = jax.device_get((on_f1(PreciseGA()), on_f1(StandardGA())))
    assert F1.optimum - precise.fun.max() < 1e-4
    assert F1.optimum - np.median(precise.fun) < 1e-3
    assert np.sum(F1.optimum - precise.fun < 1e-3) >= 25 + np.sum(F1.optimum - standard.fun < 1e-3)
    assert np.mean(precise.nfev) == pytest.approx(50 + 100 * 50 * (0.6 + 1 - 0.9**31), rel=0.005)
    assert np.all(standard.nfev == 5050)


def test_memory_saves_calls_and_leaves_the_search_as_it_was():
    def run(memory):
        calls = []

        def fun(x):
            calls.append(tuple(x))
            return np.nan if x[0] < -0.5 else np.sum(np.sin(5 * x))

        algorithm = PreciseGA(population=11, precision=0.1, memory=memory)
        result = jaxga.minimize(jaxga.host(fun), F1.bounds, algorithm=algorithm, stop=Generations(30))
        assert result.nfev == len(calls)
        return result, calls

    (plain, all_calls), (saving, fewer_calls) = run(0), run(509)
    assert set(fewer_calls) == set(all_calls)
    assert saving.fun == plain.fun
    assert saving.nfev + saving.details["evaluations_saved"] == plain.nfev
    assert len(fewer_calls) < 1.15 * len(set(all_calls)) < len(all_calls)


def test_an_elitist_population_never_loses_its_best():
    search = jaxga.search(F1, F1.bounds, algorithm=StandardGA(population=7, elitist=True))

    def step(state, _):
        state = search.step(state)
        return state, (state.algorithm.population.costs.min(), state.fun)

    _, (in_population, so_far) = jax.lax.scan(step, search.init(0), length=50)
    np.testing.assert_array_equal(in_population, so_far)


def test_refuses_what_it_cannot_serve():
    with pytest.raises(ValueError, match=r"precision=1e-09 needs more than the 24 bits.*enable float64"):
        jaxga.search(jnp.sum, F1.bounds, algorithm=PreciseGA(precision=1e-9))
    with pytest.raises(ValueError, match="precision must be one number or 2"):
        jaxga.search(jnp.sum, F1.bounds, algorithm=PreciseGA(precision=[0.1] * 3))
    with pytest.raises(ValueError, match="precision must be a positive step"):
        StandardGA(precision=0)
    with pytest.raises(ValueError, match="memory=64 would reuse"):
        jaxga.search(jaxga.noisy(lambda x, key: x[0]), F1.bounds, algorithm=StandardGA(memory=64))
