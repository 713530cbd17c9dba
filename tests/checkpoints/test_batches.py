"""A batch that is broken off, in any way, resumes to the results of one that is not.

Running this file stores a batch of the present format version, if there is none.
"""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA, NSGA2
from jaxga.checkpoints import archive, records, saver
from jaxga.checkpoints.batch import BatchCheckpoint
from jaxga.cli import main
from jaxga.drivers import batch, lanes
from jaxga.drivers.device_plan import CPU
from jaxga.drivers.pace import Pace
from jaxga.drivers.user_callback import UserCallback
from jaxga.stop import Generations, Stall

BOX, RUNS, LANES = [(-5, 5), (-4, 6)], 21, 4
CENTRES = np.array([[1.5, -0.5], [0.5, 2.0], [-3.0, 1.0]])
STORED = Path(__file__).parent / "stored"


def rugged(x, centre):
    return jnp.sum((x - centre) ** 2 - 10 * jnp.cos(2 * jnp.pi * (x - centre)))


def run(path=None, fun=rugged, generations=30, entry=jaxga.minimize, **changes):
    options = {"bounds": BOX, "args": (CENTRES[0],), "runs": RUNS, "algorithm": GA(8)}
    return entry(fun, checkpoint=path, **options | {"stop": Stall(8) | Generations(generations)} | changes)


class Counted:
    """A host function that notes its calls, and can break off at one of them."""

    def __init__(self, fun=lambda gap: gap @ gap, breaks_at=None, trouble=KeyboardInterrupt):
        self.fun, self.calls, self.breaks_at, self.trouble = fun, 0, breaks_at, trouble

    def __call__(self, x, centre):
        if self.calls == self.breaks_at:
            self.breaks_at = None
            raise self.trouble
        self.calls += 1
        return self.fun(x - centre)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def lay_out(patch):
    """Few lanes on one core, in short slices."""
    patch.setattr(batch, "_lane_bytes", lambda search, words: CPU.lane_bytes // LANES)
    patch.setattr(batch, "_HOST_BYTES", CPU.lane_bytes)
    patch.setattr(batch, "core_count", lambda: 1)
    patch.setattr(Pace, "start", lambda self: 5)


def save_always(patch):
    patch.setattr(saver, "_PAUSE", 0)
    patch.setattr(saver, "_PAUSE_PER_SAVE", 0)


@pytest.fixture(scope="module", autouse=True)
def few_lanes():
    with pytest.MonkeyPatch.context() as patch:
        lay_out(patch)
        yield


@pytest.fixture(scope="module")
def expected(few_lanes):
    return run()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs" / "batch.ckpt"


@pytest.fixture
def spent(monkeypatch):
    """The evaluations of each slice of the compiled loop."""
    counts, step = [], lanes._step_lanes

    def counting(search, state, *rest):
        stepped = step(search, state, *rest)
        counts.append(int(np.sum(np.asarray(stepped[0].nfev) - np.asarray(state.nfev))))
        return stepped

    counting.memory = step.memory
    monkeypatch.setattr(lanes, "_step_lanes", counting)
    return counts


def stopped_after(slices, path, **changes):
    """Ctrl-C comes once the checkpoint has been shown so many slices."""
    note, count = BatchCheckpoint.note, itertools.count(1)

    def interrupting(self, *args):
        note(self, *args)
        if next(count) == slices:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BatchCheckpoint, "note", interrupting)
        with pytest.raises(KeyboardInterrupt):
            run(path, **changes)


def test_the_runs_end_in_both_ways(expected):
    assert set(expected.reason) == {"stall", "generations"}


@pytest.mark.bit_for_bit
def test_the_shortest_calls_add_up_to_the_batch_and_repeat_nothing(path, expected, spent):
    results = [run(path, max_seconds=1e-9)]
    while "max_seconds" in results[-1].reason and len(results) < 200:
        results.append(run(path, max_seconds=1e-9))
    assert len(results) > 20
    assert_same(results[-1], expected)
    assert (np.diff([result.nfev for result in results], axis=0) >= 0).all()
    before = path.read_bytes()
    assert_same(run(path), expected)
    assert (sum(spent), path.read_bytes()) == (expected.nfev.sum(), before)


@pytest.mark.bit_for_bit
def test_a_batch_resumes_in_the_lanes_that_it_would_have_had(path, monkeypatch):
    widths, note = [], BatchCheckpoint.note

    def recording(self, number, position, *rest):
        widths.append((position.occupants.tolist(), position.clock))
        note(self, number, position, *rest)

    monkeypatch.setattr(BatchCheckpoint, "note", recording)
    monkeypatch.setattr(lanes, "_NARROWING", 2)
    monkeypatch.setattr(lanes, "_BYTES_PER_COMPILATION", 2 * CPU.lane_bytes)
    run(path.with_name("straight"), runs=6, generations=900)
    straight, widths[:] = widths[:], []
    for _ in straight:
        stopped_after(1, path, runs=6, generations=900)
    assert widths == straight
    assert len({len(occupants) for occupants, _ in widths}) > 1


@pytest.mark.bit_for_bit
def test_after_a_callback_and_ctrl_c(path, expected, spent, monkeypatch, capfd):
    monkeypatch.setattr(UserCallback, "is_due", lambda self: True)
    first = run(path, callback=lambda result: np.sum(result.reason == "stall") > 0)
    assert "callback" in first.reason

    def interrupt(result):
        assert (result.nfev >= first.nfev).all()
        os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(jaxga.Interrupted) as caught:
        run(path, callback=interrupt)
    assert "interrupted" in caught.value.result.reason
    assert_same(run(path, progress=True), expected)
    assert sum(spent) == expected.nfev.sum()
    assert f"best {expected.fun.min():.6g}, {expected.nfev.sum():,} evaluations" in capfd.readouterr().err


@pytest.mark.bit_for_bit
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_after_kill_9(path, expected, spent):
    killed = subprocess.run([sys.executable, __file__, path], timeout=300)
    assert killed.returncode == -signal.SIGKILL
    assert_same(run(path), expected)
    assert 0 < sum(spent) < 0.7 * expected.nfev.sum()


def test_a_crash_at_any_point_of_a_save_leaves_the_old_lanes_or_the_new(path, monkeypatch):
    def marked(name, size):
        return archive.Archive({"name": name}, {}, {"numbers": np.arange(size)})

    kept = records.write(path, None, marked("first", 10), marked("old", 300))
    moments, put = [], records._put

    def in_pieces(file, place, content):
        for start in range(0, len(content), 97):
            put(file, place + start, content[start : start + 97])
            moments.append([stored.settings["name"] for _, stored in records.latest_first(path)])

    monkeypatch.setattr(records, "_put", in_pieces)
    records.write(path, kept, marked("second", 10), marked("new", 400))
    assert all(
        names[-1] == "first" and ("old" in names or names[:2] == ["new", "second"]) for names in moments
    )
    assert [stored.settings["name"] for _, stored in records.latest_first(path)] == ["new", "second", "first"]


def test_a_save_does_not_grow_with_the_finished_runs(path, monkeypatch):
    save_always(monkeypatch)
    sizes, put = [], records._put
    monkeypatch.setattr(records, "_put", lambda *args: sizes.append(len(args[2])) or put(*args))
    run(path, runs=100, generations=3)
    quarter = len(sizes) // 4
    assert max(sizes[-quarter:]) == max(sizes[:quarter]) < path.stat().st_size / 10


@pytest.mark.parametrize("damage", ["end", "middle"])
def test_damage_costs_only_the_runs_that_it_hits(path, expected, spent, monkeypatch, damage):
    save_always(monkeypatch)
    stopped_after(25, path)
    content, left = path.read_bytes(), expected.nfev.sum() - sum(spent)
    end = next(end for end, stored in records.latest_first(path) if stored.has("result"))
    path.write_bytes(content[:-100] if damage == "end" else content[: end - 99] + bytes(99) + content[end:])
    spent.clear()
    with pytest.warns(UserWarning, match="a part of the checkpoint .* is damaged"):
        assert_same(run(path), expected)
    assert left < sum(spent) <= left + LANES * expected.nfev.max()
    assert_same(run(path), expected)


def test_a_full_disk_costs_neither_the_batch_nor_the_file(path, expected, spent, monkeypatch):
    stopped_after(15, path)
    left, room = expected.nfev.sum() - sum(spent), iter(range(2))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.warns(UserWarning, match="could not be updated"):
            assert_same(run(path), expected)
    spent.clear()
    assert_same(run(path), expected)
    assert sum(spent) == left


@pytest.mark.bit_for_bit
def test_other_cores_share_what_is_left(path, expected, spent, monkeypatch):
    stopped_after(12, path)
    monkeypatch.setattr(batch, "core_count", lambda: 3)
    run(path, max_seconds=1e-9)
    edges = next(records.latest_first(path))[1].arrays["lanes.edges"]
    assert len(edges) == 4
    assert edges[1] > RUNS // 3
    monkeypatch.setattr(batch, "core_count", lambda: 2)
    assert_same(run(path), expected)
    assert sum(spent) == expected.nfev.sum()


@pytest.mark.bit_for_bit
@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("budget", [{"generations": 12}, {"max_evaluations": 103}], ids=str)
def test_a_larger_budget_goes_on_as_if_it_had_always_been(path, expected, spent, budget, finished):
    options = {"max_evaluations": 10_000} | budget
    run(path, **options) if finished else stopped_after(6, path, **options)
    spent_before = sum(spent)
    early = run(path, max_evaluations=10_000, max_seconds=1e-9)
    assert not finished or (early.nfev > 0).all()
    assert_same(run(path, max_evaluations=10_000), expected)
    assert sum(spent) - expected.nfev.sum() <= ("max_evaluations" in budget) * spent_before / 2
    with pytest.raises(ValueError, match="a batch cannot lower it"):
        run(path, **options)


@pytest.mark.parametrize("killed", [False, True])
def test_a_reopened_run_keeps_its_best_point_however_it_goes_on(path, monkeypatch, killed):
    options = {"args": (CENTRES,), "in_axes": 0, "runs": 3, "history": 8}
    capped = run(None if killed else path, max_evaluations=79, **options)
    if killed:  # the first runs have reached the cap, and only their lanes are stored
        stopped_after(2, path, max_evaluations=79, **options)
    stored = np.arange(9).reshape(3, 3) < (LANES if killed else 9)

    # Other random numbers stand for another JAX or device, under which a replay takes another path.
    admit = lanes._replace_runs
    monkeypatch.setattr(
        lanes, "_replace_runs", lambda chosen, new, old: admit(chosen, new.replace(seed=new.seed + 1), old)
    )
    monkeypatch.setattr(Pace, "start", lambda self: 1)
    shown = []
    for cap, more in [(80, {"max_seconds": 1e-9}), (80, {"callback": shown.append}), (81, {})]:
        result = run(path, max_evaluations=cap, **options, **more)
        assert np.all(result.fun <= capped.fun, where=stored)
        values = jax.vmap(jax.vmap(rugged, (0, None)))(result.x, CENTRES)
        np.testing.assert_allclose(result.fun[stored], values[stored], atol=1e-4)
        np.testing.assert_array_equal(result.history.fun[..., -1], result.fun)
    assert all(np.all(each.fun <= capped.fun, where=stored & (each.nfev > 0)) for each in shown)


def test_a_reopened_front_is_kept(path):
    options = {"entry": jaxga.pareto, "fun": lambda x, centre: (x - centre) ** 2, "algorithm": NSGA2(8)}
    options |= {"stop": Generations(30), "runs": 6}
    capped = run(path, max_evaluations=77, **options)
    early = run(path, max_evaluations=78, max_seconds=1e-9, **options)
    behind = early.nfev < capped.nfev
    assert behind.any()
    assert_same((early.fun[behind], early.mask[behind]), (capped.fun[behind], capped.mask[behind]))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"runs": 22}, "runs is 21 there and 22 here"),
        ({"runs": None}, "runs is 21 there and absent here"),
        ({"key": 1}, r"key is \[0, 0\] there and \[0, 1\] here"),
        ({"args": (CENTRES[1],)}, "args holds other data"),
        ({"args": (CENTRES,), "in_axes": 0}, "the number of data sets is absent there and 3 here"),
        ({"fun": lambda x, centre: -rugged(x, centre)}, "fun gives other values"),
        ({"algorithm": GA(10)}, "population is 8 there and 10 here"),
    ],
)
def test_another_search_is_refused(path, change, complaint):
    stopped_after(6, path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"belongs to another search: .*{complaint}"):
        run(path, **change)
    assert path.read_bytes() == before


def test_what_is_not_a_batch_of_this_format_is_refused(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        stopped_after(1, path)
    for content, complaint in [
        (path.read_bytes(), "has format version"),
        (b"", "is damaged"),
        (b"my notes", "is damaged"),
        ((STORED / "device-1.npz").read_bytes(), "belongs to another search"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=complaint):
            run(path)
        assert path.read_bytes() == content
    with pytest.raises(OSError, match="batch"):
        run(path / "below a file")


@pytest.mark.bit_for_bit
def test_migrations_serve_every_record(path, expected, spent, monkeypatch):
    put = archive.Archive.put
    with monkeypatch.context() as patch:
        save_always(patch)
        patch.setattr(archive.Archive, "put", lambda self, name, tree: put(self, f"old {name}", tree))
        stopped_after(15, path)

    def rename(settings, arrays):
        arrays.update({name.removeprefix("old "): arrays.pop(name) for name in list(arrays)})

    monkeypatch.setitem(archive.MIGRATIONS, archive.VERSION, rename)
    monkeypatch.setattr(archive, "VERSION", archive.VERSION + 1)
    assert_same(run(path), expected)
    assert sum(spent) == expected.nfev.sum()


def run_kept(path, function):
    return run(path, jaxga.host(function), 5, runs=6)


@pytest.mark.parametrize("kept", sorted(STORED.glob("batch-*.ckpt")), ids=lambda path: path.stem)
def test_a_stored_batch_of_each_version_goes_on(kept, tmp_path):
    result = run_kept(shutil.copy(kept, tmp_path), function := Counted())
    assert result.nfev.tolist() == [48] * 6
    # Another machine may round the points of the journal otherwise, and then asks for them again.
    assert 6 * 48 - 250 <= function.calls <= 2 * 48


def test_the_present_version_has_a_stored_batch():
    assert (STORED / f"batch-{archive.VERSION}.ckpt").exists()


@pytest.mark.bit_for_bit
def test_the_default_algorithm_on_data_sets(path, spent):
    options = {"args": (CENTRES,), "in_axes": 0, "runs": 2, "algorithm": None, "stop": None}
    options |= {"entry": jaxga.maximize, "fun": lambda x, centre: -rugged(x, centre), "max_evaluations": 600}
    straight = run(**options)
    slices = len(spent)
    spent.clear()
    for _ in range(3):
        stopped_after(slices // 4, path, **options)
    assert_same(run(path, **options), straight)
    assert sum(spent) == straight.nfev.sum()
    with pytest.raises(ValueError, match="the data sets' checksum is"):
        run(path, **options | {"args": (CENTRES[[0, 2, 1]],)})


@pytest.mark.bit_for_bit
def test_fits_keep_the_precision_in_which_they_were_begun(path):
    times = np.linspace(0, 1, 6)
    options = {"entry": jaxga.least_squares, "fun": lambda x, data: x[0] * times + x[1] - data, "runs": None}
    options |= {
        "args": (1e9 + np.outer([1, 2, 3], times**2),),
        "in_axes": 0,
        "bounds": [(0, 5), (1e9 - 5, 1e9 + 5)],
    }
    straight = run(**options)
    stopped_after(2, path, **options)
    assert_same(run(path, **options), straight)
    assert straight.x.dtype == np.float64


def test_the_command_line(path, capsys):
    command = ["run", "branin", "--algorithm", "ga(8)", "--runs", "3", "--json", "--quiet"]
    outputs = []
    for more in (["--checkpoint", str(path), "--max-seconds", "1e-9"], ["--checkpoint", str(path)], []):
        assert main([*command, *more]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] != outputs[1] == outputs[2]
    assert next(records.latest_first(path))[1].arrays["lanes.finished"] == 3


HOSTED = {
    "values": (lambda gap: gap @ gap, {}),
    "fits": (lambda gap: np.r_[gap, gap[0] - 1], {"entry": jaxga.least_squares}),
    "fronts": (lambda gap: gap**2, {"entry": jaxga.pareto, "algorithm": NSGA2(8), "stop": Generations(5)}),
    "discrete": (
        lambda gap: gap @ gap,
        {
            "bounds": jaxga.Integer(-30, 30, shape=(2,)),
            "algorithm": None,
            "stop": None,
            "max_evaluations": 150,
        },
    ),
}


@pytest.mark.bit_for_bit
@pytest.mark.parametrize("kind", HOSTED)
def test_a_host_function_is_never_called_twice(path, kind):
    fun, options = HOSTED[kind]
    options = {"args": (CENTRES,), "in_axes": 0, "runs": 2, "generations": 5} | options
    straight, calls = run(None, jaxga.host(whole := Counted(fun)), **options), 0
    # All data sets start with the same points, and the first break comes between two of them.
    for breaks_at in (19, whole.calls // 2, whole.calls - whole.calls // 2 - 21):
        with pytest.raises(jaxga.Interrupted):
            run(path, jaxga.host(part := Counted(fun, breaks_at)), **options)
        calls += part.calls
    assert_same(run(path, jaxga.host(last := Counted(fun)), **options), straight)
    assert calls + last.calls == whole.calls


def test_a_data_set_that_raised_is_taken_up_again(path):
    options = {"args": (CENTRES,), "in_axes": 0, "runs": None, "generations": 12}
    straight = run(None, jaxga.host(Counted()), **options)
    with pytest.warns(UserWarning, match="raised an error for 1 of the data sets"):
        first = run(path, jaxga.host(Counted(breaks_at=140, trouble=OSError)), **options)
    assert_same(run(path, jaxga.host(mended := Counted()), **options), straight)
    assert 0 < mended.calls < straight.nfev[first.reason == "raised"].item()


if __name__ == "__main__":
    lay_out(patch := pytest.MonkeyPatch())
    if sys.argv[1:]:  # it is killed in the middle of a save, once half of the runs are stored
        save_always(patch)
        write = records.write

        def write_or_die(file, kept, added, last):
            if last.arrays["lanes.finished"] > RUNS // 2:
                patch.setattr(os, "fsync", lambda descriptor: os.kill(os.getpid(), signal.SIGKILL))
            return write(file, kept, added, last)

        patch.setattr(records, "write", write_or_die)
        run(sys.argv[1])
    elif not (path := STORED / f"batch-{archive.VERSION}.ckpt").exists():
        with pytest.raises(jaxga.Interrupted):
            run_kept(path, Counted(breaks_at=250))
