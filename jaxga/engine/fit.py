"""How well the data determine the parameters of a least-squares fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.local.linearization import Linearization, linearize
from jaxga.pytree import Module
from jaxga.spaces import Space

_BLUR = 30  # times the Jacobian's relative error: a smaller singular value may as well be 0
_INVOLVED = 1e-2  # a parameter's least share in a direction along which the residuals stay the same
_ON_BOUND = 1e-6  # of the box's width, and at most the next share of the standard error
_OF_THE_ERROR = 1e-2


class Fit(Module):
    """The uncertainty of `x`, if the residuals are independent and of equal variance, as in `curve_fit`.

    Attributes:
        covariance: A row for each number in `x`, in the order of `ravel_pytree`. NaN if it is not known.
        stderr: The roots of its diagonal, with the structure of `x`.
        undetermined: Likewise, which parameters can change without changing the residuals, alone or with
            others, or have an error wider than their range.
        on_bound: Likewise, which lie on a bound, where a standard error means little.
    """

    covariance: Array
    stderr: Any
    undetermined: Any
    on_bound: Any

    def warnings(self) -> str:
        """A sentence for each kind of doubt about one fit."""
        doubts = {"Not determined by the data": self.undetermined, "On a bound": self.on_bound}
        return "".join(f" {doubt}: {names}." for doubt, marks in doubts.items() if (names := _names(marks)))

    def tallies(self, runs: tuple[int, ...]) -> list[str]:
        """Likewise for a batch of that shape."""
        doubts = {"that the data do not determine": self.undetermined, "on a bound": self.on_bound}
        lines = []
        for doubt, marks in doubts.items():
            rows = np.concatenate([np.reshape(leaf, (*runs, -1)) for leaf in jax.tree.leaves(marks)], axis=-1)
            if count := int(rows.any(axis=-1).sum()):
                lines.append(f"{count:,} of {np.prod(runs):,} fits have a parameter {doubt}.")
        return lines


def _names(marks: Any, most: int = 8) -> str:
    names = [
        f"x{jax.tree_util.keystr(path)}{index.tolist() or ''}"
        for path, leaf in jax.tree.leaves_with_path(marks)
        for index in np.argwhere(leaf)
    ]
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def examine(evaluator: Evaluator, tally: Tally) -> tuple[Fit, Tally]:
    """At the best point. Differences cost their evaluations, so they need a run that has some left."""
    space, genome, active = evaluator.space, tally.best.genome, tally.active
    if evaluator.jacobian_mode:
        count = jnp.asarray(evaluator.objective.term_count(space))
        found = Linearization(tally.best.cost, count, evaluator.jacobian(genome), count, jnp.bool_(True))
    else:
        found, tally = linearize(evaluator, tally, genome, True)
    tally = tally.replace(gradients=tally.gradients + (active & found.whole))
    eps, movable = float(jnp.finfo(space.dtype).eps), space.levels == 0
    inverse, tied = _inverse(found.jacobian, movable, eps if evaluator.jacobian_mode else eps**0.5)

    freedom = found.length - jnp.sum(movable)
    variance = jnp.where(freedom > 0, tally.best.value / freedom.astype(space.dtype), jnp.inf)
    covariance = jnp.where(
        movable & movable[:, None], jnp.where(tied | tied[:, None], jnp.inf, variance * inverse), 0
    )
    known = found.whole & jnp.isfinite(tally.best.value)
    covariance = jnp.where(known, covariance, jnp.nan)
    errors = jnp.sqrt(jnp.diagonal(covariance))
    undetermined = known & (tied | ((freedom > 0) & (errors > 1)))
    near = jnp.maximum(jnp.fmin(_OF_THE_ERROR * errors, _ON_BOUND), 4 * eps)
    on_bound = movable & (jnp.minimum(genome, 1 - genome) <= near) & jnp.isfinite(tally.best.value)

    units = _units(space, genome)
    parts = (_shaped(space, each) for each in (errors * units, undetermined, on_bound))
    return Fit(covariance * units * units[:, None], *parts), tally


def _inverse(jacobian: Array, movable: Array, error: float) -> tuple[Array, Array]:
    """The pseudo-inverse of JᵀJ, and which genes take part in its null space."""
    size, lengths = len(movable), jnp.linalg.norm(jacobian, axis=0)
    scales = jnp.where((lengths > 0) & (lengths < jnp.inf), 1 / lengths, 0)
    rows = jnp.pad(jnp.nan_to_num(jacobian * scales), ((0, max(size - len(jacobian), 0)), (0, 0)))
    _, singular, directions = jnp.linalg.svd(rows, full_matrices=False)
    null = singular <= _BLUR * error
    kept = jnp.where(null, 0, 1 / singular)[:, None] * directions * scales
    return kept.T @ kept, movable & (jnp.linalg.norm(directions * null[:, None], axis=0) > _INVOLVED)


def _units(space: Space, genome: Array) -> Array:
    """The change of each real parameter with its gene."""
    units = []
    for variable, place in space.layout():
        genes = genome[place].reshape(variable.gene_shape)
        real = variable.kind == "real"
        units.append(jax.jvp(variable.decode, (genes,), (jnp.ones_like(genes),))[1] if real else 0 * genes)
    return jnp.concatenate([unit.ravel() for unit in units])


def _shaped(space: Space, genes: Array) -> Any:
    return space.structure.unflatten(
        genes[place].reshape(variable.gene_shape) for variable, place in space.layout()
    )
