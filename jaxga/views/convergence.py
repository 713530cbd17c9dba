"""The course of a search's best value."""

from typing import Any

import numpy as np

from jaxga.views.palette import COLOURS

_CURVE_POINTS = 48
_CURVE_RUNS = _DOTS = 2_000


def _best_so_far(batch: Any, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """The evaluations and the costs in the histories of the first runs."""
    assert batch.history is not None
    costs = np.asarray(batch.history.fun[:runs]) * (-1 if batch.maximize else 1)
    if batch.stderr is None:
        # Without noise, only an infeasible value can be better than a later one.
        costs = np.maximum.accumulate(costs[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(batch.history.nfev[:runs]), np.where(batch.violation[:runs, None] > 0, np.inf, costs)


def improvements(batch: Any, runs: int) -> list[dict[str, np.ndarray]]:
    """For each of the first runs, every recorded `cost` that was a new best, with its `nfev`."""
    spent, costs = _best_so_far(batch, runs)
    is_lower = costs < np.insert(costs[:, :-1], 0, np.inf, axis=1)
    return [{"nfev": spent[run, kept], "cost": costs[run, kept]} for run, kept in enumerate(is_lower)]


def curve(batch: Any) -> dict[str, np.ndarray]:
    """The quartiles of the best `cost` over runs, at some values of `nfev`. An ended run keeps its result."""
    spent, costs = _best_so_far(batch, _CURVE_RUNS)
    recorded = np.unique(spent[spent >= np.median(spent[:, 0])])
    wanted = np.geomspace(max(recorded[0], 1), max(recorded[-1], 1), _CURVE_POINTS)
    later = recorded[np.minimum(np.searchsorted(recorded, wanted), len(recorded) - 1)]
    grid = np.unique(np.where(later <= 2 * wanted, later, wanted.astype(int)))  # a long pause stays level
    reached = [
        np.append(np.inf, cost)[np.searchsorted(nfev, grid, "right")]
        for nfev, cost in zip(spent, costs, strict=True)
    ]
    return {"nfev": grid, "cost": np.quantile(reached, (0.25, 0.5, 0.75), axis=0, method="inverted_cdf")}


def draw(batch: Any, title: str, optimum: float | None) -> Any:
    """The course of the best value, or of its error if the optimum is known, with a dot where a run ended."""
    from matplotlib.figure import Figure

    def height(values: Any) -> np.ndarray:
        values = np.where(np.isfinite(values), values, np.nan)
        if optimum is None:
            return values
        return np.maximum(sign * (values - optimum), np.finfo(batch.fun.dtype).eps * max(1, abs(optimum)))

    sign, several = -1 if batch.maximize else 1, len(batch.fun) > 1
    course = curve(batch) if batch.history else {"nfev": np.zeros(0), "cost": np.zeros((3, 0))}
    low, middle, high = height(sign * course["cost"])
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    if batch.history:
        axes.plot(course["nfev"], middle, color="#333333", label="median run" if several else "best so far")
    if batch.history and several:
        axes.fill_between(course["nfev"], low, high, color="#333333", alpha=0.15, lw=0, label="quartiles")
    for number, reason in enumerate(np.unique(batch.reason)):
        runs = np.flatnonzero(batch.reason == reason)
        label = f"ended by {reason}" + f" ({len(runs):,} runs)" * several
        x, y = batch.nfev[runs[:_DOTS]], height(batch.fun[runs[:_DOTS]])
        axes.scatter(x, y, 16, COLOURS[number % len(COLOURS)], alpha=0.6, lw=0, label=label, zorder=3)
    axes.set(
        xlabel="evaluations", ylabel="best value" if optimum is None else "distance from the optimum's value"
    )
    shown = np.concatenate([low, high, height(batch.fun)])
    shown = shown[np.isfinite(shown)]
    if shown.size and shown.min() > 0 and shown.max() > 20 * shown.min():
        axes.set_yscale("log")
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.25)
    axes.legend()
    return figure
