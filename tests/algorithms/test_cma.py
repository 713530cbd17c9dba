"""The mirrored steps of `CMA`."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import CMA, cma


@pytest.mark.parametrize("block", [6, 12])
def test_the_path_keeps_its_length_under_blind_selection(block):
    """Otherwise the step size would drift where the objective says nothing."""
    rates, rng = cma._Rates(block, 5, jnp.float32(1)), np.random.default_rng(0)
    weights = rng.permuted(np.tile(np.maximum(rates.weights, 0), (20_000, 1)), axis=1)
    half = rng.normal(size=(len(weights), block // 2))
    selected = np.sum(weights * np.hstack([half, -half]), axis=1)
    assert rates.path_mass * np.mean(selected**2) == pytest.approx(1, abs=0.05)


def test_an_odd_block_converges():
    result = jaxga.minimize(lambda x: jnp.sum((x - 1.7) ** 2), [(-5, 5)] * 3, algorithm=CMA(block=7))
    assert result.nfev == 7 * (result.nit + 1)
    np.testing.assert_allclose(result.x, 1.7, atol=1e-4)
