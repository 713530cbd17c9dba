import math

import jax
import numpy as np
import pytest
from scipy import stats

from jaxga import random
from jaxga.operators import SBX, Blend, Line, MultiPoint, Uniform

SHAPE, SIGNIFICANCE = (8000, 7), 1e-5
LOW, HIGH = np.full(SHAPE, 0.45, np.float32), np.full(SHAPE, 0.55, np.float32)
ALL = [Blend(), SBX(), Uniform(), MultiPoint(), Line()]


@jax.jit
def _cross(crossover, first, second):
    return crossover(random.stream(random.seed_words(0), 0), first, second, None)


def cross(crossover, first=LOW, second=HIGH):
    return np.asarray(_cross(crossover, first, second))


def shares(crossover):
    """Where each gene lies, with the first parent at 0 and the second at 1."""
    return (cross(crossover).astype(float) - LOW) / (HIGH - LOW)


def assert_fair_coins(coins):
    patterns = coins @ 2 ** np.arange(SHAPE[1])
    assert stats.chisquare(np.bincount(patterns, minlength=2 ** SHAPE[1])).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("crossover", ALL, ids=repr)
def test_children_stay_in_the_box_and_keep_their_dtype(crossover):
    first, second = np.random.default_rng(0).uniform(-0.5, 1.5, (2, *SHAPE)).clip(0, 1).astype(np.float32)
    children = cross(crossover, first, second)
    assert (children.min(), children.max(), children.dtype) == (0, 1, np.float32)


@pytest.mark.parametrize("crossover", ALL, ids=repr)
def test_equal_parents_give_an_exact_copy(crossover):
    parents = np.random.default_rng(0).random(SHAPE, np.float32)
    np.testing.assert_array_equal(cross(crossover, parents, parents), parents)


@pytest.mark.parametrize("crossover", ALL, ids=repr)
def test_swapped_parents_give_the_sibling(crossover):
    np.testing.assert_allclose(cross(crossover) + cross(crossover, HIGH, LOW), LOW + HIGH, atol=1e-6)


@pytest.mark.parametrize("alpha", [0.0, 0.5, 2.0])
def test_blend_is_uniform_on_the_widened_interval(alpha):
    widened = stats.uniform(-alpha, 1 + 2 * alpha)
    assert stats.kstest(shares(Blend(alpha)).ravel(), widened.cdf).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("eta", [2.0, 15.0])
def test_sbx_has_the_polynomial_spread_on_either_side(eta):
    def cdf(spread):
        return np.where(spread <= 1, spread ** (eta + 1) / 2, 1 - spread ** -(eta + 1) / 2)

    spread = 2 * shares(SBX(eta)) - 1
    assert stats.kstest(np.abs(spread).ravel(), cdf).pvalue > SIGNIFICANCE
    assert_fair_coins(spread > 0)


def test_uniform_tosses_a_coin_for_each_gene():
    share = shares(Uniform())
    assert set(share.ravel()) == {0, 1}
    assert_fair_coins(share == 1)


@pytest.mark.parametrize("points", [1, 2, 4, 5])
def test_multi_point_makes_every_set_of_cuts_equally_often(points):
    share = shares(MultiPoint(points))
    cuts = np.diff(share) != 0
    assert not share[:, 0].any()
    assert (cuts.sum(axis=1) == points).all()
    _, counts = np.unique(cuts, axis=0, return_counts=True)
    assert len(counts) == math.comb(6, points)
    assert stats.chisquare(counts).pvalue > SIGNIFICANCE


@pytest.mark.parametrize(("size", "expected"), [(1, [0]), (3, [0, 1, 0])])
def test_multi_point_cuts_a_short_genome_at_every_gap(size, expected):
    assert (cross(MultiPoint(9), np.zeros((4, size)), np.ones((4, size))) == expected).all()


def test_line_is_half_uniform_and_half_on_the_line():
    share = shares(Line(reach=1.0))
    swapped = np.isin(share, (0, 1)).all(axis=1)
    assert stats.binomtest(swapped.sum(), len(share)).pvalue > SIGNIFICANCE
    assert_fair_coins(share[swapped] == 1)
    assert np.ptp(share[~swapped], axis=1).max() < 1e-5
    assert stats.kstest(share[~swapped, 0], stats.uniform(-1, 3).cdf).pvalue > SIGNIFICANCE


@pytest.mark.parametrize(
    ("kind", "name"), [(Blend, "alpha"), (SBX, "eta"), (MultiPoint, "points"), (Line, "reach")]
)
def test_bad_settings_are_refused(kind, name):
    with pytest.raises(ValueError, match=f"{name} must .* -1"):
        kind(-1)
