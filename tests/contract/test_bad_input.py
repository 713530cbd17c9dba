"""Bad input fails before anything is compiled, and names the argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA
from tests.compilations import compilations
from tests.contract.cases import ALGORITHMS, RULES

GOOD = {"fun": lambda x: jnp.sum(x), "bounds": [(0, 1), (2, 3)]}


@pytest.mark.parametrize("algorithm", [None, GA()], ids=["default", "GA"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": [(0, 1), (3, 2)]}, r"bounds are reversed, got \(3, 2\) at index 1; low must"),
        ({"bounds": [(0, np.inf)]}, r"bounds must be finite, got \(0.0, inf\).*give a box"),
        ({"bounds": [(np.nan, 1)]}, r"bounds must be finite, got \(nan, 1.0\)"),
        ({"x0": [0.5, 3.01]}, "x0 lies outside bounds.*3.01.*move it"),
        ({"x0": [0.5]}, r"x0 must be numbers of shape \(2,\)"),
        ({"fun": lambda x: x}, r"fun must return one scalar, got shape \(2,\); reduce it"),
        ({"fun": lambda x: None}, "fun must return one scalar, got None"),
        ({"fun": lambda x: (x[0], x[1])}, "fun must return one scalar"),
        ({"fun": lambda x: 1j * x[0]}, "fun must return real numbers"),
        ({"fun": "sphere"}, "fun must be callable, got 'sphere'"),
        ({"constraints": lambda x: x > 0}, "constraints must return numbers .* got booleans"),
        ({"constraints": [abs, "x > 0"]}, "constraints must be a function.*got 'x > 0'"),
        ({"key": 0.5}, "key must be an integer"),
        ({"algorithm": GA}, r"algorithm must be an instance.*write GA\(...\)"),
        ({"algorithm": "ga"}, "algorithm must be an instance of Algorithm"),
        ({"stop": 100}, r"stop must be .* jaxga.stop.Generations\(100\), got 100"),
        ({"max_evaluations": 0}, "max_evaluations must be a whole number of at least 1, got 0"),
        ({"max_evaluations": 10**30}, "max_evaluations must be at most 2,147,483,647"),
        ({"max_evaluations": [10, 20]}, "max_evaluations must be one number"),
        ({"runs": 0}, "runs must be .* at least 1, got 0"),
        ({"runs": 2.5}, "runs must be an integer, got 2.5"),
        ({"history": 2}, "history must be .* at least 3, got 2"),
        ({"devices": "gpu"}, "devices must be a list of JAX devices"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_bad_argument_is_refused_at_once(algorithm, change, message):
    with compilations() as compiled, pytest.raises((ValueError, TypeError), match=message):
        jaxga.minimize(**GOOD | {"algorithm": algorithm} | change)
    assert compiled == []


@pytest.mark.parametrize(
    "name", [name for name, case in ALGORITHMS.items() if hasattr(case.usual, "population")]
)
def test_a_population_of_one_is_refused(name):
    with pytest.raises(ValueError, match=r"population must .* got 1"):
        ALGORITHMS[name].usual.replace(population=1)


@pytest.mark.parametrize("name", ALGORITHMS | RULES)
def test_every_number_is_checked_unless_it_is_traced(name):
    usual = (ALGORITHMS | RULES)[name].usual
    for (field, *deeper), number in jax.tree.leaves_with_path(usual):
        if not deeper:
            with pytest.raises(ValueError, match=f"{field.name} must .* nan"):
                usual.replace(**{field.name: np.nan})
            jax.eval_shape(lambda traced, name=field.name: usual.replace(**{name: traced}), number)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_an_algorithm_takes_a_discrete_space_or_says_that_it_cannot(name):
    def build():
        return jaxga.search(GOOD["fun"], jaxga.Integer(0, 5, shape=3), algorithm=ALGORITHMS[name].usual)

    if (kind := name.split()[0]) in ("Tsoulos", "GAGLM", "ES", "Evosax"):
        with pytest.raises(ValueError, match=f"{kind} searches real variables only"):
            build()
    else:
        assert build().evaluator.space.size == 3
