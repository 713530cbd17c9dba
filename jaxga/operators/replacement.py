"""Choosing the next population from parents and children."""

from typing import ClassVar, TypeVar

import jax.numpy as jnp

from jaxga.checks import check_size
from jaxga.core.population import Population
from jaxga.pytree import Module, static

P = TypeVar("P", bound=Population)


class Replacement(Module):
    # Whether child i must have member i as its first parent. Selection then chooses only the mate.
    paired: ClassVar[bool] = False

    def __call__(self, parents: P, children: P) -> P:
        """A population as large as `parents`."""
        raise NotImplementedError


class AgainstParent(Replacement):
    """Each child takes its first parent's place unless it is worse. It keeps diversity and needs no sort."""

    paired: ClassVar[bool] = True

    def __call__(self, parents: P, children: P) -> P:
        return parents.overwrite(children.costs <= parents.costs, children)


class Elitist(Replacement):
    """The best of the children and of the `elites` best parents. By default all parents compete."""

    elites: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.elites is not None:
            check_size("elites", self.elites, low=0)

    def __call__(self, parents: P, children: P) -> P:
        size = parents.size
        if self.elites is None or self.elites >= size:
            return parents.join(children).best(size)
        if self.elites == 1 and children.size == size:  # the usual case, without a sort
            elite, worst = parents.take(jnp.argmin(parents.costs)), jnp.argmax(children.costs)
            return children.overwrite((jnp.arange(size) == worst) & (elite.costs <= children.costs), elite)
        return parents.best(max(self.elites, size - children.size)).join(children).best(size)
