"""constraints=True: one call gives the value and the constraints."""

import json
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA, NSGA2
from jaxga.cli import main
from jaxga.stop import Generations

BOX = [(-2, 3)] * 2
SMALL = {"algorithm": GA(8), "stop": Generations(5)}


def cost(x):
    return (x[..., 0] - 1) ** 2 + (x[..., 1] - 2) ** 2


def limits(x):
    return x - 0.5


def both(x):
    return cost(x), limits(x)


def counted(calls, fun=both):
    return lambda x, *args: calls.append(np.array(x)) or fun(x, *args)


def assert_same(found, expected):
    for name in ("x", "fun", "nfev", "violation", "constraints"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6, err_msg=name)


@pytest.fixture(scope="module")
def apart():
    return jaxga.minimize(jaxga.host(cost), BOX, constraints=limits, **SMALL)


@pytest.mark.parametrize("vectorized", [False, True])
def test_each_point_costs_one_call(apart, vectorized):
    calls = []
    with ThreadPoolExecutor(2) as pool:
        assert_same(
            jaxga.minimize(jaxga.host(counted(calls), vectorized, pool), BOX, constraints=True, **SMALL),
            apart,
        )
    assert len(np.vstack(calls)) == apart.nfev


def test_processes(apart):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert_same(jaxga.minimize(jaxga.host(both, executor=pool), BOX, constraints=True, **SMALL), apart)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxga.vectorized], ids=["plain", "vectorized"])
def test_a_jax_function_runs_once_for_each_block(wrap):
    calls = []

    def simulate(x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return both(jax.pure_callback(counted(calls, lambda x: x), shape, x, vmap_method="expand_dims"))

    found = jaxga.minimize(wrap(simulate), BOX, constraints=True, **SMALL)
    assert_same(found, jaxga.minimize(cost, BOX, constraints=limits, **SMALL))
    assert len(np.vstack(calls)) <= found.nfev + 8  # a finished run may evaluate one masked block


def test_the_default_differentiates_both_parts_and_gives_aux():
    result = jaxga.minimize(lambda x: (*both(x), {"sum": x.sum()}), BOX, constraints=True, has_aux=True)
    assert (result.success, result.njev > 0, result.active.tolist()) == (True, True, [True, True])
    np.testing.assert_allclose([*result.x, result.aux["sum"]], [0.5, 0.5, 1], atol=1e-4)


def test_runs_under_vmap_with_their_own_args_and_one_guess_get_their_own_constraints():
    calls = []
    fun = jaxga.host(counted(calls, lambda x, limit: (cost(x), x - limit)))

    def solve(limit):
        return jaxga.minimize(fun, BOX, args=(limit,), x0=[0.9, 1.9], constraints=True, **SMALL)

    results = jax.vmap(solve)(jnp.array([2.0, 0.0]))
    np.testing.assert_allclose(results.constraints[:, :2], results.x - np.array([[2], [0]]), atol=1e-6)
    assert len(calls) == results.nfev.sum()


def test_failed_and_slow_calls_are_worst_and_not_repeated():
    calls = []

    def simulate(x):
        time.sleep(1.0 * (x[0] > 2.5))
        return float("nan") if x[1] < 0 else (*both(x), "aux")

    fun = jaxga.host(counted(calls, simulate), timeout=0.3)
    result = jaxga.minimize(
        fun, BOX, x0=[[2.9, 1], [0, -1], [0, 0.1]], constraints=True, has_aux=True, **SMALL
    )
    assert (result.violation, result.aux, result.nfev) == (0, "aux", len(calls))
    assert result.nfail == sum(x[0] > 2.5 or x[1] < 0 for x in calls) >= 2


def test_a_crash_within_a_generation_costs_no_call_twice(apart, tmp_path):
    calls = []

    def run(last):
        def simulate(x):
            if len(calls) == last:
                raise RuntimeError("crash")
            return counted(calls)(x)

        return jaxga.minimize(jaxga.host(simulate), BOX, constraints=True, checkpoint=tmp_path / "c", **SMALL)

    with pytest.raises(RuntimeError, match="crash"):
        run(21)
    assert_same(run(None), apart)
    assert len(calls) == apart.nfev


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxga.host], ids=["device", "host"])
def test_fronts_fits_and_noise(wrap):
    options = {"constraints": True, "stop": Generations(5)}
    front = jaxga.pareto(
        wrap(lambda x: ({"a": x[0], "b": -x[0]}, limits(x))), BOX, algorithm=NSGA2(8), **options
    )
    assert (front.names, front.x.max() <= 0.5) == (("a", "b"), True)
    fit = jaxga.least_squares(wrap(lambda x: (x - 1, limits(x))), BOX, algorithm=GA(8), **options)
    noisy = jaxga.minimize(jaxga.noisy(wrap(lambda x, key: both(x))), BOX, algorithm=GA(8), **options)
    for result in (fit, noisy):
        np.testing.assert_allclose(result.constraints, result.x - 0.5, atol=1e-6)


def test_the_command_line(apart, tmp_path, capsys):
    (tmp_path / "f.py").write_text("def f(x): return (x[0] - 1) ** 2 + (x[1] - 2) ** 2, x - 0.5")
    options = "--bounds=-2,3 --dim 2 --host --constraints true --algorithm ga(8) --stop generations(5) --json"
    assert main(["run", f"{tmp_path}/f.py:f", *options.split()]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == pytest.approx(apart.x.tolist())


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxga.host], ids=["device", "host"])
def test_a_function_without_constraints_is_refused(wrap):
    with pytest.raises(TypeError, match=r"must return a pair \(value, constraints\)"):
        jaxga.minimize(wrap(cost), BOX, constraints=True, **SMALL)
