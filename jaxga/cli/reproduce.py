"""Run a paper's experiments again, and print its figures beside ours."""

import argparse
import json
import sys
from pathlib import Path

from jaxga.experiments.papers import PAPERS

_JSON_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paper", type=str.lower, choices=PAPERS, help="the paper to reproduce")
    parser.add_argument("--quick", action="store_true", help="fewer runs and cases, for a first look")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("reproductions"),
        metavar="DIR",
        help="the folder for the plots (default: reproductions)",
    )
    parser.add_argument("--json", action="store_true", help="print the tables as JSON")


def run(options: argparse.Namespace) -> int:
    from jaxga.experiments.papers.study import Study

    if options.out.exists() and not options.out.is_dir():
        raise ValueError(f"--out must name a folder, but {str(options.out)!r} is a file; choose another name")
    study = Study.load(options.paper, options.out, options.quick)
    if options.json:
        report = {
            "version": _JSON_VERSION,
            "paper": study.paper,
            "title": study.title,
            "quick": options.quick,
            "settings": study.settings,
            "tables": [table.as_json() for table in study.run()],
            "plots": [str(path) for path in study.plots],
        }
        print(json.dumps(report, indent=2))
        return 0
    _show(study.title)
    if options.quick:
        _show("A quick run has fewer runs and cases, so a close verdict may differ from the full run's.")
    for table in study.run():
        _show("\n" + table.as_text())
    _show("\nPlots:\n" + "\n".join(f"  {path}" for path in study.plots))
    return 0


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # a Windows pipe may lack Greek letters
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
