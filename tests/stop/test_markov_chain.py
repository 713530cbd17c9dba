import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.stop.markov_chain import (
    UNREACHABLE,
    markov_threshold,
    stationary_distribution,
    threshold_or_unreachable,
    transition_matrix,
    window_sum_distribution,
)

# The paper's Table 1, which is symmetric in the two rates, for populations of 50, 100, 200 and 500.
TABLE = {
    (0.5, 0.5): (126, 130, 132, 134),
    (0.5, 0.6): (97, 99, 100, 101),
    (0.5, 0.7): (76, 77, 78, 78),
    (0.6, 0.6): (80, 81, 82, 82),
    (0.6, 0.7): (66, 67, 67, 67),
    (0.7, 0.7): (57, 57, 58, 58),
}


@pytest.mark.parametrize(("column", "population"), list(enumerate((50, 100, 200, 500))))
def test_table_1_in_float32_mode(column, population):
    expected = {rates: row[column] for pair, row in TABLE.items() for rates in (pair, pair[::-1])}
    with jax.enable_x64(False):
        assert {rates: markov_threshold(population, *rates) for rates in expected} == expected


def test_thresholds_off_the_table():
    survivals = (0, 0.35, 0.45, 0.49, 0.63, 0.855)
    assert [markov_threshold(100, 1 - q, 0) for q in survivals] == [21, 247, 577, 826, 1633, 1997]
    changes = (0.5, 0.25, 0.1, 0.05, 0.01)
    assert [markov_threshold(100, 0.6, 0.5, persistence=1 - p) for p in changes] == [66, 82, 93, 96, 99]


def test_chain_checkpoints(x64):
    transition = transition_matrix(100, 0.2, 0.99)
    np.testing.assert_allclose(np.sum(np.asarray(transition), axis=0), 1, atol=1e-12, rtol=0)
    np.testing.assert_allclose(
        np.asarray(transition)[:3, 0], [0.8282586721, 0.0535891267, 0.0541359545], 1e-8
    )
    stationary = np.asarray(stationary_distribution(transition))
    np.testing.assert_allclose(stationary[:3], [0.7536411575, 0.0672326938, 0.0704000969], 1e-8)
    mass = np.asarray(window_sum_distribution(transition, 20))
    assert (mass.shape, mass.argmax()) == ((2001,), 27)
    figures = [mass.sum(), mass @ np.arange(2001), mass[98], mass[99]]
    np.testing.assert_allclose(figures, [1, 33.07189, 1.112606e-5, 9.663680e-6], 1e-6)


@pytest.mark.parametrize("survival", [0.05, 0.3, 0.52, 0.58, 0.95])
def test_stopping_early_agrees_with_the_whole_distribution(survival):
    with jax.enable_x64(True):
        mass = np.asarray(window_sum_distribution(transition_matrix(100, survival, 0.97), 20))
    rare = [total for total in range(mass.argmax() + 1, len(mass)) if mass[total] < 1e-3]
    threshold = threshold_or_unreachable(100, 1 - survival, 0, probability=1e-3, persistence=0.97)
    assert int(threshold) == min(rare, default=UNREACHABLE)


def test_traced_rates():
    # A `vmap` around a `jit` rebuilds the program outside any float64 block.
    threshold = jax.jit(lambda rate: markov_threshold(50, rate, rate))
    thresholds = jax.vmap(threshold)(jnp.array([0.5, 0.7, jnp.nan]))
    assert thresholds.dtype == jnp.int32
    assert thresholds.tolist() == [126, 57, UNREACHABLE]


def test_runs_that_share_their_rates_share_the_computation():
    def start(run, rate):
        return run + jax.lax.while_loop(lambda s: s < run, lambda _: markov_threshold(50, rate, 0.5), 0)

    program = jax.jit(jax.vmap(start, (0, None))).lower(np.arange(7), 0.5).as_text()
    assert "50x50x20xf64" in program
    assert "7x50" not in program


def test_concrete_rates_give_a_python_integer_even_while_tracing():
    seen = []
    jax.eval_shape(lambda: seen.append(markov_threshold(50, 0.5, 0.5)))
    assert seen == [126]
    assert type(seen[0]) is int


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((50, 0, 0), "no Markov threshold exists"),
        ((1001, 0.5, 0.5), "population must be at most 1,000"),
        ((1, 0.5, 0.5), "population must be a whole number of at least 2"),
        ((100, 0.5, 0.5, 251), "window must be at most 250"),
        ((50, 1.5, 0.5), "mutation_rate must be a number between 0 and 1"),
        ((50, 0.5, [0.5, 0.6]), "crossover_rate must be one number"),
        ((50, 0.5, 0.5, 20, 0), "probability must be a number between"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        markov_threshold(*arguments)
