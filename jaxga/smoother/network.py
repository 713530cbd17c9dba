"""A Gaussian regularization network, with λ chosen by leave-one-out cross-validation.

With G the Green matrix, the weights solve (G + λI)w = y, and leaving point k out misses it by
w_k / (G + λI)⁻¹_kk. Smooth data need λ near 1e-10, far below the rounding error of float32 eigenvalues,
so everything is computed in float64 and only the answers are rounded to the caller's precision.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxga.pytree import Module, Scalar
from jaxga.settings import own_arithmetic
from jaxga.smoother.inputs import as_points, as_positive, as_samples
from jaxga.smoother.precision import Exact, exact, in_float64, unrounded

_LOWEST, _HIGHEST, _SPACING = -10.0, 3.0, 0.1  # the grid of log10 λ
_REFINEMENTS = 20
_POINTS_AT_ONCE = 1024  # bounds the memory of a prediction


class _Network(NamedTuple):
    # The weights are huge and cancel, so rounding any of these to float32 would ruin predictions.
    low: Exact
    scale: Exact
    centres: Exact
    weights: Exact


class Fit(Module):
    """A fitted network. For a batch of data sets, every field has the batch's leading axes.

    Attributes:
        lam: The λ between 1e-10 and 1e3 with the least cross-validation error.
        adf: The approximate degrees of freedom, which is the trace of the smoother matrix.
        cv: The mean squared leave-one-out error at `lam`.
        lam_grid: The values of λ that were searched before refining the best.
        cv_curve: The error at each of them.
    """

    lam: jax.Array
    adf: jax.Array
    cv: jax.Array
    lam_grid: jax.Array = dataclasses.field(repr=False)
    cv_curve: jax.Array = dataclasses.field(repr=False)
    _network: _Network = dataclasses.field(repr=False)

    def predict(self, x: Any) -> jax.Array:
        """The smoothed values at `x`, differentiable in `x`.

        Points of shape (m, d) give m values and one point of shape (d,) gives a scalar. A network of one
        input also takes (m,) and a scalar. A batch of fits puts its axes first.
        """
        points = as_points(x, inputs=self._network.low.bits.shape[-2])
        values = _predict(unrounded(points.reshape(-1, points.shape[-1])), self._network)
        return values.reshape(values.shape[:-1] + points.shape[:-1])


@own_arithmetic()
def fit(x: Any, y: Any, *, sigma: Scalar = 1.0) -> Fit:
    """Fit the network to measurements, choosing λ on a grid and then refining it by gradient.

    Works under `jit` and `vmap`. It passes no gradient back to its arguments; `loocv` does.

    Args:
        x: The inputs, (n, d) or (n,), with 3 to 5,000 points. Each input is scaled to [0, 1], and a
            constant one is ignored.
        y: The values, (n,), or (k, n) for k data sets, which share one eigendecomposition.
        sigma: The width in the kernel exp(-distance² / sigma²), on the scaled inputs.
    """
    x, y = as_samples(x, y)
    return _fit(*map(unrounded, (x, y, as_positive("sigma", sigma))))


@own_arithmetic()
def loocv(x: Any, y: Any, lam: Scalar, *, sigma: Scalar = 1.0) -> jax.Array:
    """The mean squared leave-one-out error of the network, differentiable in every argument.

    The arguments are those of `fit`, and a positive `lam`. There is one error for each data set in `y`.
    """
    x, y = as_samples(x, y)
    arguments = map(unrounded, (x, y, as_positive("lam", lam), as_positive("sigma", sigma)))
    return (_loocv if y.ndim == 1 else jax.vmap(_loocv, (None, 0, None, None)))(*arguments)


@jax.jit
def _loocv(*arguments: Any) -> jax.Array:
    return in_float64(_leave_one_out_error, *arguments)


def _leave_one_out_error(x: jax.Array, y: jax.Array, lam: jax.Array, sigma: jax.Array) -> jax.Array:
    low, scale = _scaling(x, sigma)
    centres = (x - low) * scale
    inverse = _regularized_inverse(_green(centres, centres), lam)
    return jnp.mean(leave_one_out_misses(y @ inverse, jnp.diagonal(inverse)) ** 2)


def leave_one_out_misses(weights: jax.Array, diagonal: jax.Array) -> jax.Array:
    """By how much the network without each point misses it, given the diagonal of (G + λI)⁻¹."""
    return weights / diagonal


@jax.custom_jvp
def _regularized_inverse(green: jax.Array, lam: jax.Array) -> jax.Array:
    values, vectors = _decompose(green)
    return (vectors / (values + lam)) @ vectors.T


@_regularized_inverse.defjvp
def _regularized_inverse_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The derivative of `eigh` divides by differences of eigenvalues, and on a grid these repeat.
    # That of the inverse needs no eigenvectors.
    inverse = _regularized_inverse(*primals)
    d_green, d_lam = tangents
    return inverse, -inverse @ (d_green @ inverse + d_lam * inverse)


@jax.jit
def _fit(*arguments: Any) -> Fit:
    return in_float64(_best_network, *lax.stop_gradient(arguments))


def _best_network(x: jax.Array, y: jax.Array, sigma: jax.Array) -> Fit:
    low, scale = _scaling(x, sigma)
    centres = (x - low) * scale
    values, vectors = _decompose(_green(centres, centres))
    squares = vectors**2
    grid = jnp.linspace(_LOWEST, _HIGHEST, round((_HIGHEST - _LOWEST) / _SPACING) + 1)

    def fit_one(y: jax.Array) -> Fit:
        size = jnp.max(jnp.abs(y))
        size = jnp.where(size == 0, 1, size)  # so that squaring neither overflows nor underflows
        spectrum = (y / size) @ vectors

        def error(log_lam: jax.Array) -> jax.Array:
            gains = 1 / (values + 10**log_lam)
            return jnp.mean(leave_one_out_misses(vectors @ (gains * spectrum), squares @ gains) ** 2)

        curve = jax.vmap(error)(grid)
        start = jnp.max(jnp.where(curve == curve.min(), grid, _LOWEST))  # among equals, the smoothest
        refined = _refine(error, start)
        cv = jnp.minimum(error(refined), curve.min())
        lam = jnp.where(jnp.isnan(cv), jnp.nan, 10 ** jnp.where(cv < curve.min(), refined, start))
        weights = size * (vectors @ (spectrum / (values + lam)))
        network = _Network(*map(exact, (low, scale, centres, weights)))
        return Fit(lam, jnp.sum(values / (values + lam)), cv * size**2, 10**grid, curve * size**2, network)

    return fit_one(y) if y.ndim == 1 else jax.vmap(fit_one)(y)


def _refine(error: Any, start: jax.Array) -> jax.Array:
    """Descend from a grid point to the minimum between its neighbours."""
    import optax

    # Halving steps against the gradient's sign bisect the interval, whatever the scale of the error.
    optimizer = optax.sign_sgd(optax.exponential_decay(_SPACING / 2, transition_steps=1, decay_rate=0.5))

    def step(carry: Any, _: None) -> tuple[Any, None]:
        log_lam, state = carry
        update, state = optimizer.update(jax.grad(error)(log_lam), state)
        return (jnp.clip(optax.apply_updates(log_lam, update), _LOWEST, _HIGHEST), state), None

    (log_lam, _), _ = lax.scan(step, (start, optimizer.init(start)), length=_REFINEMENTS)
    return log_lam


@jax.jit
def _predict(points: Any, network: _Network) -> jax.Array:
    if network.weights.bits.ndim > 2:
        return lax.map(partial(_predict, points), network)
    return lax.map(lambda point: in_float64(_value_at, point, *network), points, batch_size=_POINTS_AT_ONCE)


def _value_at(
    point: jax.Array, low: jax.Array, scale: jax.Array, centres: jax.Array, weights: jax.Array
) -> jax.Array:
    return _green(((point - low) * scale)[None], centres)[0] @ weights


def _scaling(x: jax.Array, sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The shift and factor that turn inputs into multiples of the kernel's width."""
    low = x.min(axis=0)
    span = x.max(axis=0) - low
    return low, jnp.where(span == 0, 0, 1 / (jnp.where(span == 0, 1, span) * sigma))


def _green(points: jax.Array, centres: jax.Array) -> jax.Array:
    # One input at a time, which needs no (points, centres, inputs) array.
    def add(distances: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return distances + (pair[0][:, None] - pair[1][None, :]) ** 2, None

    distances, _ = lax.scan(add, jnp.zeros((len(points), len(centres))), (points.T, centres.T))
    return jnp.exp(-distances)


def _decompose(green: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(green)
    return jnp.maximum(values, 0), vectors  # rounding makes the smallest slightly negative
