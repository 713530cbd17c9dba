"""The binary-coded algorithms of Islam, Akhand and Murase."""

from jaxga.algorithms.binary.precise import PreciseGA
from jaxga.algorithms.binary.standard import StandardGA

__all__ = ["PreciseGA", "StandardGA"]
