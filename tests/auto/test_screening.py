import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga.algorithms import CMA
from jaxga.auto.screening import ScreenedCMA
from jaxga.stop import Generations, Target

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def valley(x, static):
    """With `static`, its values are a hash of the point, which no model can learn."""
    hashed = jnp.sin(1e9 * jnp.sum(x * np.arange(1, 5))) ** 2 + 1
    return jnp.where(static, hashed, jnp.sum((ROTATION @ (x - 1.3) * np.array([1, 10, 30, 100])) ** 2))


def run(algorithm, static=False, generations=1000):
    stop = Target(1e-9) | Generations(generations)
    return jaxga.minimize(valley, [(-5, 5)] * 4, args=(static,), algorithm=algorithm, stop=stop, runs=8)


def test_on_a_smooth_basin_it_evaluates_a_fraction_of_the_points_and_reports_a_true_value(x64):
    screened, plain = run(ScreenedCMA()), run(CMA())
    assert screened.success.all()
    assert np.median(screened.nfev) < np.median(plain.nfev) / 4
    np.testing.assert_allclose(
        jax.vmap(valley, (0, None))(screened.x, False), screened.fun, rtol=1e-4, atol=1e-20
    )


def test_where_the_model_fails_nearly_every_point_is_evaluated(x64):
    result = run(ScreenedCMA(), static=True, generations=40)
    assert np.all(result.nfev > 0.9 * 41 * 10)
