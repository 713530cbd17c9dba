"""Imports point one way, for types too."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each line may import from the lines below it, and from no neighbour on its own.
LAYERS = """
    __main__
    cli
    experiments.papers
    experiments.sweeps
    experiments.report
    experiments.results
    experiments.calibration experiments.comparison
    experiments.config experiments.one_program
    optimize
    solving
    precision width
    assembly
    callee
    drivers auto
    checkpoints
    engine problems
    objectives
    tracing
    algorithms.papers views
    algorithms
    stop
    fronts local moves operators smoother matrices files
    core
    spaces
    packing process random rounding
    checks fusion private_jax pytree settings
"""
LEVELS = {name: -level for level, line in enumerate(LAYERS.splitlines()) for name in line.split()}
# These only gather public names from the modules within them.
FRONTS = {"jaxga", "jaxga.algorithms", "jaxga.experiments"}


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in (ROOT / "jaxga").rglob("*.py")}


def imports(module):
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_bytes())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found & MODULES.keys()


def layer(module):
    if module in FRONTS:
        return {"jaxga": "optimize", "jaxga.algorithms": "auto"}[module]
    return max((name for name in LEVELS if f"{module}.".startswith(f"jaxga.{name}.")), key=len)


@pytest.mark.parametrize("name", LEVELS)
def test_a_layer_imports_only_from_those_below_it(name):
    members = [module for module in MODULES.keys() - FRONTS if layer(module) == name]
    assert members
    pairs = [(module, other) for module in members for other in imports(module) if layer(other) != name]
    assert [pair for pair in pairs if LEVELS[layer(pair[1])] >= LEVELS[name]] == []


def test_no_modules_import_one_another_in_a_circle():
    # The package's front names two experiments, which it imports only when they are asked for.
    graph = {module: imports(module) for module in MODULES}
    graph["jaxga"] = {name for name in graph["jaxga"] if not name.startswith("jaxga.experiments")}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)
