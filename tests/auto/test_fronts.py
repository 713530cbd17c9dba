import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga.auto.front.verdict import LEAST_GAIN
from tests.fronts.plain import beats, distances, front_of, uncovered

TWO = [problems.get(name, dim=6) for name in ("zdt2", "zdt3", "zdt4")]
THREE = [problems.get(name, dim=6) for name in ("dtlz1", "dtlz2", "dtlz4", "dtlz5", "dtlz7")]


def one_of(group):
    """They share a program."""
    return lambda x, number: jax.lax.switch(number, [problem.__call__ for problem in group], x)


def wide_box(x):
    return jnp.stack([jnp.sum(x**2), jnp.sum((x - 2) ** 2)])


def apart(x):
    return jnp.stack([jnp.sum((x[:2] - 0.3) ** 2), jnp.sum((x[2:5] - 0.6) ** 2)])


def in_two(x, number):
    return jax.lax.switch(number, [*(problem.__call__ for problem in TWO), wide_box, apart], x)


@pytest.mark.parametrize("number", range(len(TWO)))
def test_fronts_of_two_objectives(number, x64):
    result = jaxga.pareto(in_two, TWO[number].bounds, args=(number,))
    behind, missed = distances(result.fun, TWO[number].front())
    assert (result.reason, behind < 5e-3, missed < 0.02) == ("agreement", True, True)
    assert result.evidence.agreeing >= 2
    assert result.evidence.gain <= LEAST_GAIN


def test_a_front_that_is_tiny_beside_the_box_is_not_taken_for_a_point(x64):
    result = jaxga.pareto(in_two, [(-3e4, 1e5)] * 6, args=(3,))
    t = np.linspace(0, 1, 200)
    assert result.success
    assert max(distances(result.fun, 24 * np.stack([t, 1 - t], axis=1) ** 2)) < 0.02


def test_objectives_of_separate_variables_give_one_point(x64):
    result = jaxga.pareto(in_two, [(-1, 2)] * 6, args=(4,))
    assert result.success
    np.testing.assert_allclose(result.fun, [[0, 0]], atol=1e-10)


def test_a_search_that_is_cut_short_says_what_the_evidence_suggests(x64):
    result = jaxga.pareto(in_two, TWO[0].bounds, args=(0,), max_evaluations=2000)
    assert (result.success, result.nfev) == (False, 2000)
    assert "has not been checked" in result.message


@pytest.mark.parametrize("number", range(len(THREE)))
def test_fronts_of_three_objectives(number, x64):
    result = jaxga.pareto(one_of(THREE), THREE[number].bounds, args=(number,))
    truth = THREE[number].front()
    assert result.reason == "agreement"
    assert distances(result.fun, truth)[0] < 0.03
    assert uncovered(result.fun, truth) < 0.06


def test_large_blocks_get_as_many_generations_as_small_ones(x64):
    zdt4 = TWO[2]
    result = jaxga.pareto(
        zdt4, zdt4.bounds, algorithm=jaxga.algorithms.Auto(workers=512), max_evaluations=10**6
    )
    assert result.success
    assert max(distances(result.fun, zdt4.front())) < 0.02


def test_a_constrained_front_reaches_its_limit(x64):
    truss = problems.get("two-bar-truss")
    result = jaxga.pareto(**truss.arguments())
    assert result.success
    assert np.all(jax.vmap(truss.constraints)(result.x) <= 0)
    assert max(distances(result.fun, truss.front())) < 0.02
    np.testing.assert_allclose(result.fun[0], [0.004, 1e5], rtol=1e-4)


def test_a_small_space_gives_its_exact_front_and_a_larger_one_is_searched():
    worths = np.random.default_rng(0).integers(1, 100, (2, 3))

    def loss(x, worths):
        return jnp.stack([jnp.sum(worths[0] * x), jnp.sum(worths[1] * (x - 9) ** 2)])

    def solve(high):
        points = np.array(list(itertools.product(range(high + 1), repeat=3)))
        values = np.asarray(jax.vmap(loss, (0, None))(points, worths))
        values = values[np.lexsort(values.T[::-1])]
        exact = values[values[:, 1] < np.minimum.accumulate(np.append(np.inf, values[:-1, 1]))]
        return jaxga.pareto(loss, jaxga.Integer(0, high, (3,)), args=(worths,)), exact

    result, exact = solve(11)
    assert (result.reason, result.success, result.nfev) == ("exhausted", True, 12**3)
    np.testing.assert_array_equal(result.fun, exact)
    result, exact = solve(40)
    assert result.reason == "agreement"
    np.testing.assert_array_equal(result.fun, exact)


def test_a_mixed_space_with_labels_and_a_constraint_on_the_host():
    space = {
        "t": jaxga.Real(0, 1),
        "kind": jaxga.Categorical(["cheap", "dear", "poor"]),
        "n": jaxga.Integer(0, 9),
    }
    shift = {"cheap": (0, 0.3), "dear": (0.3, -0.2), "poor": (1, 1)}

    def loss(x):
        return np.add([x["t"] ** 2, (1 - x["t"]) ** 2], shift[x["kind"]]) + x["n"]

    result = jaxga.pareto(jaxga.host(loss), space, constraints=lambda x: 2 - x["n"])
    t = np.linspace(0, 1, 300)
    truth = front_of(
        np.concatenate([loss({"t": each, "kind": k, "n": 2})[None] for each in t for k in shift])
    )
    assert result.success
    assert (set(result.x["kind"]), set(result.x["n"])) == ({"cheap", "dear"}, {2})
    assert max(distances(result.fun, truth)) < 0.03
    assert not beats(result.fun).any()
    assert result.pick([1, 0]).x["kind"] == "cheap"


def test_ask_and_tell_find_the_front_across_a_checkpoint(tmp_path):
    search = jaxga.ask_tell([(-1, 3)] * 2, objectives=2, algorithm=jaxga.algorithms.Auto(workers=20))
    state, sizes = search.init(0), []
    while state.running:
        points = search.ask(state)[:]
        sizes.append(len(points))
        state = search.tell(state, [(x @ x, (x - 2) @ (x - 2)) for x in points])
        if len(sizes) == 30:
            jaxga.save(tmp_path / "lab.npz", search, state)
            state = jaxga.load(tmp_path / "lab.npz", search)
    result, t = search.result(state), np.linspace(0, 1, 200)
    assert (result.success, result.nfev, max(sizes)) == (True, sum(sizes), 40)
    assert max(distances(result.fun, 8 * np.stack([t, 1 - t], axis=1) ** 2)) < 0.02
