"""What a release stored opens whole, and goes on. If a file no longer does, add a migration."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxga
from tests.release import phases, searches, workers
from tests.release.searches import facts, unused_answers


@pytest.fixture(params=sorted(Path(__file__).parent.glob("checkpoints-*")), ids=lambda path: path.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "copy")


@pytest.fixture
def recorded(folder):
    return json.loads((folder / "facts.json").read_text())


def assert_kept(result, recorded):
    # The evidence's points are decoded from genes, which another compiler may round otherwise.
    found, expected = facts(result), jax.tree.map(lambda leaf: leaf, recorded)
    points = [jax.tree.leaves(each["evidence"].pop("x")) for each in (found, expected)]
    np.testing.assert_allclose(*points, atol=1e-5)
    assert found == expected
    evidence, optima = result.evidence, result.optima
    assert (optima.fun.tolist(), optima.hits.tolist()) == tuple(
        part[evidence.hits > 0].tolist() for part in (evidence.fun, evidence.hits)
    )


@pytest.mark.parametrize("name", searches.PROBLEMS)
def test_a_search_keeps_its_best_point_counts_history_and_evidence_and_goes_on(name, folder, recorded):
    search = searches.own_loop(name)
    state = jaxga.load(folder / f"{name}.npz", search)
    assert_kept(search.result(state), recorded[name])
    result = search.result(search.advance(state))
    assert result.success
    assert result.nfev > recorded[name]["nfev"]
    assert result.fun == pytest.approx(searches.PROBLEMS[name][1], abs=1e-4)


def test_ask_and_tell_asks_for_the_trials_that_it_had_handed_out(folder, recorded):
    search = searches.asking()
    state = jaxga.load(folder / "ask-tell.npz", search)
    assert_kept(search.result(state), recorded["ask-tell"])
    np.testing.assert_allclose(list(search.ask(state)), recorded["trials"], atol=1e-4)
    while state.running:
        state = searches.answer(search, state)
    assert search.result(state).success
    assert state.fun < 1e-8


def test_a_finished_run_returns_its_stored_result(folder, recorded):
    result, calls = searches.hosted(folder / "finished.npz")
    assert (facts(result), calls) == (recorded["finished"], [])


def test_a_run_that_broke_off_keeps_its_stored_answers(folder, recorded):
    path, breaks_at = folder / "broken-off.npz", recorded.get("breaks at", searches.BREAKS_AT)
    assert 0 < unused_answers(path) < breaks_at
    result, calls = searches.hosted(path)
    assert result.success
    assert result.fun < 1e-12
    # An answer is found by its exact point. One that another compiler's rounding misses stays in the file.
    assert result.nfev - len(calls) + unused_answers(path) == breaks_at


@pytest.mark.parametrize("name", phases.CASES)
def test_in_whatever_phase_ask_and_tell_was_stored_it_asks_for_the_same_trials_and_goes_on(name):
    fun, bounds = phases.CASES[name]
    search = jaxga.ask_tell(bounds)
    states = jaxga.load(phases.FOLDER / f"phases-{name}.npz", search)
    handed_out = np.load(phases.FOLDER / f"phases-{name}-trials.npy")
    np.testing.assert_allclose(phases.flat(search.ask(states)), handed_out, atol=1e-4)
    stored = states
    for _ in range(40):
        before, states = states, search.tell(states, [fun(x) for x in search.ask(states)])
    # A single step may need only points that have been told before.
    assert np.all(((states.steps > before.steps) & (states.nfev > stored.nfev + 40)) | ~states.running)


@pytest.mark.parametrize("name", workers.CASES)
def test_many_workers_get_the_trials_that_were_handed_out_and_go_on(name):
    search, folder = workers.asking(name), Path(__file__).with_name("workers-260e5da")
    states, recorded = jaxga.load(folder / f"{name}.npz", search), np.load(folder / f"{name}-trials.npz")
    np.testing.assert_array_equal((states.nfev, states.fun), (recorded["nfev"], recorded["fun"]))
    for number in range(len(workers.MOMENTS)):
        state = jax.tree.map(lambda rows, number=number: rows[number], states)
        np.testing.assert_allclose(search.ask(state)[:], recorded[f"arr_{number}"], atol=1e-4)
    while state.running:
        state = search.tell(state, workers.rugged(search.ask(state)[:]))
    assert search.result(state).success
