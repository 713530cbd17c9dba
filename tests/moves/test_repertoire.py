"""Moves stay within the space, and those that succeed are drawn more."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga.moves import Repertoire, orderings
from jaxga.spaces import as_space

SPACE = as_space(
    [
        jaxga.Permutation(9),
        jaxga.Binary(6),
        jaxga.Integer([0, 3], [40, 3]),
        jaxga.Real(0, 1),
        jaxga.Categorical(5, shape=2),
        jaxga.Permutation(2),
    ]
)
OWN = Repertoire.levels_of(SPACE.sample(jax.random.key(0), 1)[0], SPACE)


@jax.jit
def proposed(repertoire):
    return repertoire.propose(jax.random.key(1), OWN, 4000, SPACE)


def test_every_kind_changes_something_and_gives_a_point_of_the_space():
    proposal = jax.device_get(proposed(Repertoire.blank(SPACE)))
    rows, changed = proposal.levels, proposal.levels != np.asarray(OWN)
    assert np.all(np.sort(rows[:, :9]) == np.arange(9))
    assert np.all(np.sort(rows[:, -2:]) == np.arange(2))
    assert np.all((rows >= 0) & (rows < np.maximum(SPACE.levels, 1)))
    assert changed.any(axis=0).tolist() == (np.asarray(SPACE.levels) > 1).tolist()
    kinds = {*range(orderings.KINDS), *range(2 * orderings.KINDS, proposal.kinds.max() + 1)}
    assert kinds <= set(proposal.kinds[changed.any(axis=1)].tolist())


def test_what_succeeds_is_drawn_more():
    blank = Repertoire.blank(SPACE)
    before = proposed(blank)
    by_kind = proposed(blank.after(OWN, before, before.kinds == 2, OWN, SPACE))
    assert jnp.mean(by_kind.kinds == 2) > 10 * jnp.mean(before.kinds == 2)
    by_gene = proposed(blank.after(OWN, before, before.levels[:, 9] != OWN[9], OWN, SPACE))
    flips = jnp.sum(by_gene.levels[:, 9:15] != OWN[9:15], axis=0)
    assert flips[0] > 1.5 * jnp.median(flips[1:])
