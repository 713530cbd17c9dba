"""The regularization network for data that grow a few points at a time, as those of a search do.

It has room for a fixed number of points, and a Matérn kernel with a width for each input, which follows kinks
and ripples better than a Gaussian. Nothing is fitted to the end: each use takes one step on λ towards a lower
leave-one-out error, and one on the widths towards a higher likelihood. So each costs one inversion.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.fusion import compute_once
from jaxga.pytree import Module
from jaxga.settings import precise_matmul
from jaxga.smoother.network import leave_one_out_misses

_WIDTH, _FIRST_LAM = 0.7, 1e-3  # the usual width, in diagonals of the unit box
_LAM_STEP, _WIDTH_STEP = 0.7, 0.25  # the longest steps of their logarithms
# How strongly few data are overruled: each width is drawn to the usual one, and to the mean of the others.
_PULL_TO_USUAL, _PULL_TO_OTHERS = 0.3, 1.0
_BLOCK = 16  # the room for points is a multiple of this
_LAM_DIGITS = 0.45  # the share of a float's digits that λ may span, so that the factor stays accurate


class Settings(Module):
    """The logarithms of λ and of the widths, relative to their first values."""

    lam: Array
    widths: Array


class Network(NamedTuple):
    """A network for each column of some targets. The rows that are `present` come first."""

    centres: Array  # in widths
    scales: Array
    present: Array
    inverse: Array
    weights: Array
    variance: Array  # of the first target
    miss: Array  # its root mean square leave-one-out error

    @classmethod
    def of(
        cls, points: Array, targets: Array, present: Array, settings: Settings, inputs: np.ndarray
    ) -> tuple["Network", Settings]:
        """Also the settings for the next use. `inputs` marks, for each column, the width that it has."""
        dtype, count = points.dtype, jnp.maximum(jnp.sum(present, dtype=points.dtype), 1)
        scales = inputs @ jnp.exp(-settings.widths) / float(_WIDTH * inputs.shape[1] ** 0.5)
        centres, pairs = compute_once(points * scales), present[:, None] & present
        green, slopes = (jnp.where(pairs, each, 0) for each in _kernel(centres, centres))
        ridge = jnp.eye(len(points), dtype=dtype) * _FIRST_LAM * jnp.exp(settings.lam)
        inverse = _inverse(green + ridge, jnp.sum(present, dtype=np.int32))
        weights = precise_matmul(inverse, jnp.where(present[:, None], targets, 0))
        own, diagonal = weights[:, 0], jnp.diagonal(inverse)
        variance = jnp.maximum(jnp.sum(own * targets[:, 0], where=present) / count, 1e-12)

        # The derivative of the inverse by λ is minus its square.
        misses = leave_one_out_misses(own, diagonal)
        rise = jnp.sum(
            misses * (misses * jnp.sum(inverse**2, axis=1) - precise_matmul(inverse, own)) / diagonal
        )
        least = float(_LAM_DIGITS * np.log(jnp.finfo(dtype).eps) - np.log(_FIRST_LAM))
        lam = jnp.clip(
            settings.lam + jnp.where(rise < 0, 1, jnp.where(rise >= 0, -1, 3)) * _LAM_STEP,
            least,
            -float(np.log(_FIRST_LAM)),
        )

        pulls = compute_once((jnp.outer(own, own) / variance - inverse) * slopes)
        by_column = 2 * jnp.sum(
            centres * (precise_matmul(pulls, centres) - centres * jnp.sum(pulls, axis=1)[:, None]), axis=0
        )
        ascent = by_column @ inputs - _PULL_TO_USUAL * settings.widths
        ascent -= _PULL_TO_OTHERS * (settings.widths - jnp.mean(settings.widths))
        step = jnp.where(jnp.isfinite(ascent), _WIDTH_STEP * ascent / (jnp.abs(ascent) + 1), 0)
        network = cls(
            centres, scales, present, inverse, weights, variance, jnp.sqrt(jnp.sum(misses**2) / count)
        )
        return network, Settings(lam.astype(dtype), settings.widths + step)

    def predict(self, points: Array) -> tuple[Array, Array, Array]:
        """For each point: the targets, the standard deviation of the first, and whether it is known."""
        green = compute_once(jnp.where(self.present, _kernel(points * self.scales, self.centres)[0], 0))
        unexplained = jnp.maximum(1 - jnp.sum(precise_matmul(green, self.inverse) * green, axis=1), 0)
        is_known = jnp.max(green, axis=1) > 1 - 100 * jnp.finfo(green.dtype).eps
        return precise_matmul(green, self.weights), jnp.sqrt(self.variance * unexplained), is_known


def _inverse(matrix: Array, used: Array) -> Array:
    """Of a positive matrix that is diagonal beyond the rows in use. Only those are right.

    It sweeps one small block at a time. LAPACK would spread a whole matrix over threads that wait for each
    other, which takes twenty times as long while simulators keep the cores busy.
    """

    def sweep(number: Array, matrix: Array) -> Array:
        start, zero = number * _BLOCK, 0 * number
        rows = lax.dynamic_slice_in_dim(matrix, start, _BLOCK)
        factor = lax.linalg.cholesky(lax.dynamic_slice_in_dim(rows, start, _BLOCK, 1), symmetrize_input=False)
        root = lax.linalg.triangular_solve(
            factor, jnp.eye(_BLOCK, dtype=matrix.dtype), left_side=True, lower=True
        )
        halfway = precise_matmul(root, rows)
        rows = lax.dynamic_update_slice(
            precise_matmul(root.T, halfway), -precise_matmul(root.T, root), (zero, start)
        )
        matrix = lax.dynamic_update_slice(matrix - precise_matmul(halfway.T, halfway), rows, (start, zero))
        return lax.dynamic_update_slice(matrix, rows.T, (zero, start))

    return -lax.fori_loop(jnp.int32(0), -(-used // _BLOCK), sweep, matrix)


def _kernel(points: Array, centres: Array) -> tuple[Array, Array]:
    """Matérn's with ν = 3/2, and its derivative by the squared distance."""
    squares = (
        jnp.sum(points**2, axis=1)[:, None]
        + jnp.sum(centres**2, axis=1)
        - 2 * precise_matmul(points, centres.T)
    )
    distances = jnp.sqrt(3 * jnp.maximum(squares, 0))
    decay = compute_once(jnp.exp(-distances))
    return (1 + distances) * decay, -1.5 * decay
