import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxga.operators import AgainstParent, Elitist, Population

COSTS = st.lists(st.sampled_from([-2.0, 0.0, 1.0, 3.0, 5.0, np.inf]), min_size=6, max_size=6)


@jax.jit
def _replace(replacement, parents, children):
    return replacement(parents, children)


def survivors(replacement, parents, children):
    """The survivors' numbers, where children follow parents, and their costs."""
    costs = np.float32(parents + children)
    numbers = np.arange(len(costs), dtype=np.float32)[:, None]
    kept = _replace(replacement, Population(numbers[:6], costs[:6]), Population(numbers[6:], costs[6:]))
    numbers = np.asarray(kept.genomes, int).ravel().tolist()
    np.testing.assert_array_equal(kept.costs, costs[numbers])
    assert len(set(numbers)) == 6
    return numbers, costs[numbers].tolist()


@given(COSTS, COSTS)
def test_a_child_replaces_its_own_parent_unless_it_is_worse(parents, children):
    expected = [index + 6 * (children[index] <= parents[index]) for index in range(6)]
    assert survivors(AgainstParent(), parents, children)[0] == expected


@pytest.mark.parametrize("elites", [None, 0, 1, 2, 9])
@given(COSTS, COSTS)
def test_elitist_keeps_the_best_of_children_and_elites(elites, parents, children):
    expected = sorted(sorted(parents)[:elites] + children)[:6]
    assert sorted(survivors(Elitist(elites), parents, children)[1]) == expected


@given(COSTS, COSTS)
def test_elitist_fills_up_with_parents_when_children_are_few(parents, children):
    expected = sorted(sorted(parents)[:4] + children[:2])
    assert sorted(survivors(Elitist(1), parents, children[:2])[1]) == expected
