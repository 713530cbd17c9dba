import jax
import jax.numpy as jnp
import pytest

from jaxga.smoother import mae_y


def cubic(x):
    return -(x[0] ** 3) + x[1] ** 3 + 3 * x[0] - 3 * x[1] + 4


def test_the_papers_value_at_a_corner():
    assert mae_y(cubic, [(-2, 2)] * 2) == pytest.approx(0.018, 1e-5)


def test_traced_arguments_steps_and_a_point_without_gradient():
    def cone(x, slope):
        return slope * jnp.sqrt(jnp.sum(x**2))

    def change(bounds, slope):
        return mae_y(cone, bounds, args=(slope,), step=[0.3, 0.4], points=81)

    assert jax.jit(change)(jnp.array([(0.0, 1.0)] * 2), 2.0) == pytest.approx(1, 1e-5)


def test_many_inputs_are_sampled():
    change = jax.jit(lambda: mae_y(lambda x: jnp.sin(x[7]) + x[29], [(-3, 2)] * 30, points=1000))()
    assert change == pytest.approx(0.002, 1e-3)


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ([0, 1], {}, "bounds must be .* pairs"),
        ([(1, 0), (0, 1)], {}, "low <= high"),
        ([(0, 1)] * 2, {"step": [1, 2, 3]}, "step must be one number or 2"),
        ([(0, 1)] * 2, {"points": 10**9}, "points must be at most"),
    ],
)
def test_bad_arguments(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        mae_y(cubic, bounds, **options)
