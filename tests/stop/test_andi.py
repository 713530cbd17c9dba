import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems, smoother
from jaxga.algorithms import GA
from jaxga.spaces import as_space
from jaxga.stop import Andi, Observation
from jaxga.stop.andi import _design


@jax.jit
def stop_at(rule, bests):
    def seen(generation):
        return Observation(generation, 0, bests[generation], bests[:2], jnp.zeros((2, 1)))

    _, fired = jax.lax.scan(lambda s, g: rule.update(s, seen(g)), rule.init(seen(0)), jnp.arange(len(bests)))
    return jnp.argmax(fired)


@pytest.mark.parametrize(
    ("last_gain", "size", "expected"),
    [(0, 1, 20), (10, 1, 20), (11, 1, 30), (20, 1, 30), (15, 5e-7, 20), (15, 2e-6, 30)],
)
def test_stops_at_the_end_of_the_first_later_block_without_a_gain(last_gain, size, expected):
    assert stop_at(Andi(10), jnp.where(jnp.arange(50) < last_gain, float(size), 0.0)) == expected


def test_small_gains_add_up_within_a_block():
    assert stop_at(Andi(10), -2e-7 * jnp.minimum(jnp.arange(50), 30)) == 40


def test_a_given_block_samples_nothing():
    assert Andi().samples
    assert not Andi(40).samples


def test_two_free_genes_get_the_grid_of_the_paper_and_one_a_line():
    design = jax.jit(_design)
    genomes, inputs, width = design(as_space([(0, 1), (3, 3), (-1, 1)], None))
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 10)] * 2, indexing="ij"), axis=-1).reshape(100, 2)
    np.testing.assert_allclose(genomes[:, ::2], grid, atol=1e-6)
    np.testing.assert_allclose(inputs, np.pad(grid, ((0, 0), (0, 1))), atol=1e-6)
    assert width == 1
    genomes, *_ = design(as_space([(2, 2), (0, 1), (3, 3)], None))
    np.testing.assert_allclose(genomes[:, 1], np.linspace(0, 1, 100), atol=1e-6)


def test_any_dimension_fits_the_smoother():
    genomes, inputs, _ = jax.eval_shape(_design, as_space([(0, 1)] * 1500, None))
    assert genomes.shape == (100, 1500)
    assert jax.eval_shape(smoother.fit, inputs, genomes.update(shape=(100,))).adf.shape == ()


WAVES = problems.get("andi-f2")


def waves(x, amplitude, hole):
    return jnp.where(x[0] > hole, jnp.nan, 10 + amplitude * (WAVES(x) - 10))


@jax.jit
def run(amplitude, hole, cap):
    options = {"algorithm": GA(population=20), "stop": Andi(), "max_evaluations": cap, "runs": 8}
    return jaxga.maximize(waves, WAVES.bounds, args=(amplitude, hole), **options)


def search(amplitude=1.0, hole=9.0, cap=10**5):
    return jax.device_get(run(amplitude, hole, cap))


def test_the_block_follows_from_counted_samples():
    result = search()
    assert np.median(result.details["adf"]) == pytest.approx(48.89, abs=0.05)  # the most that the grid allows
    assert np.all(result.details["andi"] == 54)
    assert np.all((result.nit % 54 == 0) & (result.nit >= 108) & (result.reason == "andi"))
    np.testing.assert_array_equal(result.nfev, 100 + 20 * (result.nit + 1))
    np.testing.assert_allclose(result.fun, 20, atol=1e-3)


def test_a_flat_function_gets_a_short_block():
    result = search(amplitude=0.0)
    adf = np.asarray(result.details["adf"])
    assert np.all(adf < 24)  # Table 4 has this for a single peak
    np.testing.assert_array_equal(result.details["andi"], np.round(0.643231 * np.maximum(adf, 8) + 22.2125))
    np.testing.assert_array_equal(result.nit, 2 * result.details["andi"])


@pytest.mark.parametrize(("hole", "reason"), [(2.0, "andi"), (-9.0, "no_finite_value")])
def test_nan_does_not_spoil_the_fit(hole, reason):
    result = search(hole=hole)
    assert np.all(np.isfinite(result.details["adf"]))
    assert np.all(result.reason == reason)


def test_the_samples_keep_to_the_cap():
    result = search(cap=70)
    assert np.all((result.nfev == 70) & (result.reason == "max_evaluations"))


@pytest.mark.parametrize("setting", [{"block": 0}, {"tolerance": -1}, {"correlation": "square"}])
def test_names_a_bad_setting(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Andi(**setting)
