"""Making the results of runs, without compiling what only a few fits need."""

from collections.abc import Callable

import jax
import numpy as np

from jaxga.drivers.host_follow_up import result_with_follow_up
from jaxga.drivers.jobs import Seat
from jaxga.drivers.questions import runs_in_python
from jaxga.engine import status
from jaxga.engine.fit import lacks_errors
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State, has_follow_up


def trusting(search: Search) -> Search:
    """The search whose results leave out the finite differences for a Jacobian that autodiff makes NaN."""
    if not search.evaluator.jacobian_mode:
        return search
    return search.replace(evaluator=search.evaluator.replace(trusts_autodiff=True))


def interrupted(state: State) -> State:
    """With that status for each run that is still going."""
    codes = np.asarray(state.status)
    codes = np.where(codes == status.RUNNING, np.int32(status.INTERRUPTED), codes)
    return state.replace(status=jax.device_put(codes, getattr(state.status, "sharding", None)))


def finish(search: Search, state: State, seats: Seat | None, result_of: Callable[[Search], Result]) -> Result:
    """The results of a state. `result_of` is the compiled program that makes them.

    The differences that `trusting` leaves out are compiled only once some fit has ended without its errors.
    """
    if runs_in_python(search) and has_follow_up(search):
        return result_with_follow_up(search, state, seats)
    result = result_of(trusting(search))
    if not search.evaluator.jacobian_mode:
        return result
    unknown = lacks_errors(result.fit) & np.isfinite(np.asarray(result.fun))
    unknown &= ~np.isin(result.status, (status.RUNNING, status.INTERRUPTED, status.CAPPED))
    if not unknown.any():
        return result

    def chosen(careful: np.ndarray, first: np.ndarray) -> np.ndarray:
        return np.where(unknown.reshape(unknown.shape + (1,) * (first.ndim - unknown.ndim)), careful, first)

    # The other runs keep their first results, which the second program might round otherwise.
    return jax.tree.map(chosen, *jax.device_get((result_of(search), result)))
