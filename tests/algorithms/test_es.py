import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxga
from jaxga import random
from jaxga.algorithms import CMA, ES
from jaxga.core import chunks

CENTRE = np.float32(np.random.default_rng(0).uniform(-1, 1, 100))
AXIS = np.float32(np.random.default_rng(1).choice([-0.1, 0.1], 100))


def bowl(x, size=1.0):
    return jnp.sum((x / size - CENTRE) ** 2)


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("algorithm", [ES(), CMA(covariance="diagonal")], ids=["ES", "CMA"])
def test_the_step_size_is_found_whatever_the_units(algorithm, size):
    result = jaxga.minimize(bowl, x0=np.zeros(100), args=(size,), algorithm=algorithm, max_evaluations=16_000)
    assert result.fun < 1e-3


@pytest.mark.parametrize("algorithm", [ES(), CMA(covariance="diagonal")], ids=["ES", "CMA"])
def test_each_gene_gets_a_step_size_of_its_own(algorithm):
    def ellipsoid(x):
        return jnp.sum(np.logspace(0, 6, 100) * (x - CENTRE) ** 2)

    assert jaxga.minimize(ellipsoid, x0=np.zeros(100), algorithm=algorithm, max_evaluations=60_000).fun < 1e-2


def test_a_limited_memory_follows_an_oblique_valley_that_a_diagonal_cannot():
    def cigar(x):
        offset = x - CENTRE - 10 * AXIS
        along = offset @ AXIS
        return along**2 + 1e4 * jnp.sum((offset - along * AXIS) ** 2)

    diagonal, limited = (
        jaxga.minimize(cigar, x0=np.zeros(100), algorithm=CMA(covariance=form), max_evaluations=80_000).fun
        for form in ("diagonal", "limited")
    )
    assert limited < 1e-3 < 1 < diagonal


def test_a_sparse_reward_does_not_blow_the_steps_up():
    def loss(x, key):
        chance = 0.03 + 0.3 * jnp.tanh(jnp.maximum(x @ AXIS, 0))
        return -jax.random.bernoulli(key, chance).astype(float)

    result = jaxga.minimize(jaxga.noisy(loss), x0=np.zeros(100), max_evaluations=20_000)
    assert result.x @ AXIS > 1
    assert np.max(np.abs(result.x)) < 100


def test_it_leaves_a_start_at_which_the_objective_fails():
    def loss(x):
        return jnp.where(x @ AXIS > 0.05, bowl(x - 20 * AXIS), jnp.nan)

    assert jaxga.minimize(loss, x0=np.zeros(100), algorithm=ES(), max_evaluations=16_000).fun < 1e-3


def test_an_optax_optimiser_sees_the_users_structure_and_units():
    def last_mean(optimizer):
        search = jaxga.ask_tell(x0={"a": np.full(50, 20.0)}, algorithm=ES(32, optimizer))
        state = search.init(0)
        state = search.tell(state, search.ask(state)[:]["a"].sum(axis=1))
        return search.ask(state)[0]["a"]

    np.testing.assert_allclose(np.abs(last_mean(optax.adam(0.25)) - 20), 0.25, rtol=1e-2)
    decay = optax.chain(optax.set_to_zero(), optax.add_decayed_weights(-0.1, mask={"a": True}))
    np.testing.assert_allclose(last_mean(decay), 18, rtol=1e-5)


@pytest.mark.parametrize("shared", [False, True])
def test_chunks_change_neither_the_points_nor_their_keys_nor_the_counts(shared, monkeypatch):
    fun = jaxga.noisy(lambda x, key: bowl(x) + jax.random.normal(key), shared=shared)

    def after_three_steps(history):
        search = jaxga.search(fun, x0=np.zeros(100), algorithm=ES(38), history=history)
        return search.advance(search.init(0), 3)

    whole = after_three_steps(False)
    monkeypatch.setattr(chunks, "_NUMBERS_ON_CPU", 500)
    chunked = after_three_steps(True)  # with a history, so that it is compiled anew
    assert whole.nfev == chunked.nfev == 3 * 38
    for ours, theirs in zip(
        *(jax.tree.leaves((each.algorithm, each.x)) for each in (whole, chunked)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)


def test_memory_does_not_grow_with_the_population():
    def bytes_needed(population):
        search = jaxga.search(lambda x: jnp.sum(x**2), x0=np.ones(300_000), algorithm=ES(population))
        state = jax.eval_shape(lambda: search.init(0))
        return jax.jit(jaxga.Search.step).lower(search, state).compile().memory_analysis().temp_size_in_bytes

    assert bytes_needed(1024) < 1.2 * bytes_needed(16)


def test_perturbations_are_standard_uncorrelated_and_depend_only_on_their_number():
    seed = np.uint32([3, 4])
    noise = np.asarray(random.perturbations(seed, jnp.arange(2000), 37, np.float32))
    np.testing.assert_allclose(noise.T @ noise / len(noise), np.eye(37), atol=0.1)
    assert abs(noise.mean()) < 0.02
    np.testing.assert_array_equal(random.perturbations(seed, jnp.array([7]), 37, np.float32)[0], noise[7])


def test_several_guesses_are_evaluated_first_and_the_best_becomes_the_mean():
    guesses = np.float32([[4, 4], [1, -1], [-3, 0]])
    search = jaxga.ask_tell([(-5, 5)] * 2, x0=guesses, algorithm=ES(8))
    points = search.ask(state := search.init(0))[:]
    np.testing.assert_array_equal(points[:3], guesses)
    np.testing.assert_allclose(
        search.ask(search.tell(state, np.sum(points**2, axis=1)))[0], [1, -1], atol=1e-5
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ES(7), "even"),
        (lambda: ES(4), "population"),
        (lambda: ES(optimizer="adam"), "optax"),
        (lambda: CMA(covariance="sparse"), "covariance"),
        (lambda: jaxga.ask_tell(jaxga.Integer(0, 9, 3), algorithm=ES()), "real variables only"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
