import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA, Auto, Restarts, Tsoulos
from jaxga.engine.told import ROOM
from jaxga.local import LBFGS
from jaxga.stop import Generations, Rule, Stall

pytestmark = pytest.mark.usefixtures("x64")  # as a host objective is searched

BOX = [(-5, 5), (-4, 6)]
SMALL = {"algorithm": GA(8), "stop": Stall(10) | Generations(60), "history": 16}


def bumpy(x):
    return float(np.sum((x - 1.5) ** 2 - np.cos(5 * x)))


def walls(x):
    return [x[0] + x[1] - 1, np.nan if x[0] < -4 else -1]


class Measured:
    """A noisy objective whose noise depends on the order of the calls alone."""

    def __init__(self):
        self.rng, self.calls = np.random.default_rng(5), 0

    def __call__(self, x, rng=None):
        self.calls += 1
        return bumpy(x) + 0.1 * self.rng.normal()


def converse(search, fun, state=None, constraints=None, rounds=10**9):
    state = search.init(3) if state is None else state
    while rounds and state.running.any():
        trials = search.ask(state)
        told = None if constraints is None else [constraints(x) for x in trials]
        state, rounds = search.tell(state, [fun(x) for x in trials], told), rounds - 1
    return state


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("cap", [None, 43])
def test_it_equals_minimize_on_the_host(cap):
    search = jaxga.ask_tell(BOX, max_evaluations=cap, **SMALL)
    expected = jaxga.minimize(jaxga.host(bumpy), BOX, key=3, max_evaluations=cap, **SMALL)
    assert_same(search.result(converse(search, bumpy)), expected)


def test_restarts_ask_for_a_lucky_point_again_and_end_under_undeclared_noise():
    search, measured, sizes = jaxga.ask_tell(BOX, algorithm=Restarts(GA(8), Stall(40))), Measured(), set()
    state = search.init(0)
    while state.running and state.nfev < 20_000:
        trials = search.ask(state)
        sizes.add(len(trials))
        state = search.tell(state, [measured(x) for x in trials])
    assert (search.result(state).reason, sizes) == ("agreement", {1, 8})


def test_the_default_algorithm_asks_for_the_points_that_minimize_evaluates():
    asked, evaluated = [], []
    search = jaxga.ask_tell(BOX)
    result = search.result(converse(search, lambda x: asked.append(x) or bumpy(x)))
    expected = jaxga.minimize(jaxga.host(lambda x: evaluated.append(x) or bumpy(x)), BOX, key=3)
    assert_same(result, expected)
    np.testing.assert_array_equal(asked, evaluated)
    assert result.success


@pytest.mark.parametrize("workers", [1, 8])
def test_no_point_is_asked_for_twice_also_across_a_checkpoint(tmp_path, workers):
    space, asked = {"depth": jaxga.Real(0.1, 3), "ribs": jaxga.Integer(0, 8), "is_steel": jaxga.Binary(1)}, []
    search = jaxga.ask_tell(space, algorithm=Auto(workers=workers), constrained=True, max_evaluations=700)

    def mass(x):
        asked.append((float(x["depth"]), int(x["ribs"]), bool(x["is_steel"][0])))
        return x["depth"] * (1 + x["is_steel"][0]) + 0.04 * x["ribs"]

    def sag(x):
        return [2 - x["depth"] ** 3 * (1 + 0.1 * x["ribs"]), x["depth"] - 2]

    jaxga.save(tmp_path / "lab.npz", search, converse(search, mass, constraints=sag, rounds=60))
    result = search.result(converse(search, mass, jaxga.load(tmp_path / "lab.npz", search), sag))
    assert result.nfev == len(asked) == len(set(asked)) == 700
    assert result.fun == pytest.approx(min((2 / (1 + 0.1 * n)) ** (1 / 3) + 0.04 * n for n in range(9)))


def test_a_discrete_search_goes_on_once_its_oldest_answers_are_overwritten():
    weights, asked = np.sqrt(np.arange(2.0, 42)), []
    search = jaxga.ask_tell(jaxga.Binary(40), max_evaluations=ROOM + 500)
    state = converse(search, lambda x: asked.append(x.tobytes()) or abs(x @ weights - 70))
    assert state.nfev == len(asked) == ROOM + 500
    assert len(set(asked[:ROOM])) == len(set(asked[-ROOM // 2 :])) * 2 == ROOM
    assert state.fun == pytest.approx(abs(np.asarray(state.x) @ weights - 70))


def test_noise_constraints_and_maximising_equal_maximize_across_checkpoints(tmp_path):
    options = SMALL | {"max_evaluations": 403}
    search, fun = jaxga.ask_tell(BOX, constrained=True, noisy=11, maximize=True, **options), Measured()
    state, estimating = search.init(3), 0
    while state.running:
        jaxga.save(tmp_path / "lab.npz", search, converse(search, fun, state, walls, rounds=3))
        state = jaxga.load(tmp_path / "lab.npz", search)
        if state.running and state.status:
            estimating += 1
            assert (search.result(state).reason, search.result(state).nfev) == ("running", fun.calls)
    noisy = jaxga.noisy(jaxga.host(Measured()), samples=11)
    assert_same(search.result(state), jaxga.maximize(noisy, BOX, key=3, constraints=walls, **options))
    assert search.result(state).nfev == fun.calls
    assert estimating
    assert len(search.ask(state)) == 0


@pytest.mark.bit_for_bit
def test_a_batch_equals_its_runs_and_survives_a_larger_budget(tmp_path):
    short, long = (
        jaxga.ask_tell(BOX, runs=3, **SMALL | {"stop": Stall(3) | Generations(n)}) for n in (2, 60)
    )
    jaxga.save(tmp_path / "lab.npz", short, converse(short, bumpy))
    calls = []
    state = converse(long, lambda x: calls.append(x) or bumpy(x), jaxga.load(tmp_path / "lab.npz", long))
    result, single = long.result(state), long.replace(runs=None)
    assert len(calls) == result.nfev.sum() - 3 * 3 * 8
    assert len(set(result.nfev.tolist())) > 1
    first = single.result(converse(single, bumpy))
    assert result.nfev[0] == first.nfev
    np.testing.assert_allclose(result.x[0], first.x, rtol=1e-9)
    with pytest.raises(ValueError, match="runs is 3 there and 2 here"):
        jaxga.load(tmp_path / "lab.npz", long.replace(runs=2))


def test_minimize_takes_up_its_checkpoint(tmp_path):
    search = jaxga.ask_tell(BOX, **SMALL)
    jaxga.save(tmp_path / "lab.npz", search, converse(search, bumpy, rounds=4))
    resumed = jaxga.minimize(jaxga.host(bumpy), BOX, key=3, checkpoint=tmp_path / "lab.npz", **SMALL)
    assert_same(resumed, search.result(converse(search, bumpy)))


def test_it_runs_in_float32_under_jit_and_vmap():
    def solve(centre):
        search = jaxga.ask_tell(jaxga.Real(centre - 2, centre + 3, shape=2), algorithm=GA(16))

        def exchange(state):
            return search.tell(state, jnp.sum((search.ask(state).x - centre) ** 2, axis=1))

        return search.result(jax.lax.while_loop(lambda state: state.running, exchange, search.init(0)))

    result = jax.jit(jax.vmap(solve))(jnp.array([-7, 20], np.float32))
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, [[-7, -7], [20, 20]], atol=1e-3)
    assert result.success.all()


def test_trials_are_a_sequence_of_labelled_points():
    bounds = {"solvent": jaxga.Categorical(["water", "ethanol"]), "minutes": jaxga.Integer(1, 9)}
    search = jaxga.ask_tell(
        bounds, x0={"solvent": "ethanol", "minutes": 4}, algorithm=GA(8), max_evaluations=5
    )
    state = search.init(0)
    trials = search.ask(state)
    assert (len(trials), len(list(trials)), trials.valid.shape) == (5, 5, (8,))
    assert trials[0] == next(iter(trials)) == {"solvent": "ethanol", "minutes": 4}
    assert list(trials[:]["minutes"]) == [trial["minutes"] for trial in trials]
    result = search.result(search.tell(state, [3, 2, 1, 2, 3]))
    assert (result.x, result.fun, result.nfev) == (trials[2], 1, 5)


def test_failed_evaluations_are_worst_and_unwanted_rows_are_ignored():
    search = jaxga.ask_tell(BOX, max_evaluations=3, **SMALL)
    state = search.init(0)
    result = search.result(search.tell(state, [np.nan, 7, np.inf, *[-1] * 5]))
    assert (result.fun, result.nfev) == (7, 3)
    np.testing.assert_array_equal(result.x, np.asarray(search.ask(state))[1])
    assert search.result(search.tell(state, np.ma.array([0, 5, 4], mask=[1, 0, 0]))).fun == 4
    ended = search.tell(state, [np.nan] * 3)
    assert search.result(ended).reason == "no_finite_value"
    assert_same(search.tell(ended, []), ended)


@pytest.mark.parametrize(
    ("told", "error", "complaint"),
    [
        (([1.0] * 7,), ValueError, r"values must be 8 numbers, .* got shape \(7,\)"),
        ((np.ones((8, 1)),), ValueError, r"got shape \(8, 1\)"),
        ((1.0,), ValueError, r"got shape \(\)"),
        (([1.0] * 7 + [None],), TypeError, "write nan where an evaluation failed"),
        ((["1.0"] * 8,), TypeError, "values must be real numbers"),
        ((np.ones(8), np.ones(8)), ValueError, "constrained=True"),
    ],
)
def test_told_values_are_checked(told, error, complaint):
    search = jaxga.ask_tell(BOX, **SMALL)
    with pytest.raises(error, match=complaint):
        search.tell(search.init(0), *told)


def test_a_derivative_of_told_values_is_refused():
    search = jaxga.ask_tell(BOX, **SMALL)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda values: search.tell(search.init(0), values).fun)(np.ones(8))


def test_told_constraints_are_checked():
    search = jaxga.ask_tell(BOX, constrained=True, noisy=11, maximize=True, **SMALL)
    state = search.init(0)
    with pytest.raises(ValueError, match="tell needs constraints"):
        search.tell(state, np.ones(8))
    with pytest.raises(ValueError, match=r"a row for each of the values.* \(2, 8\)"):
        search.tell(state, np.ones(8), np.ones((2, 8)))
    with pytest.raises(TypeError, match="constraints must be real numbers"):
        search.tell(state, np.ones(8), np.ones(8, bool))


def test_what_cannot_ask_is_refused():
    class Sampling(Rule):
        samples = True

    for algorithm in (Tsoulos(), GA(polish=LBFGS())):
        with pytest.raises(ValueError, match="algorithm cannot serve ask/tell"):
            jaxga.ask_tell(BOX, algorithm=algorithm)
    with pytest.raises(ValueError, match="samples the objective by itself"):
        jaxga.ask_tell(BOX, algorithm=GA(), stop=Stall() | Sampling())
    with pytest.raises(TypeError, match="takes no objective"):
        jaxga.ask_tell(bumpy)
