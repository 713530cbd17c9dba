"""Host objectives in single runs. Most tests share the one program that `run` compiles."""

import enum
import functools
import multiprocessing
import os
import signal
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA
from jaxga.objectives import callback
from jaxga.objectives.host import read_constraints, read_values
from jaxga.stop import Generations
from tests.compilations import compilations

BOX = [(-1, 3), (2, 5)]


def bowl(x):
    return float(np.sum((x - [0.3, 4.1]) ** 2))


def run(fun, bounds=BOX, generations=5, **options):
    return jaxga.minimize(fun, bounds, algorithm=GA(population=8), stop=Generations(generations), **options)


def assert_same(first, second):
    assert (first.x.tolist(), first.fun, first.nfev) == (second.x.tolist(), second.fun, second.nfev)


class Counted:
    """Records values, and calls `event` in place of evaluation number `at`."""

    def __init__(self, at=None, event=None):
        self.at, self.event, self.values = at, event, []

    def __call__(self, x):
        if len(self.values) == self.at:
            self.event()
        self.values.append(bowl(x))
        return self.values[-1]


@pytest.fixture(scope="module")
def plain():
    return run(jaxga.host(bowl))


def test_a_point_is_a_float64_array_on_the_calling_thread(plain):
    seen = set()
    run(jaxga.host(lambda x: seen.add((type(x), x.shape, x.dtype, threading.get_ident())) or 0))
    assert seen == {(np.ndarray, (2,), np.dtype(float), threading.get_ident())}
    assert (plain.x.dtype, plain.fun, plain.nfev) == (np.float64, bowl(plain.x), 48)
    assert not jax.config.jax_enable_x64


def test_bounds_need_only_fit_float64():
    result = run(jaxga.host(lambda x: -x[0]), [(0, 1e300), (1e-60, 1e-50)])
    assert result.x[0] > 1e299
    assert 1e-60 <= result.x[1] <= 1e-50


def test_a_block_at_a_time_gives_the_same_run(plain):
    assert_same(run(jaxga.host(lambda rows: [bowl(x) for x in rows], vectorized=True)), plain)


def test_a_block_with_as_many_points_as_variables_still_has_them_in_rows():
    blocks = []
    run(jaxga.host(lambda rows: blocks.append(rows) or rows[:, 0], vectorized=True), max_evaluations=10)
    assert [block.shape for block in blocks] == [(8, 2), (2, 2)]
    np.testing.assert_array_equal(blocks[1], blocks[1].clip(*np.transpose(BOX)))


def test_args_arrive_untouched():
    args, seen = ("text", {"a": None}, np.arange(3), 2**70), []
    run(jaxga.host(lambda x, *given: seen.append(given) or 0), args=args)
    assert all(given is passed for given, passed in zip(seen[0], args, strict=True))


def test_dicts_in_args_keep_any_keys_and_their_order_and_jax_keys_arrive_under_jit():
    Side, seen = enum.Enum("Side", "LEFT RIGHT"), []

    def solve(key, number):
        table = {Side.RIGHT: number, Side.LEFT: 2, "key": key}
        return run(jaxga.host(lambda x, *given: seen.append(given) or 0), args=(table, labels), generations=0)

    labels, keys = {"b": "text", 1: None}, jax.random.split(jax.random.key(5), 2)
    for call in (solve, jax.jit(solve)):
        jax.block_until_ready(call(keys[1], 1.5))
        table, given = seen.pop()
        assert given is labels
        assert list(table.items()) == [(Side.RIGHT, 1.5), (Side.LEFT, 2), ("key", keys[1])]


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("where", ["caller", "thread pool", "constraints", "jit"])
def test_a_host_function_has_its_callers_precision(wide, where):
    seen = set()

    def score(x):
        seen.add(jax.config.jax_enable_x64)
        return float(jnp.sum((jax.random.normal(jax.random.key(0), (3,)) - x[0]) ** 2))

    with jax.enable_x64(wide), ThreadPoolExecutor(2) as pool:
        fun = jaxga.host(score, executor=pool if where == "thread pool" else None)
        solve = functools.partial(
            run, fun, constraints=(lambda x: -score(x)) if where == "constraints" else None
        )
        result = jax.device_get((jax.jit(solve) if where == "jit" else solve)())
        assert result.fun == score(result.x)
    assert seen == {wide}


def test_a_host_search_stays_off_an_accelerator(plain, monkeypatch):
    def devices(backend=None):
        return real("cpu") if backend == "cpu" else pytest.fail("the default backend was used")

    real = jax.devices
    monkeypatch.setattr(jax, "devices", devices)
    assert_same(run(jaxga.host(bowl)), plain)


@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: "no number"], ids=["raises", "bad answer"])
def test_when_one_task_fails_the_others_answers_are_kept(failure):
    meeting, values = threading.Barrier(8, timeout=60), []

    def simulate(x):
        if meeting.wait() == 0:
            return failure()
        time.sleep(0.2)
        values.append(bowl(x))
        return bowl(x)

    with ThreadPoolExecutor(8) as pool, pytest.raises((ZeroDivisionError, TypeError)) as caught:
        run(jaxga.host(simulate, executor=pool))
    assert (caught.value.partial_result.nfev, caught.value.partial_result.fun) == (7, min(values))


def test_an_objective_may_overwrite_its_argument(plain):
    def careless(x):
        value, x[:] = bowl(x), 0
        return value

    assert_same(run(jaxga.host(careless)), plain)


def test_an_objective_may_use_jax_and_even_search(plain):
    assert_same(
        run(jaxga.host(lambda x: jnp.asarray(bowl(x)) * 1)), run(jaxga.host(lambda x: np.float32(bowl(x))))
    )
    nested = run(jaxga.host(lambda x: bowl(x) + run(jaxga.host(bowl)).fun), generations=0)
    assert nested.fun == bowl(nested.x) + plain.fun


def test_a_second_objective_compiles_nothing_and_is_then_forgotten(plain):
    bound = len(callback._bindings)
    with compilations() as compiled:
        other = run(jaxga.host(lambda x, scale: scale * x[0]), [(5, 6), (0, 1)], args=(2,), key=9)
    assert (compiled, other.fun, len(callback._bindings)) == ([], 2 * other.x[0], bound)


def test_a_thread_pool_evaluates_side_by_side(plain):
    meeting = threading.Barrier(4, timeout=60)

    def together(x):
        meeting.wait()
        return bowl(x)

    def block(rows):
        meeting.wait()
        return [bowl(x) for x in rows]

    with ThreadPoolExecutor(4) as pool:
        assert_same(run(jaxga.host(together, executor=pool)), plain)
        assert_same(run(jaxga.host(block, vectorized=True, executor=pool)), plain)


def test_a_process_pool_gives_the_same_run_and_passes_on_errors():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_same(run(jaxga.host(np.linalg.norm, executor=pool)), run(jaxga.host(np.linalg.norm)))
        with pytest.raises(np.linalg.LinAlgError):
            run(jaxga.host(np.linalg.det, executor=pool))


def test_an_untraceable_objective_falls_back_with_one_warning_at_the_callers_line(plain):
    with pytest.warns(UserWarning, match=r"JAX cannot trace fun .* jaxga.host") as caught:
        assert_same(run(bowl), plain)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_broken_objective_raises_its_own_error_without_a_warning():
    with warnings.catch_warnings(action="error"), pytest.raises(ZeroDivisionError):
        run(lambda x: 1 // 0)


def test_a_jax_objective_that_fails_on_the_host_too_says_why_it_was_there():
    with pytest.raises(AttributeError, match=r"JAX cannot trace it \(TracerBoolConversionError"):
        run(lambda x: x.at[0].set(0).sum() if x[1] > 0 else 0)


@pytest.mark.parametrize("error", [KeyError("mine"), StopIteration(), SystemExit(3)], ids=repr)
def test_an_exception_reaches_the_caller_as_itself_with_the_work_so_far(error):
    def fail():
        raise error

    fun = Counted(at=19, event=fail)
    with pytest.raises(type(error)) as caught:
        run(jaxga.host(fun))
    assert caught.value is error
    assert caught.traceback[-1].name == "fail"
    assert (error.partial_result.nfev, error.partial_result.fun) == (19, min(fun.values))


def test_sigint_breaks_into_a_waiting_objective_and_keeps_the_best_point(plain):
    def hang():
        threading.Timer(0, os.kill, (os.getpid(), signal.SIGINT)).start()
        threading.Event().wait(60)

    fun = Counted(at=19, event=hang)
    with pytest.raises(KeyboardInterrupt) as caught:
        run(jaxga.host(fun))
    result = caught.value.result
    assert (result.nfev, len(fun.values), result.reason, result.success) == (19, 19, "interrupted", False)
    assert result.fun == min(fun.values) == bowl(result.x)
    assert_same(run(jaxga.host(bowl)), plain)


def test_sigint_cancels_the_points_that_wait_for_an_executor():
    release = threading.Event()
    fun = Counted(at=10, event=lambda: (os.kill(os.getpid(), signal.SIGINT), release.wait(60)))
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(jaxga.Interrupted) as caught:
            run(jaxga.host(fun, executor=pool))
        release.set()
    assert len(fun.values) == 11
    assert caught.value.result.fun <= min(fun.values[:8])


@pytest.mark.parametrize(
    ("fun", "vectorized", "message"),
    [
        (lambda x: x, False, r"one scalar, got shape \(2,\)"),
        (lambda x: None, False, "real numbers, got None"),
        (lambda x: 1j, False, "real numbers, got 1j"),
        (lambda rows: rows[:, :1], True, r"shape \(8,\) for 8 points, got shape \(8, 1\)"),
        (lambda rows: rows.sum(), True, r"got shape \(\)"),
        (lambda rows: rows.sum(axis=0), True, r"got shape \(2,\)"),
    ],
)
def test_a_wrong_answer_is_never_broadcast(fun, vectorized, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(jaxga.host(fun, vectorized))


def test_a_masked_answer_is_nan_and_not_the_number_under_the_mask():
    assert np.isnan(read_values(np.ma.masked, 0))
    np.testing.assert_array_equal(read_values(np.ma.log([1, -1]), np.arange(2)), [0, np.nan])


def test_constraints_may_return_any_pytree_but_no_booleans():
    assert read_constraints({"a": np.array([1.0, -4]), "b": [2, -1]}, 0).tolist() == [1, -4, 2, -1]
    assert read_constraints(np.array([[1.0, 2], [-1, 0]]), np.arange(2)).tolist() == [[1, 2], [-1, 0]]
    for output in (None, [True]):
        with pytest.raises(TypeError, match="constraints must return numbers"):
            read_constraints(output, 0)


@pytest.mark.parametrize("options", [{"fun": 3}, {"executor": 4}, {"executor": ThreadPoolExecutor}])
def test_bad_arguments_are_refused(options):
    with pytest.raises(TypeError, match=f"^{next(iter(options))} must be"):
        jaxga.host(**{"fun": bowl} | options)


def test_under_jit_and_vmap_each_run_gets_its_own_args_and_no_call_after_its_end():
    calls = []

    def shifted(x, centre, label):
        calls.append((int(centre["number"]), label))
        return np.sum((x - centre["x"]) ** 2)

    @jax.jit
    @jax.vmap
    def solve(centre, generations):
        return run(jaxga.host(shifted), generations=generations, args=(centre, "text"))

    centres = np.float32([[0, 3], [2, 4]])
    result = solve({"x": centres, "number": np.int8([0, 1])}, np.array([2, 60]))
    assert [calls.count((number, "text")) for number in (0, 1)] == result.nfev.tolist() == [24, 488]
    np.testing.assert_allclose(result.fun, np.sum((result.x - centres) ** 2, axis=1), rtol=1e-5)
    assert result.fun[1] < 1e-3


def test_labels_reach_the_objective_and_the_result_as_themselves():
    def score(x):
        return {"relu": 2, "tanh": 1, None: 3}[x["act"]] + abs(x["n"] - 3)

    bounds = {"act": jaxga.Categorical(["relu", "tanh", None]), "n": jaxga.Integer(1, 4)}
    result = run(jaxga.host(score), bounds, generations=40, x0={"act": None, "n": 4})
    assert result.x == {"act": "tanh", "n": 3}
    assert "tanh" in repr(result)
