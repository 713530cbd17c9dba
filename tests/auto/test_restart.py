"""How stages take over from one another, and what a checkpoint keeps of them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga.algorithms import DE, Restarts
from jaxga.auto.descend import Descend
from jaxga.auto.explore import Explore
from jaxga.auto.restart import Stages
from jaxga.auto.scan import Scan
from jaxga.checkpoints import archive
from jaxga.local import LBFGS
from jaxga.stop import Converged

STAGES = {"de": Explore(DE(), Converged(), 2), "descend": Descend(LBFGS()), "scan": Scan()}


def hidden_well(x):
    return jnp.sum((x[:2] - 0.4) ** 2) + jnp.minimum(1 + (x[2] - 0.5) ** 2, 1e7 * (x[2] - 1e-4) ** 2)


def search_with(stages):
    return jaxga.search(hidden_well, [(0, 1)] * 3, algorithm=Restarts(Stages.of(stages, ["de"])))


def first_restart(search, state):
    """The names of the stages in the order in which they run, and the state at the end."""
    order = []
    while not state.algorithm.ended:
        stages = state.algorithm.restart.algorithm
        (name,) = [name for name in stages.slots if stages.is_working(name)]
        order += [name] * (order[-1:] != [name])
        state = search.step(state)
    return order, state


def test_the_first_stage_that_is_due_runs_until_none_is():
    search = search_with(STAGES)
    order, state = first_restart(search, search.init(0))
    assert order[:4] == ["de", "descend", "scan", "descend"]
    assert state.fun < 1e-6


def test_a_stage_that_is_newer_than_a_checkpoint_needs_no_code_to_migrate(tmp_path, monkeypatch):
    older, newer = search_with({name: STAGES[name] for name in ("de", "descend")}), search_with(STAGES)
    jaxga.save(tmp_path / "state.npz", older, older.step(older.init(0)))
    monkeypatch.setitem(archive.MIGRATIONS, archive.VERSION, lambda settings, arrays: None)
    monkeypatch.setattr(archive, "VERSION", archive.VERSION + 1)
    _, resumed = first_restart(newer, jaxga.load(tmp_path / "state.npz", newer))
    _, straight = first_restart(newer, newer.init(0))
    assert resumed.nfev == straight.nfev
    np.testing.assert_allclose(resumed.x, straight.x, atol=1e-6)


def test_the_loop_is_compiled_once():
    search = jaxga.search(hidden_well, [(0, 1)] * 3)
    first = jax.eval_shape(search.init, 0)
    assert jax.tree.leaves(jax.eval_shape(search.advance, first)) == jax.tree.leaves(first)
