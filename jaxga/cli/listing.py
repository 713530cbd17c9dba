"""Show the problems, algorithms, rules, operators and variables, with their parameters and defaults."""

import argparse
import dataclasses
import inspect
import textwrap
from collections.abc import Iterator

from jaxga import problems
from jaxga.experiments.config import registry
from jaxga.experiments.config.notation import write
from jaxga.experiments.config.spelling import choose
from jaxga.problems.catalogue import SUITES

_SECTIONS = {
    "problems": (),
    "algorithms": ("algorithm",),
    "rules": ("rule",),
    "operators": ("selection", "crossover", "mutation", "replacement", "local search"),
    "variables": ("variable",),
}
_WIDTH = 110


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("section", nargs="?", help=f"only one of {', '.join(_SECTIONS)}")


def run(options: argparse.Namespace) -> int:
    chosen = _SECTIONS if options.section is None else [choose(options.section, _SECTIONS, "section")]
    blocks = []
    for section in chosen:
        if section == "problems":
            blocks += ["\n".join([f"Problems: {suite}", *_problems(suite)]) for suite in SUITES]
        for kind, (word, _) in registry.KINDS.items():
            if word in _SECTIONS[section]:
                heading = section.capitalize() + f": {word}" * (len(_SECTIONS[section]) > 1)
                blocks.append("\n".join([heading, *_classes(kind)]))
    print("\n\n".join(blocks))
    return 0


def _problems(suite: str) -> Iterator[str]:
    for name in problems.names(suite):
        problem, own = problems.get(name), registry.problem_parameters(name)
        size = "any size" if "dim" in own else f"{problem.dim} variable{'s' * (problem.dim > 1)}"
        more = ", ".join(f"{key}={write(value)}" for key, value in own.items() if key not in ("dim", "shift"))
        yield f"  {name:<22} {size:<13} {problem.description}" + f" ({more})" * bool(more)


def _classes(kind: type) -> Iterator[str]:
    for name, cls in registry.members(kind).items():
        defaults = {key: registry.default_of(field) for key, field in registry.parameters(cls).items()}
        listed = ", ".join(
            key if value is dataclasses.MISSING else f"{key}={write(registry.entry_of(value))}"
            for key, value in defaults.items()
        )
        summary = " ".join(inspect.cleandoc(cls.__doc__ or "").split("\n\n")[0].split())
        call = f"{name}({listed})" if listed else name
        yield textwrap.fill(call, _WIDTH, initial_indent="  ", subsequent_indent=" " * (len(name) + 3))
        yield textwrap.fill(summary, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6)
