"""A pytree of variables, laid out as one genome."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.pytree import Module, static
from jaxga.spaces.discrete import Categorical
from jaxga.spaces.real import Real
from jaxga.spaces.variable import Variable, substitute


class Space(Module):
    """Maps a genome, `size` genes in [0, 1], to a point with the structure of the user's bounds."""

    variables: tuple[Variable, ...]
    structure: Any = static()
    dtype: Any = static()
    start: Array | None = None  # the genome of x0
    start_values: tuple[Any, ...] | None = None  # the reals of `starts`, which genes only approximate
    starts: Array | None = None  # a row for each guess in x0; `start` is the first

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
    def levels(self) -> Array:
        """How many values each gene can take, or 0 for a continuum."""
        counts = [jnp.broadcast_to(v.levels(), v.gene_shape).ravel() for v in self.variables]
        return jnp.concatenate(counts).astype(np.int32)

    @property
    def free(self) -> Array:
        """Which genes have any effect on the point."""
        return self.levels != 1

    def without_starts(self) -> "Space":
        return self.replace(start=None, start_values=None, starts=None)

    def layout(self) -> Iterator[tuple[Variable, slice]]:
        """Each variable, with the place of its genes."""
        start = 0
        for variable in self.variables:
            yield variable, slice(start, start + variable.size)
            start += variable.size

    def sample(self, key: Array, count: int) -> Array:
        """Uniform genomes, of which the first are the guesses in x0, as far as they fit."""
        genomes = jax.random.uniform(key, (count, self.size), self.dtype)
        return genomes if self.starts is None else genomes.at[: len(self.starts)].set(self.starts[:count])

    def decode(self, genome: Array) -> Any:
        values = []
        for index, (variable, place) in enumerate(self.layout()):
            value = variable.decode(genome[place].reshape(variable.gene_shape))
            if self.starts is not None and self.start_values is not None and isinstance(variable, Real):
                unmoved = (genome[place] == self.starts[:, place]).reshape(-1, *variable.gene_shape)
                exact = jnp.max(jnp.where(unmoved, self.start_values[index], -jnp.inf), axis=0)
                value = substitute(value, jnp.any(unmoved, axis=0), exact)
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
