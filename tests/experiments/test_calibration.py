import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.algorithms import GA
from jaxga.experiments.calibration import calibrate_andi, settling_block


@pytest.mark.parametrize(
    ("best", "expected"),
    [
        ([1, 1, 1, 1, 1, 9, 9, 9], 6),
        ([0, 5, 1, 1, 1.05, 1, 1, 1], 8),
        ([0, 0.06, 0.12, 0.18, 0.24, 0.3, 0.36, 0.42], 0),  # each step is small, but not five together
        ([np.inf] * 8, 0),
    ],
)
def test_takes_the_length_that_ends_the_first_five_within_tolerance(best, expected):
    assert settling_block(np.float32(best), 0.1) == expected


def test_longer_blocks_give_better_values_until_they_settle():
    def hill(x, top):
        return top - jnp.sum((x - 0.7) ** 2)

    options = {"args": (3.0,), "algorithm": GA(population=8), "longest": 60, "maximize": True}
    found = calibrate_andi(hill, [(-2, 2)] * 4, 1e-3, **options)
    assert found.blocks.tolist() == list(range(2, 61))
    best, end = np.asarray(found.best), int(found.andi) - 1
    assert best[0] < 3 - 1e-3 < best[-10:].min() <= 3
    assert np.ptp(best[end - 5 : end]) < 1e-3 <= np.ptp(best[end - 6 : end - 1])


def test_refuses_fewer_lengths_than_a_stretch():
    with pytest.raises(ValueError, match="longest must be a whole number of at least 6, got 5"):
        calibrate_andi(jnp.sum, [(0, 1)], 0.1, longest=5)
