import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import types
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA
from jaxga.checkpoints import archive, checkpoint, saver
from jaxga.cli import main
from jaxga.drivers.pace import Pace
from jaxga.local import NelderMead
from jaxga.stop import Evaluations, Generations, Stall

BOX = [(-5, 5), (-4, 6)]
SHIFT = np.array([1.5, -0.5])


def rastrigin(x, shift):
    return jnp.sum((x - shift) ** 2 - 10 * jnp.cos(2 * jnp.pi * (x - shift)))


class Counted:
    """A host objective that notes its calls, and can break off at one of them."""

    def __init__(self, breaks_at=None, trouble=None):
        self.calls, self.breaks_at, self.trouble = 0, breaks_at, trouble

    def __call__(self, x, shift):
        if self.calls == self.breaks_at:
            raise self.trouble
        self.calls += 1
        return float(np.sum((x - shift) ** 2 - 10 * np.cos(2 * np.pi * (x - shift))))


def settings(generations=100, patience=500, **changes):
    stop = Stall(patience) | Generations(generations)
    return {"bounds": BOX, "args": (SHIFT,), "algorithm": GA(8), "stop": stop, "history": 16} | changes


def run(path=None, fun=rastrigin, key=3, **changes):
    fun = jaxga.host(fun) if isinstance(fun, Counted) else fun
    return jaxga.minimize(fun, key=key, checkpoint=path, **settings(**changes))


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs" / "search.npz"


@pytest.mark.bit_for_bit
def test_forty_generations_in_another_process_and_sixty_here_equal_a_hundred(tmp_path):
    script = (
        f"import runpy; test = runpy.run_path({__file__!r}); "
        "test['run']('device.npz', generations=40); "
        "test['run']('host.npz', test['Counted'](), generations=40)"
    )
    root = {"PYTHONPATH": str(Path(jaxga.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | root, check=True)
    assert jaxga.load(tmp_path / "device.npz", jaxga.search(rastrigin, **settings(40))).nit == 40
    assert_same(run(tmp_path / "device.npz"), run())
    rest = Counted()
    assert_same(run(tmp_path / "host.npz", rest), run(None, Counted()))
    assert rest.calls == 60 * 8


@pytest.mark.bit_for_bit
def test_the_rule_remembers_how_long_it_has_waited(path):
    straight = run(patience=20, generations=1000)
    assert straight.reason == "stall"
    assert run(path, patience=20, generations=int(straight.nit) - 3).reason == "generations"
    assert_same(run(path, patience=20, generations=1000), straight)


@pytest.mark.bit_for_bit
def test_a_cap_that_cut_a_generation_short_is_raised_without_a_trace(path):
    assert run(path, max_evaluations=203).nfev == 203
    assert run(path, max_evaluations=203, generations=120).reason == "max_evaluations"
    assert_same(run(path, max_evaluations=501), run(max_evaluations=501))


@pytest.mark.bit_for_bit
def test_the_default_algorithm_resumes_to_the_undisturbed_run(path):
    options = {"algorithm": None, "stop": None}
    run(path, max_evaluations=203, **options)
    run(path, callback=lambda seen: seen.nfev > 500, **options)
    assert_same(run(path, **options), run(**options))


@pytest.mark.bit_for_bit
def test_no_host_evaluation_is_repeated_when_the_cap_is_raised(path):
    fun = Counted()
    for cap in (3, 203, 205, 501):
        result = run(path, fun, max_evaluations=cap)
        assert fun.calls == result.nfev == cap
    assert_same(result, run(None, Counted(), max_evaluations=501))


def test_under_another_release_a_run_that_the_cap_cut_short_goes_on_without_a_replay(path, monkeypatch):
    first = run(path, max_evaluations=203)
    monkeypatch.setattr(checkpoint, "surroundings", lambda: "another release")
    seen = []
    run(path, max_evaluations=213, callback=seen.append)
    assert seen[0].nit == first.nit + 1
    assert seen[0].fun <= first.fun


@pytest.mark.bit_for_bit
def test_a_replay_that_is_ended_early_keeps_the_stored_point_in_the_result_and_the_file(path, monkeypatch):
    monkeypatch.setattr(Pace, "start", lambda self: 20)  # the earlier state is that of generation 19
    options = {"algorithm": GA(8, mutation=jaxga.operators.Gaussian())}
    first = run(path, max_evaluations=317, **options)
    for _ in range(2):
        ended = run(path, max_evaluations=600, callback=lambda seen: True, **options)
        assert (ended.reason, ended.nfev < first.nfev) == ("callback", True)
        assert_same((ended.x, ended.fun, ended.history.fun[-1]), (first.x, first.fun, first.fun))
        with np.load(path) as stored:
            assert stored["result.fun"] == first.fun < stored["state.tally.best.value"]
    assert_same(run(path, max_evaluations=600, **options), run(max_evaluations=600, **options))


def test_a_polished_point_outlasts_a_resumed_run_that_ends_without_a_polish(path):
    options = {"algorithm": GA(8, polish=NelderMead())}
    first = run(path, generations=2, **options)
    assert run(path, callback=lambda seen: True, **options).fun == first.fun


def test_numpy_reads_the_point_of_a_run_that_the_clock_has_ended_and_the_run_goes_on(path):
    first = run(path, patience=2**26, generations=2**26, max_seconds=0.05)
    with np.load(path) as stored:
        assert_same((stored["result.x"], stored["result.status"]), (first.x, first.status))
    assert run(path, patience=2**26, generations=2**26, max_seconds=0.05).nfev > first.nfev


@pytest.mark.parametrize(("writer", "reader"), [("\\", "\\"), ("\\", "/"), ("/", "\\")])
def test_a_backslash_in_a_name_survives_windows(path, monkeypatch, writer, reader):
    def solve(separator):
        monkeypatch.setattr(zipfile, "os", types.SimpleNamespace(**vars(os) | {"sep": separator}))
        return run(
            path, lambda x, shift: x[r"\alpha"] ** 2, bounds={r"\alpha": jaxga.Real(-1, 2)}, generations=2
        )

    assert_same(solve(writer), solve(reader))


def test_a_finished_run_returns_its_result_and_leaves_the_file_alone(path):
    first, saved, idle = run(path, Counted()), path.read_bytes(), Counted()
    assert_same(run(path, idle), first)
    assert idle.calls == 0
    assert path.read_bytes() == saved


def test_a_run_that_converged_is_not_reopened_by_a_larger_budget(path):
    first = run(path, patience=5)
    assert first.success
    assert_same(run(path, patience=5, generations=1000), first)


@pytest.mark.parametrize("trouble", [RuntimeError("the simulator fell over"), KeyboardInterrupt()])
@pytest.mark.parametrize("calls", [0, 5, 301])
@pytest.mark.bit_for_bit
def test_a_host_run_that_breaks_off_loses_no_evaluation(path, trouble, calls):
    with pytest.raises(type(trouble)):
        run(path, Counted(calls, trouble))
    rest = Counted()
    assert_same(run(path, rest), run(None, Counted()))
    assert rest.calls == 101 * 8 - calls


@pytest.mark.bit_for_bit
def test_a_failure_in_the_polish_of_a_constrained_run_loses_nothing(path):
    options = {"algorithm": GA(8, polish=NelderMead()), "constraints": lambda x, shift: x[0] - 1.2}
    straight = run(None, Counted(), **options)
    with pytest.raises(ZeroDivisionError):
        run(path, Counted(101 * 8 + 7, ZeroDivisionError()), **options)
    rest = Counted()
    assert_same(run(path, rest, **options), straight)
    assert rest.calls == straight.nfev - (101 * 8 + 7)


@pytest.mark.bit_for_bit
def test_ctrl_c_saves_a_run_on_the_device(path, monkeypatch):
    note = checkpoint.Checkpoint.note

    def interrupt_once(self, state):
        monkeypatch.setattr(checkpoint.Checkpoint, "note", note)
        note(self, state)
        os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(checkpoint.Checkpoint, "note", interrupt_once)
    with pytest.raises(jaxga.Interrupted) as caught:
        run(path, generations=10**9, patience=10**9)
    reached = int(caught.value.result.nit)
    options = {"generations": reached + 30, "patience": 10**9}
    assert jaxga.load(path, jaxga.search(rastrigin, **settings(**options))).nit == reached
    assert_same(run(path, **options), run(**options))


def test_the_file_is_kept_up_to_date_within_a_generation(path, tmp_path, monkeypatch):
    monkeypatch.setattr(saver, "_PAUSE", 0)
    monkeypatch.setattr(saver, "_PAUSE_PER_SAVE", 0)
    fun = Counted()

    def copying(x, shift):
        if fun.calls == 21:
            shutil.copy(path, tmp_path / "as_after_a_kill.npz")
        return fun(x, shift)

    straight, rest = run(path, jaxga.host(copying), generations=4), Counted()
    assert_same(run(tmp_path / "as_after_a_kill.npz", rest, generations=4), straight)
    assert rest.calls == 5 * 8 - 21


def test_answers_are_saved_while_a_later_call_hangs(path, monkeypatch):
    monkeypatch.setattr(saver, "_PAUSE", 0.3)
    monkeypatch.setattr(saver, "_PAUSE_PER_SAVE", 0)
    fun, held = Counted(), []

    def hanging(x, shift):
        deadline = time.monotonic() + 20
        while fun.calls == 7 and held[-1:] != [7] and time.monotonic() < deadline:
            time.sleep(0.05)
            held.append(len(archive.read(path).arrays["journal.values"]))
        return fun(x, shift)

    run(path, jaxga.host(hanging), generations=0)
    assert held[-1] == 7


def test_a_full_disk_costs_neither_the_search_nor_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    fun = Counted()

    def filling(x, shift):
        monkeypatch.setattr(os, "fsync", full)
        return fun(x, shift)

    run(path, fun, generations=40)
    with pytest.warns(UserWarning, match="could not be updated.*No space left"):
        result = run(path, jaxga.host(filling))
    assert os.listdir(path.parent) == [path.name]
    with pytest.raises(OSError, match="No space left"):  # found before any evaluation
        run(path, Counted(0, AssertionError()))
    monkeypatch.undo()
    assert_same(run(path, Counted()), result)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"bounds": [(-5, 5), (-4, 7)]}, r"bounds.high is \[5.0, 6.0\] there and \[5.0, 7.0\] here"),
        ({"algorithm": GA(10)}, "algorithm.population is 8 there and 10 here"),
        ({"algorithm": GA(8, crossover_rate=0.5)}, "algorithm.crossover_rate is None there and 0.5 here"),
        ({"stop": Stall(500) | Evaluations(900)}, "stop.second is Generations there and Evaluations here"),
        ({"patience": 400}, "stop.first.patience is 500 there and 400 here"),
        ({"generations": 20}, "stop.second.limit is 40 there, and 20 is spent already"),
        ({"max_evaluations": 100}, "max_evaluations is .* there, and 100 is spent already"),
        ({"key": 4}, "key differs"),
        ({"x0": [0, 1]}, "x0"),
        ({"history": False}, "history is 16 there and 0 here"),
        ({"args": (SHIFT + 1e-3,)}, "args holds other data"),
        ({"fun": lambda x, shift: rastrigin(x, shift) + 0.1 * x[0]}, "fun gives other values"),
        ({"fun": Counted()}, "dtype is float32 there and float64 here"),
        ({"constraints": lambda x, shift: x}, "constraints is absent there and present here"),
    ],
)
def test_another_search_is_refused_and_the_file_kept(path, changes, complaint):
    run(path, generations=40)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match=f"search.npz belongs to another search: {complaint}"):
        run(path, **changes)
    assert path.read_bytes() == saved


def test_the_direction_and_a_host_functions_args_are_checked(path):
    run(path, Counted(), generations=4)
    with pytest.raises(ValueError, match="direction is minimize there and maximize here"):
        jaxga.maximize(jaxga.host(Counted()), key=3, checkpoint=path, **settings())
    with pytest.raises(ValueError, match="args holds other data"):
        run(path, Counted(), args=(-SHIFT,))


@dataclasses.dataclass
class Simulator:
    target: float
    data: Path = Path("january.csv")
    calls: int = 0


def simulate(x, simulator):
    simulator.calls += 1
    return np.sum((x - simulator.target) ** 2)


@pytest.mark.parametrize("other", [Simulator(2), Simulator(1, Path("february.csv"))])
def test_objects_in_args_are_checked_though_the_objective_may_change_them(path, other):
    fun, used = jaxga.host(simulate), Simulator(1)
    run(path, fun, args=(used,), generations=2)
    assert run(path, fun, args=(used,), generations=4).nfev == used.calls == 40
    assert run(path, fun, args=(Simulator(1),), generations=6).nfev == 56
    with pytest.raises(ValueError, match="args holds other data"):
        run(path, fun, args=(other,), generations=6)


def test_the_parameters_of_a_host_function_on_the_command_line_are_checked(path, tmp_path, capsys):
    (tmp_path / "model.py").write_text("def miss(x, target):\n    return (x[0] - target) ** 2")
    command = ["run", f"{tmp_path}/model.py:miss", "--host", "--bounds=-5,5", "--checkpoint", str(path)]
    command += ["--algorithm", "ga(8)", "--stop", "generations(2)", "--quiet", "--set"]
    assert [main([*command, f"target={target}"]) for target in (1, 1, 2)] == [0, 0, 2]
    assert "args holds other data" in capsys.readouterr().err


def test_a_loop_of_ones_own_checks_objects_in_args_too(path):
    search = jaxga.search(jaxga.host(simulate), **settings(args=(Simulator(1),)))
    state = search.init(0)
    for _ in range(2):
        state = search.step(state)
        jaxga.save(path, search, state)
    assert jaxga.load(path, jaxga.search(jaxga.host(simulate), **settings(args=(Simulator(1),)))).nfev == 16
    with pytest.raises(ValueError, match="args holds other data"):
        jaxga.load(path, jaxga.search(jaxga.host(simulate), **settings(args=(Simulator(2),))))


def run_wide(path, fun, **changes):
    return run(path, fun, bounds=[(-1e4, 1e4)], args=(), **changes)


def bowl_at(centre):
    return lambda x: jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize("jax_changed", [False, True])
def test_an_optimum_that_moved_a_little_in_a_wide_box_is_noticed(path, jax_changed, monkeypatch):
    first = run_wide(path, bowl_at(1.0))
    if jax_changed:
        monkeypatch.setattr(jax, "__version__", "99")
    assert_same(run_wide(path, bowl_at(1.0)), first)
    with pytest.raises(ValueError, match="fun gives other values" + " at the best point" * jax_changed):
        run_wide(path, bowl_at(1.3))


def test_a_change_far_from_every_probe_is_noticed_and_a_mere_rewriting_is_not(path):
    first = run_wide(path, bowl_at(1.5), constraints=lambda x: x - 7)
    assert_same(run_wide(path, lambda x: jnp.square(x[0] - 1.5), constraints=lambda x: x - 7), first)
    with pytest.raises(ValueError, match="fun gives other values"):
        run_wide(
            path, lambda x: jnp.where(abs(x[0] - 5) < 0.1, -9, bowl_at(1.5)(x)), constraints=lambda x: x - 7
        )
    with pytest.raises(ValueError, match="constraints gives other values"):
        run_wide(path, bowl_at(1.5), constraints=lambda x: x - 7.01)


def flip_a_stored_number(saved):
    place = saved.index(b"}", saved.index(b"state.algorithm.population.genomes.npy")) + 100
    return saved[:place] + bytes([saved[place] ^ 1]) + saved[place + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda saved: b"", lambda saved: saved[:-200], lambda saved: b"x,y\n1,2\n", flip_a_stored_number],
)
def test_a_damaged_file_is_refused_and_kept(path, damage):
    run(path, generations=40)
    damaged = damage(path.read_bytes())
    path.write_bytes(damaged)
    search = jaxga.search(rastrigin, **settings())
    for attempt in (run, lambda p: jaxga.load(p, search), lambda p: jaxga.save(p, search, search.init(3))):
        with pytest.raises(ValueError, match="is damaged or is not a jaxga checkpoint"):
            attempt(path)
    assert path.read_bytes() == damaged


def test_a_pickled_entry_is_not_loaded(path):
    run(path, generations=40)
    with zipfile.ZipFile(path) as zipped:
        header = json.loads(zipped.read("header.json")) | {"arrays": ["objects"]}
    np.savez(path, objects=np.array([{}], object))
    with zipfile.ZipFile(path, "a") as zipped:
        zipped.writestr("header.json", json.dumps(header))
    with pytest.raises(ValueError, match=r"damaged.*allow_pickle"):
        run(path)


def test_old_versions_are_migrated_and_newer_ones_refused(path, monkeypatch):
    run(path, generations=40)
    old = archive.read(path)
    old.arrays["state.clock"] = old.arrays.pop("state.steps")
    archive.write(path, old)
    with pytest.raises(ValueError, match=r"state\.steps is missing"):
        run(path)

    def rename(settings, arrays):
        arrays["state.steps"] = arrays.pop("state.clock")

    monkeypatch.setitem(archive.MIGRATIONS, archive.VERSION, rename)
    monkeypatch.setattr(archive, "VERSION", archive.VERSION + 1)
    assert_same(run(path), run())
    monkeypatch.undo()
    with pytest.raises(ValueError, match=r"format version .* Upgrade jaxga"):
        run(path)


@pytest.mark.bit_for_bit
def test_save_and_load_continue_a_loop_of_ones_own(path):
    short, long = (jaxga.search(rastrigin, **settings(generations)) for generations in (40, 100))
    state = short.advance(short.init(3))
    jaxga.save(path, short, state)
    assert_same(jaxga.load(path, short), state)
    assert_same(long.advance(jaxga.load(path, long)), long.advance(long.init(3)))
    with pytest.raises(ValueError, match="key differs"):
        jaxga.save(path, short, short.init(4))
    with pytest.raises(ValueError, match="state belongs to another search"):
        jaxga.save(path, jaxga.search(rastrigin, **settings(history=8)), state)
    assert_same(run(path), run())


def test_what_cannot_be_saved_says_so(path):
    search = jaxga.search(rastrigin, **settings())
    with pytest.raises(ValueError, match="checkpoint cannot be written under jit"):
        jax.jit(lambda: run(path))()
    with pytest.raises(TypeError, match="checkpoint must be a file name"):
        run(True)
    with pytest.raises(ValueError, match="checkpoint must name a file, got the folder"):
        run(path.parents[1])
    with pytest.raises(TypeError, match="search must come from"):
        jaxga.save(path, search.init(0), search)
    with pytest.raises(FileNotFoundError):
        jaxga.load(path, search)
