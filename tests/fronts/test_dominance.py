import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxga.fronts import dominance
from tests.fronts.plain import beats

fronts, undominated, crowding = map(jax.jit, (dominance.fronts, dominance.undominated, dominance.crowding))


def peeled(values, present):
    same = np.triu((values[:, None] == values).all(axis=2), 1)
    beaten, numbers, left = beats(values) | same, np.zeros(len(values), int), present.copy()
    while left.any():
        left &= beaten[left].any(axis=0)
        numbers += left
    return numbers


@pytest.mark.parametrize("shape", [(5, 2), (64, 3), (75, 2)])
@given(seed=st.integers(0, 999), levels=st.sampled_from([3, 1000]))
def test_fronts_are_those_of_peeling_one_by_one(shape, seed, levels):
    rng = np.random.default_rng(seed)
    values, present = rng.integers(levels, size=shape).astype(np.float32), rng.random(shape[0]) < 0.8
    expected = peeled(values, present)
    values[~present] = np.nan
    np.testing.assert_array_equal(fronts(values, present, len(values)), expected)
    np.testing.assert_array_equal(undominated(values, present), present & (expected == 0))
    if present.sum() >= 3:
        last = np.sort(expected[present])[2]
        np.testing.assert_array_equal(fronts(values, present, 3), np.minimum(expected, last + 1))


def test_crowding_is_the_gap_between_neighbours_in_one_front():
    values = np.float32([(1, 30), (0, 80), (4, 0), (2, 20), (3, 50), (5, 40), (0.5, 0.5)])
    numbers, present = np.array([0, 0, 0, 0, 1, 1, 0]), np.arange(7) < 6
    expected = [2 / 4 + 60 / 80, np.inf, np.inf, 3 / 4 + 30 / 80, np.inf, np.inf]
    np.testing.assert_allclose(crowding(values, numbers, present)[:6], expected)


def test_an_order_keeps_ties_and_infinities_in_their_places():
    major, minor = np.float32([1, np.inf, 0, 1, np.inf, 1]), np.float32([2, 0, np.inf, -np.inf, 0, 2])
    rows, places = dominance.order_of(major, minor)
    assert (rows.tolist(), places.tolist()) == ([2, 3, 0, 5, 1, 4], [2, 4, 0, 1, 5, 3])
