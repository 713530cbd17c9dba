"""The reasons for stopping that do not come from a rule, and the status codes of all reasons."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.rule import Reason, Rule

RUNNING, CAPPED, NO_FINITE_VALUE, INFEASIBLE, INTERRUPTED, FIXED, UNBOUNDED, EXHAUSTED, RAISED = range(9)
INCOMPLETE = 9
TIMED_OUT, CALLED_OFF, RAN_AWAY, STALLED_IN_NOISE = range(30, 34)  # 10 to 29 belong to the built-in rules
_FIRST_UNLISTED = 100

_ENDINGS = (
    Reason("running", "The run has not ended.", False, RUNNING),
    Reason(
        "max_evaluations",
        "The search reached max_evaluations before a stopping rule fired; raise it to search for longer.",
        False,
        CAPPED,
    ),
    Reason(
        "no_finite_value",
        "The objective gave no finite value, only NaN or infinity; check the objective and the bounds.",
        False,
        NO_FINITE_VALUE,
    ),
    Reason(
        "infeasible",
        "No feasible point was found; x has the smallest violation. Check the constraints, or search for "
        "longer.",
        False,
        INFEASIBLE,
    ),
    Reason("interrupted", "The run was interrupted; x is its best point so far.", False, INTERRUPTED),
    Reason("fixed", "The bounds fix every variable, so there was nothing to search.", True, FIXED),
    Reason(
        "unbounded",
        "The objective is -inf at x (+inf when maximising); check it there, or narrow the bounds.",
        False,
        UNBOUNDED,
    ),
    Reason(
        "exhausted", "Every point of the space was tried, so x is proved to be the best.", True, EXHAUSTED
    ),
    Reason(
        "raised",
        "A function raised an error for this data set; x is the best point found before the error.",
        False,
        RAISED,
    ),
    Reason(
        "incomplete",
        "Every point of the space was tried, but some calls timed out or lost their worker. One of those "
        "points may be better than x; raise the timeout, or find out why the workers die.",
        False,
        INCOMPLETE,
    ),
    Reason(
        "max_seconds",
        "The search reached max_seconds before a stopping rule fired; with a checkpoint, repeat the call to "
        "resume.",
        False,
        TIMED_OUT,
    ),
    Reason("callback", "The callback ended the run; x is its best point so far.", False, CALLED_OFF),
    Reason(
        "ran_away",
        "The search ran off towards an infinite bound, so the objective may have no minimum. Check it, or "
        "give a finite bound or a larger scale.",
        False,
        RAN_AWAY,
    ),
    Reason(
        "noise",
        "The search stalled in the noise, which may hide much better points. For real variables without "
        "constraints, the default algorithm and rule go on by taking more samples.",
        False,
        STALLED_IN_NOISE,
    ),
)


def risk_after(code: Array, estimate: Array) -> Array:
    """The restarts' estimate of the risk, unless the ending proves the result or puts it in doubt."""
    is_doubted = jnp.any(
        code == np.array([NO_FINITE_VALUE, INFEASIBLE, INCOMPLETE, RAN_AWAY, STALLED_IN_NOISE])
    )
    return jnp.where((code == EXHAUSTED) | (code == FIXED), 0, jnp.where(is_doubted, 1, estimate))


def rule_reasons(rule: Rule) -> tuple[Reason, ...]:
    """The rule's reasons. Those that have no status code get one from 100 up."""
    return tuple(
        reason._replace(status=_FIRST_UNLISTED + index) if reason.status is None else reason
        for index, reason in enumerate(rule.reasons)
    )


def all_reasons(rule: Rule) -> tuple[Reason, ...]:
    """Every way in which a run under this rule can end."""
    return _ENDINGS + rule_reasons(rule)
