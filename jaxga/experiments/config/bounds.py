"""Search spaces as options and configs state them."""

from typing import Any

import numpy as np

from jaxga.checks import check_size, plain
from jaxga.experiments.config import registry
from jaxga.experiments.config.faults import located
from jaxga.experiments.config.notation import Call, parse, write
from jaxga.experiments.config.own import Own
from jaxga.problems.recipe import MAX_DIM
from jaxga.spaces import Real, Variable


def read_bounds(entry: Any, dim: int | None = None) -> Any:
    """The `bounds` of `minimize`, from pairs, variables, and lists or tables of them.

    One pair alone gives a vector of `dim` reals. Within a list of variables or a table, it is a scalar.
    """
    entry = parse(entry) if isinstance(entry, str) else entry
    if _is_pair(entry):
        check_size("dim", dim := 1 if dim is None else dim, high=MAX_DIM)
        return Real(entry[0], entry[1], dim)
    if dim is not None:
        raise ValueError(f"dim={dim} repeats one (low, high) pair, got {write(entry)}; leave dim out")
    return _variables(entry)


def _variables(entry: Any) -> Any:
    entry = parse(entry) if isinstance(entry, str) else entry
    if _is_pair(entry):
        return Real(*entry)
    if isinstance(entry, Own):
        return entry.target
    if isinstance(entry, Call | str) or _names_a_kind(entry):
        variable = registry.build(Variable, entry)
        check_size("the number of variables", variable.size, high=MAX_DIM)
        return variable
    if isinstance(entry, list | tuple) and entry:
        return Real(*np.transpose(entry)) if all(map(_is_pair, entry)) else list(map(_variables, entry))
    if isinstance(entry, dict) and entry:
        return {name: _named_variables(name, part) for name, part in entry.items()}
    raise ValueError(f"expected a (low, high) pair or a variable such as integer(1, 8), got {write(entry)}")


def _named_variables(name: str, entry: Any) -> Any:
    with located(name):
        return _variables(entry)


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 2 and all(type(x) in (int, float) for x in entry)


def _names_a_kind(entry: Any) -> bool:
    """Whether a table is one variable, as in { name = "real", low = 0, high = 1 }, and not several."""
    values = [v for k, v in entry.items() if plain(k) == "name"] if isinstance(entry, dict) else []
    return any(isinstance(value, str) and value.strip().isalpha() for value in values)
