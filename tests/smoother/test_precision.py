import jax
import jax.numpy as jnp
import numpy as np

from jaxga.smoother.precision import in_float64


def cube_beside_a_large_number(x, large):
    """x³ in float64, and nothing like it in float32."""
    return jnp.array([x**2, large, -large]) @ jnp.array([x, x**3, x**3])


def test_every_transformation_of_a_traced_function_stays_in_float64():
    cube = jax.jit(lambda x: in_float64(cube_beside_a_large_number, x, 1e9))
    x = jnp.array([1.1, 2.3])
    results = jax.jit(jax.vmap(lambda x: (cube(x), jax.grad(cube)(x), jax.hessian(cube)(x))))(x)
    assert all(result.dtype == jnp.float32 for result in results)
    np.testing.assert_allclose(results, [[1.331, 12.167], [3.63, 15.87], [6.6, 13.8]], 1e-5)


def test_concrete_arguments_keep_their_digits():
    assert in_float64(jnp.subtract, 1e9 + 0.25, 1e9) == 0.25
