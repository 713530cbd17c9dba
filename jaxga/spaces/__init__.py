"""Spaces map genomes, which are vectors in the unit box, to the user's values."""

from jaxga.spaces.bounds import as_space
from jaxga.spaces.discrete import Binary, Categorical, Integer, Permutation
from jaxga.spaces.real import Real
from jaxga.spaces.space import Space
from jaxga.spaces.variable import Variable

__all__ = ["Binary", "Categorical", "Integer", "Permutation", "Real", "Space", "Variable", "as_space"]
