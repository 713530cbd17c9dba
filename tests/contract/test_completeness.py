import importlib
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxga
from jaxga import algorithms, stop
from jaxga.engine.status import all_reasons
from tests.contract.cases import ALGORITHMS, FRONT_ALGORITHMS, RULES
from tests.contract.on_device import assert_same


def public(module, base):
    found = {name: getattr(module, name) for name in module.__all__}
    return {name for name, kind in found.items() if isinstance(kind, type) and issubclass(kind, base)}


def test_every_public_algorithm_is_a_case_and_some_file_runs_it():
    expected = public(algorithms, algorithms.Algorithm) - {"Algorithm", "Generational"}
    files = [
        importlib.import_module(f"tests.contract.{path.stem}")
        for path in Path(__file__).parent.glob("test_*.py")
    ]
    assert {type(case.usual).__name__ for case in (ALGORITHMS | FRONT_ALGORITHMS).values()} == expected
    assert sorted(name for file in files for name in getattr(file, "NAMES", [])) == sorted(ALGORITHMS)


def test_every_public_rule_is_a_case():
    assert {type(case.usual).__name__ for case in RULES.values()} == public(stop, stop.Rule) - {"Rule"}


def test_no_two_endings_share_a_status():
    reasons = {reason for case in RULES.values() for reason in all_reasons(case.usual)}
    assert len({reason.status for reason in reasons}) == len(reasons)
    assert max(reason.status for reason in reasons) < 100  # from there on they are users'


def test_what_holds_for_auto_holds_for_the_default():
    default, auto = (
        jaxga.search(jnp.sum, [(0, 1)] * 3, algorithm=chosen) for chosen in (None, algorithms.Auto())
    )
    assert jax.tree.structure(default) == jax.tree.structure(auto)
    assert_same(default, auto)
