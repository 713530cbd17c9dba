"""The binary-coded algorithms of Islam, Akhand and Murase."""

from jaxga.algorithms.papers.binary.precise import PreciseGA
from jaxga.algorithms.papers.binary.standard import StandardGA

__all__ = ["PreciseGA", "StandardGA"]
