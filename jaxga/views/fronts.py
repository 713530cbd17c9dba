"""The figure of a Pareto front."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxga.views.palette import COLOURS
from jaxga.views.tables import each_front, objective_names

_DRAWN_RUNS, _DRAWN_OBJECTIVES = 16, 4


def draw(result: Any, title: str, names: Sequence[str] | None, truth: np.ndarray | None = None) -> Any:
    """A panel for each pair of objectives, with a colour for each run."""
    from matplotlib.figure import Figure

    runs, count, labels = each_front(result), result.fun.shape[-1], objective_names(result, names)
    pairs = list(itertools.combinations(range(min(count, _DRAWN_OBJECTIVES)), 2))
    across, down = min(len(pairs), 3), -(-len(pairs) // 3)
    figure = Figure(figsize=(3 + 3.2 * across, 0.5 + 4 * down), layout="constrained")
    for axes, pair in zip(figure.subplots(down, across, squeeze=False).flat, pairs, strict=True):
        if truth is not None:
            axes.scatter(*truth[:, pair].T, 30, "#dddddd", lw=0, label="true front")
        for front, colour in zip(runs[:_DRAWN_RUNS], itertools.cycle(COLOURS)):
            axes.scatter(*front.fun[:, pair].T, 7, colour, lw=0, label="found" if front is runs[0] else None)
        if len(runs) == 1:
            axes.scatter(*runs[0].pick().fun[list(pair)], 90, "#222222", marker="*", lw=0, label="knee")
        axes.set_xlabel(labels[pair[0]], parse_math=False)
        axes.set_ylabel(labels[pair[1]], parse_math=False)
        axes.grid(alpha=0.25)
    notes = [f"{len(runs[0].fun):,} points, ended by {runs[0].reason}"]
    if len(runs) > 1:
        notes = [f"{min(len(runs), _DRAWN_RUNS)} of {len(runs):,} runs"]
    notes += [f"{_DRAWN_OBJECTIVES} of {count} objectives"] * (count > _DRAWN_OBJECTIVES)
    figure.suptitle(f"{title}: " * bool(title) + ", ".join(notes), parse_math=False)
    figure.axes[0].legend()
    return figure
