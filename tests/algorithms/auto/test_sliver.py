"""When and where a search that ended against a bound looks again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.algorithms.auto.sliver import draw_sliver, has_run_off
from jaxga.spaces import as_space

SPACE = as_space([(0, 1), (0, 1), (0, 1), (4, 4)])


@pytest.mark.parametrize(
    ("genome", "expected"),
    [
        pytest.param([0.3, 0.6, 1, 0.5], True, id="at the upper bound"),
        pytest.param([0.3, 0.6, 1e-4, 0.5], True, id="near the lower bound"),
        pytest.param([0.3, 0.6, 0.01, 0], False, id="a fixed gene is at no bound"),
        pytest.param([0, 1, 1, 0.5], False, id="a corner tells of no sliver"),
    ],
)
def test_running_off(genome, expected):
    assert has_run_off(jnp.array(genome), SPACE) == expected


def test_slivers_lie_at_the_inner_genes_and_come_in_all_sizes():
    keys = jax.random.split(jax.random.key(0), 400)
    places, radii = jax.vmap(lambda key: draw_sliver(key, jnp.array([0.25, 1, 0.875, 0.5]), SPACE))(keys)
    values, counts = np.unique(places, return_counts=True)
    assert values.tolist() == [0.25, 0.875]
    assert counts.min() > 150
    assert np.histogram(radii, [1e-4, 1e-3, 1e-2, 1e-1])[0].min() > 50
