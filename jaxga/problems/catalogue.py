"""Finding a problem by name."""

import inspect
from typing import Any

from jaxga.checks import check_choice, check_size, nearest
from jaxga.problems import andi, bbob, engineering, gaglm, markov, pga, scalable, several, tsoulos
from jaxga.problems.shifting import shifted

SUITES: dict[str, dict[str, Any]] = {
    "scalable": scalable.SUITE,
    "tsoulos": tsoulos.SUITE,
    "andi": andi.SUITE,
    "gaglm": gaglm.SUITE,
    "markov": markov.SUITE,
    "pga": pga.SUITE,
    "engineering": engineering.SUITE,
    "bbob": bbob.SUITE,
    "pareto": several.SUITE,
}
BUILDERS = {name: build for suite in SUITES.values() for name, build in suite.items()}
LABELS = {name: name.removeprefix("tsoulos-").upper() for name in tsoulos.SUITE} | {
    name: name.removeprefix(f"{paper}-") for paper in ("andi", "gaglm", "pga") for name in SUITES[paper]
}


def names(suite: str | None = None) -> list[str]:
    """The names of one suite in its paper's order, or by default of all but "bbob" and "pareto".

    The suites are "scalable", "tsoulos", "andi", "gaglm", "markov", "pga", "engineering", "bbob" and
    "pareto".
    """
    if suite is None:
        return [name for name in BUILDERS if name not in several.SUITE | bbob.SUITE]
    check_choice("suite", suite, SUITES)
    return list(SUITES[suite])


def get(name: str, dim: int | None = None, shift: int | None = None, **parameters: Any) -> Any:
    """Build a `Problem`, or for the suite "pareto" a `FrontProblem`.

    Args:
        name: One of `names()`. Letter case and the difference between - and _ do not matter.
        dim: The number of variables of a scalable problem, 10 by default.
        shift: A seed. It moves the optimum inside the unchanged box, by up to 20% of the width in each
            coordinate and away from the centre and the origin. The optimum's value stays the same.
        **parameters: The problem's own, such as `A` and `L` of "generalized-rastrigin".
    """
    name = _known_name(name)
    if dim is not None:
        parameters["dim"] = dim
    for parameter, value in parameters.items():
        _check_parameter(name, parameter, value)
    recipe = BUILDERS[name](**parameters)
    if name in several.SUITE:
        if shift is not None:
            raise ValueError(f"the front of {name} cannot be moved, got shift={shift!r}; leave it out")
        return recipe
    problem = recipe.problem(name, LABELS.get(name, name))
    if shift is None:
        return problem
    check_size("shift", shift, 0, 2**64)
    if name in bbob.SUITE:
        raise ValueError(f"{name} is moved by its instance, got shift={shift}; write instance={shift or 1}")
    if not recipe.shiftable:
        raise ValueError(f"the variables of {name} are labels, which shift={shift} cannot move; leave it out")
    return shifted(problem, shift, recipe.wall)


def _known_name(name: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'branin', got {name!r}")
    plain = name.strip().lower().replace("_", "-")
    if plain not in BUILDERS:
        raise ValueError(f"unknown problem {name!r}; did you mean {nearest(plain[:100], BUILDERS)!r}?")
    return plain


def _parameters_of(name: str) -> list[str]:
    return list(inspect.signature(BUILDERS[name]).parameters)


def _check_parameter(name: str, parameter: str, value: Any) -> None:
    own = _parameters_of(name)
    if parameter in own:
        return
    if parameter == "dim":
        other = nearest(name, [other for other in names() if "dim" in _parameters_of(other)])
        raise ValueError(
            f"{name} has a fixed size of {get(name).dim}, got dim={value!r}; "
            f"leave dim out, or choose a scalable problem such as {other!r}"
        )
    known = {word.lower(): word for word in [*own, "shift"]}
    raise ValueError(
        f"{name} has no parameter {parameter!r}; did you mean {known[nearest(parameter, known)]!r}? "
        f"It takes {', '.join(known.values())}"
    )
