"""A JAX objective in single runs and in the user's own loop."""

import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA
from jaxga.drivers import progress
from jaxga.stop import Generations, Rule, Target
from tests.compilations import compilations

BOX, CENTRE, ALGORITHM = [(-1, 3), (2, 5)], np.array([0.3, 4.1]), GA(population=8)
traces = []


def bowl(x, centre):
    traces.append(x)
    return jnp.sum((x - centre) ** 2)


def options(target=-1, generations=30, centre=CENTRE):
    return {"args": (centre,), "algorithm": ALGORITHM, "stop": Target(target) | Generations(generations)}


def run(bounds=BOX, key=0, progress=False, **settings):
    return jaxga.minimize(bowl, bounds, key, progress=progress, **options(**settings))


@pytest.fixture(scope="module")
def plain():
    return run()


def test_a_run_is_float32_silent_and_without_a_history(plain, capfd):
    assert (plain.x.dtype, plain.nit, plain.nfev, plain.njev, plain.history) == (np.float32, 30, 248, 0, None)
    assert isinstance(plain.x, jax.Array)
    assert run(key=jax.random.key(0)).fun == plain.fun
    assert capfd.readouterr() == ("", "")


def test_new_values_run_the_objectives_python_once_and_compile_nothing(plain):
    traces.clear()
    with compilations() as compiled:
        result = run([(0.5, 9.0), (-4, 4)], key=2**40, target=1e-2, generations=1e3, centre=np.ones(2))
    assert (compiled, len(traces), result.reason) == ([], 1, "target")
    assert np.sum((np.asarray(result.x) - 1) ** 2) < 1e-2


def test_a_budget_lifts_the_default_cap():
    result = run(generations=13_000)
    assert (result.nfev, result.reason) == (104_008, "generations")


@pytest.mark.parametrize(("size", "cap"), [(1, 100_000), (7, 350_000)])
def test_without_a_budget_there_is_a_default_cap(size, cap):
    search = jaxga.search(jnp.sum, [(0, 1)] * size, algorithm=ALGORITHM, stop=Target(-1))
    assert search.evaluator.limit == cap


def test_the_progress_bar_ends_at_the_result(plain, capfd):
    assert run(progress=True).fun == plain.fun
    out, err = capfd.readouterr()
    assert out == ""
    assert "248 evaluations" in err.splitlines()[-1]
    assert f"best {plain.fun:.6g}" in err.splitlines()[-1]


def test_sigint_ends_a_device_run_with_its_best_point(monkeypatch):
    sent = []

    def interrupt_once_under_way(self, snapshot):
        if snapshot.evaluations and not sent:
            sent.append(snapshot.evaluations)
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(progress.Progress, "show", interrupt_once_under_way)
    with pytest.raises(jaxga.Interrupted) as caught:
        run(generations=10**8)
    result = caught.value.result
    assert (result.reason, result.success) == ("interrupted", False)
    assert result.nfev >= sent[0]
    assert result.fun == pytest.approx(np.sum((np.asarray(result.x) - np.float32(CENTRE)) ** 2), abs=1e-6)


@pytest.mark.bit_for_bit
def test_a_scan_of_steps_is_the_same_run_and_stays_frozen_after_its_end(plain):
    search = jaxga.search(bowl, BOX, **options())
    state, states = jax.lax.scan(lambda state, _: (search.step(state),) * 2, search.init(0), length=35)
    states, result = jax.device_get((states, search.result(state)))
    assert states.running.tolist() == [True] * 30 + [False] * 5
    assert all((rows[30:] == rows[30]).all() for rows in jax.tree.leaves(states))
    assert (result.nfev, result.status) == (plain.nfev, plain.status)
    np.testing.assert_allclose(result.x, plain.x, rtol=1e-5)


def test_under_jit_progress_is_printed_in_lines(capfd):
    result = jax.jit(lambda: run(generations=150, progress=True))()
    jax.effects_barrier()
    lines = capfd.readouterr().err.splitlines()
    assert [line.split(":")[0] for line in lines] == ["generation 99", "generation 150"]
    assert lines[-1].endswith(f"best {result.fun:.6g}, 1,208 evaluations")


class Idle(Rule):
    """A user's rule: stop after `limit` generations without a gain, in a row or not."""

    limit: int = 5

    def init(self, seen):
        return seen.best, 0

    def update(self, state, seen):
        record, idle = state
        idle += seen.best >= record
        return (seen.best, idle), idle >= self.limit


def test_a_users_stateful_rule_works_under_vmap():
    def solve(limit):
        settings = options() | {"stop": Idle(limit) | Generations(50), "history": 64}
        return jaxga.minimize(bowl, BOX, **settings)

    result = jax.device_get(jax.jit(jax.vmap(solve))(np.array([2, 9, 99])))
    assert result.reason.tolist() == ["idle", "idle", "generations"]
    assert (result.status.tolist(), result.success.tolist()) == ([100, 100, 10], [True, True, False])
    idle = np.flatnonzero(np.diff(result.history.fun[2]) == 0) + 1
    assert result.nit.tolist() == [idle[1], idle[8], 50]


def test_with_no_finite_value_the_best_point_is_still_one_that_was_evaluated():
    evaluator = jaxga.search(lambda x: jnp.nan * x[0], [(0, 1)], algorithm=ALGORITHM).evaluator
    genomes, valid = jnp.array([[0.25], [0.75]]), np.array([False, True])
    _, tally = jax.jit(lambda: evaluator(evaluator.init(jnp.zeros(2, np.uint32)), genomes, valid))()
    assert (tally.best.x.tolist(), tally.evaluations) == ([0.75], 1)
