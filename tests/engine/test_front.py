"""`pareto` around the algorithms, mostly with the one that compiles soonest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import stop
from jaxga.algorithms import GA, NSGA2, Restarts
from tests.contract.on_device import assert_same

BOX, SMALL = [(-1, 3)] * 2, {"algorithm": NSGA2(16), "stop": stop.Generations(20)}


def bowls(x, centre=2.0):
    return (x**2).sum(), ((x - centre) ** 2).sum()


@pytest.fixture(scope="module")
def batch():
    return jaxga.pareto(bowls, BOX, runs=3, **SMALL)


def with_values(batch, values):
    values = np.array(values, float)
    return batch[0].replace(x={"row": np.arange(len(values))}, fun=values, mask=np.ones(len(values), bool))


def test_the_knee_and_weights_pick_a_point_whatever_the_units(batch):
    convex = with_values(batch, [(0, 1000), (0.05, 400), (0.3, 300), (1, 0)])
    assert (convex.pick().row, convex.pick().x, convex.pick().fun.tolist()) == (1, {"row": 1}, [0.05, 400])
    assert [convex.pick(weights).row for weights in ([1, 0], [3, 1], [1, 1], [0, 2])] == [0, 1, 2, 3]
    assert with_values(batch, [(0, 1), (0.5, 0.9), (0.7, 0.7), (1, 0)]).pick().row == 2


def test_each_run_of_a_batch_has_its_pick_under_jit_too(batch):
    for weights in (None, jnp.array([1.0, 4.0])):
        picked = jax.jit(lambda front, weights: front.pick(weights))(batch, weights)
        assert_same(picked, batch.pick(weights))
        np.testing.assert_array_equal(picked.fun, [run.trimmed().pick(weights).fun for run in batch])


@pytest.mark.parametrize("weights", [[1], [0, 0], [-1, 2], [1, np.nan], "knee"])
def test_bad_weights(batch, weights):
    with pytest.raises(ValueError, match="weights must be 2 numbers"):
        batch.pick(weights)


def test_fronts_print_and_have_no_best(batch):
    assert "points in 2 objectives" in repr(batch[0])
    assert "fronts: median" in repr(batch)
    with pytest.raises(AttributeError, match="pick"):
        _ = batch.best
    with pytest.raises(TypeError, match="one run"):
        batch.trimmed()


def test_data_sets_and_a_loop_of_ones_own():
    centres = jnp.array([1.0, 2.0])
    result = jaxga.pareto(bowls, BOX, args=(centres,), in_axes=0, **SMALL)
    np.testing.assert_allclose(result.fun[:, 0, 1], [2, 8], rtol=0.3)
    search = jaxga.search(bowls, BOX, args=(centres[1],), objectives=2, **SMALL)
    np.testing.assert_allclose(search.result(search.advance(search.init(0))).fun, result.fun[1], atol=1e-4)


class Spent(stop.Rule):
    def update(self, state, seen):
        return state, seen.evaluations > 100


@pytest.mark.parametrize(
    ("rule", "spent"), [(stop.Evaluations(40) | stop.Generations(9), 48), (Spent(), 112)]
)
def test_rules_that_need_no_best_value_work(rule, spent):
    assert jaxga.pareto(bowls, BOX, algorithm=NSGA2(16), stop=rule).nfev == spent


@pytest.mark.parametrize(
    "rule",
    [
        stop.Target(0),
        stop.Stall() | stop.Generations(5),
        stop.Spread(),
        stop.Variance(),
        stop.Converged(),
        stop.Andi(),
        stop.Markov(),
        stop.GeneMatrix(),
        stop.Landmarks(),
    ],
    ids=lambda rule: type(rule).__name__,
)
@pytest.mark.filterwarnings("ignore:The Markov rule")
def test_rules_that_need_one_are_refused_before_any_call(rule):
    with pytest.raises(ValueError, match="stop needs a single best value"):
        jaxga.pareto(jaxga.host(pytest.fail), BOX, algorithm=NSGA2(16), stop=rule)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxga.pareto(bowls, BOX, algorithm=GA()), "GA serves one objective"),
        (lambda: jaxga.pareto(bowls, BOX, algorithm=Restarts(NSGA2())), "Restarts serves one objective"),
        (lambda: jaxga.minimize(jnp.sum, BOX, algorithm=NSGA2()), "call jaxga.pareto"),
        (lambda: jaxga.pareto(jnp.sum, BOX), "use jaxga.minimize"),
        (lambda: jaxga.pareto(jaxga.host(np.sum), BOX, **SMALL), "use jaxga.minimize"),
        (lambda: jaxga.pareto(lambda x: jnp.tile(x, 17), BOX), "2 to 32 objectives, got 34"),
        (lambda: jaxga.pareto(jaxga.host(lambda x: np.tile(x, 5)), BOX, **SMALL), "pass objectives=10"),
        (lambda: jaxga.pareto(bowls, BOX, objectives=3), "must return 3 objectives"),
        (lambda: jaxga.pareto(jaxga.host(lambda x: None), BOX, **SMALL), r"return float\('nan'\)"),
        (lambda: jaxga.pareto(jaxga.noisy(bowls), BOX), "cannot be noisy"),
        (lambda: jaxga.pareto(bowls, [(0, 1)] * 2001, constraints=jnp.sum), "at most 2,000 variables"),
        (lambda: jax.jit(lambda: jaxga.pareto(jaxga.host(bowls), BOX))(), "objectives=2"),
        (lambda: jaxga.ask_tell(BOX, objectives=2, maximize=True), "maximize cannot go with"),
        (lambda: jaxga.ask_tell(BOX, objectives=1), "objectives must be"),
        (lambda: NSGA2(crossover_rate=2), "crossover_rate"),
        (
            lambda: jax.grad(lambda c: jaxga.pareto(bowls, BOX, 0, (c,), **SMALL).fun.sum())(2.0),
            "it is a front",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_changing_number_of_values_is_refused_and_nothing_is_lost():
    calls = []

    def fickle(x):
        calls.append(x)
        return [*bowls(x), *[0] * (len(calls) > 40)]

    with pytest.raises(ValueError, match="must return 2 objectives at every point, got 3") as caught:
        jaxga.pareto(jaxga.host(fickle), BOX, **SMALL)
    assert (caught.value.partial_result.nfev, caught.value.partial_result.fun.shape[1]) == (40, 2)


def test_a_lone_nan_is_a_failed_call_even_the_first():
    calls = []

    def frail(x):
        calls.append(x)
        return np.nan if len(calls) < 20 else [*bowls(x), x[0]]

    result = jaxga.pareto(jaxga.host(frail), BOX, **SMALL)
    assert (result.nfail, result.fun.shape[1], np.isfinite(result.fun).all()) == (19, 3, True)


def test_a_data_set_that_only_fails_takes_no_objective_from_the_others():
    def frail(x, centre):
        return np.nan if np.isnan(centre) else [*bowls(x, centre), x[0]]

    result = jaxga.pareto(
        jaxga.host(frail), BOX, args=(np.array([np.nan, 2]),), in_axes=0, max_evaluations=64, **SMALL
    )
    assert (result.reason[0], result.fun.shape) == ("no_finite_value", (2, 16, 3))
    np.testing.assert_array_equal(result.fun[1, :, 2], result.x[1, :, 0])


def test_a_host_function_under_jit():
    result = jax.jit(lambda: jaxga.pareto(jaxga.host(bowls), BOX, objectives=2, **SMALL))()
    np.testing.assert_allclose(result.fun, np.transpose(jax.vmap(bowls)(result.x)), rtol=1e-5)


def test_without_a_feasible_point_the_least_violation_is_given():
    result = jaxga.pareto(bowls, BOX, constraints=lambda x: 5 - x[0], **SMALL)
    assert (result.reason, result.success, result.fun.shape) == ("infeasible", False, (1, 2))
    assert result.violation == pytest.approx(5 - result.x[0, 0]) == pytest.approx(2, abs=0.05)


def test_told_values_need_a_row_for_each_trial():
    search = jaxga.ask_tell(BOX, objectives=2, constrained=True, **SMALL)
    state = search.init(0)
    for values in (np.zeros(16), np.zeros((16, 3)), np.zeros((5, 2))):
        with pytest.raises(ValueError, match="values must"):
            search.tell(state, values, np.zeros(len(values)))
    values = np.array([(0, np.nan), (-1, -1), (1, 2), (2, 1), *[(3, 3)] * 12])
    result = search.result(search.tell(state, values, 1.0 * (np.arange(16) == 1)))
    assert result.fun.tolist() == [[1, 2], [2, 1]]


@pytest.mark.parametrize("algorithm", [NSGA2(16), jaxga.algorithms.Auto()], ids=["NSGA2", "Auto"])
def test_a_checkpoint_pays_for_no_point_twice_and_ends_as_one_call_does(algorithm, tmp_path):
    calls = []

    def solve(breaks_at=None, values=bowls, **options):
        def fun(x):
            if len(calls) == breaks_at:
                raise KeyboardInterrupt
            calls.append(x)
            return values(x)

        return jaxga.pareto(jaxga.host(fun), BOX, algorithm=algorithm, **options)

    seen = []
    whole = solve(max_evaluations=700, callback=seen.append)
    assert (len(seen) > 20, seen[0].fun.shape[1], seen[0].reason) == (True, 2, "running")
    calls.clear()
    with pytest.raises(jaxga.Interrupted):
        solve(45, max_evaluations=300, checkpoint=tmp_path / "run.npz")
    assert solve(max_evaluations=300, checkpoint=tmp_path / "run.npz").nfev == 300
    with pytest.raises(ValueError, match="must return 2 objectives"):
        solve(values=lambda x: [1, 2, 3], max_evaluations=700, checkpoint=tmp_path / "run.npz")
    calls.pop()
    assert_same(solve(max_evaluations=700, checkpoint=tmp_path / "run.npz"), whole)
    assert len(calls) == 700
