import jax
import numpy as np
import pytest

import jaxga
from jaxga.operators import Context, MixedCrossover, MixedMutation, Order, Rearrange
from jaxga.spaces import as_space

TOUR = as_space(jaxga.Permutation(9))
MIXED = as_space(
    {
        "choice": jaxga.Categorical(5),
        "count": jaxga.Integer(0, 99),
        "fixed": jaxga.Integer(3, 3),
        "order": jaxga.Permutation(4),
        "real": jaxga.Real(0, 1),
    }
)


def vary(operator, space, parents):
    @jax.jit
    def go():
        keys = jax.random.split(jax.random.key(0), 3)
        genomes = [space.sample(key, 2000) for key in keys[:parents]]
        children = operator(keys[2], *genomes, Context(1, space))
        return [jax.vmap(space.decode)(block) for block in (*genomes, children)]

    return jax.device_get(go())


def test_order_crossover_sorts_one_stretch_as_the_second_parent_does():
    changed = 0
    for first, second, child in zip(*vary(Order(rate=1), TOUR, 2), strict=True):
        places = np.flatnonzero(first != child)
        assert sorted(child) == list(range(9))
        if len(places):
            stretch = child[places[0] : places[-1] + 1].tolist()
            assert stretch == [city for city in second if city in stretch]
            changed += 1
    assert changed > 1500


def test_rearranging_reverses_rotates_or_swaps_one_stretch():
    kinds = set()
    for parent, child in zip(*vary(Rearrange(), TOUR, 1), strict=True):
        places = np.flatnonzero(parent != child)
        old, new = (row[places[0] : places[-1] + 1].tolist() for row in (parent, child))
        moves = {"reversed": [old[::-1]], "swapped": [[old[-1], *old[1:-1], old[0]]]}
        moves["rotated"] = [old[turn:] + old[:turn] for turn in range(1, len(old))]
        matching = tuple(name for name, outcomes in moves.items() if new in outcomes)
        assert matching
        kinds.add(matching)
    assert {("reversed",), ("swapped",), ("rotated",)} <= kinds


def test_mixed_mutation_changes_one_variable_in_its_own_way():
    parents, children = vary(MixedMutation(), MIXED, 1)
    changed = {name: (parents[name] != children[name]).reshape(2000, -1).any(axis=1) for name in parents}
    assert sum(changed.values()).max() == 1
    shares = [changed[name].mean() for name in ("choice", "count", "fixed", "order")]
    assert shares == pytest.approx([1 / 8, 1 / 8, 0, 4 / 8], abs=0.03)
    assert set((children["choice"] - parents["choice"])[changed["choice"]] % 5) == {1, 2, 3, 4}
    steps = np.abs(children["count"] - parents["count"])[changed["count"]]
    assert np.median(steps) <= 4 < 30 < steps.max()


def test_mixed_crossover_never_invents_a_category():
    first, second, children = vary(MixedCrossover(), MIXED, 2)
    assert np.all((children["choice"] == first["choice"]) | (children["choice"] == second["choice"]))
    assert np.any((children["count"] != first["count"]) & (children["count"] != second["count"]))
