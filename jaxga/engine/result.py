"""What a search returns."""

import collections
import copy
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.evidence import Evidence, risk_in_words
from jaxga.checks import is_traced
from jaxga.core.rule import Reason
from jaxga.engine.history import History
from jaxga.engine.status import CAPPED, EXHAUSTED, NO_FINITE_VALUE, TIMED_OUT
from jaxga.objectives.constraints import without_spare
from jaxga.pytree import Module, static
from jaxga.spaces.skeleton import Skeleton
from jaxga.views import convergence, tables

_FAILING = ", so little of the box was seen; check the function, the bounds and any timeout."
_IF_RANDOM = " If it is random, declare that with jaxga.noisy."
_BEST_OF_THE_REST = "Every point of the space was tried, and x is the best of those that did not give NaN."


class Result(Module):
    """The outcome of one run, or of a batch, where every array has a leading axis.

    Attributes:
        x: The best point, with the structure of the bounds.
        fun: Its value. For a noisy objective, the mean of fresh evaluations.
        success: Whether convergence or a target ended the run, on a finite and feasible point.
        status: The number of the reason for which the run ended.
        nfev: Evaluations of the objective.
        njev: Evaluations of its gradient.
        nit: Generations after the first.
        violation: The sum of the constraints' positive parts at `x`.
        stderr: The standard error of `fun` for a noisy objective, else None.
        history: The course of the best value, if it was asked for.
        details: What the algorithm and the rule report, by name.
        constraints: Each constraint's value at `x`, or None if there are none.
        active: Which of them hold, but only just.
        nfail: How many of the evaluations failed: they gave NaN, took too long or killed their worker.
    """

    x: Any
    fun: Array
    success: Array
    status: Array
    nfev: Array
    njev: Array
    nit: Array
    violation: Array
    stderr: Array | None
    history: History | None
    details: dict[str, Any]
    reasons: tuple[Reason, ...] = static()
    maximize: bool = static()
    constraints: Array | None = None
    active: Array | None = None
    nfail: Array | None = None

    # What differs along a batch's first axis, if that is known: "runs" or "data sets". It only affects the
    # printing, and is not a field, so that results from `in_axes` and from `vmap` have one structure.
    _compared = None

    def changed(self, **fields: Any) -> "Result":
        """Like `replace`, and printed like the original."""
        return comparing(self.replace(**fields), self._compared)

    def completed(self, skeleton: Skeleton | None) -> "Result":
        """With the parts of x0 that were not searched."""
        return self if skeleton is None else self.with_points(skeleton.for_rows)

    def with_points(self, change: Callable[[Any, tuple[int, ...]], Any]) -> "Result":
        """Apply `change(points, their leading axes)` to `x` and to the points of the optima."""
        details = dict(self.details)
        if (optima := details.get("optima")) is not None:
            details["optima"] = optima.replace(x=change(optima.x, np.shape(optima.hits)))
        return self.changed(x=change(self.x, self._leading_axes), details=details)

    @property
    def _leading_axes(self) -> tuple[int, ...]:
        """Of the arrays in `x`."""
        return np.shape(self.status)

    def without_spare_room(self) -> "Result":
        """With an entry for each constraint, where a program has had to leave room for more."""
        if self.constraints is None or self.active is None:
            return self
        constraints = without_spare(self.constraints)
        return self.replace(constraints=constraints, active=self.active[..., : constraints.shape[-1]])

    @property
    def violated(self) -> Array | None:
        """Which constraints do not hold at `x`."""
        if self.constraints is None:
            return None
        return ~(self.constraints <= 0) & (self.violation[..., None] > 0)  # NaN is a violation too

    @property
    def evidence(self) -> Any:
        """What a search found in its restarts, or None."""
        return self.details.get("evidence")

    @property
    def optima(self) -> Any:
        """The distinct local optima that restarts have reached, with `x`, `fun` and `hits`; or None."""
        optima = self.details.get("optima")
        if optima is None or is_traced(optima) or np.ndim(self.status):
            return optima
        count = np.count_nonzero(optima.hits)
        return jax.tree.map(lambda rows: rows[:count] if hasattr(rows, "shape") else rows, optima)

    @property
    def fit(self) -> Any:
        """The covariance and the standard errors from `least_squares`, or None."""
        return self.details.get("fit")

    @property
    def aux(self) -> Any:
        """With `has_aux`, what the objective returns at `x` beside its value."""
        return self.details.get("aux")

    @property
    def resolution(self) -> Any:
        """For a noisy objective, success means that further effort would gain less than this. Else None."""
        return self.details.get("resolution")

    @property
    def reason(self) -> Any:
        """The name of the rule that ended the run; for a batch, an array of names."""
        names = {reason.status: reason.name for reason in self.reasons}
        named = np.vectorize(names.__getitem__, otypes=[object])(np.asarray(self.status))
        return named.astype(str) if named.ndim else named.item()

    @property
    def message(self) -> str:
        """Why the run ended and what to try if it failed; for a batch, a line for each reason."""
        if is_traced(self.status):
            raise TypeError("message needs concrete values; return the Result from jit or vmap, then read it")
        messages = {reason.status: reason.message for reason in self.reasons}
        statuses = np.asarray(self.status)
        if self.nfail is not None and np.any(np.asarray(self.nfail)[statuses == EXHAUSTED]):
            messages[EXHAUSTED] = _BEST_OF_THE_REST
        failing = self.nfail is not None and 2 * np.asarray(self.nfail, float) > np.asarray(self.nfev)
        failing = failing & (statuses != NO_FINITE_VALUE)
        if statuses.ndim == 0:
            notes = (
                self._prospects()
                + self._noise_note()
                + (self.fit.warnings(math.isfinite(self.fun)) if self.fit else "")
            )
            if failing:
                notes += f" Most calls failed, {int(self.nfail or 0):,} of {int(self.nfev):,}{_FAILING}"
            return messages[int(statuses)] + notes
        counts = collections.Counter(statuses.ravel().tolist()).most_common()
        lines = [f"{count:,} of {statuses.size:,} runs: {messages[code]}" for code, count in counts]
        if noisy := np.count_nonzero(self.details.get("noise", 0)):
            lines.append(f"{noisy:,} of {statuses.size:,} runs found undeclared noise or steps.{_IF_RANDOM}")
        if np.any(failing):
            lines.append(f"{np.sum(failing):,} of {statuses.size:,} runs: Most calls failed{_FAILING}")
        return "\n".join(lines + (self.fit.tallies(np.isfinite(np.asarray(self.fun))) if self.fit else []))

    def _prospects(self) -> str:
        """What the evidence suggests, if the cap or the clock has ended the run."""
        if self.status not in (CAPPED, TIMED_OUT) or self.evidence is None:
            return ""
        gain = (float(np.asarray(self.evidence.fun)[0]) - float(self.fun)) * (-1 if self.maximize else 1)
        improving = gain > 0 and self.evidence.agreeing == 0
        if self.details.get("noise") and (improving or not self.evidence.epochs):
            return " No finished restart has reached the best value, which may be a lucky one."
        return " " + self.evidence.interpret(improving=improving)

    def _noise_note(self) -> str:
        if not (noise := float(self.details.get("noise", 0))):
            return ""
        return f" The objective has undeclared noise or steps of about {noise:.1g}.{_IF_RANDOM}"

    @property
    def best(self) -> "Result":
        """The best run of a batch: the least violation, then the best value."""
        if self.fun.ndim == 0:
            return self
        xp = jnp if is_traced(self) else np
        costs = xp.asarray(self.fun).ravel() * (-1 if self.maximize else 1)
        index = xp.lexsort((costs, xp.asarray(self.violation).ravel()))[0]
        return self[xp.unravel_index(index, self.fun.shape)]

    def table(self) -> dict[str, np.ndarray]:
        """Named columns with a row for each run, as `pandas.DataFrame` takes them."""
        return tables.of_runs(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `table()` so that a spreadsheet keeps its labels as text."""
        tables.write_csv(path, self.table())

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, title: str = "", optimum: float | None = None
    ) -> Any:
        """A Matplotlib figure of where each run ended, and with a history of how it got there.

        Args:
            path: A file to save it in, such as a PNG or a PDF.
            optimum: The best value, if it is known. The figure then shows the distance from it.
        """
        return saved(convergence.draw(tables.as_batch(self), title, optimum), path)

    def __getitem__(self, index: Any) -> "Result":
        """Some runs of a batch."""
        if np.ndim(self.status) == 0:
            raise TypeError("this Result holds one run, so it cannot be indexed; read result.x or result.fun")
        if isinstance(index, int | np.integer) and not -len(self.fun) <= index < len(self.fun):
            raise IndexError(f"run {index} is out of range for a batch of {len(self.fun)}")
        part = jax.tree.map(lambda rows: rows[index] if hasattr(rows, "shape") else rows, self)
        of_one = isinstance(index, int | np.integer) and self._compared == "data sets"
        return comparing(part, "runs" if of_one else self._compared)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.fun, jax.Array | np.ndarray | np.generic):
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.status!r}, ...)"
        rows = self._describe_batch() if np.ndim(self.status) else self._describe_run()
        return "\n".join(f"{name:>9}: " + text.replace("\n", "\n" + " " * 11) for name, text in rows.items())

    def _describe_point(self) -> dict[str, str]:
        with np.printoptions(precision=8, threshold=40, linewidth=88):
            rows = {"x": verbatim(self.x)}
        rows["fun"] = _format(self.fun)
        if self.fit is not None:
            rows |= self.fit.report(self.x)
        if self.stderr is not None:
            rows["fun"] += f" ± {float(self.stderr):.2g}"
            if np.all(self.success) and self.resolution is not None:
                rows["fun"] += f"; further effort would gain less than {float(self.resolution):.2g}"
        if self.violation > 0:
            rows["violation"] = f"{float(self.violation):.3g}"
        for name, marks in {"violated": self.violated, "active": self.active}.items():
            if marks is not None and np.any(marks):
                rows[name] = "constraints " + np.array2string(np.flatnonzero(marks), 88, threshold=40)
        return rows

    def _describe_run(self) -> dict[str, str]:
        rows = self._describe_point() | {"success": str(bool(self.success)), "message": self.message}
        if self.evidence is not None:
            rows["evidence"] = self.evidence.describe()
        if isinstance(self.evidence, Evidence):
            rows["risk"] = risk_in_words(float(self.evidence.risk))
        counts = ("nfev", *["nfail"] * bool(self.nfail), "njev", "nit")
        return rows | {name: f"{int(getattr(self, name)):,}" for name in counts}

    def _describe_values(self) -> dict[str, str]:
        values = np.asarray(self.fun)
        with np.errstate(all="ignore"):  # the middle values may be infinite
            low, middle, high = (_format(statistic(values)) for statistic in (np.min, np.median, np.max))
        # A batch of fits is most likely of several data sets, among which no point is the best.
        if self._compared == "runs" or (self._compared is None and self.fit is None):
            best = self.best._describe_point()
            rows = {f"best {name}" if name in ("x", "fun") else name: text for name, text in best.items()}
        else:
            rows = {} if self.fit is None else self.fit.summary(self.x, np.isfinite(values))
        return rows | {"fun": f"median {middle}, from {low} to {high}"}

    def _describe_batch(self) -> dict[str, str]:
        spent = np.asarray(self.nfev)
        return {
            "runs": f"{spent.size:,}" + f", on {len(spent):,} data sets" * (self._compared == "data sets"),
            **self._describe_values(),
            "nfev": f"median {np.median(spent):,.0f}, from {spent.min():,} to {spent.max():,}",
            "success": f"{int(np.sum(np.asarray(self.success))):,} of {spent.size:,}",
            **self._describe_risks(),
            "message": self.message,
        }

    def _describe_risks(self) -> dict[str, str]:
        if not isinstance(self.evidence, Evidence):
            return {}
        risks = np.asarray(self.evidence.risk)
        return {"risk": f"median {np.median(risks):.2g}, from {risks.min():.2g} to {risks.max():.2g}"}


def saved(figure: Any, path: str | os.PathLike[str] | None) -> Any:
    if path is not None:
        figure.savefig(path, dpi=150)
    return figure


def comparing(result: Result, what: str | None) -> Result:
    """The result, printed as a batch of "runs" or of "data sets"."""
    if what is None or np.ndim(result.status) == 0:
        return result
    marked = copy.copy(result)
    vars(marked)["_compared"] = what
    return marked


def _format(value: Any) -> str:
    return f"{float(value):.{7 if value.dtype == np.float32 else 12}g}"


def verbatim(tree: Any) -> str:
    return repr(jax.tree.map(lambda leaf: _Verbatim(np.asarray(leaf)), tree))


class _Verbatim:
    def __init__(self, value: Any) -> None:
        self.text = str(value)

    def __repr__(self) -> str:
        return self.text


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a search. `result` has the best point so far."""

    def __init__(self, result: Result) -> None:
        super().__init__("the search was interrupted; catch jaxga.Interrupted and read its .result")
        self.result = result
