"""What a least-squares fit says of its own uncertainty, in numbers and in words."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxga.pytree import Module

_MOST_ROWS, _MOST_CORRELATIONS, _LEAST_CORRELATION = 40, 6, 0.1
_MISSING = "If data is missing there, pass nan_policy='omit'."
_UNKNOWN = "the search did not end by itself with evaluations to spare, or the model fails next to x."
_INEXACT = "the model is too noisy for its correlated parameters, or f_scale is below the data's noise."


class FitReport(Module):
    """The uncertainty of `x`, if the residuals are independent and of equal variance, as in `curve_fit`.

    Attributes:
        covariance: A row for each number in `x`, in the order of `ravel_pytree`. NaN if it is not known.
        stderr: The roots of its diagonal, with the structure of `x`.
        undetermined: Likewise, which parameters can change without changing the residuals, alone or with
            others, or have a standard error larger than their range.
        on_bound: Likewise, which lie on a bound, where a standard error means little.
        dof: The degrees of freedom: the residuals, without missing ones and padding, less the free reals.
        reduced_chi2: `fun` divided by `dof`.
        correlation: The covariance, scaled to a diagonal of ones.
        inexact: Whether the standard errors may be off by more than a few percent.
        first_nan: If no point gave all residuals, the index of one that was NaN; else -1.
    """

    covariance: Array
    stderr: Any
    undetermined: Any
    on_bound: Any
    dof: Array
    reduced_chi2: Array
    correlation: Array
    inexact: Array
    first_nan: Array

    def warnings(self, found: bool = True) -> str:
        """A sentence for each kind of doubt about one fit. `found` is whether it has a finite value."""
        doubts = {"Not determined by the data": self.undetermined, "On a bound": self.on_bound}
        notes = [f"{doubt}: {names}." for doubt, marks in doubts.items() if (names := _marked(marks))]
        notes += [f"The residual at index {self.first_nan} was NaN. {_MISSING}"] * bool(self.first_nan >= 0)
        notes += [f"The standard errors are not known: {_UNKNOWN}"] * bool(found and lacks_errors(self))
        notes += [f"The standard errors are only rough: {_INEXACT}"] * bool(self.inexact)
        return "".join(f" {note}" for note in notes)

    def tallies(self, found: np.ndarray) -> list[str]:
        """Likewise for a batch."""
        indices = np.asarray(self.first_nan)
        first = next(iter(indices[indices >= 0]), None)
        doubts = {
            "a parameter that the data do not determine.": _columns(self.undetermined, found.shape).any(
                axis=1
            ),
            "a parameter on a bound.": _columns(self.on_bound, found.shape).any(axis=1),
            f"a residual that was NaN, in the first of them at index {first}. {_MISSING}": indices >= 0,
            f"no standard errors: {_UNKNOWN}": found & lacks_errors(self),
            f"only rough standard errors: {_INEXACT}": np.asarray(self.inexact),
        }
        counts = {doubt: int(np.sum(marks)) for doubt, marks in doubts.items()}
        return [f"{count:,} of {found.size:,} fits have {doubt}" for doubt, count in counts.items() if count]

    def _parameters(self, x: Any, runs: tuple[int, ...]) -> list[np.ndarray]:
        """Each one's values in all runs. A labelled choice may be any object, even a tuple."""
        structure: Any = jax.tree.structure(self.stderr)
        parts = structure.flatten_up_to(x)
        arrays = (part if hasattr(part, "shape") else np.fromiter([part], object) for part in parts)
        return [column for array in arrays for column in np.asarray(array).reshape(math.prod(runs), -1).T]

    def report(self, x: Any) -> dict[str, str]:
        """Rows for printing one fit."""
        names, values = _names(self.stderr), [column[0] for column in self._parameters(x, ())]
        errors, undetermined, on_bound = (
            _columns(each, ())[0] for each in (self.stderr, self.undetermined, self.on_bound)
        )
        table = [
            [name, *_with_error(value, error), "undetermined" if unknown else "on a bound" if bounded else ""]
            for name, value, error, unknown, bounded in zip(
                names, values, errors, undetermined, on_bound, strict=True
            )
        ][:_MOST_ROWS]
        lines = []
        if self.dof > 0:
            lines.append(
                f"{int(self.dof):,} degrees of freedom, reduced chi-square {float(self.reduced_chi2):.4g}"
            )
        strengths = np.triu(np.nan_to_num(np.abs(np.asarray(self.correlation))), 1)
        for place in np.argsort(-strengths, axis=None, kind="stable")[:_MOST_CORRELATIONS]:
            first, second = np.unravel_index(place, strengths.shape)
            if strengths[first, second] >= _LEAST_CORRELATION:
                value = np.asarray(self.correlation)[first, second]
                lines.append(f"correlation of {names[first]} and {names[second]}: {value:+.3f}")
        return {"x": _aligned(table, len(names) - _MOST_ROWS)} | ({"fit": "\n".join(lines)} if lines else {})

    def summary(self, x: Any, found: np.ndarray) -> dict[str, str]:
        """Rows for printing a batch, from those of its fits that have a finite value."""
        if not found.any():
            return {}
        rows = found.ravel()
        names = _names(jax.tree.map(lambda leaf: np.asarray(leaf)[(0,) * found.ndim], self.stderr))
        values, errors = self._parameters(x, found.shape), _columns(self.stderr, found.shape)[rows].T
        table = [["", "median", "from", "to", "median ±"]]
        for name, column, error in list(zip(names, values, errors, strict=True))[:_MOST_ROWS]:
            if column.dtype.kind in "iuf":
                spread = (statistic(column[rows]) for statistic in (np.median, np.min, np.max))
                typical = np.median(error[~np.isnan(error)]) if not np.isnan(error).all() else np.nan
                table.append([name, *(_with_error(each, typical)[0] for each in spread), f"{typical:.2g}"])
        described = {"x": _aligned(table, len(names) - _MOST_ROWS)}
        if (counted := np.asarray(self.dof) > 0).any():
            dof, chi2 = (np.median(np.asarray(each)[counted]) for each in (self.dof, self.reduced_chi2))
            described["fit"] = f"medians: {dof:,.0f} degrees of freedom, reduced chi-square {chi2:.4g}"
        return described


def lacks_errors(fit: FitReport) -> np.ndarray:
    """For each run, whether its standard errors are not known."""
    return np.isnan(np.asarray(fit.covariance)[..., 0, 0])


def _columns(tree: Any, runs: tuple[int, ...]) -> np.ndarray:
    """A row for each run, and a column for each parameter."""
    return np.concatenate([np.reshape(leaf, (math.prod(runs), -1)) for leaf in jax.tree.leaves(tree)], axis=1)


def _names(tree: Any) -> list[str]:
    """As the user has named them: `rate`, `peak.width[1]`, or `x[2]` in a plain array."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = "".join(f".{step.key}" if hasattr(step, "key") else str(step) for step in path)
        name = name[1:] if name.startswith(".") else f"x{name}"
        names += [f"{name}{list(index) or ''}" for index in np.ndindex(np.shape(leaf))]
    return names


def _marked(marks: Any, most: int = 8) -> str:
    names = [
        f"x{jax.tree_util.keystr(path)}{index.tolist() or ''}"
        for path, leaf in jax.tree.leaves_with_path(marks)
        for index in np.argwhere(leaf)
    ]
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def _with_error(value: Any, error: float) -> list[str]:
    """The value with enough digits to show two of its error's, the error, and that as a percentage."""
    if not isinstance(value, float | np.floating):
        return [str(value), "", ""]
    size, most = abs(float(value)), np.finfo(type(value)).precision + 1
    if not (0 < error < np.inf and 0 < size < np.inf):
        return [f"{value:.7g}", f"± {error:.2g}", ""]
    digits = math.floor(math.log10(size)) - math.floor(math.log10(error)) + 2
    digits = min(max(digits, 6), most)
    return [f"{value:.{digits}g}", f"± {error:.2g}", f"({100 * error / size:.3g}%)"]


def _aligned(table: list[list[str]], left_out: int) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n".join(lines + [f"and {left_out:,} more"] * (left_out > 0))
