"""A whole line search in one step, for a local search that gets its derivatives by autodiff."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.core.evaluator import Evaluator
from jaxga.core.population import take
from jaxga.core.request import Outcome, Request
from jaxga.local.local_search import TRIALS, LocalSearch


def propose(local: LocalSearch, state: Any, evaluator: Evaluator) -> Request:
    """Every trial with its derivatives, since it is not known yet which one will be taken."""
    trials = jax.vmap(local.nth_trial, (None, 0))(state, jnp.arange(TRIALS, dtype=np.int32))
    each = jax.vmap(lambda trial: local.propose(trial, evaluator))(trials)
    valid = None if each.valid is None else each.valid[:, 0]
    return Request(each.genomes[:, 0], valid, notes=trials, derive=each.derive, derived_rows=TRIALS)


def update(local: LocalSearch, request: Request, outcome: Outcome, evaluator: Evaluator) -> Any:
    """The state as if only the preferred trial had been made."""
    number = local.preferred_trial(request.notes, request, outcome, evaluator)
    state, derivatives = jax.tree.map(lambda rows: take(rows, number), (request.notes, outcome.derivatives))
    own = outcome.of_rows(lambda rows: take(rows, number[None])).replace(derivatives=derivatives)
    return local.update(state, Request(take(request.genomes, number[None])), own, evaluator)
