"""How a fit treats its residuals: missing ones, complex ones and outliers.

The arithmetic serves NumPy arrays on the host and JAX arrays on the device. Residuals are the last axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checks import check_choice, check_number, is_traced
from jaxga.core.function import ResidualSums
from jaxga.pytree import Module, Scalar, static

_OUTLIER = 3.5  # standard deviations; a normal residual is larger once in 2,000 times
_NORMAL_GRID = np.linspace(-_OUTLIER, _OUTLIER, 141)
_NORMAL_WEIGHTS = np.exp(-(_NORMAL_GRID**2) / 2) / np.exp(-(_NORMAL_GRID**2) / 2).sum()


def _huber(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    root = xp.sqrt(xp.where(z > 1, z, 1))
    return xp.where(z > 1, 2 * root - 1, z), 1 / root, xp.where(z > 1, -0.5 / root**3, 0)


# As in SciPy, each gives ρ(z) and its first two derivatives, where z is the square of a scaled residual.
LOSSES: dict[str, Callable[[Any, Any], tuple[Any, Any, Any]]] = {
    "linear": lambda z, xp: (z, xp.ones_like(z), xp.zeros_like(z)),
    "soft_l1": lambda z, xp: (2 * z / (xp.sqrt(1 + z) + 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "huber": _huber,
    "cauchy": lambda z, xp: (xp.log1p(z), 1 / (1 + z), -((1 + z) ** -2)),
    "arctan": lambda z, xp: (xp.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}


class FitOptions(Module):
    """The arguments of `least_squares` with the same names."""

    nan_policy: str | None = static(default=None)
    absolute_sigma: bool = static(default=False)
    loss: Any = static(default="linear")
    f_scale: Scalar = 1.0

    def __post_init__(self) -> None:
        if self.nan_policy is not None:
            check_choice("nan_policy", self.nan_policy, ("raise", "omit"))
        if not isinstance(self.absolute_sigma, bool | np.bool_):
            raise TypeError(f"absolute_sigma must be True or False, got {self.absolute_sigma!r}")
        if not callable(self.loss):
            check_choice("loss", self.loss, LOSSES)
        check_number("f_scale", self.f_scale)
        if np.ndim(self.f_scale) or not (is_traced(self.f_scale) or 0 < self.f_scale < np.inf):
            raise ValueError(
                f"f_scale must be one positive number, about the noise's size, got {self.f_scale!r}"
            )

    @property
    def omits(self) -> bool:
        return self.nan_policy == "omit"

    @property
    def is_robust(self) -> bool:
        return self.loss != "linear"

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        found = {name: value for name, value in vars(self).items() if name != "f_scale"}
        found = {name: value for name, value in found.items() if value != getattr(FitOptions(), name)}
        return found | ({"f_scale": self.f_scale} if self.is_robust else {})

    def without_missing(self, residuals: Any, masked: Any = False) -> tuple[Any, Any]:
        """With zeros for the missing ones, and how many those are. If all are, the call has failed."""
        xp = _library(residuals)
        missing = xp.isnan(residuals) & (self.omits or masked)
        missing &= ~xp.all(xp.isnan(residuals), axis=-1, keepdims=True)
        return xp.where(missing, 0, residuals), xp.sum(missing, axis=-1)

    def softened(self, residuals: Any) -> Any:
        """Residuals whose plain squares add up to the loss, so that any least-squares method minimises it."""
        return residuals * self._loss_at(residuals)[0] ** 0.5 if self.is_robust else residuals

    def linearised(self, block: Any) -> Any:
        """`softened` rows, but linear about the first. Differences then see the model's bends alone."""
        if not self.is_robust:
            return block
        share, slope, _ = self._loss_at(block[0])
        return block[0] * share**0.5 + (block - block[0]) * slope / share**0.5

    def sums(self, residuals: Any, counted: Any) -> Any:
        """The `ResidualSums` of one point's counted residuals, as an array."""
        xp = _library(residuals)
        share, slope, bend = self._loss_at(residuals)
        squares = (slope * residuals) ** 2
        if self.absolute_sigma:  # ordinary residuals are known to be standard normal, but outliers are not
            grid = xp.asarray(_NORMAL_GRID, residuals.dtype)
            usual = xp.sum(_NORMAL_WEIGHTS.astype(grid.dtype) * (self._loss_at(grid)[1] * grid) ** 2)
            outlying = xp.where(xp.abs(residuals) > _OUTLIER, squares, usual)
            squares = outlying if self.is_robust else xp.ones_like(residuals)
        terms = ResidualSums(xp.ones_like(residuals), squares, bend, bend**2, slope**2 / share)
        return xp.sum(xp.where(counted, xp.stack(terms), 0), axis=-1)

    def _loss_at(self, residuals: Any) -> tuple[Any, Any, Any]:
        """ρ(z) / z, ρ'(z), and the second derivative of half the loss by the residual."""
        xp = _library(residuals)
        z = (residuals / xp.asarray(self.f_scale, residuals.dtype)) ** 2
        # Near 0 the quotient loses its digits, and equals the slope halfway.
        small = z < float(xp.finfo(z.dtype).eps) ** 0.4
        at = xp.where(small, z / 2, z).ravel()
        parts = self.loss(at) if callable(self.loss) else LOSSES[self.loss](at, xp)
        value, slope, curvature = (xp.reshape(part, z.shape) for part in parts)
        return xp.where(small, slope, value / xp.where(small, 1, z)), slope, slope + 2 * z * curvature


def as_real(residuals: Any) -> Any:
    """All real parts and then all imaginary ones, so that an index still names the user's residual."""
    xp = _library(residuals)
    if not xp.iscomplexobj(residuals):
        return residuals
    parts = (xp.where(xp.isnan(residuals), xp.nan, part) for part in (residuals.real, residuals.imag))
    return xp.concatenate(list(parts), axis=-1)


def first_nan(residuals: Any) -> Any:
    """Its index; or -1 if none is NaN, or all are."""
    xp = _library(residuals)
    flags = xp.isnan(residuals)
    return xp.where(xp.any(flags, axis=-1) & ~xp.all(flags, axis=-1), xp.argmax(flags, axis=-1), -1)


def nan_where_masked(leaf: Any) -> Any:
    if isinstance(leaf, np.ma.MaskedArray) and leaf.dtype.kind in "iufc":
        return np.where(np.ma.getmaskarray(leaf), np.nan, leaf.data)
    return leaf


def _library(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np
