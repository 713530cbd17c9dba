"""The programs of host searches are kept on disk without being asked."""

import collections
import os
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA
from jaxga.stop import Generations
from jaxga.tracing import disk_cache, programs
from tests.compilations import compilations

posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxga"


@pytest.fixture
def search(monkeypatch):
    """Each call has an empty store of programs, as a new process has. It also gives what was compiled."""

    def search(fun=None, entry=jaxga.minimize, **options):
        monkeypatch.setattr(programs, "_store", collections.OrderedDict())
        fun = fun or jaxga.host(lambda x: np.sum((x - 0.3) ** 2))
        with compilations() as names:
            result = entry(fun, [(0, 1)] * 2, **{"algorithm": GA(4), "stop": Generations(3)} | options)
        return result, [
            name
            for name in names
            if "first_state" in name or "_step" in name or "result" in name or "_update" in name
        ]

    return search


@pytest.mark.parametrize("runs", [None, 2])
@pytest.mark.parametrize("entry", [jaxga.minimize, jaxga.least_squares])
def test_a_later_process_compiles_nothing_even_for_another_function(folder, search, entry, runs):
    def distance(centre):
        return jaxga.host(
            lambda x: np.abs(x - centre) if entry is jaxga.least_squares else np.abs(x - centre).sum()
        )

    first, compiled = search(distance(0.3), entry, runs=runs)
    assert compiled
    again, compiled = search(distance(0.3), entry, runs=runs)
    assert not compiled
    np.testing.assert_array_equal(again.x, first.x)
    other, compiled = search(distance(0.8), entry, runs=runs)
    assert not compiled
    assert np.all(other.fun != first.fun)


def test_the_users_own_code_is_never_stored(folder, search):
    class Mine(GA):
        pass

    search(jnp.sum)
    search(algorithm=Mine(4))
    assert not list(folder.glob("*"))


def test_the_switch_turns_it_off_or_names_another_folder(folder, search, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXGA_CACHE", "off")
    search()
    assert not list(tmp_path.iterdir())
    monkeypatch.setenv("JAXGA_CACHE", str(tmp_path / "mine"))
    search()
    assert {path.parent for path in tmp_path.rglob("jaxga-*")} == {tmp_path / "mine" / "jaxga"}


@posix
def test_it_is_private_and_a_folder_that_others_can_write_to_is_not_read(folder, search):
    search()
    assert {path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()]} == {0}
    folder.chmod(0o777)
    assert search()[1]


def test_a_damaged_entry_is_replaced_and_an_unusable_folder_is_skipped(folder, search, monkeypatch, tmp_path):
    expected, _ = search()
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert search()[0].fun == expected.fun
    assert not search()[1]
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert search()[0].fun == expected.fun


def test_it_stays_within_its_limit_and_leaves_other_files_alone(folder, search, monkeypatch):
    folder.mkdir(0o700)
    for name in ("jaxga-old", "notes.txt"):
        (folder / name).write_bytes(bytes(2**21))
        os.utime(folder / name, (1, 1))
    monkeypatch.setattr(disk_cache, "LIMIT", 2**21)
    search()
    assert not (folder / "jaxga-old").exists()
    assert (folder / "notes.txt").exists()
    assert not search()[1]


def test_writers_at_the_same_time_leave_one_whole_entry(folder):
    contents = [bytes([number]) * 2**20 for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda content: disk_cache._write(folder / "jaxga-entry", content), contents))
    (entry,) = folder.iterdir()
    assert entry.read_bytes() in contents
