"""Giving a search other `args` between two generations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import is_key
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.request import Request
from jaxga.spaces.space import hashes
from jaxga.tracing.arguments import Template, is_numeric, named_leaves


def numbers_in(args: Any) -> list[Any]:
    return Template.split(_as_tuple(args), is_numeric)[1]


def layout_of(args: Any) -> tuple[str, ...]:
    """All that must stay the same: each array's place and shape, and whatever is not a number."""

    def described(leaf: Any) -> str:
        if not is_numeric(leaf):
            return repr(leaf) if isinstance(leaf, str) else type(leaf).__name__
        return f"{'keys' if is_key(leaf) else 'numbers'} of shape {np.shape(leaf)}"

    return tuple(f"{name} = {described(leaf)}" for name, leaf in named_leaves("args", _as_tuple(args)))


def with_args(evaluator: Evaluator, args: Any) -> Evaluator:
    if not evaluator.args_layout:
        raise ValueError("this search was made without args; give jaxga.search some of the same shapes")
    if (layout := layout_of(args)) != evaluator.args_layout:
        found, wanted = (
            ", ".join(sorted(set(one) - set(other))) or "nothing more"
            for one, other in [(layout, evaluator.args_layout), (evaluator.args_layout, layout)]
        )
        raise ValueError(f"args may differ from the search's only in their numbers, got {found} for {wanted}")
    numbers = numbers_in(args)
    return evaluator.replace(
        objective=evaluator.objective.with_args(numbers),
        constraints=evaluator.constraints and evaluator.constraints.with_args(numbers),
    )


def args_hash(evaluator: Evaluator) -> Array:
    """A word that tells whether the objective's `args` have changed."""
    total = jnp.uint32(0)
    for leaf in evaluator.objective.numbers_in_args():
        leaf = jnp.ravel(jax.random.key_data(leaf) if is_key(leaf) else jnp.asarray(leaf))
        total = total * np.uint32(1_000_003) + hashes(
            leaf if leaf.dtype.itemsize >= 4 else leaf.astype(float)
        )
    return total


def with_best_measured_again(tally: Tally, evaluator: Evaluator) -> Tally:
    """If the cap allows no further call, the best point keeps its old value."""
    outcome, after = evaluator.answer(tally, Request(tally.best.genome[None]))
    assert outcome.best is not None
    best = jax.tree.map(lambda new, old: jnp.where(outcome.spent > 0, new, old), outcome.best, tally.best)
    return after.replace(best=best)


def _as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)
