"""The 24 noiseless BBOB functions, as defined by Hansen, Finck, Ros and Auger (2009, INRIA RR-6829).

Each is 0 at `instance.solution`. The report's diagonal matrices are folded into the instance's two matrices.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.settings import precise_matmul

SCHWEFEL_PEAK = 4.2096874637


class Instance(NamedTuple):
    solution: Array
    inner: Array  # the linear map that is applied first
    outer: Array  # the one that follows any nonlinear map
    peaks: Array  # Gallagher's, rotated, with a row for each
    curvatures: Array
    heights: Array


def ramp(dim: int) -> np.ndarray:
    return np.linspace(0, 1, dim)


def _graded(ratio: float, z: Array) -> Array:
    """Factors from 1 for the first variable to `ratio` for the last."""
    return jnp.asarray(ratio ** ramp(len(z)), z.dtype)


def _turned(x: Array, instance: Instance) -> Array:
    return precise_matmul(instance.inner, x - instance.solution)


def _power(base: Array, exponent: Array | float) -> Array:
    """Of a base that is not negative, with a finite gradient at 0."""
    return jnp.where(base > 0, jnp.where(base > 0, base, 1) ** exponent, 0)


def _oscillated(z: Array) -> Array:
    log = jnp.log(jnp.where(z == 0, 1, jnp.abs(z)))
    waves = jnp.sin(jnp.where(z > 0, 10, 5.5) * log) + jnp.sin(jnp.where(z > 0, 7.9, 3.1) * log)
    return z * jnp.exp(0.049 * waves)


def _skewed(z: Array, strength: float) -> Array:
    exponents = 1 + jnp.asarray(strength * ramp(len(z)), z.dtype) * _power(z, 0.5)
    return jnp.where(z > 0, _power(z, exponents), z)


def _penalty(x: Array, reach: float = 5) -> Array:
    return jnp.sum(jnp.maximum(jnp.abs(x) - reach, 0) ** 2)


def _ripples(z: Array) -> Array:
    return 20 * jnp.sum(jnp.sin(np.pi * z) ** 2)


def _valleys(z: Array) -> Array:
    return 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2


def sphere(x: Array, instance: Instance) -> Array:
    return jnp.sum((x - instance.solution) ** 2)


def ellipsoid(x: Array, instance: Instance) -> Array:
    return jnp.sum(_graded(1e6, x) * _oscillated(_turned(x, instance)) ** 2)


def rastrigin(x: Array, instance: Instance) -> Array:
    z = precise_matmul(instance.outer, _skewed(_oscillated(_turned(x, instance)), 0.2))
    return _ripples(z) + jnp.sum(z**2)


def skew_rastrigin(x: Array, instance: Instance) -> Array:
    z = _graded(10**0.5, x) * _oscillated(x - instance.solution)
    z = jnp.where((z > 0) & (np.arange(len(x)) % 2 == 0), 10 * z, z)
    return _ripples(z) + jnp.sum(z**2) + 100 * _penalty(x)


def slope(x: Array, instance: Instance) -> Array:
    return jnp.sum(_graded(10, x) * jnp.maximum(5 - jnp.sign(instance.solution) * x, 0))


def sector(x: Array, instance: Instance) -> Array:
    z = _turned(x, instance)
    return _power(_oscillated(jnp.sum(jnp.where(z * instance.solution > 0, 100 * z, z) ** 2)), 0.9)


def step_ellipsoid(x: Array, instance: Instance) -> Array:
    exact = _turned(x, instance)
    rounded = jnp.where(jnp.abs(exact) > 0.5, jnp.floor(0.5 + exact), jnp.floor(0.5 + 10 * exact) / 10)
    bowl = jnp.sum(_graded(100, x) * precise_matmul(instance.outer, rounded) ** 2)
    return 0.1 * jnp.maximum(jnp.abs(exact[0]) / 1e4, bowl) + _penalty(x)


def rosenbrock(x: Array, instance: Instance) -> Array:
    return jnp.sum(_valleys(_turned(x, instance) + 1))


def discus(x: Array, instance: Instance) -> Array:
    z = _oscillated(_turned(x, instance))
    return 1e6 * z[0] ** 2 + jnp.sum(z[1:] ** 2)


def bent_cigar(x: Array, instance: Instance) -> Array:
    z = precise_matmul(instance.outer, _skewed(_turned(x, instance), 0.5))
    return z[0] ** 2 + 1e6 * jnp.sum(z[1:] ** 2)


def sharp_ridge(x: Array, instance: Instance) -> Array:
    z = _turned(x, instance)
    return z[0] ** 2 + 100 * _power(jnp.sum(z[1:] ** 2), 0.5)


def different_powers(x: Array, instance: Instance) -> Array:
    exponents = jnp.asarray(2 + 4 * ramp(len(x)), x.dtype)
    return _power(jnp.sum(_power(jnp.abs(_turned(x, instance)), exponents)), 0.5)


def weierstrass(x: Array, instance: Instance) -> Array:
    z, orders = precise_matmul(instance.outer, _oscillated(_turned(x, instance))), np.arange(12)[:, None]
    heights, frequencies = jnp.asarray(0.5**orders, x.dtype), jnp.asarray(np.pi * 3.0**orders, x.dtype)
    # BBOB subtracts each cosine's minimum from it. A squared sine is the same, and loses no digits.
    waves = jnp.sum(2 * heights * jnp.sin(frequencies * z) ** 2)
    return 10 * (waves / len(x)) ** 3 + 10 / len(x) * _penalty(x)


def schaffer(x: Array, instance: Instance) -> Array:
    z = precise_matmul(instance.outer, _skewed(_turned(x, instance), 0.5))
    squares = z[:-1] ** 2 + z[1:] ** 2
    return jnp.mean(
        _power(squares, 0.25) * (1 + jnp.sin(50 * _power(squares, 0.1)) ** 2)
    ) ** 2 + 10 * _penalty(x)


def griewank_rosenbrock(x: Array, instance: Instance) -> Array:
    valleys = _valleys(_turned(x, instance) + 1)
    return 10 * jnp.mean(valleys / 4000 + 2 * jnp.sin(valleys / 2) ** 2)


def schwefel(x: Array, instance: Instance) -> Array:
    y = 2 * jnp.sign(instance.solution) * (x - instance.solution)
    z = _graded(10**0.5, x) * y.at[1:].add(0.25 * y[:-1]) + SCHWEFEL_PEAK
    return 4.189828872724339 - jnp.mean(z * jnp.sin(_power(100 * jnp.abs(z), 0.5))) + 100 * _penalty(z)


def gallagher(x: Array, instance: Instance) -> Array:
    distances = jnp.sum(
        instance.curvatures * (precise_matmul(instance.inner, x) - instance.peaks) ** 2, axis=1
    )
    return _oscillated(10 - jnp.max(instance.heights * jnp.exp(-distances / (2 * len(x))))) ** 2 + _penalty(x)


def katsuura(x: Array, instance: Instance) -> Array:
    dim, scales = len(x), jnp.asarray(2.0 ** np.arange(1, 33)[:, None], x.dtype)
    scaled = scales * _turned(x, instance)
    teeth = jnp.sum(jnp.abs(scaled - jnp.round(scaled)) / scales, axis=0)
    logarithm = jnp.sum(jnp.log1p(jnp.arange(1, dim + 1, dtype=x.dtype) * teeth))
    return 10 / dim**2 * jnp.expm1(10 / dim**1.2 * logarithm) + _penalty(x)


def lunacek(x: Array, instance: Instance) -> Array:
    dim, y = len(x), 2 * jnp.sign(instance.solution) * (x - instance.solution)
    curvature = 1 - 1 / (2 * (dim + 20) ** 0.5 - 8.2)
    apart = 2.5 + (5.25 / curvature) ** 0.5
    funnels = jnp.minimum(jnp.sum(y**2), dim + curvature * jnp.sum((y + apart) ** 2))
    return funnels + _ripples(precise_matmul(instance.inner, y)) + 1e4 * _penalty(x)


FORMULAS: tuple[Callable[..., Array], ...] = (
    *(sphere, ellipsoid, rastrigin, skew_rastrigin, slope, sector, step_ellipsoid, rosenbrock, discus),
    *(bent_cigar, sharp_ridge, different_powers, weierstrass, schaffer, griewank_rosenbrock, schwefel),
    *(gallagher, katsuura, lunacek),
)


def any_function(x: Array, formula: Array, optimum: Array, **instance: Array) -> Array:
    """The formula is chosen by data, so that the whole suite shares one compiled program."""
    branches = [functools.partial(each, instance=Instance(**instance)) for each in FORMULAS]
    return optimum + lax.switch(formula.astype(np.int32), branches, x)
