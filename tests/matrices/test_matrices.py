import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.matrices.genes import Cells
from jaxga.matrices.landmarks import Sites

KEY = jax.random.key(0)


def test_cells_count_valid_visits_and_a_fixed_gene_starts_closed():
    cells = Cells.empty(np.array([True, True, False]), 4, 3)
    genomes = np.array([[0, 1, 0], [0.24, 0.25, 0], [0.1, 0.99, 0], [0.6, 0.6, 0]], np.float32)
    cells = jax.jit(Cells.record)(cells, genomes, np.array([True, True, True, False]))
    np.testing.assert_array_equal(cells.counts, [[3, 0, 0, 0], [0, 1, 0, 2], [3, 3, 3, 3]])
    np.testing.assert_array_equal(np.flatnonzero(cells.open), range(1, 8))


def test_a_huge_block_does_not_overflow_a_count():
    cells = Cells.empty(np.ones(1, bool), 2, 1000)
    cells = jax.jit(Cells.record)(cells, np.zeros((40_000, 1), np.float32), np.ones(40_000, bool))
    np.testing.assert_array_equal(cells.counts, [[1000, 0]])


def test_a_located_value_lies_in_its_cell():
    locate = jax.jit(Cells.locate, static_argnums=3)
    genes, values = locate(Cells.empty(np.ones(2, bool), 5, 1), KEY, jnp.arange(10), np.float32)
    np.testing.assert_array_equal(5 * genes + np.floor(5 * values), range(10))


def test_landmarks_are_a_latin_hypercube_visited_in_the_maximum_norm():
    free = np.array([True, True, True, False])
    sites = jax.jit(Sites.scattered, static_argnums=2)(KEY, free, 125, None)
    positions = np.asarray(sites.positions)
    np.testing.assert_allclose(np.sort(positions), np.tile((np.arange(125) + 0.5) / 125, (4, 1)), rtol=1e-6)
    np.testing.assert_allclose(sites.reach, [0.1, 0.1, 0.1, 1], rtol=1e-6)

    genomes, valid = np.random.default_rng(0).random((60, 4), np.float32), np.arange(60) % 2 == 0
    near = np.abs(genomes[valid, :3, None] - positions[:3]).max(axis=1) <= 0.1
    assert 0 < near.any(axis=0).sum() < 125
    np.testing.assert_array_equal(jax.jit(Sites.record)(sites, genomes, valid).open, ~near.any(axis=0))

    points = np.asarray(jax.jit(Sites.locate, static_argnums=3)(sites, KEY, jnp.arange(125), np.float32))
    assert 0.09 < np.abs(points - positions.T)[:, :3].max() <= 0.1
    assert 0 < points.min() < points.max() < 1  # cut to the box, and not piled on its faces


def test_a_matrix_past_the_limit_is_refused():
    with pytest.raises(ValueError, match=r"cells=50,000 for 1,000 variables.*at most 16,777"):
        Cells.empty(np.ones(1000, bool), None, 1)
    with pytest.raises(ValueError, match="set landmarks to at most"):
        Sites.scattered(KEY, np.ones(1000, bool), None, None)
