"""`Auto(workers=n)`. Tests share programs where they can, since each takes long to compile."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import Auto
from jaxga.algorithms.de import GenerationalDE
from jaxga.auto.parallel.levels import LOCAL_ONLY, VACANT, LevelSchedule, shares
from jaxga.auto.parallel.orders import Orders
from jaxga.core.request import Request

BOX, OPTIMUM, MANY = [(-5, 5)] * 3, np.array([1.3, -2.1, 3.4]), Auto(workers=48)


def rastrigin(x):
    return np.sum((x - OPTIMUM) ** 2 + 20 * np.sin(np.pi * (x - OPTIMUM)) ** 2, axis=-1)


def recording(fun, blocks):
    return jaxga.host(lambda points: blocks.append(points.copy()) or fun(points), vectorized=True)


def test_rounds_are_full_and_far_fewer():
    rounds = {1: 0, 48: 0}
    for key in range(8):  # the rounds of one run vary threefold
        for workers in rounds:
            blocks = []
            result = jaxga.minimize(recording(rastrigin, blocks), BOX, key, algorithm=Auto(workers=workers))
            rounds[workers] += len(blocks)
            assert result.success
            assert result.fun == min(rastrigin(block).min() for block in blocks) < 1e-12
            assert result.nfev == sum(map(len, blocks))
        assert max(map(len, blocks)) == np.median(list(map(len, blocks))) == 48
        assert result.evidence.agreeing >= 4
        assert result.nit + 1 == len(blocks)
    assert rounds[48] < rounds[1] / 3


@pytest.mark.bit_for_bit
def test_an_executor_a_cap_and_a_checkpoint_change_nothing(tmp_path):
    options = {"bounds": BOX, "algorithm": MANY, "max_evaluations": 3000}
    plain = jaxga.minimize(jaxga.host(rastrigin), **options)
    assert (plain.nfev, plain.reason) == (3000, "max_evaluations")
    with ThreadPoolExecutor(48) as pool:
        pooled = jaxga.minimize(jaxga.host(rastrigin, executor=pool), **options)
    options["checkpoint"] = tmp_path / "search.npz"
    jaxga.minimize(jaxga.host(rastrigin), **options | {"max_evaluations": 1000})
    jaxga.minimize(jaxga.host(rastrigin), **options, callback=lambda result: result.nfev > 2000)
    for other in (pooled, jaxga.minimize(jaxga.host(rastrigin), **options)):
        jax.tree.map(np.testing.assert_array_equal, other, plain)


def test_failures_and_undeclared_noise_do_not_keep_it_going():
    rng = np.random.default_rng(0)

    def shaky(x):
        return np.nan if x[0] < -3 else np.sum((x - OPTIMUM) ** 2) + 0.01 * rng.normal()

    result = jaxga.minimize(jaxga.host(shaky), BOX, algorithm=MANY)
    assert result.success
    assert result.nfail > 0
    np.testing.assert_allclose(result.x, OPTIMUM, atol=0.3)


def test_a_lab_gets_batches_of_its_size_from_its_guess_on_and_keeps_its_constraint():
    search = jaxga.ask_tell(BOX, x0=[0.5, 0.5, 0.5], algorithm=Auto(workers=6), constrained=True)
    state, sizes = search.init(0), []
    np.testing.assert_allclose(search.ask(state)[0], 0.5, atol=1e-6)
    while state.running:
        points = search.ask(state)[:]
        sizes.append(len(points))
        state = search.tell(state, np.sum((points - OPTIMUM) ** 2, axis=1), points[:, 2] - 2)
    result = search.result(state)
    assert set(sizes) <= set(range(1, 7))
    assert np.mean(sizes) > 5
    assert result.success
    assert result.nfev == sum(sizes)
    np.testing.assert_allclose(result.x, [1.3, -2.1, 2], atol=1e-2)


def test_a_small_space_is_still_tried_once_and_proved():
    blocks = []
    fun = recording(lambda points: np.sum((points - 3) ** 2, axis=1), blocks)
    result = jaxga.minimize(fun, jaxga.Integer(0, 12, 2), algorithm=Auto(workers=50), max_evaluations=169)
    assert (result.reason, result.fun) == ("exhausted", 0)
    assert list(map(len, blocks)) == [50, 50, 50, 19]
    assert len(np.unique(np.concatenate(blocks), axis=0)) == 169


def test_a_fit_takes_each_jacobian_within_one_round():
    times = np.linspace(0, 4, 30)
    data = 2 * np.exp(-0.3 * times) * np.sin(7 * times) + np.random.default_rng(0).normal(0, 0.05, 30)

    def residuals(x):
        return x[0] * np.exp(-x[1] * times) * np.sin(x[2] * times) - data

    result = jaxga.least_squares(jaxga.host(residuals), [(0, 5), (0, 2), (1, 15)], algorithm=Auto(workers=10))
    assert result.success
    assert np.all(np.abs(result.x - [2, 0.3, 7]) < 4 * result.fit.stderr)
    assert np.all(result.fit.stderr < 0.1)


def test_runs_of_a_jax_objective_descend_by_its_gradient():
    result = jaxga.minimize(lambda x: jnp.sum((x - OPTIMUM) ** 2), BOX, algorithm=Auto(workers=16), runs=2)
    assert result.success.all()
    assert np.all((result.fun < 1e-9) & (result.njev > 0) & (result.nfev <= 16 * (result.nit + 1)))


@pytest.mark.parametrize("workers", [0, 2.5, True, 5000])
def test_workers_must_be_a_modest_count(workers):
    with pytest.raises((TypeError, ValueError), match="workers must be"):
        Auto(workers=workers)


def test_a_request_gets_its_answers_over_several_rounds():
    evaluator = jaxga.search(lambda x: x[0], [(0, 1)], algorithm=jaxga.algorithms.GA()).evaluator
    genomes = jnp.array([[0.25, 0.5, 0.75], [0.125, 0.375, 0.625]])[..., None]
    wanted = jnp.array([[True, False, True], [True, True, True]])
    orders = Orders.empty(Request(genomes, wanted), 1, None).replace(waiting=wanted)
    tally, rounds = evaluator.init(jnp.zeros(2, np.uint32)), []
    for counts in ([1, 2], [1, 1]):
        planned = orders.round_of(jnp.array(counts), 3)
        outcome, tally = evaluator.outcome(tally, planned.genomes, planned.valid)
        orders = orders.with_outcome(planned.places, outcome)
        rounds.append((outcome.costs.tolist(), orders.waiting.sum(axis=1).tolist()))
    assert rounds == [([0.25, 0.125, 0.375], [1, 1]), ([0.75, 0.625, np.inf], [0, 0])]
    assert tally.evaluations == 5
    np.testing.assert_array_equal(orders.outcomes.costs[wanted], genomes[wanted, 0])


def test_de_proposes_a_whole_generation_at_once():
    search = jaxga.ask_tell(BOX, algorithm=GenerationalDE(4))
    state = search.init(0)
    for _ in range(3):
        points = search.ask(state)[:]
        assert len(np.unique(points, axis=0)) == 8
        state = search.tell(state, rastrigin(points))
    assert np.isfinite(state.algorithm.pool.costs).tolist() == [True] * 8 + [False] * 40


def test_points_that_the_cap_leaves_out_are_not_taken_for_results():
    for cap in range(1000, 1400, 37):
        result = jaxga.minimize(
            jaxga.host(lambda x: 5 + rastrigin(x)), BOX, algorithm=MANY, max_evaluations=cap
        )
        assert np.all(result.evidence.fun >= 5)


def test_levels_are_begun_near_the_one_that_is_due_and_follow_the_best():
    schedule, levels = LevelSchedule(jnp.int32(1), jnp.int32(0), jnp.bool_(True)), jnp.full(8, VACANT)
    for place in range(8):
        levels = levels.at[place].set(schedule.choose(levels))
    assert sorted(levels.tolist()) == [LOCAL_ONLY] * 3 + [1, 2, 2, 2, 3]
    yes, no, course = jnp.bool_(True), jnp.bool_(False), []
    for level, missed, improves in [(1, yes, no), (2, yes, no), (1, yes, no), (3, yes, no), (5, no, yes)]:
        schedule = schedule.after(jnp.int32(level), missed, improves, patience=2)
        course.append(int(schedule.level))
    assert course == [2, 2, 2, 3, 5]


def test_workers_go_to_the_first_in_order():
    wanted, order = jnp.array([4, 9, 3, 1]), jnp.array([1, 0, 2, 3])
    assert shares(wanted, order, 12, whole=0).tolist() == [3, 9, 0, 0]
    assert shares(wanted, order, 12, whole=4).tolist() == [0, 9, 3, 0]
