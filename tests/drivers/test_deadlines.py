"""`max_seconds` and `callback`. No test asks for speed: each search would else run for hours."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA
from jaxga.drivers.clock import Clock
from jaxga.drivers.lanes import Lanes
from jaxga.drivers.placement import core_count
from jaxga.stop import Generations
from jaxga.tracing import compiling

OPTIONS = {"bounds": [(-5, 5)] * 2, "algorithm": GA(8), "stop": Generations(5)}
ENDLESS = OPTIONS | {"stop": Generations(2**27)}


def bowl(x):
    return ((x - 1) ** 2).sum()


def counted(seen, pause=0.0):
    def fun(x):
        time.sleep(pause)
        seen.append(bowl(x))
        return seen[-1]

    return jaxga.host(fun)


@pytest.mark.parametrize("runs", [None, 3])
@pytest.mark.parametrize("hosted", [False, True])
def test_the_time_limit_gives_the_best_so_far(runs, hosted):
    seen = []
    result = jaxga.minimize(counted(seen) if hosted else bowl, **ENDLESS, runs=runs, max_seconds=0.2)
    assert np.all(result.reason == "max_seconds")
    assert not np.any(result.success)
    assert "max_seconds" in result.message
    assert result.best.fun == pytest.approx(bowl(result.best.x))
    if hosted:
        assert (np.sum(result.nfev), result.best.fun) == (len(seen), min(seen))


def test_runs_that_never_began_say_so_and_those_that_ended_keep_their_reason():
    options = ENDLESS | {"stop": jaxga.stop.Target(-1) | ENDLESS["stop"], "max_seconds": 0.5}
    floors = np.tile([-1e3, 0.0], 2000)
    result = jaxga.minimize(lambda x, floor: bowl(x) + floor, **options, args=(floors,), in_axes=0)
    assert list(result.reason[:2]) == ["target", "max_seconds"]
    assert (result.reason[-2], result.nfev[-2], result.fun[-2]) == ("max_seconds", 0, np.inf)


@pytest.mark.bit_for_bit
def test_a_slow_generation_is_cut_short_and_a_checkpoint_repeats_no_call(tmp_path):
    seen, reasons = [], []
    while "generations" not in reasons:
        before = len(seen)
        result = jaxga.minimize(
            counted(seen, 0.02), **OPTIONS, max_seconds=0.05, checkpoint=tmp_path / "c.npz"
        )
        assert len(seen) - before <= 3
        reasons.append(result.reason)
    assert set(reasons[:-1]) == {"max_seconds"}
    assert result.nfev == len(seen)
    jax.tree.map(np.testing.assert_array_equal, result, jaxga.minimize(jaxga.host(bowl), **OPTIONS))


def test_the_time_limit_does_not_wait_for_an_executor_and_keeps_its_answers():
    release, seen = threading.Event(), []

    def fun(x):
        if len(seen) >= 3:
            release.wait(60)
        seen.append(bowl(x))
        return bowl(x)

    with ThreadPoolExecutor(1) as pool:
        result = jaxga.minimize(jaxga.host(fun, executor=pool), **OPTIONS, max_seconds=1)
        assert (result.reason, result.nfev, result.fun) == ("max_seconds", len(seen), min(seen))
        release.set()
    assert len(seen) == 4


def test_only_its_own_compiling_stops_a_searchs_clock():
    def compile_slowly(clock):
        with clock.compiling.following(), compiling.program_call():
            compiling.begin()
            time.sleep(0.4)

    own, other = Clock(0.3), Clock(0.3)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        own.start()
        other.start()
        pool.submit(compile_slowly, own).result()
    assert (own.expired, other.expired) == (False, True)
    time.sleep(0.4)
    assert own.expired


def test_runs_that_never_began_take_no_lane(monkeypatch):
    turns, turn = [], Lanes._fill_and_step
    monkeypatch.setattr(Lanes, "_fill_and_step", lambda *args: turns.append(turn(*args)))
    result = jaxga.minimize(bowl, **ENDLESS, runs=100_000, max_seconds=0.2)
    assert len(turns) <= core_count()
    assert set(result.reason) == {"max_seconds"}
    assert result.nfev[0] > result.nfev[-1] == 0


def test_a_large_batch_pauses_between_looks_for_much_longer_than_they_take():
    looks = []

    def slow(result):
        looks.append(time.monotonic())
        time.sleep(0.02)

    jaxga.minimize(bowl, **OPTIONS, runs=100_000, callback=slow)
    # Each core may find a look due at the same moment, and the final result is always shown.
    assert 2 <= len(looks) <= 1 + core_count() * (2 + (looks[-1] - looks[0]) / 0.4)


@pytest.mark.bit_for_bit
def test_a_callback_sees_each_generation_on_the_calling_thread_and_changes_nothing():
    seen, shown = [], []

    def note(result):
        assert threading.current_thread() is threading.main_thread()
        assert not jax.config.jax_enable_x64
        assert (result.nfev, result.fun) == (len(seen), min(seen))
        shown.append((int(result.nit), result.reason))

    result = jaxga.minimize(counted(seen), **OPTIONS, callback=note)
    assert shown == [*((nit, "running") for nit in range(5)), (5, "generations")]
    jax.tree.map(np.testing.assert_array_equal, result, jaxga.minimize(jaxga.host(bowl), **OPTIONS))


@pytest.mark.parametrize("runs", [None, 3])
@pytest.mark.parametrize("hosted", [False, True])
def test_a_true_value_ends_the_search(runs, hosted):
    shown = []

    def enough(result):
        shown.append(result)
        return np.max(result.nit) >= 3

    result = jaxga.minimize(jaxga.host(bowl) if hosted else bowl, **ENDLESS, runs=runs, callback=enough)
    assert np.all(result.reason == "callback")
    assert not np.any(result.success)
    assert {each.fun.shape for each in shown} == {result.fun.shape}
    if hosted or runs is None:
        assert [np.max(each.nit) for each in shown] == [0, 1, 2, 3]
        np.testing.assert_array_equal(result.x, shown[-1].x)


def test_stop_iteration_ends_it_too_and_another_error_keeps_the_work():
    def raising(error):
        def callback(result):
            raise error

        return jaxga.minimize(bowl, **OPTIONS, callback=callback)

    assert raising(StopIteration).reason == "callback"
    with pytest.raises(KeyError) as caught:
        raising(KeyError)
    assert caught.value.partial_result.nfev == 8


@pytest.mark.parametrize(("name", "value"), [("max_seconds", 5), ("callback", print)])
def test_both_are_refused_under_jit(name, value):
    with pytest.raises(ValueError, match=f"{name} cannot be used under jit"):
        jax.jit(lambda: jaxga.minimize(jnp.sum, **OPTIONS, **{name: value}))()


@pytest.mark.parametrize(
    ("name", "value"), [*(("max_seconds", bad) for bad in (0, -1, np.nan, "1h", True, [1])), ("callback", 3)]
)
def test_bad_values_are_refused(name, value):
    with pytest.raises((TypeError, ValueError), match=f"{name} must be"):
        jaxga.minimize(bowl, **OPTIONS, **{name: value})
