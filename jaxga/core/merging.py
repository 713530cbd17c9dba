"""One request for an algorithm that is made of parts, of which one works at a time.

The objective then appears in the program once for all parts, and runs that are in different parts share it.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.lockstep import Deferred, only_if
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module, static

# Fields of a request for which zero means the same as leaving them out.
_OPTIONS = ("terms", "derives_now", "ends_differences", "slack", "weights", "sharing")


class Part(Module):
    """What a merged request notes of one part."""

    working: Array
    notes: Any
    rows: int = static()

    def own(self, request: Request, outcome: Outcome) -> tuple[Request, Outcome]:
        """The request as the part made it, and its outcome."""
        genomes, valid = jax.tree.map(lambda rows: rows[: self.rows], (request.genomes, request.valid))
        own = outcome.leading(self.rows).replace(active=outcome.active & self.working)
        return request.replace(genomes=genomes, valid=valid, notes=self.notes), own


def merged(parts: Mapping[str, tuple[Any, Callable[[], Request]]], narrow: int) -> Request:
    """The request of the part that is working, or an empty one. Its notes have a `Part` for each name.

    Args:
        parts: Whether each is working, and how it proposes. One whose flag is plain False is left out.
        narrow: A number of rows that most requests do not exceed.
    """
    branches = {
        name: Deferred(functools.partial(_explicit, propose))
        for name, (working, propose) in parts.items()
        if working is not False
    }
    blanks = {name: branch.zeros() for name, branch in branches.items()}
    request, notes = _room_for(list(blanks.values()), narrow), {}
    for name, branch in branches.items():
        working, blank = parts[name][0], blanks[name]
        request, own = only_if(working, functools.partial(_filled, branch), (request, blank.notes))
        notes[name] = Part(working, own, len(blank.genomes))
    return request.replace(notes=notes)


def _explicit(propose: Callable[[], Request]) -> Request:
    request = propose()
    if request.derive is not None and request.derives_now is None:
        request = request.replace(derives_now=np.True_)
    return request


def _room_for(blanks: list[Request], narrow: int) -> Request:
    """An empty request that has every field and every row that any of these has."""
    widest = max(blanks, key=lambda blank: len(blank.genomes))
    rows, (derive, *others) = len(widest.genomes), {blank.derive for blank in blanks} - {None} or [None]
    assert not others, "the parts must agree on what is differentiated"
    options = {
        name: getattr(each, name) for name in _OPTIONS for each in blanks if getattr(each, name) is not None
    }
    # A part that always wants derivatives needs no copy of the objective without them.
    plain = [blank for blank in blanks if blank.derive is None or blank.widths]
    needed = {width for blank in plain for width in blank.widths or [len(blank.genomes)]}
    widths = {narrow if width <= narrow <= rows else rows for width in needed or [rows]}
    options |= {"derived_rows": max(blank.derived_rows for blank in blanks), "widths": tuple(sorted(widths))}
    return Request(widest.genomes, jnp.zeros(rows, bool), derive=derive, **options)


def _filled(branch: Deferred, carry: tuple[Request, Any]) -> tuple[Request, Any]:
    own, room = branch(), carry[0]
    spare = len(room.genomes) - len(own.genomes)
    valid = jnp.ones(len(own.genomes), bool) if own.valid is None else own.valid
    options = {name: value for name in _OPTIONS if (value := getattr(own, name)) is not None}
    genomes = jnp.pad(own.genomes, ((0, spare), (0, 0)), "edge") if spare else own.genomes
    return room.replace(genomes=genomes, valid=jnp.pad(valid, (0, spare)), **options), own.notes
