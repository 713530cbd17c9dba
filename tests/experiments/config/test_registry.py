import numpy as np
import pytest

import jaxga
from jaxga import algorithms, local, operators, stop
from jaxga.algorithms import GA, Algorithm
from jaxga.experiments.config import registry
from jaxga.experiments.config.bounds import read_bounds
from jaxga.experiments.config.notation import Call, parse, write
from jaxga.stop import Rule


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-1e-3", -0.001),
        ("30_000", 30000),
        ("True", True),
        ("gene-matrix", "gene-matrix"),
        ("'a, b'", "a, b"),
        ("'1'", "1"),
        ("(-5, 10), (0,15)", ((-5, 10), (0, 15))),
        ("a=[1, 2], b={c=none}", {"a": [1, 2], "b": {"c": None}}),
        ("f(1, g=h())", Call("f", (1,), {"g": Call("h")})),
        ("a | b & c", Call("|", ("a", Call("&", ("b", "c"))))),
        ("(a | b) & c", Call("&", (Call("|", ("a", "b")), "c"))),
    ],
)
def test_notation_reads_and_writes(text, value):
    assert parse(text) == value
    assert write(parse(write(value))) == write(value)


@pytest.mark.parametrize(
    "text", ["", "f(", "f(a=1, 2)", "f(a=1, a=2)", "a b", "a |", "'a", "[1", "(" * 999, "a="]
)
def test_broken_notation_is_quoted_in_the_error(text):
    with pytest.raises(ValueError, match="cannot read"):
        parse(text)


@pytest.mark.parametrize(
    "entry",
    [
        "ga(32, mutation=gaussian(scale=0.5), polish=lbfgs)",
        "GA(Population=32, POLISH=L-BFGS, mutation=Gaussian(none, 0.5))",
        {"Name": "ga", "population": 32, "mutation": {"name": "gaussian", "scale": 0.5}, "polish": "lbfgs"},
        {
            "name": "ga(population=32)",
            "mutation": "gaussian(scale=0.5)",
            "polish": "LBFGS",
            "crossover": "none",
        },
    ],
)
def test_nested_operators_in_any_spelling(entry):
    expected = GA(population=32, mutation=operators.Gaussian(scale=0.5), polish=local.LBFGS())
    assert registry.build(Algorithm, entry) == expected


def test_rules_combine_as_in_python():
    expected = stop.Target(-1) | stop.Stall(7) & stop.Spread(relative=True) | stop.Generations(9)
    assert registry.build(Rule, "target(-1) | stall(7) & spread(relative=true) | generations(9)") == expected


@pytest.mark.parametrize(
    "kind", [Algorithm, Rule, operators.Mutation, operators.Crossover, local.LocalSearch]
)
def test_every_exported_class_is_built_from_its_name(kind):
    required = {"limit": 5, "value": 0, "algorithm": "ga", "cls": "snes"}
    package = registry.KINDS[kind][1]
    exported = [getattr(package, name) for name in package.__all__]
    classes = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, kind)}
    for cls in classes - {kind, algorithms.Generational}:
        given = {key: value for key, value in required.items() if key in registry.parameters(cls)}
        built = registry.build(kind, {"name": cls.__name__.upper(), **given})
        assert type(built) is cls
        assert registry.build(kind, str(registry.entry_of(built))) == built


@pytest.mark.parametrize(
    ("kind", "entry", "message"),
    [
        (Algorithm, "tsolos", "unknown algorithm 'tsolos'; did you mean 'tsoulos'"),
        (Algorithm, "ga(populaton=3)", "did you mean 'population'"),
        (Algorithm, "ga(mutation=blend)", "unknown mutation 'blend'"),
        (Algorithm, "ga(8, population=8)", "population is given twice"),
        (Algorithm, "ga | tsoulos", "only rules combine"),
        (Algorithm, "ga(population=[8, 16])", "only a config sweeps"),
        (Rule, "generations", r"write generations\(limit=...\)"),
        (Rule, "spread(relative=no)", "relative must be true or false"),
        (Rule, "target(1, 2)", "target takes value"),
        (Rule, {"limit": 3}, "needs a key such as name"),
    ],
)
def test_mistakes_name_the_remedy(kind, entry, message):
    with pytest.raises(ValueError, match=message):
        registry.build(kind, entry)


def test_problems_take_their_parameters():
    problem = registry.build_problem("Generalized_Rastrigin(DIM=2, a=3, l=1)")
    assert problem(np.ones(2)) == pytest.approx(2 * (1 + 3 * 2))


@pytest.mark.parametrize(
    ("entry", "dim", "expected"),
    [
        ("-5,5", 3, jaxga.Real(-5, 5, 3)),
        ("(-5, 10), (0, 15)", None, jaxga.Real([-5, 0], [10, 15])),
        ([[-5, 10]], None, jaxga.Real([-5], [10])),
        ("permutation(4)", None, jaxga.Permutation(4)),
        ("(0, 1), binary(3)", None, [jaxga.Real(0, 1), jaxga.Binary(3)]),
        (
            "w=real(0.1, 1, shape=(2, 3), log=true), Kind=categorical([ReLU, 'a b'])",
            None,
            {"w": jaxga.Real(0.1, 1, (2, 3), log=True), "Kind": jaxga.Categorical(["ReLU", "a b"])},
        ),
        (
            {"n": {"name": "Integer", "low": 1, "high": 4}, "name": "categorical(2)"},
            None,
            {"n": jaxga.Integer(1, 4), "name": jaxga.Categorical(2)},
        ),
    ],
)
def test_spaces(entry, dim, expected):
    assert repr(read_bounds(entry, dim)) == repr(expected)
