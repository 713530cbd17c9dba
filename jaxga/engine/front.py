"""What a search with several objectives returns."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import is_traced
from jaxga.core.evaluator import Best
from jaxga.core.population import Scored, take
from jaxga.engine.result import Result, saved, verbatim
from jaxga.engine.status import CAPPED, TIMED_OUT
from jaxga.objectives.constraints import without_spare
from jaxga.pytree import static
from jaxga.settings import own_arithmetic
from jaxga.views import fronts, tables

_BULGE = 0.02  # a front has a knee only if it bends at least this far towards the ideal point
_TIE_BREAK = 1e-6


class Choice(NamedTuple):
    """One point of a front, and its row in the front's arrays."""

    x: Any
    fun: Array
    row: Array


class Front(Result):
    """A `Result` whose `x` and `fun` have a row for each Pareto point, sorted by the first objective.

    Attributes:
        mask: Which rows are in use. Under `jit` and in a batch the size is fixed, and the other rows repeat
            the last point.
        names: Of the columns of `fun`, if the function returns a dict or a named tuple of numbers.
    """

    mask: Array = dataclasses.field(kw_only=True)
    names: tuple[str, ...] | None = static(default=None, kw_only=True)

    @classmethod
    def of(cls, result: Result, members: Scored, present: Array, best: Best) -> "Front":
        """Build the front. If no point is finite and feasible, it holds only the search's best point."""
        assert best.terms is not None
        count = jnp.sum(present, dtype=np.int32) * (best.cost > -jnp.inf)
        order = jnp.argsort(jnp.where(present, members.values[:, 0], jnp.inf))
        rows = jnp.arange(members.size, dtype=np.int32)
        members = members.take(take(order, jnp.clip(count - 1, 0, rows)))
        alone = (best.x, jnp.where(jnp.isnan(best.terms), jnp.inf, best.terms))
        x, fun = jax.tree.map(
            lambda rows, one: jnp.where(count > 0, rows, one), (members.points, members.values), alone
        )
        fields: Any = vars(result) | {"x": x, "fun": fun, "constraints": None, "active": None}
        return cls(**fields, mask=rows < jnp.maximum(count, 1))

    def trimmed(self) -> "Front":
        """The front of a single run, without its unused rows."""
        if np.ndim(self.status) or is_traced(self):
            raise TypeError("trimmed needs one run outside jit, as in result[0].trimmed(); or use the mask")
        count = int(np.sum(np.asarray(self.mask)))
        x, fun, mask, aux = _indexed((self.x, self.fun, self.mask, self.aux), slice(count), np)
        return self.replace(
            x=x, fun=fun, mask=mask, details=self.details | ({"aux": aux} if "aux" in self.details else {})
        )

    @property
    def _leading_axes(self) -> tuple[int, ...]:
        return np.shape(self.mask)

    def without_spare_room(self) -> "Front":
        fitted = self.replace(fun=without_spare(self.fun))
        return fitted if np.ndim(self.status) else fitted.trimmed()

    @own_arithmetic()
    def pick(self, weights: Any = None) -> Choice:
        """Choose one point of each run's front. Every objective is first scaled to its range on that front.

        Args:
            weights: How much each objective matters. The chosen point minimises the largest weighted distance
                from an objective's best value. Without weights, the choice is the knee, where the front bends
                furthest towards the ideal point. A front with no knee gives the point for equal weights.
        """
        xp: Any = jnp if is_traced((self, weights)) else np
        values = xp.asarray(self.fun)
        low, high = values.min(axis=-2, keepdims=True), values.max(axis=-2, keepdims=True)
        with np.errstate(invalid="ignore"):  # a front that failed has infinite values
            shares = xp.where(high > low, (values - low) / xp.where(high > low, high - low, 1), 0)
        sums = shares.sum(axis=-1)
        excess = shares if weights is None else shares * _normalised(xp, weights, values.shape[-1])
        scores = excess.max(axis=-1) + _TIE_BREAK * sums
        if weights is None:
            scores = xp.where(sums.min(axis=-1, keepdims=True) < 1 - _BULGE, sums, scores)
        row = scores.argmin(axis=-1)
        place = (*np.indices(row.shape, sparse=True), row)
        x, fun = _indexed((self.x, self.fun), place, xp)
        return Choice(x, fun, row)

    def table(self, names: Sequence[str] | None = None) -> dict[str, np.ndarray]:
        """Named columns with a row for each point. `names` replaces those of the objectives."""
        return tables.of_fronts(self, names)

    def to_csv(self, path: str | os.PathLike[str], names: Sequence[str] | None = None) -> None:
        """Write `table(names)` so that a spreadsheet keeps its labels as text."""
        tables.write_csv(path, self.table(names))

    def plot(  # type: ignore[override]
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str = "",
        names: Sequence[str] | None = None,
    ) -> Any:
        """A Matplotlib figure with a panel for each pair of objectives, saved if there is a `path`."""
        return saved(fronts.draw(self, title, names), path)

    @property
    def best(self) -> Result:
        raise AttributeError("a front has no best point or run; pick() chooses a point, and result[i] a run")

    def _prospects(self) -> str:
        cut_short = self.status in (CAPPED, TIMED_OUT) and self.evidence is not None
        return " " + self.evidence.interpret() if cut_short else ""

    def _describe_point(self) -> dict[str, str]:
        values, choice = self.trimmed().fun, self.pick()
        with np.printoptions(precision=6, threshold=40, linewidth=88):
            rows = {
                "front": f"{len(values):,} point{'s' * (len(values) > 1)} in {values.shape[1]} objectives",
                "lowest": verbatim(values.min(axis=0)),
                "highest": verbatim(values.max(axis=0)),
                "knee x": verbatim(choice.x),
                "knee fun": verbatim(choice.fun),
            }
        if len(values) == 1:
            rows = {"front": rows["front"], "x": rows["knee x"], "fun": rows["knee fun"]}
        return rows | ({"violation": f"{float(self.violation):.3g}"} if self.violation > 0 else {})

    def _describe_values(self) -> dict[str, str]:
        sizes = np.sum(np.asarray(self.mask), axis=-1)
        return {"fronts": f"median {np.median(sizes):,.0f} points, from {sizes.min():,} to {sizes.max():,}"}

    __repr__ = Result.__repr__


def _indexed(tree: Any, index: Any, xp: Any) -> Any:
    """A model may have leaves that are not arrays."""
    return jax.tree.map(lambda rows: xp.asarray(rows)[index] if hasattr(rows, "shape") else rows, tree)


def _normalised(xp: Any, weights: Any, count: int) -> Any:
    given, weights = weights, xp.asarray(weights)
    usable = weights.shape == (count,) and weights.dtype.kind in "iuf"
    if not usable or not (is_traced(weights) or (np.all(weights >= 0) and 0 < weights.sum() < np.inf)):
        raise ValueError(f"weights must be {count} numbers, none negative and not all zero, got {given!r}")
    return weights / weights.max()
