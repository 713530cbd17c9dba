import jax
import numpy as np
import pytest
from scipy import stats

from jaxga import random
from jaxga.operators import LinearRank, Roulette, Tournament

DRAWS, INF = 40_000, np.inf
COSTS = [3.0, -1.0, 7.0, 0.0, 4.0]
RANKS = np.array([2, 0, 4, 1, 3])


@jax.jit
def choose(selection, costs):
    return selection(random.stream(random.seed_words(0), 0), costs, DRAWS)


def assert_chances(selection, costs, expected):
    counts = np.bincount(choose(selection, np.float32(costs)), minlength=len(costs))
    expected = np.divide(expected, np.sum(expected))
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], DRAWS * expected[expected > 0]).pvalue > 1e-5


@pytest.mark.parametrize("size", [1, 2, 4])
def test_a_tournament_picks_the_best_of_its_size(size):
    assert_chances(Tournament(size), COSTS, (5 - RANKS) ** size - (4 - RANKS) ** size)


def test_a_tournament_treats_equals_alike():
    assert_chances(Tournament(), [INF, 1, INF, 1, INF], [3, 8, 3, 8, 3])


@pytest.mark.parametrize("pressure", [1.0, 1.4, 2.0])
def test_linear_rank_falls_from_pressure_to_two_less_pressure(pressure):
    assert_chances(LinearRank(pressure), COSTS, pressure - (2 * pressure - 2) * RANKS / 4)


def test_linear_rank_gives_ties_their_mean_rank():
    assert_chances(LinearRank(), [0, 1, 1, INF, INF], [4, 2.5, 2.5, 0.5, 0.5])


@pytest.mark.parametrize(
    ("costs", "expected"),
    [
        (COSTS, [4, 8, 0, 7, 3]),
        ([INF, -1, 7, 0, INF], [0, 8, 0, 7, 0]),
        ([2, 2, INF, 2, 2], [1, 1, 0, 1, 1]),
        ([INF] * 5, [1] * 5),
        ([-3e38, 3e38, 0, 3e38, -3e38], [2, 0, 1, 0, 2]),
        (np.arange(200.0), np.arange(199, -1, -1)),
    ],
)
def test_roulette_follows_the_margin_over_the_worst(costs, expected):
    assert_chances(Roulette(), costs, expected)


@pytest.mark.parametrize(
    ("build", "message"), [(lambda: Tournament(0), "size .* 0"), (lambda: LinearRank(2.5), "pressure .* 2.5")]
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
