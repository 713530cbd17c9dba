"""Changing real genes at random."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.checks import check_count, check_number
from jaxga.fusion import compute_once
from jaxga.operators.context import Context
from jaxga.pytree import Count, Module, Scalar


class Mutation(Module):
    def __call__(self, key: Array, genomes: Array, context: Context) -> Array:
        """The genomes, (n, d), some of them changed, in the unit box."""
        raise NotImplementedError


class GeneMutation(Mutation):
    """Changes each gene with probability `rate`, by default one gene of a genome on average."""

    rate: Scalar | None = None

    def __post_init__(self) -> None:
        if self.rate is not None:
            check_number("rate", self.rate, low=0, high=1)

    def __call__(self, key: Array, genomes: Array, context: Context) -> Array:
        choice_key, change_key = jax.random.split(key)
        rate = 1 / genomes.shape[1] if self.rate is None else self.rate
        chosen = jax.random.uniform(choice_key, genomes.shape, np.float32) < rate
        return jnp.where(chosen, jnp.clip(self.change(change_key, genomes, context), 0, 1), genomes)

    def change(self, key: Array, genomes: Array, context: Context) -> Array:
        """Every gene as it is if it mutates."""
        raise NotImplementedError


class Gaussian(GeneMutation):
    """A normal step whose standard deviation is `scale` of the box's width."""

    scale: Scalar = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("scale", self.scale, low=0)

    def change(self, key: Array, genomes: Array, context: Context) -> Array:
        return genomes + self.scale * jax.random.normal(key, genomes.shape, genomes.dtype)


class Polynomial(GeneMutation):
    """Deb's polynomial mutation in its bounded form. A larger `eta` gives smaller steps."""

    eta: Scalar = 20.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("eta", self.eta, low=0)

    def change(self, key: Array, genomes: Array, context: Context) -> Array:
        draw = 2 * jax.random.uniform(key, genomes.shape, genomes.dtype) - 1
        behind, weight = jnp.where(draw < 0, 1 - genomes, genomes), jnp.abs(draw)
        step = 1 - (1 - weight + weight * behind ** (self.eta + 1)) ** (1 / (self.eta + 1))
        return genomes + jnp.sign(draw) * step


class NonUniform(GeneMutation):
    """Michalewicz's mutation: a step towards either bound, which shrinks to nothing at `generations`."""

    generations: Count = 200
    exponent: Scalar = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("generations", self.generations)
        check_number("exponent", self.exponent, low=0)

    def change(self, key: Array, genomes: Array, context: Context) -> Array:
        elapsed = jnp.asarray(context.generation - 1, genomes.dtype) / self.generations
        draw = 2 * jax.random.uniform(key, genomes.shape, genomes.dtype) - 1
        share = 1 - jnp.abs(draw) ** (jnp.maximum(1 - elapsed, 0) ** self.exponent)
        return genomes + share * jnp.where(draw < 0, -genomes, 1 - genomes)


class Multiscale(Mutation):
    """With probability `rate`, one gene of a genome takes a normal step of a random size.

    The standard deviation is log-uniform over `decades` decades below the box's width, so there is no
    scale to tune.
    """

    rate: Scalar = 1.0
    decades: Scalar = 6.0

    def __post_init__(self) -> None:
        check_number("rate", self.rate, low=0, high=1)
        check_number("decades", self.decades, low=0)

    def __call__(self, key: Array, genomes: Array, context: Context) -> Array:
        count, size = genomes.shape
        gene_key, scale_key, step_key = jax.random.split(key, 3)
        # One draw serves twice: below `rate` it is uniform again once divided by it.
        draw = jax.random.uniform(scale_key, (count,), np.float32)
        scale = jnp.where(draw < self.rate, jnp.exp(-math.log(10) * self.decades * draw / self.rate), 0)
        step = compute_once((scale * jax.random.normal(step_key, (count,), np.float32)).astype(genomes.dtype))
        chosen = compute_once(random.integers(gene_key, (count,), size))[:, None] == jnp.arange(size)
        return jnp.clip(genomes + chosen * step[:, None], 0, 1)
