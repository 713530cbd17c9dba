"""What variation operators may know besides the genomes."""

from jaxga.pytree import Count, Module
from jaxga.spaces import Space


class Context(Module):
    """The generation being made, from 1 on, and the space that the genomes belong to."""

    generation: Count
    space: Space
