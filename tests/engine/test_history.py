import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.core.evaluator import Best, Tally
from jaxga.engine.history import Recorder


@jax.jit
def history(last, polish):
    """Nine entries for generations 0 to `last`, each of which spends 10 evaluations and gains 1."""

    def record(generation, recorder):
        best = Best(None, None, None, -generation.astype(np.float32), None)
        return recorder.record(generation, Tally(best, 10 * (generation + 1), None, None, None, None))

    recorder = jax.lax.fori_loop(jnp.int32(0), last + 1, record, Recorder.empty(9, np.float32))
    return recorder.history(last, 10 * (last + 1) + polish, -last - 0.125 * polish)


@pytest.mark.parametrize(
    ("last", "expected"),
    [
        (0, [0]),
        (7, [0, 1, 2, 3, 4, 5, 6, 7]),
        (8, [0, 2, 4, 6, 8]),
        (15, [0, 2, 4, 6, 8, 10, 12, 14, 15]),
        (1000, [0, 128, 256, 384, 512, 640, 768, 896, 1000]),
    ],
)
def test_a_long_run_is_thinned_evenly_and_ends_with_its_result(last, expected):
    found = history(last, 0)
    padded = np.pad(expected, (0, 9 - len(expected)), "edge")
    assert found.length == len(expected)
    np.testing.assert_array_equal([found.nit, found.nfev, found.fun], [padded, 10 * (padded + 1), -padded])


def test_a_polish_gets_an_entry_of_its_own():
    found = history(2, 4)
    assert found.length == 4
    assert found.nfev[:5].tolist() == [10, 20, 30, 34, 34]
    assert found.fun[:5].tolist() == [0, -1, -2, -2.5, -2.5]
