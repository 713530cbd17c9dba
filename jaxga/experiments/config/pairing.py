"""Finding out whether a problem, an algorithm and a rule fit together, without running them."""

import contextlib
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

import jaxga
from jaxga.tracing.programs import program


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back warnings that the real run will give."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def program_of(**arguments: Any) -> Hashable:
    """What searches that share a compiled program have in common. It raises ValueError for a misfit."""
    with quietly():
        search = jaxga.search(**arguments)
        _start.eval_shape(search)
    leaves, structure = jax.tree.flatten(search)
    return structure, tuple(map(np.shape, leaves))


@program()
def _start(search: jaxga.Search) -> jaxga.State:
    return search.init(0)
