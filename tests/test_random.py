import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxga import random

WORDS = random.seed_words(7)
SIZE = 2**15
SIGNIFICANCE = 1e-5


def word(key):
    return jax.random.bits(key, (), np.uint32)


# Each gives SIZE words that should pass for independent: along every axis on which a search draws.
@pytest.fixture(scope="module")
def sequences():
    @jax.jit
    def draw(words, numbers):
        run = random.stream(words, 0)
        key = random.stream(jax.random.key_data(run), 0)

        def first_word(words, run, generation):
            return word(random.stream(jax.random.key_data(random.stream(words, run)), generation))

        return {
            "within a draw": jax.random.bits(key, (SIZE,), np.uint32),
            "across runs": jax.vmap(lambda n: first_word(words, n, 0))(numbers),
            "across generations": jax.vmap(lambda n: first_word(words, 0, n))(numbers),
            "across splits": jax.vmap(word)(jax.random.split(key, SIZE)),
            "across seeds": jax.vmap(lambda n: first_word(random.seed_words(n), 0, 0))(numbers),
        }

    return jax.device_get(draw(WORDS, np.arange(SIZE, dtype=np.int32)))


@pytest.fixture(
    params=["within a draw", "across runs", "across generations", "across splits", "across seeds"]
)
def words(request, sequences):
    return sequences[request.param]


def signs(words):
    return 2.0 * ((words[:, None] >> np.arange(32, dtype=np.uint32)) & 1) - 1


def assert_standard_normal(scores):
    assert np.abs(scores).max() < stats.norm.isf(SIGNIFICANCE / scores.size / 2)
    assert stats.chi2.sf(np.sum(scores**2), scores.size) > SIGNIFICANCE


@pytest.mark.parametrize("key", [(0, 0), (0x13198A2E, 0x03707344), (2**32 - 1, 2**32 - 1)])
def test_twenty_rounds_are_the_threefry_of_jax(key):
    key, counters = np.array(key, np.uint32), np.random.default_rng(0).integers(2**32, size=64, dtype="u4")
    ours = random.threefry(jnp.asarray(key), counters[:32], counters[32:], rounds=20)
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


def test_words_are_uniform(words):
    assert stats.kstest(words / 2**32, "uniform").pvalue > SIGNIFICANCE
    assert_standard_normal(signs(words).sum(axis=0) / SIZE**0.5)


@pytest.mark.parametrize("lag", [1, 2, 64, 1024])
def test_no_bit_predicts_a_bit_of_a_neighbour(words, lag):
    bits = signs(words)
    assert_standard_normal(bits[:-lag].T @ bits[lag:] / (SIZE - lag) ** 0.5)


def test_consecutive_triples_fill_the_cube(words):
    cells = (words[: SIZE // 3 * 3] >> 29).reshape(-1, 3) @ [64, 8, 1]
    assert stats.chisquare(np.bincount(cells, minlength=512)).pvalue > SIGNIFICANCE


def test_the_test_of_neighbours_catches_a_weak_generator():
    weak, _ = random.threefry(jnp.asarray(WORDS), np.arange(SIZE, dtype=np.uint32), np.uint32(0), rounds=6)
    with pytest.raises(AssertionError):
        test_no_bit_predicts_a_bit_of_a_neighbour(np.asarray(weak), 1)


def test_drawing_splitting_and_folding_one_key_share_no_words():
    @jax.jit
    def uses(key):
        folded = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(64))
        keys = jnp.concatenate([jax.random.split(key, 64), folded])
        return jnp.append(jax.random.key_data(keys), jax.random.bits(key, (64,), np.uint32))

    assert len(np.unique(uses(random.stream(WORDS, 0)))) == 5 * 64


def test_float64_draws_have_random_low_bits(x64):
    words = np.asarray(jax.random.bits(random.stream(WORDS, 0), (SIZE,), np.uint64))
    high, low = (signs(half.astype(np.uint32)) for half in (words >> 32, words))
    assert_standard_normal(high.T @ low / SIZE**0.5)


def test_integers_are_uniform_over_their_whole_range():
    draws = jax.jit(lambda key: random.integers(key, (SIZE,), 7))(random.stream(WORDS, 1))
    counts = np.bincount(draws)
    assert len(counts) == 7
    assert stats.chisquare(counts).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("columns", [3, 70])
def test_coins_are_fair_and_independent(columns):
    coins = jax.jit(lambda key: random.coins(key, (4096, columns)))(random.stream(WORDS, 2))
    flips = np.column_stack([np.ones(4096), 2.0 * np.asarray(coins) - 1])
    assert_standard_normal((flips.T @ flips / 64)[np.triu_indices(columns + 1, 1)])


def test_every_form_of_a_seed_gives_the_same_words():
    for seed in (3, np.int64(3), np.array(3), jnp.uint8(3), jax.random.key(3), jax.random.PRNGKey(3)):
        np.testing.assert_array_equal(random.seed_words(seed), [0, 3])


@pytest.mark.parametrize("seed", [0, -1, -(2**31), 2**40 + 5])
def test_a_traced_seed_gives_the_words_of_a_plain_one(seed, x64):
    np.testing.assert_array_equal(jax.jit(random.seed_words)(seed), random.seed_words(seed))


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("seed", [-1, -(2**31), 2**31 - 1])
def test_an_integer_is_the_key_that_jax_makes_of_it(seed, wide):
    with jax.enable_x64(wide):
        expected = jax.random.key_data(jax.random.key(seed))
        for given in (seed, np.int32(seed), np.array(seed), jnp.int32(seed)):
            np.testing.assert_array_equal(random.seed_words(given), expected)
        np.testing.assert_array_equal(jax.jit(random.seed_words)(seed), expected)


@pytest.mark.parametrize("count", [1, 7, 2**16, 100_003, 2**31 - 1])
def test_integers_are_the_upper_half_of_a_product(count):
    key = random.stream(WORDS, 1)
    bits = np.asarray(jax.random.bits(key, (1000,), np.uint32), np.uint64)
    np.testing.assert_array_equal(random.integers(key, (1000,), count), bits * count >> 32)


@pytest.mark.parametrize("key", [None, 1.5, True, "0", np.arange(3)])
def test_other_keys_are_refused(key):
    with pytest.raises(TypeError, match="key must be an integer or one JAX key"):
        random.seed_words(key)
