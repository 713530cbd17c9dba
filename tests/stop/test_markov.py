import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA, PreciseGA, RankGA
from jaxga.operators import Blend, Elitist, Gaussian, Multiscale, Uniform
from jaxga.stop import Generations, Markov, Observation

SIZE = 100


@jax.jit
def follow(rule, copies, best=0.0):
    """Whether the rule fires in each generation, given the copies of a best member whose cost is `best`."""

    def seen(count):
        # All share the first gene and the cost: neither makes a copy.
        genes = jnp.where(jnp.arange(SIZE) < count, 0, jnp.arange(SIZE) / SIZE)
        return Observation(0, 0, best, jnp.full(SIZE, best), jnp.stack([0 * genes, genes], axis=1))

    state, fired = jax.lax.scan(lambda state, n: rule.update(state, seen(n)), rule.init(seen(1)), copies)
    return fired, rule.report(state)


def counts(*runs):
    listed = [count for count, generations in runs for _ in range(generations)]
    return np.array(listed + [1] * (60 - len(listed)))


def test_fires_when_the_window_reaches_the_threshold_and_forgets_older_counts():
    fired, report = follow(Markov(0.6, 0.5), counts((1, 25), (80, 1)))  # 19 + 80 = 99
    assert report == {"copies": 20, "copy_threshold": 99}
    assert np.flatnonzero(fired).tolist() == list(range(25, 45))
    assert not follow(Markov(0.6, 0.5), counts((1, 25), (79, 1)))[0].any()


def test_waits_for_a_full_window():
    assert np.argmax(follow(Markov(0.6, 0.5), counts((SIZE, 60)))[0]) == 19


def test_a_small_sum_does_not_fire_although_it_is_unlikely():
    fired, report = follow(Markov(0.3, 0.3), counts())
    assert report["copy_threshold"] == 826
    assert not fired.any()


def test_copies_of_a_point_without_a_value_do_not_count():
    assert not follow(Markov(0.6, 0.5), counts((SIZE, 60)), jnp.inf)[0].any()


def specialized(rule, algorithm):
    return jaxga.search(jnp.sum, [(0, 1)] * 2, algorithm=algorithm, stop=rule).stop


def test_takes_the_rates_that_it_is_not_given_from_the_algorithm():
    with warnings.catch_warnings(action="error"):
        rule = specialized(Markov(crossover_rate=0.55) | Generations(9), RankGA(mutation_rate=0.7)).first
        assert (rule.mutation_rate, rule.crossover_rate) == pytest.approx((0.7, 0.55))
        plain = GA(crossover=Uniform(), mutation=Multiscale(0.8), replacement=Elitist(1))
        rule = specialized(Markov(), plain)
        assert (rule.mutation_rate, rule.crossover_rate) == pytest.approx((0.8, 1))


@pytest.mark.parametrize(
    ("algorithm", "words"),
    [
        (RankGA(crossover=Blend()), "Blend crossover blends"),
        (GA(crossover=Uniform(), mutation=Gaussian()), "Gaussian mutation is per gene"),
        (GA(), "selection makes no copies"),
        (PreciseGA(), "no mutation rate per individual"),
        (RankGA(mutation_rate=0, crossover_rate=0), "no Markov threshold exists"),
    ],
)
def test_warns_where_it_cannot_work(algorithm, words):
    with pytest.warns(UserWarning, match=words):
        specialized(Markov(), algorithm)


def test_refuses_a_population_beyond_its_limit():
    with pytest.raises(ValueError, match="population must be at most 1,000 for the Markov rule, got 1001"):
        specialized(Markov(), RankGA(1001, mutation_rate=0.1))


@pytest.mark.parametrize("setting", [{"mutation_rate": 2}, {"window": 0}, {"probability": 0}])
def test_names_a_bad_setting(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Markov(**setting)
