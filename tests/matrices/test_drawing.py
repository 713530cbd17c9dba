import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.matrices.drawing import draw_few, fold_draws

KEYS = jax.random.split(jax.random.key(0), 6000)


def marks(size, places):
    return np.isin(np.arange(size), places)


def test_every_ordered_pair_of_marked_entries_is_equally_likely():
    places = [0, 31, 32, 99]  # both ends of a word, and beyond an empty one
    chosen, found = jax.jit(jax.vmap(lambda key: draw_few(key, marks(100, places), 2)))(KEYS)
    counts = collections.Counter(map(tuple, np.asarray(chosen).tolist()))
    assert found.all()
    assert set(counts) == set(itertools.permutations(places, 2))
    np.testing.assert_allclose(list(counts.values()), 500, atol=90)


def test_draws_over_many_rounds_never_repeat_and_end_when_none_is_left():
    def count_hits(hits, key, indices, turns):
        return hits.at[indices].add(turns >= 0)

    @jax.jit
    def draw(marked, count):
        return fold_draws(KEYS[0], marked, count, 8, count_hits, jnp.zeros(100, int))

    marked = np.arange(100) % 3 > 0
    some = draw(marked, 40)
    assert (some.sum(), some.max(), some[~marked].sum()) == (40, 1, 0)
    np.testing.assert_array_equal(draw(marked, 500), marked)
    assert not draw(marked, 0).any()
    assert not draw(np.zeros(100, bool), 5).any()
