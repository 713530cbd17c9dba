"""Run every combination in a config. The same command goes on after a crash, or with a larger config."""

import argparse
import collections
import sys
from pathlib import Path

from jaxga.cli import FAILED, INTERRUPTED, devices
from jaxga.cli.streams import chatter_aside
from jaxga.experiments.config.reader import read_config
from jaxga.experiments.results.folder import OUTPUTS, Folder
from jaxga.experiments.sweeps.cells import outdated, plan
from jaxga.experiments.sweeps.runner import sweep


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="a TOML file")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder for results.csv and report.html")
    parser.add_argument("--dry-run", action="store_true", help="check the config and list the cells")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    devices.add_arguments(parser)


def run(options: argparse.Namespace) -> int:
    if options.dry_run:
        return _list_cells(options.config, options.out)
    if options.out is None:
        raise ValueError("give --out DIR, the folder for the results, or --dry-run to list the cells")
    leading = devices.connect(options)
    try:
        with chatter_aside(leading):
            summary = sweep(options.config, options.out, progress=not options.quiet)
    except KeyboardInterrupt:
        print("jaxga: interrupted; finished cells are kept, and the same command goes on", file=sys.stderr)
        return INTERRUPTED
    if leading:
        for title, reason in summary.skipped.items():
            print(f"skipped {title}: {reason}")
        for title, reason in summary.failed.items():
            print(f"failed {title}: {reason}", file=sys.stderr)
        print(
            f"cells: {summary.computed:,} computed, {summary.reused:,} reused, "
            f"{len(summary.skipped):,} skipped, {len(summary.failed):,} failed"
        )
        print_outputs(options.out)
    return FAILED if summary.failed or not summary.computed + summary.reused else 0


def print_outputs(folder: Path) -> None:
    names = dict.fromkeys(name.split("/")[0] for name in [*OUTPUTS, *Folder(folder).extras()])
    print("\n".join(f"wrote {folder / name}" for name in names if (folder / name).exists()))


def _list_cells(path: Path, out: Path | None) -> int:
    with chatter_aside(leading=True):
        config = read_config(path)
        cells = plan(config, out)
    if out is not None:
        Folder(out).check_ours()
    stale = set() if out is None else outdated(cells, Folder(out))
    counts = collections.Counter(dict.fromkeys(("to run", "finished", "skipped"), 0))
    for cell in cells:
        finished = out is not None and Folder(out).is_finished(cell.key) and cell.key not in stale
        state = "skipped" if cell.skipped else "finished" if finished else "to run"
        counts[state] += 1
        print(f"{state:<9} {cell.title}" + (f": {cell.skipped}" if cell.skipped else ""))
        for rule, reason in cell.unwatched:
            print(f"{'':<9} {rule} cannot watch it: {reason}")
    if config.watch:
        print("watching: " + "; ".join(rule.label for rule in config.watch))
    print(
        "settings: " + ", ".join(f"{k} = {v}" for k, v in config.settings.stored().items() if v is not None)
    )
    print("cells: " + ", ".join(f"{count:,} {state}" for state, count in counts.items()))
    return 0
