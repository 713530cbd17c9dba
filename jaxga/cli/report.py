"""Rebuild report.html and the tables from a sweep's folder, also of one that is unfinished."""

import argparse
from pathlib import Path

from jaxga.cli.sweep import print_outputs
from jaxga.experiments.report.outputs import rebuild
from jaxga.experiments.results.folder import Folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the --out of a sweep")


def run(options: argparse.Namespace) -> int:
    rebuild(Folder(options.folder))
    print_outputs(options.folder)
    return 0
