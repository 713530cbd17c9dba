"""Saving a search and taking it up again."""

import dataclasses
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxga.checkpoints import best_so_far, budgets, records
from jaxga.checkpoints.archive import Archive, as_path, write
from jaxga.checkpoints.identity import (
    difference,
    difference_at_best,
    identify,
    inherit_objects,
    is_former,
    note_objects,
)
from jaxga.checkpoints.journal import Journal
from jaxga.checkpoints.saver import Saver, tolerating
from jaxga.checks import MAX_COUNT, is_traced
from jaxga.engine import status
from jaxga.engine.ask_tell import AskTell, each_run
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State
from jaxga.objectives.callback import host_functions
from jaxga.objectives.constraints import without_spare
from jaxga.objectives.memo import Memo
from jaxga.tracing.labels import surroundings

_WRITER = "checksums.writer"


def save(path: str | os.PathLike[str], search: Search | AskTell, state: State) -> None:
    """Write the state of `jaxga.search` or `jaxga.ask_tell`, of one run or a batch, in one atomic step.

    An existing file is replaced only if it is a checkpoint of the same search and key.
    """
    file, _ = as_path("path", path), _core(search)
    if not isinstance(state, State):
        raise TypeError(f"state must come from the search's init, step or tell, got {state!r}")
    archive = identify(_core(search := search.for_state(state)))
    if is_traced(state):
        raise TypeError("save needs concrete values; return the state from jit or vmap, then save it")
    archive.put("state", state)
    try:
        archive.get("state", blank_state(search), np.shape(state.steps))
    except LookupError as error:
        raise ValueError(f"state belongs to another search ({error}); pass the one that made it") from None
    if file.exists():
        inherit_objects(archive, _read_matching(file, archive, [state.seed]))
    archive.arrays |= memo_arrays(_core(search))
    write(file, archive)


def load(path: str | os.PathLike[str], search: Search | AskTell) -> State:
    """Read a state of this search. A run that spent its budget goes on if the search has a larger one."""
    file, core = as_path("path", path), _core(search)
    if core.former is not None and is_former(stored_settings(file)):
        search = (
            AskTell.of(core.as_former(), search.runs) if isinstance(search, AskTell) else core.as_former()
        )
    present = identify(_core(search))
    return jax.device_put(_restore(file, _read_matching(file, present), present, search))


class Checkpoint:
    """Keeps the file of one `minimize` up to date.

    Beside the last whole generation and the journal since, the file has the result of the last call, until
    the run has passed that. If the cap cut the last generation short, it also has an earlier state, from
    which a larger cap replays the run.
    """

    def __init__(self, path: Any, search: Search, keys: list[Any]) -> None:
        """A new run starts from the first of `keys`. A stored one may have started from any."""
        self._file, self._search, self._identity = as_path("checkpoint", path), search, identify(search)
        self._identity.arrays[_WRITER] = _writer()
        self._saver = Saver(tolerating(self._file, self._save))
        self._earlier: State | None = None
        self.journal = Journal(self._saver)
        states = jax.device_get([search.init(key) for key in keys])
        self.state: State = states[0]
        self.result: Result | None = None  # if the run has ended under the present budgets
        self._last_result: Result | None = None
        if self._file.exists():
            self._resume(_read_matching(self._file, self._identity, [state.seed for state in states]))
        if self.result is None:
            self._saver.now()

    def _resume(self, stored: Archive) -> None:
        self.state = _restore(self._file, stored, self._identity, self._search)
        if self.state.steps.ndim:
            raise mismatch(self._file, f"it holds a batch of {self.state.steps.size} runs")
        inherit_objects(self._identity, stored)
        self.journal.inherit(stored.arrays)
        if stored.has("result"):
            result = fetch(self._file, stored, "result", jax.eval_shape(self._search.result, self.state))
            if stored.budgets == self._identity.budgets and result.status not in best_so_far.UNFINISHED:
                self.result = result
            self._last_result = result.replace(status=np.int32(status.INTERRUPTED), success=np.False_)
        # Under another release, JAX or device a replay would take another path, so the run goes on as it is.
        if stored.has("earlier") and np.array_equal(stored.arrays.get(_WRITER, ()), _writer()):
            self._earlier = fetch(self._file, stored, "earlier", self.state)
            if self.state.running:
                self._last_result = self.with_stored_best(jax.device_get(self._search.result(self.state)))
                self.state, self._earlier = self._earlier, None

    def note(self, state: State) -> None:
        """Take the search's latest state, unless a host function broke off within it."""
        state = jax.device_get(state)
        if state.tally.halted:
            return
        with self._saver.lock:
            if budgets.reached_cap(self._search, state):
                self._earlier = self.state
            else:
                self.journal.settle()
            begun_again = best_so_far.fewest_gaps(state) < best_so_far.fewest_gaps(self.state) < MAX_COUNT
            self.state = state
            if self._last_result is not None and (
                begun_again or not best_so_far.is_ahead(self._last_result, state)
            ):
                self._last_result = None
        self._saver.soon()

    def with_stored_best(self, result: Result) -> Result:
        """A noisy value is an estimate, which a later one replaces even if it is worse."""
        if self._last_result is None or self._search.evaluator.noisy:
            return result
        return best_so_far.merged(self._last_result, result)

    def close(self, result: Result | None) -> None:
        with self._saver.lock:
            if result is not None:
                self._last_result = result
            note_objects(self._identity, self._search)
            self._saver.now()

    def _save(self) -> None:
        archive = dataclasses.replace(self._identity, arrays=self._identity.arrays | self.journal.arrays())
        archive.arrays |= memo_arrays(self._search)
        for name, tree in [("state", self.state), ("earlier", self._earlier), ("result", self._last_result)]:
            archive.put(name, tree)
        write(self._file, archive)


def stored_settings(path: Any) -> dict[str, str]:
    """Those of the search in a file; none if there is no file."""
    if path is None or not (file := as_path("checkpoint", path)).exists():
        return {}
    return next(records.latest_first(file))[1].settings


def _writer() -> np.ndarray:
    """A checksum of all that must stay the same for a replay to take the same path."""
    text = surroundings() + jax.local_devices()[0].device_kind
    return np.frombuffer(hashlib.blake2b(text.encode(), digest_size=16).digest(), np.uint8)


def _core(search: Any) -> Search:
    if not isinstance(search, Search | AskTell):
        raise TypeError(f"search must come from jaxga.search or jaxga.ask_tell, got {type(search).__name__}")
    if is_traced(search):
        raise TypeError("save and load need concrete values; call them outside jit and vmap")
    return search.search if isinstance(search, AskTell) else search


def _memos(search: Search) -> dict[str, Memo]:
    return {f"memo.{each.binding.role}": each.binding.memo for each in host_functions(search.evaluator)}


def memo_arrays(search: Search, runs: list[bytes] | None = None) -> dict[str, np.ndarray]:
    parts = ((name, memo.arrays(runs)) for name, memo in _memos(search).items())
    return {f"{name}.{part}": array for name, arrays in parts for part, array in arrays.items() if array.size}


def blank_state(search: Search | AskTell) -> State:
    """The shapes of one run's state."""
    single = search.replace(runs=None) if isinstance(search, AskTell) else search
    return jax.eval_shape(lambda: single.init(0))


def _read_matching(file: Path, present: Archive, seeds: Sequence[Any] = ()) -> Archive:
    _, stored = next(records.latest_first(file))  # so that the file of a batch is refused as such
    found = difference(stored, present)
    started_from = stored.arrays.get("state.seed", ())
    if found is None and seeds and not any(np.array_equal(started_from, seed) for seed in seeds):
        found = "key differs, or the number of runs"
    if found is not None:
        raise mismatch(file, found)
    return stored


def fetch(file: Path, stored: Archive, name: str, like: Any, batch: tuple[int, ...] = ()) -> Any:
    try:
        return stored.get(name, like, batch)
    except LookupError as error:
        raise mismatch(file, str(error)) from None


def _restore(file: Path, stored: Archive, present: Archive, search: Search | AskTell) -> State:
    """The stored state, with the status that the present budgets give it."""
    batch = np.shape(stored.arrays.get("state.steps", 0))
    if isinstance(search, AskTell) and search.runs is not None and batch[-1:] != (search.runs,):
        raise mismatch(file, f"runs is {batch[-1] if batch else None} there and {search.runs} here")
    state = fetch(file, stored, "state", blank_state(search), batch)
    has_other_args = state.tally.args_hash is not None and np.any(state.tally.args_hash)
    if not has_other_args and (found := difference_at_best(stored, _core(search), state)):
        raise mismatch(file, found)
    inherit_answers(stored, _core(search), state)
    if stored.budgets == present.budgets:
        return state
    codes = np.asarray(each_run(budgets.status_by_budgets, _core(search), state))
    for name, limit in present.budgets.items():
        if limit < stored.budgets.get(name, 0) and np.any(budgets.ended_by_budget(_core(search), codes)):
            raise mismatch(file, f"{name} is {stored.budgets[name]:,} there, and {limit:,} is spent already")
    state = budgets.reopened(_core(search), state, codes)
    if (
        isinstance(search, AskTell)
        and stored.budgets["max_evaluations"] != present.budgets["max_evaluations"]
    ):
        return search.without_estimate(state)  # the cap shapes the race among the finalists
    return state


def inherit_answers(stored: Archive, search: Search, state: State) -> None:
    """Tell the host functions what an earlier process has learnt from them."""
    for name, memo in _memos(search).items():
        if stored.has(name):
            memo.inherit(*(stored.arrays[f"{name}.{part}"] for part in ("names", "lengths", "entries")))
    for function in host_functions(search.evaluator):
        if function.binding.objectives is not None and np.isfinite(np.asarray(state.fun)).all():
            function.binding.objectives.note(without_spare(state.tally.best.terms).shape[-1])


def mismatch(file: Path, found: str) -> ValueError:
    return ValueError(
        f"the checkpoint {file} belongs to another search: {found}. It was left as it is; "
        "go back to its settings, or name another file to start afresh."
    )
