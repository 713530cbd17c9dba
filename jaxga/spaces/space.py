"""A pytree of variables, laid out as one genome."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.checks import is_traced
from jaxga.pytree import Module, static
from jaxga.spaces.discrete import Categorical
from jaxga.spaces.real import Real
from jaxga.spaces.unbounded import FIRST_STEP, Unbounded
from jaxga.spaces.variable import Variable, substitute

_RESTART_SPREAD = 2  # first steps; without a box, a restart begins about as far from x0 as x0 is from zero


class Space(Module):
    """Maps a genome, `size` genes in [0, 1], to a point with the structure of the user's bounds.

    An algorithm that needs no box may be given an open space instead, whose genes are any real numbers.
    """

    variables: tuple[Variable, ...]
    structure: Any = static()
    dtype: Any = static()
    start: Array | None = None  # the genome of x0
    start_values: tuple[Any, ...] | None = None  # the reals of `starts`, which genes only approximate
    starts: Array | None = None  # a row for each guess in x0; `start` is the first
    start_hashes: Array | None = None  # of several `starts`, so that a genome is compared with only one
    first_steps: Array | None = None  # in each gene, if there is a `scale` or an infinite bound

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables)

    @property
    def kinds(self) -> np.ndarray:
        """Each gene's kind: "real", "integer", "categorical" or "permutation"."""
        return np.concatenate([np.full(variable.size, variable.kind) for variable in self.variables])

    @property
    def is_real(self) -> bool:
        return all(variable.kind == "real" for variable in self.variables)

    @property
    def is_labelled(self) -> bool:
        return any(isinstance(variable, Categorical) and variable.labelled for variable in self.variables)

    @property
    def is_open(self) -> bool:
        return all(isinstance(variable, Unbounded) and variable.is_linear for variable in self.variables)

    @property
    def is_endless(self) -> bool:
        """Whether no variable has any bound."""
        return all(isinstance(variable, Unbounded) and variable.is_endless for variable in self.variables)

    def opened(self) -> "Space":
        """An endless space with genes that are 0 at x0, and proportional to the distance from it."""
        assert self.start_values is not None
        variables: Any = tuple(variable.replace(is_linear=True) for variable in self.variables)
        xp = jnp if is_traced(self) else np
        columns = (v.encode(rows) for v, rows in zip(variables, self.start_values, strict=True))
        starts = xp.concatenate([rows.reshape(len(rows), -1) for rows in columns], axis=1).astype(self.dtype)
        space = self.replace(variables=variables, first_steps=np.asarray(FIRST_STEP, self.dtype))
        return space.with_starts(starts, self.start_values if len(starts) > 1 else None)

    def clip(self, genomes: Array) -> Array:
        return genomes if self.is_open else jnp.clip(genomes, 0, 1)

    def has_run_away(self, point: Any) -> Any:
        """Whether a point lies so far towards an infinite bound that the objective has no minimum."""
        pairs = zip(self.variables, self.structure.flatten_up_to(point), strict=True)
        flags = [variable.has_run_away(value) for variable, value in pairs if isinstance(variable, Unbounded)]
        return jnp.any(jnp.stack(flags)) if flags else False

    @property
    def levels(self) -> Array:
        """How many values each gene can take, or 0 for a continuum."""
        counts = [jnp.broadcast_to(v.levels(), v.gene_shape).ravel() for v in self.variables]
        return jnp.concatenate(counts).astype(np.int32)

    @property
    def free(self) -> Array:
        """Which genes have any effect on the point."""
        return self.levels != 1

    def without_starts(self) -> "Space":
        return self.replace(start=None, start_values=None, starts=None, start_hashes=None)

    def with_starts(self, starts: Any, values: tuple[Any, ...] | None) -> "Space":
        words = hashes(starts) if len(starts) > 1 else None
        return self.replace(start=starts[0], start_values=values, starts=starts, start_hashes=words)

    def layout(self) -> Iterator[tuple[Variable, slice]]:
        """Each variable, with the place of its genes."""
        start = 0
        for variable in self.variables:
            yield variable, slice(start, start + variable.size)
            start += variable.size

    def sample(self, key: Array, count: int) -> Array:
        """Random genomes, of which the first are the guesses in x0, as far as they fit.

        They are uniform, unless `first_steps` says how far from x0 to look.
        """
        if self.first_steps is None or (self.start is None and not self.is_open):
            genomes = jax.random.uniform(key, (count, self.size), self.dtype)
        else:
            steps = self.first_steps * jax.random.normal(key, (count, self.size), self.dtype)
            genomes = _RESTART_SPREAD * steps if self.start is None else self.clip(self.start + steps)
        return genomes if self.starts is None else genomes.at[: len(self.starts)].set(self.starts[:count])

    def decode(self, genome: Array) -> Any:
        values = []
        guess: Any = 0
        if self.start_hashes is not None:
            guess = jnp.argmax(
                self.start_hashes == hashes(lax.stop_gradient(jnp.asarray(genome, self.dtype)))
            )
        for index, (variable, place) in enumerate(self.layout()):
            value = variable.decode(genome[place].reshape(variable.gene_shape))
            if self.starts is not None and self.start_values is not None and isinstance(variable, Real):
                unmoved = (genome[place] == jnp.asarray(self.starts)[guess, place]).reshape(value.shape)
                value = substitute(value, unmoved, jnp.asarray(self.start_values[index])[guess])
            values.append(value)
        return self.structure.unflatten(values)

    def encode(self, point: Any) -> Array:
        """The genome of a point. It leaves the unit box if the point leaves the bounds."""
        values = self.structure.flatten_up_to(point)
        genes = [jnp.ravel(v.encode(value)) for v, value in zip(self.variables, values, strict=True)]
        return jnp.concatenate(genes).astype(self.dtype)

    def flat(self, point: Any) -> Array:
        """A point's numbers, one for each gene."""
        return jnp.concatenate([jnp.ravel(leaf).astype(self.dtype) for leaf in jax.tree.leaves(point)])

    def shaped(self, numbers: Array) -> Any:
        """One number for each gene, in the structure of a point."""
        return self.structure.unflatten(numbers[place].reshape(v.gene_shape) for v, place in self.layout())

    def units(self, genome: Array) -> Array:
        """The change of each real variable with its gene, and 0 for the others."""
        return jax.jvp(lambda genes: self.flat(self.decode(genes)), (genome,), (jnp.ones_like(genome),))[1]

    def sizes(self, genome: Array) -> Array:
        """Each free real variable's distance from 0, in those units."""
        return jnp.where(self.levels == 0, jnp.abs(self.flat(self.decode(genome)) / self.units(genome)), 0)

    def label(self, point: Any) -> Any:
        """Put labelled choices in place of their indices, in NumPy arrays with any leading axes."""
        values = self.structure.flatten_up_to(point)
        return self.structure.unflatten(
            variable.label(value) if isinstance(variable, Categorical) and variable.labelled else value
            for variable, value in zip(self.variables, values, strict=True)
        )

    def require_real(self, user: str) -> None:
        """Refuse a space with discrete genes on behalf of an algorithm that cannot serve one."""
        if not self.is_real:
            found = sorted({type(v).__name__ for v in self.variables if v.kind != "real"})
            raise ValueError(
                f"{user} searches real variables only, but bounds has {' and '.join(found)}; "
                "use the default algorithm or GA"
            )


def hashes(genomes: Any) -> Any:
    """A word for each genome, from all its bits."""
    words = genomes.view(np.uint32)
    factors = (2 * np.arange(words.shape[-1], dtype=np.uint32) + 1) * np.uint32(0x9E3779B1)
    mixed = (words ^ (words >> 15)) * factors
    return (mixed ^ (mixed >> 13)).sum(axis=-1, dtype=np.uint32)
