"""The figure of `jaxga run --plot`."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxga import Result
from jaxga.experiments.report.charts import COLOURS
from jaxga.experiments.results.records import curve

_SUFFIXES = (".png", ".svg", ".pdf")
_DOTS = 2_000


def check_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--plot must end in one of {', '.join(_SUFFIXES)}, got {str(path)!r}")
    if not path.parent.is_dir():
        raise ValueError(f"--plot names a folder that does not exist, {str(path.parent)!r}; create it first")


def draw(batch: Result, title: str, optimum: float | None) -> Any:
    """The course of the best value, or of its error if the optimum is known, with a dot where a run ended."""
    from matplotlib.figure import Figure

    def height(values: Any) -> np.ndarray:
        values = np.where(np.isfinite(values), values, np.nan)
        if optimum is None:
            return values
        return np.maximum(sign * (values - optimum), np.finfo(batch.fun.dtype).eps * max(1, abs(optimum)))

    sign, course, several = -1 if batch.maximize else 1, curve(batch), len(batch.fun) > 1
    low, middle, high = height(sign * course["cost"])
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(course["nfev"], middle, color="#333333", label="median run" if several else "best so far")
    if several:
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
