"""Calls that hang, fail or kill their worker, and the pools that make them."""

import multiprocessing
import sys
import threading
import time
import types
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import jaxga
from jaxga.algorithms import GA
from jaxga.objectives import pool as pools
from jaxga.objectives.tasks import Tasks
from jaxga.objectives.timeouts import Lost, within
from jaxga.stop import Generations
from tests.compilations import compilations
from tests.objectives import simulators

# The guess lies where the simulators misbehave, and the first generation has no other point there.
OPTIONS = {"bounds": [(-5, 5)] * 2, "x0": [5, 0], "algorithm": GA(8), "stop": Generations(0)}


def processes(count=2):
    return ProcessPoolExecutor(count, mp_context=multiprocessing.get_context("spawn"))


def assert_same(result, other):
    jax.tree.map(np.testing.assert_array_equal, result, other)


@pytest.fixture(scope="module")
def with_nan():
    result = jaxga.minimize(jaxga.host(lambda x: np.nan if x[0] == 5 else simulators.bowl(x)), **OPTIONS)
    assert (result.nfail, result.nfev) == (1, 8)
    return result


@pytest.mark.parametrize("pool", [None, lambda: ThreadPoolExecutor(1), lambda: processes(1)])
def test_a_hanging_call_is_nan_and_frees_its_worker(pool, with_nan):
    executor = pool and pool()
    fun = jaxga.host(simulators.hanging_at_the_edge, executor=executor, timeout=0.5)
    assert_same(jaxga.minimize(fun, **OPTIONS), with_nan)
    if executor:
        executor.shutdown()


def test_waiting_for_a_worker_is_not_timed():
    with ThreadPoolExecutor(1) as pool:
        fun = jaxga.host(lambda x: time.sleep(0.1) or 0.0, executor=pool, timeout=0.6)
        assert jaxga.minimize(fun, **OPTIONS).nfail == 0


def test_an_endless_loop_is_broken_off():
    left = threading.Event()

    def endless():
        try:
            while True:
                time.sleep(0.001)
        finally:
            left.set()

    assert isinstance(within(0.05, endless), Lost)
    assert left.wait(60)


def test_a_timed_call_keeps_its_errors_and_its_settings():
    with pytest.raises(ZeroDivisionError):
        jaxga.minimize(jaxga.host(lambda x: 1 // 0, timeout=60), **OPTIONS)
    with jax.enable_x64(True):
        assert (
            jaxga.minimize(jaxga.host(lambda x: jnp.ones(()).dtype.itemsize, timeout=60), **OPTIONS).fun == 8
        )


def test_blocks_residuals_and_constraints_time_out_too():
    def late(x):
        time.sleep(600 * np.any(x[..., 0] == 5))
        return x - 1

    block = jaxga.host(lambda points: late(points).sum(axis=1), vectorized=True, timeout=0.5)
    assert jaxga.minimize(block, **OPTIONS).nfail == 8
    assert jaxga.least_squares(jaxga.host(late, timeout=0.5), **OPTIONS).nfail == 1
    limits = [jaxga.host(late, timeout=0.5), lambda x: -1.0]
    result = jaxga.maximize(jaxga.host(lambda x: x[0]), **OPTIONS, constraints=limits)
    assert result.violation == 0
    assert result.fun <= 1


@pytest.mark.parametrize("wrap", [jaxga.host, lambda fun: fun], ids=["host", "jax"])
def test_a_search_in_which_most_calls_fail_says_so(wrap):
    options = OPTIONS | {"x0": None, "algorithm": GA(64)}
    few, most = (
        jaxga.minimize(wrap(lambda x, edge: jnp.where(x[0] > edge, jnp.nan, x[0])), **options, args=(edge,))
        for edge in (3.0, -3.0)
    )
    assert 0 < few.nfail < 32 < most.nfail < 64
    assert "failed" not in few.message
    assert f"Most calls failed, {most.nfail} of 64" in most.message
    assert f"nfail: {few.nfail}" in repr(few)
    assert "1 of 2 runs: Most calls failed" in jax.tree.map(lambda *rows: np.stack(rows), few, most).message


@pytest.mark.parametrize(
    "fun",
    [lambda x: None, jaxga.host(lambda x: None), jaxga.host(lambda x: [None] * len(x), vectorized=True)],
)
def test_none_gets_the_advice_to_return_nan(fun):
    with pytest.raises((TypeError, ValueError), match=r"None.*nan"):
        jaxga.minimize(fun, **OPTIONS)


@pytest.mark.parametrize("timeout", [0, -1, np.nan, "5"])
def test_a_timeout_is_a_positive_number(timeout):
    with pytest.raises((TypeError, ValueError), match="timeout must be"):
        jaxga.host(abs, timeout=timeout)


def test_what_a_pool_cannot_be_sent_is_refused_before_compiling(monkeypatch):
    notebook = types.ModuleType("notebook")
    exec("def loss(x): return 0", vars(notebook))
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    cases = [(lambda x: 0, (), "fun .* top level"), (notebook.loss, (), "fun .*notebook")]
    with processes(1) as pool, compilations() as names:
        for fun, args, message in [*cases, (simulators.bowl, (threading.Lock(),), "args .* plain data")]:
            with pytest.raises(TypeError, match=message):
                jaxga.minimize(jaxga.host(fun, executor=pool), [(-5, 5)] * 2, args=args)
    assert not [name for name in names if "advance" in name or "first_state" in name]


def test_idle_workers_are_mentioned_once():
    with ThreadPoolExecutor(40) as pool:
        fun = jaxga.host(simulators.bowl, executor=pool)
        with pytest.warns(UserWarning, match=r"40 workers.* at most 8 .*Auto\(workers=40\)") as caught:
            jaxga.minimize(fun, **OPTIONS)
        assert [warning.filename for warning in caught] == [__file__]


def test_a_killed_worker_changes_nothing(tmp_path):
    options = OPTIONS | {"stop": Generations(3)}
    with processes() as pool, pytest.warns(UserWarning, match="has died"):
        result = jaxga.minimize(
            jaxga.host(simulators.killed_once, executor=pool), **options, args=(tmp_path,)
        )
    assert_same(result, jaxga.minimize(jaxga.host(simulators.bowl), **options))
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(
    ("fun", "timeout"),
    [
        (simulators.crashing_at_the_edge, None),
        (simulators.holding_the_gil_at_the_edge, 0.5),
        (simulators.frozen_at_the_edge, 0.5),
    ],
)
def test_a_call_that_takes_its_worker_with_it_fails_alone(fun, timeout, with_nan):
    with processes() as pool, pytest.warns(UserWarning, match="has died"):
        assert_same(jaxga.minimize(jaxga.host(fun, executor=pool, timeout=timeout), **OPTIONS), with_nan)


def test_workers_that_always_die_end_the_search(monkeypatch):
    monkeypatch.setattr(pools, "_MOST_DEATHS", 0)
    with pools.Pool(1) as pool, pytest.raises(BrokenExecutor, match="died in 4 calls in a row"):
        jaxga.minimize(jaxga.host(simulators.always_crashing, executor=pool), **OPTIONS)


def test_our_pool_kills_what_a_late_call_has_started(tmp_path):
    with pools.Pool(1) as pool:
        pool.submit(simulators.bowl, np.ones(1)).result()
        assert isinstance(pool.submit(within, 2, simulators.leaving_a_child, tmp_path / "pid").result(), Lost)
    pid, end = int((tmp_path / "pid").read_text()), time.monotonic() + 60
    while pid in {each.pid for each in psutil.process_iter(["status"]) if each.info["status"] != "zombie"}:
        assert time.monotonic() < end


def test_on_windows_a_late_calls_whole_tree_of_processes_is_killed(monkeypatch):
    commands = []
    monkeypatch.setattr(pools, "os", types.SimpleNamespace(kill=lambda *_: None))
    monkeypatch.setattr(pools.subprocess, "run", lambda command, **_: commands.append(command))
    pools._kill_with_children(1234)
    assert commands == [["taskkill", "/F", "/T", "/PID", "1234"]]


def test_whatever_a_worker_raises_reaches_the_user_and_breaks_no_pool():
    cases = {
        "plain": (simulators.SolverError, "^7: inverted mesh$"),
        "lock": (simulators.SolverError, "^7: inverted mesh$"),
        "local": (RuntimeError, "Local: inverted mesh"),
        "pool": (BrokenExecutor, "^inverted mesh$"),
        "returned": (TypeError, "output cannot be unpickled"),
    }
    with processes(1) as pool:
        fun = jaxga.host(simulators.raising, executor=pool)
        for kind, (expected, message) in cases.items():
            with pytest.raises(expected, match=message) as caught:
                jaxga.minimize(fun, **OPTIONS, args=(kind,))
            assert kind != "plain" or (caught.value.code, "in raising" in str(caught.value.__cause__)) == (
                7,
                True,
            )
        with pytest.raises(simulators.SolverError):
            jaxga.minimize(fun, **OPTIONS, args=(np.array(["plain"] * 2),), in_axes=0)
        assert pool.submit(abs, -1).result() == 1


def test_an_exception_that_comes_with_the_deadline_is_not_dropped():
    with ThreadPoolExecutor(1) as pool:
        tasks = Tasks(pool, None, lambda number, outcome: outcome())
        tasks.submit(0, lambda: 1 // 0)
    with pytest.raises(ZeroDivisionError):
        tasks.collect(is_over=lambda: True)


@pytest.mark.parametrize("form", ["objective", "constraints", "workers", "front"])
def test_a_lost_call_leaves_no_proof_even_after_a_checkpoint(form, tmp_path):
    def late(n):
        time.sleep(600 * (n == 3))
        return (n, -n) if form == "front" else -1.0 if form == "constraints" else float(abs(n - 3))

    fun, options = jaxga.host(late, timeout=0.5), {"checkpoint": tmp_path / "c.npz"}
    if form == "constraints":
        fun, options = jaxga.host(float), options | {"constraints": fun}
    options |= {"algorithm": jaxga.algorithms.Auto(workers=4)} if form == "workers" else {}
    for cap in (500, 1000):
        solve = jaxga.pareto if form == "front" else jaxga.minimize
        result = solve(fun, jaxga.Integer(0, 5), max_evaluations=cap, **options)
        assert (result.reason, result.success, result.nfev) == ("incomplete", False, 6)


def test_the_functions_own_nan_is_an_answer_but_the_message_tells_of_it():
    result = jaxga.minimize(jaxga.host(lambda n: np.nan if n == 3 else float(n)), jaxga.Integer(0, 5))
    assert (result.reason, result.success) == ("exhausted", True)
    assert "of those that did not give NaN" in result.message


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(**settings, scheduler_kwargs={"allowed_failures": 0}) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_bare_dask_client_serves_and_keeps_the_answers_under_way_when_a_call_raises(client, tmp_path):
    (tmp_path / "second").mkdir()
    fun = jaxga.host(simulators.raising_while_another_works, executor=client)
    with pytest.raises(KeyError, match="inverted mesh") as caught:
        jaxga.minimize(fun, **OPTIONS, args=(tmp_path,))
    assert 1 <= caught.value.partial_result.nfev == len(list(tmp_path.glob("*.answer"))) < 7


def test_a_frozen_dask_worker_is_restarted(client, tmp_path):
    fun = jaxga.host(simulators.frozen_once, executor=client, timeout=1)
    result = jaxga.minimize(fun, **OPTIONS, args=(tmp_path,))
    assert 1 <= result.nfail < result.nfev == 8
    client.wait_for_workers(2, timeout=60)


def test_dask_gives_the_same_runs_through_timeouts_and_deaths(client, with_nan):
    executor = client.get_executor(pure=False)
    hanging = jaxga.host(simulators.hanging_at_the_edge, executor=executor, timeout=1)
    assert_same(jaxga.minimize(hanging, **OPTIONS), with_nan)
    result = jaxga.minimize(jaxga.host(simulators.crashing_at_the_edge, executor=executor), **OPTIONS)
    assert result.nfev == 8
    assert 1 <= result.nfail < 8
