import jax
import jax.numpy as jnp
import numpy as np

from jaxga.core.lockstep import count, only_if


def test_flags_are_counted_over_every_enclosing_vmap():
    flags = np.array([[True, False, True], [False, False, True]])
    assert jax.vmap(jax.vmap(count, out_axes=None), out_axes=None)(flags) == 3
    assert count(True) == 1


def test_a_change_reaches_only_the_flagged_runs_and_is_skipped_if_there_are_none():
    calls = []

    def double(value):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * value

    inner = jax.vmap(lambda flag, value: only_if(flag, double, value), (None, 0))
    run = jax.jit(jax.vmap(inner, (0, None)))
    assert run(np.array([True, False]), jnp.arange(3)).tolist() == [[0, 2, 4], [0, 1, 2]]
    assert run(np.array([False, False]), jnp.arange(3)).tolist() == [[0, 1, 2]] * 2
    jax.effects_barrier()
    assert len(calls) == 1
