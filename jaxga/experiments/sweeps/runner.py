"""Running a config's cells into a folder, on one machine or several."""

import contextlib
import dataclasses
import os
import sys
import zlib
from collections.abc import Generator, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxga.checks import warn
from jaxga.drivers.distributed import gather
from jaxga.experiments.config.own import note_changes
from jaxga.experiments.config.reader import Config, read_config
from jaxga.experiments.report.outputs import write_outputs
from jaxga.experiments.results.folder import INDEX, Folder
from jaxga.experiments.sweeps.cells import Cell, environment, outdated, plan, run_cell

_DONE, _ABORTED = -1, -2  # what process 0 announces in place of a cell's number


@dataclasses.dataclass(frozen=True)
class Summary:
    """What a sweep did. `skipped` and `failed` give the reason for each cell, by its title."""

    folder: Path
    computed: int
    reused: int
    skipped: dict[str, str]
    failed: dict[str, str]


def sweep(
    config: str | os.PathLike[str] | Mapping[str, Any], out: str | os.PathLike[str], *, progress: bool = False
) -> Summary:
    """Run every combination in a config, and write `results.csv` and `report.html` into the folder `out`.

    Cells that the folder holds are not run again, and the running one is saved as it goes, so the same call
    goes on after a crash. A cell that fails does not raise; see `failed` in the summary.
    Under `jax.distributed`, call it on every process.

    Args:
        config: A TOML file, or the same as a dict, whose paths are then relative to the working folder.
            A dict may also hold algorithms, operators, rules, problems and functions themselves.
        progress: Show a progress bar with the time left.
    """
    parsed, folder = read_config(config), Folder(out)
    cells = plan(parsed, folder.path)
    if len(set(_gather(zlib.crc32("".join(cell.key for cell in cells).encode()) >> 1))) > 1:
        raise ValueError("the processes were given different configs or objectives; give all the same files")
    if jax.process_index() == 0:
        ending = _ABORTED
        try:
            failures = _lead(parsed, cells, folder, progress)
            ending = _DONE
        finally:
            note_changes(parsed.table)
            _gather(ending)
    else:
        records = _run(cells, _announced(), False, folder)
        failures = {number: record.get("failure") for number, record in records}
    skipped = {cell.title: cell.skipped for cell in cells if cell.skipped}
    failed = {cells[number].title: failure for number, failure in failures.items() if failure}
    reused = len(cells) - len(skipped) - len(failures)
    return Summary(folder.path, len(failures) - len(failed), reused, skipped, failed)


def _lead(config: Config, cells: list[Cell], folder: Folder, progress: bool) -> dict[int, Any]:
    """Run and store the missing cells, and give each one's failure or None. Only process 0 needs the disk."""
    folder.check_ours()
    failures = {}
    with folder.locked():
        index: dict[str, Any] = {
            "name": config.name,
            "config": config.text,
            "settings": config.settings.stored(),
        }
        index |= {"environment": environment(), "cells": [cell.entry() for cell in cells]}
        folder.begin(index, outdated(cells, folder))
        waiting = _waiting(cells, folder)
        try:
            with contextlib.closing(_announcing(cells, waiting, progress and len(waiting) > 1)) as numbers:
                for number, record in _run(cells, numbers, progress and len(waiting) == 1, folder):
                    folder.store(cells[number].key, record)
                    failures[number] = record.get("failure")
                    if "runs" in record:
                        folder.drop_checkpoints(cells[number].key.__eq__)
        except KeyboardInterrupt:
            write_outputs(folder, with_figures=False)
            raise
        failed = {cells[number].key for number, failure in failures.items() if failure}
        folder.drop_checkpoints(lambda key: key not in failed)
        _note_inputs(cells, folder)
        write_outputs(folder)
    return failures


def _note_inputs(cells: list[Cell], folder: Folder) -> None:
    """A cell that was stored without a note of its data is taken on trust, but not beyond the next change."""
    for cell in cells:
        record = folder.record(cell.key) if cell.inputs else None
        if cell.inputs and record and "runs" in record and "inputs" not in record:
            folder.store(cell.key, record | {"inputs": cell.inputs.record()})


def _waiting(cells: list[Cell], folder: Folder) -> list[int]:
    """The numbers of the cells to run, with those that share a program side by side."""
    groups: dict[Hashable, list[int]] = {}
    makers = set()
    for number, cell in enumerate(cells):
        record = folder.record(cell.key) or {}
        if "runs" in record:
            makers.add(_maker(record["environment"]))
        elif not cell.skipped:
            groups.setdefault(cell.program, []).append(number)
    if groups and (others := makers - {_maker(environment())}):
        warn(
            f"{folder.path} has cells from {' and '.join(sorted(others))}, and the rest will come from "
            f"{_maker(environment())}; a seed may give other runs there, so use a new folder to redo all"
        )
    return [number for group in groups.values() for number in group]


def _maker(made_with: dict[str, Any]) -> str:
    return "jaxga {jaxga} with JAX {jax} on {device}".format_map(made_with)


def _run(
    cells: list[Cell], numbers: Iterator[int], progress: bool, folder: Folder
) -> Iterator[tuple[int, dict[str, Any]]]:
    for number in numbers:
        # Each process saves its own runs, which process 0 could not clear away on another disk.
        is_shared = all(_gather((folder.path / INDEX).exists()))
        yield number, run_cell(cells[number], progress, folder if is_shared else None)


def _announcing(cells: list[Cell], numbers: list[int], shown: bool) -> Generator[int]:
    """Yield each number, after telling it to the other processes and showing it."""
    from tqdm.auto import tqdm

    # Cells differ widely in cost, so the time left is estimated from the mean of all so far.
    layout = "{n}/{total} cells |{bar:20}| {elapsed} gone, {remaining} left{postfix}"
    pause = 0.1 if sys.stderr.isatty() else 2.0  # a log file keeps every redraw
    with tqdm(
        total=len(numbers), disable=not shown, smoothing=0, bar_format=layout, mininterval=pause
    ) as bar:
        for number in numbers:
            bar.set_postfix_str(cells[number].title)
            _gather(number)
            yield number
            bar.update()
        bar.set_postfix_str("")


def _announced() -> Iterator[int]:
    while (number := _gather(0)[0]) >= 0:
        yield number
    if number == _ABORTED:
        raise RuntimeError("process 0 ended the sweep; its output says why")


def _gather(number: int) -> list[int]:
    """The number of each process, once all have given theirs."""
    if jax.process_count() == 1:
        return [number]
    return [int(each) for each in gather(np.int32(number), jax.devices())]
