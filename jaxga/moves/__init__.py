"""Small changes to the discrete genes of one genome, chosen by what has succeeded."""

from jaxga.moves.repertoire import Proposal, Repertoire

__all__ = ["Proposal", "Repertoire"]
