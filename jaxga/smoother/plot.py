"""A picture of a fitted network, beside its cross-validation curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxga.smoother.network import Fit

_MAX_PANELS = 7  # inputs shown one by one
_LINE, _POINTS, _CHOSEN = "#1f6fb4", "#333333", "#d1495b"
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name such as "cost ($)" is no formula


def draw_fit(fitted: Fit, x: np.ndarray, y: np.ndarray, x_names: Sequence[str], y_name: str) -> Figure:
    """The curve for one input, the surface for two, and for more a slice along each and a parity plot."""
    inputs = x.shape[1]
    panels = 2 if inputs <= 2 else 2 + min(inputs, _MAX_PANELS)
    across = 2 if panels == 2 else 3
    down = -(-panels // across)
    with rc_context({"axes.spines.top": False, "axes.spines.right": False}):
        figure = Figure(figsize=(10.5, 4.2 if down == 1 else 3.2 * down), layout="constrained")
        axes = [figure.add_subplot(down, across, index + 1) for index in range(panels)]
    if inputs == 1:
        _draw_slice(axes[0], fitted, x, 0, x_names[0], y_name)
        axes[0].plot(x[:, 0], y, ".", color=_POINTS, zorder=1, label="measured")
        axes[0].legend()
        axes[0].set_title("Fitted curve")
    elif inputs == 2:
        _draw_surface(axes[0], fitted, x, y, x_names, y_name)
    else:
        for index, panel in enumerate(axes[:-2]):
            _draw_slice(panel, fitted, x, index, x_names[index], y_name)
            panel.set_title("Other inputs at their medians")
            if index:
                panel.sharey(axes[0])
        axes[0].autoscale()
        _draw_parity(axes[-2], fitted, x, y, y_name)
        if inputs > _MAX_PANELS:
            figure.suptitle(f"The first {_MAX_PANELS} of {inputs} inputs")
    _draw_cross_validation(axes[-1], fitted)
    return figure


def _draw_slice(axes: Any, fitted: Fit, x: np.ndarray, index: int, x_name: str, y_name: str) -> None:
    points = np.tile(np.median(x, axis=0), (200, 1))
    points[:, index] = np.linspace(x[:, index].min(), x[:, index].max(), len(points))
    axes.plot(points[:, index], np.asarray(fitted.predict(points)), color=_LINE, label="fitted")
    axes.set_xlabel(x_name, **_AS_TEXT)
    axes.set_ylabel(y_name, **_AS_TEXT)


def _draw_surface(
    axes: Any, fitted: Fit, x: np.ndarray, y: np.ndarray, x_names: Sequence[str], y_name: str
) -> None:
    grid = np.meshgrid(*np.linspace(x.min(axis=0), x.max(axis=0), 64).T)
    surface = np.asarray(fitted.predict(np.stack(grid, axis=-1)))
    # The measurements set the colours, since the surface can swing far where there are none.
    margin = 0.05 * (np.ptp(y) or abs(y[0]) or 1)
    levels = np.linspace(y.min() - margin, y.max() + margin, 25)
    filled = axes.contourf(*grid, surface, levels=levels, extend="both")
    size = np.clip(3000 / len(y), 3, 30)
    axes.scatter(*x.T, c=y, s=size, norm=filled.norm, edgecolors="white", linewidths=size / 40, clip_on=False)
    axes.figure.colorbar(filled, ax=axes, ticks=MaxNLocator(6)).set_label(y_name, **_AS_TEXT)
    axes.set_xlabel(x_names[0], **_AS_TEXT)
    axes.set_ylabel(x_names[1], **_AS_TEXT)
    axes.set_title("Fitted surface and measurements")


def _draw_parity(axes: Any, fitted: Fit, x: np.ndarray, y: np.ndarray, y_name: str) -> None:
    axes.plot([y.min(), y.max()], [y.min(), y.max()], color=_LINE, linewidth=1)
    axes.plot(y, np.asarray(fitted.predict(x)), ".", color=_POINTS, markersize=4)
    axes.set_xlabel(f"measured {y_name}", **_AS_TEXT)
    axes.set_ylabel(f"fitted {y_name}", **_AS_TEXT)
    axes.set_title("All points")


def _draw_cross_validation(axes: Any, fitted: Fit) -> None:
    lam, cv = float(fitted.lam), float(fitted.cv)
    axes.plot(np.asarray(fitted.lam_grid), np.asarray(fitted.cv_curve), color=_LINE)
    axes.plot(lam, cv, "o", color=_CHOSEN, label=f"λ = {lam:.3g}, Adf = {float(fitted.adf):.1f}")
    axes.set(xscale="log", yscale="log" if cv > 0 else "linear", title="Cross-validation")
    axes.set(xlabel="λ", ylabel="mean squared error")
    axes.legend()
